"""Compiled rollouts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.evaluation.graph import Graph, unroll
from riskdp_gym.model.dynamics import draw, draw_starts
from riskdp_gym.support.checks import Array, require_memory, whole_number
from riskdp_gym.support.compiled import kernel


@dataclass(frozen=True, eq=False)
class Simulation:
    """One total for each episode, discounted as the problem says.

    The nested risk is not a function of `risk_costs`, and an episode whose total passes the budget
    is no violation: `validate` estimates the nested risk.
    """

    costs: Array
    risk_costs: Array


class _Edges(NamedTuple):
    start: Array  # [node + 1]
    probability: Array  # of the choice and its outcome together
    cost: Array
    risk_cost: Array
    child: Array
    taken: Array
    path: Array  # [episode], or empty


def simulate(env: Any, policy: Any, episodes: int = 100_000, seed: int | None = 0) -> Simulation:
    """Roll `policy` out, with the law of `env.step` loops. Policies are as for `evaluate`."""
    episodes, rng = whole_number(episodes, "episodes"), seeded(seed)
    return roll_out(unroll(env, policy), episodes, rng)[0]


def seeded(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number(seed, "seed", least=0))


def roll_out(
    graph: Graph, episodes: int, rng: np.random.Generator, path: Array | None = None
) -> tuple[Simulation, Array]:
    """The episodes, and how often each outcome occurred. path[stage] gets each episode's edge."""
    require_memory(56.0 * episodes, f"simulating {episodes:,} episodes", "episodes")
    problem, (outcomes, terminal_cost, terminal_risk_cost) = graph.problem, graph.world
    node, uniforms = draw_starts(problem, rng, episodes), np.empty(episodes)
    costs, risk_costs = np.zeros(episodes), np.zeros(episodes)
    counts = np.zeros(len(outcomes.cost), np.int64)
    weight = risk_weight = 1.0
    for stage, layer in enumerate(graph.layers):
        edges = _Edges(
            layer.edge_start[np.searchsorted(layer.node, np.arange(len(layer.state) + 1))],
            layer.weight[layer.choice] * outcomes.probability[layer.outcome],
            weight * outcomes.cost[layer.outcome],
            risk_weight * outcomes.risk_cost[layer.outcome],
            layer.child,
            np.zeros(len(layer.child), np.int64),
            np.empty(0, np.int64) if path is None else path[stage],
        )
        _advance(edges, rng.random(out=uniforms), node, costs, risk_costs)
        np.add.at(counts, layer.outcome, edges.taken)
        weight, risk_weight = weight * problem.discount, risk_weight * problem.risk_discount
    costs += weight * terminal_cost[graph.final_state][node]
    risk_costs += risk_weight * terminal_risk_cost[graph.final_state][node]
    return Simulation(costs, risk_costs), counts


@kernel
def _advance(edges: _Edges, uniforms: Array, node: Array, costs: Array, risk_costs: Array) -> None:
    for episode in range(len(node)):
        first, end = edges.start[node[episode]], edges.start[node[episode] + 1]
        edge = first + draw(edges.probability, first, end - first, uniforms[episode])
        costs[episode] += edges.cost[edge]
        risk_costs[episode] += edges.risk_cost[edge]
        edges.taken[edge] += 1
        if len(edges.path):
            edges.path[episode] = edge
        node[episode] = edges.child[edge]

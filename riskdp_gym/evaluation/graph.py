"""A policy unrolled into the augmented states that it can reach. All policies look alike here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.budgets.feasibility import lenient_amounts, needed_budgets
from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.transition import new_scratch
from riskdp_gym.evaluation.policy import BatchPolicy
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, measure_at, outcomes_of
from riskdp_gym.risk.native import rho
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.compiled import kernel


class Layer(NamedTuple):
    """One stage. A node has choices (actions that may be drawn), and a choice has edges."""

    state: Array  # [node]
    node: Array  # [choice]
    weight: Array  # [choice]: its probability, given the node
    pair: Array  # [choice]
    repaired: Array  # [choice]
    edge_start: Array  # [choice + 1]
    choice: Array  # [edge]
    outcome: Array  # [edge]
    child: Array  # [edge]: a node of the next stage


EdgeLaw = Callable[[Layer, Array], Array]
"""Gives the probability of each edge of a layer, knowing the z = d + h r' at its end."""


class Graph(NamedTuple):
    """The first layer's nodes are the start states, in order."""

    problem: RiskMDP
    budget: float
    layers: list[Layer]
    final_state: Array


def unroll(env: Any, policy: Any) -> Graph:
    interface = Interface(env)
    batch_policy, core = BatchPolicy(interface, policy), interface.core
    observations, layers, widest = core.starts, [], int(core.grid.sizes.max())
    for stage in range(core.problem.horizon):
        layer, keys = _expand(core, batch_policy, observations, widest)
        layers.append(layer)
        observations = np.column_stack([np.full(len(keys), stage + 1), *np.divmod(keys, widest)])
    return Graph(core.problem, core.budget, layers, observations[:, 1])


def _expand(
    core: AugmentedMDP, batch_policy: BatchPolicy, observations: Array, widest: int
) -> tuple[Layer, Array]:
    outcomes = outcomes_of(core.problem)
    node, weight, action = batch_policy.choices(observations)
    require_memory(100.0 * len(node) * core.problem.max_outcomes, "unrolling the policy", "regions")
    steps, ran = core.step(observations[node], action, np.zeros(len(node)))
    pair, repaired = steps["pair"].copy(), steps["repaired"].copy()
    first = outcomes.outcome_start[pair]
    widths = outcomes.outcome_start[pair + 1] - first
    edge_start = np.append(0, np.cumsum(widths))
    choice = np.repeat(np.arange(len(pair)), widths)
    slot = np.arange(len(choice)) - edge_start[choice]
    outcome = first[choice] + slot
    reached = outcomes.next_state[outcome] * widest + ran[choice, 1 + slot]
    keys, child = np.unique(reached, return_inverse=True)
    state = observations[:, 1]
    return Layer(state, node, weight, pair, repaired, edge_start, choice, outcome, child), keys


def expected_cost(graph: Graph) -> Array:
    """For each start state, the mean of the discounted total."""
    problem, outcomes = graph.problem, outcomes_of(graph.problem)
    value = problem.terminal_cost[graph.final_state]
    for layer in reversed(graph.layers):
        onward = outcomes.cost[layer.outcome] + problem.discount * value[layer.child]
        terms = outcomes.probability[layer.outcome] * onward
        value = np.bincount(layer.node, layer.weight * np.bincount(layer.choice, terms))
    return value


def nested_risk(graph: Graph, edge_law: EdgeLaw, tolerant: bool = False) -> float:
    """The largest nested risk over the start states.

    A policy's own coin is averaged over: the measure covers only the outcomes. With `tolerant`,
    each stage gets the tolerance of the feasibility test, so the result is the least budget on
    which the environment could run this policy.
    """
    problem = graph.problem
    value, scratch = problem.terminal_risk_cost[graph.final_state], new_scratch(problem)
    packed = new_scratch(problem)
    for stage in reversed(range(problem.horizon)):
        layer = graph.layers[stage]
        risk_cost = outcomes_of(problem).risk_cost[layer.outcome]
        if tolerant:
            risk_cost, value = lenient_amounts(risk_cost), lenient_amounts(value)
        z = risk_cost + problem.risk_discount * value[layer.child]
        risk, state = np.empty(len(layer.node)), layer.state[layer.node]
        edges = layer.edge_start, z, edge_law(layer, z)
        _risks(dynamics_of(problem), stage, state, edges, risk, packed, scratch[0])
        value = np.bincount(layer.node, layer.weight * (needed_budgets(risk) if tolerant else risk))
    return float(value.max())


def is_within(graph: Graph, edge_law: EdgeLaw, budget: float) -> bool:
    """Whether the nested risk keeps `budget`, with one tolerance a stage and one at the start."""
    return bool(needed_budgets(np.array(nested_risk(graph, edge_law, tolerant=True))) <= budget)


@kernel
def _risks(
    dynamics: Dynamics,
    stage: int,
    state: Array,
    edges: tuple[Array, Array, Array],
    risk: Array,
    packed: Array,
    xi: Array,
) -> None:
    start, z, p = edges
    for choice in range(len(risk)):
        count = 0
        for edge in range(start[choice], start[choice + 1]):
            if p[edge] > 0:  # an estimated law may rule outcomes out
                packed[0, count], packed[1, count] = z[edge], p[edge]
                count += 1
        measure = measure_at(dynamics, stage, state[choice])
        risk[choice] = rho(measure, packed[0], packed[1], count, xi)

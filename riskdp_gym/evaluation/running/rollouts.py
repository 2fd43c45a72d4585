"""Compiled rollouts."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import TooLargeError
from riskdp_gym.evaluation.exact.graph import Graph, graph_of
from riskdp_gym.evaluation.exact.limit_values import column_of, inside_of
from riskdp_gym.evaluation.exact.question import Limits, Policy, Setting, question_of
from riskdp_gym.evaluation.exact.recursions import total_cost, total_risk_cost
from riskdp_gym.evaluation.exact.remainders import discounted
from riskdp_gym.model.dynamics import draw
from riskdp_gym.model.horizon import LONGEST_EPISODE, is_endless, is_undiscounted, stages_until
from riskdp_gym.support.checks import Array, require_memory, whole_number
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.notes import note


@dataclass(frozen=True, eq=False)
class Simulation:
    """One total for each episode, discounted as the problem says.

    The nested risk is not a function of `risk_costs`, and an episode whose total passes the budget
    is no violation: `validate` estimates the nested risk.

    Attributes:
        costs: each episode's total cost.
        risk_costs: each episode's total risk cost.
        limits: for each limit, each episode's total of its column. For the chance of a visit, that
            is 1 if there was one and otherwise 0.
    """

    costs: Array
    risk_costs: Array
    limits: tuple[Array, ...] = field(default=(), kw_only=True)


class Rollouts(NamedTuple):
    simulation: Simulation
    counts: Array  # [outcome]: how often it occurred
    sizes: Array  # [limit, episode]: the sum of the sizes of the amounts in its total
    is_cut: Array  # [episode]: with no horizon, it had not ended when it was left off


class _Edges(NamedTuple):
    start: Array  # [node + 1]
    probability: Array  # of the choice and its outcome together
    amounts: Array  # [edge, column]
    child: Array
    ends: Array  # its episode need not be followed further
    taken: Array


def simulate(
    env: Setting,
    policy: Policy,
    episodes: int = 100_000,
    seed: int | None = 0,
    *,
    limits: Limits | None = None,
    budget: float | None = None,
) -> Simulation:
    """Roll a policy out in compiled code. The episodes have the law of `env.step` loops.

    Args:
        env, policy, limits, budget: as for `evaluate`.
        episodes: how many.
        seed: for the random numbers. None gives new ones each time.

    Returns:
        Each episode's totals.

    Raises:
        InputError: `evaluate` would refuse `env` or `policy`, `episodes` is below 1, or `seed` is
            negative.
        TooLargeError: the episodes would not fit in memory.
    """
    episodes, rng = whole_number(episodes, "episodes"), seeded(seed)
    graph = graph_of(question_of(env, policy, limits, budget))
    rollouts = roll_out(graph, episodes, rng)
    note_late_visits(graph, rollouts)
    return rollouts.simulation


def note_late_visits(graph: Graph, rollouts: Rollouts) -> None:
    """A discount makes the later stages of a total negligible, but not a later visit."""
    for limit, totals in zip(graph.limits, rollouts.simulation.limits, strict=True):
        if limit.kind == "visit" and (rollouts.is_cut & (totals == 0)).any():
            note(
                f"episodes with no end were cut short, so the sample of {limit.statistic} lacks "
                "any later visits; evaluate counts them all"
            )


def seeded(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number(seed, "seed", least=0))


def roll_out(
    graph: Graph,
    episodes: int,
    rng: np.random.Generator,
    length: int | None = None,
    path: list[Array] | None = None,
) -> Rollouts:
    """Sample episodes. `path` gets each stage's edges.

    With no horizon they last for `length` steps, or else until the rest is negligible.
    """
    require_memory(64.0 * episodes, f"simulating {episodes:,} episodes", "episodes")
    problem, outcomes, running = graph.problem, graph.world.outcomes, np.arange(episodes)
    node = np.cumsum(graph.world.start_law)[:-1].searchsorted(rng.random(episodes), side="right")
    starts = graph.world.starts[node]
    limited = [column_of(graph, limit) for limit in graph.limits]
    columns = [total_cost(graph), total_risk_cost(graph), *limited, *limited]
    first_size = len(columns) - len(limited)  # The last columns sum the sizes of the amounts.
    totals, counts = np.zeros((len(columns), episodes)), np.zeros(len(outcomes.cost), np.int64)
    weights, nowhere, uniforms = np.ones(len(columns)), np.empty(0, np.int64), np.empty(episodes)
    discounts = np.array([column.discount for column in columns])
    for layer in graph.layers:
        amounts = np.column_stack([column.amount[layer.outcome] for column in columns])
        amounts[:, first_size:] = np.abs(amounts[:, first_size:])
        edges = _Edges(
            layer.node_start(),
            graph.edge_chances(layer),
            amounts,
            layer.child,
            graph.world.is_end[outcomes.next_state[layer.outcome]] & is_endless(problem),
            np.zeros(len(layer.child), np.int64),
        )
        for _ in range(length or stages_until(problem) if is_endless(problem) else 1):
            if path is not None:
                size = 100.0 * episodes * len(path)
                require_memory(
                    size, f"tracing {episodes:,} episodes of over {len(path):,} steps", "episodes"
                )
                path.append(edges.start[node])  # an episode that is over stays on its one edge
            drawn = rng.random(out=uniforms[: len(running)])
            left = _advance(
                edges, drawn, weights, running, node, totals, path[-1] if path else nowhere
            )
            running, weights = running[:left], discounted(weights, discounts)
            if not left:
                break
        np.add.at(counts, layer.outcome, edges.taken * graph.is_running(layer)[layer.choice])
    if is_undiscounted(problem) and len(running) and not length:
        raise TooLargeError(
            f"{len(running):,} episodes had not ended after {LONGEST_EPISODE:,} steps"
        )
    if not is_endless(problem):
        terminal = np.array([column.terminal[graph.final_state[node]] for column in columns])
        terminal[first_size:] = np.abs(terminal[first_size:])
        totals += weights[:, None] * terminal
    for total, limit in zip(totals[2:first_size], graph.limits, strict=True):
        if limit.kind == "visit":
            total[:] = (total > 0) | inside_of(graph, limit)[starts]
    simulation = Simulation(totals[0], totals[1], limits=tuple(totals[2:first_size]))
    is_cut = np.zeros(episodes, bool)
    is_cut[running] = is_endless(problem)
    return Rollouts(simulation, counts, totals[first_size:], is_cut)


@kernel
def _advance(
    edges: _Edges,
    uniforms: Array,
    weights: Array,
    running: Array,
    node: Array,
    totals: Array,
    path: Array,
) -> int:
    """Step the `running` episodes. Those that go on move to its front; returns their number."""
    left = 0
    for turn in range(len(running)):
        episode = running[left] = running[turn]
        first, end = edges.start[node[episode]], edges.start[node[episode] + 1]
        edge = first + draw(edges.probability, first, end - first, uniforms[turn])
        for column in range(len(weights)):
            totals[column, episode] += weights[column] * edges.amounts[edge, column]
        edges.taken[edge] += 1
        if len(path):
            path[episode] = edge
        node[episode] = edges.child[edge]
        left += not edges.ends[edge]
    return left

"""The value of each limit for an unrolled policy, in any world and whatever it remembers."""

import math

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import Graph, Layer
from riskdp_gym.evaluation.exact.recursions import (
    backwards,
    expected_steps,
    mean_values,
    start_mean,
    total_named,
)
from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.memory import Memory, Visited
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.horizon import is_endless, is_undiscounted, stages_until
from riskdp_gym.model.outcomes import ranges, run_starts
from riskdp_gym.risk import CVaR
from riskdp_gym.support.checks import Array
from riskdp_gym.support.deadline import check_time

_SAME = 1e-11  # totals that differ by this share of their terms are one
_NOTHING = 1e-12  # of the probability, or with a discount of the weight, may be left to a bound
_EXACT_WORK, _ROUNDED_WORK = 2e7, 2e6  # steps of distinct totals: about two seconds, and a tenth


def column_of(graph: Graph, memory: Memory) -> Total:
    """What a limit sums along an episode. For a visit, that is the steps into its states."""
    limit, world = memory.limit, graph.world
    if isinstance(memory, Visited):
        inside = inside_of(graph, memory)
        return Total(inside[world.outcomes.next_state] * 1.0, 0.0 * inside, 1.0)
    total = total_named(graph, limit.subject)
    if np.isnan(total.amount).any():
        raise InputError(f"the world has no extra cost {limit.subject!r}, which a limit needs")
    return total


def inside_of(graph: Graph, memory: Visited) -> Array:
    """[state of the world]: whether it meets the limit's condition."""
    if len(graph.world.is_end) == len(memory.inside):
        return memory.inside
    assert graph.world.added_where is not None
    return np.append(memory.inside, graph.world.added_where(memory.limit.subject))


def limit_value(graph: Graph, memory: Memory, against: bool = True) -> float:
    """Exact, unless there are too many distinct totals. Then they are rounded to that side."""
    limit, total = memory.limit, column_of(graph, memory)
    if limit.kind == "mean":
        return start_mean(graph, mean_values(graph, total, graph.true_law))
    if isinstance(memory, Visited):
        return _visit_chance(graph, total, inside_of(graph, memory))
    if limit.kind == "total":
        is_up = against == ((limit.sign > 0) == (">" in limit.relation))
        totals, mass, unfinished, _ = _distribution(graph, total, 1 if is_up else -1, splits=False)
        is_met = passes(limit, totals, np.abs(total.amount).max())
        is_met[len(totals) - unfinished :] = against == (limit.sign > 0)
        return min(float(mass @ is_met), 1.0)
    side = 1 if against else -1
    totals, mass, _, rest = _distribution(graph, total.times(limit.sign), side, splits=against)
    tail_mean = CVaR(limit.tail).value(totals[mass > 0], mass[mass > 0] / mass.sum())
    return limit.sign * (tail_mean + side * rest / limit.tail)


def charged_value(graph: Graph, extension: Extension, number: int) -> float:
    """From the limit's own charges, on the extended problem's graph. It errs against the policy."""
    widths, column = np.diff(extension.links.outcome_start), number + 1
    amount, terminal = np.repeat(extension.means[:, column], widths), extension.finals[:, column]
    values = mean_values(
        graph, Total(amount, terminal, extension.discounts[column]), graph.true_law
    )
    law = extension.problem.initial_distribution[extension.problem.start_states]
    value = start_mean(graph, values) + law @ extension.constants[0, :, number]
    return float(extension.memories[number].limit.sign * value) + 0.0


def passes(limit: Limit, totals: Array, size: float) -> Array:
    """Whether each stands in the limit's relation to its level. Rounding decides no case."""
    beyond = (totals - limit.level) * (1 if ">" in limit.relation else -1)
    slack = _SAME * max(abs(limit.level), size)
    return beyond >= -slack if "=" in limit.relation else beyond > slack


def _visit_chance(graph: Graph, entries: Total, inside: Array) -> float:
    def mean(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
        law = layer.weight[layer.choice] * graph.true_law(layer, onward)
        enters = entries.amount[layer.outcome] > 0
        return np.bincount(
            layer.node[layer.choice], law * np.where(enters, 1, onward)
        ), law * ~enters

    later = backwards(graph, entries, mean).first[: len(graph.world.starts)]
    return min(float(graph.world.start_law @ np.where(inside[graph.world.starts], 1, later)), 1.0)


def _distribution(
    graph: Graph, total: Total, side: int, splits: bool
) -> tuple[Array, Array, int, float]:
    """The totals and their probabilities, by a forward pass over (node, total so far).

    With no horizon the last few are left unfinished. Their number comes next, and then the most
    that they can add, on average, towards `side`.
    """
    world, stages = graph.world, _stages(graph)
    node, sofar, mass = np.arange(len(world.starts)), 0.0 * world.starts, world.start_law
    same, weight, done = _SAME * np.abs(total.amount).max(), 1.0, []
    work, spent = _EXACT_WORK, 0
    for layer in graph.path(stages_until(graph.problem, _NOTHING)):
        check_time()
        if is_endless(graph.problem):
            is_over = world.is_end[layer.state[node]]
            done.append((sofar[is_over], mass[is_over]))
            node, sofar, mass = node[~is_over], sofar[~is_over], mass[~is_over]
            if mass.sum() <= _NOTHING**1.5 or spent > 2 * _EXACT_WORK:
                break
        first = layer.node_start()
        most = work / stages * len(layer.state) / len(layer.child)
        if len(node) > max(most, 2 * len(layer.state)):
            node, sofar, mass = _coarser(node, sofar, mass, most / 2, side, splits)
            work = _ROUNDED_WORK
        count = first[node + 1] - first[node]
        edge = ranges(first[node], count)
        outcome, spent = layer.outcome[edge], spent + len(edge) + 1000
        sofar = np.repeat(sofar, count) + weight * total.amount[outcome]
        law = layer.weight[layer.choice[edge]] * world.outcomes.probability[outcome]
        node, sofar, mass = _merged(layer.child[edge], sofar, np.repeat(mass, count) * law, same)
        weight *= total.discount
    if not is_endless(graph.problem):
        return sofar + weight * total.terminal[graph.final_state[node]], mass, 0, 0.0
    gains = total._replace(amount=(side * total.amount).clip(0))
    rest = weight * float(mass @ mean_values(graph, gains, graph.true_law).first[node])
    totals, masses = map(np.concatenate, zip(*done, (sofar, mass), strict=True))
    return totals, masses, len(mass), rest


def _stages(graph: Graph) -> float:
    """About how many the pass takes."""
    if is_undiscounted(graph.problem):
        return max(-math.log(_NOTHING) * start_mean(graph, expected_steps(graph)), 1)
    return stages_until(graph.problem, _NOTHING)


def _merged(node: Array, sofar: Array, mass: Array, same: float) -> tuple[Array, Array, Array]:
    order = np.lexsort((sofar, node))
    node, sofar = node[order], sofar[order]
    first = run_starts(node, np.cumsum(np.diff(sofar, prepend=0) > same))
    return node[first], sofar[first], np.add.reduceat(mass[order], first)


def _coarser(
    node: Array, sofar: Array, mass: Array, count: float, side: int, splits: bool
) -> tuple[Array, Array, Array]:
    """About `count` totals. To split one between its neighbours keeps the mean, and can only raise
    a CVaR.
    """
    first = run_starts(node)
    spread = np.maximum.reduceat(sofar, first) - np.minimum.reduceat(sofar, first)
    unit = 2.0 ** math.ceil(math.log2(spread.sum() / max(count, len(first))))
    is_alone = np.repeat(spread == 0, np.diff(first, append=len(node)))
    low, high = (np.where(is_alone, sofar, unit * own(sofar / unit)) for own in (np.floor, np.ceil))
    up = (sofar - low) / unit if splits else np.full(len(node), side > 0)
    masses = np.append(mass * (1 - up), mass * up)
    kept = masses > 0
    return _merged(np.tile(node, 2)[kept], np.append(low, high)[kept], masses[kept], 0.0)

"""The value of a limit for an unrolled policy: exact, or a narrow range that holds it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.charges import charged_bound
from riskdp_gym.evaluation.exact.distributions import GROWTH, Round, passing_chances, tail_means
from riskdp_gym.evaluation.exact.graph import Graph, Layer
from riskdp_gym.evaluation.exact.recursions import backwards, mean_values, start_mean, total_named
from riskdp_gym.limits.conditions import states_where
from riskdp_gym.limits.rounding import TOTAL_ROUNDING, allowance
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.paths import distances

# The work is counted in steps of an atom along an edge, of which a second takes about 3e8.
_NARROW, _NARROWING_WORK = 1e-3, 1.5e9  # the width, as a share of the value, that is worth so much
_VERY_NARROW, _CHEAP_WORK = 1e-5, 2e8
_WIDE, _MOST_WORK = 2e-2, 6e9  # A range that holds the limit's bound is worth as much.
_EXACT = 1e-11  # Ends that differ by this share differ only by floating-point rounding.


class LimitValue(NamedTuple):
    """A range that holds a limit's statistic. `low` and `high` are equal where it is exact."""

    limit: Limit
    low: float
    high: float
    least_excess: float  # over the limit's bound, once rounding is forgiven
    most_excess: float

    @property
    def safe_end(self) -> float:
        """The end that is worse for the limit."""
        return self.high if self.limit.sign > 0 else self.low

    def holds(self, margin: float = 0.0) -> bool | None:
        """True if the whole range keeps the limit, False if none of it does, and else None."""
        if self.most_excess <= margin:
            return True
        return False if self.least_excess > margin else None


def limit_value(graph: Graph, limit: Limit, margin: float = 0.0) -> LimitValue:
    """The range is refined while it holds the limit's bound, or that bound plus `margin`."""
    total = column_of(graph, limit)
    if limit.kind == "visit":
        inside = inside_of(graph, limit)
        chance = _chance_of_meeting(graph, total.amount > 0, inside[graph.world.starts])
        return _from_signed(limit, limit.sign * chance, limit.sign * chance)
    if limit.kind == "total":
        return _passing_chance(graph, limit, total, margin)
    total = total.times(limit.sign)
    if limit.kind == "mean" or limit.tail == 1:
        mean = _mean(graph, total)
        found = _from_signed(limit, mean, mean)
        if found.holds() or total.least() >= 0:
            return found
        excess = found.most_excess - TOTAL_ROUNDING * _mean(graph, total.sizes())
        return found._replace(least_excess=excess, most_excess=excess)
    return _tail_mean(graph, limit, total, margin)


def column_of(graph: Graph, limit: Limit) -> Total:
    """What a limit sums along an episode. For a visit, that is the steps into its states."""
    if limit.kind == "visit":
        inside = inside_of(graph, limit)
        return Total(inside[graph.world.outcomes.next_state], np.zeros(len(inside)), 1.0)
    total = total_named(graph, limit.subject)
    if graph.world.follow is not None and np.isnan(total.amount).any():
        raise InputError(f"the world has no extra cost {limit.subject!r}, which a limit needs")
    return total


def inside_of(graph: Graph, limit: Limit) -> Array:
    """[state of the world]: whether it meets the limit's condition."""
    if graph.world.where is not None:
        return graph.world.where(limit.subject)
    return states_where(graph.problem, limit.subject)


def _from_signed(limit: Limit, low: float, high: float) -> LimitValue:
    """From a range of the statistic times the limit's sign."""
    allowed = limit.sign * limit.bound + allowance(limit)
    if high - low <= _EXACT * abs(high) and not low <= allowed < high:
        low = high
    ends = sorted([limit.sign * low + 0.0, limit.sign * high + 0.0])
    return LimitValue(limit, float(ends[0]), float(ends[1]), low - allowed, high - allowed)


def _mean(graph: Graph, total: Total) -> float:
    return start_mean(graph, mean_values(graph, total, graph.true_law))


def _nudged(total: Total, direction: int) -> Total:
    """Each amount moved by its own rounding, so that an episode is forgiven only what it met."""

    def moved(amounts: Array) -> Array:
        shifted = np.abs(amounts)  # The rest is done in place, since a column can be large.
        shifted *= direction * TOTAL_ROUNDING
        shifted += amounts
        return shifted

    return Total(moved(total.amount), moved(total.terminal), total.discount)


def _tail_mean(graph: Graph, limit: Limit, total: Total, margin: float) -> LimitValue:
    """For a total that has been multiplied by the limit's sign."""
    found = _narrowed(graph, limit, tail_means(graph, total, limit.tail), margin)
    if found.holds() or total.least() >= 0:
        return found
    # Amounts of both signs may have cancelled. Only a near miss is worth a second look.
    if found.most_excess > TOTAL_ROUNDING * _mean(graph, total.sizes()) / limit.tail:
        return found
    forgiven = _narrowed(graph, limit, tail_means(graph, _nudged(total, -1), limit.tail), margin)
    return found._replace(least_excess=forgiven.least_excess, most_excess=forgiven.most_excess)


def _passing_chance(graph: Graph, limit: Limit, total: Total, margin: float) -> LimitValue:
    turn = 1 if ">" in limit.relation else -1  # To be below a level is to be above it, negated.
    total, level = total.times(turn), turn * limit.level
    is_strict = "=" not in limit.relation
    if is_endless(graph.problem) and level == 0 and is_strict and total.least() >= 0:
        # The first amount settles it, however late that comes.
        chance = _chance_of_meeting(graph, total.amount > 0, np.array(False))
        return _from_signed(limit, limit.sign * chance, limit.sign * chance)

    # A tie counts as reaching the level, and not as passing it.
    direction = -1 if is_strict else 1
    level -= direction * TOTAL_ROUNDING * abs(level)
    rounds = passing_chances(graph, _nudged(total, direction), level, is_strict)
    if limit.sign < 0:
        rounds = (Round(-each.high, -each.low, each.work) for each in rounds)
    return _narrowed(graph, limit, rounds, margin)


def _narrowed(graph: Graph, limit: Limit, rounds: Iterator[Round], margin: float) -> LimitValue:
    """Take ranges of the statistic times its sign, until one is narrow or more would be slow."""
    low, high, work = -math.inf, math.inf, 0.0
    for number, latest in enumerate(rounds):
        low, high = max(low, latest.low), min(high, latest.high)
        if number == 0 and high - low > _EXACT * abs(high):
            high = min(high, charged_bound(graph, limit))
        high = max(low, high)
        found = _from_signed(limit, low, high)
        work += latest.work
        if work + GROWTH * latest.work > _worth(found, margin):
            break
    return found


def _worth(found: LimitValue, margin: float) -> float:
    """The most work to spend on a range that is as wide as this."""
    if found.holds() is None or found.holds(margin) is None:
        return _MOST_WORK
    width, size = found.high - found.low, min(abs(found.low), abs(found.high))
    if width > _NARROW * size:
        return _MOST_WORK if width > _WIDE * size else _NARROWING_WORK
    return _CHEAP_WORK if width > _VERY_NARROW * size else 0.0


def _chance_of_meeting(graph: Graph, is_met: Array, at_start: Array) -> float:
    """That an episode has one of some outcomes, or has met the condition `at_start` already."""
    may_meet = None
    if is_endless(graph.problem):
        # An episode may go on for ever where it can meet none, and the equations would have no one
        # solution there.
        (layer,) = graph.layers
        source = layer.node[layer.choice]
        is_next = np.bincount(source, is_met[layer.outcome], len(layer.state)) > 0
        may_meet = np.isfinite(distances(layer.child, source, is_next))[layer.child]

    def mean(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
        law, meets = graph.edge_chances(layer), is_met[layer.outcome]
        if may_meet is not None:
            law = np.where(meets | may_meet, law, 0.0)
        value = np.bincount(layer.node[layer.choice], law * np.where(meets, 1, onward))
        return value, np.where(meets, 0.0, law)

    nothing = Total(np.broadcast_to(0.0, is_met.shape), np.zeros(len(graph.world.is_end)), 1.0)
    later = backwards(graph, nothing, mean).first[: len(graph.world.starts)]
    return min(float(portable.dot(graph.world.start_law, np.where(at_start, 1, later))), 1.0)

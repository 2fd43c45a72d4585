"""Trials of lower budgets or tighter limits, each judged in models drawn from the counts."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from planners.solution import Solution
from riskdp_gym.budgets.extremes import least_cost
from riskdp_gym.envs.env import RiskConstrainedEnv
from riskdp_gym.evaluation.exact.graph import Graph, unroll
from riskdp_gym.evaluation.exact.world import model_world
from riskdp_gym.evaluation.validation.findings import pair_name
from riskdp_gym.evaluation.validation.limit_draws import limit_summand
from riskdp_gym.evaluation.validation.posterior import (
    Counts,
    Summand,
    counts_in,
    doubts,
    drawn_risks,
    drawn_values,
    draws_for,
    quick_draws,
    risk_summand,
)
from riskdp_gym.model import RiskMDP
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, counted

_MOST_TRIALS = 8
_NEAR = 0.2  # of the cut. A trial aims half as far inside, and one this near ends the search
_NOTE_DRAWS = 200
_RANKED_PAIRS = 20


class Needs:
    """How much each pair's thin data add to the doubt about a policy."""

    def __init__(
        self, graph: Graph, counts: Counts, summands: Sequence[Summand], units: Array
    ) -> None:
        self._graph, self._counts, self._summands, self._units = graph, counts, summands, units

    @functools.cached_property
    def by_pair(self) -> Array:
        each = np.array([doubts(self._graph, self._counts, own) for own in self._summands])
        return portable.dot(1 / self._units, each)

    def by_name(self) -> dict[str, float]:
        graph, doubt = self._graph, self.by_pair
        steps = graph.world.outcomes.pair_sums(self._counts.seen)
        return {
            f"{pair_name(graph, pair)} ({counted(int(steps[pair]), 'step')})": float(doubt[pair])
            for pair in np.argsort(-doubt, kind="stable")[:_RANKED_PAIRS].tolist()
            if doubt[pair] > 1e-9 * doubt.max()
        }


class Trial(NamedTuple):
    """A policy for bounds that were lowered by `cut`. With several limits, each has its unit."""

    found: Any
    cost: float
    cut: float
    reach: float  # the largest cut that the same policy would serve
    excess: Array  # [draw]: how far it is above what was asked, at the worst limit
    needs: Needs

    def quantile(self, level: float) -> float:
        return float(np.quantile(self.excess, level, method="higher"))

    def shortfall(self, level: float) -> float:
        """How much more must be asked for, before this policy serves."""
        return max(self.quantile(level), -self.cut)


def search(
    attempt: Callable[[float], Trial | None],
    level: float,
    most: float,
    is_near: Callable[[float, float], bool],
    known: Sequence[Trial],
) -> list[Trial]:
    """Trials of cuts up to `most`, by the secant method. An attempt is None if it is infeasible.

    It begins with no cut, unless that trial is `known`. It ends once a policy passes with little to
    spare, or its cost `is_near` what spending the rest would give.
    """
    trials, failed, passed = list[Trial](), list[Trial](), None
    cut, is_tried = min(0.0, most), False  # whether `most` itself has been
    for left in reversed(range(_MOST_TRIALS)):
        trial = known[0] if known and not trials else attempt(cut)
        trials += [trial] if trial else []
        if trial and trial.quantile(level) > 0:
            failed.append(trial)
        else:
            passed, most, is_tried = trial or passed, trial.cut if trial else cut, True
        low = max((own.reach for own in failed), default=math.inf)
        if most <= low or (passed and _is_settled(failed[-1], passed, level, is_near)):
            break
        cut, room = _aim([failed[-1], passed] if passed else failed[-2:], level), most - low
        if not is_tried:  # the safest policy is tried before giving up
            cut = most if left == 1 and most < math.inf else min(max(cut, low), most)
        elif not passed and cut >= most:
            cut = low + room / 2
        else:
            cut = min(max(cut, low + _NEAR * room), most - _NEAR * room)
    return trials


def _is_settled(
    failed: Trial, passed: Trial, level: float, is_near: Callable[[float, float], bool]
) -> bool:
    over, slack = failed.quantile(level), -passed.quantile(level)
    at_best = passed.cost - (passed.cost - failed.cost) * slack / (over + slack)
    room = min(slack, passed.cut - failed.reach)
    return room <= _NEAR * passed.reach or is_near(passed.cost, at_best)


def _aim(trials: Sequence[Trial], level: float) -> float:
    """The cut at which the quantile should be just within what was asked."""
    one, other = trials[0], trials[-1]
    apart, excess = other.reach - one.reach, other.quantile(level)
    slope = (one.quantile(level) - excess) / apart if apart > 0 else 1.0
    cut = other.reach + excess / min(max(slope, 0.1), 10)
    return cut + _NEAR / 2 * abs(cut)


def nearness(problem: RiskMDP, target: float) -> Callable[[float, float], bool]:
    """A test of whether a cost is within the `target` gap of a lower one."""
    least = least_cost(problem)
    return lambda cost, lower: cost - lower <= target * min(cost - least, abs(cost))


def cheapest(trials: Sequence[Trial], level: float) -> Trial | None:
    passing = (own for own in trials if own.cut >= 0 and own.quantile(level) <= 0)
    return min(passing, key=lambda own: own.cost, default=None)


def budget_trial(found: Any, cost: float, problem: RiskMDP, budget: float, level: float) -> Trial:
    """For a certificate, whose problem may have higher risk costs than `problem`."""
    own = found.plan.budget
    graph = graph_of(found.plan, own)._replace(problem=problem, world=model_world(problem))
    spent = float(graph.layers[0].budget[: len(graph.world.starts)].max())
    excess = budget_excess(graph, budget, level)
    needs = Needs(graph, counts_in(problem), [risk_summand(graph)], np.ones(1))
    return Trial(found, cost, budget - own, budget - min(spent, own), excess, needs)


def graph_of(plan: Any, budget: float) -> Graph:
    return unroll(RiskConstrainedEnv(problem=plan.problem, grid=plan.grid, budget=budget), plan)


def budget_excess(graph: Graph, budget: float, level: float | None) -> Array:
    """[draw]. With no `level`, there are just enough draws for a note."""
    return _beyond(drawn_risks(graph, counts_in(graph.problem), _draws(graph, level)), budget)


def limits_trial(
    found: Solution,
    cut: float,
    counts: Counts,
    bounds: Array,
    units: Array | None,
    level: float | None,
) -> tuple[Trial, Array]:
    """For a solution, and `bounds` times their signs. It also gives the units, which by default
    are how far the draws spread, so that a cut of 1 is about right for each limit.
    """
    graph = unroll(found.problem, found)
    summands, constants = zip(*(limit_summand(graph, j) for j in range(len(bounds))), strict=True)
    by_start = [drawn_values(graph, counts, own, _draws(graph, level)) for own in summands]
    values = np.transpose(portable.dot(np.array(by_start), graph.world.start_law)) + constants
    planned = np.array([limit.sign for limit in graph.limits]) * found.values
    if units is None:
        spread = np.quantile(values, level or 0.95, axis=0) - planned
        units = np.maximum(spread, 0.02 * np.abs(bounds))
        units = np.where(units > 0, units, 1.0)
    reach = max(cut, float(((bounds - planned) / units).min()))
    excess = (_beyond(values, bounds) / units).max(axis=1)
    needs = Needs(graph, counts, summands, units)
    return Trial(found, found.cost, cut, reach, excess, needs), units


def _draws(graph: Graph, level: float | None) -> int:
    return quick_draws(graph, _NOTE_DRAWS) if level is None else draws_for(1 - level)


def _beyond(values: Array, bounds: Any) -> Array:
    return np.asarray(values - bounds - 1e-9 * np.abs(bounds))  # rounding is no breach

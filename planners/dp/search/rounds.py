"""The order of the passes.

First come rounds that treat each frontier as convex, with more prices for the bound and more points
for the plan. They are quick, and mostly suffice. What they leave lies in dents.
"""

import itertools
from collections.abc import Generator, Iterator

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.bound.lower import LowerBound
from planners.dp.bound.prices import prices_around, respread, typical_price
from planners.dp.gaps import Standing, start_values
from planners.dp.plan import Plan
from planners.dp.search import stopping
from planners.dp.search.dents import Dents
from planners.dp.search.endless import EndlessDents, EndlessPasses
from planners.dp.search.passes import Passes, is_narrow
from planners.dp.stage_plans import StagePlan, join_stages
from planners.dp.stops import Stop
from riskdp_gym.budgets.extremes import budget_range
from riskdp_gym.model.dynamics import is_expectation, outcomes_of
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support import portable

Search = Generator[Plan | LowerBound, None, Stop]
"""Yields plans and bounds, and returns why it has no more."""

_FIRST_PRICES, _MOST_PRICES = 32, 4096
_GUIDE_PRICES = 64  # more of them guide a plan no better
_FEWEST_POINTS, _MOST_POINTS = 4_000, 30_000_000
_TINY = 200  # outcomes, over all stages
_FRONTIER_BUDGETS = 33  # stand for the whole frontier


class Rounds:
    """`standing` must have taken each plan and bound before the next is asked for."""

    def __init__(self, bellman: Bellman, standing: Standing, target: float) -> None:
        problem, extremes, budgets = bellman.problem, bellman.extremes, standing.budgets
        if len(budgets) > 1:
            budgets = np.unique(np.linspace(*budget_range(problem), _FRONTIER_BUDGETS))
        cost_ranges = extremes.safest_cost[0] - extremes.least_cost[0]
        scale = portable.dot(problem.initial_distribution, cost_ranges)
        kind = EndlessPasses if is_endless(problem) else Passes
        self._passes, self._problem = kind(bellman, budgets, float(scale) or 1.0), problem
        self._standing, self._rules = standing, stopping.Rules(target)
        self._latest: list[StagePlan] = []
        self._best: list[StagePlan] = []
        self._least_cost, self._guide, self._bound_gain = np.inf, self._passes.prices, np.inf

    def search(self) -> Search:
        yield from self._first_bound()
        yield from self._more_points()
        if not self._sees_deep_dent():
            yield from self._last_prices()
        reason = yield from self._dents()
        yield from self._last_prices()
        return reason

    def _first_bound(self) -> Iterator[LowerBound]:
        """Around the frontier's mean slope, and again if the budgets' prices are far from it."""
        passes, first = self._passes, self._passes.first
        typical = typical_price(passes.bellman.extremes, self._problem.start_states)
        low, high = typical / 4, typical * 4
        for _ in range(4):
            yield passes.bound(prices_around(low, high, _FIRST_PRICES))
            passes.scale, self._guide = self._standing.scale or passes.scale, passes.prices
            price, states, value = passes.convex[0]
            own = [
                (row - price * budget).argmax()
                for x, row in zip(states, value, strict=True)
                for budget in first.budget[first.start[x] : first.start[x + 1]]
            ]
            middle = price[max(int(np.median(own)), 1)] if own else low
            if low / 4 <= middle <= high * 4:
                return
            low, high = middle / 4, middle * 4

    def _more_points(self) -> Iterator[Plan | LowerBound]:
        """Four times the points lose a quarter as much to rounding."""
        passes, standing, rules = self._passes, self._standing, self._rules
        passes.visit([])
        points = max(sum(len(visits.mass) for visits in passes.visits) // 2, _FEWEST_POINTS)
        yield self._planned(passes.plan(points, self._guide))
        if not self._sees_deep_dent():
            yield from self._more_prices()
        if self._prefers_exact_backups():
            return
        while (points := 4 * points) < _MOST_POINTS:
            if not rules.can_afford(passes.repeated_work(points), standing.mean_gap):
                return
            while is_endless(self._problem) and rules.prices_come_first(
                self._bound_gain, standing.mean_gap
            ):
                passes.visit(self._latest)
                yield from self._more_prices()
            before = self._least_cost
            passes.visit(self._latest)
            yield self._planned(passes.plan(points, self._guide))
            gain = (before - self._least_cost) / passes.scale
            work = points * self._problem.max_outcomes
            if self._sees_deep_dent() or not rules.more_points_pay(gain, standing.mean_gap, work):
                return

    def _prefers_exact_backups(self) -> bool:
        """Under the expectation, what a blend leaves of a budget is spent by telling histories
        apart. On a tiny problem exact backups do that as quickly as more points, and far better.
        """
        problem, outcomes = self._problem, outcomes_of(self._problem)
        steps = problem.horizon * len(outcomes.cost) / len(outcomes.pair_start)
        return is_expectation(problem) and len(self._standing.budgets) == 1 and steps <= _TINY

    def _last_prices(self) -> Iterator[LowerBound]:
        while self._rules.more_prices_pay(self._bound_gain):
            self._passes.visit(self._latest)
            yield from self._more_prices()

    def _more_prices(self) -> Iterator[LowerBound]:
        passes, before = self._passes, self._standing.mean_bound
        if (count := 2 * len(passes.prices)) <= _MOST_PRICES:
            yield passes.bound(respread(passes.prices, passes.looseness, count))
            self._guide = passes.prices if count <= _GUIDE_PRICES else self._guide
        self._bound_gain = (self._standing.mean_bound - before) / passes.scale

    def _dents(self) -> Search:
        """Rounds of exact backups, each on twice the points of the last."""
        passes, standing, rules = self._passes, self._standing, self._rules
        dents = (
            EndlessDents(passes, self._best)
            if isinstance(passes, EndlessPasses)
            else Dents(passes, self._best)
        )
        bounds, gains = is_narrow(self._problem), [np.inf]
        for turn in itertools.count():
            if not rules.can_afford(dents.work + dents.next_work(bounds), standing.mean_gap):
                break
            before, floor = self._least_cost, standing.mean_bound
            if bounds:
                yield dents.bound()
            yield self._planned(dents.improve_plan())
            gains.append((before - self._least_cost) / passes.scale)
            rise, loss = (standing.mean_bound - floor) / passes.scale, dents.loss / passes.scale
            left = rules.doublings_left(dents.work, dents.next_work(bounds), standing.mean_gap)
            bounds = bounds and (
                turn < stopping.SCOUTING_ROUNDS
                or rules.bound_can_rise(rise, loss, left, standing.mean_gap)
            )
            if not (bounds or rules.plan_can_fall(gains, standing.mean_gap)) or not dents.double():
                return stopping.STALLED
        return stopping.TOO_DEAR

    def _sees_deep_dent(self) -> bool:
        return is_narrow(self._problem) and self._rules.is_deep(self._standing.mean_gap)

    def _planned(self, stages: list[StagePlan]) -> Plan:
        plan, self._latest = join_stages(self._problem, stages, focused=True), stages
        if (cost := float(start_values(plan, self._standing.budgets).mean())) <= self._least_cost:
            self._best, self._least_cost = stages, cost
        return plan

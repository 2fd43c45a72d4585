"""The three passes with no horizon, where each is a fixed point."""

import functools
import math

import numpy as np

from planners.dp import stationary
from planners.dp.bellman import Bellman
from planners.dp.bound.convex import envelope
from planners.dp.bound.lower import LowerBound, bound_of
from planners.dp.bound.optimistic import optimistic_backup
from planners.dp.bound.recursion import Optimism
from planners.dp.curves import Curves, make_curves, owners, starts
from planners.dp.merging import merge
from planners.dp.search.guided import guided_backup
from planners.dp.search.passes import LONGEST_LIST, Passes, search_work
from planners.dp.search.placement import demand, place
from planners.dp.search.visits import Arrivals, Visits, advance, look_ahead, start_mass
from planners.dp.solve import adaptive_stationary
from planners.dp.stage_plans import StagePlan
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import stages_until, weighted_stages
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.fixed_point import linear_fixed_point

_BINS, _MOST_COARSE, _MOST_FORWARD = 16, 64, 100
_FEWEST_ROUNDS = 3
_FIRST_STEPS, _MOST_STEPS = 24, 1600  # of a list, where dents are sought
_MOST_OPTIMISTIC = 100  # stages; beyond them, rounding has taken more than they could show
_PLACING_SWEEPS = 20  # about how many exact backups an adaptive plan takes


class EndlessPasses(Passes):
    """Every list here has the one entry of stage 0."""

    def __init__(self, bellman: Bellman, budgets: Array, scale: float) -> None:
        super().__init__(bellman, budgets, scale)
        # The nearer the discount is to 1, the further each improvement has to travel.
        distance = max(weighted_stages(self.problem) / 50, 1)
        self.rounds = round(_FEWEST_ROUNDS * math.pow(distance, 0.6))
        self._by_bound: list[Arrivals] = []
        self._last: StagePlan | None = None

    def repeated_work(self, points: int) -> float:
        return (self.rounds - _FEWEST_ROUNDS) * points * search_work(self.problem)

    def visit(self, plan: list[StagePlan]) -> None:
        """The visits of all stages together, with those of `plan`."""
        relaxation, states = self.relaxation, np.flatnonzero(self.reachable[0])
        outlook = look_ahead(relaxation, 0, self.convex[0], self.prices, states)
        if not self._by_bound:
            visits = self.first
            for _ in range(min(stages_until(self.problem, 0.1), _MOST_FORWARD)):
                self._by_bound.append(Arrivals(owners(visits.start), visits.budget, visits.mass))
                visits = advance(relaxation, 0, visits, outlook, self.settings)[0]
                self.bellman.advance()
            rest = visits.mass / (1 - self.problem.discount)
            self._by_bound.append(Arrivals(owners(visits.start), visits.budget, rest))
            pooled = self._pooled(self._by_bound)
            self._by_bound = [Arrivals(owners(pooled.start), pooled.budget, pooled.mass)]
        parts = self._by_bound + ([self._by_plan(plan[0])] if plan else [])
        self.visits = [self._pooled(parts)]
        self.looseness = advance(relaxation, 0, self.visits[0], outlook, self.settings)[1]

    def plan(self, points: int, prices: Array, searching: bool = False) -> list[StagePlan]:
        """Place about `points` budgets, freeze them, and iterate from the bound's own policy."""
        bellman, problem, (visits,) = self.bellman, self.problem, self.visits
        size = (points + 2 * problem.n_states) * (200.0 + 100 * problem.max_outcomes)
        require_memory(size, f"a plan of {points:,} budgets", "the gap")
        coarse = min(max(points // (8 * int(self.reachable.sum())), 1), _MOST_COARSE)
        density, steps = points / (demand(visits).sum() or 1), np.full(problem.n_states, coarse)
        start, above = asked = place(visits, self.width[0], density, steps, LONGEST_LIST)
        budget = bellman.extremes.least_risk[0, owners(start)] + above
        budget[start[1:] - 1] = bellman.extremes.cheapest_risk[0]

        def guided(values: Curves, action: Array | None) -> StagePlan:
            found = guided_backup(self.relaxation, 0, asked, values, prices)
            point = stationary.on_grid(found.curves, values.start, values.budget)
            best = values._replace(cost=found.curves.cost[point])
            return StagePlan(best, found.action[point], found.proved)

        work, error = int(search_work(problem) * len(budget)), 0.02 * self.scale
        # Guided rounds are cheaper, but leave more of each budget unspent.
        searches = searching or work < bellman.threads.work
        values, action = make_curves(start, budget, self._guess(start, above)), None
        for backup, rounds in (
            (guided, 0 if searches and self._last else self.rounds),
            (stationary.exact_backup(bellman), self.rounds if searches else 0),
        ):
            if rounds:
                plan = stationary.iterate(bellman, backup, values, action, rounds, error).plan
                values, action = plan[:2]
        bellman.threads.count_work(self.rounds * work * searches)
        (self._last,) = merge(problem, [stationary.tightened(bellman, *plan[:2])])
        return [self._last]

    def _guess(self, start: Array, above: Array) -> Array:
        """Costs at these budgets above the least risk: the last plan's, or else the bound's."""
        extremes = self.bellman.extremes
        budget = extremes.least_risk[0, owners(start)] + above
        cost = stationary.straight_guess(self.problem, start, budget).cost.copy()
        price, states, value = self.convex[0]
        for x, row in zip(states.tolist(), value, strict=True):
            own = slice(start[x], start[x + 1] - 1)
            if self._last:
                cost[own] = np.interp(budget[own], *self._last.curves.of(x))
            else:
                cost[own] = extremes.least_cost[0, x] + envelope(price, row, above[own])
        return cost

    def _by_plan(self, plan: StagePlan) -> Arrivals:
        (start, budget, _), state = plan.curves, owners(plan.curves.start)
        point, following, weight = stationary.plan_links(self.problem, start, plan.action)[1]
        first, links = start_mass(plan.curves, self.first), (following, point, weight)
        mass = linear_fixed_point(first, links, self.problem.discount, enough=1e-2)
        return Arrivals(state, budget - budget[start[state]], mass)

    def _pooled(self, parts: list[Arrivals]) -> Visits:
        """In bins by state, each at the budget that occurs most often in it."""
        extremes, n_states = self.bellman.extremes, self.problem.n_states
        visits = Arrivals(*map(np.concatenate, zip(*parts, strict=True)))
        stake = visits.mass * (extremes.safest_cost - extremes.least_cost)[0, visits.state]
        state, budget, mass = (own[stake > self.settings.negligible] for own in visits)
        # Rare large budgets must not make the bins too wide for the common ones.
        mean = np.bincount(state, mass * budget, n_states) / np.bincount(
            state, mass, n_states
        ).clip(1e-300)
        spread = mean / _BINS
        bins = (budget / np.maximum(spread, 1e-300)[state]).clip(max=2**30).astype(np.int64)
        key = (state << 31) + bins
        order = np.lexsort((-mass, key))
        first = np.flatnonzero(np.diff(key[order], prepend=-1))
        heaviest, total = order[first], np.add.reduceat(mass[order], first)
        start = starts(state[heaviest], n_states)
        return Visits(start, budget[heaviest], total, spread, np.zeros(len(total)))

    def _find_reachable(self) -> Array:
        rows, reached = outcomes_of(self.problem).rows(), self.problem.initial_distribution > 0
        for _ in range(min(stages_until(self.problem), len(reached))):
            if reached[onward := rows.next_state[reached[rows.state]]].all():
                break
            reached[onward] = True
        return reached[None]


class EndlessDents:
    """As `Dents`, with as many steps in every list."""

    def __init__(self, passes: EndlessPasses, plan: list[StagePlan]) -> None:
        self._passes, self._problem, self.plan = passes, passes.problem, plan
        self._steps, self.work, self.loss = _FIRST_STEPS, 0.0, 0.0
        self._stages = min(stages_until(self._problem, 0.02), _MOST_OPTIMISTIC)
        self._lists = max(int(np.count_nonzero(passes.width)), 1)

    def next_work(self, with_bound: bool) -> float:
        sweeps = 2 * self._stages * with_bound + _PLACING_SWEEPS
        sweeps += 4 * self._passes.rounds
        return sweeps * self._steps * self._lists * search_work(self._problem)

    def double(self) -> bool:
        self._steps *= 2
        return self._steps <= _MOST_STEPS

    def bound(self) -> LowerBound:
        passes = self._passes
        backup = functools.partial(optimistic_backup, self._passes.bellman, self._steps)
        optimism = Optimism(backup, (), self._stages, 4 * self._steps)
        (last,) = passes.recursion.run(passes.prices, passes.scale, optimism)
        self.work += self.next_work(True) - self.next_work(False)
        self.loss = passes.scale * weighted_stages(self._problem) / (2 * self._steps)
        return bound_of(self._problem, last, passes.relaxation.laws[0][1])

    def improve_plan(self) -> list[StagePlan]:
        """A plan with even attention finds other routes, and one that is focused refines them."""
        passes, self.work = self._passes, self.work + self.next_work(False)
        self.plan = merge(
            self._problem, self.plan, [adaptive_stationary(passes.bellman, self._steps)]
        )
        passes.visit(self.plan)
        focused = passes.plan(4 * self._steps * self._lists, passes.prices, searching=True)
        self.plan = merge(self._problem, self.plan, focused)
        return self.plan

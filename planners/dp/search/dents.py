"""The passes that see dents: exact backups, rounded up for a plan and down for a bound.

Both put their steps where the latest plans go, and where the bound's own policy goes. That policy
follows the bound wherever it is loosest, so each round tightens the bound where it matters.
"""

import functools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.dp.bound.lower import LowerBound, bound_of
from planners.dp.bound.optimistic import floor_steps, highest, lift_each_other
from planners.dp.bound.recursion import Optimism
from planners.dp.curves import Curves, make_curves, owners
from planners.dp.merging import merge
from planners.dp.refine import Tracer
from planners.dp.search.occupancy import Occupancy
from planners.dp.search.passes import Passes, is_narrow, search_work
from planners.dp.search.visits import point_masses
from planners.dp.stage_plans import StagePlan, stage_plan, terminal_stage
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, require_memory

_FIRST_POINTS, _FEWEST_POINTS = 4, 4000  # for each list that can be reached, and in all
_MOST_POINTS = 1000  # for each list
_FIRST_STAGES = 6  # of a wide problem. Dents matter most early on, where few budgets have the mass
# These are shares of a list, and are dense where the budget is tight.
_CONVEX_STEPS = portable.power(np.linspace(0, 1, 48, endpoint=False), 3)
_MEMORY = 0.5  # what is kept of earlier visits, at each round
_UNVISITED = 1e-3  # the mass that stands for all budgets that no policy has visited yet
_SPLITTINGS = 2  # each finds the jumps better, but loads every menu again
_MOST_PIECES = 16
_TOLERATED = 4  # a stretch is split once it loses this many times what was planned


class _Spacing(NamedTuple):
    demand: Callable[[int], Array]  # for a stage, a table [state, bin]
    density: float  # points for each unit of that
    everywhere: float  # the mass in each list that stands for what no policy has visited yet


class Dents:
    """`plan` is the best so far, and each pass keeps what the next one needs.

    `loss` is about what the latest bound lost to rounding, along its own policy.
    """

    def __init__(self, passes: Passes, plan: list[StagePlan]) -> None:
        self._passes, self._bellman, self.plan, self._floors = passes, passes.bellman, plan, plan
        self._first_plan = plan
        self._is_traded = passes.reachable & (passes.width[: len(passes.reachable)] > 0)
        self._stages = (
            len(self._is_traded)
            if is_narrow(passes.problem)
            else min(_FIRST_STAGES, len(self._is_traded))
        )
        self._points = max(
            _FIRST_POINTS * int(passes.reachable[: self._stages].sum()), _FEWEST_POINTS
        )
        self._everywhere = _UNVISITED * len(self._is_traded) / max(self._is_traded.sum(), 1)
        self.work, self.loss = 0.0, 0.0

    def next_work(self, with_bound: bool) -> float:
        """About that of the next round. Every list has its ends besides the points."""
        problem = self._bellman.problem
        asked = self._points + with_bound * (self._points + 2 * self._is_traded.size)
        return asked * search_work(problem)

    def double(self) -> bool:
        """False if the lists are already as fine as they get."""
        self._points, self._stages = 2 * self._points, min(2 * self._stages, len(self._is_traded))
        return self._points <= max(_MOST_POINTS * self._is_traded.sum(), 2 * _FEWEST_POINTS)

    def bound(self) -> LowerBound:
        problem, passes = self._bellman.problem, self._passes
        # The last bound may have missed a step altogether, so the plan's shape counts too.
        spacing = self._spacing(self._everywhere, self._floors, self.plan)
        floors = [terminal_stage(problem)]

        def backup(stage: int, following: Curves) -> Curves:
            probes = self._traced(
                stage, following, spacing, self._asked(stage, spacing, True)
            ).probes
            steps, kept = floor_steps(probes, problem.n_states)
            steps, source = highest(steps, self._known(stage))
            floors.insert(0, StagePlan(steps, probes.action[kept[source]], floors[0].proved))
            return steps

        (last,) = deque(
            passes.recursion.run(passes.prices, 0.0, Optimism(backup, passes.convex)), 1
        )
        self._floors, self.loss = floors, 0.0
        for own in self._occupancy:
            own.fade(_MEMORY)
        self._visit(floors, is_bound=True)
        return bound_of(problem, last, None)

    def _known(self, stage: int) -> Curves:
        """Floors from before: the last round's, or at first the convex bound in steps.

        Without them, the bound's policy would escape to wherever this round asks least.
        """
        if self._floors is not self._first_plan:
            return self._floors[stage].curves
        extremes, width = self._bellman.extremes, self._passes.width[stage]
        start = np.append(0, np.cumsum(np.where(self._is_traded[stage], len(_CONVEX_STEPS), 1)))
        state = owners(start)
        above = _CONVEX_STEPS[np.arange(len(state)) - start[state]] * width[state]
        flat = make_curves(
            start, extremes.least_risk[stage, state] + above, extremes.least_cost[stage, state]
        )
        return lift_each_other(self._bellman.problem, stage, self._passes.convex[stage], flat)[1]

    def improve_plan(self) -> list[StagePlan]:
        problem, spacing = self._bellman.problem, self._spacing(0.1 * self._everywhere, self.plan)

        def backup(stage: int, following: Curves) -> StagePlan | None:
            self._bellman.advance()
            if stage >= self._stages or not len((asked := self._asked(stage, spacing))[0]):
                return None
            steps = self._traced(stage, following, spacing, asked).frontier()
            unproved = np.zeros(problem.n_states, bool)
            return stage_plan(steps.state, steps.budget, steps.cost, steps.action, unproved)

        self.plan = merge(problem, self.plan, more=backup)
        self._visit(self.plan, is_bound=False)
        return self.plan

    @functools.cached_property
    def _occupancy(self) -> list[Occupancy]:
        """At first, the visits of the convex bound's policy."""
        require_memory(600.0 * self._is_traded.sum(), "looking for dents", "the horizon")
        self._passes.visit(self.plan)
        stages = list(map(Occupancy, self._is_traded))
        for own, visits, width in zip(
            stages, self._passes.visits, self._passes.width, strict=False
        ):
            state = owners(visits.start)
            own.add(state, visits.budget / width[state].clip(1e-300), visits.mass)
        return stages

    def _spacing(self, everywhere: float, *shapes: list[StagePlan]) -> _Spacing:
        """`shapes` say where the costs drop."""

        def demand(stage: int) -> Array:
            own, curves = self._occupancy[stage], [shape[stage].curves for shape in shapes]
            drops = [own.drops(c, self._shares(stage, owners(c.start), c.budget)) for c in curves]
            return np.sqrt(own.masses(everywhere) * np.mean(drops, axis=0))

        total = sum(demand(stage).sum() for stage in range(self._stages))
        return _Spacing(demand, self._points / (total or 1.0), everywhere)

    def _asked(self, stage: int, spacing: _Spacing, with_ends: bool = False) -> tuple[Array, Array]:
        """States and budgets."""
        extremes, first = self._bellman.extremes, self._passes.first
        least, top = extremes.least_risk[stage], extremes.cheapest_risk[stage]
        state, share = self._occupancy[stage].spaced(spacing.density * spacing.demand(stage))
        parts = [(state, least[state] + share * (top - least)[state])]
        if stage == 0:
            state = owners(first.start)
            parts.append((state, least[state] + first.budget))
        if with_ends:
            parts += [(np.arange(len(least)), least), (np.arange(len(least)), top)]
        state, budget = map(np.concatenate, zip(*parts, strict=True))
        return state, np.minimum(budget, top[state])

    def _traced(
        self, stage: int, following: Curves, spacing: _Spacing, asked: tuple[Array, Array]
    ) -> Tracer:
        """Ask about those budgets, and again where the answers show that much is hidden."""
        occupancy, tracer = self._occupancy[stage], Tracer(self._bellman, stage, following, *asked)
        masses = occupancy.masses(spacing.everywhere)
        for _ in range(_SPLITTINGS if len(masses) else 0):
            left = tracer.open_stretches()
            left = left[np.isin(tracer.probes.state[left], occupancy.states)]
            state, budget, cost = tracer.probes[:3]
            ends = (self._shares(stage, state[left], budget[own]) for own in (left, left + 1))
            loss = (
                spacing.density**2
                * occupancy.between(masses, state[left], *ends)
                * (cost[left] - cost[left + 1])
            )
            if not (is_split := loss > _TOLERATED).any():
                break
            inner = np.sqrt(loss[is_split]).clip(max=_MOST_PIECES).astype(np.int64) - 1
            tracer.split(left[is_split], inner, closing=True)
        self.work += len(tracer.probes.state) * search_work(self._bellman.problem)
        return tracer

    def _shares(self, stage: int, state: Array, budget: Array) -> Array:
        above = budget - self._bellman.extremes.least_risk[stage, state]
        return (above / self._passes.width[stage, state].clip(1e-300)).clip(0, 1)

    def _visit(self, stages: list[StagePlan], is_bound: bool) -> None:
        masses = point_masses(self._bellman.problem, stages, self._passes.first)
        for stage, (own, mass) in enumerate(zip(self._occupancy, masses, strict=False)):
            start, budget, cost = stages[stage].curves
            state, point = owners(start), np.flatnonzero(mass)
            if is_bound:
                previous = np.maximum(point - 1, start[state[point]])
                self.loss += float(portable.dot(mass[point], cost[previous] - cost[point]))
            # A bound's step is used at its least budget, and is true only at the next one.
            ends = (
                (point, np.minimum(point + 1, start[state[point] + 1] - 1))
                if is_bound
                else (point,)
            )
            for end in ends:
                own.add(
                    state[end],
                    self._shares(stage, state[end], budget[end]),
                    mass[point] / len(ends),
                )

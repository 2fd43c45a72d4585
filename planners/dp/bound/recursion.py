"""The convex and the optimistic bound together, over all stages."""

from typing import Any, NamedTuple

import numpy as np

from planners.dp.bound.convex import Convex, Relaxation
from planners.dp.bound.optimistic import lift_each_other, optimistic_backup
from planners.dp.bound.prices import corners
from planners.dp.curves import Curves, make_curves, owners, terminal_curves
from riskdp_gym.budgets.grid import Grid, lists_of
from riskdp_gym.model.horizon import is_endless, stages_until
from riskdp_gym.support.checks import Array

_OPTIMISTIC_STAGES = 16
"""With no horizon, dents are sought in this many stages, and the convex bound serves after them."""


class Bounds(NamedTuple):
    convex: Convex
    relaxed: Any
    steps: Curves | None


class Recursion:
    """With no horizon, W is taken to within `error` of its limit, as a share of the cost range."""

    def __init__(self, relaxation: Relaxation, points: int, error: float, sweeps: int) -> None:
        self._relaxation, self._points, self._sweeps = relaxation, points, sweeps
        extremes, self._problem = relaxation.bellman.extremes, relaxation.bellman.problem
        ranges = (extremes.safest_cost - extremes.least_cost)[0]
        self._error = error * float(np.median(ranges[ranges > 0])) if (ranges > 0).any() else 0.0
        self._latest: Convex | None = None
        self.converged = True

    def run(self, prices: Array, optimistic: bool) -> tuple[Bounds, Array]:
        """The bounds of stage 0, and what W loses between each two prices."""
        if is_endless(self._problem):
            bounds = self._without_horizon(prices, optimistic)
            return bounds, _looseness(bounds.convex)
        steps = terminal_curves(self._problem) if optimistic else None
        bounds = Bounds(self._relaxation.terminal(prices), None, steps)
        looseness = np.zeros(len(prices) - 1)
        stages = self._relaxation.bellman.induct(
            bounds, lambda stage, following: self._backup(stage, following, prices)
        )
        for _, bounds in stages:
            looseness += _looseness(bounds.convex)
        return bounds, looseness

    def _without_horizon(self, prices: Array, optimistic: bool) -> Bounds:
        problem, relaxation = self._problem, self._relaxation
        start = self._latest or relaxation.terminal(prices)
        convex, relaxed, self.converged = relaxation.converge(
            start, prices, self._error, self._sweeps
        )
        self._latest, bounds = convex, Bounds(convex, relaxed, None)
        if optimistic:
            first, budget = lists_of(Grid.uniform(problem, 4 * self._points)).at(0)
            least = relaxation.bellman.extremes.least_cost[0, owners(first)]
            steps = lift_each_other(problem, 0, convex, make_curves(first, budget, least))[1]
            bounds = bounds._replace(steps=steps)
            for _ in range(min(stages_until(problem), _OPTIMISTIC_STAGES, self._sweeps)):
                bounds = self._backup(0, bounds, prices) if bounds.steps else bounds
                relaxation.bellman.advance()
        return bounds

    def _backup(self, stage: int, following: Bounds, prices: Array) -> Bounds:
        bellman = self._relaxation.bellman
        steps = following.steps and optimistic_backup(bellman, stage, following.steps, self._points)
        convex, relaxed = self._relaxation.backup(stage, following.convex, prices)
        if steps is not None:
            convex, steps = lift_each_other(self._problem, stage, convex, steps)
        return Bounds(convex, relaxed, steps)


def _looseness(convex: Convex) -> Array:
    return (corners(convex)[0] / convex.value[:, -1:].clip(1e-300)).sum(axis=0)

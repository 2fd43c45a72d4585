"""The one driver of the bound: the convex and the optimistic backup together, over all stages."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from planners.dp.bound.convex import Convex, Relaxation
from planners.dp.bound.optimistic import lift_each_other
from planners.dp.curves import Curves, make_curves, owners, terminal_curves
from riskdp_gym.budgets.grid import Grid, lists_of
from riskdp_gym.model.horizon import is_endless, stages_until
from riskdp_gym.support.checks import Array


class Bounds(NamedTuple):
    convex: Convex
    relaxed: Any
    steps: Curves | None


class Optimism(NamedTuple):
    """How to see dents."""

    backup: Callable[[int, Curves], Curves | None]  # from a stage, and the next one's staircases
    known: Sequence[Convex] = ()  # with a horizon: W of each stage, if it need not be found again
    # With no horizon: so many stages, and after them the convex bound in steps of so many regions.
    stages: int = 0
    regions: int = 0


class Recursion:
    """It covers every state, or only those that are `wanted`, which is a table [stage, state].

    With no horizon, each run goes on from the one before, for at most `sweeps`, until what is
    `watched` has settled.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        wanted: Array | None = None,
        sweeps: int = 2**62,
        watched: Callable[[Convex], Array] = lambda convex: convex.value,
    ) -> None:
        self._relaxation, self._problem = relaxation, relaxation.bellman.problem
        self._wanted, self._sweeps, self._watched = wanted, sweeps, watched
        self._latest: Convex | None = None
        self.converged = True

    def run(
        self, prices: Array, error: float, optimism: Optimism | None = None
    ) -> Iterator[Bounds]:
        """The bounds of each stage, from the last to stage 0.

        With no horizon that is the only one, and W comes within about `error` of its limit.
        """
        bellman = self._relaxation.bellman
        if not is_endless(self._problem):
            steps = optimism and terminal_curves(self._problem)
            yield (terminal := Bounds(self._relaxation.terminal(prices), None, steps))
            stages = bellman.induct(terminal, lambda k, own: self._backup(k, own, prices, optimism))
            yield from (bounds for _, bounds in stages)
            return
        bounds = self._converged(prices, error)
        if optimism:
            first, budget = lists_of(Grid.uniform(self._problem, optimism.regions)).at(0)
            flat = make_curves(first, budget, bellman.extremes.least_cost[0, owners(first)])
            bounds = bounds._replace(
                steps=lift_each_other(self._problem, 0, bounds.convex, flat)[1]
            )
            for _ in range(min(optimism.stages, self._sweeps)):
                bounds = self._backup(0, bounds, prices, optimism) if bounds.steps else bounds
                bellman.advance()
        yield bounds

    def _converged(self, prices: Array, error: float) -> Bounds:
        """From a valid start, every sweep gives a valid bound."""
        problem, extremes = self._problem, self._relaxation.bellman.extremes
        bounds = Bounds(self._latest or self._relaxation.terminal(prices), None, None)
        widest = float((extremes.safest_cost - extremes.least_cost).max())
        enough = stages_until(problem, min(error / widest, 0.5)) if widest > error > 0 else 1
        window = max(stages_until(problem, 0.8), 2)
        before = None
        self.converged = enough <= self._sweeps
        for sweep in range(min(self._sweeps, enough)):
            bounds = self._backup(0, bounds, prices, None)
            self._relaxation.bellman.advance()
            if sweep % window == 0:
                now = self._watched(bounds.convex)
                rise = np.inf if before is None else np.max(now - before, initial=0)
                # A bound still near 0 may only be waiting for the later stages.
                has_begun = np.max(now, initial=0) > error or sweep >= 6 * window
                if has_begun and rise <= (1 - math.pow(problem.discount, window)) * error:
                    self.converged = True
                    break
                before = now
        self._latest = bounds.convex
        return bounds

    def _backup(
        self, stage: int, following: Bounds, prices: Array, optimism: Optimism | None
    ) -> Bounds:
        steps = optimism and following.steps and optimism.backup(stage, following.steps)
        wanted = None if self._wanted is None else self._wanted[stage]
        if optimism and optimism.known:
            convex, relaxed = optimism.known[stage], None
        else:
            convex, relaxed = self._relaxation.backup(stage, following.convex, prices, wanted)
        if steps:
            convex, steps = lift_each_other(self._problem, stage, convex, steps)
        return Bounds(convex, relaxed, steps or None)

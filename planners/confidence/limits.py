"""Tightening limits: all by one number, each in the unit of how far its draws spread."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from planners.confidence import Bounds, NextTime
from planners.confidence.caution import with_unseen
from planners.confidence.trials import Trial, limits_trial, nearness, search
from planners.confidence_report import Confidence
from planners.limits import memories_for, solve_limits
from planners.solution import Solution
from riskdp_gym import InputError, TooLargeError
from riskdp_gym.evaluation.validation.posterior import counts_in
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.text import Limit, parse_limits
from riskdp_gym.support.checks import Array

_LOOSENINGS = 1, 2, 4, 16, 64  # units by which limits are loosened, to find some that would do


class TighterLimits:
    """A `Tightening`. All limits are to hold together."""

    def __init__(self, memories: list[Memory], target: float, randomised: bool) -> None:
        self.problem = memories[0].problem
        self._memories, self._target, self._randomised = memories, target, randomised
        self._limits = [memory.limit for memory in memories]
        self._bounds = signed_bounds(self._limits)
        self._units: Array  # The plain policy's draws set these.

    def asked(self) -> tuple[str, ...]:
        return tuple(limit.text for limit in self._limits)

    def plain(self, level: float, next_time: NextTime) -> Trial:
        found = solve_limits(self._memories, self._target, self._randomised, next_time())
        counts = counts_in(self.problem)
        trial, self._units = limits_trial(found, 0.0, counts, self._bounds, None, level)
        return trial

    def is_enough(self, plain: Trial, level: float) -> bool:
        """Never: only the problem of the trials lists the outcomes that have not been seen."""
        return False

    def trials(self, plain: Trial, feared: Array, level: float, next_time: NextTime) -> list[Trial]:
        wider, counts = with_unseen(self.problem, self._memories, feared)

        def attempt(cut: float) -> Trial | None:
            try:
                memories = memories_for(wider, parse_limits(self._texts(cut)))
                found = solve_limits(memories, self._target, self._randomised, next_time())
            except TooLargeError:
                raise
            except InputError:  # These limits are infeasible, or at the very edge.
                return None
            return limits_trial(found, cut, counts, self._bounds, self._units, level)[0]

        for loosening in (0, *_LOOSENINGS):
            if first := attempt(-loosening):
                most_cut = 0.0 if loosening else math.inf
                is_near = nearness(self.problem, self._target)
                return search(attempt, level, most_cut, is_near, [first])
        return []

    def planned(self, trial: Trial) -> Bounds:
        return tuple(trial.found.limits)

    def loosened(self, nearest: Trial, level: float) -> Bounds:
        # Another search takes other steps, so it needs some room.
        shortfall = nearest.shortfall(level)
        return self._texts(-shortfall - 0.1 * abs(shortfall + nearest.reach))

    def result(self, trial: Trial, report: Confidence) -> Solution:
        return dataclasses.replace(trial.found, confidence=report)

    def _texts(self, cut: float) -> tuple[str, ...]:
        if not cut:
            return self.asked()
        texts = []
        for limit, signed in zip(self._limits, self._bounds - cut * self._units, strict=True):
            bound = limit.sign * float(signed)
            if limit.is_chance:
                bound = min(max(bound, 0), 1)
            relation = "<=" if limit.sign > 0 else ">="
            texts.append(f"{limit.statistic} {relation} {limit.spelled(bound)}")
        return tuple(texts)


def signed_bounds(limits: Sequence[Limit]) -> Array:
    return np.array([limit.sign * limit.bound for limit in limits])

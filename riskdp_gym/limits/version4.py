"""The memories of totals that files of version 4 were planned with. No new plan uses them.

Such a file lists its controls by level, so these levels and moves must never change. They take an
amount within a billionth of a unit for a whole number of units, which can lose a small amount.
"""

import math
from fractions import Fraction

import numpy as np

from riskdp_gym.limits.base import Charged, Memory
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import Total, least_mean, least_remaining, total_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import is_endless, next_stage
from riskdp_gym.support.checks import Array

_SNAP = 1e-9
_MOST_UNITS = 1_000_000


def version4_memory(problem: RiskMDP, limit: Limit, unit: float) -> Memory:
    """For a limit on a CVaR or on the chance of a total. Totals round against the policy."""
    kind = _Excess if limit.kind == "cvar" else _Passing
    return kind(problem, limit, unit)


def is_version4(memory: Memory) -> bool:
    return isinstance(memory, _Headroom)


class _Headroom(Memory):
    """How much more a total may grow before it passes a threshold, in whole units.

    It is in the money of the present stage, so it grows by 1 / discount. At the level `ample`
    nothing can use it up any more.
    """

    def __init__(
        self, problem: RiskMDP, limit: Limit, total: Total, highest: float, unit: float
    ) -> None:
        self.problem, self.limit, self._total = problem, limit, total
        self.heading, self._floor = f"headroom of {limit.subject}", least_remaining(problem, total)
        self.varies_by_stage = self._floor is not None and not is_endless(problem)
        # Where the stages differ anyway, it costs nothing to know where less headroom is ample.
        if self._floor is not None and self.varies_by_stage:
            turned = least_remaining(problem, total.times(-1))
            self._enough: Array = -self._floor if turned is None else -turned - self._floor
        self._lowest, self._highest = float(self._least(0, problem.start_states).min()), highest
        amounts = np.unique(np.append(total.amount, total.terminal))
        h, stages = total.discount, problem.horizon
        weight = stages + 1 if h == 1 else (1 - math.pow(h, stages + 1)) / (1 - h)
        spread = np.ptp(np.append(amounts, 0.0))
        most = weight * spread if spread else 0.0
        self._span = min(max(highest - self._lowest, 0.0), most)
        growth = math.exp(min(-math.log(h) * stages, 700)) if h < 1 else 1.0
        self.reach = min(self._span * growth, most)  # the most headroom that needs a level
        self.unit = unit
        self.is_exact = unit == self._exact_unit(np.abs(amounts[amounts != 0]))
        self.ample = int(self.reach / unit + _SNAP) + 1
        self.size = self.ample + 2

    def _exact_unit(self, amounts: Array) -> float | None:
        if self._floor is not None:  # the steps are then sums and differences of the amounts
            return _common_unit(amounts) if self._total.discount == 1 else None
        # An amount that uses up any headroom at once need not be on the lattice.
        small = amounts[amounts <= self.reach * (1 + _SNAP)]
        if not len(small) and (self._total.discount == 1 or not self.reach):
            return float(amounts.min()) if len(amounts) else 1.0
        return _common_unit(small) if self._total.discount == 1 else None

    def _rounds_down(self) -> bool:
        return True

    def _least(self, stage: int, state: Array) -> Array:
        return 0.0 * state if self._floor is None else self._floor[stage, state]

    def _left(self, stage: int, state: Array, level: Array, outcome: Array) -> Array:
        """The headroom after a step, in units and not yet rounded."""
        amount = self._total.amount[outcome]
        if self._floor is not None:
            reached = outcomes_of(self.problem).next_state[outcome]
            later = self._floor[next_stage(self.problem, stage), reached]
            amount = np.maximum(
                amount + self._total.discount * later - self._floor[stage, state], 0
            )
        return level - amount / self.unit

    def _next_level(self, stage: int, left: Array, outcome: Array) -> Array:
        level = self._level(left / self._total.discount)
        if self.varies_by_stage:
            enough = self._enough[stage + 1] / self.unit
            level[level >= enough[outcomes_of(self.problem).next_state[outcome]]] = self.ample
        return level

    def _left_at_horizon(self, state: Array, level: Array) -> Array:
        return level - self._total.terminal[state] * (self._floor is None) / self.unit

    def _level(self, left: Array) -> Array:
        whole = np.floor(left + _SNAP) if self._rounds_down() else np.ceil(left - _SNAP)
        return whole.clip(0, self.ample).astype(np.int64)

    def shown(self, stage: int, state: Array, level: Array) -> Array:
        amounts = level * self.unit + self._least(stage, state)
        cells = np.array([float(f"{amount:.12g}") for amount in amounts.tolist()], object)
        cells[level == self.ample], cells[level > self.ample] = "ample", "passed"
        return cells


class _Excess(_Headroom):
    """CVaR(Z) is the least of t + E(Z - t)+ / tail. What passes t is charged as it comes.

    Only the headroom t - total matters, so one extended problem serves every t. The best t is a
    quantile of Z, so it is on the lattice, and not above the limit's bound. Nor is it far below the
    mean, which is at most (1 - tail) t + tail CVaR(Z).
    """

    def __init__(self, problem: RiskMDP, limit: Limit, unit: float) -> None:
        total = total_of(problem, limit.subject).times(limit.sign)
        super().__init__(problem, limit, total, limit.sign * limit.bound, unit)
        self.discount, self.gains = total.discount, abs(self._lowest)
        self._first = 0.0  # the least threshold that can be best, less the least total
        if self.varies_by_stage and limit.tail < 1:
            rest = least_mean(problem, total) - limit.tail * self._highest
            self._first = min(max(rest / (1 - limit.tail) - self._lowest, 0.0), self._span)

    def thresholds(self) -> Array:
        last = int(self._level(np.array(self._span / self.unit)))
        return np.arange(min(int(self._first / self.unit), last), last + 1)

    def start(self, state: Array, threshold: Array) -> Charged:
        left = threshold - (self._least(0, state) - self._lowest) / self.unit
        paid = threshold * self.unit
        return self._level(left), self._lowest + paid + self._excess(left, 0 * threshold)

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        left = self._left(stage, state, level, outcome)
        after = np.where(level == self.ample, level, self._next_level(stage, left, outcome))
        return after, self._excess(left, level)

    def finish(self, state: Array, level: Array) -> Array:
        return self._excess(self._left_at_horizon(state, level), level)

    def _excess(self, left: Array, level: Array) -> Array:
        is_over = (left < -_SNAP) & (level < self.ample)
        return np.where(is_over, left * (-self.unit / self.limit.tail), 0.0)


class _Passing(_Headroom):
    """The chance that a total passes a level. The step that makes this certain is charged."""

    def __init__(self, problem: RiskMDP, limit: Limit, unit: float) -> None:
        total = total_of(problem, limit.subject)
        turn = -1 if total.least() < 0 <= total.times(-1).least() else 1
        is_above = (">" in limit.relation) == (turn > 0)  # the event, for the total as turned
        self._threshold, self._is_strict = turn * limit.level, is_above != ("=" in limit.relation)
        # A total stays below a level with 1 less the chance that it passes it.
        self._charge = float(limit.sign if is_above else -limit.sign)
        self._constant = 0.0 if is_above else float(limit.sign)
        super().__init__(problem, limit, total.times(turn), self._threshold, unit)
        self.discount, self.gains = 1.0, abs(self._constant)

    def _rounds_down(self) -> bool:
        return self.is_exact or self._charge > 0

    def start(self, state: Array, threshold: Array) -> Charged:
        left = (self._threshold - self._least(0, state)) / self.unit
        if not self._is_strict:  # to reach the threshold is to pass the last level below it
            below = np.ceil(left - _SNAP) - 1
            left = below if self._rounds_down() else np.where(below < 0, below, left)
        is_passed = left < -_SNAP
        level = np.where(is_passed, self.ample + 1, self._level(left))
        return level, self._constant + self._charge * is_passed

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        left, is_open = self._left(stage, state, level, outcome), level < self.ample
        passes = is_open & (left < -_SNAP)
        after = np.where(is_open, self._next_level(stage, left, outcome), level)
        return np.where(passes, self.ample + 1, after), self._charge * passes

    def finish(self, state: Array, level: Array) -> Array:
        return self._charge * (
            (level < self.ample) & (self._left_at_horizon(state, level) < -_SNAP)
        )


def _common_unit(amounts: Array) -> float | None:
    """The largest unit of which all these positive amounts are multiples, or None."""
    ratios, parts = amounts / amounts.min(), 1
    while (is_off := np.abs(parts * ratios - np.round(parts * ratios)) > _SNAP).any():
        denominator = Fraction(ratios[is_off][0]).limit_denominator(_MOST_UNITS).denominator
        if parts % denominator == 0 or (parts := math.lcm(parts, denominator)) > _MOST_UNITS:
            return None
    return float(amounts.min() / parts)

"""A total, remembered as the headroom that it leaves below a threshold, in whole units.

Three kinds of error are kept apart, so that a plan is safe and a bound valid:

- An amount off the lattice is rounded to one side, against the policy or in its favour.
- An amount is taken for a whole number of units only within a share of its own size.
- Where amounts can be negative, they are measured from a floor, which may hold amounts that the
  episode never meets. Its floating-point error is not forgiven, but paid for at the start.
"""

import copy
import math
from typing import Self

import numpy as np

from riskdp_gym.limits.base import Charged, Memory
from riskdp_gym.limits.rounding import TOTAL_ROUNDING, allowance
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import (
    NEARLY_WHOLE,
    Total,
    common_unit,
    least_mean,
    least_remaining,
    reachable_amounts,
    snapped,
    total_of,
    without_unreachable_gains,
)
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of, resting_mask
from riskdp_gym.model.horizon import is_endless, next_stage, weighted_stages
from riskdp_gym.support.checks import Array

_DIVISION_ERROR = 1e-14  # of a headroom that is divided by the discount, as a share of it
_SLIVER = 0.01  # of a unit: the most that rounding may blur on a lattice that counts as exact
_FINEST_UNIT = 1e-6  # of any lattice that is searched, as a share of its span
_CLEARLY_MORE = 1 + 2e-9  # No limit forgives as much as this factor.


class Headroom(Memory):
    """How much more a total may grow before it passes a threshold, in whole units.

    It is in the money of the present stage, so it grows by 1 / discount. At the level `ample`
    nothing can use it up any more. `rounded` must be called before it is used.
    """

    ample: int
    _against: bool
    _units: Array  # [outcome]: its amount

    def __init__(self, problem: RiskMDP, limit: Limit, total: Total, highest: float) -> None:
        self.problem, self.limit = problem, limit
        self.heading = f"headroom of {limit.subject}"
        self._total = without_unreachable_gains(problem, total)
        self._amounts = np.unique(np.append(reachable_amounts(problem, total), 0.0))
        self._sizes = np.abs(self._amounts[self._amounts != 0])
        self._find_floor()
        self._lowest = float(self._least(0, problem.start_states).min())
        self._highest = highest

        h, stages = total.discount, problem.horizon
        weight = stages + 1 if h == 1 else (1 - math.pow(h, stages + 1)) / (1 - h)
        spread = float(np.ptp(self._amounts))
        widest = weight * spread if spread else 0.0  # No two totals are further apart.
        growth = math.exp(min(-math.log(h) * stages, 700)) if h < 1 else 1.0
        self._span = min(max(self._last_threshold() - self._lowest, 0.0), widest)
        self.reach = min(self._span * growth, widest)  # the most headroom that needs a level
        self.exact_unit = self._exact_unit()

    def _last_threshold(self) -> float:
        return self._highest

    def _find_floor(self) -> None:
        """Bounds on what a path has yet to add, and the error of measuring from the lower one."""
        problem = self.problem
        self._floor = least_remaining(problem, self._total)
        self._depth = 0.0 if self._floor is None else max(-float(self._floor.min()), 0.0)
        self._floor_error = 2 * TOTAL_ROUNDING * (weighted_stages(problem) + 1) * self._depth
        self.varies_by_stage = self._floor is not None and not is_endless(problem)
        # Where the stages differ anyway, it costs nothing to know where less headroom is ample.
        if self._floor is not None and self.varies_by_stage:
            turned = least_remaining(problem, self._total.times(-1))
            self._ceiling: Array = np.zeros_like(self._floor) if turned is None else -turned

    def _exact_unit(self) -> float | None:
        """The unit of a lattice that needs no rounding, if there is one."""
        is_discounted = self._total.discount < 1
        if self._floor is not None:  # The steps are then sums and differences of the amounts.
            unit = None if is_discounted else common_unit(self._sizes)
            return unit if unit and self._floor_error < _SLIVER * unit else None
        # An amount that uses up any headroom at once need not be on the lattice.
        small = self._sizes[self._sizes <= self.reach * _CLEARLY_MORE]
        if not len(small) and not (is_discounted and self.reach):
            return float(self._sizes.min()) if len(self._sizes) else 1.0
        return None if is_discounted else common_unit(small)

    def unit_for(self, levels: float) -> float:
        """For about so many levels. Where it can, it divides the amounts and the threshold: a
        discount takes totals off the lattice, but one that just meets the threshold is common.
        """
        unit = self.reach / levels or 1.0
        with_threshold = np.append(self._sizes, abs(self._highest))
        for sizes in (with_threshold[with_threshold > 0], self._sizes):
            common = common_unit(sizes) if len(sizes) else None
            if common and common >= unit:
                return common / round(common / unit)
        return unit

    def rounded(self, unit: float, against: bool = True) -> Self:
        """With this unit. Unless it is exact, totals round against the policy or in its favour."""
        memory = copy.copy(self)
        memory.unit, memory.is_exact, memory._against = unit, unit == self.exact_unit, against
        memory.ample = int(self.reach / unit + 2 * _SLIVER) + 1
        if not memory.is_exact:  # The first headroom may be rounded up, and is not ample for that.
            memory.ample += 1
        memory.size = memory.ample + 2
        memory._units = snapped(self._total.amount / unit)
        return memory

    def shown(self, stage: int, state: Array, level: Array) -> Array:
        amounts = level * self.unit + self._least(stage, state)
        cells = np.array([float(f"{amount:.12g}") for amount in amounts.tolist()], object)
        cells[level == self.ample], cells[level > self.ample] = "ample", "passed"
        return cells

    def _rounds_down(self) -> bool:
        return self._against or self.is_exact

    def _least(self, stage: int, state: Array) -> Array:
        return np.zeros(np.shape(state)) if self._floor is None else self._floor[stage, state]

    def _used(self, stage: int, state: Array, outcome: Array) -> Array:
        """The headroom that a step takes, in units and not yet rounded."""
        if self._floor is None:
            return self._units[outcome]
        outcomes = outcomes_of(self.problem)
        first = outcomes.outcome_start[outcomes.pairs_at(stage)]
        if np.size(outcome) <= first[-1] - first[0]:
            return self._above_floor(self._floor, stage, state, outcome)
        # Many levels share each outcome, so work it out once for all of them.
        every_state = np.repeat(np.arange(len(first) - 1), np.diff(first))
        used = self._above_floor(self._floor, stage, every_state, np.arange(first[0], first[-1]))
        return used[outcome - first[0]]

    def _above_floor(self, floor: Array, stage: int, state: Array, outcome: Array) -> Array:
        reached = outcomes_of(self.problem).next_state[outcome]
        later = self._total.discount * floor[next_stage(self.problem, stage), reached]
        amount = self._total.amount[outcome] + later - floor[stage, state]
        units = np.maximum(amount, 0) / self.unit
        return np.rint(units) if self.is_exact else snapped(units, self._depth / self.unit)

    def _used_at_horizon(self, state: Array) -> Array:
        if self._floor is not None:  # The floor has counted it already.
            return np.zeros(np.shape(state))
        return snapped(self._total.terminal[state] / self.unit)

    def _next_level(self, stage: int, level: Array, used: Array, outcome: Array) -> Array:
        h = self._total.discount
        if h == 1:  # The amount is rounded first, or a tiny one would vanish in the difference.
            left = level - (np.ceil(used) if self._rounds_down() else np.floor(used))
        else:
            error = _DIVISION_ERROR if self._rounds_down() else -_DIVISION_ERROR
            left = (level * (1 + error) - used) / h
        after = self._level(left)
        if self._floor is not None and self.varies_by_stage:
            enough = (self._ceiling[stage + 1] - self._floor[stage + 1]) / self.unit
            reached = outcomes_of(self.problem).next_state[outcome]
            after = np.where(after >= enough[reached], self.ample, after)
        return after

    def _level(self, left: Array) -> Array:
        whole = np.floor(left) if self._rounds_down() else np.ceil(left)
        return whole.clip(0, self.ample).astype(np.int64)


class Excess(Headroom):
    """CVaR(Z) is the least of t + E(Z - t)+ / tail. What passes t is charged as it comes.

    Only the headroom t - total matters, so one extended problem serves every t. The best t is a
    quantile of Z, so it is on the lattice, and not above the limit's bound. Nor is it far below the
    mean, which is at most (1 - tail) t + tail CVaR(Z). Thresholds are numbered in units from the
    least total.
    """

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        total = total_of(problem, limit.subject).times(limit.sign)
        super().__init__(problem, limit, total, limit.sign * limit.bound)
        self.discount, self.gains = total.discount, abs(self._lowest)
        self._first = 0.0  # the least threshold that can be best, less the least total
        if self.varies_by_stage:
            rest = least_mean(problem, self._total) - limit.tail * self._highest
            rest -= self._floor_error + allowance(limit)
            self._first = min(max(rest / (1 - limit.tail) - self._lowest, 0.0), self._span)

    def _last_threshold(self) -> float:
        """A policy whose quantile passes the bound by rounding must not be proved infeasible.

        The threshold at the bound covers it, unless a small tail magnifies that to a whole unit.
        """
        forgiven = allowance(self.limit)
        if 2 * forgiven / self.limit.tail > _FINEST_UNIT * (self._highest - self._lowest):
            return self._highest + forgiven
        return self._highest

    def thresholds(self) -> Array:
        if self.is_exact:
            highest = np.floor(snapped((self._highest + allowance(self.limit)) / self.unit))
            last = int(np.clip(highest - np.rint(self._lowest / self.unit), 0, self.ample - 1))
        else:
            last = int(np.ceil(snapped(self._span / self.unit)))
        return np.arange(min(int(self._first / self.unit), last), last + 1)

    def start(self, state: Array, threshold: Array) -> Charged:
        least = self._least(0, state)
        if self.is_exact:
            units = np.rint(self._lowest / self.unit) + threshold
            left = units - np.rint(least / self.unit)
            return self._level(left), units * self.unit + self._excess(-left)
        if not self._against:  # A threshold then stands for all down to the one before.
            left = threshold - (least - self._lowest) / self.unit
            paid = self._lowest + np.maximum(threshold - 1, 0) * self.unit
            return self._level(left), paid + self._excess(-left) - self._floor_error

        # The last threshold is the bound itself, which a total may just meet.
        top = max(self._highest, self._lowest)
        top_units = snapped((top - self._lowest) / self.unit)
        paid = np.where(threshold >= top_units, top, self._lowest + threshold * self.unit)
        left = np.minimum(threshold, top_units) - (least - self._lowest) / self.unit
        is_ample = paid + NEARLY_WHOLE * np.abs(paid) >= self._greatest_total(state)
        level = np.where(is_ample, self.ample, self._level(left))
        return level, paid + np.where(is_ample, 0.0, self._excess(-left) + self._floor_error)

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        used, is_ample = self._used(stage, state, outcome), level == self.ample
        after = np.where(is_ample, level, self._next_level(stage, level, used, outcome))
        return after, np.where(is_ample, 0.0, self._excess(used - level))

    def finish(self, state: Array, level: Array) -> Array:
        charge = self._excess(self._used_at_horizon(state) - level)
        return np.where(level == self.ample, 0.0, charge)

    def _excess(self, beyond: Array) -> Array:
        """The charge for going so many units beyond the threshold."""
        return np.maximum(beyond, 0) * (self.unit / self.limit.tail)

    def _greatest_total(self, start: Array) -> Array | float:
        """A bound on the total of an episode, where one is known at no further cost."""
        if self.varies_by_stage:
            return self._ceiling[0, start]
        return math.inf if self._amounts.max() > 0 else 0.0


class Passing(Headroom):
    """The chance that a total passes a level. The step that makes this certain is charged.

    Where headroom is rounded down, the total passes if it takes more than its level holds. Where
    it is rounded up, it passes if it takes all of that.
    """

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        total = total_of(problem, limit.subject)
        amounts = reachable_amounts(problem, total)
        turn = -1 if amounts.min() < 0 and amounts.max() <= 0 else 1
        is_above = (">" in limit.relation) == (turn > 0)  # the event, for the total as turned
        self._threshold = turn * limit.level
        self._is_strict = is_above != ("=" in limit.relation)
        self._passing_harms = is_above == (limit.sign > 0)

        # A total stays below a level with 1 less the chance that it passes it. That difference
        # would drown a small chance, so then the episodes that end below are charged instead.
        self._charges_ends = not is_above and limit.bound < 0.5
        self._charge = float(limit.sign if is_above else -limit.sign)
        self._constant = 0.0 if is_above else float(limit.sign)

        # An episode that ends near the threshold has met about as much of either sign.
        cancelling = max(min(-amounts.min(), amounts.max()), 0.0) * (weighted_stages(problem) + 1)
        largest_size = 2 * abs(limit.level) + 2 * float(cancelling)
        self._widest_tie = 2 * TOTAL_ROUNDING * largest_size

        super().__init__(problem, limit, total.times(turn), self._threshold)
        self.discount, self.gains = 1.0, abs(self._constant)
        self._is_resting = resting_mask(problem)

    def _exact_unit(self) -> float | None:
        """A lattice is exact only if it is plain which of its points tie with the threshold."""
        unit = super()._exact_unit()
        if unit is None:
            return None
        low = self._last_below(self._safe_threshold(rounds_down=True) / unit)
        high = self._last_below(self._safe_threshold(rounds_down=False) / unit)
        return unit if low == high else None

    def _rounds_down(self) -> bool:
        return self.is_exact or self._against == self._passing_harms

    def _safe_threshold(self, rounds_down: bool) -> float:
        """Moved beyond every total that could tie with it, if this side must not count a tie."""
        if rounds_down == self._is_strict:
            return self._threshold
        return self._threshold + (-self._widest_tie if rounds_down else self._widest_tie)

    def _last_below(self, units: Array | float) -> Array:
        """The greatest whole number that does not pass a threshold of so many units."""
        return np.floor(snapped(units)) if self._is_strict else np.ceil(snapped(units)) - 1

    def start(self, state: Array, threshold: Array) -> Charged:
        least, rounds_down = self._least(0, state), self._rounds_down()
        safe = self._safe_threshold(rounds_down)
        if self.is_exact:
            left = self._last_below(safe / self.unit) - np.rint(least / self.unit)
        else:
            safe += -self._floor_error if rounds_down else self._floor_error
            left = self._last_below((safe - least) / self.unit)
        is_passed = left < 0
        level = np.where(is_passed, self.ample + 1, self._level(left if rounds_down else left + 1))
        if self._charges_ends:
            return level, self._constant * (self._is_resting[state] & ~is_passed)
        return level, self._constant + self._charge * is_passed

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        used = self._used(stage, state, outcome)
        passes = self._passes(state, level, used)
        after = np.where(level < self.ample, self._next_level(stage, level, used, outcome), level)
        after[passes] = self.ample + 1
        if self._charges_ends:
            reached = outcomes_of(self.problem).next_state[outcome]
            ends = self._is_resting[reached] & ~self._is_resting[state]
            return after, self._constant * (ends & (after <= self.ample))
        return after, self._charge * passes

    def finish(self, state: Array, level: Array) -> Array:
        passes = self._passes(state, level, self._used_at_horizon(state))
        if self._charges_ends:
            return self._constant * (~self._is_resting[state] & (level <= self.ample) & ~passes)
        return self._charge * passes

    def _passes(self, state: Array, level: Array, used: Array) -> Array:
        if self._rounds_down():
            return (level < self.ample) & (used > level)
        # An end state keeps no memory, so its level of 0 must not count as used up.
        return (level < self.ample) & (used >= level) & ~self._is_resting[state]

"""What the state must remember for each kind of limit, and the charges that go with it.

A memory is a whole number, its *level*. The expected total of the charges, with a constant at the
start, is the limit's statistic times its sign. Where totals are rounded, it errs to a known side.
"""

import copy
import math
from typing import Self

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.limits.conditions import states_where
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import SNAP, Total, common_unit, least_mean, least_remaining, total_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    end_mask,
    has_binned_risk_costs,
    has_pooled_costs,
    outcomes_of,
)
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.horizon import is_endless, is_undiscounted, next_stage
from riskdp_gym.model.undiscounted import require_no_gaining_loop
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

_ROUNDING = 1e-9

Charged = tuple[Array, Array]
"""Levels, and the charges that come with them."""


class Memory:
    """A mean needs none: its charges are the column's amounts."""

    size = 1  # the number of levels
    unit = 0.0  # of a remembered total
    is_exact = True
    varies_by_stage = False
    gains: float  # the size of the negative terms, which can cancel others
    heading = ""  # of its column in a policy table

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        self.problem, self.limit = problem, limit
        self._total = total_of(problem, limit.subject).times(limit.sign)
        self.discount, self.gains = self._total.discount, max(-self._total.least(), 0.0)
        if is_undiscounted(problem):
            name = "negated " * (limit.sign < 0) + limit.subject
            labels = problem.state_labels, problem.control_labels
            require_no_gaining_loop(outcomes_of(problem), self._total.amount, name, *labels)

    def holds(self, value: float, margin: float = 0.0) -> bool:
        """Whether the statistic may have this value. Rounding is allowed for, as for a budget."""
        limit = self.limit
        return limit.sign * (value - limit.bound) <= margin + _ROUNDING * (
            abs(limit.bound) + self.gains
        )

    def thresholds(self) -> Array:
        """The choices to be made once, at the start. Only a CVaR has several."""
        return np.zeros(1, np.int64)

    def start(self, state: Array, threshold: Array) -> Charged:
        return 0 * state, 0.0 * state

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        return level, self._total.amount[outcome]

    def finish(self, state: Array, level: Array) -> Array:
        """The charge at the horizon."""
        return self._total.terminal[state]

    def carried(self, state: Array, level: Array) -> Array:
        """The level after a step to `state` that the model does not list."""
        return level

    def shown(self, stage: int, state: Array, level: Array) -> Array:
        return level


class Visited(Memory):
    """Whether the episode has been in one of some states. The first visit is charged."""

    size = 2

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        self.problem, self.limit, self.discount, self.gains = problem, limit, 1.0, 0.0
        self.inside = states_where(problem, limit.subject)
        self.heading = f"visited {limit.subject}"
        is_added, goes_on = added_end_mask(problem), (self.inside & ~end_mask(problem)).any()
        if limit.sign > 0 and goes_on and (is_added & ~self.inside).any():
            note(
                f"steps that terminated may have been taken to lead to "
                f"{problem.state_labels[-1]!r}, whichever state they showed, and "
                f"{limit.statistic} leaves those out. If an episode can end in such a state, give "
                "that ending a state of its own, or limit its risk cost"
            )

    def start(self, state: Array, threshold: Array) -> Charged:
        return self.inside[state] * 1, self.inside[state] * float(self.limit.sign)

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        after = self.carried(outcomes_of(self.problem).next_state[outcome], level)
        # An end state keeps no memory, so its own loop must not count as a visit.
        return after, (after - self.carried(state, level)) * float(self.limit.sign)

    def finish(self, state: Array, level: Array) -> Array:
        return 0.0 * state

    def carried(self, state: Array, level: Array) -> Array:
        return level | self.inside[state]

    def shown(self, stage: int, state: Array, level: Array) -> Array:
        return level > 0


class Headroom(Memory):
    """How much more a total may grow before it passes a threshold, in whole units.

    It is in the money of the present stage, so it grows by 1 / discount. At the level `ample`
    nothing can use it up any more. `rounded` must be called before it is used.
    """

    def __init__(self, problem: RiskMDP, limit: Limit, total: Total, highest: float) -> None:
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
        weight = stages + 1 if h == 1 else (1 - h ** (stages + 1)) / (1 - h)
        spread = np.ptp(np.append(amounts, 0.0))
        most = weight * spread if spread else 0.0
        self._span = min(max(highest - self._lowest, 0.0), most)
        growth = math.exp(min(-math.log(h) * stages, 700)) if h < 1 else 1.0
        self.reach = min(self._span * growth, most)  # the most headroom that needs a level
        self._sizes = np.abs(amounts[amounts != 0])
        self.exact_unit = self._exact_unit(self._sizes)

    def unit_for(self, levels: float) -> float:
        """For about so many levels. Where it can, it divides the amounts and the threshold: a
        discount takes totals off the lattice, but one that just meets the threshold is common.
        """
        unit, threshold = self.reach / levels or 1.0, [abs(self._highest)] * bool(self._highest)
        for sizes in (np.append(self._sizes, threshold), self._sizes):
            if len(sizes) and (common := common_unit(sizes) or 0) >= unit:
                return common / round(common / unit)
        return unit

    def _exact_unit(self, amounts: Array) -> float | None:
        if self._floor is not None:  # the steps are then sums and differences of the amounts
            return common_unit(amounts) if self._total.discount == 1 else None
        # An amount that uses up any headroom at once need not be on the lattice.
        small = amounts[amounts <= self.reach * (1 + SNAP)]
        if not len(small) and (self._total.discount == 1 or not self.reach):
            return float(amounts.min()) if len(amounts) else 1.0
        return common_unit(small) if self._total.discount == 1 else None

    def rounded(self, unit: float, against: bool = True) -> Self:
        """With this unit. Unless it is exact, totals round against the policy or in its favour."""
        own = copy.copy(self)
        own.unit, own.is_exact, own._against = unit, unit == self.exact_unit, against
        own.ample = int(self.reach / unit + SNAP) + 1
        own.size = own.ample + 2
        return own

    ample: int
    _against: bool

    def _rounds_down(self) -> bool:
        return self._against or self.is_exact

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
        whole = np.floor(left + SNAP) if self._rounds_down() else np.ceil(left - SNAP)
        return whole.clip(0, self.ample).astype(np.int64)

    def shown(self, stage: int, state: Array, level: Array) -> Array:
        amounts = level * self.unit + self._least(stage, state)
        cells = np.array([float(f"{amount:.12g}") for amount in amounts.tolist()], object)
        cells[level == self.ample], cells[level > self.ample] = "ample", "passed"
        return cells


class Excess(Headroom):
    """CVaR(Z) is the least of t + E(Z - t)+ / tail. What passes t is charged as it comes.

    Only the headroom t - total matters, so one extended problem serves every t. The best t is a
    quantile of Z, so it is on the lattice, and not above the limit's bound. Nor is it far below the
    mean, which is at most (1 - tail) t + tail CVaR(Z).
    """

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        total = total_of(problem, limit.subject).times(limit.sign)
        super().__init__(problem, limit, total, limit.sign * limit.bound)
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
        # In the policy's favour, a threshold stands for all down to the one before.
        paid = np.maximum(threshold - (not self._rounds_down()), 0) * self.unit
        return self._level(left), self._lowest + paid + self._excess(left, 0 * threshold)

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        left = self._left(stage, state, level, outcome)
        after = np.where(level == self.ample, level, self._next_level(stage, left, outcome))
        return after, self._excess(left, level)

    def finish(self, state: Array, level: Array) -> Array:
        return self._excess(self._left_at_horizon(state, level), level)

    def _excess(self, left: Array, level: Array) -> Array:
        is_over = (left < -SNAP) & (level < self.ample)
        return np.where(is_over, left * (-self.unit / self.limit.tail), 0.0)


class Passing(Headroom):
    """The chance that a total passes a level. The step that makes this certain is charged."""

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        total = total_of(problem, limit.subject)
        turn = -1 if total.least() < 0 <= total.times(-1).least() else 1
        is_above = (">" in limit.relation) == (turn > 0)  # the event, for the total as turned
        self._threshold, self._is_strict = turn * limit.level, is_above != ("=" in limit.relation)
        # A total stays below a level with 1 less the chance that it passes it.
        self._charge = float(limit.sign if is_above else -limit.sign)
        self._constant = 0.0 if is_above else float(limit.sign)
        super().__init__(problem, limit, total.times(turn), self._threshold)
        self.discount, self.gains = 1.0, abs(self._constant)

    def _rounds_down(self) -> bool:
        return self.is_exact or self._against == (self._charge > 0)

    def start(self, state: Array, threshold: Array) -> Charged:
        left = (self._threshold - self._least(0, state)) / self.unit
        if not self._is_strict:  # to reach the threshold is to pass the last level below it
            below = np.ceil(left - SNAP) - 1
            left = below if self._rounds_down() else np.where(below < 0, below, left)
        is_passed = left < -SNAP
        level = np.where(is_passed, self.ample + 1, self._level(left))
        return level, self._constant + self._charge * is_passed

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        left, is_open = self._left(stage, state, level, outcome), level < self.ample
        passes = is_open & (left < -SNAP)
        after = np.where(is_open, self._next_level(stage, left, outcome), level)
        return np.where(passes, self.ample + 1, after), self._charge * passes

    def finish(self, state: Array, level: Array) -> Array:
        return self._charge * ((level < self.ample) & (self._left_at_horizon(state, level) < -SNAP))


_KINDS = {"mean": Memory, "visit": Visited, "cvar": Excess, "total": Passing}


def memory_of(problem: RiskMDP, limit: Limit) -> Memory:
    try:
        require_known_tail(problem, limit)
        if is_endless(problem):
            _require_one_discount(problem, limit)
        return _KINDS[limit.kind](problem, limit)
    except InputError as error:
        raise InputError(f"in the limit {limit.text!r}, {error}") from None


def require_known_tail(problem: RiskMDP, limit: Limit) -> None:
    """Pooling keeps only a column's mean, and bins keep only a bound from above."""
    way_out = "count the steps again with noisy=False"
    is_pooled = limit.subject in ("cost", "reward") and has_pooled_costs(problem)
    if is_pooled and limit.kind in ("cvar", "total"):
        raise InputError(
            f"the {limit.subject} is noisy and was pooled at its mean, which hides its tail; limit "
            f"its mean, make it the risk cost, or {way_out}"
        )
    is_binned = limit.subject == "risk_cost" and has_binned_risk_costs(problem)
    wants_more = (limit.sign < 0) != limit.relation.startswith("<")
    if is_binned and wants_more and limit.kind != "visit":
        raise InputError(
            "the risk cost is noisy and counts as the largest value in its bin, so it can be "
            f"limited only from above; {way_out}"
        )


def _require_one_discount(problem: RiskMDP, limit: Limit) -> None:
    """Otherwise its price would drift from stage to stage, and no stationary policy be best."""
    own = 1.0 if limit.is_chance else total_of(problem, limit.subject).discount
    if own != problem.discount:
        what = "a chance is never discounted" if limit.is_chance else f"the discount is {own:g}"
        way_out = "end states and no discount" if limit.is_chance else "equal discounts"
        raise InputError(
            f"{what}, while the cost's discount is {problem.discount:g}. With no horizon, no "
            f"stationary policy can solve that mix; give a horizon, or {way_out}"
        )

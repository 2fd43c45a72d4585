"""The methods of every memory, and the two kinds that need no total: a mean and a visit."""

import numpy as np

from riskdp_gym.limits.conditions import states_where
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import Total, reachable_amounts, total_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, outcomes_of
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.horizon import is_undiscounted
from riskdp_gym.model.undiscounted import require_no_gaining_loop
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

Charged = tuple[Array, Array]
"""Levels, and the charges that come with them."""


class Memory:
    """A mean needs none: its charges are the column's amounts."""

    size = 1  # the number of levels
    unit = 0.0  # of a remembered total
    is_exact = True
    varies_by_stage = False
    gains: float  # the largest negative term; draws of unseen outcomes need there to be none
    heading = ""  # of its column in a policy table

    def __init__(self, problem: RiskMDP, limit: Limit) -> None:
        self.problem, self.limit = problem, limit
        self._total = total_of(problem, limit.subject).times(limit.sign)
        self.discount, self.gains = self._total.discount, max(-self._total.least(), 0.0)
        if is_undiscounted(problem):
            name = limit.subject if limit.sign > 0 else f"negated {limit.subject}"
            labels = problem.state_labels, problem.control_labels
            require_no_gaining_loop(outcomes_of(problem), self._total.amount, name, *labels)

    def term_sizes(self) -> Total | None:
        """The size of each charge, if charges of both signs can cancel. Otherwise None."""
        if self.heading:  # The charges of every memory with levels have one sign.
            return None
        amounts = reachable_amounts(self.problem, self._total)
        if amounts.min() >= 0 or amounts.max() <= 0:
            return None
        return self._total.sizes()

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

"""Following a real system: from what was observed, to the model's outcome and the next budget.

Controllers, shields and validation share this, so that what is validated is what runs. An
observation is matched by its next state, then its risk cost, then its cost, then any extra costs.

- A cost that matches no candidate is *noise*. Of several candidates, the least next budget holds.
- A next state that is not listed, or a risk cost above the outcome's, is a *surprise*. The nearest
  outcome's next budget then holds, or with none, the least risk of the state that was reached.
- Where the problem has noisy risk costs, each listed one is the upper edge of a bin. So the least
  that covers the observation is taken, and only one above them all is a surprise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    end_mask,
    has_binned_risk_costs,
    has_pooled_costs,
    noisy_columns,
    per_problem,
    steps_of,
)
from riskdp_gym.model.ends import idle_states
from riskdp_gym.support.checks import Array

NOWHERE = -1
"""In place of a state that the model does not have."""

_SAME = 1e-6  # amounts this close match: rewards often come as float32, or with six digits
_SIX_DIGITS = 6e-6  # No amount is further than this from its first six digits.
_ROUNDING = 1e-12


class Match(NamedTuple):
    """What one observed step was. Slots are positions among the outcomes of its pair."""

    slots: tuple[int, ...]  # those that it may have been; none if its next state is not listed
    reachable: tuple[int, ...]  # those that its next state alone allows
    is_surprise: bool
    is_noisy: bool
    cost: float  # the step's own, without terminal costs
    risk_cost: float  # NaN if it was not observed


def next_index(slots: Sequence[int], indices: Sequence[int]) -> int:
    """The next budget's index, from the action's index for each slot."""
    return min((indices[slot] for slot in slots), default=0)


def is_same(seen: float, amount: float) -> bool:
    apart, size = abs(seen - amount), max(abs(seen), abs(amount))
    return apart <= _SAME * size or (apart <= _SIX_DIGITS * size and seen == float(f"{amount:.6g}"))


class _Amount(NamedTuple):
    own: float
    shown: float  # what an observer would see, which may include terminal costs

    def matches(self, seen: float) -> bool:
        return is_same(seen, self.shown)

    def covers(self, seen: float) -> bool:
        return seen <= self.shown or self.matches(seen)

    def as_own(self, seen: float) -> float:
        """A difference is kept, however small, unless floating point explains it."""
        is_equal = abs(seen - self.shown) <= _ROUNDING * abs(seen) or seen == _single(self.shown)
        return self.own if is_equal else seen - (self.shown - self.own)


class _Candidate(NamedTuple):
    slot: int
    cost: _Amount
    risk_cost: _Amount


class Tracker:
    """Matches observed steps with a problem's outcomes.

    `unnamed` says, by state, which ones the system cannot report, such as the added last state of a
    toy-text import. Any step that terminates may have gone to one of those.
    """

    def __init__(self, problem: RiskMDP, unnamed: Array | None = None) -> None:
        self._problem, self._steps, self._is_final = problem, steps_of(problem), final_mask(problem)
        self.is_unnamed = np.zeros(problem.n_states, bool) if unnamed is None else unnamed
        self._is_pooled, self._is_binned = has_pooled_costs(problem), has_binned_risk_costs(problem)
        cost = self._steps.cost
        self._reward_is_risk = "reward" in noisy_columns(problem) or (
            np.array_equal(cost, self._steps.risk_cost) and bool(cost.any())
        )
        self._known: dict[tuple[int, int, bool, bool], list[_Candidate]] = {}

    def match(
        self,
        pair: int,
        state: int,
        cost: float,
        risk_cost: float = math.nan,
        terminated: bool = False,
        with_terminal: bool = False,
        extra: Sequence[float] = (),
    ) -> Match:
        """`with_terminal` if the amounts include the terminal costs of the state reached. `extra`
        has the problem's extra costs, with NaN for any that was not observed.
        """
        key = pair, state, terminated, with_terminal
        if (candidates := self._known.get(key)) is None:
            candidates = self._known[key] = self._candidates(*key)
        if self._reward_is_risk and math.isnan(risk_cost):
            risk_cost = cost
        if not candidates:
            return Match((), (), True, False, cost, risk_cost)
        reachable, is_observed = _slots(candidates), not math.isnan(risk_cost)
        if is_observed and self._is_binned:
            covering = [own for own in candidates if own.risk_cost.covers(risk_cost)]
            candidates = _nearest(covering or candidates, "risk_cost", risk_cost)
        elif is_observed:
            same = [own for own in candidates if own.risk_cost.matches(risk_cost)]
            candidates = same or _nearest(candidates, "risk_cost", risk_cost)
        same = [own for own in candidates if own.cost.matches(cost) and not self._is_pooled]
        candidates = same or candidates
        if is_observed:
            candidates = _nearest(candidates, "risk_cost", risk_cost)
        if same:
            candidates = _nearest(candidates, "cost", cost)
        for column, seen in enumerate(extra if len(candidates) > 1 else ()):
            amounts_seen = self._steps.extra[self._steps.of_pair(pair), column]
            off = np.nan_to_num(np.abs(amounts_seen[list(_slots(candidates))] - seen))
            candidates = [candidates[i] for i in np.flatnonzero(off == off.min())]
        _, listed_cost, listed = candidates[0]
        is_above = risk_cost > listed.shown and not listed.matches(risk_cost)
        amounts = listed_cost.as_own(cost), listed.as_own(risk_cost)
        return Match(_slots(candidates), reachable, is_above, not same, *amounts)

    def _candidates(
        self, pair: int, state: int, terminated: bool, with_terminal: bool
    ) -> list[_Candidate]:
        problem, own = self._problem, self._steps.of_pair(pair)
        reached = self._steps.next_state[own]
        is_possible = reached == state
        # An ending that the model knows by name is never taken for another.
        if terminated and not (state != NOWHERE and _named_endings(problem)[state]):
            is_final = self._is_final[reached]
            # Nor is a state that the model knows taken for an ending that has a name of its own.
            is_possible |= is_final if state == NOWHERE else is_final & self.is_unnamed[reached]
        columns = []
        for amount, terminal, discount in (
            (self._steps.cost[own], problem.terminal_cost, problem.discount),
            (self._steps.risk_cost[own], problem.terminal_risk_cost, problem.risk_discount),
        ):
            shown = amount + with_terminal * discount * terminal[reached]
            columns.append(map(_Amount, amount[is_possible].tolist(), shown[is_possible].tolist()))
        return list(map(_Candidate, np.flatnonzero(is_possible).tolist(), *columns))


@per_problem
def final_mask(problem: RiskMDP) -> Array:
    """[state]: an end state, or one that is absorbing and free."""
    return end_mask(problem) | idle_states(steps_of(problem))


@per_problem
def _named_endings(problem: RiskMDP) -> Array:
    rows = steps_of(problem).rows()
    entries = np.bincount(rows.next_state, rows.next_state != rows.state, problem.n_states)
    return final_mask(problem) & (entries > 0)


def _slots(candidates: list[_Candidate]) -> tuple[int, ...]:
    return tuple(own.slot for own in candidates)


def _nearest(candidates: list[_Candidate], column: str, seen: float) -> list[_Candidate]:
    """Those with the nearest amount, of two the larger. A float32 may stand for several."""
    if len(candidates) == 1:
        return candidates
    amounts = [getattr(own, column).shown for own in candidates]
    best = min(amounts, key=lambda amount: (abs(amount - seen), -amount))
    blur = _single if _single(seen) == seen else float
    return [own for own, a in zip(candidates, amounts, strict=True) if blur(a) == blur(best)]


def _single(value: float) -> float:
    return float(np.float32(value)) if abs(value) < 1e38 else value

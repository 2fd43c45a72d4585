"""Planning at a confidence is planning for a tighter requirement.

A policy that spends its whole budget in a counted model breaks it in the real system about half of
the time. So evaluate the policy in a few hundred models drawn from the counts, and tighten the
requirement until enough of them keep the user's. A policy says little about other bounds than its
own, so each trial plans anew. `budgets` and `limits` say how each kind is tightened.
"""

import collections
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from planners.confidence.caution import feared_steps
from planners.confidence.trials import Trial, cheapest
from planners.confidence_report import Confidence, spelled_requirement
from planners.dp.certificate import Interrupted
from planners.dp.stops import TimeLimit
from riskdp_gym import InfeasibleBudgetError, InputError, RiskMDP
from riskdp_gym.model.dynamics import counts_of
from riskdp_gym.support.checks import Array, listed, real_number
from riskdp_gym.support.notes import held_notes

_HIGHEST = 0.999  # More would take too many draws, and rest on the prior alone.
_CAUTIONS = 1.0, 0.25, 0.0  # shares of the feared steps; the next is tried if one was too much
_NAMED_PAIRS = 5

Bounds = float | tuple[str, ...]
"""A budget, or the texts of limits."""

NextTime = Callable[[], TimeLimit]
"""Gives the time for one more trial."""

Result = TypeVar("Result", covariant=True)


class Tightening(Protocol[Result]):
    """One kind of requirement, and the trials of tighter ones."""

    problem: RiskMDP

    def asked(self) -> Bounds:
        """What should hold in the real system. It refuses what no confidence can be had for."""

    def plain(self, level: float, next_time: NextTime) -> Trial:
        """The policy that planning with no confidence gives."""

    def is_enough(self, plain: Trial, level: float) -> bool:
        """Whether that policy serves as it is."""

    def trials(self, plain: Trial, feared: Array, level: float, next_time: NextTime) -> list[Trial]:
        """A search for the least cut, with so many `feared` steps of the worst outcome by pair."""

    def planned(self, trial: Trial) -> Bounds:
        """What a trial's policy was made for."""

    def loosened(self, nearest: Trial, level: float) -> Bounds:
        """What could be asked for instead, if even the nearest trial failed."""

    def result(self, trial: Trial, report: Confidence) -> Result:
        """The chosen trial as the planner's own kind of result."""


def at_confidence(tightening: Tightening[Result], level: float, seconds: float | None) -> Result:
    """The cheapest trial that keeps what was asked in the share `level` of the drawn models."""
    require_counts(tightening.problem, level)
    asked, next_time = tightening.asked(), _shares_of(seconds).__next__
    try:
        with held_notes():  # Only the chosen trial's gap matters, and the caller tells of that.
            plain = tightening.plain(level, next_time)
            best, tried = _best(tightening, plain, level, next_time)
    except Interrupted:  # Its plan has not been judged.
        raise KeyboardInterrupt from None
    if best is None:
        nearest = min(tried or [plain], key=lambda trial: trial.shortfall(level))
        raise _out_of_reach(level, asked, tightening.loosened(nearest, level), nearest)
    report = Confidence(
        level=float(level),
        asked=asked,
        planned=tightening.planned(best),
        breach_chance=float(np.mean(best.excess > 0)),
        extra_cost=best.cost - plain.cost,
        # The plain policy's pairs count too: they include those that were avoided for thin data.
        most_needed=_most_needed([best] if best is plain else [best, plain]),
    )
    return tightening.result(best, report)


def require_counts(problem: RiskMDP, level: float) -> None:
    if not 0.5 <= real_number(level, "confidence") <= _HIGHEST:
        raise InputError(f"confidence must be from 0.5 to {_HIGHEST}, such as 0.95, not {level}")
    if not has_counts(problem):
        raise InputError(
            "a confidence needs to know how many steps each probability rests on, and this problem "
            "has no counts; make it with from_log (--from-log) or from_gymnasium(samples=), or "
            "leave the confidence out"
        )


def has_counts(problem: RiskMDP) -> bool:
    return (counts := counts_of(problem)) is not None and bool(counts.any())


def _shares_of(seconds: float | None) -> Iterator[TimeLimit]:
    """For each of an unknown number of trials, a third of the time that is left."""
    began = time.monotonic()
    while True:
        left = seconds and max(seconds - (time.monotonic() - began), 0.1 * seconds)
        yield TimeLimit(left and left / 3, whole=seconds)


def _best(
    tightening: Tightening[Result], plain: Trial, level: float, next_time: NextTime
) -> tuple[Trial | None, list[Trial]]:
    """Caution is too much if it leaves no policy, or one that needs no cut."""
    if tightening.is_enough(plain, level):
        return plain, [plain]
    feared, tried = feared_steps(tightening.problem, level), list[Trial]()
    for caution in _CAUTIONS:
        tried += tightening.trials(plain, caution * feared, level, next_time)
        best = cheapest(tried, level)
        if (best and best.cut > 0) or not feared.any():
            break
    return best, tried


def _most_needed(trials: Sequence[Trial]) -> tuple[str, ...]:
    needs = collections.Counter[str]()
    for trial in trials:
        needs.update(trial.needs.by_name())
    return tuple(name for name, _ in needs.most_common(_NAMED_PAIRS))


def _out_of_reach(
    level: float, asked: Bounds, enough: Bounds, nearest: Trial
) -> InfeasibleBudgetError:
    names = _most_needed([nearest])[:3]
    where = f", most of all for {listed(names)}" if names else ""
    return InfeasibleBudgetError(
        f"on these counts, no policy was found that keeps {spelled_requirement(asked)} with "
        f"{100 * level:g}% confidence. One would keep {spelled_requirement(enough)}. Or lower the "
        f"confidence, or collect more data{where}"
    )

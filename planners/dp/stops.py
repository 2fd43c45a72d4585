"""Why a search stopped. Code looks at the cause, and only the user reads the words."""

import contextlib
import enum
from typing import NamedTuple

from riskdp_gym.errors import RiskDPWarning
from riskdp_gym.support.notes import held_notes, note


class Cause(enum.Enum):
    WORK = "work"  # more of it would not pay, or is not allowed
    TIME = "time"
    MEMORY = "memory"
    INTERRUPTED = "interrupted"
    COIN = "coin"  # the rest of the gap is what a randomised policy saves


class Stop(NamedTuple):
    """The reason why a search ended before its gap was within the target."""

    cause: Cause
    words: str
    points: int | None = None  # of the last grid, if the user chose to double one

    def at_gap(self, gap: float) -> str:
        """The text of a result's `stopped`."""
        grid = "" if self.points is None else f" with {self.points:,} points"
        return f"stopped at a gap of {gap:.3%}{grid}: {self.words}"


class TimeLimit(NamedTuple):
    """How long a search may take. A trial has only a share of the user's `whole` time."""

    seconds: float | None
    whole: float | None = None

    def reached(self) -> Stop:
        if self.whole is None:
            return Stop(Cause.TIME, f"the time limit of {self.seconds:g} s was reached")
        return Stop(Cause.TIME, f"this trial's share of {self.whole:g} s was used up")


class SearchNote(RiskDPWarning):
    """A missed gap, or advice on the question. It is for the user who asked that question."""


def note_missed_gap(target: float, stopped: str | None) -> None:
    if stopped:
        note(f"the gap of {100 * target:g}% was not met; {stopped}", SearchNote)


def missed_gaps_untold() -> contextlib.AbstractContextManager[object]:
    """For a caller that reports its own gap, and gives its own advice."""
    return held_notes(SearchNote)

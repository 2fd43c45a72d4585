"""When a kind of work stops. Gains and gaps are shares of the gap's scale.

Every rule rests on costs and on counted work, never on the clock, so a search repeats.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from planners.dp.stops import Cause, Stop

DEFAULT_TARGET = 0.01

STALLED = Stop(Cause.WORK, "more work no longer pays")
TOO_DEAR = Stop(Cause.WORK, "further rounds would take long; a smaller target affords more of them")
DENT = Stop(
    Cause.WORK, "the frontier has a dent here, and a search around it needs a horizon or a discount"
)

_QUICK_WORK = 2e7  # in the units of `Threads.work`: about a tenth of a second
_AFFORDABLE_WORK = 3e8  # of the rounds that see dents, at the default target: some 15 seconds
_WIDE_GAP = 0.06
_DEEP_GAP = 0.3  # the first rounds rarely leave this much, unless there is a dent
_VISIBLE = 2.5  # the loss is an overestimate, since the convex bound makes up for part of it

SCOUTING_ROUNDS = 1
"""A bound's policy needs this many to find where the bound is loose, before that can be judged."""


class Rules(NamedTuple):
    target: float

    def more_points_pay(self, gain: float, gap: float, work: float) -> bool:
        """After four times the points had this `gain`. The next four gain about a third of it, so
        it must be well above the target, and more so where their `work` is not quick.
        """
        return gain > (1.2 if work > _QUICK_WORK else 0.6) * max(self.target, gap)

    def more_prices_pay(self, gain: float) -> bool:
        """After twice the prices had this `gain`. The next doubling gains a quarter as much."""
        return gain > 0.3 * self.target

    def prices_come_first(self, gain: float, gap: float) -> bool:
        """With no horizon, more prices are cheap, since a bound goes on from the one before."""
        return gain > 0.5 * gap

    def is_deep(self, gap: float) -> bool:
        """Then the frontier probably has a dent, which neither prices nor points can close."""
        return gap > max(_DEEP_GAP, 5 * self.target)

    def can_afford(self, work: float, gap: float) -> bool:
        return work <= self._allowance(gap)

    def doublings_left(self, work: float, last: float, gap: float) -> float:
        """How many more rounds are affordable after `work` in all, if each doubles the `last`."""
        return math.log2(max(self._allowance(gap) - work, 0) / (2 * last) + 1)

    def bound_can_rise(self, rise: float, loss: float, doublings: float, gap: float) -> bool:
        """A bound shows a dent only once its `loss` to rounding is about as small as the dent. That
        loss halves with each doubling, and where it is tiny there is nothing more to show.
        """
        return rise > 0.1 * gap or 0.1 * gap < loss < _VISIBLE * gap * math.pow(2, doublings)

    def plan_can_fall(self, gains: Sequence[float], gap: float) -> bool:
        """From each round's gain. One may be idle, since it shows the next where to look."""
        return sum(gains[-2:]) > 0.1 * max(self.target, 0.3 * gap)

    def _allowance(self, gap: float) -> float:
        """A wide gap is worth more work, and so is a tight target."""
        eagerness = min(max(DEFAULT_TARGET / max(self.target, 1e-9), 1), 4)
        return _AFFORDABLE_WORK * eagerness * (2.5 if gap > max(_WIDE_GAP, 5 * self.target) else 1)

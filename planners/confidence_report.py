"""What planning at a confidence did, as a part of any planner's result."""

import dataclasses
from collections.abc import Sequence

from riskdp_gym.support.checks import listed


@dataclasses.dataclass(frozen=True)
class Confidence:
    """What planning at a confidence did. It is approximate. Printing one gives a report in words.

    Attributes:
        level: the confidence that was asked for.
        asked: the budget, or the texts of the limits, that should hold in the real system.
        planned: the lower budget, or the tighter limits, that the policy was made for.
        breach_chance: the share of the drawn models in which the policy breaks what was `asked`.
        extra_cost: its expected cost, less that of planning with no confidence.
        most_needed: the (state, control) pairs whose data would lower that cost most.
    """

    level: float
    asked: float | tuple[str, ...]
    planned: float | tuple[str, ...]
    breach_chance: float
    extra_cost: float
    most_needed: tuple[str, ...]

    def __str__(self) -> str:
        asked, planned = map(spelled_requirement, (self.asked, self.planned))
        where = ""
        if self.most_needed:
            where = f" More data would help most for {listed(self.most_needed[:3])}."
        return (
            f"To keep {asked} in the real system with {100 * self.level:g}% confidence, the policy "
            f"was made for {planned}. That adds {self.extra_cost:.4g} to its cost."
            f"{where} The confidence is approximate: it comes from models "
            f"drawn from the counts, and the policy fails in {self.breach_chance:.1%} of them."
        )


def spelled_requirement(bounds: float | Sequence[str]) -> str:
    return f"a budget of {bounds:.6g}" if isinstance(bounds, float) else " and ".join(bounds)

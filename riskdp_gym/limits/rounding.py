"""How much floating-point rounding a limit forgives. The planner and the evaluator share this.

Rounding is forgiven by the size of what an episode met. An amount that the policy never meets
loosens nothing, and a total above 0 is above 0, however small a discount has made it.
"""

from riskdp_gym.limits.text import Limit
from riskdp_gym.support.checks import Array

TOTAL_ROUNDING = 1e-12
"""A total ties with a level if they differ by at most this share of the level's size plus the
sizes of the episode's own discounted amounts. So 0.1 + 0.2 is not above 0.3."""

_BOUND_ROUNDING = 1e-9


def allowance(limit: Limit, met: float = 0.0) -> float:
    """How far the statistic may pass its bound by rounding alone.

    Args:
        limit: the limit.
        met: the expected size of the terms that were summed to the statistic under the policy.
            It matters only where terms of both signs cancel.
    """
    return _BOUND_ROUNDING * abs(limit.bound) + TOTAL_ROUNDING * met


def passes(limit: Limit, totals: Array, sizes: Array) -> Array:
    """Whether each total stands in the limit's relation to its level.

    `sizes` has, for each, the sum of the sizes of the amounts that its episode met.
    """
    beyond = totals - limit.level if ">" in limit.relation else limit.level - totals
    tie = TOTAL_ROUNDING * (abs(limit.level) + sizes)
    return beyond >= -tie if "=" in limit.relation else beyond > tie

"""Choosing a grid that is fine enough for its loss not to be blamed on the agents."""

from planners.comparing.regret import ROUNDING, Reference
from planners.dp.gaps import start_value
from planners.dp.solve import solve
from riskdp_gym import RiskMDP, WorkLimitWarning
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.budgets.spans import count_points
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support.notes import held_notes, note
from riskdp_gym.support.progress import say

MOST_LOSS = 0.01
"""As a share of the cost range."""

# Sizes stand in for time, so that every machine chooses the same grid. At these a plan takes some
# seconds, and `fitted-q`, which plans in each round, a few minutes.
_MOST_REGIONS, _MOST_POINTS, _MOST_WORK = 12_800, 2_000_000, 40_000_000
_ENDLESS_PASSES = 25  # about what policy iteration takes
_NEGLIGIBLE = 0.001  # a gain, as a share of the range, that is not worth a finer grid


def choose_regions(problem: RiskMDP, budget: float, reference: Reference, progress: bool) -> int:
    """Double the regions until the grid's best policy is near the certified plan at `budget`."""
    (best, _, span), regions = reference, DEFAULT_REGIONS
    losses: dict[int, float] = {}
    while not losses or _is_affordable(problem, regions):
        # The caller plans on the chosen grid, and so warns of that one alone.
        with held_notes(WorkLimitWarning):
            excess = start_value(solve(problem, regions, "wide", progress=progress), budget) - best
        losses[regions] = excess / span if span and excess > ROUNDING * abs(best) else 0.0
        if losses[regions] <= MOST_LOSS:
            if progress:
                say(
                    f"Chose a grid of {regions:,} regions, which loses {losses[regions]:.1%} of "
                    "the cost range."
                )
            return regions
        regions *= 2
    chosen = next(own for own, loss in losses.items() if loss <= min(losses.values()) + _NEGLIGIBLE)
    note(
        f"no grid of up to {max(losses):,} regions loses at most {MOST_LOSS:.0%} of the cost "
        f"range, and a finer one would be slow. The agents get {chosen:,} regions, which lose "
        f"{losses[chosen]:.1%}; to choose another, give regions (--regions)",
        WorkLimitWarning,
    )
    return chosen


def _is_affordable(problem: RiskMDP, regions: int) -> bool:
    points = count_points(problem, regions, "wide")
    passes = _ENDLESS_PASSES if is_endless(problem) else 1
    work = points * passes * problem.n_controls * problem.max_outcomes
    return regions <= _MOST_REGIONS and points <= _MOST_POINTS and work <= _MOST_WORK

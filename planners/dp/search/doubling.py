"""The search on a grid that the user chose: double it until the gap is met."""

from collections.abc import Callable
from typing import Any

from planners.dp.bound.lower import lower_bound
from planners.dp.gaps import Standing
from planners.dp.plan import Plan
from planners.dp.search.rounds import Search
from planners.dp.stops import Cause, Stop
from riskdp_gym.errors import RiskDPWarning
from riskdp_gym.support.notes import held_notes

_STALLED = 0.8  # the share of the gap that a doubling leaves, where it no longer helps


def doubling(
    standing: Standing,
    solver: Callable[..., Plan],
    points: int,
    most: int,
    options: dict[str, Any],
    caught: list[RiskDPWarning],
) -> Search:
    """Plans and bounds on ever larger grids. `caught` gets the warnings of the plan kept."""
    while True:
        before = standing.mean_gap
        plan, messages = quietly(solver, standing.problem, points, **options)
        yield plan
        caught[:] = messages if standing.plan is plan else caught
        yield lower_bound(standing.problem, 2 * points, **options)
        if not plan.exact and standing.mean_gap > _STALLED * before:
            words = (
                "doubling the grid no longer helps, since the backups are too wide to prove within "
                "the work limit; raise node_limit (--node-limit)"
            )
            return Stop(Cause.WORK, words, points)
        if points >= most:
            return Stop(Cause.WORK, "that is the limit; raise max_points (--max-points)", points)
        points = min(2 * points, most)


def quietly(
    solver: Callable[..., Plan], *arguments: Any, **options: Any
) -> tuple[Plan, list[RiskDPWarning]]:
    """The plan, and the notes that its solver would have given."""
    with held_notes() as notes:
        return solver(*arguments, **options), notes

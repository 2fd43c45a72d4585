"""The planner for a nested budget or a whole frontier, with or without a confidence."""

from collections.abc import Callable
from typing import Any

from planners.confidence import at_confidence
from planners.confidence.budgets import LowerBudget
from planners.confidence.notes import note_budget
from planners.dp.certificate import Certificate, certify, require_aims
from planners.dp.plan import Plan
from planners.dp.search.stopping import DEFAULT_TARGET
from planners.dp.stops import TimeLimit, note_missed_gap
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.progress import Progress


def solve_to_gap(
    problem: RiskMDP,
    target: float = DEFAULT_TARGET,
    budget: float | None = None,
    *,
    confidence: float | None = None,
    seconds: float | None = None,
    solver: Callable[..., Plan] | None = None,
    first_points: int | None = None,
    max_points: int | None = None,
    **options: Any,
) -> Certificate:
    """A nearly optimal plan, with a lower bound that shows how near.

    To get a policy that can be validated and run, `solve_within` is simpler. This is for whole
    frontiers, and for the plan's grid.

    It chooses its own grid, and improves plan and bound in rounds until their `gap` is within
    `target` or more work no longer pays. That rule counts work, so results repeat.

    Args:
        problem: what to solve.
        target: the gap to reach; 0.01 is 1%.
        budget: spend the work where this budget needs it. The plan stays feasible for every other
            budget, but may be dear there. By default, the whole frontier from the start is traced.
        confidence: for a problem that was counted from steps, the chance with which `budget` is to
            hold in the real system, such as 0.95. It is approximate. Run the plan at the lower
            `plan.budget`. Without one, a note says how likely a breach is.
        seconds: return the best plan so far after this long. Only compiling, and finding the
            safest and the cheapest policy, are never cut short.
        solver, first_points, max_points: give any of these to double a grid instead, from 100
            points to at most 3,200. `solver(problem, points, **options)` makes each plan, and is
            `solve_adaptive` by default.
        **options: `node_limit`, `threads` and `progress`, as for `solve`.

    Returns:
        The best plan and bound. If the target was missed, `stopped` and a note say why.

    Raises:
        InfeasibleBudgetError: `budget` is below the least risk, or no plan keeps it with
            `confidence`. The message gives a budget that would do.
        KeyboardInterrupt: once there is a plan, its attribute `certificate` holds the best so far,
            unless there is a `confidence`.
        InputError: `target` is not from 0 to below 1, `seconds` is not above 0, or an option is
            unknown. Or there is a `confidence`, but no `budget` or no counts.
        TooLargeError: not even the first plan fits in memory.

    Examples:
        >>> found = planners.solve_to_gap(rg.load_problem("paper"), budget=1.2)
        >>> round(found.plan.value(0, 1.2), 2), found.gap <= 0.01
        (8.48, True)
    """
    require_problem(problem)
    require_aims(target, seconds)
    options |= {"solver": solver, "first_points": first_points, "max_points": max_points}
    is_shown = options.get("progress", True)
    if confidence is None:
        with Progress("Planning", shown=is_shown):
            found = certify(problem, target, budget, TimeLimit(seconds), **options)
            note_missed_gap(target, found.stopped)
            note_budget(found.plan, seconds)
        return found
    with Progress("Planning at a confidence", shown=is_shown):
        found = at_confidence(LowerBudget(problem, budget, target, options), confidence, seconds)
    note_missed_gap(target, found.stopped)
    return found

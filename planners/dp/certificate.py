"""How far a plan can be from the true optimum, and refining it until that is little enough."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.dp.bound.lower import LowerBound, lower_bound
from planners.dp.plan import Plan
from planners.dp.solve import solve_adaptive
from riskdp_gym.budgets.extremes import budget_range, least_cost
from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.errors import InputError, RiskDPWarning, TooLargeError, WorkLimitWarning
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.mdp import require_problem, same_dynamics
from riskdp_gym.support.checks import Array, real_number, whole_number

FIRST_POINTS, MAX_POINTS = 100, 3_200
_ROUNDING = 1e-7  # the bound allows for the feasibility tolerance, so it is never quite met


@dataclass(frozen=True)
class Certificate:
    """A plan, a lower bound and their `gap`. `stopped` says why a target was missed."""

    plan: Plan
    bound: LowerBound
    gap: float
    stopped: str | None


def start_value(values: Plan | LowerBound, budget: float) -> float:
    """The mean value over the start states."""
    start = values.problem.initial_distribution
    return float(sum(start[x] * values.value(x, budget) for x in values.problem.start_states))


def gap(plan: Plan, bound: LowerBound, budget: float | None = None) -> float:
    """The plan's cost less the bound, as a share of the range of costs from the start.

    Without `budget`, it is the median over 101 evenly spaced ones. With no trade-off it is 0.
    """
    return float(np.median(gaps(plan, bound, budget)))


def gaps(plan: Plan, bound: LowerBound, budget: float | None = None) -> Array:
    problem = plan.problem
    if not same_dynamics(problem, bound.problem):
        raise InputError("the plan and the bound are for different problems")
    least, top = budget_range(problem)
    if budget is not None:
        require_feasible(problem, budget)
    cost_range = start_value(plan, least) - least_cost(problem)
    if cost_range <= 1e-11 * abs(least_cost(problem)):
        return np.zeros(1)
    budgets = np.linspace(least, top, 101) if budget is None else [budget]
    starts = problem.start_states
    excess = np.array([[plan.value(x, b) - bound.value(x, b) for x in starts] for b in budgets])
    shares = excess @ problem.initial_distribution[starts] / cost_range
    return np.where(np.abs(shares) < _ROUNDING, 0.0, shares)


def solve_to_gap(
    problem: RiskMDP,
    target: float,
    budget: float | None = None,
    *,
    solver: Callable[..., Plan] = solve_adaptive,
    first_points: int = FIRST_POINTS,
    max_points: int = MAX_POINTS,
    **options: Any,
) -> Certificate:
    """Double the grid until `gap` is at most `target` (0.01 is 1%), or warn why that failed.

    `solver(problem, points, **options)` makes each plan; `options` are those of `solve`.
    """
    require_problem(problem)
    if not 0 <= real_number(target, "the gap") < 1:
        raise InputError(f"the gap must be a share below 1, such as 0.01 or 1%, not {target:g}")
    if budget is not None:
        require_feasible(problem, budget)
    points = min(
        whole_number(first_points, "first_points"), whole_number(max_points, "max_points", 2)
    )
    best: Certificate | None = None
    while True:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", WorkLimitWarning)
                plan = solver(problem, points, **options)
            bound = lower_bound(problem, 2 * points, **options)
        except TooLargeError as error:
            if best is None:
                raise
            stopped: str | None = f"a finer grid does not fit: {error}"
            break
        latest = Certificate(plan, bound, gap(plan, bound, budget), None)
        stalled = best is not None and not plan.exact and latest.gap > 0.8 * best.gap
        if best is None or latest.gap <= best.gap:
            best, best_points, best_warnings = latest, points, caught
        if best.gap <= target:
            stopped = None
            break
        if stalled:
            stopped = (
                "doubling the grid no longer helps, since the backups are too wide to prove within "
                "the work limit; raise node_limit (--node-limit)"
            )
            break
        if points >= max_points:
            stopped = f"the limit is {max_points:,} points; raise max_points (--max-points)"
            break
        points = min(2 * points, max_points)

    for warning in best_warnings:
        warnings.warn(warning.message, stacklevel=2)
    if stopped:
        stopped = f"stopped at a gap of {best.gap:.3%} with {best_points:,} points: {stopped}"
        warnings.warn(
            f"the gap of {100 * target:g}% was not met; {stopped}", RiskDPWarning, stacklevel=2
        )
    return Certificate(best.plan, best.bound, best.gap, stopped)

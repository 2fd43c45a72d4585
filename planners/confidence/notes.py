"""For a policy that was planned from counts with no confidence: how likely a breach is."""

import math
from collections.abc import Callable

import numpy as np

from planners.confidence import has_counts
from planners.confidence.budgets import NO_END, is_worst_case
from planners.confidence.limits import signed_bounds
from planners.confidence.trials import budget_excess, graph_of, limits_trial
from planners.dp.plan import Plan
from planners.solution import Solution
from riskdp_gym import TooLargeError
from riskdp_gym.budgets.extremes import middle_budget
from riskdp_gym.evaluation.validation.posterior import counts_in
from riskdp_gym.limits.text import parse_limits
from riskdp_gym.support.checks import Array
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import note

_ADVICE = "give confidence=0.95 (solve --confidence)"


def note_budget(plan: Plan, seconds: float | None, advice: str = _ADVICE) -> None:
    if not has_counts(plan.problem):
        return
    budget = middle_budget(plan.problem) if plan.budget is None else plan.budget
    what = f"the plan breaks {'a' if plan.budget is None else 'its'} budget of {budget:.6g}"

    def excess() -> Array:
        return budget_excess(graph_of(plan, budget), budget, None)

    if is_worst_case(plan.problem):
        note(f"the probabilities were counted from steps, and {NO_END}")
    elif budget < math.inf:
        _note(what, seconds, excess, advice, tells_size=True)


def note_limits(found: Solution, seconds: float | None) -> None:
    if not has_counts(found.problem):
        return

    def excess() -> Array:
        bounds = signed_bounds(parse_limits(found.limits))
        return limits_trial(found, 0.0, counts_in(found.problem), bounds, None, None)[0].excess

    _note("the policy breaks a limit", seconds, excess, _ADVICE, tells_size=False)


def _note(
    what: str, seconds: float | None, excess: Callable[[], Array], advice: str, tells_size: bool
) -> None:
    try:
        with time_limit(None if seconds is None else max(0.2 * seconds, 0.5)):
            drawn = excess()
        share = float(np.mean(drawn > 0))
        chance = f"of up to about {share:.0%}" if share >= 0.02 else "below 2%"
        if tells_size and share > 0.05:
            chance += f", and one time in twenty by over {np.quantile(drawn, 0.95):.2g}"
    except (OutOfTime, TooLargeError):
        chance = "that is often a half"
    note(
        f"the probabilities were counted from steps, so in the real system {what} with a chance "
        f"{chance}; to plan for that, {advice}"
    )

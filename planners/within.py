"""The front door: the cheapest policy that keeps a budget or some limits."""

from collections.abc import Sequence

from planners.confidence import at_confidence
from planners.confidence.budgets import LowerMean
from planners.confidence.limits import TighterLimits
from planners.confidence.notes import note_limits
from planners.dp.certificate import require_aims
from planners.dp.search.stopping import DEFAULT_TARGET
from planners.dp.stops import TimeLimit, note_missed_gap
from planners.limits import is_budget, memories_for, solve_limits, with_budget_plan
from planners.solution import Solution, solution_of
from planners.to_gap import solve_to_gap
from riskdp_gym import InputError, RiskMDP
from riskdp_gym.evaluation.exact.question import requirement_of
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.text import Limit, parse_limits
from riskdp_gym.model.dynamics import is_expectation
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import Progress


def solve_within(
    problem: RiskMDP,
    limits: Sequence[str] | str | None = None,
    target: float = DEFAULT_TARGET,
    randomised: bool = False,
    seconds: float | None = None,
    *,
    budget: float | None = None,
    confidence: float | None = None,
    progress: bool = True,
) -> Solution:
    """The cheapest policy that keeps a requirement, with a lower bound that shows how near it is.

    The requirement is a budget on the problem's nested risk, which holds from each start. Or it is
    some limits, which are on the whole episode and over the start distribution as a whole:

        mean(energy) <= 40                      the expected total of a column
        chance(level == 0) <= 2%                of ever being in such a state
        chance(total(risk_cost) > 10) <= 5%     that a total passes a level
        cvar(risk_cost, 0.05) <= 6              the mean of the worst 5% of totals

    Under the expectation and from one start, a budget and the same limit on `mean(risk_cost)` are
    one question, and get one policy.

    Args:
        problem: what to solve.
        limits: texts such as those. Each may have >= in place of <=. A column is `cost`, `reward`,
            `risk_cost` or an extra cost. The problem's own risk measure then plays no part.
        target: the gap to reach; 0.01 is 1%.
        randomised: allow a policy that tosses a coin, which can be cheaper. It is for limits.
        seconds: return the best policy so far after about this long.
        budget: the most nested risk allowed, in the place of `limits`.
        confidence: for a problem that was counted from steps, the chance with which the requirement
            is to hold in the real system, such as 0.95. It is approximate. Without one, a note says
            how likely a breach is.
        progress: report a long search on standard error.

    Returns:
        The policy, which keeps the requirement, and its figures. A note says if the target was
        missed, or if only a randomised policy was found.

    Raises:
        InfeasibleBudgetError: no policy keeps the requirement. The message gives the least risk, or
            the best value of each limit alone and which ones conflict. Or none keeps it with
            `confidence`, and the message gives one that would do.
        InputError: there is no requirement, or both kinds. Or a limit cannot be read or does not
            suit the problem, or no policy was found although one may exist. Or there is a
            `confidence`, but no counts.
        TooLargeError: the states with their memory would not fit.

    Examples:
        >>> found = planners.solve_within(rg.load_problem("paper"), "cvar(risk_cost, 0.1) <= 1.6")
        >>> found.values[0] <= 1.6, found.cost >= found.lower_bound
        (True, True)
        >>> round(planners.solve_within(rg.load_problem("paper"), budget=1.2).cost, 2)
        8.48
    """
    require_problem(problem)
    require_aims(target, seconds)
    if places_of(problem).limits:
        raise InputError("this problem was made for limits already; give all with the original one")
    asked = requirement_of(limits, budget)
    if asked.budget is not None and not randomised:
        aims = {"confidence": confidence, "seconds": seconds}
        return solution_of(solve_to_gap(problem, target, budget, progress=progress, **aims))  # type: ignore[arg-type]

    memories = memories_for(problem, asked.limits or _as_limit(problem, asked.budget))
    with Progress("Planning within limits", shown=progress):
        if confidence is None:
            found = solve_limits(memories, target, randomised, TimeLimit(seconds))
            note_limits(found, seconds)
        else:
            found = _at_confidence(memories, target, randomised, seconds, confidence)
    if found.randomised and not randomised:
        note("no deterministic policy within the limits was found, so this one is randomised")
    note_missed_gap(target, found.stopped)
    return found


def _as_limit(problem: RiskMDP, budget: float | None) -> tuple[Limit, ...]:
    """A budget that may be kept with a coin."""
    if budget is None:
        raise InputError(
            "give a requirement: limits, such as 'cvar(risk_cost, 0.05) <= 6', or budget=; for the "
            "whole trade-off between cost and nested risk, use solve_to_gap"
        )
    if not is_expectation(problem) or len(problem.start_states) > 1:
        raise InputError(
            "a plan for a nested budget tosses no coin; randomised=True is for limits, or for a "
            "budget under the expectation from one start"
        )
    return parse_limits(f"mean(risk_cost) <= {budget!r}")


def _at_confidence(
    memories: list[Memory], target: float, randomised: bool, seconds: float | None, level: float
) -> Solution:
    if randomised or not is_budget(memories):
        return at_confidence(TighterLimits(memories, target, randomised), level, seconds)
    problem, limit = memories[0].problem, memories[0].limit
    found = at_confidence(LowerMean(problem, limit.bound, target, {}, limit.text), level, seconds)
    assert found.confidence is not None
    (planned,) = memories_for(problem, parse_limits(found.confidence.planned))
    return with_budget_plan(planned, found, target, TimeLimit(seconds))

"""Which limit a user may have meant by a nested budget that is stricter than it looks."""

import math

from riskdp_gym.model import RiskMDP
from riskdp_gym.model.derived import DerivedProblem
from riskdp_gym.model.dynamics import is_expectation, measures_of, outcomes_of
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.risk import CVaR, EVaR, MeanCVaR


def meant_limit(problem: RiskMDP, budget: float | None) -> str:
    """Sentences that name it, or nothing if no limit is nearer to what was asked."""
    measure, *others = measures_of(problem)
    bound = "BUDGET" if budget is None or math.isinf(budget) else f"{budget:.12g}"
    has_two_discounts = is_endless(problem) and problem.discount != problem.risk_discount
    if others or isinstance(problem, DerivedProblem) or has_two_discounts:
        return ""
    if is_expectation(problem):
        if len(problem.start_states) == 1:
            return ""
        why = "A budget holds for each start. If you meant the mean over the starts"
        limit = f"mean(risk_cost) <= {bound}"
    elif isinstance(measure, CVaR | EVaR | MeanCVaR):
        why = (
            f"A nested budget takes the worst {100 * measure.tail:g}% anew at every stage. If you "
            "meant those of whole episodes"
        )
        limit = f"cvar(risk_cost, {measure.tail:g}) <= {bound}"
    else:
        return ""
    return f'{why}, give the limit "{limit}" (--limit, or planners.solve_within)'


def as_worst_case(problem: RiskMDP, budget: float | None) -> str:
    """A note, if the tail is so small that every outcome fills it."""
    measure, *others = measures_of(problem)
    outcomes = outcomes_of(problem)
    if others or not isinstance(measure, CVaR | EVaR) or problem.horizon == 1:
        return ""
    if not measure.tail <= (least := outcomes.probability.min()) < 1:
        return ""
    cause = f"{measure} acts as worst here, since no outcome has a probability below {least:.3g}"
    return ". ".join(filter(None, [cause, meant_limit(problem, budget)]))

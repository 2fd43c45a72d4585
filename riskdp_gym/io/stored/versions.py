"""The versions of the problem formats. A file gets the lowest one that can hold it."""

from riskdp_gym.model import RiskMDP
from riskdp_gym.model.derived import link_of
from riskdp_gym.model.dynamics import is_counted, is_partial, varies_by_stage
from riskdp_gym.model.horizon import is_endless

PROBLEM_VERSION = 4


def version_for(problem: RiskMDP) -> int:
    """Version 2 adds discounts and stages, which a reader of version 1 would pass over.
    Version 3 adds the horizon "inf", and version 4 end states, variables, extra costs,
    unexplored states, limits and counts.
    """
    if link_of(problem) is not None or is_counted(problem):
        return 4
    if len(problem.end_states) or problem.variables or problem.extra_costs or is_partial(problem):
        return 4
    if is_endless(problem):
        return 3
    discounted = problem.discount < 1 or problem.risk_discount < 1
    return 2 if discounted or varies_by_stage(problem) else 1

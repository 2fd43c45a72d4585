"""The versions of the problem formats. A file gets the lowest one that can hold it."""

from riskdp_gym.io.stored.reader_facts import facts_of
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.limits.recipes import MOVES
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import is_counted, is_partial, per_problem, varies_by_stage
from riskdp_gym.model.horizon import is_endless

PROBLEM_VERSION = 5
FIRST_WITH_FACTS = 5


def version_for(problem: RiskMDP) -> int:
    """For an archive, which holds an extended problem as its original and a recipe."""
    if (origin := origin_of(problem)) is None:
        return text_version_for(problem)
    return max(5 if MOVES in origin.recipe else 4, text_version_for(origin.places.problem))


@per_problem
def text_version_for(problem: RiskMDP) -> int:
    """Version 2 adds discounts and stages, which a reader of version 1 would pass over.
    Version 3 adds the horizon "inf", and version 4 end states, variables, extra costs,
    unexplored states, limits and counts. Version 5 adds the user's own values, and says whether
    the last state is an added end.
    """
    if facts_of(problem):
        return FIRST_WITH_FACTS
    if origin_of(problem) or is_counted(problem):
        return 4
    if len(problem.end_states) or problem.variables or problem.extra_costs or is_partial(problem):
        return 4
    if is_endless(problem):
        return 3
    discounted = problem.discount < 1 or problem.risk_discount < 1
    return 2 if discounted or varies_by_stage(problem) else 1

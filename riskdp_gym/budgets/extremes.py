"""The plain recursions: what the safest, cheapest and riskiest policies achieve."""

import numpy as np

from riskdp_gym.budgets.expected import Best, least_expected
from riskdp_gym.budgets.feasibility import TOLERANCE
from riskdp_gym.budgets.induction import Extremes, back_up_stages
from riskdp_gym.budgets.stationary import assess, extreme_risk
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    dynamics_of,
    horizon_costs,
    is_expectation,
    outcomes_of,
    per_problem,
    resting_mask,
)
from riskdp_gym.model.horizon import is_endless, is_undiscounted, table_stages
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, read_only, require_memory
from riskdp_gym.support.deadline import time_limit
from riskdp_gym.support.fixed_point import linear_fixed_point


@per_problem
def extremes_of(problem: RiskMDP) -> Extremes:
    with time_limit(None):  # no plan at all can be made without these
        tables = _fixed_points(problem) if is_endless(problem) else _by_induction(problem)
    if (failed := np.argwhere(np.isnan(tables.largest_risk))).size:
        stage, state = failed[-1]
        raise InputError(
            f"the risk measure {problem.risk_at(stage, state)} fails or gives NaN at stage "
            f"{stage}, state {problem.state_labels[state]}"
        )
    return Extremes(*map(read_only, tables))


def _by_induction(problem: RiskMDP) -> Extremes:
    shape = (table_stages(problem), problem.n_states)
    require_memory(64.0 * shape[0] * shape[1], f"a horizon of {problem.horizon:,}", "the horizon")
    tables = Extremes(*np.zeros((6, *shape)), *np.zeros((2, *shape), dtype=np.int64))
    cost, risk_cost = horizon_costs(problem)
    tables.least_risk[-1] = tables.cheapest_risk[-1] = tables.largest_risk[-1] = risk_cost
    tables.safest_cost[-1] = tables.least_cost[-1] = cost
    tables.scale[-1] = np.abs(risk_cost)
    scratch, outcomes = np.empty((3, problem.max_outcomes)), outcomes_of(problem)
    # Short calls, so that Ctrl-C works.
    block = max(1, 1_000_000 * len(outcomes.pair_start) // len(outcomes.cost))
    for end in range(shape[0] - 1, 0, -block):
        back_up_stages(dynamics_of(problem), max(0, end - block), end, tables, scratch)
    return tables


def _fixed_points(problem: RiskMDP) -> Extremes:
    outcomes, g, h = outcomes_of(problem), problem.discount, problem.risk_discount

    def least_risks(among: Best | None = None) -> Best:
        if is_expectation(problem):
            return least_expected(problem, outcomes.risk_cost, h, among)
        return extreme_risk(problem, among)

    least_risk, least_cost = least_risks(), least_expected(problem, outcomes.cost, g)
    largest = least_risk._replace(value=np.full(problem.n_states, np.inf))
    if not is_undiscounted(problem):
        largest = extreme_risk(problem, sign=-1)
    if np.isnan(largest.value + least_risk.value).any():
        return Extremes(*[(largest.value + least_risk.value)[None]] * len(Extremes._fields))
    safest = least_expected(problem, outcomes.cost, g, least_risk)
    cheapest = least_risks(least_cost)

    source, _, rows = outcomes.of_pairs(safest.pair)
    weight = assess(problem, least_risk.value).weight[rows] * ~resting_mask(problem)[source]
    terms = np.bincount(source, weight / h * np.abs(outcomes.risk_cost[rows]))
    scale = linear_fixed_point(terms, (source, outcomes.next_state[rows], weight), h)

    def top(best: Best) -> Array:
        """Ends that only rounding sets apart coincide."""
        is_apart = best.value - 0.1 * TOLERANCE * best.size > least_risk.value
        return np.where(is_apart, best.value, least_risk.value)

    values = least_risk.value, safest.value, least_cost.value, top(cheapest), top(largest), scale
    return Extremes(*(row[None] for row in (*values, safest.pair, cheapest.pair)))


def budget_range(problem: RiskMDP) -> tuple[float, float]:
    """The range of budgets that are worth asking for.

    Args:
        problem: the problem. Of several start states, the one that needs most sets each end.

    Returns:
        The least feasible budget at the start, and the budget beyond which more buys nothing.

    Raises:
        InputError: the risk measure fails or gives NaN on this problem.
        TooLargeError: the horizon is too long to fit in memory.

    Examples:
        >>> least, enough = rg.budget_range(rg.load_problem("paper"))
        >>> least < 1.2 < enough
        True
    """
    extremes, starts = extremes_of(problem), problem.start_states
    return float(extremes.least_risk[0, starts].max()), float(
        extremes.cheapest_risk[0, starts].max()
    )


def least_cost(problem: RiskMDP) -> float:
    """The expected cost from the start with no constraint."""
    return float(portable.dot(problem.initial_distribution, extremes_of(problem).least_cost[0]))


def middle_budget(problem: RiskMDP) -> float:
    """The budget used where the user gives none."""
    return sum(budget_range(problem)) / 2

"""How far a plan can be from the true optimum."""

from collections.abc import Mapping

import numpy as np

from planners.dp.bound.lower import LowerBound, bound_values, tightest
from planners.dp.hull import link_hull
from planners.dp.plan import Plan, plan_values
from riskdp_gym.budgets.extremes import budget_range, least_cost
from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.mdp import same_dynamics
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import in_python

_ROUNDING = 1e-7  # the bound allows for the feasibility tolerance, so it is never quite met


def start_values(
    values: Plan | LowerBound, budgets: Array, problem: RiskMDP | None = None
) -> Array:
    """The mean value over the start states of `problem`, or of its own, at each budget."""
    problem = problem or values.problem
    rows = [
        plan_values(values, x, budgets)
        if isinstance(values, Plan)
        else bound_values(values, x, budgets)
        for x in problem.start_states
    ]
    return portable.dot(problem.initial_distribution[problem.start_states], np.array(rows))


def start_value(values: Plan | LowerBound, budget: float) -> float:
    return float(start_values(values, np.array([float(budget)]))[0])


def gap(plan: Plan, bound: LowerBound, budget: float | None = None) -> float:
    """How far a plan can be from the true optimum, as a share.

        gap   = (cost - bound) / min(range, size)
        range = the bound at the least risk - the least cost
        size  = max(|cost|, |bound|, |least cost|)

    The least cost is that with no constraint. If the range is 0, the size alone counts.

    Args:
        plan, bound: for one problem. The plan's start states count.
        budget: by default, the result is the median over 101 evenly spaced ones.

    Returns:
        The share: 0.01 is 1%.

    Raises:
        InfeasibleBudgetError: `budget` is below the least risk.
        InputError: the plan and the bound are for different problems.

    Examples:
        >>> problem = rg.load_problem("paper")
        >>> plan, bound = planners.solve_exact(problem), planners.lower_bound(problem)
        >>> planners.gap(plan, bound, budget=1.2) < 0.01
        True
    """
    return float(np.median(gaps(plan, bound, budget)))


def gaps(plan: Plan, bound: Plan | LowerBound, budget: float | None = None) -> Array:
    problem = plan.problem
    if not same_dynamics(problem, bound.problem):
        raise InputError("the plan and the bound are for different problems")
    budgets = judged_budgets(problem, budget)
    costs, floors = start_values(plan, budgets), start_values(bound, budgets, problem)
    return _shares(
        costs, floors, _scales(least_cost(problem), cost_range(problem, bound), costs, floors)
    )


def judged_budgets(problem: RiskMDP, budget: float | None) -> Array:
    if budget is None:
        return np.linspace(*budget_range(problem), 101)
    require_feasible(problem, budget)
    return np.array([min(float(budget), budget_range(problem)[1])])  # more buys nothing


def coin_cost(plan: Plan, budget: float, known: Mapping[int, float]) -> float:
    """What a coin between two of the plan's own steps costs, or a `known` mixture, by start."""
    problem, costs = plan.problem, []
    for x in problem.start_states.tolist():
        budgets, values = plan.frontier(x)
        onward, hull = np.zeros(len(values), np.int64), [0]
        in_python(link_hull)(budgets, values, len(values), 1.0, onward)
        while hull[-1] < len(values) - 1:
            hull.append(onward[hull[-1]])
        costs.append(min(np.interp(budget, budgets[hull], values[hull]), known.get(x, np.inf)))
    start_law = problem.initial_distribution[problem.start_states]
    return float(portable.dot(start_law, np.array(costs)))


def cost_range(problem: RiskMDP, bound: Plan | LowerBound) -> float:
    least_risk = np.array(budget_range(problem)[:1])
    return float(start_values(bound, least_risk, problem)[0]) - least_cost(problem)


def _scales(least: float, span: float, costs: Array, floors: Array) -> Array:
    """A bound may show no range at all; then only the size of the costs is left to go by."""
    size = np.maximum(np.maximum(np.abs(costs), np.abs(floors)), abs(least))
    return np.minimum(span, size) if span > 1e-11 * abs(least) else size


def gap_share(cost: float, floor: float, least: float, span: float) -> float:
    """As `gap` gives it, from the least cost and the range."""
    costs, floors = np.array(cost), np.array(floor)
    return float(_shares(costs, floors, _scales(least, span, costs, floors)))


def _shares(costs: Array, floors: Array, scales: Array) -> Array:
    excess = costs - floors
    is_rounding = np.abs(excess) <= np.maximum(_ROUNDING * scales, 1e-11 * np.abs(costs))
    return np.where(is_rounding, 0.0, excess / np.where(scales > 0, scales, 1))


class Standing:
    """The best plan and bound so far. Neither ever gets worse, on average over the budgets."""

    def __init__(self, problem: RiskMDP, budget: float | None) -> None:
        self.problem, self.budgets = problem, judged_budgets(problem, budget)
        self.plan: Plan | None = None
        self.bound = LowerBound(problem, [])
        self.costs = np.full(len(self.budgets), np.inf)
        self.floors = start_values(self.bound, self.budgets)
        self.coins: dict[int, float] = {}  # by start: a randomised policy's cost at the one budget
        self._range, self._least = 0.0, least_cost(problem)

    def take(self, found: Plan | LowerBound) -> bool:
        """Keep what is better, and say whether that changed anything."""
        values = start_values(found, self.budgets)
        if isinstance(found, LowerBound):
            is_better = bool((values > self.floors).any())
            self.bound, self.floors = tightest(self.bound, found), np.maximum(self.floors, values)
            self._range = max(self._range, cost_range(self.problem, found))
            return is_better
        if is_better := bool(values.mean() < self.mean_cost):
            self.plan, self.costs = found, values
        return is_better

    @property
    def mean_cost(self) -> float:
        return float(self.costs.mean())

    @property
    def mean_bound(self) -> float:
        return float(self.floors.mean())

    @property
    def scale(self) -> float:
        costs = self.floors if self.plan is None else self.costs
        return float(np.median(_scales(self._least, self._range, costs, self.floors)))

    def scale_at(self, cost: float) -> float:
        """What the scale will be, once plan and bound are near `cost`."""
        return float(_scales(self._least, self._range, np.array(cost), np.array(cost)))

    @property
    def gaps(self) -> Array:
        if self.plan is None:
            return self.costs
        scales = _scales(self._least, self._range, self.costs, self.floors)
        return _shares(self.costs, self.floors, scales)

    @property
    def mean_gap(self) -> float:
        return float(self.gaps.mean())

"""`riskdp solve` with no requirement: the trade-off between cost and nested risk."""

import math
from typing import Any

import numpy as np

from planners.cli.planning import Planned, PlanRequest
from planners.dp.gaps import gaps, start_value
from planners.dp.plan import Plan
from planners.report.page import Page, Table
from riskdp_gym import RiskMDP, budget_range
from riskdp_gym.budgets.extremes import least_cost
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of

_TABLE_ROWS = 11
_OF_ONE_BUDGET = ("cost", "risk", "first_control", "lower_bound", "coin_cost", "confidence")


def page_of(planned: Planned, request: PlanRequest, title: str, settings: dict[str, Any]) -> Page:
    plan, bound = planned.plan, planned.bound
    shares = None if bound is None else gaps(plan, bound)
    document = settings | dict.fromkeys(_OF_ONE_BUDGET) | plan_document(planned, request, shares)
    document["first_controls"] = {}

    def draw(figures: Any) -> list[Any]:
        starts = plan.problem.start_states
        return [figures.plot_frontier(plan, bound), figures.plot_policy(plan, states=starts)]

    answer = [_answer(document, plan.problem), ending(request, planned, document)]
    tables = [trade_off_table(plan, bound)]
    return Page(title, answer, tables, document, settings, draw, interrupted=planned.interrupted)


def plan_document(planned: Planned, request: PlanRequest, shares: Any) -> dict[str, Any]:
    """What is said of any plan. `shares` are its gaps at the budgets that count, or None."""
    plan, is_bounded = planned.plan, shares is not None
    steps = np.column_stack(plan.frontier()).tolist()
    return {
        "gap": float(np.median(shares)) if is_bounded else None,
        "largest_gap": float(shares.max()) if is_bounded else None,
        "gap_stopped": planned.certificate and planned.certificate.stopped,
        "target_met_share": float(np.mean(shares <= request.target)) if is_bounded else None,
        "min_risk": budget_range(plan.problem)[0],
        "min_cost": least_cost(plan.problem),
        "exact": plan.exact,
        "frontier": [{"budget": budget, "cost": cost} for budget, cost in steps],
    }


def trade_off_table(plan: Plan, bound: Any) -> Table:
    budgets, costs = plan.frontier()
    shown = np.unique(np.linspace(0, len(budgets) - 1, _TABLE_ROWS).round().astype(int)).tolist()
    header = ["budget", "cost"] + (["lower bound"] if bound else [])
    rows = [
        [rounded_up(budgets[i]), f"{costs[i]:.7g}"]
        + ([f"{start_value(bound, budgets[i]):.7g}"] if bound else [])
        for i in shown
    ]
    note = f"{len(shown)} of {len(budgets)} steps; 'solve --frontier FILE.csv' exports them all."
    return Table("The trade-off", header, rows, note if len(shown) < len(budgets) else "")


def rounded_up(budget: float) -> str:
    """Seven digits, rounded so that typing them as --budget buys this step."""
    text = f"{budget:.7g}"
    if float(text) < budget - 1e-12 * abs(budget):
        text = f"{float(text) + 10 ** (np.floor(np.log10(abs(budget))) - 6):.7g}"
    return text


def _answer(result: dict[str, Any], problem: RiskMDP) -> str:
    first, last = result["frontier"][0], result["frontier"][-1]
    outcomes, (at_horizon, risk_at_horizon) = outcomes_of(problem), horizon_costs(problem)
    if not (outcomes.risk_cost.any() or risk_at_horizon.any()):
        return (
            f"Nothing is at risk, so there is no trade-off. The least cost is {last['cost']:.9g}."
        )
    if not (outcomes.cost.any() or at_horizon.any()):
        return f"Nothing costs, so there is no trade-off. The least risk is {first['budget']:.9g}."
    if first is last:
        return (
            f"There is no trade-off from this start: the least cost, {first['cost']:.9g}, comes "
            f"with the least risk, {first['budget']:.9g}."
        )
    answer = (
        f"The least risk is {first['budget']:.9g}, where the plan costs {first['cost']:.7g}. A "
        f"budget of {rounded_up(last['budget'])} buys the least cost, {last['cost']:.9g}, and "
        "more buys nothing. Give --budget to pick a point."
    )
    if result["gap"] is not None:
        answer += (
            f" Over 101 budgets, the gap to the lower bound has a median of {result['gap']:.2%}, "
            f"and is at most {result['largest_gap']:.2%}."
        )
    return answer


def ending(request: PlanRequest, planned: Planned, result: dict[str, Any]) -> str:
    """Why the work ended."""
    if stopped := result["gap_stopped"]:
        return f"The target was a gap of {100 * request.target:g}%. The search {stopped}."
    if request.searches and result["budget"] is None and result["gap"] is not None:
        share = f"{math.floor(100 * result['target_met_share'])}%"
        return (
            f"The target, a gap of {100 * request.target:g}%, was met at {share} of those budgets."
        )
    if request.searches:
        return f"The target, a gap of {100 * request.target:g}%, was met."
    if request.kind == "exact" and planned.plan.exact:
        return "The plan is proved optimal."
    proof = "is" if planned.plan.exact else "reached the work limit, so it is not"
    return (
        f"The plan {proof} proved the cheapest on the grid that was asked for ({planned.grid}). "
        "A grid rounds budgets down; without grid options, the planner chooses a better one."
    )

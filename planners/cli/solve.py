"""`riskdp solve`."""

from typing import Any

import numpy as np

from planners.cli import requests
from planners.cli.settings import Solve
from planners.dp.bound.lower import lower_bound
from planners.dp.certificate import FIRST_POINTS, MAX_POINTS, gaps, solve_to_gap, start_value
from planners.dp.plan import Plan
from planners.progress import say
from planners.report.page import Page, Table
from riskdp_gym import InputError, RiskMDP, budget_range, evaluate
from riskdp_gym.budgets.extremes import least_cost
from riskdp_gym.io.cells import NumberStyle
from riskdp_gym.io.table_writer import write_rows

_TABLE_ROWS = 11


def run(args: Solve) -> Page:
    grid = requests.GridRequest(args, refining=args.gap is not None)
    problem = requests.problem_of(args)
    budget = None if args.budget is None else requests.budget_of(args, problem)
    plan, bound, stopped = _plan_and_bound(args, grid, problem, budget)
    steps = np.column_stack(plan.frontier()).tolist()
    if args.frontier:
        write_rows(args.frontier, [("budget", "cost"), *steps])
        say(f"Wrote the frontier to {args.frontier}")

    title, settings = requests.describe(args.problem, problem)
    settings |= {"budget": budget, "grid": grid.describe(plan), "seed": args.seed}
    exact = (
        None if budget is None else evaluate(requests.environment_of(plan, problem, budget), plan)
    )
    shares = None if bound is None else gaps(plan, bound, budget)
    document = settings | {
        "cost": exact and exact.cost,
        "risk": exact and exact.risk,
        "lower_bound": None if budget is None or bound is None else start_value(bound, budget),
        "gap": None if shares is None else float(np.median(shares)),
        "largest_gap": None if shares is None else float(shares.max()),
        "gap_stopped": stopped,
        "min_risk": budget_range(problem)[0],
        "min_cost": least_cost(problem),
        "exact": plan.exact,
        "frontier": [{"budget": level, "cost": cost} for level, cost in steps],
    }
    tables = [trade_off_table(plan, bound)] if budget is None else [_result_table(document)]

    def draw(figures: Any) -> list[Any]:
        return [figures.plot_frontier(plan, bound, budget), figures.plot_policy(plan)]

    return Page(title, _answer(document), tables, document, settings, draw)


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


def _plan_and_bound(
    args: Solve, grid: requests.GridRequest, problem: RiskMDP, budget: float | None
) -> tuple[Plan, Any, str | None]:
    target = None if args.gap is None else _share(args.gap)
    if target is not None and not args.bound:
        raise InputError("--gap needs the lower bound, so it cannot go with --no-bound")
    bound: Any = None
    if target is None or grid.kind == "exact":
        plan, stopped = grid.solve(problem), None
    else:
        chosen = args.regions is not None or args.points is not None
        certificate = solve_to_gap(
            problem,
            target,
            budget,
            solver=grid.solver,
            first_points=grid.size if chosen else FIRST_POINTS,
            max_points=MAX_POINTS if args.max_points is None else args.max_points,
            **grid.options,
        )
        plan, bound, stopped = certificate.plan, certificate.bound, certificate.stopped
    if args.out:  # before the bound, which may take a while or be interrupted
        plan.save(args.out)
        say(f"Wrote the plan to {args.out}")
    if bound is None and args.bound:
        is_true_optimum = grid.kind == "exact" and plan.exact
        bound = plan if is_true_optimum else lower_bound(problem, **grid.options)
    return plan, bound, stopped


def _share(text: str) -> float:
    try:
        return NumberStyle([[text]]).number(text)
    except ValueError:
        raise InputError(f"--gap takes a share such as 1% or 0.01, not {text!r}") from None


def _answer(result: dict[str, Any]) -> list[str]:
    first, last = result["frontier"][0], result["frontier"][-1]
    if result["budget"] is not None:
        answer = (
            f"Within a budget of {result['budget']:.7g}, the plan costs {result['cost']:.7g} on "
            f"average, at a nested risk of {result['risk']:.7g}."
        )
    elif first is last:
        answer = (
            "There is no trade-off from this start: the least cost, "
            f"{first['cost']:.9g}, comes with "
            f"the least risk, {first['budget']:.9g}."
        )
    else:
        answer = (
            f"The least risk is {first['budget']:.9g}, where the plan costs {first['cost']:.7g}. A "
            f"budget of {rounded_up(last['budget'])} buys the least cost, {last['cost']:.9g}, and "
            "more buys nothing. Give --budget to pick a point."
        )
    quality = "The plan is proved the cheapest on its grid."
    if not result["exact"]:
        quality = (
            "The search reached its work limit, so the plan is not proved the cheapest on its grid."
        )
    if result["lower_bound"] is not None:
        quality += (
            " On any grid, no policy within this budget costs less than "
            f"{result['lower_bound']:.7g}:"
            f" a gap of {result['gap']:.2%} of the cost range."
        )
    elif result["gap"] is not None and first is not last:
        quality += (
            f" Over 101 budgets, its gap to the lower bound has a median of {result['gap']:.2%} of "
            f"the cost range, and is at most {result['largest_gap']:.2%}."
        )
    return [answer, quality]


def _result_table(result: dict[str, Any]) -> Table:
    names = {"cost": "cost", "lower_bound": "lower bound", "gap": "gap", "risk": "nested risk"}
    names |= {"min_risk": "least risk", "min_cost": "least cost"}
    shown = [key for key in names if result[key] is not None]
    row = [format(result[key], ".2%" if key == "gap" else ".7g") for key in shown]
    return Table("Exact values from the start", [names[key] for key in shown], [row])

"""`riskdp solve`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from planners.cli import frontier, requests
from planners.cli.planning import Planned, PlanRequest
from planners.cli.running import draw_behaviour
from planners.cli.settings import Solve
from planners.dp.gaps import gap, start_value
from planners.dp.plan import Plan
from planners.report.page import Page, Table
from planners.solution import (
    Solution,
    plan_solution,
    shortfall,
    solution_of,
    spelled_price,
    summary,
)
from riskdp_gym import InputError, RiskMDP, evaluate, save_policy_table
from riskdp_gym.io.files import misleads
from riskdp_gym.io.tables.writer import write_rows
from riskdp_gym.limits.text import parse_limits
from riskdp_gym.support.checks import listed
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import say

_GRACE_SECONDS = 0.5


class _Details(NamedTuple):
    """What a page says of one kind of requirement."""

    answer: list[str]
    table: Table
    document: dict[str, Any]


def run(args: Solve) -> Page:
    _check_options(args)
    request, problem = PlanRequest(args, args.confidence), requests.problem_of(args)
    requests.require_axes(args, problem)
    if args.limit:
        found = request.within(problem)
        _save(args, found)
        title, settings = requests.describe(args.problem, problem, found.limits)
        return _page_of(args, request, found, None, title, settings)

    planned = _planned(args, request, problem)
    title, settings = requests.describe(args.problem, problem)
    settings |= {"budget": planned.plan.budget, "grid": planned.grid, "seed": args.seed}
    if planned.plan.budget is None:
        return frontier.page_of(planned, request, title, settings)
    return _page_of(args, request, _solution(planned), planned, title, settings)


def _check_options(args: Solve) -> None:
    if not args.bound and (args.limit or args.gap is not None):
        option = "--limit" if args.limit else "--gap"
        raise InputError(f"{option} needs the lower bound, so it cannot go with --no-bound")
    if args.out and misleads(args.out, (".npz", ".zip")):
        note(f"{args.out} will hold a plan, whatever its ending; for a table, give --policy-table")
    if args.limit:
        requests.refuse_unused(args, ["frontier"], "together with --limit")
    elif args.budget is None:
        reason = "without --budget, on which the policy depends"
        requests.refuse_unused(args, ["policy_table", "axes"], reason)
    if args.confidence is not None:
        requests.refuse_unused(args, ["frontier"], "together with --confidence")


def _planned(args: Solve, request: PlanRequest, problem: RiskMDP) -> Planned:
    """The plan with its bound, and with the files that hold it written."""
    budget = args.budget
    # At a confidence, the planner itself says which budget would do.
    if budget is not None and args.confidence is None:
        budget = requests.budget_of(args, problem)
    planned = request.run(problem, budget)
    plan, certificate = planned.plan, planned.certificate
    # This comes before a grid's bound, which may take a while or be interrupted.
    _save(args, solution_of(certificate) if certificate and budget is not None else plan)
    if args.frontier:
        if plan.focused and budget is not None:
            note(
                "this plan is fine only near its budget; leave --budget out for the whole frontier"
            )
        write_rows(args.frontier, [("budget", "cost"), *np.column_stack(plan.frontier()).tolist()])
        say(f"Wrote the frontier to {args.frontier}")
    return planned._replace(bound=request.bound_for(planned)) if args.bound else planned


def _save(args: Solve, result: Solution | Plan) -> None:
    if args.out:
        result.save(args.out)
        say(f"Wrote the plan to {args.out}")


def _solution(planned: Planned) -> Solution:
    plan, bound, budget = planned.plan, planned.bound, planned.plan.budget
    assert budget is not None
    if planned.certificate:
        found = solution_of(planned.certificate)
        return found if bound else dataclasses.replace(found, lower_bound=np.nan, gap=np.nan)
    if bound is None:
        return plan_solution(plan)
    return plan_solution(plan, start_value(bound, budget), gap(plan, bound, budget))


def _page_of(
    args: Solve,
    request: PlanRequest,
    found: Solution,
    planned: Planned | None,
    title: str,
    settings: dict[str, Any],
) -> Page:
    """For either kind of requirement. `planned` has what only a nested budget's plan can tell."""
    if args.policy_table:
        save_policy_table(found.problem, found, args.policy_table)
        say(f"Wrote the policy to {args.policy_table}")
    details = _of_budget(found, planned, request) if planned else _of_limits(found)
    document = settings | {
        "cost": found.cost,
        "lower_bound": found.lower_bound,
        "gap": found.gap,
        "gap_stopped": found.stopped,
        "coin_cost": found.coin_cost,
        "min_cost": found.least_cost,
        "randomised": found.randomised,
        "confidence": found.confidence and dataclasses.asdict(found.confidence),
    }

    def draw(figures: Any) -> list[Any]:
        behaviour = draw_behaviour(found.problem, found, args.axes)
        if planned is None or found.confidence:
            return behaviour
        return [*behaviour, figures.plot_frontier(planned.plan, planned.bound, found.budget)]

    answer = [text for text in (str(found.confidence or ""), *details.answer) if text]
    is_interrupted = planned is not None and planned.interrupted
    document |= details.document
    return Page(
        title, answer, [details.table], document, settings, draw, interrupted=is_interrupted
    )


def _of_limits(found: Solution) -> _Details:
    limits = list(zip(parse_limits(found.limits), found.values, found.prices, strict=True))
    rows = [
        [limit.text, limit.spelled(value), spelled_price(limit, price)]
        for limit, value, price in limits
    ]
    footnote = "Values are exact, or rounded against the policy."
    table = Table("Every limit holds", ["limit", "value", "price"], rows, footnote)
    listing = [
        {"limit": limit.text, "value": value, "price": price} for limit, value, price in limits
    ]
    return _Details([summary(found), shortfall(found)], table, {"limits": listing})


def _of_budget(found: Solution, planned: Planned, request: PlanRequest) -> _Details:
    risk, first = _risk(found, request), _first_controls(found)
    shares = None if planned.bound is None else np.array([found.gap])
    document = frontier.plan_document(planned, request, shares) | {
        "risk": risk,
        "first_control": next(iter(first.values())) if len(first) == 1 else None,
        "first_controls": first,
    }
    is_charged = planned.bound is not None and planned.bound.problem is not found.problem
    answer = summary(found, is_charged and found.confidence is not None)
    answer += f" The plan's nested risk is {risk:.7g}."
    if found.coin_cost is not None:
        answer += f" A randomised policy, which tosses a coin, costs {found.coin_cost:.7g}."
    steps = listed([f"{control} in state {state}" for state, control in first.items()], 5)
    first_step = f"The first control is {steps}. '--policy-table FILE.csv' exports every decision."
    why = frontier.ending(request, planned, document | {"budget": found.budget})

    figures: dict[str, Any] = {
        "cost": found.cost,
        "lower bound": found.lower_bound,
        "gap": found.gap,
    }
    figures |= {"nested risk": risk, "least risk": document["min_risk"]}
    figures["least cost"] = found.least_cost
    shown = {name: value for name, value in figures.items() if not np.isnan(value)}
    row = [format(value, ".2%" if name == "gap" else ".7g") for name, value in shown.items()]
    table = Table("Exact values from the start", list(shown), [row])
    return _Details([answer, first_step, why], table, document)


def _risk(found: Solution, request: PlanRequest) -> float:
    """By running the plan. If the time is up, it is the budget that the plan starts with."""
    left = request.seconds_left()
    try:
        with time_limit(None if left is None else max(left, 0) + _GRACE_SECONDS):
            return evaluate(found.problem, found).risk
    except OutOfTime:
        note("no time was left to run the plan, so its risk is given as the budget that it keeps")
        core = found.env.unwrapped.core
        return float(core.budgets(core.starts).max())


def _first_controls(found: Solution) -> dict[str, str]:
    """By label, for each start state."""
    starts, problem = found.env.unwrapped.core.starts, found.problem
    controls = found.policy.predict(starts)[0][:, 0]
    return {
        problem.state_labels[state]: problem.control_labels[control]
        for state, control in zip(starts[:, 1], controls, strict=True)
    }

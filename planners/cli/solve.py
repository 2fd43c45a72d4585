"""`riskdp solve`."""

import dataclasses
import math
from typing import Any

import numpy as np

from planners.cli import limits, requests
from planners.cli.planning import Planned, PlanRequest
from planners.cli.running import draw_behaviour
from planners.cli.settings import Solve
from planners.dp.bound.lower import lower_bound
from planners.dp.gaps import gaps, start_value
from planners.dp.plan import Plan
from planners.report.page import Page, Table
from planners.solution import environment_for
from riskdp_gym import Evaluation, InputError, RiskMDP, budget_range, evaluate, save_policy_table
from riskdp_gym.budgets.extremes import least_cost
from riskdp_gym.io.files import misleads
from riskdp_gym.io.tables.writer import write_rows
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of
from riskdp_gym.support.checks import listed
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import say

_TABLE_ROWS = 11
_GRACE_SECONDS = 0.5


def run(args: Solve) -> Page:
    if not args.bound and (args.limit or args.gap is not None):
        option = "--limit" if args.limit else "--gap"
        raise InputError(f"{option} needs the lower bound, so it cannot go with --no-bound")
    if args.out and misleads(args.out, (".npz", ".zip")):
        note(f"{args.out} will hold a plan, whatever its ending; for a table, give --policy-table")
    if args.limit:
        return limits.solve(args)
    request = PlanRequest(args, args.confidence)
    if args.budget is None:
        requests.refuse_unused(
            args, ["policy_table", "axes"], "without --budget, on which the policy depends"
        )
    problem, budget = requests.problem_of(args), args.budget
    requests.require_axes(args, problem)
    if args.confidence is not None:  # the planner then says which budget would do
        requests.refuse_unused(args, ["frontier"], "together with --confidence")
    elif budget is not None:
        budget = requests.budget_of(args, problem)
    planned = request.run(problem, budget)
    confidence = planned.certificate and planned.certificate.confidence
    if confidence:
        budget = planned.plan.budget
    plan, bound = planned.plan, _save_and_bound(args, request, planned)
    if args.frontier and plan.focused and budget is not None:
        note("this plan is fine only near its budget; leave --budget out for the whole frontier")
    steps = np.column_stack(plan.frontier()).tolist()
    if args.frontier:
        write_rows(args.frontier, [("budget", "cost"), *steps])
        say(f"Wrote the frontier to {args.frontier}")

    title, settings = requests.describe(args.problem, problem)
    settings |= {"budget": budget, "grid": planned.grid, "seed": args.seed}
    env = None if budget is None else environment_for(problem, plan, budget=budget)
    exact, first = (_values(env, plan, request), _first_controls(env, plan)) if env else (None, [])
    if args.policy_table:
        save_policy_table(env, plan, args.policy_table)
        say(f"Wrote the policy to {args.policy_table}")
    if planned.certificate and confidence:  # its bound may be for a problem with charges
        shares = bound and np.array([planned.certificate.gap])
    else:
        shares = None if bound is None else gaps(plan, bound, budget)
    document = settings | {
        "cost": exact and exact.cost,
        "risk": exact and exact.risk,
        "first_control": first[0][1] if len(first) == 1 else None,
        "first_controls": dict(first),
        "lower_bound": None if budget is None or bound is None else start_value(bound, budget),
        "gap": None if shares is None else float(np.median(shares)),
        "largest_gap": None if shares is None else float(shares.max()),
        "gap_stopped": planned.certificate and planned.certificate.stopped,
        "target_met_share": None if shares is None else float(np.mean(shares <= request.target)),
        "coin_cost": planned.certificate and planned.certificate.coin_cost,
        "confidence": confidence and dataclasses.asdict(confidence),
        "min_risk": budget_range(problem)[0],
        "min_cost": least_cost(problem),
        "exact": plan.exact,
        "frontier": [{"budget": level, "cost": cost} for level, cost in steps],
    }
    tables = [trade_off_table(plan, bound)] if budget is None else [_result_table(document)]

    def draw(figures: Any) -> list[Any]:
        policy = (
            [figures.plot_policy(plan, states=problem.start_states)]
            if env is None
            else draw_behaviour(env, plan, args.axes)
        )
        frontier = [] if confidence else [figures.plot_frontier(plan, bound, budget)]
        return frontier + policy if env is None else policy + frontier

    charges = bound is not None and bound.problem is not problem
    answer = [_answer(document, problem, bool(confidence) and charges), *_first_step(first)]
    answer = [*[str(confidence)] * bool(confidence), *answer, _ending(request, planned, document)]
    return Page(title, answer, tables, document, settings, draw, interrupted=planned.interrupted)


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


def _save_and_bound(args: Solve, request: PlanRequest, planned: Planned) -> Any:
    plan = planned.plan
    if args.out:  # before the bound, which may take a while or be interrupted
        plan.save(args.out)
        say(f"Wrote the plan to {args.out}")
    if not args.bound:
        return None
    if request.kind == "exact" and plan.exact:
        return plan
    if planned.certificate:
        return planned.certificate.bound
    return lower_bound(plan.problem, **request.options)


def _values(env: Any, plan: Plan, request: PlanRequest) -> Evaluation:
    """By running the plan. If the time is up, they are its own figures, whose risk is a bound."""
    left, budget = request.seconds_left(), env.unwrapped.budget
    try:
        with time_limit(None if left is None else max(left, 0) + _GRACE_SECONDS):
            return evaluate(env, plan)
    except OutOfTime:
        note("no time was left to run the plan, so its risk is given as the budget that it keeps")
        core = env.unwrapped.core
        return Evaluation(start_value(plan, budget), float(core.budgets(core.starts).max()), 0.0)


def _first_controls(env: Any, plan: Plan) -> list[tuple[str, str]]:
    """By label, for each start state."""
    starts, problem = env.unwrapped.core.starts, plan.problem
    controls = plan.predict(starts)[0][:, 0]
    return [
        (problem.state_labels[x], problem.control_labels[u])
        for x, u in zip(starts[:, 1], controls, strict=True)
    ]


def _first_step(first: list[tuple[str, str]]) -> list[str]:
    steps = listed([f"{control} in state {state}" for state, control in first], 5)
    return (
        [f"The first control is {steps}. '--policy-table FILE.csv' exports every decision."]
        if first
        else []
    )


def _answer(result: dict[str, Any], problem: RiskMDP, is_charged: bool) -> str:
    first, last = result["frontier"][0], result["frontier"][-1]
    if result["budget"] is not None:
        budget, cost, bound, gap = (result[key] for key in ("budget", "cost", "lower_bound", "gap"))
        answer = f"Within a budget of {budget:.7g}, the plan costs {cost:.7g} on average"
        if bound is not None:
            excess = cost - bound if gap else 0
            answer += (
                f", and{', once pairs with few steps are charged more risk,' * is_charged} no "
                f"deterministic policy costs less than {bound:.7g}. They differ by "
                f"{excess:.3g}, a gap of {gap:.2%}"
            )
        answer += f". The plan's nested risk is {result['risk']:.7g}."
        if result["coin_cost"] is not None:
            answer += f" A randomised policy, which tosses a coin, costs {result['coin_cost']:.7g}."
        return answer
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


def _ending(request: PlanRequest, planned: Planned, result: dict[str, Any]) -> str:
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


def _result_table(result: dict[str, Any]) -> Table:
    names = {"cost": "cost", "lower_bound": "lower bound", "gap": "gap", "risk": "nested risk"}
    names |= {"min_risk": "least risk", "min_cost": "least cost"}
    shown = [key for key in names if result[key] is not None]
    row = [format(result[key], ".2%" if key == "gap" else ".7g") for key in shown]
    return Table("Exact values from the start", [names[key] for key in shown], [row])

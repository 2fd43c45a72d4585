"""`riskdp validate`."""

import dataclasses
from typing import Any

from planners.cli import requests
from planners.cli.planning import PlanRequest
from planners.cli.settings import Validate
from planners.comparing.agents import AGENTS, BASELINES, Setup
from planners.dp.plan import Plan
from planners.report.page import Page, Table
from riskdp_gym import InputError, RiskMDP, Validation, load_problem, simulate, validate
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.evaluation.validation import require_confidence
from riskdp_gym.model.mdp import same_dynamics
from riskdp_gym.support.checks import one_of, whole_number

_PLANNING = ("grid", "span", "points", "max_points", "gap", "seconds", "node_limit", "threads")


def run(args: Validate) -> Page:
    require_confidence(args.confidence)
    whole_number(args.episodes, "episodes")
    if args.problem is None and args.plan is None:
        raise InputError("give a PROBLEM to solve and validate, or a saved --plan")
    plan = None if args.plan is None else Plan.load(args.plan)
    problem = requests.problem_of(args) if plan is None else _problem_for(plan, args)
    if plan is not None and args.budget is None:
        args = dataclasses.replace(args, budget=plan.budget)
    budget = requests.budget_of(args, problem)
    title, settings = requests.describe(str(args.problem or args.plan), problem)
    settings |= {"budget": budget, "policy": args.policy or "plan", "seed": args.seed}
    if args.policy in (None, "plan"):
        if plan is None:
            planned = PlanRequest(args).run(problem, budget)
            if planned.interrupted:
                raise KeyboardInterrupt
            plan, settings["grid"] = planned.plan, planned.grid
        env, policy = requests.environment_of(plan, problem, budget), plan
    else:
        requests.refuse_unused(args, ("plan", *_PLANNING), "to a baseline")
        regions = DEFAULT_REGIONS if args.regions is None else args.regions
        agent = AGENTS[one_of(args.policy, "policy", BASELINES)]
        env, policy = agent.build(Setup(problem, budget, regions, 0, 0), args.seed, lambda *_: None)
    result = validate(env, policy, args.episodes, args.seed, args.confidence, args.threshold)
    settings |= {
        "threshold": result.budget,
        "episodes": args.episodes,
        "confidence": args.confidence,
    }

    def draw(figures: Any) -> list[Any]:
        costs = figures.plot_costs(simulate(env, policy, args.episodes, args.seed))
        if plan is None:
            return [costs]
        return [figures.plot_budget_paths(env, plan, seed=args.seed), costs]

    document = validation_document(result) | settings
    violation = result.verdict == "violated"
    return Page(
        title, [str(result)], [validation_table(result)], document, settings, draw, violation
    )


def validation_document(result: Validation) -> dict[str, Any]:
    document = dataclasses.asdict(result)
    exact = {f"exact_{name}": value for name, value in document.pop("exact").items()}
    return document | exact | {"explanation": str(result)}


def validation_table(result: Validation) -> Table:
    rows = [
        [name, f"{estimate:.6g}", f"{low:.6g} to {high:.6g}", f"{exact:.6g}"]
        for name, estimate, (low, high), exact in (
            ("expected cost", result.cost, result.cost_interval, result.exact.cost),
            ("nested risk", result.risk, result.risk_interval, result.exact.risk),
        )
    ]
    return Table(
        f"Monte Carlo, {result.episodes:,} episodes: {result.verdict}",
        ["", "estimate", f"{100 * result.confidence:g}% interval", "exact"],
        rows,
        "The nested risk is not a statistic of episode totals: an episode whose risk costs sum to "
        "more than the budget is no violation.",
    )


def _problem_for(plan: Plan, args: Validate) -> RiskMDP:
    requests.refuse_unused(args, ("regions", *_PLANNING), "to a saved plan, which has its grid")
    if args.problem is None:
        requests.refuse_unused(
            args, ("settings", "encoding", "decimal", "model"), "to a saved plan"
        )
        problem = load_problem(plan.problem, **requests.overrides_of(args))
    else:
        problem = requests.problem_of(args)
    if not same_dynamics(problem, plan.problem):
        raise InputError(
            f"{args.plan} was made for another problem, {plan.problem!r}; the file holds that "
            "problem, so give --plan alone, or solve again"
        )
    return problem

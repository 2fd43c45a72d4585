"""`riskdp demo --paper`, and `--json`: the example of Chow and Pavone."""

from typing import Any

from planners.cli import requests
from planners.cli.frontier import trade_off_table
from planners.cli.running import draw_behaviour
from planners.cli.settings import Demo
from planners.cli.validate import validation_document, validation_table
from planners.dp.gaps import start_value
from planners.dp.plan import Plan
from planners.limits_policy import environment_for
from planners.report.page import Page, Table
from planners.to_gap import solve_to_gap
from riskdp_gym import load_problem, simulate, validate

_BUDGET = 1.2


def run(args: Demo) -> Page:
    problem = load_problem("paper")
    certificate = solve_to_gap(problem, budget=_BUDGET)
    plan = certificate.plan
    env = environment_for(problem, plan, budget=_BUDGET)
    result = validate(env, plan, seed=args.seed)
    episode = _episode(env, plan, args.seed)
    title, settings = requests.describe("paper", problem)
    settings |= {
        "budget": _BUDGET,
        "regions": None,
        "lower_bound": start_value(certificate.bound, _BUDGET),
        "episodes": result.episodes,
        "seed": args.seed,
    }
    verdict, *details = str(result).split("\n")
    answer = [
        f"In Chow and Pavone's example, the plan keeps its nested risk within {_BUDGET} and costs "
        f"{start_value(plan, _BUDGET):.6g} on average. No deterministic policy that does so "
        f"costs less than {settings['lower_bound']:.6g}.",
        verdict,
    ]
    rows = [[f"{value:.4g}" for value in step.values()] for step in episode]
    steps = Table(
        "One episode in the Gymnasium environment",
        [name.replace("_", " ") for name in episode[0]],
        rows,
        "Each action is a control and a next budget for every outcome.",
    )

    def draw(figures: Any) -> list[Any]:
        return [
            figures.plot_frontier(plan, certificate.bound, _BUDGET),
            *draw_behaviour(env, plan),
            figures.plot_budget_paths(env, plan, seed=args.seed),
            figures.plot_costs(simulate(env, plan, seed=args.seed)),
        ]

    tables = [trade_off_table(plan, None), steps, validation_table(result)]
    document = validation_document(result) | settings | {"episode": episode}
    return Page(title, answer, tables, document, settings, draw, result.breached, closing=details)


def _episode(env: Any, plan: Plan, seed: int) -> list[dict[str, float]]:
    observation, info = env.reset(seed=seed)
    steps, terminated = [], False
    while not terminated:
        action, _ = plan.predict(observation)
        stage, state, _ = observation.tolist()
        step = {"stage": stage, "state": state, "budget": info["budget"], "control": int(action[0])}
        observation, reward, terminated, _, info = env.step(action)
        steps.append(
            step | {"cost": -reward, "risk_cost": info["cost"], "next_budget": info["budget"]}
        )
    return steps

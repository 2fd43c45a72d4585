"""`riskdp demo`: a small story."""

from typing import Any

import gymnasium as gym

from planners import baselines
from planners.cli import paper_demo, requests
from planners.cli.running import draw_behaviour
from planners.cli.settings import Demo
from planners.dp.solve import solve_adaptive
from planners.limits_policy import environment_for
from planners.report.page import Page, Table
from riskdp_gym import Controller, evaluate, load_problem, validate

_BUDGET = 12.0
_STORY = (
    "A worn pump can burst, and spill 10 litres of oil. Each week you may run it for free, slow it "
    "down at a cost of 1, or repair it for 5. The nested risk is the spill that a pessimist "
    f"expects, who counts only the worse half of each week's outcomes. We allow {_BUDGET:g} litres."
)
_NEXT = "Next, try a tighter budget:  riskdp solve pump --budget 6 --report pump.html"


def run(args: Demo) -> Page:
    if args.paper or args.json:
        return paper_demo.run(args)
    problem = load_problem("pump")
    plan = solve_adaptive(problem, progress=False)  # it has far less to compile than the search
    env = environment_for(problem, plan, budget=_BUDGET)
    result = validate(env, plan, seed=args.seed)
    plain = gym.make("riskdp_gym/Plain-v0", problem=problem)
    policies = {
        "always run": evaluate(plain, baselines.unconstrained(problem)),
        "never risk a burst": evaluate(plain, baselines.least_risk(problem)),
        "the plan": evaluate(env, plan),
    }
    rows = [[name, f"{own.cost:.1f}", f"{own.risk:.1f}"] for name, own in policies.items()]
    table = Table("Three policies", ["policy", "expected cost", "nested risk"], rows)
    closing = [_episode(env, plan), str(result).partition("\n")[0], _NEXT]

    def draw(figures: Any) -> list[Any]:
        frontier = figures.plot_frontier(plan, budget=_BUDGET)
        return [figures.plot_verdict(result), *draw_behaviour(env, plan), frontier]

    settings = requests.describe("pump", problem)[1] | {"budget": _BUDGET, "seed": args.seed}
    title = "Twelve weeks with a pump"
    return Page(title, [_STORY], [table], {}, settings, draw, result.breached, closing=closing)


def _episode(env: Any, plan: Any) -> str:
    controller = Controller(env, plan)
    controller.reset("good")
    controller.step("worn", 0)
    first = controller.control_label
    controller.step("good", -2)
    controller.step("worn", 0)
    return (
        f"If the pump wears in the first week, the plan says: {first}. Should it burst and wear "
        f"again, {controller.budget:.0f} litres of the budget are left, and the plan says: "
        f"{controller.control_label}."
    )

"""`riskdp simulate`."""

from typing import Any

from planners.cli import running
from planners.cli.limits import spelled_values
from planners.cli.settings import Simulate
from planners.report.page import Page, Table
from planners.report.totals import QUANTILES, summarise
from planners.solution import limits_of
from riskdp_gym import Traces, evaluate, trace
from riskdp_gym.evaluation.running.traces import TRACE_COLUMNS
from riskdp_gym.model.horizon import episode_limit, is_endless
from riskdp_gym.support.checks import whole_number
from riskdp_gym.support.progress import say

_ENDLESS_STEPS = 20  # of an episode, to print
_NOT_NESTED = (
    "These describe the totals of single episodes. None of them is the nested risk, which is what "
    "the budget limits: an episode whose risk costs sum to more than the budget is no violation."
)


def run(args: Simulate) -> Page:
    whole_number(args.episodes, "episodes")
    whole_number(args.show, "--show", least=1 if args.animation else 0)
    problem, saved = running.load(args)
    length = episode_limit(problem, args.max_episode_steps)
    env, policy, title, settings = running.subject_of(args, problem, saved, length)
    traces, exact = trace(env, policy, args.episodes, args.seed), evaluate(env, policy)
    if args.out:
        traces.save(args.out)
        say(f"Wrote {traces.lengths.sum():,} steps to {args.out}")
    if args.animation:
        from planners.report.files import save_animation

        save_animation(env, traces, args.show, args.animation)
        say(f"Wrote the animation to {args.animation}")

    settings |= {"episodes": args.episodes}
    totals = {
        "cost": summarise(traces.totals.costs),
        "risk cost": summarise(traces.totals.risk_costs),
    }
    answer = (
        f"In {args.episodes:,} episodes the total cost had a mean of {totals['cost']['mean']:.6g}; "
        f"its exact mean is {exact.cost:.6g}. "
    )
    limits = limits_of(env)
    for limit, own in zip(limits, traces.totals.limits, strict=True):
        if limit.kind != "visit" and limit.subject not in ("cost", "risk_cost"):
            totals[limit.subject] = summarise(own)
    answer += spelled_values(env, exact.limits) or (
        f"The exact nested risk is {exact.risk:.6g}, against a budget of {settings['budget']:.6g}."
    )
    if length:
        settings |= {"max_episode_steps": length}
        answer += (
            f" The exact values are for all stages. Episodes were cut after {length:,} steps"
            + f"; the later ones have {problem.discount**length:.2g} of the weight"
            * (problem.discount < 1)
            + "."
        )
    header = ["total", "mean", *(f"{level:.0%} quantile" for level in QUANTILES), "worst 5% (CVaR)"]
    rows = [[name, *(f"{value:.5g}" for value in own.values())] for name, own in totals.items()]
    has_budgets = env.unwrapped.core.constrained and not limits
    tables = [steps_table(traces, args.show, has_budgets)] if args.show else []
    keys = [name.replace(" ", "_") for name in TRACE_COLUMNS]
    document = settings | {
        "exact_cost": exact.cost,
        "exact_risk": exact.risk,
        "total_cost": totals["cost"],
        "total_risk_cost": totals["risk cost"],
        "steps": [dict(zip(keys, row, strict=True)) for row in traces.rows(args.show)],
    }
    if limits:
        values = zip(limits, exact.limits, strict=True)
        document["limits"] = [{"limit": limit.text, "value": value} for limit, value in values]
        document["exact_risk"] = None

    def draw(figures: Any) -> list[Any]:
        fans = ["cost", "risk cost", *["budget"] * has_budgets]
        return [
            *running.draw_behaviour(env, policy, args.axes),
            *(figures.plot_fan(traces, quantity) for quantity in fans),
            figures.plot_costs(traces.totals),
            figures.plot_risk_costs(traces.totals),
        ]

    tables.append(Table("The totals of an episode", header, rows, _NOT_NESTED * (not limits)))
    return Page(title, [answer], tables, document, settings, draw)


def steps_table(traces: Traces, episodes: int, has_budgets: bool) -> Table:
    def cell(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)

    shown = _ENDLESS_STEPS if is_endless(traces.problem) else traces.problem.horizon
    kept = [i for i, name in enumerate(TRACE_COLUMNS) if has_budgets or "budget" not in name]
    rows = [[cell(row[i]) for i in kept] for row in traces.rows(episodes) if row[1] < shown]
    return Table(
        "Sample episodes",
        [TRACE_COLUMNS[i] for i in kept],
        rows,
        "'--out FILE.csv' exports every step.",
    )

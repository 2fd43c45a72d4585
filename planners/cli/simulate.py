"""`riskdp simulate`."""

from collections.abc import Sequence
from typing import Any

from planners.cli import running
from planners.cli.settings import Simulate
from planners.report.page import Page, Table
from planners.report.totals import QUANTILES, summarise
from riskdp_gym import Evaluation, Traces
from riskdp_gym.evaluation.exact.graph import graph_of
from riskdp_gym.evaluation.exact.question import question_of
from riskdp_gym.evaluation.exact.values import evaluate_question, spelled_range
from riskdp_gym.evaluation.running.decisions import in_own_terms
from riskdp_gym.evaluation.running.rollouts import seeded
from riskdp_gym.evaluation.running.traces import TRACE_COLUMNS, trace_graph
from riskdp_gym.limits.text import Limit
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
    subject = running.subject_of(args, problem, saved, length)
    setting, policy, requirement, title, settings = subject
    question = question_of(setting, policy, **requirement)
    graph, limits = graph_of(question), question.limits
    traces = trace_graph(
        in_own_terms(graph, setting, "a trace"), args.episodes, seeded(args.seed), length
    )
    exact = evaluate_question(question, graph)[0]
    if args.out:
        traces.save(args.out)
        say(f"Wrote {traces.lengths.sum():,} steps to {args.out}")
    if args.animation:
        from planners.report.files import save_animation

        save_animation(subject.env(), traces, args.show, args.animation)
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
    for limit, sums in zip(limits, traces.totals.limits, strict=True):
        if limit.kind != "visit" and limit.subject not in ("cost", "risk_cost"):
            totals[limit.subject] = summarise(sums)
    answer += _requirement_words(exact, limits, question.budget)
    if length:
        settings |= {"max_episode_steps": length}
        answer += f" The exact values are for all stages. Episodes were cut after {length:,} steps"
        if problem.discount < 1:
            answer += f"; the later ones have {problem.discount**length:.2g} of the weight"
        answer += "."
    header = ["total", "mean", *(f"{level:.0%} quantile" for level in QUANTILES), "worst 5% (CVaR)"]
    rows = [[name, *(f"{value:.5g}" for value in own.values())] for name, own in totals.items()]
    has_budgets = running.shows_budgets(traces, bool(limits))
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
        document["limits"] = [
            {"limit": limit.text, "value": value, "range": ends}
            for limit, value, ends in zip(limits, exact.limits, exact.limit_ranges, strict=True)
        ]
        document["exact_risk"] = None

    def draw(figures: Any) -> list[Any]:
        fans = ["cost", "risk cost", *["budget"] * has_budgets]
        return [
            *running.draw_behaviour(setting, policy, args.axes),
            *(figures.plot_fan(traces, quantity) for quantity in fans),
            figures.plot_costs(traces.totals),
            figures.plot_risk_costs(traces.totals),
        ]

    tables.append(Table("The totals of an episode", header, rows, _NOT_NESTED * (not limits)))
    return Page(title, [answer], tables, document, settings, draw)


def _requirement_words(exact: Evaluation, limits: Sequence[Limit], budget: float | None) -> str:
    if not limits:
        against = "" if budget is None else f", against a budget of {budget:.6g}"
        return f"The exact nested risk is {exact.risk:.6g}{against}."
    sentences = []
    for limit, (low, high) in zip(limits, exact.limit_ranges, strict=True):
        value = "exact value" if limit.spelled(low) == limit.spelled(high) else "value"
        sentences.append(f"For {limit.text}, the {value} is {spelled_range(limit, low, high)}.")
    return " ".join(sentences)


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

"""`riskdp compare`."""

from typing import Any

from planners.cli import requests
from planners.cli.settings import Compare
from planners.comparing.comparison import DEFAULT_AGENTS, compare
from planners.progress import say
from planners.report.page import Page, Table
from riskdp_gym.budgets.grid import DEFAULT_REGIONS


def run(args: Compare) -> Page:
    problem = requests.problem_of(args)
    names = (
        " ".join([*(args.agents or ()), *(args.more_agents or ())])
        .replace(",", " ")
        .lower()
        .split()
    )
    comparison = compare(
        problem,
        names or DEFAULT_AGENTS,
        budget=requests.budget_of(args, problem),
        regions=DEFAULT_REGIONS if args.regions is None else args.regions,
        steps=args.steps,
        seeds=args.seeds,
        episodes=args.episodes,
        out=args.out,
        jobs=args.jobs,
        scheduler=args.scheduler,
    )
    if args.out:
        say(f"Wrote results.json, results.csv and curves.csv to {args.out}")
    rows = comparison.rows()
    title, settings = requests.describe(args.problem, problem)
    settings = comparison.settings | settings | {"seeds": list(range(args.seeds)), "span": "wide"}

    def draw(figures: Any) -> list[Any]:
        learnt = any(run.curve for run in comparison.runs)
        curves = [figures.plot_learning_curves(comparison)] if learnt else []
        return [figures.plot_agents(comparison), *curves]

    # The baselines that ignore the constraint are there to show a breach, so theirs is no failure.
    violation = any(row["constrained"] and row["verdict"] == "violated" for row in rows)
    answer = _answer(rows, comparison.budget, comparison.plan.exact)
    return Page(title, answer, [_table(rows)], comparison.as_dict(), settings, draw, violation)


def _answer(rows: list[dict[str, Any]], budget: float, exact: bool) -> list[str]:
    proof = "the least on this grid" if exact else "the best found within the work limit"
    text = f"Within a budget of {budget:.6g}, the plan costs {rows[0]['cost']:.6g}, {proof}."
    if within := [row for row in rows[1:] if row["within_budget"]]:
        best = min(within, key=lambda row: row["cost"])
        text += (
            f" Of the agents that keep the budget, {best['agent']} is cheapest, at "
            f"{best['cost']:.6g}."
        )
    if over := [row["agent"] for row in rows if row["within_budget"] is False]:
        text += f" Over budget by their exact risk: {', '.join(over)}."
    failures = [
        f"{row['agent']}: {row['failed']} of its runs failed: {row['error']}"
        for row in rows
        if row["error"]
    ]
    return [text, *failures]


def _table(rows: list[dict[str, Any]]) -> Table:
    def spread(row: dict[str, Any], name: str, form: str) -> str:
        if row[name] is None:
            return "-"
        middle, low, high = (format(row[name + end], form) for end in ("", "_min", "_max"))
        return middle if low == high else f"{middle}\n({low} to {high})"

    gap = ("gap", "+z.3g") if rows[0]["relative_gap"] is None else ("relative_gap", "+z.1%")
    cells = [
        [
            row["agent"] + ("" if row["constrained"] else " *"),
            spread(row, "cost", ".5g"),
            spread(row, *gap),
            spread(row, "risk", ".4g"),
            "\n".join(filter(None, [row["verdict"], row["failed"] and f"{row['failed']} failed"])),
            spread(row, "projected_share", ".0%"),
            spread(row, "seconds", ".1f"),
        ]
        for row in rows
    ]
    note = (
        "Cost and risk are exact: medians over the seeds, with their range. The gap is "
        "to the plan's "
        "cost. The verdict is by Monte Carlo, and 'inconclusive' means that no breach was seen. "
        "* Runs on the plain MDP, where nothing enforces the budget."
    )
    header = ["agent", "cost", "gap", "nested risk", "verdict", "repaired", "seconds"]
    return Table("Agents", header, cells, note)

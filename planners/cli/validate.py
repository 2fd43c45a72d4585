"""`riskdp validate`."""

import dataclasses
from pathlib import Path
from typing import Any

from planners.cli import requests, running
from planners.cli.settings import Validate
from planners.report.page import Page, Table
from riskdp_gym import RiskMDP, Validation, trace, validate
from riskdp_gym.evaluation.exact.values import spelled_range
from riskdp_gym.evaluation.validation.driver import require_confidence, require_margin
from riskdp_gym.evaluation.validation.verdict import LimitCheck, spelled_interval
from riskdp_gym.io.logs.reader import read_log
from riskdp_gym.limits.text import parse_limit
from riskdp_gym.model.horizon import is_endless, is_undiscounted, stages_until
from riskdp_gym.model.mdp import states_start
from riskdp_gym.problems import load_with_columns
from riskdp_gym.support.checks import whole_number

_DRAWN_EPISODES, _DRAWN_STEPS, _LISTED_OUTCOMES = 10_000, 5_000_000, 20
_EXACT_FIELDS = ("cost", "risk", "projected_share", "error")


def run(args: Validate) -> Page:
    require_confidence(args.confidence)
    require_margin(args.margin)
    whole_number(args.episodes, "episodes")
    problem, plan = running.load(args, reads_more=bool(args.world or args.log))
    if is_limited := running.is_limited(args, plan):
        requests.refuse_unused(args, ["threshold"], "to limits")
    world = _world(args, problem, is_limited)  # before planning, so that its faults show at once
    setting, policy, requirement, title, settings = running.subject_of(args, problem, plan)
    if args.threshold is not None:
        requirement = {"budget": args.threshold}
    sampling = args.episodes, args.seed, args.confidence
    result = validate(setting, policy, *sampling, margin=args.margin, world=world, **requirement)
    settings |= {"threshold": None if result.limits else result.budget, "episodes": result.episodes}
    settings |= {"confidence": args.confidence, "margin": args.margin}
    if world is not None:
        settings["world" if args.world else "log"] = args.world or args.log

    def draw(figures: Any) -> list[Any]:
        length = stages_until(problem)
        if is_undiscounted(problem):  # the longest episode is some times the mean one
            length = 10 * result.steps // (result.episodes or 100) + 1
        episodes = min(args.episodes, _DRAWN_EPISODES, _DRAWN_STEPS // length + 1)
        traces = trace(setting, policy, episodes, args.seed)
        has_budgets = running.shows_budgets(traces, bool(result.limits))
        axes = [
            *running.draw_behaviour(setting, policy, args.axes),
            figures.plot_costs(traces.totals),
        ]
        axes += [figures.plot_fan(traces, "budget")] if has_budgets else []
        for ax in axes if world is not None else ():
            ax.set_title(f"{ax.get_title()} (in the model)")
        return [figures.plot_verdict(result), *axes]

    tables = [validation_table(result)]
    for heading, column, names in (
        ("Outcomes that the model lacks", "outcome", result.unknown_outcomes),
        ("Where more data would help most", "pair", result.most_needed),
    ):
        more = f"--json lists all {len(names):,}." * (len(names) > _LISTED_OUTCOMES)
        rows = [[name] for name in names[:_LISTED_OUTCOMES]]
        tables += [Table(heading, [column], rows, more)] if names else []
    document = validation_document(result) | settings
    verdict, *details = str(result).split("\n")
    answer, closing = [verdict, *details[:-1]], details[-1:]
    return Page(title, answer, tables, document, settings, draw, result.breached, closing=closing)


def validation_document(result: Validation) -> dict[str, Any]:
    document = dataclasses.asdict(result)
    exact = document.pop("exact") or dict.fromkeys(("cost", "risk", "projected_share"))
    exact = {f"exact_{name}": value for name, value in exact.items() if name in _EXACT_FIELDS}
    if result.exact and len(result.limits) == 1:  # As `risk` is, this is then the limit's.
        exact["exact_risk"] = result.limits[0].exact
    return document | exact | {"explanation": str(result)}


def validation_table(result: Validation) -> Table:
    def row(name: str, estimate: float, ends: Any, exact: float | None) -> list[str]:
        interval = spelled_interval(ends[0], ends[1], "")
        return [name, f"{estimate:.6g}", interval, "-" if exact is None else f"{exact:.6g}"]

    known = result.exact
    rows = [row("expected cost", result.cost, result.cost_interval, known.cost if known else None)]
    rows += [_limit_row(check) for check in result.limits] or [
        row("nested risk", result.risk, result.risk_interval, known.risk if known else None)
    ]
    size = (
        f"{result.steps:,} logged steps"
        if result.source == "log"
        else f"{result.episodes:,} episodes"
    )
    return Table(
        f"Estimates from {size}",
        ["", "estimate", f"{100 * result.confidence:g}% interval", "exact"],
        rows,
        "The nested risk is not a statistic of episode totals: an episode whose risk costs sum to "
        "more than the budget is no violation." * (not result.limits),
    )


def _limit_row(check: LimitCheck) -> list[str]:
    limit = parse_limit(check.limit)
    interval = " to ".join(map(limit.spelled, check.interval))
    known = spelled_range(limit, *check.exact_range) if check.exact_range else "-"
    return [check.limit, limit.spelled(check.estimate), interval, known]


def _world(args: Validate, problem: RiskMDP, is_limited: bool) -> Any:
    if args.log is not None:
        requests.refuse_unused(args, ["world"], "together with --log")
        return read_log(args.log, problem, args.encoding, args.decimal, args.log_sheet)
    requests.refuse_unused(args, ["log_sheet"], "without --log")
    if args.world is None:
        return None
    is_table = Path(args.world).suffix.lower() in (".csv", ".tsv", ".xlsx")
    reading: dict[str, Any] = (
        {"encoding": args.encoding, "decimal": args.decimal} if is_table else {}
    )
    horizon = problem.horizon
    if is_undiscounted(problem):  # the world need not be able to end under every control
        horizon = 1
    elif is_endless(problem):
        reading |= {"discount": problem.discount, "risk_discount": problem.risk_discount}
    columns = problem.extra_costs if is_limited else ()
    world = load_with_columns(args.world, columns, horizon=horizon, risk="expectation", **reading)
    if states_start(world):
        return world
    law = problem.initial_distribution
    return world.replace(
        initial_state={problem.state_labels[x]: law[x] for x in problem.start_states}
    )

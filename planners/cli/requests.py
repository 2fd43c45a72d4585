"""From a command's arguments to a problem and a plan."""

import functools
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from planners.cli.settings import Compare, Output, Planning, ProblemSettings
from riskdp_gym import InputError, RiskMDP, budget_range, from_log, load_problem
from riskdp_gym.budgets.extremes import middle_budget
from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.io import with_until_as_ends
from riskdp_gym.io.prism import PRISM_SETTINGS, PRISM_SUFFIXES
from riskdp_gym.limits.text import Limit, further_columns, parse_limits
from riskdp_gym.model.horizon import spelled_horizon
from riskdp_gym.model.mdp import describe_risk, describe_stages
from riskdp_gym.model.settings import discount_factor, horizon_of
from riskdp_gym.problems import load_with_columns
from riskdp_gym.risk import Expectation, parse_risk
from riskdp_gym.support.checks import counted, one_of, real_number
from riskdp_gym.support.notes import held_notes, note

READING = (
    "encoding",
    "decimal",
    "model",
    "sheet",
    "extra_cost",
    "from_log",
    "period",
    "noisy",
    *PRISM_SETTINGS,
)
_NOISY = {"none": False, "cost": "cost", "risk-cost": "risk_cost", "both": True}


def problem_of(args: ProblemSettings, limits: Sequence[Limit] = ()) -> RiskMDP:
    """With what the limits need: those of --limit, or these."""
    limits = limits or limits_asked(args)
    reading = {name: getattr(args, name) for name in READING if name != "from_log"}
    reading["extra_costs"] = reading.pop("extra_cost") or None
    flags = {k: v for k, v in (overrides_of(args) | reading).items() if v is not None}
    if limits:
        flags["risk"] = "expectation"
    if not args.from_log:
        refuse_unused(args, ["period", "noisy"], "without --from-log")
        settings = dict(map(setting_of, args.settings or ())) | flags
        if args.until and Path(str(args.problem)).suffix.lower() in PRISM_SUFFIXES:
            return load_problem(str(args.problem), **settings | {"until": args.until})
        load = functools.partial(load_with_columns, str(args.problem), further_columns(limits))
        return with_ends(args, lambda **ends: load(**settings | ends))
    refuse_unused(args, ("settings", "model", "extra_cost", *PRISM_SETTINGS), "to a log")
    if missing := [name for name in ("horizon", "risk") if name not in flags]:
        raise InputError(f"a log states no {missing[0]}; give --{missing[0]}")
    if args.noisy:
        flags["noisy"] = _NOISY[one_of(args.noisy.replace("_", "-"), "--noisy", _NOISY)]
    return with_ends(
        args, lambda **ends: from_log(args.problem, **with_until_as_ends(flags | ends))
    )


def limits_asked(args: ProblemSettings) -> tuple[Limit, ...]:
    if not (texts := getattr(args, "limit", None)):
        if isinstance(args, Planning):
            refuse_unused(args, ["randomised"], "without --limit")
        return ()
    refuse_nested(args, "together with --limit")
    return parse_limits(texts)


def refuse_nested(args: ProblemSettings, reason: str) -> None:
    """A nested budget cannot yet stand beside limits."""
    is_mean = args.risk is None or parse_risk(args.risk) == Expectation()
    advice = "; state that as a limit too, such as 'cvar(risk_cost, 0.05) <= 6'"
    refuse_unused(args, ["budget", *["risk"] * (not is_mean)], reason + advice)


def with_ends(args: ProblemSettings, load: Callable[..., RiskMDP]) -> RiskMDP:
    """Load with the labels of --until. Commas part them, unless the whole text is a label."""
    if not args.until:
        return load()
    labels: set[str] = set()
    if any("," in text for text in args.until):
        with held_notes():  # the notes that still hold come with the second reading
            labels = set(load().state_labels)
    until = []
    for text in map(str.strip, args.until):
        parts = [part.strip() for part in text.split(",")]
        until += [text] if text in labels or labels.isdisjoint(parts) else parts
    return load(until=until)


def overrides_of(args: ProblemSettings) -> dict[str, Any]:
    """The settings that every problem has, checked here so that no file is blamed for them."""
    discounts = {"discount": args.discount, "risk_discount": args.risk_discount}
    for name, value in discounts.items():
        if value is not None:
            discount_factor(value, f"--{name.replace('_', '-')}")
    risk = None if args.risk is None else parse_risk(args.risk)
    text = args.horizon and args.horizon.strip().lower()
    horizon = None if text is None else horizon_of(int(text) if text.isdecimal() else text)
    return {"horizon": horizon, "risk": risk, "initial_state": args.start} | discounts


def budget_of(args: Planning | Compare, problem: RiskMDP) -> float:
    """The budget asked for, which must be feasible, or else a middle one."""
    if args.budget is None:
        least, top = budget_range(problem)
        note(
            f"no --budget was given, so it is {middle_budget(problem):.6g}: the middle of the "
            f"useful range, {least:.6g} to {top:.6g}"
        )
        return middle_budget(problem)
    require_feasible(problem, real_number(args.budget, "--budget"))
    return args.budget


def axis_names(text: str | None) -> list[str]:
    return [name for part in (text or "").split(",") if (name := part.strip())]


def require_axes(args: Planning, problem: RiskMDP) -> None:
    """Before any planning."""
    if args.axes:
        from planners.report import maps  # Matplotlib is slow to load

        maps.require_axes(problem, axis_names(args.axes))


def refuse_unused(args: Output, names: Any, reason: str) -> None:
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            flag = "--set" if name == "settings" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} does not apply {reason}")


def describe(
    source: str, problem: RiskMDP, limits: Sequence[str] = ()
) -> tuple[str, dict[str, Any]]:
    """A title, and the settings that identify the problem."""
    starts = [problem.state_labels[state] for state in problem.start_states]
    start = f"state {starts[0]}" if len(starts) == 1 else f"{len(starts):,} start states"
    size = f"{counted(problem.n_states, 'state')}, {counted(problem.n_controls, 'control')}"
    risk = "" if limits else f"risk {describe_risk(problem)}, "
    title = f"{source}: {size}, {describe_stages(problem)}, {risk}from {start}"
    ends = [problem.state_labels[state] for state in problem.end_states]
    end = f"state {ends[0]}" if len(ends) == 1 else f"one of {len(ends):,} end states"
    settings: dict[str, Any] = {
        "problem": source,
        "horizon": spelled_horizon(problem),
        "discount": problem.discount,
        "risk_discount": problem.risk_discount,
    }
    settings |= (
        {"limit_texts": list(limits)} if limits else {"risk_measure": describe_risk(problem)}
    )
    settings["start"] = starts[0] if len(starts) == 1 else start
    if not ends:
        return title, settings
    return f"{title} until {end}", settings | {"until": ends[0] if len(ends) == 1 else end}


def setting_of(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or name == "source":
        raise InputError(f"--set takes NAME=VALUE, such as states=100, not {text!r}")
    try:
        return name.replace("-", "_"), json.loads(value)
    except (ValueError, RecursionError):
        return name.replace("-", "_"), value

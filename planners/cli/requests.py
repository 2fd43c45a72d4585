"""From a command's arguments to a problem and a plan."""

import functools
import json
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from planners.cli.settings import Compare, Output, Planning, ProblemSettings
from planners.dp.plan import Plan
from planners.dp.solve import DEFAULT_POINTS, MAX_EXACT_POINTS, solve, solve_adaptive, solve_exact
from riskdp_gym import Grid, InputError, RiskDPWarning, RiskMDP, budget_range, load_problem
from riskdp_gym.budgets.extremes import middle_budget
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.model.mdp import describe_risk, describe_stages
from riskdp_gym.model.settings import discount_factor
from riskdp_gym.risk import parse_risk
from riskdp_gym.support.checks import one_of, real_number

_GRID_OPTIONS = {
    "uniform": ("regions", "span"),
    "random": ("regions", "span"),
    "adaptive": ("regions", "points"),
    "exact": ("max_points",),
}


def problem_of(args: ProblemSettings) -> RiskMDP:
    reading = {"encoding": args.encoding, "decimal": args.decimal, "model": args.model}
    flags = {k: v for k, v in (overrides_of(args) | reading).items() if v is not None}
    return load_problem(str(args.problem), **dict(map(_setting, args.settings or ())) | flags)


def overrides_of(args: ProblemSettings) -> dict[str, Any]:
    """The settings that every problem has, checked here so that no file is blamed for them."""
    discounts = {"discount": args.discount, "risk_discount": args.risk_discount}
    for name, value in discounts.items():
        if value is not None:
            discount_factor(value, f"--{name.replace('_', '-')}")
    risk = None if args.risk is None else parse_risk(args.risk)
    return {"horizon": args.horizon, "risk": risk, "initial_state": args.start} | discounts


def budget_of(args: Planning | Compare, problem: RiskMDP) -> float:
    """The budget asked for, which must be feasible, or else a middle one."""
    if args.budget is None:
        least, top = budget_range(problem)
        note = (
            f"no --budget was given, so it is {middle_budget(problem):.6g}: the middle of the "
            f"useful range, {least:.6g} to {top:.6g}"
        )
        warnings.warn(note, RiskDPWarning, stacklevel=1)
        return middle_budget(problem)
    require_feasible(problem, real_number(args.budget, "--budget"))
    return args.budget


def refuse_unused(args: Output, names: Any, reason: str) -> None:
    for name in names:
        if getattr(args, name) is not None:
            flag = "--set" if name == "settings" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} does not apply {reason}")


class GridRequest:
    """The kind of grid, its `size`, and a `solver(problem, size, **options)` for it."""

    def __init__(self, args: Planning, refining: bool = False) -> None:
        prefers_adaptive = args.points is not None or (refining and args.span is None)
        kind = args.grid or ("adaptive" if prefers_adaptive else "uniform")
        self.kind, self._span = one_of(kind, "grid", _GRID_OPTIONS), args.span or "tight"
        used = _GRID_OPTIONS[kind] + (("max_points",) if refining else ())
        unused = [name for name in ("regions", "span", "points", "max_points") if name not in used]
        refuse_unused(args, unused, f"to the {kind} grid")
        self.options: dict[str, Any] = {"node_limit": args.node_limit, "threads": args.threads}
        self.solver: Callable[..., Plan]
        if kind == "exact":
            self.solver, self.size = solve_exact, _first(args.max_points, MAX_EXACT_POINTS)
        elif kind == "adaptive":
            if args.points is not None:
                refuse_unused(args, ["regions"], "together with --points")
            from_regions = None if args.regions is None else args.regions + 1
            self.solver, self.size = (
                solve_adaptive,
                _first(args.points, from_regions, DEFAULT_POINTS),
            )
        else:
            random = functools.partial(_solve_random, seed=args.seed)
            self.solver = functools.partial(solve if kind == "uniform" else random, span=self._span)
            self.size = _first(args.regions, DEFAULT_REGIONS)

    def solve(self, problem: RiskMDP) -> Plan:
        return self.solver(problem, self.size, **self.options)

    def describe(self, plan: Plan) -> str:
        span = f", {self._span} span" if self.kind in ("uniform", "random") else ""
        return f"{self.kind}{span}, up to {plan.grid.sizes.max():,} budgets a list"


def environment_of(plan: Plan, problem: RiskMDP, budget: float) -> Any:
    return gym.make("riskdp_gym/RiskConstrained-v0", problem=problem, budget=budget, grid=plan.grid)


def describe(source: str, problem: RiskMDP) -> tuple[str, dict[str, Any]]:
    """A title, and the settings that identify the problem."""
    starts = [problem.state_labels[state] for state in problem.start_states]
    start = f"state {starts[0]}" if len(starts) == 1 else f"{len(starts):,} start states"
    title = (
        f"{source}: {problem.n_states:,} states, {problem.n_controls:,} controls, "
        f"{describe_stages(problem)}, risk {describe_risk(problem)}, from {start}"
    )
    settings = {
        "problem": source,
        "horizon": problem.horizon,
        "discount": problem.discount,
        "risk_discount": problem.risk_discount,
        "risk_measure": describe_risk(problem),
    }
    return title, settings | {"start": starts[0] if len(starts) == 1 else start}


def _solve_random(problem: RiskMDP, regions: int, span: str, seed: int, **options: Any) -> Plan:
    return solve(problem, grid=Grid.random(problem, regions, span, seed), **options)


def _first(*values: Any) -> Any:
    return next(value for value in values if value is not None)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or name == "source":
        raise InputError(f"--set takes NAME=VALUE, such as states=100, not {text!r}")
    try:
        return name.replace("-", "_"), json.loads(value)
    except (ValueError, RecursionError):
        return name.replace("-", "_"), value

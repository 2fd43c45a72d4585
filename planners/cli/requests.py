"""From a command's arguments to a problem and a plan."""

import functools
import json
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from planners.dp.plan import Plan
from planners.dp.solve import DEFAULT_POINTS, MAX_EXACT_POINTS, solve, solve_adaptive, solve_exact
from riskdp_gym import Grid, InputError, RiskDPWarning, RiskMDP, budget_range, load_problem
from riskdp_gym.budgets.extremes import middle_budget
from riskdp_gym.budgets.grid import DEFAULT_REGIONS, require_feasible
from riskdp_gym.model.mdp import describe_risk
from riskdp_gym.risk import parse_risk
from riskdp_gym.support.checks import one_of, real_number

_GRID_OPTIONS = {
    "uniform": ("regions", "span"),
    "random": ("regions", "span"),
    "adaptive": ("regions", "points"),
    "exact": ("max_points",),
}


def problem_of(args: SimpleNamespace) -> RiskMDP:
    settings = dict(map(_setting, args.settings or ()))
    flags = {
        name: getattr(args, name) for name in ("horizon", "risk", "encoding", "decimal", "model")
    }
    flags["initial_state"] = args.start
    if args.risk is not None:
        flags["risk"] = parse_risk(args.risk)  # here, so that its faults are not blamed on the file
    return load_problem(
        args.problem, **settings | {k: v for k, v in flags.items() if v is not None}
    )


def budget_of(args: SimpleNamespace, problem: RiskMDP) -> float:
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


def refuse_unused(args: SimpleNamespace, names: Any, reason: str) -> None:
    for name in names:
        if getattr(args, name) is not None:
            flag = "--set" if name == "settings" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} does not apply {reason}")


class GridRequest:
    """The kind of grid, its `size`, and a `solver(problem, size, **options)` for it."""

    def __init__(self, args: SimpleNamespace, refining: bool = False) -> None:
        prefers_adaptive = args.points is not None or (refining and args.span is None)
        kind = args.grid or ("adaptive" if prefers_adaptive else "uniform")
        self.kind, self._span = one_of(kind, "grid", _GRID_OPTIONS), args.span or "tight"
        used = _GRID_OPTIONS[kind] + (("max_points",) if refining else ())
        unused = [name for name in ("regions", "span", "points", "max_points") if name not in used]
        refuse_unused(args, unused, f"to the {kind} grid")
        self.options = {"node_limit": args.node_limit, "threads": args.threads}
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
        f"{source}: {problem.n_states:,} states, {problem.n_controls:,} controls, horizon "
        f"{problem.horizon}, risk {describe_risk(problem)}, from {start}"
    )
    settings = {
        "problem": source,
        "horizon": problem.horizon,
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

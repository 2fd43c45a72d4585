"""From a command's options to a plan."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from planners.cli.requests import refuse_unused
from planners.cli.settings import Planning
from planners.confidence.notes import note_budget
from planners.dp.bound.lower import lower_bound
from planners.dp.certificate import Certificate, Interrupted
from planners.dp.plan import Plan, made_for
from planners.dp.search.stopping import DEFAULT_TARGET
from planners.dp.solve import DEFAULT_POINTS, MAX_EXACT_POINTS, solve, solve_adaptive, solve_exact
from planners.solution import Solution
from planners.to_gap import solve_to_gap
from planners.within import solve_within
from riskdp_gym import Grid, InputError, RiskMDP
from riskdp_gym.budgets.advice import as_worst_case
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.io.tables.cells import NumberStyle
from riskdp_gym.support.checks import one_of
from riskdp_gym.support.notes import note

_GRID_OPTIONS = {
    "uniform": ("regions", "span"),
    "random": ("regions", "span"),
    "adaptive": ("regions", "points"),
    "exact": ("max_points",),
}
_OF_GRIDS = ("grid", "regions", "span", "points", "max_points")
_OF_BACKUPS = ("node_limit", "threads")
_WRITING_SHARE = 0.2  # of --seconds, kept back where there are files to write


class Planned(NamedTuple):
    plan: Plan
    grid: str  # in words
    certificate: Certificate | None = None  # only a search for a gap has one
    interrupted: bool = False
    bound: Any = None  # a lower bound, or the plan itself if that is proved optimal


class PlanRequest:
    """The search for a gap, unless the options ask for one grid."""

    def __init__(self, args: Planning, confidence: float | None = None) -> None:
        self._began, self._confidence = time.monotonic(), confidence
        self._args, self._span = args, args.span or "tight"
        self.options: dict[str, Any] = {"node_limit": args.node_limit, "threads": args.threads}
        self.target = DEFAULT_TARGET if args.gap is None else _share(args.gap)
        if args.limit:
            refuse_unused(
                args, _OF_GRIDS + _OF_BACKUPS, "together with --limit, which needs no grid"
            )
        if confidence is not None:
            refuse_unused(args, _OF_GRIDS, "together with --confidence, which has its own grid")
        refining = args.gap is not None or args.seconds is not None
        self.kind: str | None = None
        if all(value is None for value in (args.grid, args.regions, args.span, args.points)):
            self.searches = True
            return
        prefers_adaptive = args.points is not None or (refining and args.span is None)
        kind = args.grid or ("adaptive" if prefers_adaptive else "uniform")
        self.kind, self.searches = one_of(kind, "grid", _GRID_OPTIONS), refining and kind != "exact"
        used = _GRID_OPTIONS[kind] + (("max_points", "seconds") if self.searches else ())
        names = ("regions", "span", "points", "max_points", "seconds")
        refuse_unused(args, [name for name in names if name not in used], f"to the {kind} grid")
        if args.points is not None:
            refuse_unused(args, ["regions"], "together with --points")

    def run(self, problem: RiskMDP, budget: float | None) -> Planned:
        solver, size, default_size = self._solver()
        if solver and not self.searches:
            if advice := as_worst_case(problem, budget):
                note(advice)
            plan = made_for(
                solver(problem, default_size if size is None else size, **self.options), budget
            )
            note_budget(plan, None)
            return Planned(plan, self._describe(plan))
        search: dict[str, Any] = {
            "solver": solver,
            "first_points": size,
            "max_points": self._args.max_points,
            "confidence": self._confidence,
        }
        interrupted, options = False, self.options | search
        try:
            found = solve_to_gap(
                problem, self.target, budget, seconds=self._search_seconds(), **options
            )
        except Interrupted as interruption:
            found, interrupted = interruption.certificate, True
        return Planned(found.plan, self._describe(found.plan), found, interrupted)

    def bound_for(self, planned: Planned) -> Any:
        if self.kind == "exact" and planned.plan.exact:
            return planned.plan
        if planned.certificate:
            return planned.certificate.bound
        return lower_bound(planned.plan.problem, **self.options)

    def within(self, problem: RiskMDP) -> Solution:
        limits, randomised = self._args.limit or (), self._args.randomised
        aims = self.target, randomised, self._search_seconds()
        return solve_within(problem, limits, *aims, confidence=self._confidence)

    def seconds_left(self) -> float | None:
        """Of `--seconds`, which counts from the start of the command."""
        seconds = self._args.seconds
        return None if seconds is None else seconds - (time.monotonic() - self._began)

    def _search_seconds(self) -> float | None:
        seconds, left = self._args.seconds, self.seconds_left()
        if seconds is None or left is None or not seconds > 0:
            return seconds
        files = [*self._args.outputs().values(), self._args.figures]
        return max(round(left - _WRITING_SHARE * seconds * any(files), 1), min(seconds, 0.1))

    def _solver(self) -> tuple[Callable[..., Plan] | None, int | None, int]:
        """A `solver(problem, size, **options)`, the size asked for, and its default."""
        args = self._args
        if self.kind is None:
            return None, None, 0
        if self.kind == "exact":
            return solve_exact, args.max_points, MAX_EXACT_POINTS
        if self.kind == "adaptive":
            size = args.points if args.regions is None else args.regions + 1
            return solve_adaptive, size, DEFAULT_POINTS
        solver: Any = (
            solve if self.kind == "uniform" else functools.partial(_on_random, seed=args.seed)
        )
        return functools.partial(solver, span=self._span), args.regions, DEFAULT_REGIONS

    def _describe(self, plan: Plan) -> str:
        kind = self.kind or ("focused" if plan.focused else "adaptive")
        span = f", {self._span} span" if kind in ("uniform", "random") else ""
        return f"{kind}{span}, up to {plan.grid.sizes.max():,} budgets a list"


def _on_random(problem: RiskMDP, regions: int, span: str, seed: int, **options: Any) -> Plan:
    return solve(problem, grid=Grid.random(problem, regions, span, seed), **options)


def _share(text: str) -> float:
    try:
        return NumberStyle([[text]]).number(text)
    except ValueError:
        raise InputError(f"--gap takes a share such as 1% or 0.01, not {text!r}") from None

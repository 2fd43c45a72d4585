"""Judging a user's rule against limits: how narrow the ranges are, and what they take."""

import dataclasses
import statistics
from functools import partial

import numpy as np

import riskdp_gym as rg
from scripts.benchmarks.microgrid import LIMITS, SMALL, Microgrid, present_rule
from scripts.benchmarks.timing import Rows, peak_bytes, require, side_by_side, timed

_DRAWN_SITES, _SEED = 6, 20261225
_EPISODES = 400_000


def judging() -> Rows:
    problem = SMALL.problem()
    judge = partial(rg.evaluate, problem, present_rule, limits=LIMITS)
    building, judged = side_by_side(SMALL.problem, judge, rounds=3)
    yield (
        "The rule on the small microgrid: the CVaR's range; the time, against building the problem",
        f"{_width(judge().limit_ranges[0]):.1e} of the value; {judged:.2f} s against "
        f"{building:.1f} s: **{judged / building:.2f} times**",
    )
    building, problem = timed(Microgrid().problem)
    judge = partial(rg.evaluate, problem, present_rule, limits=LIMITS)
    megabytes = peak_bytes(judge) / 1e6
    judged, result = timed(judge)
    yield (
        "The same on the full microgrid; and the memory beyond the problem's own",
        f"{_width(result.limit_ranges[0]):.1e}; {judged:.1f} s against {building:.0f} s: "
        f"{judged / building:.2f} times; **{megabytes:.0f} MB**",
    )


def drawn_sites() -> Rows:
    """Small microgrids with other outages, and limits that are harder to judge."""
    rng = np.random.default_rng(_SEED)
    found: dict[str, list[tuple[float, float]]] = {}
    for _ in range(_DRAWN_SITES):
        chances = {"outage": rng.uniform(0.001, 0.02), "recovery": rng.uniform(0.1, 0.4)}
        problem = dataclasses.replace(SMALL, **chances).problem()  # type: ignore[arg-type]
        sample = rg.simulate(problem, present_rule, _EPISODES)
        tail = float(rng.choice([0.01, 0.05, 0.1]))
        for column, totals in (("risk_cost", sample.risk_costs), ("cost", sample.costs)):
            level = float(np.quantile(totals, 1 - tail)) + 0.5
            excess = (totals - np.quantile(totals, 1 - tail)).clip(0) / tail
            # Each statistic is the mean of these terms, so the sample checks its range.
            for kind, limit, terms in (
                ("A CVaR", f"cvar({column}, {tail}) <= 1e9", excess + level - 0.5),
                ("A chance", f"chance(total({column}) > {level}) <= 1", totals > level),
            ):
                seconds, result = timed(rg.evaluate, problem, present_rule, limits=limit)
                (low, high), error = result.limit_ranges[0], 5 * terms.std() / _EPISODES**0.5
                require(low - error <= terms.mean() <= high + error, limit)
                name = f"{kind} of the {column.replace('_', ' ')}"
                found.setdefault(name, []).append((_width((low, high)), seconds))
    for name, results in found.items():
        widths, times = zip(*results, strict=True)
        yield (
            f"{name}, on {_DRAWN_SITES} drawn microgrids: the range's width; the longest time",
            f"median {statistics.median(widths):.3%}, most {max(widths):.3%}; {max(times):.1f} s",
        )


def _width(ends: tuple[float, float]) -> float:
    return (ends[1] - ends[0]) / abs(ends[1])

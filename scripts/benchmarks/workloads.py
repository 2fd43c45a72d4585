"""Problems of the size that people publish, and the default planner on them."""

import statistics
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np

import planners
import riskdp_gym as rg
from planners.dp.gaps import gaps, start_value
from scripts.benchmarks.timing import Rows, require, timed

SHARES = (0.1, 0.3, 0.6)
_LAKE = "SFFFFFFF/FFFFFFFF/FFFHFFFF/FFFFFHFF/FFFHFFFF/FHHFFFHF/FHFFHFHF/FFFHFFFG"  # Gymnasium's 8x8

solve_to_gap = partial(planners.solve_to_gap, progress=False)


def rover_map(side: int) -> list[str]:
    """Seeded ground, sand, rocks and craters, with open corners to start and end in."""
    cells = np.random.default_rng(0).choice([*".~#X"], (side, side), p=[0.72, 0.15, 0.08, 0.05])
    for corner, tile in ((slice(0, 2), "S"), (slice(side - 2, side), "G")):
        cells[corner, corner] = "."
        cells[(0, 0) if tile == "S" else (-1, -1)] = tile
    return list(map("".join, cells))


def build(table: str | None = None) -> dict[str, rg.RiskMDP]:
    load = rg.load_problem
    problems = {
        "lake": load("frozen-lake", layout=_LAKE, horizon=100, risk="expectation"),
        "machine": load("machine-replacement", levels=30, horizon=120),
        "random": load("random", outcomes=10, seed=7, horizon=50, risk="cvar:0.3"),
        "shop": load("inventory", capacity=40, max_demand=16, order_cost=10, horizon=52),
        "rover": load(
            "rover", layout=rover_map(30), unfinished_cost=180, horizon=90, risk="mean-cvar:0.2:0.3"
        ),
    }
    if table:
        problems["population"] = load(
            table, horizon=50, risk="mean-cvar:0.5:0.3", initial_state="44"
        )
    return problems


def budgets_of(problem: rg.RiskMDP) -> list[float]:
    least, top = rg.budget_range(problem)
    return [least + share * (top - least) for share in SHARES]


def warm_up() -> None:
    for name in ("machine-replacement", "inventory"):
        solve_to_gap(rg.load_problem(name, horizon=5), 0.001)


def certified(table: str | None) -> Rows:
    warm_up()
    shares = []
    for name, problem in build(table).items():
        cells = []
        for budget in budgets_of(problem):
            seconds, found = timed(solve_to_gap, problem.replace(), budget=budget)
            cost, bound = (start_value(own, budget) for own in (found.plan, found.bound))
            require(bound <= cost, f"{name}: the bound {bound} and the plan {cost}")
            cells.append(f"{cost:.6g}, gap {found.gap:.2%}, {seconds:.1f} s")
            shares.append(found.gap)
        seconds, found = timed(solve_to_gap, problem.replace())
        largest = gaps(found.plan, found.bound).max()
        cells.append(f"frontier: gap {found.gap:.2%} (largest {largest:.1%}), {seconds:.1f} s")
        yield f"`{name}`", " / ".join(cells)
    yield (
        "All budgets above",
        f"median gap {statistics.median(shares):.2%}, worst {max(shares):.2%}",
    )


def growth() -> Rows:
    warm_up()
    problems = build()
    larger = {
        "machine": ("horizon", problems["machine"].replace(horizon=1200)),
        "random": (
            "states",
            rg.load_problem("random", states=500, outcomes=10, seed=7, horizon=50, risk="cvar:0.3"),
        ),
    }
    for name, (what, large) in larger.items():
        (seconds, size), (more_seconds, more_size) = map(_time_and_peak, (problems[name], large))
        result = (
            f"{more_seconds / seconds:.1f} times the time, {more_size / size:.1f} times the memory"
        )
        yield f"Ten times the {what} of `{name}`, on 20 adaptive points", result

    program = (
        "from scripts.benchmarks.workloads import *; p = build()['rover'];"
        "solve_to_gap(p, budget=budgets_of(p)[1]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if sys.platform == "linux":
        kilobytes = subprocess.check_output([sys.executable, "-W", "ignore", "-c", program])
        yield "`rover` at its middle budget", f"{int(kilobytes) / 1e3:.0f} MB for the whole process"


def _time_and_peak(problem: rg.RiskMDP) -> tuple[float, int]:
    tracemalloc.start()
    seconds, _ = timed(planners.solve_adaptive, problem.replace(), 20, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak

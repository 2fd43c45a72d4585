"""Agents beside the plan, in one table."""

import contextlib
import dataclasses
import json
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from planners.comparing import executors
from planners.comparing.agents import AGENTS, BASELINES, FEWEST_STEPS, Setup
from planners.comparing.run import Job, Run, judge
from planners.comparing.store import VERSION, Store, settings_of
from planners.dp.plan import Plan
from planners.dp.solve import solve
from planners.progress import say
from riskdp_gym import InputError, RiskMDP
from riskdp_gym.budgets.extremes import middle_budget
from riskdp_gym.budgets.grid import DEFAULT_REGIONS
from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.io.files import FilePath, write_text
from riskdp_gym.io.table_writer import write_rows
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import one_of, real_number, whole_number

DEFAULT_AGENTS = ("baselines", "ppo")

_SPREAD = ("cost", "gap", "relative_gap", "risk", "projected_share", "seconds")
_VERDICTS = ("satisfied", "inconclusive", "violated")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The `plan` and every run; the first run is the plan's own."""

    plan: Plan
    budget: float
    runs: list[Run]
    settings: dict[str, Any]

    def rows(self) -> list[dict[str, Any]]:
        """For each agent, medians over its seeds with their `_min` and `_max`.

        `gap` is the cost less the plan's, and `relative_gap` that over the size of the plan's.
        `verdict` is the worst over the seeds.
        """
        agents = dict.fromkeys(run.agent for run in self.runs)
        return [self._row([run for run in self.runs if run.agent == agent]) for agent in agents]

    def as_dict(self) -> dict[str, Any]:
        head = {"format": "riskdp-gym comparison", "version": VERSION, "settings": self.settings}
        runs = [dataclasses.asdict(run) for run in self.runs]
        return head | {
            "budget": self.budget,
            "exact": self.plan.exact,
            "rows": self.rows(),
            "runs": runs,
        }

    def _row(self, runs: list[Run]) -> dict[str, Any]:
        agent, best = runs[0].agent, self.runs[0].cost or 0.0
        done = [dataclasses.asdict(run) for run in runs if run.error is None]
        for run in done:
            run["gap"] = run["cost"] - best
            run["relative_gap"] = run["gap"] / abs(best) if best else None
        row: dict[str, Any] = {
            "agent": agent,
            "constrained": agent == "plan" or AGENTS[agent].constrained,
            "runs": len(done),
        }
        for name in _SPREAD:
            values = [run[name] for run in done if run[name] is not None]
            for suffix, summary in (("", statistics.median), ("_min", min), ("_max", max)):
                row[name + suffix] = summary(values) if values else None  # type: ignore[operator]
        errors = dict.fromkeys(run.error for run in runs if run.error)
        return row | {
            "within_budget": all(run["within_budget"] for run in done) if done else None,
            "verdict": max((run["verdict"] for run in done), key=_VERDICTS.index, default=None),
            "failed": len(runs) - len(done),
            "error": "; ".join(errors) or None,
        }


def compare(
    problem: RiskMDP,
    agents: Sequence[str] = DEFAULT_AGENTS,
    *,
    budget: float | None = None,
    regions: int = DEFAULT_REGIONS,
    steps: int = 100_000,
    seeds: int = 3,
    episodes: int = 100_000,
    out: FilePath | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> Comparison:
    """Train and judge `agents` on the plan's wide grid, learners with the seeds 0 to `seeds` - 1.

    The folder `out` gets results.json, results.csv and curves.csv, and keeps each finished run, so
    that the same call resumes. `jobs` uses local processes, and `scheduler` a Dask cluster.
    """
    require_problem(problem)
    budget = middle_budget(problem) if budget is None else real_number(budget, "budget")
    require_feasible(problem, budget)
    if whole_number(jobs, "jobs") > 1 and scheduler:
        raise InputError("give either jobs or scheduler, not both")
    counts = whole_number(regions, "regions"), whole_number(steps, "steps", FEWEST_STEPS)
    setup = Setup(problem, budget, *counts, whole_number(episodes, "episodes"))
    wanted = _jobs(agents, whole_number(seeds, "seeds"))
    store = None if out is None else Store(out, setup)
    runs = dict(store.finished) if store else {}
    missing = [job for job in wanted if job not in runs]
    if progress and len(missing) < len(wanted):
        say(f"Resuming: {len(wanted) - len(missing)} of {len(wanted)} runs are already finished.")

    solve(problem, 1, "wide", progress=progress)  # so that the time below includes no compiling
    began = time.perf_counter()
    plan = solve(problem, regions, "wide", progress=progress)
    plan_run = judge(
        setup, Job("plan", 0), setup.constrained(), plan, time.perf_counter() - began, []
    )
    if missing:
        if progress:
            say(f"Starting {len(missing)} runs; each learner trains for up to {steps:,} steps.")
        with contextlib.closing(_start(setup, missing, jobs, scheduler)) as finishing:
            for count, run in enumerate(finishing, start=1):
                runs[Job(run.agent, run.seed)] = run
                if store:
                    store.keep(run)
                if progress:
                    result = run.error or f"cost {run.cost:.6g}, risk {run.risk:.6g}"
                    say(f"[{count}/{len(missing)}] {run.agent}, seed {run.seed}: {result}")

    settings = settings_of(setup) | {"seeds": seeds}
    comparison = Comparison(plan, budget, [plan_run, *(runs[job] for job in wanted)], settings)
    if out is not None:
        _write(comparison, Path(out))
    return comparison


def _jobs(agents: Sequence[str], seeds: int) -> list[Job]:
    names: list[str] = []
    for name in [agents] if isinstance(agents, str) else agents:
        one_of(name, "agent", ["plan", "baselines", *AGENTS])
        names += {"plan": [], "baselines": list(BASELINES)}.get(name, [name])
    return [
        Job(name, seed)
        for name in dict.fromkeys(names)
        for seed in range(seeds if AGENTS[name].learns else 1)
    ]


def _start(setup: Setup, jobs: list[Job], processes: int, scheduler: str | None) -> executors.Runs:
    if scheduler:
        return executors.on_cluster(setup, jobs, scheduler)
    if processes > 1:
        return executors.in_processes(setup, jobs, processes)
    return executors.in_this_process(setup, jobs)


def _write(comparison: Comparison, folder: Path) -> None:
    rows = comparison.rows()
    points = [[run.agent, run.seed, *point] for run in comparison.runs for point in run.curve]
    write_text(folder / "results.json", json.dumps(comparison.as_dict(), indent=1))
    write_rows(folder / "results.csv", [list(rows[0]), *(list(row.values()) for row in rows)])
    write_rows(folder / "curves.csv", [["agent", "seed", "steps", "cost", "risk"], *points])

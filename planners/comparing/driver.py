"""Running a comparison: its checks, the plan, the runs that are missing, and its files."""

import dataclasses
import functools
import json
import time
from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from typing import Any

from planners.comparing.agents import (
    AGENTS,
    BASELINES,
    FEWEST_STEPS,
    Agent,
    Setup,
    agent_of,
    earlier_version,
)
from planners.comparing.comparison import Comparison
from planners.comparing.grid import choose_regions
from planners.comparing.learner import Learner, import_learner
from planners.comparing.regret import best_under, reference_of
from planners.comparing.run import Job, Run, judge
from planners.comparing.runner import Runner
from planners.comparing.shielding import SHIELDED
from planners.comparing.store import Store, settings_of, stored_regions
from planners.comparing.tables import as_latex, as_markdown
from planners.dp.solve import solve
from planners.dp.stops import missed_gaps_untold
from planners.solution import Solution
from planners.within import solve_within
from riskdp_gym import InputError, RiskMDP
from riskdp_gym.budgets.extremes import budget_range, middle_budget
from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.io.files import FilePath, write_text
from riskdp_gym.io.tables.writer import write_rows
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.text import parse_limits
from riskdp_gym.model.horizon import episode_limit, is_endless, require_time_limit
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import one_of, real_number, whole_number
from riskdp_gym.support.progress import Progress, say

DEFAULT_AGENTS = ("baselines", "ppo")


def compare(
    problem: RiskMDP,
    agents: Sequence[str | Learner] = DEFAULT_AGENTS,
    *,
    budget: float | None = None,
    regions: int | None = None,
    steps: int = 100_000,
    seeds: int = 3,
    episodes: int = 100_000,
    out: FilePath | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    all_budgets: bool = False,
    keep_agents: bool = False,
    max_episode_steps: int | None = None,
    limit: str | None = None,
    shield: bool = False,
) -> Comparison:
    """Train and judge agents beside the plan, on one wide uniform grid.

    Args:
        problem: what they all solve.
        agents: each is a built-in name, a `Learner`, or "module:name" for one to import.
        budget: by default, the middle of `rg.budget_range`.
        regions: the fineness of the grid. By default it is that of the runs in `out`, or else the
            first of 100, 200, 400 and so on that loses at most 1% of the cost range at `budget`.
            A warning says if that would take too large a grid. `settings["regions"]` has it.
        steps: the most that a learner trains for.
        seeds: learners run with the seeds 0 to `seeds` - 1.
        episodes: for each run's Monte-Carlo verdict.
        out: a folder for the results. It keeps each finished run, so that the same call resumes.
        jobs: the number of local processes.
        scheduler: the address of a Dask scheduler, in place of those.
        progress: report on standard error.
        all_budgets: constrained learners train on budgets drawn from `rg.budget_range`, and each
            run gets a `frontier`. The rows are still for `budget`.
        keep_agents: write each trained agent to `out`, for `StoredAgent.load`.
        max_episode_steps: with no horizon, the length of a training episode. By default it has
            95% of the weight of all stages. Agents are still judged on all of them.
        limit: one for `solve_within`, in place of `budget`; it needs a horizon. Agents then see its
            memory, and are given the plan's threshold for a CVaR and its share for each start.
            Each `risk` is the limit's value, and `budget` is its bound.
        shield: add a row such as "penalty (shielded)" after each agent that breaks the budget with
            some seed. It has all of that agent's seeds, each with the changes that `Shield` would
            make. A randomised agent takes its likeliest control. A stored run that needs a shield
            is repeated, unless its agent was kept.

    Returns:
        The comparison. A run that fails is reported in its row, and does not raise.

    Raises:
        InfeasibleBudgetError: no policy keeps within `budget`.
        InputError: an agent is unknown, or `out` holds runs with other settings.
    """
    require_problem(problem)
    require_time_limit(
        problem, "a comparison", "a learner could carry its budget round a loop for ever"
    )
    with Progress("Comparing", shown=progress):
        found = None
        if limit is not None:
            found = _enforced(problem, limit, budget is not None or all_budgets, progress)
            problem, budget = found.env.unwrapped.problem, found.env.unwrapped.budget
        budget = middle_budget(problem) if budget is None else real_number(budget, "budget")
        require_feasible(problem, budget)
        if whole_number(jobs, "jobs") > 1 and scheduler:
            raise InputError("give either jobs or scheduler, not both")
        if keep_agents and out is None:
            raise InputError(
                "keep_agents (--keep-agents) needs a folder for them: give out (--out)"
            )
        steps, episodes = (
            whole_number(steps, "steps", FEWEST_STEPS),
            whole_number(episodes, "episodes"),
        )
        length = episode_limit(problem, max_episode_steps, rest=0.05)
        wanted = _jobs(agents, whole_number(seeds, "seeds"))
        certified = functools.cache(
            functools.partial(reference_of, problem, budget, found, progress)
        )
        if regions is None:
            stored = None if out is None else stored_regions(out)
            regions = stored or choose_regions(problem, budget, certified(), progress)
        setup = Setup(
            problem,
            budget,
            whole_number(regions, "regions"),
            steps,
            episodes,
            budget_range(problem) if all_budgets else None,
            bool(keep_agents),
            length,
            bool(shield),
        )
        store = None if out is None else Store(out, setup)
        runner = Runner(setup, store, jobs, scheduler, progress)
        runs = runner.runs
        entrants = {job.agent: job.entrant for job in wanted}
        earlier = _earlier_runs(runs.values(), entrants)
        if store and keep_agents:  # a run whose agent was not kept is repeated
            learners = {name for name, agent in entrants.items() if agent.learns}
            for key in [
                k for k, run in runs.items() if k[0] in learners and not store.agent_file(run)
            ]:
                del runs[key]
        missing = [job for job in wanted if job.key not in runs]
        if progress and earlier:
            names = ", ".join(dict.fromkeys(run.agent for run in earlier))
            say(f"Some stored runs are of agents that have changed since. Their rows are: {names}.")
        if progress and len(missing) < len(wanted):
            done = len(wanted) - len(missing)
            say(f"Resuming: {done} of {len(wanted)} runs are already finished.")

        solve(problem, 1, "wide", progress=progress)  # so that the time below includes no compiling
        began = time.perf_counter()
        plan = solve(problem, regions, "wide", progress=progress)
        plan_run = judge(
            setup, Job("plan", 0), setup.constrained(), plan, time.perf_counter() - began, []
        )
        reference = certified().with_cost(plan_run.cost or 0.0)
        runner.finish(
            missing, f"Starting {len(missing)} runs; each learner trains for up to {steps:,} steps."
        )
        shielded = runner.shield(wanted) if shield else []
        order = [name + end for name in entrants for end in ("", SHIELDED)]
        shown = [*(runs[job.key] for job in wanted), *shielded]
        shown.sort(key=lambda run: order.index(run.agent))

        settings = settings_of(setup) | {"seeds": seeds}
        for enforced in places_of(problem).limits:
            settings["limit"], budget = enforced.text, enforced.bound
        least = functools.cache(functools.partial(best_under, setup))
        comparison = Comparison(
            plan,
            budget,
            [plan_run, *shown, *earlier],
            settings,
            reference,
            frozenset(name for name, agent in entrants.items() if not agent.constrained),
            {
                name: least(tuple(agent.wrappers)) if agent.wrappers else plan_run.cost
                for name, agent in entrants.items()
                if agent.learns and agent.constrained
            },
            {
                (job.agent, job.seed): path
                for job in wanted
                if store and (path := store.agent_file(runs[job.key]))
            },
        )
        if out is not None:
            _write(comparison, Path(out))
        return comparison


def _enforced(problem: RiskMDP, limit: Any, has_budget: bool, progress: bool) -> Solution:
    """A solution whose environment keeps the limit."""
    if has_budget:
        raise InputError("a comparison within a limit takes no budget, nor a range of them")
    if len(parse_limits(limit)) > 1 or is_endless(problem):
        raise InputError("an environment can enforce only one limit, and needs a horizon for that")
    with missed_gaps_untold():  # the comparison shows the bound beside the cost
        found = solve_within(problem, limit, progress=progress)
    if found.randomised:
        raise InputError("no deterministic policy within the limit was found; loosen it a little")
    return found


def _jobs(agents: Sequence[str | Learner], seeds: int) -> list[Job]:
    chosen: dict[str, Agent | None] = {}
    for given in [agents] if isinstance(agents, str | Learner) else agents:
        entry = import_learner(given) if isinstance(given, str) and ":" in given else given
        if isinstance(entry, Learner):
            if entry.name in ("plan", "baselines", *BASELINES):
                raise InputError(f"the name {entry.name!r} is taken; give the learner another")
            named: dict[str, Agent | None] = {entry.name: agent_of(entry)}
        else:
            one_of(entry, "agent", ["plan", "baselines", *AGENTS])
            named = dict.fromkeys({"plan": (), "baselines": BASELINES}.get(entry, (entry,)))
        for name, agent in named.items():
            if Job(name, 0, chosen.setdefault(name, agent)).key != Job(name, 0, agent).key:
                raise InputError(f"two different agents are named {name!r}; give one another name")
    return [
        Job(name, seed, agent)
        for name, agent in chosen.items()
        for seed in range(seeds if (agent or AGENTS[name]).learns else 1)
    ]


def _earlier_runs(stored: Iterable[Run], agents: Container[str]) -> list[Run]:
    """Stored runs of built-in agents that have changed since, under names that say so."""
    return [
        dataclasses.replace(run, agent=name)
        for run in stored
        if run.agent in agents and (name := earlier_version(run.agent, run.fingerprint))
    ]


def _write(comparison: Comparison, folder: Path) -> None:
    rows = comparison.rows()
    points = [[run.agent, run.seed, *point] for run in comparison.runs for point in run.curve]
    document = comparison.as_dict()
    write_text(folder / "results.json", json.dumps(document, indent=1))
    write_text(folder / "results.md", as_markdown(document))
    write_text(folder / "results.tex", as_latex(document))
    write_rows(folder / "results.csv", [list(rows[0]), *(list(row.values()) for row in rows)])
    write_rows(folder / "curves.csv", [["agent", "seed", "steps", "cost", "risk"], *points])

"""Environments, rollouts, reading and start-up."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import planners
import riskdp_gym as rg
from riskdp_gym.problems import BUILT_IN
from scripts.benchmarks.timing import Rows, random_problem, side_by_side, timed

_ID, _STEPS, _COPIES = "riskdp_gym/RiskConstrained-v0", 30_000, 1024


def environment() -> Rows:
    env, lake = gym.make(_ID, budget=1.2), gym.make("FrozenLake-v1")
    plan = planners.solve(rg.load_problem("paper"))
    simulate = partial(rg.simulate, env, plan, 100_000)
    ours, theirs, rollouts = side_by_side(_loop(env), _loop(lake), simulate)
    yield (
        "`env.step` on `paper`, random actions, resets included",
        f"{_STEPS / ours:,.0f} steps a second; **{theirs / ours:.2f} times** FrozenLake-v1's",
    )
    rate = 100_000 * plan.problem.horizon / rollouts
    yield (
        "`simulate`, 100,000 episodes, unrolling included",
        f"{rate / 1e6:.0f} million steps a second; **{rate * theirs / _STEPS:.0f} "
        "times** that loop",
    )
    shares, times = [], []
    for problem in map(rg.load_problem, BUILT_IN):
        least, top = rg.budget_range(problem)
        plan = planners.solve_to_gap(problem, budget=(least + top) / 2, progress=False).plan
        seconds, result = timed(rg.validate, gym.make(_ID, problem=problem, grid=plan.grid), plan)
        shares.append(np.ptp(result.risk_interval) / (top - least))
        times.append(seconds)
    yield (
        "`validate` on each built-in problem, default plan, middle budget",
        f"a risk interval at most {max(shares):.3%} of the range wide, in {max(times):.1f} s",
    )

    native, copies = gym.make_vec(_ID, _COPIES), gym.make_vec("FrozenLake-v1", _COPIES, "sync")
    ours, theirs = side_by_side(_vector_loop(native), _vector_loop(copies))
    yield (
        "Vector environment of 1,024 copies, random actions",
        f"{40 * _COPIES / ours / 1e6:.1f} million steps a second; **{theirs / ours:.0f} times** "
        "`SyncVectorEnv` of FrozenLake-v1",
    )


def reading() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        small, large, european = (Path(folder) / f"{name}.csv" for name in "abc")
        for path, states in ((small, 2_500), (large, 25_000)):
            rg.save_problem(random_problem(states=states, outcomes=10), path)
        text = large.read_text().replace("semideviation:0.5", "worst")
        european.write_text(text.replace(",", ";").replace(".", ","))
        times = side_by_side(
            *(partial(rg.load_problem, p) for p in (small, large, european)), rounds=2
        )
    yield (
        "Reading a CSV of a million rows",
        f"{times[1]:.1f} s, {times[1] / times[0]:.1f} times a tenth of it; with decimal "
        f"commas {times[2]:.1f} s",
    )


def start() -> Rows:
    with tempfile.TemporaryDirectory() as cache:

        def riskdp(argument: str) -> None:
            command = [sys.executable, "-m", "planners.cli", argument]
            variables = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(command, env=variables, check=True, capture_output=True)

        first, _ = timed(riskdp, "demo")
        later, helping = side_by_side(partial(riskdp, "demo"), partial(riskdp, "--help"))
    yield "`riskdp demo`", f"{first:.0f} s with an empty cache, then {later:.1f} s"
    yield "`riskdp --help`", f"{helping:.2f} s"


def _loop(env: Any) -> Any:
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(_STEPS)]

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def _vector_loop(envs: Any) -> Any:
    envs.action_space.seed(0)
    batches = [envs.action_space.sample() for _ in range(40)]
    envs.reset(seed=0)
    return lambda: [envs.step(actions) for actions in batches]

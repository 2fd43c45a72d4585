"""This checkout against an earlier commit. Each runs in a process of its own, and they take turns.

Run as a program, this file is such a process: it reads the name of a work, and writes its time.
It uses only what every release since limits has.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

import planners
import riskdp_gym as rg
from scripts.benchmarks.limits import DRY, SHORTFALL, reservoir
from scripts.benchmarks.timing import Rows
from scripts.benchmarks.workloads import build

_ROOT = Path(__file__).resolve().parents[2]
_ROUNDS, _STEPS = 7, 50_000


def against(commit: str) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=_ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        with _worker(Path(folder)) as earlier, _worker(_ROOT) as present:
            for name in _works():
                turns = [(earlier(name), present(name)) for _ in range(_ROUNDS + 1)][1:]
                before, now = map(statistics.median, zip(*turns, strict=True))
                ratio = statistics.median(new / old for old, new in turns)
                yield (
                    f"{name}, against {commit}",
                    f"{now:.3g} s against {before:.3g} s: {ratio:.2f}",
                )


@contextlib.contextmanager
def _worker(root: Path) -> Iterator[Callable[[str], float]]:
    variables = os.environ | {"PYTHONPATH": str(root)}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-P", __file__], env=variables, **pipes) as process:

        def seconds(name: str) -> float:
            assert process.stdin and process.stdout
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def _works() -> dict[str, Callable[[], Callable[[], Any]]]:
    """For each name, what prepares the work."""
    return {
        "`solve_to_gap` on `machine`": partial(_for_budget, "machine"),
        "`solve_to_gap` on `shop`": partial(_for_budget, "shop"),
        "`solve_to_gap` on `lake`": partial(_for_budget, "lake"),
        "`solve_within` on the reservoir, two limits": partial(_for_limits, [SHORTFALL, DRY]),
        "`solve_within` on the reservoir, a CVaR": partial(_for_limits, [SHORTFALL]),
        "`solve_within` on the reservoir, a mean": partial(_for_limits, ["mean(risk_cost) <= 1"]),
        "The environment's step": lambda: random_steps(gym.make("riskdp_gym/RiskConstrained-v0")),
        "The shield's step": lambda: random_steps(_shielded_lake(None)),
        "The shield's step, with an agent": lambda: random_steps(_shielded_lake(lambda _: 1)),
    }


def _for_budget(name: str) -> Callable[[], Any]:
    problem = build()[name]
    least, top = rg.budget_range(problem)
    return partial(
        planners.solve_to_gap, problem, 0.01, least + 0.3 * (top - least), progress=False
    )


def _for_limits(limits: list[str]) -> Callable[[], Any]:
    return partial(planners.solve_within, reservoir(), limits, progress=False)


def _shielded_lake(agent: Any) -> gym.Env[Any, Any]:
    def hole(state: int, action: int, reached: int, reward: float, terminated: bool) -> bool:
        return terminated and not reward

    lake = gym.make("FrozenLake-v1")
    problem = rg.from_gymnasium(lake, horizon=100, risk="expectation", risk_cost=hole)
    return planners.Shield(lake, problem, 0.2, agent)


def random_steps(env: gym.Env[Any, Any]) -> Callable[[], None]:
    """The work of stepping `env`. It lives here, since an earlier commit's scripts may lack it."""
    env.action_space.seed(0)
    drawn = (env.action_space.sample() for _ in range(_STEPS))
    actions = [action if action.shape else int(action) for action in drawn]

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return run


def _serve() -> None:
    warnings.simplefilter("ignore", rg.RiskDPWarning)
    prepared: dict[str, Callable[[], Any]] = {}
    for name in map(str.strip, sys.stdin):
        if name not in prepared:
            prepared[name] = _works()[name]()
        began = time.perf_counter()
        prepared[name]()
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    _serve()

"""Plans that are made from logs at a confidence, judged exactly in the true system."""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import planners
import riskdp_gym as rg
from riskdp_gym.budgets.extremes import middle_budget
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.values import evaluate_graph
from riskdp_gym.evaluation.exact.world import problem_world
from scripts.benchmarks.timing import Rows

LOGS, SIZES, LEVEL = 200, (2_000, 20_000), 0.95
_TIMED = 5  # one log in so many is also planned on with no confidence


class System(NamedTuple):
    problem: rg.RiskMDP
    habits: list[float]  # how often the log's operator takes each control


def machine(wear: float = 0.35, fee: float = 3.0, risk: str = "mean-cvar:0.5:0.3") -> System:
    """Five levels of wear. Scrap is the risk cost, and comes more often on a worn machine."""
    rows = []
    for x in range(5):
        for u, (price, after) in enumerate([(0, x), (fee, max(x - 2, 0))]):
            for y, p in ((after, 1 - wear), (min(after + 1, 4), wear)):
                scrap = 0.1 + 0.15 * after
                rows += [
                    (x, u, y, p * (1 - scrap), 1 + price, 0),
                    (x, u, y, p * scrap, 1 + price, 2),
                ]
    return System(_problem(rows, 5, risk), [0.7, 0.3])


def pump(burst: float = 0.012, harm: float = 20.0, risk: str = "expectation") -> System:
    """A rare failure: driven hard, a hot pump bursts in about one week of a hundred."""
    rows = []
    for x in range(4):
        for u, (price, heating) in enumerate([(2, 0.6), (3, 0.3), (4, 0.05)]):
            p, leak = burst * (x + 1) / 4 * (2 - u + 0.1) / 2, 0.2 * (2 - u) + 0.1 * x
            rows += [
                (x, u, min(x + 1, 3), (1 - p) * heating, price, leak),
                (x, u, max(x - 1, 0), (1 - p) * (1 - heating), price, leak),
                (x, u, 0, p, price + 5, harm),
            ]
    return System(_problem(rows, 12, risk), [0.4, 0.4, 0.2])


def shop(rush: float = 0.004, miss: float = 0.25, risk: str = "semideviation:0.5") -> System:
    """A rarely tried control: a cheap courier, whose few logged deliveries may all have arrived."""
    rows = []
    for x in range(4):
        for u, (price, arrives) in enumerate([(0, 0.0), (3, 1.0), (2.5, 1 - miss)]):
            for stock, p in ((3, arrives), (x, 1 - arrives)):
                for demand, q in enumerate((0.3, 0.45, 0.25)):
                    left, lost = max(stock - demand, 0), max(demand - stock, 0)
                    rows.append((x, u, left, p * q, 1 + price + 0.1 * left, 2 * lost))
    return System(_problem(rows, 5, risk, initial_state=3), [0.7, 0.3 - rush, rush])


def _problem(rows: list[Any], horizon: int, risk: str, **more: Any) -> rg.RiskMDP:
    return rg.RiskMDP(list(zip(*rows, strict=True)), horizon=horizon, risk=risk, **more)


def write_log(system: System, steps: int, rng: np.random.Generator, path: Path) -> None:
    """Runs of 50 steps, each from the problem's start."""
    rows, runs = system.problem.outcomes(), steps // 50
    by_state = [np.flatnonzero(rows.state == x) for x in range(system.problem.n_states)]
    weight = rows.probability * np.array(system.habits)[rows.control]
    state, drawn = np.full(runs, system.problem.start_states[0]), np.zeros((50, runs), int)
    for row in drawn:
        for x, own in enumerate(by_state):
            row[state == x] = rng.choice(own, np.sum(state == x), p=weight[own] / weight[own].sum())
        state = rows.next_state[row]
    columns = rows.state, rows.control, rows.next_state, rows.cost, rows.risk_cost
    lines = np.array([",".join(map(repr, own)) for own in zip(*(c.tolist() for c in columns))])  # noqa: B905
    path.write_text("\n".join(["state,control,next state,cost,risk cost", *lines[drawn.T.ravel()]]))


def logs(system: System, steps: int, count: int, seed: int) -> Iterator[tuple[Path, rg.RiskMDP]]:
    true, rng = system.problem, np.random.default_rng([seed, steps])
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(count):
            write_log(system, steps, rng, path := Path(folder) / "log.csv")
            yield path, rg.from_log(path, horizon=true.horizon, risk=true.risk)


def environment(plan: planners.Plan) -> Any:
    settings: Any = {"problem": plan.problem, "grid": plan.grid, "budget": plan.budget}
    return gym.make("riskdp_gym/RiskConstrained-v0", **settings)


def in_truth(plan: planners.Plan, true: rg.RiskMDP) -> rg.Evaluation:
    """What `validate(..., world=true).exact` gives. A control that no log showed is never used."""
    rows = true.outcomes()
    is_shown = np.isin(np.array(true.control_labels), plan.problem.control_labels)[rows.control]
    shown = _problem(
        list(zip(*(column[is_shown] for column in rows), strict=True)),
        int(true.horizon),
        "expectation",
        initial_state=true.initial_distribution,
    )
    return evaluate_graph(unroll(environment(plan), plan, problem_world(plan.problem, shown)))


def _seconds(problem: rg.RiskMDP, budget: float, **more: Any) -> tuple[float, planners.Plan]:
    began = time.process_time()
    found = planners.solve_to_gap(problem, budget=budget, progress=False, threads=1, **more)
    return time.process_time() - began, found.plan


def _uncounted(problem: rg.RiskMDP) -> rg.RiskMDP:
    """So that planning alone pays for no note."""
    labels = {"state_labels": problem.state_labels, "control_labels": problem.control_labels}
    settings: Any = {"horizon": problem.horizon, "risk": problem.risk} | labels
    return rg.RiskMDP(problem.outcomes(), initial_state=problem.initial_distribution, **settings)


def measure(system: System, steps: int, count: int, seed: int) -> tuple[str, str]:
    """Plans from each log; and the true optimum's approximate interval, validated on each."""
    true, budget = system.problem, middle_budget(system.problem)
    best = planners.solve_to_gap(true, 0.001, budget, progress=False).plan
    env, values, ratios, plain, checks = environment(best), [], [], [], []
    for number, (path, problem) in enumerate(logs(system, steps, count, seed)):
        checks.append(rg.validate(env, best, world=path))
        with contextlib.suppress(rg.InfeasibleBudgetError):
            seconds, plan = _seconds(problem, budget, confidence=LEVEL)
            values.append(in_truth(plan, true))
            if number % _TIMED == 0:
                alone, plan = _seconds(_uncounted(problem), budget)
                ratios.append(seconds / alone)
                plain.append(in_truth(plan, true).risk > budget)
    exact = rg.evaluate(env, best)
    low, high = np.transpose([own.approximate_risk_interval or () for own in checks])
    spread = np.ptp(np.quantile([own.risk for own in checks], [0.025, 0.975]))
    return (
        f"{np.mean([own.risk > budget for own in values]):.1%} of plans breach "
        f"({np.mean(plain):.0%} with no confidence), {len(values) / count:.1%} of logs get one, "
        f"cost {np.mean([own.cost for own in values]) / exact.cost - 1:+.1%}, "
        f"{np.median(ratios):.1f} times the time",
        f"covers {np.mean((low <= exact.risk) & (exact.risk <= high)):.1%}, "
        f"{np.mean(high - low) / spread:.2f} times as wide as the estimate's range",
    )


def confidence(count: int = LOGS, seed: int = 2027) -> Rows:
    systems = {"machine": machine(), "pump": pump(), "shop": shop()}
    measure(systems["machine"], SIZES[0], 2, 0)  # loads the kernels
    for (name, system), steps in itertools.product(systems.items(), SIZES):
        plans, interval = measure(system, steps, count, seed)
        yield f"`{name}`, {count} logs of {steps:,} steps, at a confidence of {LEVEL}", plans
        yield "The approximate interval on those logs", interval

"""Checking the constraint by Monte Carlo, in the model or in the world."""

import dataclasses
import os
from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact import evaluate_graph
from riskdp_gym.evaluation.findings import most_needed, outcome_name
from riskdp_gym.evaluation.graph import Graph, unroll
from riskdp_gym.evaluation.intervals import (
    bootstrap_interval,
    cost_interval,
    extreme_laws,
    frequencies,
)
from riskdp_gym.evaluation.observing import Simulator, count_log
from riskdp_gym.evaluation.recursions import expected_cost, is_within, nested_risk
from riskdp_gym.evaluation.rollouts import roll_out, seeded
from riskdp_gym.evaluation.verdict import Validation
from riskdp_gym.evaluation.world import Steps, observed_world, problem_world
from riskdp_gym.io.log_reader import Log, read_log
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.labelled import is_frame
from riskdp_gym.support.checks import Array, real_number, whole_number

_DIRECT_SAMPLES = 10**12
"""For each pair. A multinomial draw takes the same time at any size."""

_MOST_BATCHES = 10


def validate(
    env: Any,
    policy: Any,
    episodes: int = 100_000,
    seed: int | None = 0,
    confidence: float = 0.95,
    budget: float | None = None,
    *,
    margin: float = 0.0,
    world: Any = None,
) -> Validation:
    """Estimate a policy's cost and nested risk from samples, and judge the constraint.

    Args:
        env, policy: as for `evaluate`. The policy and its budgets are always the model's.
        episodes: how many to roll out.
        seed: for the sampling.
        confidence: of each interval.
        budget: only the threshold for the verdict; by default it is the environment's.
        margin: how far above `budget` still counts as "satisfied". With one, a simulator is
            stepped on until the verdict is decided, for up to ten times `episodes`.
        world: where the outcomes come from, if not from the model. It is a `RiskMDP` on the same
            states and controls, a Gymnasium simulator, or a log (a file or a DataFrame).

    Returns:
        The estimates and the verdict, which print as a report.

    Raises:
        InputError: the policy cannot be unrolled, or `world` does not fit the model.
    """
    episodes, rng, core = whole_number(episodes, "episodes"), seeded(seed), Interface(env).core
    require_confidence(confidence)
    require_margin(margin)
    budget = core.budget if budget is None else real_number(budget, "budget")
    terms = _Terms(budget, float(margin), confidence)
    if world is None or isinstance(world, RiskMDP):
        graph = unroll(env, policy, None if world is None else problem_world(core.problem, world))
        result = _from_probabilities(graph, terms, episodes, rng)
        return dataclasses.replace(result, source="model" if world is None else "problem")
    if isinstance(world, Log | str | os.PathLike) or is_frame(world):
        log = world if isinstance(world, Log) else read_log(world, core.problem)
        return _from_steps(env, policy, count_log(core.problem, log), terms, rng)
    if not isinstance(world, gym.Env):
        raise InputError(
            f"world must be a RiskMDP, a Gymnasium environment or the path of a log, not {world!r}"
        )
    simulator = Simulator(env, policy, world, rng)
    # The intervals hold at every sample size at once, so looking after each batch is sound.
    for _ in range(_MOST_BATCHES if margin else 1):
        result = _from_steps(env, policy, simulator.run(episodes), terms, rng)
        if result.verdict != "inconclusive":
            break
    return dataclasses.replace(result, source="simulator", episodes=simulator.episodes)


def require_confidence(confidence: float) -> None:
    if not 0 < real_number(confidence, "confidence") < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}")


def require_margin(margin: float) -> None:
    if not 0 <= real_number(margin, "margin") < np.inf:
        raise InputError(f"margin must be finite and not negative, not {margin}")


@dataclasses.dataclass(frozen=True)
class _Terms:
    budget: float
    margin: float
    confidence: float


def _from_probabilities(
    graph: Graph, terms: _Terms, episodes: int, rng: np.random.Generator
) -> Validation:
    outcomes, exact = graph.world.outcomes, evaluate_graph(graph)
    # A pair has one law at every budget and at all stages that share it, so its counts are pooled.
    simulation, counts = roll_out(graph, episodes, rng)
    steps, uncertain = int(counts.sum()), graph.uncertain_pairs()
    direct_draws = 0
    for own in map(outcomes.of_pair, uncertain):
        missing = _DIRECT_SAMPLES - int(counts[own].sum())
        counts[own] += rng.multinomial(missing, outcomes.probability[own])
        direct_draws += missing
    result = _judge(graph, counts, terms, is_complete=True)
    keeps = [
        is_within(graph, graph.true_law, exact.risk, terms.budget + more)
        for more in (0, terms.margin)
    ]
    return Validation(
        **result,
        cost=float(simulation.costs.mean()),
        cost_interval=cost_interval(graph, simulation.costs, terms.confidence),
        episodes=episodes,
        exact=exact,
        exact_within_budget=keeps[0],
        breached=result["verdict"] == "violated" or not keeps[1],
        topped_up=len(uncertain),
        least_samples=_DIRECT_SAMPLES,
        steps=steps,
        direct_draws=direct_draws,
        unknown_outcomes=tuple(
            outcome_name(graph, o, f"probability {outcomes.probability[o]:.3g}")
            for o in graph.lacking
        ),
    )


def _from_steps(
    env: Any, policy: Any, steps: Steps, terms: _Terms, rng: np.random.Generator
) -> Validation:
    world, counts = observed_world(env.unwrapped.problem, steps)
    graph = unroll(env, policy, world)
    result = _judge(graph, counts, terms, is_complete=not len(graph.lacking))
    law, (lowest, highest) = (
        frequencies(graph, counts),
        extreme_laws(graph, counts, terms.confidence),
    )
    lacking = graph.lacking[np.argsort(-counts[graph.lacking], kind="stable")]
    return Validation(
        **result,
        cost=expected_cost(graph, lambda layer, _: law[layer.outcome]),
        cost_interval=(expected_cost(graph, lowest), expected_cost(graph, highest)),
        episodes=0,
        exact=None,
        exact_within_budget=None,
        breached=result["verdict"] == "violated",
        topped_up=0,
        least_samples=0,
        source="log",
        steps=int(steps.times.sum()),
        unknown_outcomes=tuple(
            outcome_name(graph, o, f"seen {counts[o]:,} times") for o in lacking
        ),
        approximate_risk_interval=bootstrap_interval(graph, counts, terms.confidence, rng),
        most_needed=most_needed(graph, counts, lowest, highest),
    )


def _judge(graph: Graph, counts: Array, terms: _Terms, is_complete: bool) -> dict[str, Any]:
    """From the counts alone. Only a complete list of outcomes can show a budget kept."""
    law, (lowest, highest) = (
        frequencies(graph, counts),
        extreme_laws(graph, counts, terms.confidence),
    )
    low, high = nested_risk(graph, lowest), nested_risk(graph, highest)
    verdict = "inconclusive"
    if is_within(graph, highest, high, terms.budget + terms.margin):
        verdict = "satisfied" if is_complete else verdict
    if verdict != "satisfied" and not is_within(graph, lowest, low, terms.budget):
        verdict = "violated"
    risk = nested_risk(graph, lambda layer, _: law[layer.outcome])
    return dataclasses.asdict(terms) | {
        "risk": risk,
        "risk_interval": (low, high),
        "verdict": verdict,
    }

"""Checking the constraint by Monte Carlo, in the model or in the world."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.world import problem_world
from riskdp_gym.evaluation.running.observing import Simulator
from riskdp_gym.evaluation.running.rollouts import seeded
from riskdp_gym.evaluation.validation import budget_checks, limit_checks
from riskdp_gym.evaluation.validation.verdict import Validation
from riskdp_gym.io.logs.reader import Log, read_log
from riskdp_gym.limits.memory import require_known_tail
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.labelled import is_frame
from riskdp_gym.support.checks import real_number, whole_number
from riskdp_gym.support.progress import Progress


def validate(
    env: Any,
    policy: Any,
    episodes: int = 100_000,
    seed: int | None = 0,
    confidence: float = 0.95,
    budget: float | Sequence[str] | None = None,
    *,
    margin: float = 0.0,
    world: Any = None,
) -> Validation:
    """Estimate a policy's cost and nested risk from samples, and judge the constraint.

    In the environment of `planners.solve_within`, it judges each limit instead, from whole
    episodes. That takes no log, and runs just `episodes`, even with a margin. The
    margin is in each limit's own unit, so 0.01 is one percentage point of a chance.

    Args:
        env, policy: as for `evaluate`. The policy and its budgets are always the model's.
        episodes: how many to roll out.
        seed: for the sampling.
        confidence: of each interval.
        budget: only the threshold for the verdict; by default it is the environment's. For a
            policy within limits, it is their texts with other bounds.
        margin: how far above `budget` still counts as "satisfied". With one, a simulator is
            stepped on until the verdict is decided, for up to ten times `episodes`.
        world: where the outcomes come from, if not from the model. It is a `RiskMDP` on the same
            states and controls, a Gymnasium simulator, or a log (a file or a DataFrame). Its own
            starts and ends count.

    Returns:
        The estimates and the verdict, which print as a report.

    Raises:
        InputError: the policy cannot be unrolled, or `world` does not fit the model.
    """
    episodes, rng, core = whole_number(episodes, "episodes"), seeded(seed), Interface(env).core
    require_confidence(confidence)
    require_margin(margin)
    if world is not None and not (isinstance(world, RiskMDP | gym.Env) or _is_log(world)):
        raise InputError(
            f"world must be a RiskMDP, a Gymnasium environment or the path of a log, not {world!r}"
        )
    with Progress("Validating"):
        if origin_of(core.problem).limits:
            own = limit_checks.Terms(episodes, confidence, float(margin))
            return _of_limits(env, policy, world, budget, own, rng)
        budget = core.budget if budget is None else real_number(budget, "budget")
        terms = budget_checks.Terms(budget, float(margin), confidence)
        return _of_budget(env, policy, world, terms, episodes, rng)


def validate_budget(env: Any, policy: Any, episodes: int, seed: int) -> Validation:
    """In the model, and by the environment's own budget even where that stands for a limit."""
    graph = unroll(env, policy, lifts=False)
    terms = budget_checks.Terms(graph.budget, 0.0, 0.95)
    return budget_checks.from_probabilities(graph, terms, episodes, seeded(seed))


def _is_log(world: Any) -> bool:
    return isinstance(world, Log | str | os.PathLike) or is_frame(world)


def _of_budget(
    env: Any,
    policy: Any,
    world: Any,
    terms: budget_checks.Terms,
    episodes: int,
    rng: np.random.Generator,
) -> Validation:
    problem = env.unwrapped.problem
    if _is_log(world):
        log = world if isinstance(world, Log) else read_log(world, problem)
        return budget_checks.from_log(env, policy, log, terms, rng)
    if isinstance(world, gym.Env):
        simulator = Simulator(env, policy, world, rng)
        return budget_checks.from_simulator(env, policy, simulator, terms, episodes, rng)
    graph = unroll(env, policy, world and problem_world(problem, world))
    result = budget_checks.from_probabilities(graph, terms, episodes, rng)
    return dataclasses.replace(result, source="model" if world is None else "problem")


def _of_limits(
    env: Any,
    policy: Any,
    world: Any,
    limits: Any,
    terms: limit_checks.Terms,
    rng: np.random.Generator,
) -> Validation:
    origin = origin_of(env.unwrapped.problem)
    memories = limit_checks.with_bounds(origin.memories, limits)
    if _is_log(world):
        raise InputError(
            "limits are judged from whole episodes of the policy itself, which a log lacks; "
            "estimate a problem from the log (from_log), and give that as the world"
        )
    if isinstance(world, gym.Env):
        simulator = Simulator(env, policy, world, rng)
        return limit_checks.from_simulator(env, policy, simulator, memories, terms)
    for limit in origin.limits if world else ():
        try:
            require_known_tail(world, limit)
        except InputError as error:
            raise InputError(f"this world cannot judge {limit.text!r}: {error}") from None
    other = world and problem_world(origin.problem, world)
    return limit_checks.from_probabilities(env, policy, other, memories, terms, rng)


def require_confidence(confidence: float) -> None:
    if not 0 < real_number(confidence, "confidence") < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}")


def require_margin(margin: float) -> None:
    if not 0 <= real_number(margin, "margin") < np.inf:
        raise InputError(f"margin must be finite and not negative, not {margin}")

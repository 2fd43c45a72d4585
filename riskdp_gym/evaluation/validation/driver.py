"""Checking a requirement by Monte Carlo, in the model or in the world."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import gymnasium as gym
import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.question import (
    Limits,
    Policy,
    Question,
    Setting,
    question_of,
    require_world_knows_tail,
)
from riskdp_gym.evaluation.exact.values import as_it_runs
from riskdp_gym.evaluation.exact.world import problem_world
from riskdp_gym.evaluation.policies.in_env import EnvPolicy
from riskdp_gym.evaluation.running.observing import Simulator
from riskdp_gym.evaluation.running.rollouts import seeded
from riskdp_gym.evaluation.validation import budget_checks, limit_checks
from riskdp_gym.evaluation.validation.verdict import Terms, Validation
from riskdp_gym.io.files import FilePath
from riskdp_gym.io.logs.reader import Log, read_log
from riskdp_gym.limits.origin import places_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.labelled import is_frame
from riskdp_gym.support.checks import real_number, whole_number
from riskdp_gym.support.progress import Progress

if TYPE_CHECKING:
    import pandas


class Check(Protocol):
    """One kind of requirement, judged from each kind of world."""

    def from_probabilities(self, question: Question, terms: Terms) -> Validation: ...

    def from_simulator(
        self, question: Question, simulator: Simulator, terms: Terms
    ) -> Validation: ...

    def from_log(self, question: Question, log: Log, terms: Terms) -> Validation: ...


def validate(
    env: Setting,
    policy: Policy,
    episodes: int = 100_000,
    seed: int | None = 0,
    confidence: float = 0.95,
    budget: float | Sequence[str] | None = None,
    *,
    margin: float = 0.0,
    world: "RiskMDP | gym.Env[Any, Any] | FilePath | pandas.DataFrame | None" = None,
    limits: Limits | None = None,
) -> Validation:
    """Estimate a policy's cost and risk from samples, and judge whether it keeps a requirement.

    Args:
        env, policy: as for `evaluate`. The policy and its memory are always the model's.
        episodes: how many to roll out.
        seed: for the sampling.
        confidence: of each interval.
        budget, limits: the requirement, as for `evaluate`. It sets only the verdict, and never
            changes the policy.
        margin: how far beyond the requirement still counts as "satisfied". For a limit it is in
            that limit's own unit, so 0.01 is one percentage point of a chance. With a margin on a
            budget, a simulator is stepped on until the verdict is decided, for up to ten times
            `episodes`.
        world: where the outcomes come from, if not from the model. It is a `RiskMDP` on the same
            states and controls, a Gymnasium simulator, or a log (a file or a DataFrame). Its own
            starts and ends count. A log can judge a budget, or limits on means.

    Returns:
        The estimates and the verdict, which print as a report.

    Raises:
        InputError: `evaluate` would refuse the policy, there is no requirement, or `world` does not
            fit the model.
    """
    episodes, rng = whole_number(episodes, "episodes"), seeded(seed)
    require_confidence(confidence)
    require_margin(margin)
    if world is not None and not (isinstance(world, RiskMDP | gym.Env) or _is_log(world)):
        raise InputError(
            f"world must be a RiskMDP, a Gymnasium environment or the path of a log, not {world!r}"
        )
    if limits is None and isinstance(budget, str | list | tuple) and _is_for_limits(env):
        limits, budget = budget, None  # Before there was `limits`, their texts went here.
    question = question_of(env, policy, limits, budget)  # type: ignore[arg-type]
    if not question.limits and question.budget is None:
        raise InputError(
            "this policy has no requirement of its own to be judged by; give limits= or budget= "
            "(--limit or --budget)"
        )
    with Progress("Validating"):
        return judge(question, world, Terms(episodes, confidence, float(margin), rng))


def judge(question: Question, world: Any, terms: Terms) -> Validation:
    """Check the question's requirement in a world, or with None in its own."""
    check: Check = limit_checks if question.limits else budget_checks
    if _is_log(world):
        for limit in question.limits:
            limit_checks.require_logged_mean(limit)
        log = world if isinstance(world, Log) else read_log(world, question.problem)
        return check.from_log(question, log, terms)
    if isinstance(world, gym.Env):
        return check.from_simulator(question, Simulator(question.policy, world, terms.rng), terms)
    if world is None:
        return check.from_probabilities(question, terms)
    for limit in question.limits:
        require_world_knows_tail(world, limit)
    in_world = question._replace(world=problem_world(question.problem, world))
    return dataclasses.replace(check.from_probabilities(in_world, terms), source="problem")


def validate_budget(env: Any, policy: Any, episodes: int, seed: int) -> Validation:
    """In the model, and by the environment's own budget even where that stands for a limit."""
    terms = Terms(episodes, confidence=0.95, margin=0.0, rng=seeded(seed))
    return judge(as_it_runs(EnvPolicy(env, policy, lifts=False)), None, terms)


def _is_log(world: Any) -> bool:
    return isinstance(world, Log | str | os.PathLike) or is_frame(world)


def _is_for_limits(env: Setting) -> bool:
    return not isinstance(env, RiskMDP) and bool(places_of(Interface(env).core.problem).limits)


def require_confidence(confidence: float) -> None:
    if not 0 < real_number(confidence, "confidence") < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}")


def require_margin(margin: float) -> None:
    if not 0 <= real_number(margin, "margin") < np.inf:
        raise InputError(f"margin must be finite and not negative, not {margin}")

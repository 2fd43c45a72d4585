"""Plain rollouts by `env.step`, for what cannot be unrolled."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Env
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TimeLimit

from riskdp_gym.envs.env import TabularEnv
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policies.tables import normaliser_of
from riskdp_gym.evaluation.running.rollouts import Simulation
from riskdp_gym.evaluation.validation.driver import require_confidence
from riskdp_gym.limits.origin import places_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.horizon import LONGEST_EPISODE, is_undiscounted
from riskdp_gym.support.checks import Array, whole_number
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import Progress
from riskdp_gym.support.wrapping import layers_of


@dataclass(frozen=True, eq=False)
class Episodes(Simulation):
    """Each episode's totals, and the mean `cost` with Student's t interval.

    That interval is approximate: it knows nothing of a disaster that no episode met.

    Attributes:
        costs, risk_costs: each episode's discounted totals. Where the environment enforces a
            limit, its risk costs are what it charges against that; `simulate` gives the limit's
            own totals.
        limits: always empty here.
        cost: the mean of `costs`.
        cost_interval: its low and high ends, at the confidence that was asked for.
    """

    cost: float
    cost_interval: tuple[float, float]


def run_episodes(
    env: Any,
    policy: Any,
    episodes: int = 1000,
    seed: int | None = 0,
    confidence: float = 0.95,
    *,
    deterministic: bool = True,
) -> Episodes:
    """Step `env` itself, so that any wrapper, subclass or policy with memory runs as it is.

    This is far slower than `simulate`, and cannot give the nested risk.

    Args:
        env: any Gymnasium environment, in any wrappers. The cost is minus its reward, and the risk
            cost its `info["cost"]`, or NaN without one. Ours and a `Shield` discount them as their
            problem says.
        policy: anything with stable-baselines3's `predict`, which gets its own state back; or a
            function of the observation.
        episodes: how many, at least 2.
        seed: for the environment.
        confidence: of the interval.
        deterministic: passed to `predict`. A randomised policy needs False.

    Returns:
        The totals, and the mean cost with its interval.

    Raises:
        InputError: `env` is not a single environment or never ends, `policy` is neither,
            `episodes` is below 2, or `confidence` is out of range.
    """
    from scipy.stats import t

    require_confidence(confidence)
    totals = np.zeros((whole_number(episodes, "episodes", least=2), 2))
    discounts = _discounts(env)
    problem = env.unwrapped.problem if isinstance(env.unwrapped, TabularEnv) else None
    has_coin = hasattr(policy, "action_probabilities")
    if deterministic and has_coin and problem and places_of(problem).limits:
        note(
            "this policy keeps its limits only by tossing a coin, and its likeliest controls may "
            "break them; give deterministic=False"
        )
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            "a policy needs a predict method, as in stable-baselines3, or is a function of the "
            f"observation; got {policy!r}"
        )
    predict = getattr(policy, "predict", lambda seen, deterministic: (policy(seen), None))
    takes, normalise = inspect.signature(predict).parameters, normaliser_of(policy)
    is_masked = "action_masks" in takes and env.has_wrapper_attr("action_masks")

    def run(episode: int, total: Array) -> None:
        observation, _ = env.reset(seed=None if episode else seed)
        memory, is_first, weights = None, True, np.ones(2)
        for _ in range(LONGEST_EPISODE):
            known = {"state": memory, "episode_start": np.array([is_first])}
            given = {name: value for name, value in known.items() if name in takes}
            if is_masked:
                given["action_masks"] = env.get_wrapper_attr("action_masks")()
            action, memory = predict(normalise(observation), deterministic=deterministic, **given)
            if isinstance(env.action_space, Discrete) and np.shape(action) == ():
                action = np.asarray(action).item()  # toy-text environments cannot hash an array
            observation, reward, terminated, truncated, info = env.step(action)
            total += weights * (-reward, info.get("cost", np.nan))
            weights *= discounts
            is_first = False
            if terminated or truncated:
                return
        raise InputError(f"an episode had not ended after {LONGEST_EPISODE:,} steps")

    with Progress("Running the episodes", episodes) as progress:
        for episode, total in enumerate(totals):
            run(episode, total)
            progress.advance()
    costs, risk_costs = totals.T.copy()
    mean, error = float(costs.mean()), float(costs.std(ddof=1)) / episodes**0.5
    spread = error * float(t.ppf((1 + confidence) / 2, episodes - 1))
    return Episodes(costs, risk_costs, mean, (mean - spread, mean + spread))


def _discounts(env: Any) -> tuple[float, float]:
    """Of the cost and the risk cost. It refuses an environment that cannot be run to its end."""
    if not isinstance(env, Env):
        raise InputError(f"env must be a single Gymnasium environment, not {type(env).__name__}")
    layers, base = layers_of(env), env.unwrapped
    if isinstance(base, TabularEnv) and base.episode_length == np.inf:
        has_limit = any(isinstance(layer, TimeLimit) for layer in layers)
        if not (has_limit or is_undiscounted(base.problem)):
            raise InputError("these episodes never end; give the environment max_episode_steps")
    for layer in layers:
        if isinstance(problem := getattr(layer, "problem", None), RiskMDP):
            return problem.discount, problem.risk_discount
    return 1.0, 1.0

"""What a wrapped environment shows a policy and does with its actions, for whole batches."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from riskdp_gym.envs.env import PlainEnv, TabularEnv
from riskdp_gym.envs.wrappers import ControlOnly, NumericBudget, SplitBudget, SplitByLevels
from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array
from riskdp_gym.support.wrapping import is_onlooker, time_limit


class Interface:
    """Reads the wrappers around an environment, and refuses any whose effect it cannot know."""

    def __init__(self, env: Any) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, TabularEnv):
            raise InputError(
                "env must be a single riskdp_gym environment, as "
                f"gym.make('riskdp_gym/RiskConstrained-v0', ...) gives, not {type(env).__name__}"
            )
        self.core = base.core
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._encoders: list[Any] = []
        self._decoder: Any = None
        while isinstance(env, gym.Wrapper):
            self._read(env)
            env = env.env
        if isinstance(base, PlainEnv):
            self._encoders.append(base._encode)
            self._decoder = base

    @property
    def has_masks(self) -> bool:
        return isinstance(self._decoder, ControlOnly)

    def encode(self, observations: Array) -> Array:
        """From the augmented MDP's observations to the policy's."""
        observations = observations.copy()
        for encoder in reversed(self._encoders):
            observations = encoder(observations)
        return observations

    def decode(self, observations: Array, actions: Any) -> Any:
        """From the policy's actions to the augmented MDP's."""
        return actions if self._decoder is None else self._decoder._decode(observations, actions)

    def masks(self, observations: Array) -> Array:
        return self._decoder._feasible(observations)

    def _read(self, wrapper: gym.Wrapper[Any, Any, Any, Any]) -> None:
        kind = type(wrapper)
        if kind in (ControlOnly, SplitBudget, SplitByLevels):
            self._decoder = wrapper
        elif kind is NumericBudget:
            self._encoders.append(wrapper._encode)  # type: ignore[attr-defined]
        elif kind is wrappers.FlattenObservation or kind is wrappers.TransformObservation:
            each = wrapper.observation  # type: ignore[attr-defined]
            self._encoders.append(lambda batch: np.stack([each(row) for row in batch]))
        elif isinstance(wrapper, wrappers.TimeLimit):
            if time_limit(wrapper) < self.core.problem.horizon:
                raise InputError(
                    "a TimeLimit cuts episodes short; set the problem's horizon instead"
                )
        elif not is_onlooker(wrapper):
            raise InputError(
                f"cannot tell what the wrapper {kind.__name__} does to observations, actions or "
                "costs; pass the environment inside it, and apply it in the policy's predict"
            )

"""The native vector environment in the form that stable-baselines3 trains on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.vector import RiskConstrainedVectorEnv
from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array


class SB3VecEnv(VecEnv):
    """Adapts what `gym.make_vec` gives, applying `wrappers` such as `SplitBudget` to whole batches.

    As stable-baselines3 expects, copies reset on the step that ends them.
    """

    def __init__(self, vector_env: Any, wrappers: Sequence[Callable[[Any], Any]] = ()) -> None:
        if not isinstance(vector_env, RiskConstrainedVectorEnv):
            raise InputError(
                "SB3VecEnv takes what gym.make_vec('riskdp_gym/RiskConstrained-v0', ...) gives, "
                f"not {type(vector_env).__name__}"
            )
        self._vector_env = vector_env
        self._single: Any = vector_env.single
        for wrapper in wrappers:
            self._single = wrapper(self._single)
        self._interface = Interface(self._single)
        self._actions: Any = None
        spaces = self._single.observation_space, self._single.action_space
        super().__init__(vector_env.num_envs, *spaces)

    def reset(self) -> Array:
        observations, _ = self._vector_env.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return self._interface.encode(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = self._interface.decode(self._vector_env.running(), actions)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, dones, _, info = self._vector_env.step(self._actions)
        observations = self._interface.encode(observations)
        columns = (info[key].tolist() for key in ("cost", "budget", "projected"))
        infos: list[dict[str, Any]] = [
            {"cost": cost, "budget": budget, "projected": repaired, "TimeLimit.truncated": False}
            for cost, budget, repaired in zip(*columns, strict=True)
        ]
        if dones[0]:
            for own, last in zip(infos, observations, strict=True):
                own["terminal_observation"] = last
            observations = self._interface.encode(self._vector_env.reset()[0])
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self._vector_env.close()

    def get_images(self) -> Sequence[Any]:
        return self._vector_env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [self._single.get_wrapper_attr(attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise InputError("the copies share one immutable problem, so there is nothing to set")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if method_name != "action_masks" or not self._interface.has_masks:
            raise AttributeError(f"the copies have no method {method_name!r}")
        masks = self._interface.masks(self._vector_env.running())
        return list(masks[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

"""Many copies of the environment, stepped by one compiled call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from riskdp_gym.envs.env import RiskConstrainedEnv
from riskdp_gym.envs.transition import observations_after
from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array, one_of, whole_number


class RiskConstrainedVectorEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `RiskConstrainedEnv`, whose arguments it takes.

    All copies end together, at the horizon. By Gymnasium's convention the step after that ignores
    its actions and resets them.
    """

    metadata: dict[str, Any] = RiskConstrainedEnv.metadata | {
        "autoreset_mode": AutoresetMode.NEXT_STEP
    }

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        self.num_envs = whole_number(num_envs, "num_envs")
        self.single = RiskConstrainedEnv(**arguments)
        self._core = self.single.core
        self.render_mode = self.single.render_mode
        self.single_observation_space = self.single.observation_space
        self.single_action_space = self.single.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._current: Array | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        for option, value in (options or {}).items():
            one_of(option, "reset option", ("reset_mask",))
            if not np.all(value):
                raise InputError("the copies run in step, so they can only be reset together")
        super().reset(seed=None if seed is None else whole_number(seed, "seed", least=0))
        self._current = self._core.draw_starts(self.np_random, self.num_envs)
        nothing = np.zeros(self.num_envs)
        return self._current.copy(), self._info(nothing, self._core.budgets(self._current), nothing)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        horizon, copies = self._core.problem.horizon, self.num_envs
        if self.running()[0, 0] == horizon:
            observations, info = self.reset()
            rewards = np.zeros(copies)
        else:
            steps, _ = self._core.step(self.running(), actions, self.np_random.random(copies))
            self._current = observations_after(steps)
            observations, rewards = self._current.copy(), 0.0 - steps["cost"]
            info = self._info(steps["risk_cost"], steps["budget"], steps["repaired"])
        return observations, rewards, observations[:, 0] == horizon, np.zeros(copies, bool), info

    def render(self) -> Any:
        frames = []
        for observation in self.running():
            self.single._current[0] = observation
            frames.append(self.single.render())
        return tuple(frames)

    def running(self) -> Array:
        if self._current is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._current

    def _info(self, risk_cost: Array, budget: Array, repaired: Array) -> dict[str, Any]:
        info = {
            "cost": risk_cost.copy(),
            "budget": budget.copy(),
            "projected": repaired.astype(bool),
        }
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}

"""Many copies of the environment, stepped by one compiled call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from riskdp_gym.envs.env import RiskConstrainedEnv
from riskdp_gym.envs.transition import PROJECTED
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
        self._single = RiskConstrainedEnv(**arguments)
        self._core = self._single._core
        self.render_mode = self._single.render_mode
        self.single_observation_space = self._single.observation_space
        self.single_action_space = self._single.action_space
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
        if self._running()[0, 0] == horizon:
            observations, info = self.reset()
            rewards = np.zeros(copies)
        else:
            steps, _ = self._core.step(self._running(), actions, self.np_random.random(copies))
            self._current = steps.indices[:, :3].copy()
            cost, risk_cost, budget = steps.amounts.T
            observations, rewards = self._current.copy(), 0.0 - cost
            info = self._info(risk_cost, budget, steps.indices[:, PROJECTED])
        return observations, rewards, observations[:, 0] == horizon, np.zeros(copies, bool), info

    def render(self) -> Any:
        frames = []
        for observation in self._running():
            self._single._current[0] = observation
            frames.append(self._single.render())
        return tuple(frames)

    def _running(self) -> Array:
        if self._current is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._current

    def _info(self, risk_cost: Array, budget: Array, projected: Array) -> dict[str, Any]:
        info = {"cost": risk_cost, "budget": budget, "projected": projected.astype(bool)}
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}

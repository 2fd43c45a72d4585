"""Wrappers that make the environment learnable.

They use the problem and the grid alone, never a planner's values. Whatever they pass on still
meets the environment's own test, so the guarantee holds.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from riskdp_gym.envs.env import RiskConstrainedEnv, control_actions
from riskdp_gym.envs.filling import fill_budgets, mark_feasible
from riskdp_gym.envs.spaces import whole_numbers
from riskdp_gym.envs.transition import new_scratch
from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array, float_array, whole_number


class _Filling(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._base = _base_of(self, "action_space")

    def action(self, action: Any) -> Array:
        return self._decode(self._base._running(), [action])[0]

    def _decode(self, observations: Array, actions: Any) -> Array:
        raise NotImplementedError

    def _feasible(self, observations: Array) -> Array:
        core = self._base.core
        masks = np.zeros((len(observations), core.problem.n_controls), np.int8)
        slots = np.zeros(core.problem.max_outcomes, np.int64)
        mark_feasible(core.rules, observations, masks, slots, new_scratch(core.problem))
        return masks

    def _filled(self, observations: Array, controls: Any, offsets: Array) -> Array:
        core = self._base.core
        actions = control_actions(core.problem, controls, len(observations))
        fill_budgets(core.rules, observations, offsets, actions, new_scratch(core.problem))
        return actions


class SplitBudget(_Filling):
    """A continuous action in [-1, 1]: a score for each control, then an offset for each outcome.

    The feasible control with the highest score runs. An outcome with a higher offset gets a larger
    share of its range of budgets, and all are then raised together until the constraint is tight.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        problem = self._base.problem
        self.action_space = Box(-1, 1, (problem.n_controls + problem.max_outcomes,), np.float32)

    def _decode(self, observations: Array, actions: Any) -> Array:
        numbers = float_array(actions, "an action")
        if numbers.shape[1:] != self.action_space.shape or np.isnan(numbers).any():
            raise InputError(
                f"an action here is numbers in the shape {self.action_space.shape}, with no NaN; "
                f"got shape {numbers.shape[1:]} with {np.isnan(numbers).sum()} NaN"
            )
        scores, offsets = np.split(numbers.clip(-1, 1), [self._base.problem.n_controls], axis=1)
        controls = np.where(self._feasible(observations), scores, -np.inf).argmax(axis=1)
        return self._filled(observations, controls, np.ascontiguousarray(offsets / 2))


class SplitByLevels(_Filling):
    """A `MultiDiscrete` action: the control, then for each outcome one of `levels` offsets.

    The budget is filled as by `SplitBudget`. A categorical policy tries distant splits side by
    side, where a Gaussian one settles on a broad optimum and misses a narrow, better one.
    """

    def __init__(self, env: gym.Env[Any, Any], levels: int = 3) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, levels=levels)
        super().__init__(env)
        problem, self._levels = self._base.problem, whole_number(levels, "levels", least=2)
        self.action_space = MultiDiscrete([problem.n_controls, *[levels] * problem.max_outcomes])

    def _decode(self, observations: Array, actions: Any) -> Array:
        numbers = whole_numbers(actions, "an action")
        if numbers.shape[1:] != self.action_space.shape or not (
            0 <= numbers[:, 1:].min() <= numbers[:, 1:].max() < self._levels
        ):
            raise InputError(f"an action here must be in {self.action_space}")
        return self._filled(observations, numbers[:, 0], numbers[:, 1:] / (self._levels - 1) - 0.5)


class ControlOnly(_Filling):
    """A `Discrete` action: the control. Each outcome gets the same share of its range of budgets,
    as large as is feasible. The environment repairs a control that `action_masks` rules out.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.action_space = Discrete(self._base.problem.n_controls)

    def action_masks(self) -> Array:
        """1 for each control that is feasible now; int8, as `Discrete.sample` needs."""
        if self._base._current[0, 0] < 0:
            raise gym.error.ResetNeeded("call reset() before action_masks()")
        return self._feasible(self._base._current)[0]

    def _decode(self, observations: Array, actions: Any) -> Array:
        offsets = np.zeros((len(observations), self._base.problem.max_outcomes))
        return self._filled(observations, actions, offsets)


class NumericBudget(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A `Box` observation: one-hot stage, one-hot state, and last the budget as a number.

    That number runs from -1 at the least risk of the stage and state to 1 at the top of its grid.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._core = _base_of(self, "observation_space").core
        self._stages = self._core.problem.horizon + 1
        self._width = self._stages + self._core.problem.n_states + 1
        self.observation_space = Box(-1, 1, (self._width,), np.float32)

    def observation(self, observation: Array) -> Array:
        return self._encode(observation[None])[0]

    def _encode(self, observations: Array) -> Array:
        lists, (stage, state, index) = self._core.rules.lists, observations.T
        first, copies = lists.first[stage, state], np.arange(len(observations))
        least, top = lists.budget[first], lists.budget[lists.end[stage, state] - 1]
        share = (lists.budget[first + index] - least) / np.where(top > least, top - least, 1)
        features = np.zeros((len(observations), self._width), np.float32)
        features[copies, stage] = features[copies, self._stages + state] = 1
        features[:, -1] = 2 * share - 1
        return features


def _base_of(wrapper: gym.Wrapper[Any, Any, Any, Any], space: str) -> RiskConstrainedEnv:
    base, name = wrapper.unwrapped, type(wrapper).__name__
    if not isinstance(base, RiskConstrainedEnv):
        raise InputError(f"{name} wraps a risk-constrained environment, not {base}")
    if getattr(wrapper.env, space) != getattr(base, space):
        raise InputError(f"{name} cannot go around another wrapper that changes the {space}")
    return base

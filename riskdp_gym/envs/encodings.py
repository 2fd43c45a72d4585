"""Wrappers that give a learner an observation that a network can read."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from riskdp_gym.envs.filling import feasible_controls
from riskdp_gym.envs.wrappers import base_of
from riskdp_gym.support.checks import Array

_SCALES = 4.0 ** np.arange(4)


class Encoding(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._core = base_of(self, "observation_space").core
        self.observation_space = Box(-1, 1, self._encode(self._core.starts).shape[1:], np.float32)

    def observation(self, observation: Array) -> Array:
        """Turn the environment's observation into features. `reset` and `step` call this.

        Args:
            observation: the array (stage, state, budget index).

        Returns:
            The features, as float32 from -1 to 1.
        """
        return self._encode(observation[None])[0]

    def _encode(self, observations: Array) -> Array:
        raise NotImplementedError

    def _one_hot(self, observations: Array, more: int) -> Array:
        """The stage and the state, and then `more` columns of 0."""
        stages, states = self._core.rules.lists.first.shape
        features = np.zeros((len(observations), stages + states + more), np.float32)
        copies = np.arange(len(observations))
        features[copies, observations[:, 0]] = features[copies, stages + observations[:, 1]] = 1
        return features

    def _spare(self, observations: Array) -> tuple[Array, Array]:
        """How far the budget is above the least risk, and that as a share of its grid."""
        lists, (stage, state, index) = self._core.rules.lists, observations.T
        first = lists.first[stage, state]
        least, top = lists.budget[first], lists.budget[lists.end[stage, state] - 1]
        spare = lists.budget[first + index] - least
        return spare, spare / np.where(top > least, top - least, 1)


class NumericBudget(Encoding):
    """A `Box` observation: one-hot stage, one-hot state, and last the budget as a number.

    That number runs from -1 at the least risk of the stage and state to 1 at the top of its grid.

    Args:
        env: a risk-constrained environment.

    Raises:
        InputError: `env` is not risk-constrained, or another wrapper has changed its observations.
    """

    def _encode(self, observations: Array) -> Array:
        features = self._one_hot(observations, 1)
        features[:, -1] = 2 * self._spare(observations)[1] - 1
        return features


class BudgetFeatures(Encoding):
    """A `Box` observation that shows small budgets as clearly as large ones.

    A wide grid reaches far above the budgets that matter, so `NumericBudget` shows those as nearly
    one number. This has the one-hot stage and state, the stage as a number, a flag for each control
    that is feasible, and the budget above the least risk at four magnifications. That is given
    twice: as a share of the present grid, and of the widest grid.

    Args:
        env: a risk-constrained environment.

    Raises:
        InputError: `env` is not risk-constrained, or another wrapper has changed its observations.
    """

    @functools.cached_property
    def _widest(self) -> float:
        lists = self._core.rules.lists
        return (lists.budget[lists.end - 1] - lists.budget[lists.first]).max() or 1.0

    def _encode(self, observations: Array) -> Array:
        spare, share = self._spare(observations)
        magnified = [np.tanh(2 * np.outer(own, _SCALES)) for own in (share, spare / self._widest)]
        stage = observations[:, :1] / len(self._core.rules.lists.first)
        more = np.hstack([stage, feasible_controls(self._core, observations), *magnified])
        features = self._one_hot(observations, more.shape[1])
        features[:, -more.shape[1] :] = 2 * more - 1
        return features

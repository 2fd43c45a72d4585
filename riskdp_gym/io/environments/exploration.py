"""Steps of an environment, steered towards the pairs that have the fewest."""

import collections
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import Array
from riskdp_gym.support.observations import finite_amount, key_of, observation_of
from riskdp_gym.support.progress import Progress

RiskCost = Callable[[Any, int, Any, float, bool], float]

OUTSIDE = -1
"""In place of a last observation that the space does not have."""

_STEPS_PER_RESET = 20  # resets made first, so that long episodes leave the starts well counted
_PATIENCE = 0.98  # what is left of a pair's need for each step on the way to it
_GIVING_UP = 0.5  # an episode is left when it promises less than this share of a new one
_MOST_STAGES = 1_000  # that the steering looks ahead
_MOST_ENTRIES = 5_000_000  # of its tables, over all those stages


def _need(tries: Any) -> Any:
    return 1 / (tries + 0.1)


class Explorer:
    """Uses only `reset` and `step`. States are numbered as they are met, and controls from 0.

    Attributes:
        keys: for each state, the whole numbers of its observation.
        starts: how many episodes began in each state.
        cut: the length of the longest episode that the environment truncated, or 0.
    """

    def __init__(self, env: gym.Env[Any, Any], horizon: float, risk_cost: RiskCost | None) -> None:
        self._env, self._horizon, self._risk_cost = env, horizon, risk_cost
        acting: Any = env.action_space
        self._space, self._actions = (
            env.observation_space,
            range(acting.start, acting.start + acting.n),
        )
        self.keys: list[tuple[int, ...]] = []
        self.starts: collections.Counter[int] = collections.Counter()
        self.cut = 0
        self._numbers: dict[tuple[int, ...], int] = {}
        self._tries: list[list[int]] = []  # [state][control]
        self._onward: collections.Counter[tuple[int, int, int]] = collections.Counter()
        # By the stages left and the state: the best control to go on with, and what it promises.
        self._routes: list[tuple[Array, Array]] = []
        self._fresh_promise = 0.0

    def run(self, samples: int, seed: int | None) -> Array:
        """[column, step]: stage, state, control, next state, cost, risk cost or NaN, terminated."""
        steps, state, stage, due = np.empty((samples, 7)), None, 0, 0
        with Progress("Sampling the environment", samples) as progress:
            for episode in range(1 + samples // _STEPS_PER_RESET):
                self._reset(None if episode else seed)
            for done in range(samples):
                if done >= due:
                    due = done + self._plan(done)
                if state is not None:
                    control, promise = self._choice(state, stage)
                if state is None or promise < _GIVING_UP * self._fresh_promise:
                    state, stage = self._reset(None), 0
                    control, _ = self._choice(state, stage)
                reached, cost, danger, terminated, truncated = self._step(state, control)
                steps[done] = stage, state, control, reached, cost, danger, terminated
                stage += 1
                if truncated and not terminated:
                    self.cut = max(self.cut, stage)
                state = None if terminated or truncated or stage >= self._horizon else reached
                progress.advance()
        return steps.T

    def _choice(self, state: int, stage: int) -> tuple[int, float]:
        """The least tried control, unless another leads to greater need; and that need."""
        tries = self._tries[state]
        need = _need(fewest := min(tries))
        left = max(min(self._length - stage, len(self._routes)), 1)
        controls, promises = self._routes[int(left) - 1]
        if state < len(promises) and promises[state] > need:
            return controls.item(state), promises.item(state)
        return tries.index(fewest), need

    @property
    def _length(self) -> float:
        return min(self._horizon, self.cut or math.inf)

    def _plan(self, done: int) -> int:
        """Optimal stopping in the model so far. Returns the steps that pay for doing it again."""
        tries = np.array(self._tries)
        state, control, reached = np.array(list(self._onward), np.int64).reshape(-1, 3).T
        share = _PATIENCE * np.array(list(self._onward.values())) / tries[state, control]
        pair, need = state * tries.shape[1] + control, _need(tries.min(axis=1))
        value, self._routes = 0 * need, []
        for _ in range(int(min(self._length, _MOST_STAGES, 1 + _MOST_ENTRIES // len(need)))):
            onward = np.bincount(pair, share * value[reached], tries.size).reshape(tries.shape)
            self._routes.append((onward.argmax(axis=1), promises := onward.max(axis=1)))
            before, value = value, np.maximum(need, promises)
            if (value <= 1.01 * before).all():
                break
        weights = list(self.starts.values())
        self._fresh_promise = np.average(value[list(self.starts)], weights=weights)
        work = (len(self._routes) + 20) * (len(pair) + tries.size + 1_000)
        return max(work // 2_000, done // 500)

    def _reset(self, seed: int | None) -> int:
        state = self._state(self._env.reset(seed=seed)[0], False)
        self.starts[state] += 1
        return state

    def _step(self, state: int, control: int) -> tuple[int, float, float, bool, bool]:
        answer = self._env.step(action := self._actions[control])
        if len(answer) != 5:
            raise InputError(
                f"step gave {len(answer)} values, and not Gymnasium's five: observation, reward, "
                "terminated, truncated and info, with any risk cost in info['cost']"
            )
        observation, reward, terminated, truncated, info = answer
        reached, reward = self._state(observation, terminated), finite_amount(reward, "the reward")
        if self._risk_cost is not None:
            # An environment may change its last observation in place, so it is built again.
            before = observation_of(self._space, list(self.keys[state]))
            given = self._risk_cost(before, action, observation, reward, bool(terminated))
            danger = finite_amount(given, "the result of risk_cost")
        else:
            shown = info.get("cost")
            danger = math.nan if shown is None else finite_amount(shown, "info['cost']")
        self._tries[state][control] += 1
        if not terminated:
            self._onward[state, control, reached] += 1
        return reached, -reward, danger, bool(terminated), bool(truncated)

    def _state(self, observation: Any, is_last: bool) -> int:
        try:
            key = key_of(self._space, observation)
            if key in self._numbers and not isinstance(observation, float | np.floating):
                return self._numbers[key]
            rebuilt = observation_of(self._space, list(key))
            is_known = self._space.contains(rebuilt) and (
                not np.isscalar(observation) or rebuilt == observation
            )
        except (TypeError, ValueError, LookupError, OverflowError):
            is_known = False
        if not is_known:
            if is_last:
                return OUTSIDE
            raise InputError(f"the observation {observation!r} is not in its space, {self._space}")
        if self._numbers.setdefault(key, len(self.keys)) == len(self.keys):
            self.keys.append(key)
            self._tries.append([0] * len(self._actions))
        return self._numbers[key]

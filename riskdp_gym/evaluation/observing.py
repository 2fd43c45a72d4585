"""Steps observed outside the model: read from a log, or taken in a simulator."""

import collections
import functools
from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policy import BatchPolicy
from riskdp_gym.evaluation.world import UNLISTED, Steps, match
from riskdp_gym.io.log_reader import Log
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import is_endless, stages_until
from riskdp_gym.support.checks import Array, index_below, note


def count_log(problem: RiskMDP, log: Log) -> Steps:
    pair = outcomes_of(problem).find_pairs(log.stage, log.state, log.control)
    if len(unknown := np.flatnonzero(pair < 0)):
        state, control = log.state[unknown[0]], log.control[unknown[0]]
        note(
            f"{len(unknown):,} steps of the log are not used: the model forbids their control, "
            f"as with {problem.control_labels[control]} in state {problem.state_labels[state]}"
        )
    rows = np.column_stack([pair, log.next_state, log.cost, log.risk_cost])[pair >= 0]
    return _steps(collections.Counter(map(tuple, rows.tolist())))


def _steps(seen: collections.Counter[Any]) -> Steps:
    pair, next_state, cost, risk_cost = np.array(sorted(seen)).reshape(-1, 4).T
    count = np.array([seen[key] for key in sorted(seen)], np.int64)
    return Steps(pair.astype(np.int64), next_state.astype(np.int64), cost, risk_cost, count)


class Simulator:
    """Runs a policy in a Gymnasium environment whose observations are the model's states.

    The cost is minus the reward, and the risk cost is info["cost"]. Where that is missing, it is
    the risk cost of the model's outcome with that next state and cost.
    """

    def __init__(
        self, env: Any, policy: Any, world: gym.Env[Any, Any], rng: np.random.Generator
    ) -> None:
        if not all(
            isinstance(s, gym.spaces.Discrete)
            for s in (world.observation_space, world.action_space)
        ):
            raise InputError(
                "a world that is stepped needs Discrete observations and actions: the model's "
                "states and controls. For one of our own environments, pass its problem"
            )
        interface = Interface(env)
        self._core, self._policy = interface.core, BatchPolicy(interface, policy)
        self._world, self._rng = world, rng
        self._seen: collections.Counter[Any] = collections.Counter()
        self._choices, self._outcome = functools.cache(self._ask), functools.cache(self._match)
        self.episodes = 0
        world.reset(seed=int(rng.integers(2**31)))

    def run(self, episodes: int) -> Steps:
        """All steps so far, after this many more episodes."""
        problem = self._core.problem
        # `from_gymnasium` sends every terminated step to a last state of this name.
        has_end = problem.state_labels[-1] == "end"
        start = functools.cache(lambda state: self._core.start_observation(state)[2].item())
        for _ in range(episodes):
            state = index_below(self._world.reset()[0], "the world's state", problem.n_states)
            index = start(state)
            for stage in range(stages_until(problem)):
                thresholds, actions = self._choices(
                    0 if is_endless(problem) else stage, state, index
                )
                drawn = thresholds.searchsorted(self._rng.random()) if len(thresholds) else 0
                control, pair, slots = actions[drawn]
                reached, reward, terminated, truncated, info = self._world.step(control)
                state = problem.n_states - 1 if terminated and has_end else int(reached)
                slot, outcome = self._outcome(pair, state, 0.0 - float(reward), info.get("cost"))
                self._seen[outcome] += 1
                index = 0 if slot == UNLISTED else slots[slot]
                if terminated or truncated:
                    break
        self.episodes += episodes
        return _steps(self._seen)

    def _ask(self, stage: int, state: int, index: int) -> tuple[Array, list[tuple[Any, ...]]]:
        observation = np.array([[stage, state, index]])
        node, probability, action = self._policy.choices(observation)
        steps, ran = self._core.step(observation[node], action, np.zeros(len(node)))
        control = outcomes_of(self._core.problem).pair_control[steps["pair"]]
        actions = zip(control.tolist(), steps["pair"].tolist(), ran[:, 1:].tolist(), strict=True)
        return np.cumsum(probability)[:-1], list(actions)

    def _match(
        self, pair: int, state: int, cost: float, risk_cost: Any
    ) -> tuple[int, tuple[Any, ...]]:
        problem, own = self._core.problem, outcomes_of(self._core.problem)
        index_below(state, "the world's state", problem.n_states)
        seen = (
            np.array([state]),
            np.array([cost]),
            np.array([np.nan if risk_cost is None else risk_cost], float),
        )
        (slot,), (is_same,) = match(own, pair, *seen)
        if risk_cost is None:
            alike = (own.next_state == state) & np.isclose(own.cost, cost, rtol=1e-6, atol=0)
            if is_same:
                alike[: own.outcome_start[pair]] = alike[own.outcome_start[pair + 1] :] = False
            elif not alike.any():
                alike = own.next_state == state
            candidates = np.unique(own.risk_cost[alike if alike.any() else slice(None)])
            if is_same and len(candidates) > 1:
                raise InputError(
                    f"several outcomes of the model reach state {problem.state_labels[state]} "
                    f"with reward {-cost:g}; let the world tell which, by giving the risk cost as "
                    "info['cost']"
                )
            # The model lacks this outcome, so the largest risk cost of its kind stands in.
            risk_cost = candidates[-1]
        return int(slot), (pair, state, cost, float(risk_cost))

"""Steps observed outside the model: read from a log, or taken in a simulator."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from riskdp_gym.envs.env import TabularEnv
from riskdp_gym.envs.numbering import Numbering, amounts_of
from riskdp_gym.envs.tracker import NOWHERE, Match, Tracker
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policies.base import MemoryPolicy
from riskdp_gym.evaluation.running.following import PolicyFollower, Seen
from riskdp_gym.io.logs.reader import Log
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, outcomes_of
from riskdp_gym.model.horizon import stages_until
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note


class Steps(NamedTuple):
    """Observed steps, as columns. `pair` is the model's."""

    stage: Array  # -1 where it is not known
    pair: Array
    next_state: Array
    cost: Array
    risk_cost: Array  # NaN where it was not observed
    terminated: Array
    times: Array


class Episode(NamedTuple):
    start: int
    steps: list[tuple[Seen, Match]]
    is_cut: bool  # by the world's time limit, or by a state that the model lacks


class Sample(NamedTuple):
    """All that a world has shown."""

    steps: Steps
    tracker: Tracker
    starts: Array  # [state]: how many episodes began there; all 0 if the world does not tell
    shows_ends: bool  # it says when an episode terminates
    has_terminal_costs: bool = False  # it is known to add them to an episode's last step
    whole_episodes: int | None = None  # how many the policy itself ran; 0 if any was cut short


def log_sample(problem: RiskMDP, log: Log) -> Sample:
    pair = outcomes_of(problem).find_pairs(log.stage.clip(0), log.state, log.control)
    is_running = ~end_mask(problem)[log.state]
    if len(unknown := np.flatnonzero((pair < 0) & is_running)):
        state, control = log.state[unknown[0]], log.control[unknown[0]]
        note(
            f"{len(unknown):,} steps of the log are not used: the model forbids their control, "
            f"as with {problem.control_labels[control]} in state {problem.state_labels[state]}"
        )
    terminated = np.zeros(len(pair), bool) if log.terminated is None else log.terminated
    columns = log.stage, pair, log.next_state, log.cost, log.risk_cost, terminated
    steps = Steps(*(c[(pair >= 0) & is_running] for c in (*columns, np.ones_like(pair))))
    first = log.state[:0] if log.is_start is None else log.state[log.is_start]
    unnamed = ~np.isin(np.arange(problem.n_states), np.append(log.state, log.next_state))
    starts = np.bincount(first, minlength=problem.n_states)
    ends = log.terminated is not None, log.has_terminal_costs
    return Sample(steps, Tracker(problem, unnamed), starts, *ends)


class Simulator:
    """Runs a policy in a Gymnasium environment whose observations are the model's states.

    The cost is minus the reward, and the risk cost is info["cost"] if that is given. An extra cost
    is in `info` under its own name.
    """

    def __init__(
        self, policy: MemoryPolicy, world: gym.Env[Any, Any], rng: np.random.Generator
    ) -> None:
        if isinstance(world.unwrapped, TabularEnv) and world.observation_space.shape:
            raise InputError("for one of our own environments, pass its problem as the world")
        self._problem, self._world, self._rng = policy.problem, world, rng
        self._numbering = Numbering(self._problem, world.observation_space, world.action_space)
        self._follower = PolicyFollower(policy, self._numbering.unnamed)
        self.tracker = self._follower.tracker
        self._seen: collections.Counter[tuple[Any, ...]] = collections.Counter()
        self._starts, self._was_cut = np.zeros(self._problem.n_states, np.int64), False
        world.reset(seed=int(rng.integers(2**31)))

    @property
    def episodes(self) -> int:
        return int(self._starts.sum())

    def run(self, episodes: int, watch: Callable[[Episode], None]) -> Sample:
        """All steps so far, after this many more episodes."""
        for _ in range(episodes):
            start, seen, is_cut = episode = self.episode()
            watch(episode)
            self._starts[start] += 1
            self._was_cut |= is_cut and seen[-1][0].state != NOWHERE
            self._seen.update((stage, *own[:5]) for stage, (own, _) in enumerate(seen))
        rows = np.array(list(self._seen), float).reshape(-1, 6).T
        times = np.array(list(self._seen.values()), np.int64)
        steps = Steps._make((*rows[:3].astype(np.int64), *rows[3:5], rows[5] > 0, times))
        whole = 0 if self._was_cut else self.episodes
        return Sample(steps, self.tracker, self._starts, True, whole_episodes=whole)

    def episode(self) -> Episode:
        problem, follower, first = self._problem, self._follower, self._world.reset()[0]
        if (start := self._numbering.state(first)) == NOWHERE:
            raise InputError(f"the world starts in state {first}, which the model lacks")
        follower.begin(start)
        stages, steps = stages_until(problem), []
        for stage in range(0 if end_mask(problem)[start] else stages):
            follower.choose(self._rng)
            action = self._numbering.actions[follower.control]
            reached, reward, terminated, truncated, info = self._world.step(action)
            state = self._numbering.state(reached)
            cost, risk_cost, extra = amounts_of(problem, reward, info)
            seen = Seen(follower.pair, state, cost, risk_cost, bool(terminated), extra)
            followed = follower.follow(*seen)
            steps.append((seen, followed.match))
            if followed.is_last:
                break
            if truncated or state == NOWHERE:
                return Episode(start, steps, stage + 1 < stages)
        return Episode(start, steps, False)

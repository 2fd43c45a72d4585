"""Places: a user's states, each with what a policy for limits remembers there.

The next place follows from a formula, so a policy can be run and judged without the table of the
extended problem. A policy that has no limits remembers nothing, and its places are the states.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.text import Limit
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of, resting_mask
from riskdp_gym.support.checks import Array


class Places:
    """The states themselves."""

    memories: Sequence[Memory] = ()

    def __init__(self, problem: RiskMDP) -> None:
        self.problem = problem

    def __len__(self) -> int:
        return self.problem.n_states

    @property
    def limits(self) -> tuple[Limit, ...]:
        return tuple(memory.limit for memory in self.memories)

    def state(self, place: Array) -> Array:
        """The state of each. Numbers beyond the last place are the states that only a world has."""
        return place

    def start(self, state: int) -> tuple[int, bool]:
        """The place in which to start, and whether the guarantee covers that start."""
        return state, True

    def after(self, stage: int, place: Array, outcome: Array) -> Array:
        """The place that each of the model's outcomes leads to."""
        return outcomes_of(self.problem).next_state[outcome]

    def nearest(self, stage: int, before: int | None, state: int) -> int:
        """The place at `stage`, after a step from `before` to `state` that the model lacks."""
        return state

    def columns(self, stage: int, place: Array) -> dict[str, Array]:
        """The memory, for a table."""
        return {}

    def tables(self) -> list[Array]:
        """Arrays that tell these places from any others."""
        return []


class Occurrence(NamedTuple):
    """Which places can occur at each stage. Stages with the same data share a row."""

    stage_row: Array  # [stage]; the last entry also serves all later stages
    since: Array  # [row, place]: the first stage at which it can occur

    def at(self, stage: int) -> Array:
        return self.since[self.stage_row[min(stage, len(self.stage_row) - 1)]]


class LimitPlaces(Places):
    """A place has the key `state * codes + code`, where the code lists a level for each limit.

    Attributes:
        thresholds: for each limit, the choice that was made once, at the start.
        key: for each place, in rising order.
    """

    def __init__(
        self,
        problem: RiskMDP,
        memories: Sequence[Memory],
        thresholds: Sequence[int],
        key: Array,
        occurrence: Occurrence,
    ) -> None:
        self.problem, self.memories = problem, memories
        self.thresholds, self.key, self.occurrence = tuple(thresholds), key, occurrence
        self._sizes = [memory.size for memory in memories]
        self._codes = math.prod(self._sizes)
        self._state = key // self._codes
        starts = problem.start_states
        first_levels = [self.start_charges(j)[0] for j in range(len(memories))]
        first_places = self._find(starts, first_levels)
        self._starts = dict(zip(starts.tolist(), first_places.tolist(), strict=True))

    def __len__(self) -> int:
        return len(self.key)

    def start_charges(self, number: int) -> tuple[Array, Array]:
        """For each of the problem's starts, one limit's first level and its first charge."""
        starts = self.problem.start_states
        return self.memories[number].start(starts, np.full(len(starts), self.thresholds[number]))

    def levels(self, place: Array) -> tuple[Array, ...]:
        """For each limit, the level of each place."""
        return np.unravel_index(self.key[place] % self._codes, self._sizes)

    def state(self, place: Array) -> Array:
        beyond = place - len(self)
        known = self._state[np.minimum(place, len(self) - 1)]
        return np.where(beyond < 0, known, self.problem.n_states + beyond)

    def start(self, state: int) -> tuple[int, bool]:
        if state in self._starts:
            return self._starts[state], True
        return self.nearest(0, None, state), False

    def after(self, stage: int, place: Array, outcome: Array) -> Array:
        state = self._state[place]
        levels = [
            memory.step(stage, state, level, outcome)[0]
            for memory, level in zip(self.memories, self.levels(place), strict=True)
        ]
        return self._find(outcomes_of(self.problem).next_state[outcome], levels)

    def nearest(self, stage: int, before: int | None, state: int) -> int:
        """Of the memories that can occur with `state`, the one most like that of `before`."""
        if state >= self.problem.n_states:
            return len(self) + state - self.problem.n_states
        places = np.arange(*np.searchsorted(self._state, [state, state + 1]))
        if stage < self.problem.horizon:
            places = places[self.occurrence.at(stage)[places] <= stage]
        code = 0 if before is None else self.key[before] % self._codes
        old_levels = np.unravel_index(code, self._sizes)
        distance = np.zeros(len(places))
        for memory, level, old in zip(self.memories, self.levels(places), old_levels, strict=True):
            distance += np.abs(level - memory.carried(np.array(state), np.array(old))) / memory.size
        return int(places[np.argmin(distance)])

    def columns(self, stage: int, place: Array) -> dict[str, Array]:
        distinct, position = np.unique(place, return_inverse=True)
        levels = self.levels(distinct)
        columns: dict[str, Array] = {}
        for number, memory in enumerate(self.memories):
            if not memory.heading:
                continue
            name = memory.heading
            if name in columns:
                name += f" (limit {number + 1})"
            columns[name] = memory.shown(stage, self._state[distinct], levels[number])[position]
        return columns

    def tables(self) -> list[Array]:
        return [np.array(self.thresholds), self.key]

    def _find(self, state: Array, levels: Sequence[Array]) -> Array:
        code = np.ravel_multi_index(tuple(levels), self._sizes)
        # Nothing more is charged once an episode is over, so nothing is remembered.
        key = state * self._codes + np.where(resting_mask(self.problem)[state], 0, code)
        place = np.searchsorted(self.key, key).clip(max=len(self) - 1)
        if (self.key[place] != key).any():
            raise InputError("the policy is damaged: a step leads to a memory that it lacks")
        return place

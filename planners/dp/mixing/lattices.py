"""Lattices for the remembered totals: the exact one if it is affordable, else ever finer ones.

Where the first does not settle the question and the totals are few, they are listed instead.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.listed import listed_memory
from riskdp_gym.limits.memory import Headroom, Memory
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import decision_stages, is_endless

_FIRST_LEVELS = 64  # of one total; several share them
_GROWTH = 4  # of the extended problem, from one lattice to the next
_LEAST_GROWTH = 1.5  # of the levels; less would not pay for a new search
_QUICK_WORK = 2e7  # outcomes in a pass. An exact lattice within this is taken at once
_MOST_WORK, _MOST_OUTCOMES, _MOST_LEVELS = 2e8, 2e7, 100_000
_MOST_LISTED = 300_000  # levels of all limits together; few of them occur at any one stage
_SWEEPS = 100  # about so many make a pass with no horizon


def with_levels(memories: Sequence[Memory], levels: float, against: bool = True) -> list[Memory]:
    """Each total gets about so many, or its exact lattice if that has not many more.

    With more levels than at first, totals are listed where that is quick to search.
    """
    problem = memories[0].problem
    totals = sum(isinstance(memory, Headroom) for memory in memories)
    outcomes = outcomes_of(problem)
    work = len(outcomes.cost) / len(outcomes.pair_start) * _stages(memories)
    affordable = max(
        _GROWTH * levels, math.pow(min(_QUICK_WORK / work, _MOST_LEVELS), 1 / (totals or 1))
    )

    def rounded(memory: Headroom) -> Memory:
        if memory.exact_unit and memory.reach / memory.exact_unit <= affordable:
            return memory.rounded(memory.exact_unit, against)
        return memory.rounded(memory.unit_for(levels), against)

    chosen = [rounded(memory) if isinstance(memory, Headroom) else memory for memory in memories]
    if levels <= _first_levels(totals):
        return chosen
    return _listed(chosen, min(_QUICK_WORK / work, _MOST_LISTED)) or chosen


def _listed(memories: Sequence[Memory], most_levels: float) -> list[Memory] | None:
    """With a list in place of each inexact lattice, if all together have few enough levels."""
    exact = []
    for memory in memories:
        listed = memory if memory.is_exact else listed_memory(memory.problem, memory.limit)
        if listed is None:
            return None
        exact.append(listed)
    return exact if math.prod(memory.size for memory in exact) <= most_levels else None


def _first_levels(totals: int) -> int:
    return int(max(_FIRST_LEVELS // pow(4, max(totals - 1, 0)), 8))


def _stages(memories: Sequence[Memory]) -> int:
    problem = memories[0].problem
    return _SWEEPS if is_endless(problem) else decision_stages(problem)


class Lattices:
    """Yields makers of two extensions: with totals rounded against a policy, and in its favour."""

    TOO_FINE = "the totals are rounded, and a finer lattice for them would take long"

    def __init__(self, memories: Sequence[Memory]) -> None:
        self._memories, self._size = memories, np.zeros(2)
        self.levels = _first_levels(sum(isinstance(memory, Headroom) for memory in memories))
        self.is_exact = False

    def __iter__(self) -> Iterator[tuple[Callable[[], Extension], Callable[[], Extension]]]:
        while True:
            plan, bound = (with_levels(self._memories, self.levels, side) for side in (True, False))
            rounded = sum(not memory.is_exact for memory in plan)
            self.is_exact = not rounded
            yield functools.partial(self._extended, plan), functools.partial(self._extended, bound)
            if self.is_exact:
                return
            most = _MOST_WORK, _MOST_OUTCOMES, 10 * _MOST_LEVELS
            used = np.append(self._size, pow(self.levels, rounded))
            room = math.pow((most / used).min(), 1 / rounded)
            if room < _LEAST_GROWTH:
                return
            self.levels = int(self.levels * min(room, _GROWTH if rounded == 1 else 2))

    def _extended(self, memories: Sequence[Memory]) -> Extension:
        extension = Extension(memories[0].problem, memories)
        work = extension.work * (_SWEEPS if is_endless(extension.problem) else 1)
        self._size = np.maximum(self._size, [work, len(extension.links.next_state)])
        return extension

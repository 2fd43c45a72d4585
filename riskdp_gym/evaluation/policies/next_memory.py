"""A policy's next memory after a step that was observed, and may have been several outcomes.

Exact values in another world and a running controller both use this, so what is validated is what
runs. Of the outcomes that fit, the one that leaves the least headroom and the least budget holds.
If none fits, the limits' memory is the nearest one that can occur, and the budget is the least.
"""

import functools
from typing import NamedTuple

import numpy as np

from riskdp_gym.evaluation.policies.base import Decisions
from riskdp_gym.limits.places import Places
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import next_stage
from riskdp_gym.support.checks import Array

_NONE = np.iinfo(np.int64).max


class Nodes(NamedTuple):
    """Some (place, budget index) pairs, as columns."""

    place: Array
    budget_index: Array

    def take(self, rows: Array) -> "Nodes":
        return Nodes(self.place[rows], self.budget_index[rows])

    def as_numbers(self) -> list[int]:
        """A whole number that stands for each."""
        return (self.place << 32 | self.budget_index).tolist()


def next_nodes(
    places: Places,
    stage: int,
    place: Array,
    decisions: Decisions,
    choice: Array,
    slots: Array,
    state: Array,
) -> Nodes:
    """The node after each of some steps.

    Args:
        places, decisions: the policy's.
        stage, place, choice: where each step began, and which of the decisions ran.
        slots: [step, candidate], the outcomes of its pair that it may have been, padded with -1.
        state: the one that it reached.
    """
    candidates = candidate_places(places, stage, place, decisions.pair[choice], slots)
    fits = (slots >= 0) & (places.state(candidates) == state[:, None])
    reached = np.where(fits, candidates, _NONE).min(axis=1)  # A lower key has less headroom.
    fits &= candidates == reached[:, None]
    index = np.zeros(len(place), np.int64)
    if decisions.next_index.shape[1]:
        offered = decisions.next_index[choice[:, None], slots.clip(0)].astype(np.int64)
        index = np.where(fits, offered, _NONE).min(axis=1)

    nearest = functools.cache(functools.partial(places.nearest, next_stage(places.problem, stage)))
    for step in np.flatnonzero(reached == _NONE).tolist():
        reached[step] = nearest(place.item(step), state.item(step))
        index[step] = 0
    return Nodes(reached, index)


def candidate_places(places: Places, stage: int, place: Array, pair: Array, slots: Array) -> Array:
    """[step, candidate]: where each of the `slots` of its pair leads."""
    outcome = outcomes_of(places.problem).outcome_start[pair][:, None] + slots.clip(0)
    before = np.repeat(place, slots.shape[1])
    return places.after(stage, before, outcome.ravel()).reshape(slots.shape)

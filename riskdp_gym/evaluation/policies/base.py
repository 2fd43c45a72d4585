"""The form in which every policy is evaluated, sampled and run.

A policy has a first memory, a control for each (stage, state, memory), and a next memory for each
outcome. The memory has two parts. A *place* is a state with the levels that limits remember, and an
*index* picks one of that place's budgets. A user's rule has neither: its place is the state, and
its index is always 0.
"""

import abc
from typing import NamedTuple

import numpy as np

from riskdp_gym.limits.places import Places
from riskdp_gym.limits.text import Limit
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.outcomes import Outcomes, ranges
from riskdp_gym.support.checks import Array


class Requirement(NamedTuple):
    """Limits, or a nested budget, or neither."""

    limits: tuple[Limit, ...] = ()
    budget: float | None = None


class Decisions(NamedTuple):
    """The choices that may be drawn at some nodes, sorted by node."""

    node: Array  # [choice]: a position among the nodes that were asked about
    weight: Array  # [choice]: its probability, given the node
    pair: Array  # [choice]: the model's (state, control) pair
    projected: Array  # [choice]: an environment ran it in the place of another action
    next_index: Array  # [choice, slot]: after each outcome. It has no columns without budgets.


class Start(NamedTuple):
    place: int
    budget_index: int
    is_covered: bool  # by the policy's guarantee


class MemoryPolicy(abc.ABC):
    """A policy on the user's states. A *node* is a (place, index) at some stage.

    Attributes:
        places: how the limits' part of the memory moves.
        requirement: what the policy was made to keep.
        budget: the nested budget with which it starts, or NaN if it keeps none.
        is_quick: asking it again costs less than storing its answers.
    """

    budget = np.nan
    is_quick = True

    def __init__(self, places: Places, requirement: Requirement) -> None:
        self.places = places
        self.requirement = requirement

    @property
    def problem(self) -> RiskMDP:
        """The model that it was made for."""
        return self.places.problem

    def start(self, state: int) -> Start:
        """The first memory. Where the guarantee cannot hold, it is the most cautious one."""
        place, is_covered = self.places.start(state)
        index = self.first_index(place) if is_covered else -1
        return Start(place, max(index, 0), index >= 0)

    def first_index(self, place: int) -> int:
        """That of the start's budget, or -1 if the budget cannot be kept from there."""
        return 0

    @abc.abstractmethod
    def decide(self, stage: int, place: Array, index: Array) -> Decisions:
        """The choices at some nodes, none of which is in an end state."""

    def budgets(self, stage: int, place: Array, index: Array) -> Array:
        """The budget that is enforced at each node, or NaN."""
        return np.full(len(place), np.nan)

    def shown_budget(self, stage: int, place: int, index: int) -> float:
        """The budget that a controller reports at one node."""
        return float(self.budgets(stage, np.array([place]), np.array([index]))[0])

    def list_size(self, stage: int, place: int) -> int:
        """How many budget indices a place has."""
        return 1

    def tables(self) -> list[Array] | None:
        """Arrays that tell this policy from any other, or None if it must be asked."""
        return None


def sure_decisions(pair: Array, next_index: Array | None = None) -> Decisions:
    """One choice for each node."""
    count = len(pair)
    return drawn_decisions(np.arange(count), np.ones(count), pair, next_index)


def drawn_decisions(
    node: Array, weight: Array, pair: Array, next_index: Array | None = None
) -> Decisions:
    """Choices that run as they are."""
    if next_index is None:
        next_index = np.empty((len(node), 0), np.int64)
    return Decisions(node, weight, pair, np.zeros(len(node), bool), next_index)


def pairs_in(outcomes: Outcomes, stage: int, state: Array, control: Array) -> Array:
    """The pair of each (state, control) at one stage, or -1 where it is not admissible.

    Unlike that of `Outcomes.find_pairs`, the work grows only with the controls of these states.
    """
    first = outcomes.pairs_at(stage)
    count = first[state + 1] - first[state]
    candidate = ranges(first[state], count)
    asked = np.repeat(np.arange(len(state)), count)
    is_match = outcomes.pair_control[candidate] == control[asked]
    pair = np.full(len(state), -1)
    pair[asked[is_match]] = candidate[is_match]
    return pair

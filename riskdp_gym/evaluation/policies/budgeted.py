"""A plan's tables as a policy: it remembers a budget, and hands one on to each outcome."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.rounding import budget_index
from riskdp_gym.evaluation.policies.base import Decisions, MemoryPolicy, Requirement, sure_decisions
from riskdp_gym.evaluation.policies.memoryless import admissible_pairs
from riskdp_gym.limits.places import Places
from riskdp_gym.support.checks import Array


class BudgetTables(NamedTuple):
    """Each (stage, place) has a list of budgets. A *point* is one entry of one list."""

    sizes: Array  # [stage, place]: the length of its list
    budgets: Array  # [point]
    action: Array  # [point]: the control, and then the next index for each outcome


class BudgetPolicy(MemoryPolicy):
    """A policy that starts with `budget`.

    `first_indices` gives the index at some start places. It is needed where the budgets are those
    of a limit's charges, since the user's problem does not say how these round.
    """

    def __init__(
        self,
        places: Places,
        tables: BudgetTables,
        budget: float,
        requirement: Requirement,
        first_indices: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__(places, requirement)
        self.budget = budget
        self.budget_tables = tables
        self.first_indices = dict(first_indices or {})
        self._first_point = np.cumsum(tables.sizes).reshape(tables.sizes.shape) - tables.sizes

    def first_index(self, place: int) -> int:
        if place in self.first_indices:
            return self.first_indices[place]
        sizes, budgets, _ = self.budget_tables
        first = self._first_point[0, place]
        listed = budgets[first : first + sizes[0, place]]
        return int(budget_index(self.problem, listed, self.budget, place, 0))

    def decide(self, stage: int, place: Array, index: Array) -> Decisions:
        action = self.budget_tables.action[self._points(stage, place, index)]
        pair = admissible_pairs(self.problem, stage, self.places.state(place), action[:, 0])
        return sure_decisions(pair, action[:, 1:])

    def budgets(self, stage: int, place: Array, index: Array) -> Array:
        return self.budget_tables.budgets[self._points(stage, place, index)]

    def list_size(self, stage: int, place: int) -> int:
        return int(self.budget_tables.sizes[stage, place])

    def tables(self) -> list[Array]:
        return [np.array([self.budget]), *self.budget_tables]

    def _points(self, stage: int, place: Array, index: Array) -> Array:
        """As in the environment, an index past the end of a list means its top."""
        top = self.budget_tables.sizes[stage, place] - 1
        return self._first_point[stage, place] + np.minimum(index, top)

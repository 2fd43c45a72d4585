"""The plan: a value and an action for every stage, state and grid budget."""

import os
from typing import Any, Self

import numpy as np

from riskdp_gym.budgets.extremes import budget_range
from riskdp_gym.budgets.grid import Grid, budget_index
from riskdp_gym.envs.spaces import action_space, observation_space, observed_rows
from riskdp_gym.errors import InputError
from riskdp_gym.io.archive import Archive, read_archive, write_archive
from riskdp_gym.io.npz import problem_from_archive, problem_to_archive
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import Array, read_only

_KIND, _VERSION = "plan", 1


class Plan:
    """A policy for the environment on `grid`, with the cost that it achieves.

    Attributes:
        problem: what was solved.
        grid: the budgets. Give it to the environment.
        exact: every backup was proved optimal on `grid`.
    """

    def __init__(
        self, problem: RiskMDP, grid: Grid, cost: Array, action: Array, *, exact: bool
    ) -> None:
        self.problem, self.grid, self.exact = problem, grid, bool(exact)
        self.observation_space = observation_space(problem, grid)
        self.action_space = action_space(problem, grid)
        self._cost, self._action = read_only(cost), read_only(action)

    def value(self, state: int, budget: float, stage: int = 0) -> float:
        """The expected cost from here on, or inf if no policy keeps within `budget`."""
        budgets, costs = self._curve(state, stage)
        index = budget_index(self.problem, budgets, budget, state, stage)
        return float(costs[index]) if index >= 0 else np.inf

    def frontier(self, state: int | None = None, stage: int = 0) -> tuple[Array, Array]:
        """The budgets at which the value drops, and the values there.

        Without `state`, the value is the mean over the problem's start states.
        """
        if state is not None:
            budgets, costs = self._curve(state, stage)
            drops = np.diff(costs, prepend=np.inf) < 0
            return budgets[drops], costs[drops]
        if stage != 0:
            raise InputError("the frontier of a later stage needs a state")
        starts = self.problem.start_states
        steps = np.unique(np.concatenate([self.frontier(start)[0] for start in starts]))
        least = budget_range(self.problem)[0]
        budgets = np.append(least, steps[steps > least])
        costs = np.zeros(len(budgets))
        for start in starts:
            own_budgets, own_costs = self.frontier(start)
            index = budget_index(self.problem, own_budgets, budgets, start, 0)
            costs += self.problem.initial_distribution[start] * own_costs[index]
        drops = np.diff(costs, prepend=np.inf) < 0
        return budgets[drops], costs[drops]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The action for one observation or a batch, with stable-baselines3's signature."""
        return self._action[observed_rows(self.grid, observation)].astype(np.int64), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan with its problem and grid, atomically and without pickle."""
        stored = problem_to_archive(self.problem)
        arrays = {
            "grid_sizes": self.grid.sizes,
            "grid_budgets": self.grid._budgets,
            "plan_cost": self._cost,
            "plan_action": self._action,
        }
        header = stored.header | {"exact": self.exact}
        write_archive(path, _KIND, _VERSION, Archive(header, stored.arrays | arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        with read_archive(path, _KIND, _VERSION) as stored:
            problem = problem_from_archive(stored)
            sizes = stored.array("grid_sizes", "i", (problem.horizon + 1, problem.n_states))
            points = int(sizes.sum())
            grid = Grid._from_flat(problem, sizes, stored.array("grid_budgets", "f", (points,)))
            cost = stored.array("plan_cost", "f", (points,))
            action = stored.array("plan_action", "u", (points, 1 + problem.max_outcomes))
            plan = cls(problem, grid, cost, action, exact=stored.field("exact"))
            if not np.isfinite(cost).all() or (action.max(axis=0) >= plan.action_space.nvec).any():
                raise InputError("the file is damaged: its costs or actions are out of range")
            return plan

    def __repr__(self) -> str:
        return f"Plan({self.problem!r}, {self.grid!r}, exact={self.exact})"

    def _curve(self, state: int, stage: int) -> tuple[Array, Array]:
        budgets = self.grid.budgets(state, stage)
        first = self.grid._start[self.grid._row(state, stage)]
        return budgets, self._cost[first : first + len(budgets)]

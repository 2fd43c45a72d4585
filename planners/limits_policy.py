"""A policy for limits, kept on the user's own states, and the extended problem that it can make."""

import dataclasses
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from planners.dp.plan import Plan, costs_of, tables_of
from riskdp_gym import RiskMDP, TablePolicy
from riskdp_gym.budgets.grid import grid_of
from riskdp_gym.budgets.rounding import budget_index
from riskdp_gym.evaluation.policies.base import MemoryPolicy, Requirement
from riskdp_gym.evaluation.policies.budgeted import BudgetPolicy, BudgetTables
from riskdp_gym.evaluation.policies.memoryless import ControlTable
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.origin import from_recipe, origin_of
from riskdp_gym.limits.places import LimitPlaces, Occurrence
from riskdp_gym.limits.recipes import recipe_of
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support.checks import Array


class PlanTables(NamedTuple):
    """A plan on the extended problem, without that problem. Its budgets are a limit's charges."""

    lists: BudgetTables
    cost: Array  # [point]
    budget: float
    first_index: Array  # [start of the problem]
    exact: bool
    focused: bool


@dataclasses.dataclass(frozen=True, eq=False)
class LimitsPolicy:
    """The places, and either a table of controls or a plan's tables.

    `recipe` is what makes the extended problem from the user's.
    """

    places: LimitPlaces
    recipe: dict[str, Any]
    controls: Array | PlanTables

    @property
    def is_randomised(self) -> bool:
        return isinstance(self.controls, np.ndarray) and self.controls.ndim == 3

    def running(self, requirement: Requirement) -> MemoryPolicy:
        if not isinstance(plan := self.controls, PlanTables):
            return ControlTable(self.places, plan, requirement)
        starts = [self.places.start(x)[0] for x in self.places.problem.start_states.tolist()]
        first_indices = dict(zip(starts, plan.first_index.tolist(), strict=True))
        return BudgetPolicy(self.places, plan.lists, plan.budget, requirement, first_indices)

    def on_extended_problem(self) -> tuple[RiskMDP, Plan | TablePolicy]:
        """This builds a table with an entry for each outcome of each place."""
        problem = from_recipe(self.places.problem, self.recipe)
        if not isinstance(plan := self.controls, PlanTables):
            return problem, TablePolicy(plan)
        grid = grid_of(problem, plan.lists.sizes, plan.lists.budgets.copy())
        aims: Any = {"exact": plan.exact, "budget": plan.budget, "focused": plan.focused}
        return problem, Plan(problem, grid, plan.cost, plan.lists.action, **aims)


def detached(extended: RiskMDP, policy: Plan | TablePolicy) -> LimitsPolicy:
    """The inverse of `on_extended_problem`. The result does not keep that problem alive."""
    origin = origin_of(extended)
    assert origin is not None
    controls = _plan_tables(policy) if isinstance(policy, Plan) else policy.table
    return LimitsPolicy(origin.places, origin.recipe, controls)


def from_budget_plan(plan: Plan, memory: Memory) -> LimitsPolicy:
    """For a limit on the mean risk cost from one start, whose places are the states."""
    states = plan.problem.n_states
    always = Occurrence(np.zeros(1, np.int64), np.zeros((1, states), np.int32))
    places = LimitPlaces(memory.problem, [memory], [0], np.arange(states), always)
    shift = None if is_endless(plan.problem) else [0.0]  # The one start has all of the limit.
    extension = {"thresholds": [0], "shift": shift, "enforced": True, "states": states}
    return LimitsPolicy(places, recipe_of([memory]) | extension, _plan_tables(plan))


def _plan_tables(plan: Plan) -> PlanTables:
    problem, budget = plan.problem, plan.budget
    assert budget is not None
    first_index = [
        budget_index(problem, plan.grid.budgets(start), budget, start, 0)
        for start in problem.start_states.tolist()
    ]
    return PlanTables(
        tables_of(plan), costs_of(plan), budget, np.array(first_index), plan.exact, plan.focused
    )


def environment_for(problem: RiskMDP, policy: Plan | TablePolicy, **more: Any) -> Any:
    """The Gymnasium environment whose observations and actions are the policy's."""
    if isinstance(policy, Plan):
        more = {"budget": policy.budget, "grid": policy.grid} | more
        return gym.make("riskdp_gym/RiskConstrained-v0", problem=problem, **more)
    return gym.make("riskdp_gym/Plain-v0", problem=problem, **more)

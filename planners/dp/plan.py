"""The plan: a value and an action for every stage, state and grid budget."""

import copy
import os
from typing import Any, Self

import numpy as np

from planners.dp.curves import Curves, make_curves
from planners.dp.migration import migrate_actions, migrate_budgets
from riskdp_gym.budgets.extremes import budget_range
from riskdp_gym.budgets.feasibility import risk_limits
from riskdp_gym.budgets.grid import Grid, grid_of, lists_of
from riskdp_gym.budgets.rounding import budget_index, require_feasible
from riskdp_gym.envs.env import RiskConstrainedEnv
from riskdp_gym.envs.spaces import action_space, observation_space, observed_rows
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.question import on_problem
from riskdp_gym.evaluation.policies.base import MemoryPolicy, Requirement
from riskdp_gym.evaluation.policies.budgeted import BudgetPolicy, BudgetTables
from riskdp_gym.evaluation.policies.in_env import EnvPolicy
from riskdp_gym.io.stored.archive import Archive, read_archive, write_archive
from riskdp_gym.io.stored.npz import problem_from_archive, problem_to_archive
from riskdp_gym.io.stored.versions import PROBLEM_VERSION, version_for
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.places import Places
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import require_known_from
from riskdp_gym.model.horizon import table_stages
from riskdp_gym.support.checks import Array, read_only, real_number
from riskdp_gym.support.notes import note

KIND = "plan"
_NEAR = 0.05  # of the range of budgets


class Plan:
    """A policy for the environment on `grid`, with the cost that it achieves.

    The planners and `Plan.load` make these.

    Args:
        problem, grid, exact, budget, focused: the attributes below.
        cost, action: the value and the action at each budget of the grid, in order of stage, state
            and budget.

    Attributes:
        problem: what was solved.
        grid: the budgets. Give it to the environment.
        exact: every backup was proved optimal on `grid`.
        budget: the one that it was made for, or None.
        focused: the grid is fine only where the problem's start and `budget` lead. The plan is
            feasible elsewhere too, but may be far from the cheapest, and says so when used there.
    """

    _asked: float | None = None  # the budget that it keeps at a confidence

    def __init__(
        self,
        problem: RiskMDP,
        grid: Grid,
        cost: Array,
        action: Array,
        *,
        exact: bool,
        budget: float | None = None,
        focused: bool = False,
    ) -> None:
        self.problem, self.grid, self.exact = problem, grid, bool(exact)
        self.budget = None if budget is None else real_number(budget, "budget")
        self.focused = bool(focused)
        self.observation_space = observation_space(problem, grid)
        self.action_space = action_space(problem, grid)
        self._cost, self._action = read_only(cost), read_only(action)

    def value(self, state: int, budget: float, stage: int = 0) -> float:
        """The plan's expected cost from a state on.

        Args:
            state: the state's number.
            budget: what is left. It rounds down to the grid.
            stage: from 0 to the horizon.

        Returns:
            The cost, or inf if no policy keeps within `budget`.

        Raises:
            InputError: `state` or `stage` is out of range, or `budget` is not a number.

        Examples:
            >>> plan = planners.solve(rg.load_problem("paper"), regions=20)
            >>> round(plan.value(0, budget=1.2), 2), plan.value(0, budget=0)
            (8.57, inf)
        """
        budgets, costs = self._curve(state, stage)
        require_known_from(self.problem, [state], stage=stage)
        index = budget_index(self.problem, budgets, budget, state, stage)
        if stage == 0 and index >= 0:
            self.check_start(state, budget)
        return float(costs[index]) if index >= 0 else np.inf

    def check_start(self, state: int, budget: float) -> None:
        """Give a `RiskDPWarning` if the plan is `focused` far from this start, or if it was made at
        a confidence and now gets a larger budget.

        Args:
            state: the number of the start state.
            budget: the budget there.

        Raises:
            InputError: `state` is out of range.
        """
        problem, top = self.problem, self.grid.budgets(state)[-1]
        if (
            self._asked is not None
            and self.budget is not None
            and budget > risk_limits(self.budget)
        ):
            note(
                f"this plan keeps a budget of {self._asked:.6g} with the confidence that was asked "
                f"for only if it is run at {self.budget:.6g}, its plan.budget. At {budget:.6g} "
                "that confidence is gone"
            )
            return
        if not self.focused or budget >= top:
            return
        least, enough = budget_range(problem)
        if problem.initial_distribution[state] == 0:
            far = f"another start than state {problem.state_labels[state]}"
        elif self.budget is not None and abs(budget - min(self.budget, enough)) > _NEAR * (
            enough - least
        ):
            far = f"a budget of {self.budget:.6g}, not {budget:.6g}"
        else:
            return
        note(
            f"this plan was made for {far}. It keeps the budget here too, but may cost much more "
            "than is needed; solve again for this start and budget"
        )

    def frontier(self, state: int | None = None, stage: int = 0) -> tuple[Array, Array]:
        """The trade-off between budget and cost, as a staircase.

        Args:
            state: the state's number. By default, the value is the mean over the start states.
            stage: from 0 to the horizon.

        Returns:
            Two arrays: the budgets at which the value drops, and the values there.

        Raises:
            InputError: `state` or `stage` is out of range, or a later stage comes with no state.
        """
        if state is not None:
            budgets, costs = self._curve(state, stage)
            require_known_from(self.problem, [state], stage=stage)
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
        """Choose an action, with stable-baselines3's signature.

        Args:
            observation: (stage, state, budget index), or a batch of them.
            state, episode_start, deterministic: not used.

        Returns:
            The action or actions, and None.

        Raises:
            InputError: the observation is not on the plan's grid.
        """
        return self._action[observed_rows(self.grid, observation)].astype(np.int64), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan with its problem and grid, atomically and without pickle.

        Args:
            path: the file.

        Raises:
            InputError: the file cannot be written.
        """
        write_archive(path, KIND, plan_version(self), plan_to_archive(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a plan.

        Args:
            path: a file from `save`, or from `riskdp solve --out`.

        Returns:
            The plan, with its problem and grid.

        Raises:
            InputError: the file is missing, damaged, of another kind or from a later release.
        """
        with read_archive(path, KIND, PROBLEM_VERSION) as stored:
            return plan_from_archive(stored, cls)  # type: ignore[return-value]

    def __repr__(self) -> str:
        return f"Plan({self.problem!r}, {self.grid!r}, exact={self.exact})"

    def _curve(self, state: int, stage: int) -> tuple[Array, Array]:
        lists = lists_of(self.grid)
        own = lists.of_state(state, stage)
        return lists.budget[own], self._cost[own]


def plan_version(plan: Plan) -> int:
    """Version 5 adds the budget that a plan keeps at a confidence."""
    return version_for(plan.problem) if plan._asked is None else 5


def plan_to_archive(plan: Plan) -> Archive:
    stored = problem_to_archive(plan.problem)
    arrays = {
        "grid_sizes": plan.grid.sizes,
        "grid_budgets": lists_of(plan.grid).budget,
        "plan_cost": plan._cost,
        "plan_action": plan._action,
    }
    header = stored.header | {"exact": plan.exact, "weighted_tolerance": True}
    header |= {"budget": plan.budget, "focused": plan.focused}
    if plan._asked is not None:
        header["asked_budget"] = plan._asked
    return Archive(header, stored.arrays | arrays)


def plan_from_archive(stored: Archive, kind: type[Plan] = Plan) -> Plan:
    if "plan_table" in stored.arrays:
        raise InputError("the file holds a policy within limits; use Solution.load")
    problem = problem_from_archive(stored)
    sizes = stored.array("grid_sizes", "i", (table_stages(problem), problem.n_states))
    points = int(sizes.sum())
    budgets = stored.array("grid_budgets", "f", (points,))
    is_old = "weighted_tolerance" not in stored.header and sizes.min() > 0
    grid = grid_of(problem, sizes, migrate_budgets(sizes, budgets) if is_old else budgets)
    cost = stored.array("plan_cost", "f", (points,))
    action = stored.array("plan_action", "u", (points, 1 + problem.max_outcomes))
    limits = action_space(problem, grid).nvec
    if not np.isfinite(cost).all() or (action.max(axis=0) >= limits).any():
        raise InputError("the file is damaged: its costs or actions are out of range")
    corrected = is_old and migrate_actions(problem, grid, cost, action)
    aims: Any = {name: stored.header.get(name) for name in ("budget", "focused")}
    exact = stored.field("exact") and not corrected
    plan = kind(problem, grid, cost, action, exact=exact, **aims)
    asked = stored.header.get("asked_budget")
    return plan if asked is None else made_to_keep(plan, real_number(asked, "asked_budget"))


def plan_values(plan: Plan, state: int, budgets: Array) -> Array:
    """`value` at stage 0 for many budgets, without its note."""
    own, costs = plan._curve(state, 0)
    index = budget_index(plan.problem, own, budgets, state, 0)
    return np.where(index >= 0, costs[index], np.inf)


def actions_of(plan: Plan) -> Array:
    """For each budget of its grid."""
    return plan._action


def first_curves(plan: Plan) -> Curves:
    lists = lists_of(plan.grid)
    return make_curves(*lists.at(0), plan._cost[lists.of_stage(0)])


def made_for(plan: Plan, budget: float | None) -> Plan:
    """The same plan, remembering `budget`."""
    marked = copy.copy(plan)
    marked.budget = None if budget is None else float(budget)
    return marked


def made_to_keep(plan: Plan, asked: float) -> Plan:
    """The same plan, remembering that its own, lower budget keeps `asked` at a confidence."""
    marked = copy.copy(plan)
    marked._asked = asked
    return marked


def asked_budget(plan: Plan) -> float | None:
    """The budget by which the plan is to be judged."""
    return plan.budget if plan._asked is None else plan._asked


def costs_of(plan: Plan) -> Array:
    """For each budget of its grid."""
    return plan._cost


def tables_of(plan: Plan) -> BudgetTables:
    return BudgetTables(plan.grid.sizes, lists_of(plan.grid).budget, plan._action)


@on_problem.register
def as_memory_policy(plan: Plan, problem: RiskMDP, budget: float | None = None) -> MemoryPolicy:
    """It starts with the budget that it was made for, and only with none with `budget`."""
    start = budget if plan.budget is None else plan.budget
    if start is None:
        raise InputError("this plan is for every budget, so say which to run it with: give budget=")
    if places_of(plan.problem).limits:
        return EnvPolicy(RiskConstrainedEnv(plan.problem, start, grid=plan.grid), plan)
    require_feasible(plan.problem, start)
    asked = start if plan._asked is None else plan._asked
    return BudgetPolicy(Places(plan.problem), tables_of(plan), start, Requirement(budget=asked))

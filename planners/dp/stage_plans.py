"""A plan while it is made: one stage at a time, and then joined."""

from typing import NamedTuple

import numpy as np

from planners.dp.curves import Curves, make_curves, starts, terminal_curves
from planners.dp.plan import Plan
from riskdp_gym.budgets.grid import grid_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import Array


class StagePlan(NamedTuple):
    """One stage of a plan: its values, and an action for each of their points."""

    curves: Curves
    action: Array
    proved: Array  # [state]: every action is optimal


def stage_plan(state: Array, budget: Array, cost: Array, action: Array, proved: Array) -> StagePlan:
    """From columns sorted by state and budget. Actions are stored in the smallest type."""
    curves = make_curves(starts(state, len(proved)), budget, cost)
    return StagePlan(curves, action.astype(np.min_scalar_type(action.max())), proved)


def terminal_stage(problem: RiskMDP) -> StagePlan:
    action = np.zeros((problem.n_states, 1 + problem.max_outcomes), np.uint8)
    return StagePlan(terminal_curves(problem), action, np.ones(problem.n_states, dtype=bool))


def join_stages(problem: RiskMDP, stages: list[StagePlan], focused: bool = False) -> Plan:
    """The plan with these stages, from 0 to the horizon, or with no horizon the one."""
    curves = [stage.curves for stage in stages]
    sizes = np.array([np.diff(curve.start) for curve in curves])
    grid = grid_of(problem, sizes, np.concatenate([curve.budget for curve in curves]))
    cost = np.concatenate([curve.cost for curve in curves])
    action = np.concatenate([stage.action for stage in stages])
    exact = all(stage.proved.all() for stage in stages)
    return Plan(problem, grid, cost, action, exact=exact, focused=focused)

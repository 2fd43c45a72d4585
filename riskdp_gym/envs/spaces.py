"""Observations are (stage, state, budget index); actions are (control, next budget indices)."""

from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete

from riskdp_gym.budgets.grid import Grid, lists_of
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.horizon import table_stages
from riskdp_gym.support.checks import Array


def observation_space(problem: RiskMDP, grid: Grid) -> MultiDiscrete:
    return MultiDiscrete([table_stages(problem), problem.n_states, grid.sizes.max()])


def action_space(problem: RiskMDP, grid: Grid) -> MultiDiscrete:
    return MultiDiscrete([problem.n_controls, *[grid.sizes.max()] * problem.max_outcomes])


def whole_numbers(given: Any, name: str) -> Array:
    """As a new, contiguous int64 array. Floats are accepted where they are whole."""
    array = np.array(given, order="C")
    if array.dtype.kind not in "iu" and not (
        array.dtype.kind == "f" and np.all((np.abs(array) < 2**53) & (array == np.floor(array)))
    ):
        raise InputError(f"{name} must hold whole numbers, not {given!r}")
    return array.astype(np.int64, copy=False)


def observed_rows(grid: Grid, observation: Any) -> Array:
    """Where one observation, or each of a batch, is among the grid's joined budgets."""
    observed = whole_numbers(observation, "an observation")
    if observed.shape[-1:] != (3,):
        raise InputError(
            f"an observation is (stage, state, budget index), not of shape {observed.shape}"
        )
    stage, state, index = np.moveaxis(observed, -1, 0)
    lists = lists_of(grid)
    valid = (observed >= 0).all(axis=-1) & (observed[..., :2] < lists.first.shape).all(axis=-1)
    here = np.where(valid, stage, 0), np.where(valid, state, 0)
    position = lists.first[here] + index
    valid &= position < lists.end[here]
    if not valid.all():
        raise InputError(
            f"the observation {observed[~valid][0].tolist()} is not on this grid; "
            "make the environment with grid=plan.grid"
        )
    return position

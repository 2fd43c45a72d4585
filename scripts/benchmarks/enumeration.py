"""The yardstick: compiled, threaded enumeration for three outcomes and semideviation of order 2."""

import math
from typing import Any

import numba
import numpy as np

import riskdp_gym as rg
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.support.checks import Array


def enumerate_values(problem: rg.RiskMDP, grid: rg.Grid, vectorised: bool) -> Array:
    """Values [state, budget index] at stage 0. Every pair must have three outcomes.

    `vectorised` splits the innermost loop in two, so that the risks use SIMD instructions.
    """
    shape, states = (problem.n_states, problem.n_controls, 3), range(problem.n_states)
    outcomes = tuple(column.reshape(shape) for column in problem.outcomes()[2:])
    points = grid.sizes.max()

    def padded(stage: int) -> Array:
        lists = (grid.budgets(x, stage) for x in states)
        return np.array([np.pad(own, (0, points - len(own)), "edge") for own in lists])

    values = np.zeros((problem.n_states, points))
    for stage in reversed(range(decision_stages(problem))):
        following = padded(stage + 1), values, grid.sizes[stage + 1]
        values = _backup(outcomes, problem.risk.weight, padded(stage), following, vectorised)
    return values


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _backup(
    outcomes: Any, weight: float, budgets: Array, following: Any, vectorised: bool
) -> Array:
    next_state, probability, cost, risk_cost = outcomes
    next_budgets, next_values, sizes = following
    values, last = np.empty(budgets.shape), budgets.shape[1] - 1
    for x in numba.prange(len(budgets)):
        least, top = budgets[x, 0], budgets[x, last]
        density = last / (top - least) if top > least else 1e9
        best, bucket = np.full(last + 2, 1e300), np.empty(last + 1, np.uint32)
        for u in range(next_state.shape[1]):
            (y0, y1, y2), (p0, p1, p2) = next_state[x, u], probability[x, u]
            z2 = risk_cost[x, u, 2] + next_budgets[y2]
            c2 = p2 * (cost[x, u, 2] + next_values[y2])
            for i in range(sizes[y0]):
                z0 = risk_cost[x, u, 0] + next_budgets[y0, i]
                c0 = p0 * (cost[x, u, 0] + next_values[y0, i])
                for j in range(sizes[y1]):
                    z1 = risk_cost[x, u, 1] + next_budgets[y1, j]
                    c01 = c0 + p1 * (cost[x, u, 1] + next_values[y1, j])
                    if vectorised:
                        for k in range(sizes[y2]):
                            risk = _semideviation(z0, z1, z2[k], p0, p1, p2, weight)
                            bucket[k] = _bucket(risk, least, density, last)
                        for k in range(sizes[y2]):
                            if c01 + c2[k] < best[bucket[k]]:
                                best[bucket[k]] = c01 + c2[k]
                    else:
                        for k in range(sizes[y2]):
                            risk = _semideviation(z0, z1, z2[k], p0, p1, p2, weight)
                            t = _bucket(risk, least, density, last)
                            if c01 + c2[k] < best[t]:
                                best[t] = c01 + c2[k]
        cheapest = 1e300
        for index in range(last + 1):
            cheapest = values[x, index] = min(cheapest, best[index])
    return values


@numba.njit(fastmath=True, inline="always")
def _semideviation(z0: Any, z1: Any, z2: Any, p0: Any, p1: Any, p2: Any, weight: float) -> float:
    mean = p0 * z0 + p1 * z1 + p2 * z2
    e0, e1, e2 = max(z0 - mean, 0.0), max(z1 - mean, 0.0), max(z2 - mean, 0.0)
    return mean + weight * math.sqrt(p0 * e0 * e0 + p1 * e1 * e1 + p2 * e2 * e2)


@numba.njit(fastmath=True, inline="always")
def _bucket(risk: float, least: float, density: float, last: int) -> Any:
    """The first budget of a uniform grid that the risk fits."""
    return np.uint32(min(max(np.ceil((risk * (1 - 1e-9) - least) * density), 0.0), last + 1.0))

"""Lists of budgets spread between the least risk and a top."""

from collections.abc import Callable

import numpy as np

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import ROUNDING, TIE
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of
from riskdp_gym.model.horizon import is_endless, require_time_limit, table_stages
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, one_of, require_memory, whole_number

SPANS = ("tight", "wide", "full")


def count_points(problem: RiskMDP, regions: int, span: str) -> int:
    """The size of a uniform or random grid, without building it."""
    wide = _top(problem, span) > extremes_of(problem).least_risk
    return wide.size + int(wide.sum()) * whole_number(regions, "regions")


def spread(
    problem: RiskMDP, regions: int, span: str, shares: Callable[[], Array]
) -> tuple[Array, Array]:
    """The lists' sizes [stage, state], and the lists joined.

    For each stage, `shares` gives positions from 0 to 1: one row, or a row for each state.
    """
    points = count_points(problem, regions, span)
    require_memory(18.0 * points, f"a grid of {points:,} budgets", "regions")
    sizes, budgets = [], []
    for least, top in zip(extremes_of(problem).least_risk, _top(problem, span), strict=True):
        wide = top > least
        size = np.ones(len(least), dtype=np.int64)
        table = least[wide, None]
        if wide.any():
            share = shares()
            table = table + (top - least)[wide, None] * (share if share.ndim == 1 else share[wide])
            table = without_residue(table, least[wide, None])
            table[:, -1] = top[wide]
        rising = np.diff(table, prepend=-np.inf) > 0
        size[wide] = rising.sum(axis=1)
        joined = np.repeat(least, size)
        joined[np.repeat(wide, size)] = table[rising]
        sizes.append(size)
        budgets.append(joined)
    return np.array(sizes), np.concatenate(budgets)


def without_residue(budgets: Array, least: Array) -> Array:
    """Where a list crosses 0, rounding can leave 1e-16 for it, which a budget of 0 would miss."""
    return np.where(np.abs(budgets) < -ROUNDING * least, 0.0, budgets)


def _top(problem: RiskMDP, span: str) -> Array:
    extremes = extremes_of(problem)
    if one_of(span, "span", SPANS) == "tight":
        return extremes.cheapest_risk
    require_time_limit(problem, f"the {span} span", "a policy that loops can have any risk")
    if span == "wide":
        return extremes.largest_risk
    h, most = problem.risk_discount, outcomes_of(problem).risk_cost.max()
    if is_endless(problem):
        top = np.full((1, 1), most / (1 - h))
    else:
        powers = portable.power(h, np.arange(table_stages(problem)))
        top = np.append(0, np.cumsum(powers[:-1])) * most
        top = (top + powers * horizon_costs(problem)[1].max())[::-1, None]
    return np.where(top - extremes.least_risk > TIE * abs(top), top, extremes.least_risk)

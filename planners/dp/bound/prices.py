"""Choosing the list of prices. Any list gives a valid bound, and a good one a tight bound."""

import math

import numpy as np

from planners.dp.bound.convex import Convex
from riskdp_gym.budgets.extremes import Extremes
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array

_EVEN_SHARE = 0.15
"""This share of a new list is spread as the old one was, in case the evidence misleads."""


def typical_price(extremes: Extremes, states: Array) -> float:
    """The mean slope of the frontiers of `states` at stage 0."""
    drop = (extremes.safest_cost[0] - extremes.least_cost[0])[states].sum()
    width = (extremes.cheapest_risk[0] - extremes.least_risk[0])[states].sum()
    return float(np.clip(drop / width, 1e-150, 1e150)) if drop > 0 < width else 1.0


def prices_around(low: float, high: float, count: int, reach: float = 21.0) -> Array:
    """0, and prices that are dense from `low` to `high` and thin out to e^reach beyond them."""
    centre = math.log(low) / 2 + math.log(high) / 2
    half = max(math.log(high / low) / 2, 1.0)
    end = math.asinh((half + reach) / half)
    log_prices = centre + half * portable.sinh(np.linspace(-end, end, count - 1))
    return np.append(0, portable.exp(log_prices))


def respread(prices: Array, looseness: Array, count: int) -> Array:
    """A list of `count` prices. looseness[m] is what the bound loses between m and m + 1.

    That loss falls with the square of the number of prices put there, so the best number goes as
    its cube root.
    """
    padded = np.pad(np.maximum(looseness, 0), 1)
    smoothed = 0.1 * padded[:-2] + 0.8 * padded[1:-1] + 0.1 * padded[2:]
    weight = portable.cbrt(smoothed)
    weight = weight / (weight.sum() or 1) + _EVEN_SHARE / len(weight)
    edges = portable.log(np.append(prices[1] / 8, prices[1:]))
    total = np.append(0, np.cumsum(weight))
    log_prices = np.interp(np.linspace(0, total[-1], count)[1:], total, edges)
    return np.unique(np.append(0, portable.exp(log_prices)))


def corners(convex: Convex) -> tuple[Array, Array]:
    """For each state and each two prices: how far W may be above its chord, and at which price.

    W is concave, so it lies below the chords on either side, drawn on.
    """
    step = np.diff(convex.price)
    slope = np.minimum.accumulate(np.diff(convex.value).clip(0) / step, axis=1)
    slope = np.column_stack([2 * slope[:, :1], slope, np.zeros(len(slope))])
    before, after = slope[:, :-2] - slope[:, 1:-1], slope[:, 1:-1] - slope[:, 2:]
    share = after / np.maximum(before + after, 1e-300)
    return before * share * step, convex.price[:-1] + share * step

"""Intervals from independent episodes, valid however few they are.

Each episode's total is known to lie between a `low` and a `high`, which are mostly equal, and no
total can be below `least` or above `most`. An interval misses with probability `delta` at most. All
but `running_mean_interval` need the number of episodes to be fixed beforehand.
"""

import math
from typing import Any

import numpy as np

from riskdp_gym.support.checks import Array

# Shares of its wealth that a bettor stakes, and how the wealth is split among them. Large stakes
# suit few episodes and rare disasters, where the price of the split matters most.
_STAKES = 0.5 ** np.arange(20)
_SPLIT = 0.25 * 0.75 ** np.arange(20)
_MOST_VALUES = 256


def mean_interval(
    low: Array, high: Array, least: float, most: float, delta: float
) -> tuple[float, float]:
    """Maurer and Pontil's empirical Bernstein bound. It allows for disasters never met."""
    n, log_level = len(low), math.log(4 / delta)
    if n == 1 or not math.isfinite(most - least):  # this still bounds the side that has an end
        return tail_interval(low, high, least, most, 1, delta)

    def margin(totals: Array) -> float:
        unseen = 7 * (most - least) * log_level / (3 * (n - 1))
        return math.sqrt(2 * totals.var(ddof=1) * log_level / n) + unseen

    return max(least, float(low.mean()) - margin(low)), min(most, float(high.mean()) + margin(high))


def running_mean_interval(
    low: Array, high: Array, least: float, most: float, delta: float
) -> tuple[float, float]:
    """An interval that holds at every sample size at once, so one may look and go on.

    For totals y >= 0 with mean m, the product of 1 - s + s y / m is the wealth from fair bets of
    the share s. By Ville's inequality, a mixture of those ever reaches 1 / delta with probability
    delta at most. So a mean is ruled out once it does (Waudby-Smith and Ramdas's betting bound).
    """
    return (
        least + _least_mean(low - least, delta / 2) if least > -math.inf else least,
        most - _least_mean(most - high, delta / 2) if most < math.inf else most,
    )


def _least_mean(totals: Array, delta: float) -> float:
    values, counts = np.unique(totals.clip(0), return_counts=True)
    if not len(values) or not values[-1]:
        return 0.0
    if len(values) > _MOST_VALUES:  # log is concave, so sharing each between two loses wealth
        levels = np.linspace(values[0], values[-1], _MOST_VALUES)
        place = np.interp(values, levels, np.arange(_MOST_VALUES))
        below = place.astype(np.int64).clip(max=_MOST_VALUES - 2)
        shares = np.append(counts * (below + 1 - place), counts * (place - below))
        values, counts = levels, np.bincount(np.append(below, below + 1), shares)
    values, counts, stakes = values[counts > 0], counts[counts > 0], _STAKES[:, None]
    ruled_out, possible = 0.0, float(values[-1])
    for _ in range(50):
        mean = (ruled_out + possible) / 2
        with np.errstate(divide="ignore"):
            growth = (np.log(1 - stakes + stakes * values / mean) * counts).sum(axis=1)
        if np.logaddexp.reduce(growth + np.log(_SPLIT)) >= -math.log(delta):
            ruled_out = mean
        else:
            possible = mean
    return ruled_out


def chance_interval(sure: int, possible: int, n: int, delta: float) -> tuple[float, float]:
    """Clopper and Pearson's, for an event that `sure` to `possible` episodes of n had."""
    return 1 - float(_largest(n - sure, n, delta / 2)), float(_largest(possible, n, delta / 2))


def tail_interval(
    low: Array, high: Array, least: float, most: float, tail: float, delta: float
) -> tuple[float, float]:
    """CVaR = least + the integral of min(P(Z > v), tail) / tail over v. Each order statistic bounds
    that probability, and a union over the n of them makes a band.
    """
    n = len(low)

    def end(totals: Array, is_upper: bool) -> float:
        values, counts = np.unique(totals, return_counts=True)
        above = n - np.append(0, np.cumsum(counts))  # from `least`, and from each value on
        if is_upper:
            chance = _largest(above, n, delta / (2 * n))
        else:
            chance = 1 - _largest(n - above, n, delta / (2 * n))
        # The mass that this band puts at `least`, at each value and at `most`, within the tail.
        mass = -np.diff(np.minimum(chance / tail, 1), prepend=1, append=0)
        with np.errstate(invalid="ignore"):
            value = float(mass[mass > 0] @ np.concatenate([[least], values, [most]])[mass > 0])
        return value if value == value else most if is_upper else least

    return end(low, False), end(high, True)


def _largest(count: Any, n: int, delta: float) -> Any:
    """The largest chance at which `count` or fewer in n have probability `delta`."""
    from scipy.special import betaincinv

    return np.where(count < n, 1 - betaincinv(np.maximum(n - count, 1), count + 1, delta), 1.0)

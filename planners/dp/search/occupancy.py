"""How often each budget occurs, roughly, and so where staircases need fine steps.

A step that is rounded loses its drop in cost each time that it is visited. For a given number of
steps, the total loss is least when each loses the same: their density goes as the root of
mass * drop.
"""

import math

import numpy as np

from planners.dp.curves import Curves, owners
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel

_BINS = 128  # of each list, even in the logarithm of the budget above the least risk
_FINEST = 1e-6  # the share of a list's width below which they are even in the budget itself
_EDGES = _FINEST * portable.expm1(np.linspace(0, math.log1p(1 / _FINEST), _BINS + 1))
_EDGES[-1] = 1.0

# A bound's policy moves to wherever the steps are coarse, so each visit also counts nearby.
_BINS_APART = np.subtract.outer(np.arange(_BINS), np.arange(_BINS))
_NEARBY = 1 / portable.power(1 + _BINS_APART**2 / 2.0, 1.5)
_NEARBY /= _NEARBY.sum(axis=1, keepdims=True)


class Occupancy:
    """Of one stage. Budgets are given as shares of the way from the least risk to the top."""

    def __init__(self, is_traded: Array) -> None:
        self.states = np.flatnonzero(is_traded)
        self._row = np.where(is_traded, np.cumsum(is_traded) - 1, -1)
        self._mass = np.zeros((len(self.states), _BINS), np.float32)

    def add(self, state: Array, share: Array, mass: Array) -> None:
        own = np.flatnonzero((self._row[state] >= 0) & (mass > 0))
        place = self._row[state[own]], _EDGES[1:-1].searchsorted(share[own], side="right")
        np.add.at(self._mass, place, mass[own])

    def fade(self, kept: float) -> None:
        self._mass *= kept

    def masses(self, everywhere: float) -> Array:
        """[state, bin], with the mass `everywhere` spread over each list."""
        return _smoothed(self._mass) + everywhere * (np.diff(_EDGES) + 1 / _BINS) / 2

    def drops(self, curves: Curves, share: Array) -> Array:
        """[state, bin]: how far the curves fall, if they run straight between their points."""
        key = 2 * owners(curves.start) + share
        last = share[curves.start[1:] - 1][self.states, None]
        cost = np.interp(2 * self.states[:, None] + np.minimum(_EDGES, last), key, curves.cost)
        return _smoothed(-np.diff(cost).clip(max=0))

    def between(self, masses: Array, state: Array, low: Array, high: Array) -> Array:
        """The mass of each stretch."""
        key = (2 * np.arange(len(masses))[:, None] + _EDGES).ravel()
        below = np.pad(masses, ((0, 0), (1, 0))).cumsum(axis=1).ravel()
        ends = [np.interp(2 * self._row[state] + own, key, below) for own in (low, high)]
        return (ends[1] - ends[0]).clip(0)

    def spaced(self, points: Array) -> tuple[Array, Array]:
        """The states and shares of inner budgets, about `points` [state, bin] of them."""
        total = np.pad(points + 1e-9, ((0, 0), (1, 0))).cumsum(axis=1)
        count = total[:, -1].astype(np.int64)
        start = np.append(0, np.cumsum(count))
        row = owners(start)
        level = 2 * row + (np.arange(len(row)) - start[row] + 1) / (count[row] + 1)
        key = 2 * np.arange(len(total))[:, None] + total / total[:, -1:]
        if not len(row):
            return row, level
        return self.states[row], np.interp(level, key.ravel(), np.tile(_EDGES, len(total)))


def _smoothed(amounts: Array) -> Array:
    """`amounts @ _NEARBY`, summed in one order on every processor, which BLAS does not do."""
    result = np.zeros(amounts.shape)
    _add_product(np.ascontiguousarray(amounts, np.float64), _NEARBY, result)
    return result


@kernel
def _add_product(amounts: Array, weights: Array, out: Array) -> None:
    for row in range(len(amounts)):
        totals = out[row]
        for source in range(len(weights)):
            amount = amounts[row, source]
            if amount == 0:  # Most bins are empty, and skipping them keeps up with BLAS.
                continue
            shares = weights[source]
            for target in range(len(totals)):
                totals[target] += amount * shares[target]

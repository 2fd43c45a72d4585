"""Solving x = b + M x, where M holds the discounted links of a Markov chain.

A factorisation of a policy's graph can fill up and take minutes, and SciPy's BiCGSTAB breaks down
on a sparse b. This is van der Vorst's BiCGSTAB with a dense shadow vector and Gauss-Seidel sweeps
as its preconditioner. Where it fails, those sweeps alone take over, and they always converge.
Neither changes an entry that is linked only to zeros.
"""

from typing import NamedTuple

import numpy as np

from riskdp_gym.support.checks import Array, read_only
from riskdp_gym.support.compiled import kernel

_KRYLOV_STEPS = 400


class _Rows(NamedTuple):
    """I - M: row i has the links start[i]:start[i + 1], without those from i to itself."""

    start: Array
    target: Array
    weight: Array
    diagonal: Array


def solve_links(
    constant: Array, source: Array, target: Array, weight: Array, accuracy: float
) -> Array:
    """x, with a residual of about `accuracy` times the largest `constant`."""
    count, unit = len(constant), np.abs(constant).max()
    start, size = np.zeros(count + 2, np.int64), len(source)
    rows = _Rows(start, np.empty(size, np.int32), np.empty(size), np.ones(count))
    _gather(read_only(source.view()), read_only(target.view()), read_only(weight.view()), rows)
    constant = constant / unit
    with np.errstate(all="ignore"):
        found = _bicgstab(rows, constant, accuracy)
    while np.abs(left := constant - _times(rows, found)).max() > 0.01:
        found += _swept(rows, left)
    return unit * found


def _bicgstab(rows: _Rows, constant: Array, accuracy: float) -> Array:
    """The iterate with the least residual."""
    shadow = np.random.default_rng(0).random(len(constant))
    x = best = np.zeros(len(constant))
    left, direction, least, overlap = constant, constant, 1.0, _dot(shadow, constant)
    for _ in range(_KRYLOV_STEPS):
        step = _swept(rows, direction)
        image = _times(rows, step)
        alpha = overlap / _dot(shadow, image)
        left = left - alpha * image
        smoothing = _swept(rows, left)
        smoothed = _times(rows, smoothing)
        omega = _dot(smoothed, left) / (_dot(smoothed, smoothed) or 1.0)
        x, left = x + alpha * step + omega * smoothing, left - omega * smoothed
        size = np.abs(left).max()
        if size < least:
            best, least = x, size
        if not accuracy < size < 1e12:
            break
        before, overlap = overlap, _dot(shadow, left)
        direction = left + overlap / before * alpha / omega * (direction - omega * image)
    return best


def _dot(one: Array, other: Array) -> np.float64:
    """Without BLAS, whose sums depend on its number of threads."""
    return np.einsum("i,i", one, other)


def _times(rows: _Rows, x: Array) -> Array:
    out = np.empty(len(x))
    _multiply(rows, x, out)
    return out


def _swept(rows: _Rows, constant: Array) -> Array:
    out = np.zeros(len(constant))
    _sweep_both_ways(rows, constant, out)
    return out


@kernel
def _gather(source: Array, target: Array, weight: Array, out: _Rows) -> None:
    start = out.start
    for link in range(len(source)):
        start[source[link] + 2] += source[link] != target[link] and weight[link] != 0
    for i in range(2, len(start)):
        start[i] += start[i - 1]
    for link in range(len(source)):
        i = source[link]
        if i == target[link]:
            out.diagonal[i] -= weight[link]
        elif weight[link] != 0:
            out.target[start[i + 1]], out.weight[start[i + 1]] = target[link], weight[link]
            start[i + 1] += 1


@kernel
def _multiply(rows: _Rows, x: Array, out: Array) -> None:
    for i in range(len(x)):
        total = rows.diagonal[i] * x[i]
        for link in range(rows.start[i], rows.start[i + 1]):
            total -= rows.weight[link] * x[rows.target[link]]
        out[i] = total


@kernel
def _sweep_both_ways(rows: _Rows, constant: Array, x: Array) -> None:
    for turn in range(2 * len(x)):
        i = min(turn, 2 * len(x) - 1 - turn)
        total = constant[i]
        for link in range(rows.start[i], rows.start[i + 1]):
            total += rows.weight[link] * x[rows.target[link]]
        x[i] = total / rows.diagonal[i]

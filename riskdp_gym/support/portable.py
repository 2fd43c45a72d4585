"""Arithmetic on arrays that gives the same bits with and without AVX-512.

NumPy picks its exp, log and power for the processor, and BLAS picks the order in which it sums a
product. The results differ only in the last bit, but a search turns that into another list of
budgets, and so into another plan. Planning code therefore takes these functions from here, uses
`math` on single numbers, and sorts with `kind="stable"`.

The elementary functions call the C library once for each entry, from Python. They suit a list of
prices or of stages, but not a table with an entry for each outcome. Like `math`, they raise an
error on overflow and outside their domain.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from riskdp_gym.support.checks import Array


def exp(values: Array) -> Array:
    return _each(math.exp, values)


def expm1(values: Array) -> Array:
    return _each(math.expm1, values)


def log(values: Array) -> Array:
    return _each(math.log, values)


def sinh(values: Array) -> Array:
    return _each(math.sinh, values)


def cbrt(values: Array) -> Array:
    return _each(math.cbrt, values)


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """`base ** exponent` as floats, at NumPy's speed."""
    # Unlike np.power, this has a single loop, which calls the C library's pow.
    return np.float_power(base, exponent)


def dot(left: Array, right: Array) -> Array:
    """`left @ right` where at least one of the two is a vector."""
    # Unless it is asked to optimise, einsum never calls BLAS.
    if right.ndim == 1:
        return np.einsum("...i,i->...", left, right)
    return np.einsum("i,...ij->...j", left, right)


def _each(function: Callable[[float], float], values: Array) -> Array:
    results = map(function, values.ravel().tolist())
    return np.fromiter(results, np.float64, values.size).reshape(values.shape)

"""Paths in a directed graph that is given as the sources and targets of its edges."""

from typing import Any

import numpy as np

from riskdp_gym.support.checks import Array


def distances(source: Array, target: Array, is_origin: Array) -> Array:
    """The fewest edges from any origin to each node, or inf."""
    from scipy.sparse.csgraph import dijkstra

    graph, origins = _matrix(source, target, len(is_origin)), np.flatnonzero(is_origin)
    if not len(origins):
        return np.full(len(is_origin), np.inf)
    return dijkstra(graph, indices=origins, unweighted=True, min_only=True)


def on_cycle(source: Array, target: Array, count: int) -> Array:
    """[edge]: whether some path leads from its target back to its source."""
    from scipy.sparse.csgraph import connected_components

    part = connected_components(_matrix(source, target, count), connection="strong")[1]
    return part[source] == part[target]


def largest_total(source: Array, target: Array, amount: Array, is_origin: Array) -> float:
    """A bound on the sum of `amount` along any path from an origin, and at least 0."""
    return float(largest_totals(source, target, amount, len(is_origin))[is_origin].max())


def largest_totals(source: Array, target: Array, amount: Array, count: int) -> Array:
    """The same bound from each node. It is inf where a cycle with a positive amount can follow."""
    gains_for_ever = np.zeros(count, bool)
    gains_for_ever[source[on_cycle(source, target, count) & (amount > 0)]] = True
    total = np.where(np.isfinite(distances(target, source, gains_for_ever)), np.inf, 0.0)
    while (is_better := (onward := amount + total[target]) > total[source]).any():
        np.maximum.at(total, source[is_better], onward[is_better])
    return total


def _matrix(source: Array, target: Array, count: int) -> Any:
    from scipy import sparse

    ends = source.astype(np.int32), target.astype(np.int32)
    return sparse.csr_array((np.ones(len(source), bool), ends), shape=(count, count))

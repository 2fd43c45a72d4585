"""Keeping the steps of a staircase that matter most."""

import heapq

import numpy as np

from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import allocating_kernel


@allocating_kernel
def thin(start: Array, budget: Array, cost: Array, points: int) -> Array:
    """Which points to keep: at most `points` of each state, and always its ends.

    Dropping a step raises the staircase by a rectangle. The smallest rectangle goes first.
    """
    keep = np.ones(len(budget), np.bool_)
    before, after = np.arange(-1, len(budget) - 1), np.arange(1, len(budget) + 1)
    for state in range(len(start) - 1):
        first, end = start[state], start[state + 1]
        surplus = end - first - points
        if surplus <= 0:
            continue
        heap = [(0.0, i) for i in range(first + 1, end - 1)]
        while surplus > 0:
            noted, i = heapq.heappop(heap)
            area = (budget[after[i]] - budget[i]) * (cost[before[i]] - cost[i])
            if area > noted:  # areas only grow as neighbours go, so stale entries can wait
                heapq.heappush(heap, (area, i))
            else:
                keep[i] = False
                after[before[i]], before[after[i]] = after[i], before[i]
                surplus -= 1
    return keep

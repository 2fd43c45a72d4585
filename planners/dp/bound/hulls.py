"""W of staircases: their convex hulls, seen through a list of prices."""

import numpy as np

from planners.dp.bound.convex import Convex
from planners.dp.curves import Curves
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel


def hulls_of(curves: Curves, prices: Array) -> tuple[Convex, Array]:
    """W, measured from each curve's last cost, and the best budget between each two prices."""
    sizes = np.diff(curves.start)
    states = np.flatnonzero(sizes > 1)
    convex = Convex(prices, states, np.empty((len(states), len(prices))))
    vertices = np.empty_like(convex.value)
    _find_hulls(curves, convex, vertices, np.empty(sizes.max(), np.int64))
    return convex, vertices


@kernel
def _find_hulls(curves: Curves, out: Convex, vertices: Array, hull: Array) -> None:
    budget, cost, price = curves.budget, curves.cost, out.price
    for turn in range(len(out.state)):
        first, end, size = curves.start[out.state[turn]], curves.start[out.state[turn] + 1], 0
        for i in range(first, end):
            while size > 1:
                a, b = hull[size - 2], hull[size - 1]
                if (cost[a] - cost[b]) * (budget[i] - budget[b]) > (cost[b] - cost[i]) * (
                    budget[b] - budget[a]
                ):
                    break
                size -= 1
            hull[size] = i
            size += 1
        k = size - 1
        for half in range(2 * len(price) - 1):  # each price, and the middle between it and the next
            m = half >> 1
            own = (price[m] + price[(half + 1) >> 1]) / 2
            while k > 0 and cost[hull[k - 1]] - cost[hull[k]] <= own * (
                budget[hull[k]] - budget[hull[k - 1]]
            ):
                k -= 1
            if half & 1:
                vertices[turn, m] = budget[hull[k]] - budget[first]
            else:
                out.value[turn, m] = (
                    cost[hull[k]] - cost[end - 1] + own * (budget[hull[k]] - budget[first])
                )
        vertices[turn, -1] = 0.0

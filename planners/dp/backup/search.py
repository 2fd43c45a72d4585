"""Branch and bound over boxes of points, for all budgets at once.

A box holds, for each outcome, a range of steps. It is *live* at the budgets where one of its
points might beat the incumbent, and is dropped when there are none.
"""

from typing import NamedTuple

import numpy as np

from planners.dp.backup.incumbents import Incumbents, improves
from planners.dp.backup.listing import (
    LISTABLE,
    KeptSteps,
    Listing,
    list_points,
    new_kept_steps,
    new_listing,
    offer_winners,
)
from planners.dp.backup.menu import Menu, copy_point, cost_of, cost_tie, risk_of
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, subkernel


class Boxes(NamedTuple):
    """A stack of boxes, and a workspace for the top one."""

    low: Array  # [depth, outcome]
    high: Array
    live: Array  # [depth]: the first and last live budget, and 1 if the low corner is new
    least: Array  # [outcome]: the least priced cost of its steps
    kept: KeptSteps
    listing: Listing


class Cut(NamedTuple):
    """Every point of the box with risk within b costs at least `intercept - price * b`."""

    price: float
    intercept: float


def new_boxes(outcomes: int, steps: int) -> Boxes:
    depth = outcomes * steps.bit_length() + 2  # each split halves one range
    low, high = np.empty((2, depth, outcomes), np.int32)
    live, least = np.empty((depth, 3), np.int64), np.empty(outcomes + 8)
    return Boxes(low, high, live, least, new_kept_steps(outcomes, steps), new_listing(outcomes))


@subkernel
def search(best: Incumbents, menu: Menu, boxes: Boxes, nodes_left: int, stop: Array) -> int:
    """Improve `best` until no box is live, and return the nodes left.

    When they run out, each open box lowers `best.floor` to its bound instead of being split.
    """
    for j in range(menu.n):
        boxes.low[0, j], boxes.high[0, j] = 0, menu.stairs.size[j] - 1
    boxes.live[0, 0], boxes.live[0, 1], boxes.live[0, 2] = 0, len(best.limit) - 1, 1
    depth = 1
    while depth > 0 and stop[0] == 0:
        depth -= 1
        nodes_left -= 1
        low, high = boxes.low[depth], boxes.high[depth]
        first, last = boxes.live[depth, 0], boxes.live[depth, 1]

        # No point of the box is cheaper than its high corner, or less risky than its low one.
        least_cost = cost_of(menu, high)
        while first <= last and not improves(best, menu, last, least_cost):
            last -= 1
        if first <= last and boxes.live[depth, 2]:
            least_risk = risk_of(menu, low)
            while first <= last and not least_risk <= best.limit[first]:
                first += 1
        if first > last:
            continue

        cut = _cut(menu, boxes, low, high, _price(best, first, last))
        first, last, max_excess = _live_under(best, menu, cut, first, last, least_cost)
        if first > last:
            continue
        if nodes_left < 0:
            for t in range(first, last + 1):
                bound = max(least_cost, cut.intercept - cut.price * best.limit[t])
                best.floor[t] = min(best.floor[t], bound)
            continue

        if _shrink(menu, boxes, low, high, max_excess) <= LISTABLE:
            count = list_points(menu, boxes.kept, boxes.listing, max_excess)
            offer_winners(best, menu, boxes.kept, boxes.listing, count, first, last)
        else:
            _split(menu, boxes, depth, first, last)
            depth += 2
    return nodes_left


@inlined
def _price(best: Incumbents, first: int, last: int) -> float:
    """The slope of the incumbents around the live budgets, which the cut should run along."""
    first, last = max(first - 1, 0), min(last + 1, len(best.limit) - 1)
    return _slope(best.cost[first] - best.cost[last], best.limit[last] - best.limit[first])


@inlined
def _slope(drop: float, rise: float) -> float:
    return drop / rise if 0 < drop < 1e100 * rise else 0.0


@inlined
def _cut(menu: Menu, boxes: Boxes, low: Array, high: Array, price: float) -> Cut:
    """A Lagrangian bound, valid for any price >= 0 and any worst-case distribution xi.

    Since xi . z <= rho(z) <= b, a point costs at least cost + price (xi . z - b), and that sum
    separates by outcome. It is tight when xi is that of the box's centre.
    """
    stairs, centre = menu.stairs, boxes.listing.point
    for j in range(menu.n):
        centre[j] = (low[j] + high[j]) >> 1
    risk_of(menu, centre)
    if price == 0:  # the incumbents give no hint, so take the box's own slope
        drop = rise = 0.0
        for j in range(menu.n):
            drop += stairs.cost[j, low[j]] - stairs.cost[j, high[j]]
            rise += stairs.xi[j] * (stairs.z[j, high[j]] - stairs.z[j, low[j]])
        price = _slope(drop, rise)
    intercept = 0.0
    for j in range(menu.n):
        weight, least = price * stairs.xi[j], np.inf
        for i in range(np.uint32(low[j]), np.uint32(high[j] + 1)):
            boxes.kept.excess[j, i] = priced = stairs.cost[j, i] + weight * stairs.z[j, i]
            least = priced if priced < least else least
        boxes.least[j] = least
        intercept += least
    return Cut(price, intercept)


@inlined
def _live_under(
    best: Incumbents, menu: Menu, cut: Cut, first: int, last: int, least_cost: float
) -> tuple[int, int, float]:
    """The budgets that stay live, and the most by which an incumbent of theirs is above the cut."""
    new_first, new_last, max_excess = last + 1, first - 1, 0.0
    for t in range(first, last + 1):
        charge = cut.price * best.limit[t]
        # Where costs differ hugely in size, the cut's own rounding can exceed a real saving.
        rounding = 1e-15 * (abs(charge) + abs(cut.intercept))
        tie = cost_tie(menu, min(abs(least_cost), abs(best.cost[t]))) - rounding
        above = best.cost[t] + charge - (cut.intercept + tie)
        if above > 0:
            new_first, new_last, max_excess = min(new_first, t), t, max(max_excess, above)
    return new_first, new_last, max_excess


@inlined
def _shrink(menu: Menu, boxes: Boxes, low: Array, high: Array, max_excess: float) -> float:
    """Keep the steps that can win, and return how many points they make.

    A point costs at least the cut plus its steps' excesses, so a winner's are below `max_excess`.
    """
    points = 1.0
    for j in range(menu.n):
        count, least, kept = np.uint32(0), boxes.least[j], boxes.kept
        for i in range(np.uint32(low[j]), np.uint32(high[j] + 1)):
            kept.excess[j, i] = excess = kept.excess[j, i] - least
            kept.step[j, count] = i
            count += np.uint32(excess < max_excess)
        kept.size[j], low[j], high[j] = count, kept.step[j, 0], kept.step[j, count - 1]
        points *= count
    return points


@inlined
def _split(menu: Menu, boxes: Boxes, depth: int, first: int, last: int) -> None:
    """Halve the outcome whose costs differ most."""
    low, high, cost = boxes.low[depth], boxes.high[depth], menu.stairs.cost
    widest, spread = 0, -1.0
    for j in range(menu.n):
        if low[j] < high[j] and cost[j, low[j]] - cost[j, high[j]] > spread:
            widest, spread = j, cost[j, low[j]] - cost[j, high[j]]
    copy_point(low, boxes.low[depth + 1], menu.n)
    copy_point(high, boxes.high[depth + 1], menu.n)
    middle = (low[widest] + high[widest]) >> 1
    low[widest], boxes.high[depth + 1, widest] = middle + 1, middle
    for half in (depth, depth + 1):
        boxes.live[half, 0], boxes.live[half, 1], boxes.live[half, 2] = first, last, half == depth

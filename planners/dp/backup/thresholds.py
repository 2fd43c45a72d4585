"""Seeds for CVaR and its mix with the mean: a greedy walk at each threshold."""

import numpy as np

from planners.dp.backup.incumbents import Incumbents, first_budget
from planners.dp.backup.menu import Menu, cost_of
from planners.dp.backup.walker import Walker, count_steps, move_rate, note
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, subkernel

_NEARLY_BEST = 0.95
"""One pass takes all moves whose rate is within this of the best, which saves sorting them."""

_BLOCKED_SHARE = 0.8
"""A walk ends at this share of the rate of the best move that it had to forgo."""

_MOST_THRESHOLDS = 4096


@subkernel
def sweep_thresholds(
    best: Incumbents, menu: Menu, walker: Walker, sweeps: bool | None, stop: Array
) -> None:
    """For CVaR and its mix with the mean, which separate by outcome once the threshold is fixed.

    With densities between a and b, rho(z) = min over s of (1 - a) s + E[a z + (b - a)(z - s)+].
    """
    if sweeps is None:  # no measure of this problem needs the rest, so Numba does not compile it
        return
    stairs, free = menu.stairs, walker.free
    a, b = menu.measure.least_density, menu.measure.most_density
    tail = (1 - a) / (b - a)
    for j in range(menu.n):
        free[j] = -1
    steps, thresholds = count_steps(menu), min(max(64, 3 * len(best.limit)), _MOST_THRESHOLDS)
    stride, passed, walks = max(1, steps // thresholds), steps, 0
    while stop[0] == 0:
        # Visit the steps of all outcomes in order of z, since the best threshold is one of them.
        lowest, threshold, forced_above, able_to_reach = -1, np.inf, 0.0, 0.0
        for j in range(menu.n):
            if free[j] + 1 < stairs.size[j]:
                able_to_reach += menu.p[j]
                forced_above += menu.p[j] if free[j] < 0 else 0.0
                if stairs.z[j, free[j] + 1] < threshold:
                    lowest, threshold = j, stairs.z[j, free[j] + 1]
        if lowest < 0 or able_to_reach < tail * (1 - 1e-9):
            return
        free[lowest] += 1
        passed += 1
        ends_a_row = free[lowest] + 1 == stairs.size[lowest]
        is_quantile = forced_above - (menu.p[lowest] if free[lowest] == 0 else 0.0) <= tail
        if is_quantile and (
            passed >= stride or (ends_a_row and able_to_reach - menu.p[lowest] < tail)
        ):
            passed = 0
            walks += 1
            # With a > 0, steps below the threshold are not free, so some walks start lower.
            from_corner = a > 0 and walks % max(2, len(best.limit) // 16) == 0
            _walk_at_threshold(best, menu, walker, threshold, tail, from_corner)


@inlined
def _separable_risk(menu: Menu, j: int, step: int, threshold: float) -> float:
    a, b, z = menu.measure.least_density, menu.measure.most_density, menu.stairs.z[j, step]
    return menu.p[j] * (a * z + (b - a) * max(z - threshold, 0.0))


@inlined
def _next_move(menu: Menu, walker: Walker, j: int, threshold: float) -> tuple[int, float]:
    """The next step on the hull, stopping at the threshold on the way, and the risk it adds."""
    step = walker.point[j]
    target = menu.stairs.onward[j, step]
    if step < walker.free[j] < target:
        target = walker.free[j]
    rise = _separable_risk(menu, j, target, threshold) - _separable_risk(menu, j, step, threshold)
    return target, rise


@inlined
def _walk_at_threshold(
    best: Incumbents, menu: Menu, walker: Walker, threshold: float, tail: float, from_corner: bool
) -> None:
    """Take the best moves first. At most `tail` may pass the threshold, or it is no quantile."""
    point, rate = walker.point, walker.rate
    risk, top_rate = (1 - menu.measure.least_density) * threshold, -1.0
    for j in range(menu.n):
        point[j] = 0 if from_corner else max(walker.free[j], 0)
        tail -= menu.p[j] if walker.free[j] < 0 else 0.0
        risk += _separable_risk(menu, j, point[j], threshold)
        target, rise = _next_move(menu, walker, j, threshold)
        rate[j] = move_rate(menu, j, point[j], target, rise)
        top_rate = max(top_rate, rate[j])
    cost, t, last_rate = cost_of(menu, point), first_budget(best, risk), 0.0
    while top_rate >= last_rate and t < len(best.limit):
        good_rate, top_rate = _NEARLY_BEST * top_rate, -1.0
        for j in range(menu.n):
            while rate[j] >= good_rate and t < len(best.limit):
                if point[j] == walker.free[j]:
                    if menu.p[j] > tail:
                        # A higher threshold allows this move, and beats going on at worse rates.
                        last_rate, rate[j] = max(last_rate, _BLOCKED_SHARE * rate[j]), -1.0
                        break
                    tail -= menu.p[j]
                target, rise = _next_move(menu, walker, j, threshold)
                risk += rise
                if risk > best.limit[t]:
                    note(walker, menu.n, t, cost)
                    while t < len(best.limit) and risk > best.limit[t]:
                        t += 1
                cost += menu.stairs.cost[j, target] - menu.stairs.cost[j, point[j]]
                point[j] = target
                target, rise = _next_move(menu, walker, j, threshold)
                rate[j] = move_rate(menu, j, point[j], target, rise)
            top_rate = max(top_rate, rate[j])
    if t < len(best.limit):
        note(walker, menu.n, t, cost)

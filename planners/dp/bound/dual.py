"""A lower bound on cost + price * risk for one control.

For any worst-case distribution xi of the measure, rho(z) >= xi . z. So the sum is at least

    sum_j  min over vertices i of  p_j (c_j + cost_j[i]) + price xi_j (d_j + budget_j[i])

Every such xi gives a valid bound; the work here is to find a good one.
"""

from typing import NamedTuple

import numpy as np

from riskdp_gym.model.dynamics import count_up_to, outcome_span
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.risk.native import NativeMeasure, rho
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, source_inlined, subkernel

_ASCENT_STEPS = 24
_LINE_SEARCH_STEPS = 3


class ConvexCurves(NamedTuple):
    """Convex, piecewise-linear lower bounds, as tables [curve, vertex]."""

    size: Array  # [curve]
    budget: Array
    cost: Array
    slope: Array  # of the edge after the vertex: negative and rising, and 0 after the last


class Control(NamedTuple):
    """One control's outcomes, with the bounds that follow them."""

    n: int
    next_state: Array
    p: Array
    cost: Array
    risk_cost: Array
    measure: NativeMeasure
    following: ConvexCurves


@inlined
def control_of(
    outcomes: Outcomes, pair: int, measure: NativeMeasure, following: ConvexCurves
) -> Control:
    first, n = outcome_span(outcomes, pair)
    state, p = outcomes.next_state[first:], outcomes.probability[first:]
    cost, risk_cost = outcomes.cost[first:], outcomes.risk_cost[first:]
    return Control(n, state, p, cost, risk_cost, measure, following)


@subkernel
def corner(control: Control, cheapest: bool, scratch: Array) -> tuple[float, float]:
    """The risk and cost with every outcome at its last vertex, or at its first."""
    curves, cost = control.following, 0.0
    for j in range(control.n):
        y = control.next_state[j]
        i = curves.size[y] - 1 if cheapest else 0
        scratch[0, j] = control.risk_cost[j] + curves.budget[y, i]
        cost += control.p[j] * (control.cost[j] + curves.cost[y, i])
    return rho(control.measure, scratch[0], control.p, control.n, scratch[1]), cost


@source_inlined
def dual_value(
    control: Control, price: float, xi: Array, enough: float, scratch: Array, brackets: Array
) -> tuple[float, float]:
    """The bound, and the risk at which it is tight. Improves `xi`, until the bound is `enough`."""
    if control.n == 1 or control.measure.least_density == control.measure.most_density:
        return _bound_at(control, price, control.p)
    value, risk = _bound_at(control, price, xi)
    if value >= enough:
        return value, risk
    if control.measure.least_density < control.measure.most_density:
        risk = _fill_densities(control, price, xi, brackets)
        return _bound_at(control, price, xi)[0], risk
    return _ascend(control, price, xi, enough, scratch)


@inlined
def _vertex(curves: ConvexCurves, curve: int, price: float) -> int:
    """The vertex with the least cost + price * budget."""
    return count_up_to(curves.slope[curve], 0, curves.size[curve] - 1, -price)


@subkernel
def _bound_at(control: Control, price: float, xi: Array) -> tuple[float, float]:
    curves, cost, risk = control.following, 0.0, 0.0
    for j in range(control.n):
        y = control.next_state[j]
        i = _vertex(curves, y, price * xi[j] / control.p[j])
        cost += control.p[j] * (control.cost[j] + curves.cost[y, i])
        risk += xi[j] * (control.risk_cost[j] + curves.budget[y, i])
    return cost + price * risk, risk


@inlined
def _weight(control: Control, j: int, passed: int, price: float, brackets: Array) -> float:
    """The xi_j that outcome j asks for, once the threshold has passed that many of its vertices."""
    p, measure = control.p[j], control.measure
    most = min(p * measure.most_density, 1.0)
    if passed == brackets[0, j]:
        return most
    if passed == brackets[1, j]:
        return p * measure.least_density
    wanted = -p * control.following.slope[control.next_state[j], passed - 1] / price
    return max(min(wanted, most), p * measure.least_density)


@inlined
def _passed(control: Control, j: int, first: int, end: int, level: float, ties: bool) -> int:
    """The first vertex in first:end whose z is above `level`, or also at it unless `ties`."""
    budget = control.following.budget[control.next_state[j]]
    while first < end:
        middle = (first + end) >> 1
        z = control.risk_cost[j] + budget[middle]
        if z < level or (ties and z == level):
            first = middle + 1
        else:
            end = middle
    return first


@subkernel
def _fill_densities(control: Control, price: float, xi: Array, brackets: Array) -> float:
    """The best xi where only its density is bounded, as under CVaR. Returns the risk there.

    At the optimum every z is as near to one threshold as the bounds allow, and xi_j matches the
    slope of outcome j there. The total of xi falls as the threshold rises, so bisect for 1.
    """
    curves, measure, n = control.following, control.measure, control.n
    first, end, left, right, trial = brackets[0], brackets[1], brackets[2], brackets[3], brackets[4]
    threshold = -np.inf
    for j in range(n):
        y = control.next_state[j]
        first[j] = left[j] = _vertex(curves, y, price * min(measure.most_density, 1 / control.p[j]))
        end[j] = right[j] = _vertex(curves, y, price * measure.least_density) + 1
        threshold = max(threshold, control.risk_cost[j] + curves.budget[y, end[j] - 1])
    while True:
        widest = 0
        for j in range(n):
            if right[j] - left[j] > right[widest] - left[widest]:
                widest = j
        if right[widest] == left[widest]:
            break
        middle = (left[widest] + right[widest]) >> 1
        level = control.risk_cost[widest] + curves.budget[control.next_state[widest], middle]
        total = 0.0
        for j in range(n):
            trial[j] = _passed(control, j, left[j], right[j], level, True)
            total += _weight(control, j, trial[j], price, brackets)
        for j in range(n):
            if total > 1:
                left[j] = trial[j]
            else:
                right[j] = _passed(control, j, left[j], trial[j], level, False)
                threshold = level

    before = after = risk = 0.0
    for j in range(n):
        trial[j] = _passed(control, j, left[j], end[j], threshold, True)
        before += _weight(control, j, left[j], price, brackets)
        after += _weight(control, j, trial[j], price, brackets)
    share = min(1.0, max(0.0, (1 - after) / (before - after))) if before > after else 0.0
    for j in range(n):
        xi[j] = share * _weight(control, j, left[j], price, brackets)
        xi[j] += (1 - share) * _weight(control, j, trial[j], price, brackets)
        budget, d = curves.budget[control.next_state[j]], control.risk_cost[j]
        risk += xi[j] * min(max(threshold, d + budget[first[j]]), d + budget[end[j] - 1])
    return risk


@inlined
def _smooth_z(control: Control, j: int, price: float) -> float:
    """The z that outcome j picks at `price`, with the corners of its curve rounded off.

    The bound's own gradient jumps at each corner, and an ascent would jam there.
    """
    curves, y = control.following, control.next_state[j]
    i = _vertex(curves, y, price)
    budget, slope = curves.budget[y], curves.slope[y]
    low = (budget[max(i - 1, 0)] + budget[i]) / 2
    high = (budget[i] + budget[min(i + 1, curves.size[y] - 1)]) / 2
    steeper = slope[i - 1] if i > 0 else 2 * slope[0]
    share = max(0.0, (-price - steeper) / (slope[i] - steeper)) if slope[i] > steeper else 0.0
    return control.risk_cost[j] + low + share * (high - low)


@inlined
def _gain(control: Control, price: float, xi: Array, target: Array, step: float, z: Array) -> float:
    """The slope of the smoothed bound, `step` of the way from `xi` to `target`. Sets z there."""
    gain = 0.0
    for j in range(control.n):
        z[j] = _smooth_z(control, j, price * (xi[j] + step * (target[j] - xi[j])) / control.p[j])
        gain += (target[j] - xi[j]) * z[j]
    return gain


@subkernel
def _ascend(
    control: Control, price: float, xi: Array, enough: float, scratch: Array
) -> tuple[float, float]:
    """Frank-Wolfe, for any measure: mixtures of worst-case distributions stay admissible."""
    z, target, n = scratch[0], scratch[1], control.n
    best = _bound_at(control, price, xi)[0]
    spread = 0.0
    for j in range(n):
        y = control.next_state[j]
        budget = control.following.budget[y]
        spread += control.p[j] * (budget[control.following.size[y] - 1] - budget[0])
    _gain(control, price, xi, xi, 0.0, z)
    risk = 0.0
    for _ in range(_ASCENT_STEPS):
        low_gain, risk = rho(control.measure, z, control.p, n, target), 0.0
        for j in range(n):
            risk += xi[j] * z[j]
        low_gain -= risk
        if not low_gain > 1e-5 * spread or best >= enough:
            break
        low, step, high = 0.0, 1.0, 1.0
        high_gain = _gain(control, price, xi, target, 1.0, z)
        for _ in range(_LINE_SEARCH_STEPS if high_gain < 0 else 0):
            step = low + (high - low) * low_gain / (low_gain - high_gain)
            gain = _gain(control, price, xi, target, step, z)
            if gain > 0:
                low, low_gain = step, gain
            else:
                high, high_gain = step, gain
        for j in range(n):
            xi[j] += step * (target[j] - xi[j])
        best = max(best, _bound_at(control, price, xi)[0])
    return best, risk

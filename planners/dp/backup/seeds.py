"""Greedy walks up from the least-risk corner, which give every budget a good incumbent."""

from planners.dp.backup.incumbents import Incumbents, first_budget, offer
from planners.dp.backup.menu import Menu, cost_of, link_hulls, risk_of
from planners.dp.backup.thresholds import sweep_thresholds
from planners.dp.backup.walker import Walker, count_steps, move_rate, note
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, source_inlined, subkernel

_STEPS_MEASURED = 6
"""With up to three outcomes the search mends a rough walk faster than measuring would."""

_WALK_WORK = 5_000_000
"""Seeding is outside the work limit, so on enormous menus it takes longer strides."""


@inlined
def is_worst_case(menu: Menu) -> bool:
    """Whether the risk is max z here, as it is for one outcome, or a tail below any probability."""
    if menu.n == 1:
        return True
    if menu.measure.least_density != 0:
        return False
    for j in range(menu.n):  # noqa: SIM110 (Numba has no generators here)
        if menu.p[j] * menu.measure.most_density < 1:
            return False
    return True


@source_inlined
def seed(
    best: Incumbents, menu: Menu, walker: Walker, walk: bool, sweeps: bool | None, stop: Array
) -> None:
    """Offer both corners, and with `walk` the best point that a walk passes for each budget."""
    for t in range(len(best.limit)):
        walker.found_cost[t] = best.cost[t]
    for j in range(menu.n):
        walker.point[j] = menu.stairs.size[j] - 1
    offer(best, menu, walker.point)
    for j in range(menu.n):
        walker.point[j] = 0
    offer(best, menu, walker.point)

    if is_worst_case(menu):
        _fill_to_each_limit(best, menu, walker)
    elif walk:
        link_hulls(menu)
        if menu.measure.least_density < menu.measure.most_density:
            sweep_thresholds(best, menu, walker, sweeps, stop)
        else:
            _walk_by_gradient(best, menu, walker, stop)
    # From the top down, no offer has later budgets to lower.
    for t in range(len(best.limit) - 1, -1, -1):
        if walker.found_cost[t] < best.cost[t]:
            offer(best, menu, walker.found[t])


@subkernel
def _fill_to_each_limit(best: Incumbents, menu: Menu, walker: Walker) -> None:
    """Exact for the worst case: every outcome takes its last step within the limit."""
    stairs, point = menu.stairs, walker.point
    for t in range(first_budget(best, risk_of(menu, point)), len(best.limit)):
        for j in range(menu.n):
            while point[j] + 1 < stairs.size[j] and stairs.z[j, point[j] + 1] <= best.limit[t]:
                point[j] += 1
        note(walker, menu.n, t, cost_of(menu, point))


@inlined
def _hull_rate(menu: Menu, j: int, step: int) -> float:
    target = menu.stairs.onward[j, step]
    return move_rate(menu, j, step, target, menu.stairs.z[j, target] - menu.stairs.z[j, step])


@subkernel
def _walk_by_gradient(best: Incumbents, menu: Menu, walker: Walker, stop: Array) -> None:
    """Always step where the hull saves most for each unit of true risk.

    The risk is convex, so xi overrates every step, and only the most promising need measuring.
    Single steps, not whole hull edges, keep the outcomes level, which risk-averse measures reward.
    """
    z, point, rate, rate_bound = menu.stairs.z, walker.point, walker.rate, walker.rate_bound
    for j in range(menu.n):
        rate[j] = _hull_rate(menu, j, 0)
    risk, stride = risk_of(menu, point), 1 + count_steps(menu) * menu.n // _WALK_WORK
    t = first_budget(best, risk)
    while t < len(best.limit) and stop[0] == 0:
        for j in range(menu.n):
            rate_bound[j] = rate[j] / max(menu.stairs.xi[j], 0.0)
        chosen, chosen_rate, chosen_risk, measured = -1, -0.5, risk, -1
        for _ in range(_STEPS_MEASURED if menu.n > 3 else 1):
            j = _largest(rate_bound, menu.n)
            if not rate_bound[j] > max(chosen_rate, -0.5):
                break
            step = point[j]
            point[j] = target = min(step + stride, menu.stairs.size[j] - 1)
            new_risk, measured, rate_bound[j] = risk_of(menu, point), j, -1.0
            point[j] = step
            true_rate = rate[j] * (z[j, target] - z[j, step]) / max(new_risk - risk, 1e-300)
            if true_rate > chosen_rate:
                chosen, chosen_rate, chosen_risk = j, true_rate, new_risk
        if chosen < 0:
            return
        risk = chosen_risk
        if risk > best.limit[t]:
            note(walker, menu.n, t, cost_of(menu, point))
            while t < len(best.limit) and risk > best.limit[t]:
                t += 1
        point[chosen] = min(point[chosen] + stride, menu.stairs.size[chosen] - 1)
        rate[chosen] = _hull_rate(menu, chosen, point[chosen])
        if measured != chosen:
            risk_of(menu, point)  # for xi


@inlined
def _largest(values: Array, n: int) -> int:
    top = 0
    for j in range(1, n):
        if values[j] > values[top]:
            top = j
    return top

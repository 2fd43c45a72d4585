"""Local search on the incumbents. Better ones shorten the proof, or stand in where none comes."""

from planners.dp.backup.incumbents import Incumbents, improves, offer
from planners.dp.backup.menu import Menu, copy_point, cost_of, risk_of
from planners.dp.backup.walker import Walker
from riskdp_gym.model.dynamics import count_up_to
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, subkernel

_TRIALS_PER_OUTCOME = 4
_LONGEST_MOVE = 8
_MOST_LOWERED = 64  # keeps the work linear in the number of outcomes


@subkernel
def polish(best: Incumbents, menu: Menu, walker: Walker, actions: Array, stop: Array) -> None:
    """Fit actions[t] to budget t and spend its slack, wherever it has this control."""
    stairs = menu.stairs
    for t in range(len(actions)):
        if actions[t, 0] != menu.control or stop[0] != 0:
            continue
        for j in range(menu.n):
            index = actions[t, 1 + j]
            walker.point[j] = count_up_to(stairs.budget_index[j], 0, stairs.size[j], index) - 1
        slack = _lower_to_fit(menu, walker.point, best.limit[t])
        if slack >= 0:
            _exchange(menu, walker, best.limit[t], slack)
            if improves(best, menu, t, cost_of(menu, walker.point)):
                offer(best, menu, walker.point)


@inlined
def _lower_to_fit(menu: Menu, point: Array, limit: float) -> float:
    """Take a few of the steps down that cost least for their risk. Returns the slack left."""
    z, cost, xi = menu.stairs.z, menu.stairs.cost, menu.stairs.xi
    for _ in range(_TRIALS_PER_OUTCOME):
        slack = limit - risk_of(menu, point)
        if slack >= 0:
            return slack
        chosen, top_rate = -1, 0.0
        for j in range(menu.n):
            i = point[j]
            if i > 0:
                rate = xi[j] * (z[j, i] - z[j, i - 1]) / (cost[j, i - 1] - cost[j, i])
                if rate > top_rate:
                    chosen, top_rate = j, rate
        if chosen < 0:
            break
        point[chosen] -= 1
    return -1.0


@inlined
def _exchange(menu: Menu, walker: Walker, limit: float, slack: float) -> None:
    """Raise one outcome, alone or paid for by one step down in another, while that saves."""
    z, cost, point, xi = menu.stairs.z, menu.stairs.cost, walker.point, walker.rate
    copy_point(menu.stairs.xi, xi, menu.n)
    trials = _TRIALS_PER_OUTCOME * menu.n
    for down in range(-1, min(menu.n, _MOST_LOWERED)):
        for up in range(menu.n):
            if trials == 0:
                return
            if up == down or (down >= 0 and (point[down] == 0 or xi[up] == 0)):
                continue
            allowance, loss = slack, 0.0
            if down >= 0:
                allowance += xi[down] * (z[down, point[down]] - z[down, point[down] - 1])
                loss = cost[down, point[down] - 1] - cost[down, point[down]]
            # The risk is convex, so a move that fails by the gradient fails in truth.
            origin = target = point[up]
            end = min(menu.stairs.size[up] - 1, origin + (_LONGEST_MOVE if xi[up] > 0 else 1))
            while target < end and xi[up] * (z[up, target + 1] - z[up, origin]) <= allowance:
                target += 1
            if cost[up, origin] - cost[up, target] <= loss:
                continue
            trials -= 1
            point[up] = target
            point[max(down, 0)] -= down >= 0
            risk = risk_of(menu, point)
            if risk <= limit:
                slack = limit - risk
                copy_point(menu.stairs.xi, xi, menu.n)
            else:
                point[max(down, 0)] += down >= 0
                point[up] = origin

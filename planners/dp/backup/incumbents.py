"""The best action known for each budget of one state."""

from typing import NamedTuple

from planners.dp.backup.menu import Menu, copy_point, cost_of, cost_tie, risk_of
from riskdp_gym.model.dynamics import count_up_to
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, subkernel


class Incumbents(NamedTuple):
    """An entry for each budget t, in rising order."""

    limit: Array  # the largest risk that passes the feasibility test
    cost: Array  # never rises with t
    risk: Array  # the action's risk, as that test counts it
    floor: Array  # no action that the search left unseen costs less
    tie: Array  # the rounding in `cost`
    action: Array  # [t, 1 + outcome]: the control, then the next budgets' indices


@inlined
def first_budget(best: Incumbents, risk: float) -> int:
    """The first budget that `risk` fits, or the number of budgets."""
    t = count_up_to(best.limit, 0, len(best.limit), risk)
    while t > 0 and best.limit[t - 1] >= risk:
        t -= 1
    return t if risk == risk else len(best.limit)


@inlined
def improves(best: Incumbents, menu: Menu, t: int, cost: float) -> bool:
    return cost + cost_tie(menu, cost) < best.cost[t]


@subkernel
def offer(best: Incumbents, menu: Menu, point: Array) -> None:
    """Adopt a point wherever it is feasible and cheaper. Every incumbent enters here."""
    risk, cost = risk_of(menu, point), cost_of(menu, point)
    t = first_budget(best, risk)
    if t == len(best.limit) or not improves(best, menu, t, cost):
        return
    best.risk[t], best.action[t, 0] = risk, menu.control
    for j in range(menu.n):
        best.action[t, 1 + j] = menu.stairs.budget_index[j, point[j]]
    for j in range(1 + menu.n, best.action.shape[1]):
        best.action[t, j] = 0
    # Later budgets take only the cost, which is all that pruning needs. `settle` does the rest.
    while t < len(best.limit) and best.cost[t] > cost:
        best.cost[t], best.tie[t] = cost, cost_tie(menu, cost)
        t += 1


@subkernel
def settle(best: Incumbents) -> None:
    """Give each budget that buys nothing new the action of the one before."""
    for t in range(1, len(best.limit)):
        if not best.cost[t] + best.tie[t] < best.cost[t - 1]:
            best.cost[t], best.risk[t] = best.cost[t - 1], best.risk[t - 1]
            best.tie[t] = best.tie[t - 1]
            copy_point(best.action[t - 1], best.action[t], best.action.shape[1])

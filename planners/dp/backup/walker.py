"""What the greedy walks share."""

from typing import NamedTuple

import numpy as np

from planners.dp.backup.menu import Menu, copy_point
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined


class Walker(NamedTuple):
    """A workspace: a point, and the best point that the walks passed for each budget."""

    point: Array
    free: Array  # [outcome]: the last step at or below the threshold, or -1
    rate: Array  # [outcome]: what the next move saves for each unit of risk
    rate_bound: Array  # [outcome]: the most that its true rate can be
    found: Array  # [t, outcome]
    found_cost: Array  # [t]


def new_walker(outcomes: int, budgets: int) -> Walker:
    point, free = np.empty((2, outcomes + 16), np.int32)
    found = np.empty((budgets, outcomes), np.int32)
    rate, rate_bound = np.empty((2, outcomes + 8))
    return Walker(point, free, rate, rate_bound, found, np.empty(budgets))


@inlined
def note(walker: Walker, n: int, t: int, cost: float) -> None:
    if cost < walker.found_cost[t]:
        walker.found_cost[t] = cost
        copy_point(walker.point, walker.found[t], n)


@inlined
def move_rate(menu: Menu, j: int, step: int, target: int, rise: float) -> float:
    if target == step:
        return -1.0
    return (menu.stairs.cost[j, step] - menu.stairs.cost[j, target] + 1e-300) / max(rise, 0.0)


@inlined
def count_steps(menu: Menu) -> int:
    steps = 0
    for j in range(menu.n):
        steps += menu.stairs.size[j]
    return steps

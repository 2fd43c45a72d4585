"""The convex bound: V(x, r) >= W(x, price) - price * r for every price >= 0.

W is tabulated at a few prices, and the upper envelope of those lines is kept as vertices. Each
new price is the slope of the chord across the stretch where the envelope may be loosest.
"""

from typing import Any, NamedTuple

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.bound.dual import ConvexCurves, control_of, corner, dual_value
from planners.dp.curves import Curves, make_curves
from planners.dp.threads import Queue, claim
from riskdp_gym.budgets.feasibility import lenient_amounts, risk_limit
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, measure_at, outcome_span
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support.checks import Array, read_only
from riskdp_gym.support.compiled import inlined, kernel, source_inlined


class _Task(NamedTuple):
    stage: int
    state: Array  # curve g is for this state, and the best of the pairs start[g]:start[g + 1]
    start: Array
    following: ConvexCurves
    steps: Curves  # another lower bound for each curve, or none


class _Lines(NamedTuple):
    """The prices tried, linked in rising order. Line 0 has price 0; line 1 stands for infinity."""

    price: Array
    cost: Array  # with `risk`, the point at which the line is tight
    risk: Array
    steeper: Array
    xi: Array  # [line, outcome of the curve's pairs]: where the next ascent nearby starts
    scratch: Array
    brackets: Array


def terminal_bounds(problem: RiskMDP) -> ConvexCurves:
    budget, cost = problem.terminal_risk_cost[:, None], problem.terminal_cost[:, None]
    size = np.ones(problem.n_states, np.int64)
    return ConvexCurves(size, budget.copy(), cost.copy(), np.zeros_like(cost))


def convex_backup(
    bellman: Bellman,
    stage: int,
    following: ConvexCurves,
    prices: int,
    steps: Curves | None = None,
    by_pair: bool = False,
) -> ConvexCurves:
    """A curve for each state, or for each (state, control) pair.

    Where the convex hull of `steps` is higher, the curve follows that. So what the optimistic
    recursion learns about non-convex frontiers carries on to earlier stages, free of rounding.
    """
    problem, outcomes = bellman.problem, bellman.dynamics.outcomes.at(stage)
    # The kernel then meets neither the tolerance nor the discounts.
    outcomes = outcomes._replace(risk_cost=lenient_amounts(outcomes.risk_cost))
    following = following._replace(
        budget=problem.risk_discount * lenient_amounts(following.budget),
        cost=problem.discount * following.cost,
        slope=problem.discount / problem.risk_discount * following.slope,
    )
    dynamics = bellman.dynamics._replace(outcomes=Outcomes(*map(read_only, outcomes)))
    state = outcomes.pair_states() if by_pair else np.arange(problem.n_states)
    start = np.arange(len(state) + 1) if by_pair else outcomes.pairs_at(0).copy()
    curves = ConvexCurves(np.empty(len(state), np.int64), *np.zeros((3, len(state), prices + 2)))
    if steps is None:
        steps = make_curves(np.zeros(len(state) + 1, np.int64), np.empty(0), np.empty(0))
    task = _Task(stage, state, start, following, steps)
    widest, width = int(np.diff(outcomes.outcome_start[start]).max()), problem.max_outcomes + 8

    def new_workspace() -> _Lines:
        price, cost, risk = np.empty((3, prices + 2))
        steeper, xi = np.empty(prices + 2, np.int64), np.empty((prices + 2, widest))
        scratch, brackets = np.empty((2, width)), np.empty((5, width), np.int64)
        return _Lines(price, cost, risk, steeper, xi, scratch, brackets)

    bellman.threads.run(_tabulate, len(state), (dynamics, task, curves), new_workspace)
    return curves


def convex_value(curves: ConvexCurves, curve: int, budget: Array | float) -> Any:
    size = curves.size[curve]
    return np.interp(budget, curves.budget[curve, :size], curves.cost[curve, :size], left=np.inf)


@kernel
def _tabulate(
    queue: Queue, dynamics: Dynamics, task: _Task, curves: ConvexCurves, lines: _Lines
) -> None:
    while True:
        curve = claim(queue, len(curves.size))
        if curve < 0:
            return
        _end_lines(dynamics, task, curve, lines)
        for line in range(2, len(lines.price)):
            flatter, price = _loosest(lines)
            if flatter < 0 or queue.stop[0] != 0:
                break
            _add_line(dynamics, task, curve, lines, line, flatter, price)
        _envelope(lines, curves, curve)


@inlined
def _end_lines(dynamics: Dynamics, task: _Task, curve: int, lines: _Lines) -> None:
    """Start with the cheapest and the safest point."""
    outcomes = dynamics.outcomes
    measure = measure_at(dynamics, task.stage, task.state[curve])
    lines.price[0], lines.cost[0], lines.steeper[0] = 0.0, np.inf, 1
    lines.price[1], lines.risk[1] = np.inf, np.inf
    for pair in range(task.start[curve], task.start[curve + 1]):
        control = control_of(outcomes, pair, measure, task.following)
        risk, cost = corner(control, True, lines.scratch)
        if cost < lines.cost[0]:
            lines.risk[0], lines.cost[0] = risk, cost
        risk, cost = corner(control, False, lines.scratch)
        if risk < lines.risk[1]:
            lines.risk[1], lines.cost[1] = risk, cost
        offset = outcomes.outcome_start[pair] - outcomes.outcome_start[task.start[curve]]
        for j in range(control.n):
            lines.xi[0, offset + j] = lines.xi[1, offset + j] = lines.scratch[1, j]


@inlined
def _loosest(lines: _Lines) -> tuple[int, float]:
    """The line after which a new one may gain most (-1 if none can), and the price to try."""
    chosen, chosen_price = -1, 0.0
    most = 1e-9 * abs(lines.cost[1] - lines.cost[0])
    a = 0
    while a != 1:
        b = lines.steeper[a]
        width = lines.risk[a] - lines.risk[b]
        if width > 1e-12 * (abs(lines.risk[a]) + abs(lines.risk[b])):
            price = (lines.cost[b] - lines.cost[a]) / width
            if lines.price[a] < price < lines.price[b]:
                # The height of the triangle between the chord and the two lines.
                gain = (price - lines.price[a]) * width
                if b != 1:
                    gain *= (lines.price[b] - price) / (lines.price[b] - lines.price[a])
                if gain > most:
                    chosen, chosen_price, most = a, price, gain
        a = b
    return chosen, chosen_price


@source_inlined
def _add_line(
    dynamics: Dynamics,
    task: _Task,
    curve: int,
    lines: _Lines,
    line: int,
    flatter: int,
    price: float,
) -> None:
    outcomes, steeper = dynamics.outcomes, lines.steeper[flatter]
    measure = measure_at(dynamics, task.stage, task.state[curve])
    value, risk = np.inf, 0.0
    for pair in range(task.start[curve], task.start[curve + 1]):
        first, n = outcome_span(outcomes, pair)
        offset = first - outcomes.outcome_start[task.start[curve]]
        for o in range(offset, offset + n):
            lines.xi[line, o] = (lines.xi[flatter, o] + lines.xi[steeper, o]) / 2
        control = control_of(outcomes, pair, measure, task.following)
        xi = lines.xi[line][offset:]
        own_value, own_risk = dual_value(control, price, xi, value, lines.scratch, lines.brackets)
        if own_value < value:
            value, risk = own_value, own_risk
    steps, step_value, step_risk = task.steps, np.inf, 0.0
    for i in range(steps.start[curve], steps.start[curve + 1]):
        if steps.cost[i] + price * steps.budget[i] < step_value:
            step_value, step_risk = steps.cost[i] + price * steps.budget[i], steps.budget[i]
    if value < step_value < np.inf:
        value, risk = step_value, step_risk
    lines.price[line], lines.cost[line], lines.risk[line] = price, value - price * risk, risk
    lines.steeper[flatter], lines.steeper[line] = line, steeper


@inlined
def _envelope(lines: _Lines, curves: ConvexCurves, curve: int) -> None:
    """The vertices of the lines' upper envelope, from the least risk on."""
    budget, cost, slope = curves.budget[curve], curves.cost[curve], curves.slope[curve]
    least = lines.risk[1]
    # Build from the flat end: each steeper line takes over everything left of where it crosses.
    size, line = 1, lines.steeper[0]
    budget[0], cost[0], slope[0] = least, lines.cost[0], 0.0
    while line != 1:
        price = lines.price[line]
        at_least = lines.cost[line] + price * (lines.risk[line] - least)
        while at_least > cost[size - 1]:
            top = size - 1
            rise = (at_least - cost[top]) / (price + slope[top])
            if top > 0 and least + rise >= budget[top - 1]:
                size -= 1
                budget[top - 1], cost[top - 1] = (
                    least, cost[top - 1] + slope[top - 1] * (least - budget[top - 1])
                )  # fmt: skip
                continue
            budget[top], cost[top] = least + rise, cost[top] + slope[top] * rise
            budget[size], cost[size], slope[size] = least, at_least, -price
            size += 1
        line = lines.steeper[line]
    for i in range(size // 2):
        k = size - 1 - i
        budget[i], budget[k] = budget[k], budget[i]
        cost[i], cost[k], slope[i], slope[k] = cost[k], cost[i], slope[k], slope[i]
    # A plan may pass each budget by the tolerance, and must not get below the bound that way.
    for i in range(size):
        budget[i] -= 2 * (risk_limit(budget[i]) - budget[i])
    curves.size[curve] = size

"""The convex relaxation of one law, at every price of a list.

A *price* is the cost of one unit of risk. For any worst-case distribution xi of the measure,
rho(z) >= xi . z, so cost + price * risk is at least

    sum_j  p_j ( c_j + price_j d_j + W(x_j, price_j) ),    where price_j = price * xi_j / p_j.

W is concave in the price, so between two listed prices it lies above their chord. Every xi gives
a valid bound; the work here is to find a good one, and the next budgets that go with it.

Costs are measured from the least cost, and budgets from the least risk, to keep their digits.
"""

from typing import NamedTuple

import numpy as np

from planners.dp.bound.laws import Laws
from planners.dp.threads import Queue, claim
from riskdp_gym.model.dynamics import Dynamics, measure_at, outcome_span
from riskdp_gym.risk.native import NativeMeasure, rho
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, kernel

_ASCENT_STEPS = 10
_LINE_SEARCH_STEPS = 2


class Duals(NamedTuple):
    """W for every state of a stage, discounted to the stage before it."""

    price: Array  # rising from 0
    value: Array  # [state, price]: no policy has a smaller cost + price * risk
    budget: Array  # [state, price]: the best budget from this price to the next; the last is 0
    least_risk: Array  # [state]
    least_cost: Array
    width: Array  # [state]: from the least risk to where more budget buys nothing


class Relaxed(NamedTuple):
    """For each law, a row for each price and a last one for its least risk. Risks fall by row."""

    price: Array
    value: Array  # [law, row]
    risk: Array  # [law, row]
    least_risk: Array  # [law]
    least_cost: Array  # [law]: of what follows, without the step's own cost
    next_budget: Array  # each law's table [row, outcome], joined; empty if they are not wanted


class Task(NamedTuple):
    stage: int
    wanted: Array  # the laws to relax
    precision: float  # an ascent stops this close to its best value, in units of cost


class Workspace(NamedTuple):
    numbers: Array  # rows of one number for each outcome
    interval: Array  # [outcome]: where its own price is in the next stage's list


class _Law(NamedTuple):
    n: int
    next_state: Array
    p: Array
    base: Array  # z at the least next budget, less the law's least risk
    measure: NativeMeasure
    value: Array  # [row]: the results
    risk: Array
    next_budget: Array
    stride: int  # of a row of `next_budget`; 0 overwrites one scratch row


def new_workspace(outcomes: int) -> Workspace:
    return Workspace(np.empty((6, outcomes + 8)), np.empty(outcomes + 8, np.int64))


@kernel
def relax_laws(
    queue: Queue,
    dynamics: Dynamics,
    laws: Laws,
    following: Duals,
    task: Task,
    out: Relaxed,
    workspace: Workspace,
) -> None:
    outcomes, rows, numbers = dynamics.outcomes, len(out.price), workspace.numbers
    while True:
        turn = claim(queue, len(task.wanted))
        if turn < 0:
            return
        index = task.wanted[turn]
        first, n = outcome_span(outcomes, laws.pair[index])
        measure = measure_at(dynamics, task.stage, laws.state[index])
        next_state, p, base = outcomes.next_state[first:], outcomes.probability[first:], numbers[0]
        keeps = len(out.next_budget) > 0
        table = out.next_budget[laws.slot[index] * rows :] if keeps else numbers[5]
        value, risk, stride = out.value[index], out.risk[index], n if keeps else 0
        law = _Law(n, next_state, p, base, measure, value, risk, table, stride)

        least_cost = 0.0
        for j in range(n):
            base[j] = outcomes.risk_cost[first + j] + following.least_risk[next_state[j]]
            least_cost += p[j] * following.least_cost[next_state[j]]
        least_risk = rho(measure, base, p, n, numbers[1])
        out.least_risk[index], out.least_cost[index] = least_risk, least_cost
        for j in range(n):
            base[j] -= least_risk
            table[j], table[(rows - 1) * law.stride + j] = following.width[next_state[j]], 0.0
            numbers[2, j] = base[j] + following.width[next_state[j]]
        law.value[0], law.risk[0] = 0.0, rho(measure, numbers[2], p, n, numbers[1])

        if n == 1 or measure.least_density == measure.most_density:
            _add_outcomes(law, following, out.price)
        elif measure.least_density < measure.most_density:
            _fill_densities(law, following, out.price, workspace)
        else:
            _ascend(law, following, out.price, task.precision, workspace)
        law.value[rows - 1], law.risk[rows - 1] = law.value[rows - 2], 0.0
        for row in range(1, rows - 1):
            law.risk[row] = max(min(law.risk[row], law.risk[row - 1]), 0.0)


@inlined
def _interval(prices: Array, k: int, price: float) -> int:
    """The last of `prices` that is at most `price`, found by walking from k."""
    while k + 1 < len(prices) and prices[k + 1] <= price:
        k += 1
    while k > 0 and prices[k] > price:
        k -= 1
    return k


@inlined
def _priced(law: _Law, following: Duals, j: int, k: int, price: float) -> float:
    y = law.next_state[j]
    chord = following.value[y, k] + (price - following.price[k]) * following.budget[y, k]
    return law.p[j] * (price * law.base[j] + chord)


@inlined
def _add_outcomes(law: _Law, following: Duals, prices: Array) -> None:
    """Under the expectation, every outcome has the law's own price."""
    k = 0
    for row in range(1, len(prices) - 1):
        k = _interval(following.price, k, prices[row] * (1 + 1e-14))
        value = risk = 0.0
        for j in range(law.n):
            budget = following.budget[law.next_state[j], k]
            law.next_budget[row * law.stride + j] = budget
            value += _priced(law, following, j, k, prices[row])
            risk += law.p[j] * (law.base[j] + budget)
        law.value[row], law.risk[row] = value, risk


@inlined
def _fill_densities(law: _Law, following: Duals, prices: Array, workspace: Workspace) -> None:
    """The best xi where only its density is bounded, as under CVaR.

    Weight goes to whichever outcome has the largest z, which lowers that z. So the outcomes end at
    one level, or as near to it as their bounds allow. No outcome's price falls when the law's
    rises, so each row goes on from the one before.
    """
    own, z, interval = workspace.numbers[1], workspace.numbers[2], workspace.interval
    ends, budget, last = following.price, following.budget, len(following.price) - 1
    for j in range(law.n):
        own[j], interval[j] = 0.0, 0
    level, high, k_low, k_high = np.inf, np.inf, 0, 0
    for row in range(1, len(prices) - 1):
        price, old_high = prices[row], high
        low, high = law.measure.least_density * price, law.measure.most_density * price
        k_low, k_high = _interval(ends, k_low, low), _interval(ends, k_high, high)
        left = price
        for j in range(law.n):
            y = law.next_state[j]
            if own[j] == old_high and law.base[j] + budget[y, k_high] > level:
                own[j], interval[j], z[j] = high, k_high, -np.inf
            else:
                own[j], interval[j] = max(own[j], low), max(interval[j], k_low)
                z[j] = law.base[j] + budget[y, interval[j]]
            left -= law.p[j] * own[j]
        while left > 0:
            j, level, runner_up = 0, z[0], -np.inf
            for i in range(1, law.n):
                runner_up = max(runner_up, min(level, z[i]))
                j, level = (i, z[i]) if z[i] > level else (j, level)
            if level == -np.inf:
                break
            k, y, reach = interval[j], law.next_state[j], own[j] + left / law.p[j]
            target = min(reach, high)
            while k < last and ends[k + 1] <= target and law.base[j] + budget[y, k] >= runner_up:
                level, k = law.base[j] + budget[y, k], k + 1
            interval[j], z[j] = k, law.base[j] + budget[y, k]
            if z[j] < runner_up:
                target = ends[k]
            else:
                level, z[j] = z[j], -np.inf
            left = 0.0 if target == reach else left - law.p[j] * (target - own[j])
            own[j] = target

        value = risk = 0.0
        for j in range(law.n):
            y = law.next_state[j]
            chosen = min(max(level - law.base[j], budget[y, k_high]), budget[y, k_low])
            law.next_budget[row * law.stride + j] = chosen
            value += _priced(law, following, j, interval[j], own[j])
            risk += law.p[j] * own[j] * (law.base[j] + chosen)
        law.value[row], law.risk[row] = value, risk / price


@inlined
def _slope(law: _Law, following: Duals, price: float, step: float, workspace: Workspace) -> float:
    """The bound's slope, `step` of the way from xi to its target. Leaves the z there.

    The corners of each outcome's curve are rounded off, because an ascent would jam at them.
    """
    xi, z, target = workspace.numbers[1], workspace.numbers[2], workspace.numbers[3]
    ends, last, slope = following.price, len(following.price) - 1, 0.0
    for j in range(law.n):
        own = price * (xi[j] + step * (target[j] - xi[j])) / law.p[j]
        workspace.interval[j] = k = _interval(ends, workspace.interval[j], own)
        budget = following.budget[law.next_state[j]]
        share = (own - ends[k]) / (ends[k + 1] - ends[k]) if k < last else 1.0
        before, after = budget[max(k - 1, 0)] + budget[k], budget[k] + budget[min(k + 1, last)]
        z[j] = law.base[j] + (before + share * (after - before)) / 2
        slope += (target[j] - xi[j]) * z[j]
    return slope


@inlined
def _ascend(
    law: _Law, following: Duals, prices: Array, precision: float, workspace: Workspace
) -> None:
    """Frank-Wolfe, for any measure: mixtures of worst-case distributions stay admissible."""
    xi, z, target = workspace.numbers[1], workspace.numbers[2], workspace.numbers[3]
    for j in range(law.n):
        target[j], workspace.interval[j] = xi[j], 0
    for row in range(1, len(prices) - 1):
        price, step, rises = prices[row], 0.0, 0
        low = low_slope = high_slope = risk = 0.0
        high, trials = 1.0, _LINE_SEARCH_STEPS
        while True:  # one loop for the ascent and its line search, so that `_slope` compiles once
            slope = _slope(law, following, price, step, workspace)
            if trials < _LINE_SEARCH_STEPS and (slope < 0 or step < 1):
                if slope > 0:
                    low, low_slope = step, slope
                else:
                    high, high_slope = step, slope
                step = low + (high - low) * low_slope / (low_slope - high_slope)
                trials += 1
                continue
            for j in range(law.n):
                xi[j] += step * (target[j] - xi[j])
            low_slope = risk = rho(law.measure, z, law.p, law.n, target)
            for j in range(law.n):
                low_slope -= xi[j] * z[j]
            rises += 1
            if rises > _ASCENT_STEPS or not price * low_slope > precision:
                break
            low, step, high, trials = 0.0, 1.0, 1.0, 0

        value = 0.0
        for j in range(law.n):
            law.next_budget[row * law.stride + j] = max(z[j] - law.base[j], 0.0)
            value += _priced(law, following, j, workspace.interval[j], price * xi[j] / law.p[j])
        law.value[row], law.risk[row] = value, risk


@inlined
def pair_offsets(
    laws: Laws, relaxed: Relaxed, pair: int, least_risk: float, least_cost: float
) -> tuple[float, float]:
    """How far a pair's least risk and least cost are above those given."""
    law = laws.of_pair[pair]
    risk = relaxed.least_risk[law] + laws.shift[pair] - least_risk
    return max(risk, 0.0), laws.mean_cost[pair] + relaxed.least_cost[law] - least_cost


@inlined
def row_for(risk: Array, row: int, budget: float) -> int:
    """The first of a law's rows whose risk is within `budget`, found by walking down from `row`."""
    while row > 0 and risk[row - 1] <= budget:
        row -= 1
    return row


@inlined
def relaxed_cost(relaxed: Relaxed, law: int, row: int, budget: float) -> float:
    """The law's bound at `budget`, which `row_for` placed at `row`."""
    before, price = max(row - 1, 0), relaxed.price
    here = relaxed.value[law, row] - price[row] * budget
    return max(here, relaxed.value[law, before] - price[before] * budget)


@inlined
def next_budgets(
    laws: Laws, relaxed: Relaxed, law: int, row: int, budget: float, out: Array
) -> None:
    """Mix the next budgets of `row` and the row before, so that their risk is within `budget`."""
    n, risk = laws.slot[law + 1] - laws.slot[law], relaxed.risk[law]
    begin = laws.slot[law] * len(relaxed.price) + row * n
    before = begin - n if row > 0 else begin
    share = (budget - risk[row]) / (risk[row - 1] - risk[row]) if row > 0 else 0.0
    for j in range(n):
        low = relaxed.next_budget[begin + j]
        out[j] = low + share * (relaxed.next_budget[before + j] - low)

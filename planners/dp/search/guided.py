"""A backup that rounds the convex relaxation's next budgets, where the exact one searches.

It proves nothing, and is far faster on wide problems. Every action still passes the feasibility
test, and each point is kept at the risk and cost that its action really has.
"""

from typing import NamedTuple

import numpy as np

from planners.dp.bound.convex import Relaxation
from planners.dp.bound.dual import Relaxed, next_budgets, pair_offsets, relaxed_cost, row_for
from planners.dp.bound.hulls import hulls_of
from planners.dp.bound.laws import Laws
from planners.dp.curves import Curves, make_curves
from planners.dp.stage_plans import StagePlan
from planners.dp.threads import Queue, claim
from riskdp_gym.budgets.feasibility import TIE, action_risk, risk_limit, tested_term
from riskdp_gym.model.dynamics import Dynamics, measure_at, outcome_span
from riskdp_gym.model.horizon import next_stage
from riskdp_gym.risk.native import NativeMeasure, rho
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, kernel, subkernel


class _Task(NamedTuple):
    stage: int
    start: Array
    budget: Array  # those asked about, above the least risk
    following: Curves
    least_risk: Array
    least_cost: Array
    safest_pair: Array
    cheapest_pair: Array
    has_gains: bool  # some term is negative, so the tested risk is not the true one


class _Points(NamedTuple):
    risk: Array
    cost: Array
    action: Array
    pair: Array
    size: Array  # [state]: how many of its points remain, at the front of its own stretch


class _Trial(NamedTuple):
    """One action under construction, and scratch rows."""

    point: Array  # [outcome]: a point of `following`
    numbers: Array  # z, xi, next budgets
    wanted: Array
    first_choice: Array  # [budget asked about]: the pair with the least bound
    bound: Array


class _Pair(NamedTuple):
    number: int
    first: int
    n: int
    measure: NativeMeasure
    begin: int  # the state's budgets
    end: int
    least_risk: float


def guided_backup(
    relaxation: Relaxation, stage: int, asked: tuple[Array, Array], following: Curves, prices: Array
) -> StagePlan:
    """The best actions found for the budgets asked about, which lie above each least risk."""
    bellman, (dynamics, laws), (start, budget) = relaxation.bellman, relaxation.laws[stage], asked
    extremes, width, sizes = bellman.extremes, bellman.problem.max_outcomes, np.diff(start)
    hulls, vertices = hulls_of(
        following, relaxation.prices_at(next_stage(bellman.problem, stage), prices)
    )
    duals, inner = relaxation.duals(stage, hulls, vertices), np.flatnonzero(sizes > 2)
    relaxed = relaxation.relax(stage, duals, relaxation.prices_at(stage, prices), inner, True)

    offset = bellman.dynamics.outcomes.pairs_at(stage)[0]
    ends = extremes.safest_pair[stage] - offset, extremes.cheapest_pair[stage] - offset
    has_gains = bool(min(following.budget.min(), dynamics.outcomes.risk_cost.min()) < 0)
    least = extremes.least_risk[stage], extremes.least_cost[stage]
    task = _Task(stage, start, budget, following, *least, *ends, has_gains)
    count = len(budget)
    action, pair = np.empty((count, 1 + width), np.int32), np.empty(count, np.int64)
    found = _Points(np.empty(count), np.full(count, np.inf), action, pair, np.empty_like(sizes))

    def new_trial() -> _Trial:
        point = np.zeros(width + 8, np.int64)
        return _Trial(
            point,
            np.empty((3, width + 8)),
            np.empty(width + 8),
            np.empty(sizes.max(), np.int64),
            np.empty(sizes.max()),
        )

    shared = dynamics, laws, relaxed, task, found
    bellman.threads.run(_back_up, len(sizes), shared, new_trial, 8 * width * count)
    kept_start = np.append(0, np.cumsum(found.size))
    kept = np.arange(kept_start[-1]) + np.repeat(start[:-1] - kept_start[:-1], found.size)
    index_type = np.min_scalar_type(max(bellman.problem.n_controls, np.diff(following.start).max()))
    curves = make_curves(kept_start, found.risk[kept], found.cost[kept])
    return StagePlan(
        curves, action.astype(index_type).take(kept, axis=0), np.zeros(len(sizes), bool)
    )


@kernel
def _back_up(
    queue: Queue,
    dynamics: Dynamics,
    laws: Laws,
    relaxed: Relaxed,
    task: _Task,
    found: _Points,
    trial: _Trial,
) -> None:
    outcomes, lists = dynamics.outcomes, task.following.start
    while True:
        x = claim(queue, len(found.size))
        if x < 0:
            return
        begin, end, measure = task.start[x], task.start[x + 1], measure_at(dynamics, task.stage, x)
        for side in range(2):
            number = task.cheapest_pair[x] if side else task.safest_pair[x]
            first, n = outcome_span(outcomes, number)
            for j in range(n):
                trial.point[j] = lists[outcomes.next_state[first + j] + side] - side
            pair = _Pair(number, first, n, measure, begin, end, task.least_risk[x])
            _offer(
                dynamics, task, pair, trial.point, trial.numbers, found, end - 1 if side else begin
            )
        if end - begin > 2:
            _round_relaxed(dynamics, laws, relaxed, task, x, measure, found, trial)
        _keep_undominated(dynamics, task, x, found, trial.numbers)


@inlined
def _round_relaxed(
    dynamics: Dynamics,
    laws: Laws,
    relaxed: Relaxed,
    task: _Task,
    x: int,
    measure: NativeMeasure,
    found: _Points,
    trial: _Trial,
) -> None:
    """Three sweeps: find each budget's likeliest pair, try it, then try any that may beat it."""
    outcomes = dynamics.outcomes
    following = task.following
    begin = task.start[x]
    end = task.start[x + 1]
    for sweep in range(3):
        for number in range(outcomes.pair_start[0, x], outcomes.pair_start[0, x + 1]):
            risk, cost = pair_offsets(laws, relaxed, number, task.least_risk[x], 0.0)
            law, row = laws.of_pair[number], len(relaxed.price) - 1
            first, n = outcome_span(outcomes, number)
            pair = _Pair(number, first, n, measure, begin, end, task.least_risk[x])
            for j in range(n):
                trial.point[j] = following.start[outcomes.next_state[first + j]]
            best = np.inf
            for t in range(begin, end):
                best = min(best, found.cost[t])
                budget = task.budget[t] - risk
                if sweep == 0 and number == outcomes.pair_start[0, x]:
                    trial.bound[t - begin], trial.first_choice[t - begin] = np.inf, -1
                if budget < -1e-9 * (abs(task.least_risk[x]) + risk):
                    continue
                if sweep > 0 and (trial.first_choice[t - begin] == number) != (sweep == 1):
                    continue
                budget = max(budget, 0.0)
                row = row_for(relaxed.risk[law], row, budget)
                least = cost + relaxed_cost(relaxed, law, row, budget)
                if sweep == 0:
                    if least < trial.bound[t - begin]:
                        trial.bound[t - begin], trial.first_choice[t - begin] = least, number
                elif least < best:
                    next_budgets(laws, relaxed, law, row, budget, trial.wanted)
                    _try_budgets(dynamics, task, pair, found, trial, t)


@inlined
def _try_budgets(
    dynamics: Dynamics,
    task: _Task,
    pair: _Pair,
    found: _Points,
    trial: _Trial,
    t: int,
) -> None:
    outcomes, following, point = dynamics.outcomes, task.following, trial.point
    for j in range(pair.n):
        y = outcomes.next_state[pair.first + j]
        low, high, i = following.start[y], following.start[y + 1] - 1, point[j]
        wanted = following.budget[low] + trial.wanted[j] / dynamics.risk_discount
        wanted += TIE * (abs(wanted) + trial.wanted[j])
        while i < high and following.budget[i + 1] <= wanted:
            i += 1
        while i > low and following.budget[i] > wanted:
            i -= 1
        point[j] = i
    _offer(dynamics, task, pair, point, trial.numbers, found, t)


@subkernel
def _offer(
    dynamics: Dynamics,
    task: _Task,
    pair: _Pair,
    point: Array,
    numbers: Array,
    found: _Points,
    t: int,
) -> None:
    """Adopt an action at the first budget that it fits, looking from t, if it is cheaper."""
    outcomes, following, cost = dynamics.outcomes, task.following, 0.0
    for j in range(pair.n):
        o = pair.first + j
        numbers[0, j] = tested_term(dynamics, o, following.budget[point[j]])
        cost += outcomes.probability[o] * (
            outcomes.cost[o] + dynamics.discount * following.cost[point[j]]
        )
    risk = rho(pair.measure, numbers[0], outcomes.probability[pair.first :], pair.n, numbers[1])
    while t > pair.begin and risk <= risk_limit(pair.least_risk + task.budget[t - 1]):
        t -= 1
    while t < pair.end and not risk <= risk_limit(pair.least_risk + task.budget[t]):
        t += 1
    if t < pair.end and (cost < found.cost[t] or (cost == found.cost[t] and risk < found.risk[t])):
        found.cost[t], found.risk[t], found.pair[t] = cost, risk, pair.number
        action = found.action[t]
        action[0] = outcomes.pair_control[pair.number]
        for j in range(pair.n):
            action[1 + j] = point[j] - following.start[outcomes.next_state[pair.first + j]]
        for j in range(1 + pair.n, len(action)):
            action[j] = 0


@inlined
def _keep_undominated(
    dynamics: Dynamics, task: _Task, x: int, found: _Points, numbers: Array
) -> None:
    """Move the points that buy something to the front, each at its true risk."""
    outcomes, following, begin = dynamics.outcomes, task.following, task.start[x]
    found.risk[begin], last = task.least_risk[x], begin
    for t in range(begin + 1, task.start[x + 1]):
        if not found.cost[t] + TIE * abs(found.cost[t]) < found.cost[last]:
            continue
        risk = found.risk[t]
        if task.has_gains:
            first, n = outcome_span(outcomes, found.pair[t])
            for j in range(n):
                own = following.start[outcomes.next_state[first + j]] + found.action[t, 1 + j]
                numbers[2, j] = following.budget[own]
            risk = action_risk(dynamics, task.stage, x, found.pair[t], numbers)[0]
        if risk > found.risk[last]:
            last += 1
            found.risk[last] = risk
        found.cost[last] = found.cost[t]
        for j in range(found.action.shape[1]):
            found.action[last, j] = found.action[t, j]
    found.size[x] = last + 1 - begin

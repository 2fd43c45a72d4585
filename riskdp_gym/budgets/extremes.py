"""The plain recursions: what the safest, cheapest and riskiest policies achieve."""

from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.feasibility import TIE, TOLERANCE, risk_scale
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, measure_at, outcome_span, per_problem
from riskdp_gym.risk.native import rho
from riskdp_gym.support.checks import Array, read_only, require_memory
from riskdp_gym.support.compiled import kernel, subkernel


class Extremes(NamedTuple):
    """Tables [stage, state], for stages 0 to the horizon."""

    least_risk: Array
    safest_cost: Array  # the cost of the policy that takes `safest_pair` everywhere
    least_cost: Array
    cheapest_risk: Array  # the least risk among cost-optimal policies
    largest_risk: Array
    scale: Array  # the size of the terms of `least_risk`, for its tolerance
    safest_pair: Array
    cheapest_pair: Array


@per_problem
def extremes_of(problem: RiskMDP) -> Extremes:
    shape = (problem.horizon + 1, problem.n_states)
    require_memory(64.0 * shape[0] * shape[1], f"a horizon of {problem.horizon:,}", "the horizon")
    tables = Extremes(*np.zeros((6, *shape)), *np.zeros((2, *shape), dtype=np.int64))
    for table in (tables.least_risk, tables.cheapest_risk, tables.largest_risk):
        table[-1] = problem.terminal_risk_cost
    tables.safest_cost[-1] = tables.least_cost[-1] = problem.terminal_cost
    scratch = np.empty((2, problem.max_outcomes))
    block = max(1, 1_000_000 // len(problem._outcomes.cost))  # short calls, so that Ctrl-C works
    for end in range(problem.horizon, 0, -block):
        _recurse(dynamics_of(problem), max(0, end - block), end, tables, scratch)
    if (failed := np.argwhere(np.isnan(tables.largest_risk))).size:
        stage, state = failed[-1]
        raise InputError(
            f"the risk measure {problem.risk_at(stage, state)} fails or gives NaN at stage "
            f"{stage}, state {problem.state_labels[state]}"
        )
    return Extremes(*map(read_only, tables))


def budget_range(problem: RiskMDP) -> tuple[float, float]:
    """The least feasible budget at the start, and the budget beyond which more buys nothing."""
    extremes, starts = extremes_of(problem), problem.start_states
    return float(extremes.least_risk[0, starts].max()), float(
        extremes.cheapest_risk[0, starts].max()
    )


def least_cost(problem: RiskMDP) -> float:
    """The expected cost from the start with no constraint."""
    return float(problem.initial_distribution @ extremes_of(problem).least_cost[0])


def middle_budget(problem: RiskMDP) -> float:
    """The budget used where the user gives none."""
    return sum(budget_range(problem)) / 2


@kernel
def _recurse(dynamics: Dynamics, first: int, end: int, tables: Extremes, scratch: Array) -> None:
    for stage in range(end - 1, first - 1, -1):
        for state in range(tables.least_risk.shape[1]):
            _backup(dynamics, stage, state, tables, scratch)


@subkernel
def _backup(dynamics: Dynamics, stage: int, state: int, t: Extremes, scratch: Array) -> None:
    here = (stage, state)
    pairs = dynamics.outcomes.pair_start
    t.least_risk[here], t.largest_risk[here], t.least_cost[here] = np.inf, -np.inf, np.inf
    for pair in range(pairs[state], pairs[state + 1]):
        largest = _risk(dynamics, here, pair, t.largest_risk, scratch)
        if not largest <= t.largest_risk[here] and not np.isnan(t.largest_risk[here]):
            t.largest_risk[here] = largest  # a NaN sticks, so that it is reported

        risk = _risk(dynamics, here, pair, t.least_risk, scratch)
        cost, _ = _cost(dynamics, pair, t.safest_cost[stage + 1])
        scale = risk_scale(dynamics.outcomes, pair, t.least_risk[stage + 1])
        tie = TIE * max(scale, abs(risk))
        if risk + tie < t.least_risk[here] or (
            risk - tie <= t.least_risk[here] and cost < t.safest_cost[here]
        ):
            t.safest_pair[here], t.safest_cost[here], t.scale[here] = pair, cost, scale
            t.least_risk[here] = min(risk, t.least_risk[here])

        risk = _risk(dynamics, here, pair, t.cheapest_risk, scratch)
        cost, size = _cost(dynamics, pair, t.least_cost[stage + 1])
        if cost + TIE * size < t.least_cost[here] or (
            cost - TIE * size <= t.least_cost[here] and risk < t.cheapest_risk[here]
        ):
            t.cheapest_pair[here], t.cheapest_risk[here] = pair, risk
            t.least_cost[here] = min(cost, t.least_cost[here])

    # Ends that only rounding sets apart coincide.
    same = t.least_risk[here] + 0.1 * TOLERANCE * max(t.scale[here], abs(t.least_risk[here]))
    if t.cheapest_risk[here] <= same:
        t.cheapest_risk[here] = t.least_risk[here]
    if t.largest_risk[here] <= same:
        t.largest_risk[here] = t.least_risk[here]


@subkernel
def _risk(
    dynamics: Dynamics, here: tuple[int, int], pair: int, table: Array, scratch: Array
) -> float:
    stage, state = here
    outcomes, z, xi = dynamics.outcomes, scratch[0], scratch[1]
    first, count = outcome_span(outcomes, pair)
    for j in range(count):
        z[j] = outcomes.risk_cost[first + j] + table[stage + 1, outcomes.next_state[first + j]]
    return rho(measure_at(dynamics, stage, state), z, outcomes.probability[first:], count, xi)


@subkernel
def _cost(dynamics: Dynamics, pair: int, following: Array) -> tuple[float, float]:
    """A pair's expected cost, and the size of its terms."""
    outcomes = dynamics.outcomes
    first, count = outcome_span(outcomes, pair)
    cost = size = 0.0
    for o in range(first, first + count):
        after = following[outcomes.next_state[o]]
        cost += outcomes.probability[o] * (outcomes.cost[o] + after)
        size += outcomes.probability[o] * (abs(outcomes.cost[o]) + abs(after))
    return cost, size

"""Markov policies as a plan. Each list has a budget for each policy: the risk that it has there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planners.dp.curves import make_curves, starts
from planners.dp.merging import merge
from planners.dp.plan import Plan
from planners.dp.stage_plans import StagePlan, join_stages
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TIE, action_risk
from riskdp_gym.budgets.grid import grid_of
from riskdp_gym.budgets.induction import apart
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    Dynamics,
    dynamics_of,
    horizon_costs,
    outcome_span,
    outcomes_of,
)
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.model.outcomes import run_starts
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.compiled import inlined, kernel
from riskdp_gym.support.deadline import time_limit

_SOLVED = 10 * TIE  # totals that differ by less than this share are one fixed point, solved twice
_BUDGET, _COST, _RANK = range(3)
_BLOCK = 64  # states whose next states stay in the processor's cache


class Policy(NamedTuple):
    """With no horizon, its last stage repeats, so a policy of one stage is stationary."""

    pair: Array  # [stage, state]
    cost: Array  # [stage, state], from there on. With a horizon, only stage 0 is kept
    risk: Array


def end_policies(problem: RiskMDP) -> tuple[Policy, Policy]:
    """The safest and the cheapest."""
    own = extremes_of(problem)
    return (
        Policy(own.safest_pair, own.safest_cost[:1], own.least_risk[:1]),
        Policy(own.cheapest_pair, own.least_cost[:1], own.cheapest_risk[:1]),
    )


def markov_plan(problem: RiskMDP, policies: Sequence[Policy] = ()) -> Plan:
    """The plan that picks among these and the `end_policies`. No time limit stops this."""
    everything = [*end_policies(problem), *policies]
    if is_endless(problem):
        with time_limit(None):
            return join_stages(problem, merge(problem, [_as_points(problem, everything)]), True)
    least, slots = extremes_of(problem).least_risk, 1 + problem.max_outcomes
    most = least.size * len(everything)
    require_memory(most * (24.0 + 2 * slots), f"a plan of {most:,} budgets", "the horizon")
    action = np.zeros((most, slots), np.min_scalar_type(max(problem.n_controls, len(everything))))
    out = _Points(np.ones(least.shape, np.int64), np.empty(most), np.empty(most), action)
    first = most - problem.n_states
    out.cost[first:], out.budget[first:] = horizon_costs(problem)
    pairs = np.empty((len(everything), len(least) - 1, problem.n_states), np.int32)
    for own, policy in zip(pairs, everything, strict=True):
        own[:] = policy.pair[: len(own)]
    entries = np.zeros((2, problem.n_states, len(everything), 3))
    entries[(len(least) - 1) % 2, :, :, :_RANK] = horizon_costs(problem)[::-1].T[:, None]
    values, order = np.empty((2, len(everything))), np.empty(len(everything), np.int64)
    scratch = np.empty((3, slots)), values, order
    first = _fill(dynamics_of(problem), least, pairs, entries, first, out, scratch)
    grid = grid_of(problem, out.size, out.budget[first:])
    return Plan(problem, grid, out.cost[first:], action[first:], exact=False, focused=True)


def _as_points(problem: RiskMDP, policies: list[Policy]) -> StagePlan:
    """Unsorted lists, with a point for each stage of each policy, where that has a pair.

    A point leads to itself or to earlier ones, and `merge` prefers earlier ones among equals. So
    it closes no loop, even where loops are free.
    """
    pair, cost, risk = (
        np.concatenate([own[::-1] for own in part]) for part in zip(*policies, strict=True)
    )
    following = np.concatenate([np.minimum(np.arange(len(own.pair)), 1) for own in policies])
    index = np.cumsum(pair >= 0, axis=0) - 1
    state, row = np.nonzero(pair.T >= 0)
    outcomes, own = outcomes_of(problem), pair[row, state]
    action = np.zeros((len(own), 1 + problem.max_outcomes), np.int32)
    point, slot, outcome = outcomes.of_pairs(own)
    action[:, 0] = outcomes.pair_control[own]
    action[point, 1 + slot] = index[(row - following[row])[point], outcomes.next_state[outcome]]
    extremes = extremes_of(problem)
    least = extremes.least_risk[0, state]
    risk = _levelled(state, np.maximum(risk[row, state], least), extremes.scale[0, state])
    cost = _levelled(state, cost[row, state], np.abs(outcomes.pair_means(outcomes.cost))[own])
    curves = make_curves(starts(state, problem.n_states), risk, cost)
    return StagePlan(curves, action, np.zeros(problem.n_states, bool))


def _levelled(state: Array, value: Array, size: Array) -> Array:
    """Values of one state that only rounding sets apart become the least of them."""
    order = np.lexsort((value, state))
    rises = np.diff(value[order], prepend=0) > _SOLVED * (np.abs(value) + size)[order]
    first = run_starts(state[order], np.cumsum(rises))
    levelled = np.empty(len(value))
    levelled[order] = np.repeat(value[order[first]], np.diff(first, append=len(value)))
    return levelled


class _Points(NamedTuple):
    size: Array  # [stage, state]
    budget: Array  # these are filled from the back
    cost: Array
    action: Array


@kernel
def _fill(
    dynamics: Dynamics,
    least: Array,
    pairs: Array,
    entries: Array,
    first: int,
    out: _Points,
    scratch: tuple[Array, Array, Array],
) -> int:
    """Returns the first point. entries[stage % 2, state, policy] is that policy's budget, cost and
    rank in that list: side by side, so that a large problem reads memory once for each outcome.
    """
    outcomes, (numbers, values, order) = dynamics.outcomes, scratch
    for stage in range(pairs.shape[1] - 1, -1, -1):
        here, after = entries[stage % 2], entries[1 - stage % 2]
        for x in range(pairs.shape[2] - 1, -1, -1):
            if x == pairs.shape[2] - 1 or (x + 1) % _BLOCK == 0:
                _fill_costs(dynamics, pairs[:, stage], x, here, after)
            for k in range(len(pairs)):
                pair = pairs[k, stage, x]
                begin, count = outcome_span(outcomes, pair)
                for j in range(count):
                    numbers[2, j] = after[outcomes.next_state[begin + j], k, _BUDGET]
                risk, terms = action_risk(dynamics, stage, x, pair, numbers)
                values[_BUDGET, k] = apart(risk, terms, least[stage, x]) if k else least[stage, x]
                values[_COST, k] = here[x, k, _COST]
                _insert(values, order, k)

            size = 0
            for k in order:
                cost = values[_COST, k]
                if size == 0 or cost + TIE * abs(cost) < values[_COST, order[size - 1]]:
                    order[size], size = k, size + 1
                kept, here[x, k, _RANK] = order[size - 1], size - 1
                here[x, k, _BUDGET], here[x, k, _COST] = values[_BUDGET, kept], values[_COST, kept]
            first, out.size[stage, x] = first - size, size
            for i in range(size):
                k, point = order[i], first + i
                out.budget[point], out.cost[point] = values[_BUDGET, k], values[_COST, k]
                out.action[point, 0] = outcomes.pair_control[pairs[k, stage, x]]
                begin, count = outcome_span(outcomes, pairs[k, stage, x])
                for j in range(count):
                    out.action[point, 1 + j] = after[outcomes.next_state[begin + j], k, _RANK]
    return first


@inlined
def _fill_costs(dynamics: Dynamics, pairs: Array, last: int, here: Array, after: Array) -> None:
    """For the block of states up to `last`. In so plain a loop, the waits for memory overlap."""
    outcomes = dynamics.outcomes
    for x in range(last - last % _BLOCK, last + 1):
        for k in range(len(pairs)):
            cost, (begin, count) = 0.0, outcome_span(outcomes, pairs[k, x])
            for o in range(begin, begin + count):
                later = dynamics.discount * after[outcomes.next_state[o], k, _COST]
                cost += outcomes.probability[o] * (outcomes.cost[o] + later)
            here[x, k, _COST] = cost


@inlined
def _insert(values: Array, order: Array, k: int) -> None:
    """Put k among the first k of `order`, by risk and then by cost."""
    i = k
    while i > 0 and (values[0, k], values[1, k]) < (
        values[0, order[i - 1]],
        values[1, order[i - 1]],
    ):
        order[i], i = order[i - 1], i - 1
    order[i] = k

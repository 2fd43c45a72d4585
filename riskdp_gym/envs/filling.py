"""Splitting a budget among a control's outcomes until the constraint is tight."""

from typing import Any

import numpy as np

from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.envs.env import control_actions
from riskdp_gym.envs.transition import Rules, is_feasible, new_scratch, next_span
from riskdp_gym.model.dynamics import count_up_to, find_pair, outcome_span, pair_span
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, kernel, subkernel

SPLITS = ("level", "even", "rare", "likely", "mildest")
"""The rules of `SplitByRule`."""

_LEVEL, _EVEN, _RARE, _LIKELY, _MILDEST = range(len(SPLITS))
_BY_RANGE = -1  # each outcome's scale is its own range of budgets

_BISECTIONS = 24
_RAREST = 1e-3  # rarer outcomes count as this, or the bisection could not tell the others apart


def feasible_controls(core: AugmentedMDP, observations: Array) -> Array:
    """[copy, control]: 1 where some allocation makes the control feasible."""
    masks = np.zeros((len(observations), core.problem.n_controls), np.int8)
    slots = np.zeros(core.problem.max_outcomes, np.int64)
    _mark_feasible(core.rules, observations, masks, slots, new_scratch(core.problem))
    return masks


def filled_actions(
    core: AugmentedMDP,
    observations: Array,
    controls: Any,
    offsets: Any = 0.0,
    splits: Any = _BY_RANGE,
) -> Array:
    """Actions with these controls, and next budgets that leave none of the budget unspent."""
    problem, count = core.problem, len(observations)
    actions = control_actions(problem, controls, count)
    shape = np.full(count, splits), np.full((count, problem.max_outcomes), offsets, float)
    _fill_budgets(core.rules, observations, *shape, actions, new_scratch(problem))
    return actions


@kernel
def _mark_feasible(
    rules: Rules, observations: Array, masks: Array, slots: Array, scratch: Array
) -> None:
    outcomes = rules.dynamics.outcomes
    for copy in range(len(observations)):
        observation = observations[copy]
        ended = observation[0] + rules.dynamics.stage_step == len(rules.safest_pair)
        first, end = pair_span(outcomes, observation[0], observation[1])
        for pair in range(first, end):
            feasible = ended or is_feasible(rules, observation, pair, slots, 0.0, scratch)
            masks[copy, outcomes.pair_control[pair]] = feasible


@kernel
def _fill_budgets(
    rules: Rules, observations: Array, splits: Array, offsets: Array, actions: Array, scratch: Array
) -> None:
    """Complete actions that have only their control.

    Outcome j gets `(level + offsets[j]) * scale[j]` above its least budget, at the highest feasible
    level. The copy's entry in `splits` sets the scales, and may shift the offsets in place. What
    rounding leaves over then goes to each outcome in turn. An infeasible control stays in place for
    the environment to report, with the budgets of the one that will replace it.
    """
    outcomes, scales = rules.dynamics.outcomes, scratch[2]
    for copy in range(len(observations)):
        observation, slots, offset = observations[copy], actions[copy, 1:], offsets[copy]
        pair = find_pair(outcomes, observation[0], observation[1], actions[copy, 0])
        if pair < 0 or not is_feasible(rules, observation, pair, slots, 0.0, scratch):
            pair = rules.safest_pair[observation[0], observation[1]]
        _shape(rules, observation[0], pair, splits[copy], offset, scales)
        passes, fails = -1.0, 2.0
        for _ in range(_BISECTIONS):
            level = (passes + fails) / 2
            _allot(rules, observation[0], pair, level, offset, scales, slots)
            if is_feasible(rules, observation, pair, slots, 1.0, scratch):
                passes = level
            else:
                fails = level
        _allot(rules, observation[0], pair, passes, offset, scales, slots)

        first, count = outcome_span(outcomes, pair)
        for j in range(count):
            low = slots[j]
            high = next_span(rules, observation[0], outcomes.next_state[first + j])[1]
            while high - low > 1:
                slots[j] = (low + high) >> 1
                if is_feasible(rules, observation, pair, slots, 1.0, scratch):
                    low = slots[j]
                else:
                    high = slots[j]
            slots[j] = low


@subkernel
def _shape(rules: Rules, stage: int, pair: int, split: int, offsets: Array, scales: Array) -> None:
    """Set the scales of a split, so that level 1 gives each outcome that has a share its top."""
    outcomes, discount = rules.dynamics.outcomes, rules.dynamics.risk_discount
    first, count = outcome_span(outcomes, pair)
    mildest, lowest, reach = np.inf, np.inf, 0.0
    for o in range(first, first + count):
        least = _next_ends(rules, stage, outcomes.next_state[o])[0]
        mildest = min(mildest, outcomes.risk_cost[o])
        lowest = min(lowest, outcomes.risk_cost[o] / discount + least)
    for j in range(count):
        least, top = _next_ends(rules, stage, outcomes.next_state[first + j])
        p, risk_cost = max(outcomes.probability[first + j], _RAREST), outcomes.risk_cost[first + j]
        scales[j] = 1.0
        if split == _BY_RANGE:
            scales[j] = top - least
        elif split == _LEVEL:
            offsets[j] = lowest - (risk_cost / discount + least)
        elif split == _RARE:
            scales[j] = 1 / p
        elif split == _LIKELY:
            scales[j] = p
        elif split == _MILDEST and risk_cost > mildest:
            scales[j] = 0.0
        if scales[j] > 0 and top > least:
            reach = max(reach, (top - least) / scales[j] - offsets[j])
    if split != _BY_RANGE and reach > 0:
        for j in range(count):
            scales[j] *= reach
            offsets[j] /= reach


@inlined
def _next_ends(rules: Rules, stage: int, state: int) -> tuple[float, float]:
    begin, size = next_span(rules, stage, state)
    return rules.lists.budget[begin], rules.lists.budget[begin + size - 1]


@inlined
def _allot(
    rules: Rules, stage: int, pair: int, level: float, offsets: Array, scales: Array, slots: Array
) -> None:
    outcomes, budgets = rules.dynamics.outcomes, rules.lists.budget
    first, count = outcome_span(outcomes, pair)
    for j in range(count):
        begin, size = next_span(rules, stage, outcomes.next_state[first + j])
        wanted = budgets[begin] + np.maximum(level + offsets[j], 0.0) * scales[j]
        slots[j] = count_up_to(budgets, begin, begin + size, wanted) - 1 - begin

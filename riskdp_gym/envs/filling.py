"""Splitting a budget among a control's outcomes until the constraint is tight."""

import numpy as np

from riskdp_gym.envs.transition import Rules, grid_span, is_feasible
from riskdp_gym.model.dynamics import count_up_to, find_pair, outcome_span, pair_span
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, kernel

_BISECTIONS = 24


@kernel
def mark_feasible(
    rules: Rules, observations: Array, masks: Array, slots: Array, scratch: Array
) -> None:
    """Set masks[copy, control] where some allocation makes the control feasible."""
    outcomes = rules.dynamics.outcomes
    for copy in range(len(observations)):
        observation = observations[copy]
        ended = observation[0] == len(rules.safest_pair) - 1
        first, end = pair_span(outcomes, observation[0], observation[1])
        for pair in range(first, end):
            feasible = ended or is_feasible(rules, observation, pair, slots, 0.0, scratch)
            masks[copy, outcomes.pair_control[pair]] = feasible


@kernel
def fill_budgets(
    rules: Rules, observations: Array, offsets: Array, actions: Array, scratch: Array
) -> None:
    """Complete actions that have only their control.

    Outcome j gets the share `level + offsets[j]` of its range of budgets, at the highest feasible
    level. What rounding leaves over then goes to each outcome in turn. An infeasible control
    stays in place for the environment to report, with the budgets of the one that will replace it.
    """
    outcomes = rules.dynamics.outcomes
    for copy in range(len(observations)):
        observation, slots = observations[copy], actions[copy, 1:]
        pair = find_pair(outcomes, observation[0], observation[1], actions[copy, 0])
        if pair < 0 or not is_feasible(rules, observation, pair, slots, 0.0, scratch):
            pair = rules.safest_pair[observation[0], observation[1]]
        passes, fails = -1.0, 2.0
        for _ in range(_BISECTIONS):
            level = (passes + fails) / 2
            _allot(rules, observation[0], pair, level, offsets[copy], slots)
            if is_feasible(rules, observation, pair, slots, 1.0, scratch):
                passes = level
            else:
                fails = level
        _allot(rules, observation[0], pair, passes, offsets[copy], slots)

        first, count = outcome_span(outcomes, pair)
        for j in range(count):
            low = slots[j]
            high = grid_span(rules, observation[0] + 1, outcomes.next_state[first + j])[1]
            while high - low > 1:
                slots[j] = (low + high) >> 1
                if is_feasible(rules, observation, pair, slots, 1.0, scratch):
                    low = slots[j]
                else:
                    high = slots[j]
            slots[j] = low


@inlined
def _allot(rules: Rules, stage: int, pair: int, level: float, offsets: Array, slots: Array) -> None:
    outcomes, budgets = rules.dynamics.outcomes, rules.lists.budget
    first, count = outcome_span(outcomes, pair)
    for j in range(count):
        begin, size = grid_span(rules, stage + 1, outcomes.next_state[first + j])
        least, top = budgets[begin], budgets[begin + size - 1]
        wanted = least + np.maximum(level + offsets[j], 0.0) * (top - least)
        slots[j] = count_up_to(budgets, begin, begin + size, wanted) - 1 - begin

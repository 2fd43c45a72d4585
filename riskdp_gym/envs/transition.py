"""One step of the augmented MDP, compiled: test the action, repair it, draw the outcome."""

from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import risk_limit, risk_scale
from riskdp_gym.budgets.grid import Grid
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    Dynamics,
    draw,
    dynamics_of,
    find_pair,
    measure_at,
    outcome_span,
)
from riskdp_gym.risk.native import rho
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, kernel, subkernel


class Rules(NamedTuple):
    """A problem with its grid."""

    dynamics: Dynamics
    grid_start: Array
    grid_budgets: Array
    least_risk: Array
    safest_pair: Array
    n_controls: int
    constrained: bool  # False on the plain MDP, where only inadmissible controls are repaired


class Steps(NamedTuple):
    """What a step did, with a row for each copy of the environment."""

    indices: Array  # the next observation, then the pair, the outcome, and 1 if repaired
    amounts: Array  # cost, risk cost, next budget


PAIR, OUTCOME, PROJECTED = 3, 4, 5


def make_rules(problem: RiskMDP, grid: Grid, constrained: bool) -> Rules:
    extremes = extremes_of(problem)
    tables = grid._start, grid._budgets, extremes.least_risk, extremes.safest_pair
    return Rules(dynamics_of(problem), *tables, problem.n_controls, constrained)


def new_steps(copies: int) -> Steps:
    return Steps(np.zeros((copies, 6), np.int64), np.zeros((copies, 3)))


def new_scratch(problem: RiskMDP) -> Array:
    return np.empty((2, problem.max_outcomes))


@inlined
def grid_span(rules: Rules, stage: int, state: int) -> tuple[int, int]:
    """Where the budgets of (stage, state) begin, and how many they are."""
    row = stage * rules.least_risk.shape[1] + state
    return rules.grid_start[row], rules.grid_start[row + 1] - rules.grid_start[row]


@subkernel
def is_feasible(
    rules: Rules, observation: Array, pair: int, slots: Array, share: float, scratch: Array
) -> bool:
    """Test the action whose budget indices are `share` of `slots`, rounded down."""
    outcomes, stage, state = rules.dynamics.outcomes, observation[0], observation[1]
    first, count = outcome_span(outcomes, pair)
    for j in range(count):
        begin, size = grid_span(rules, stage + 1, outcomes.next_state[first + j])
        index = int(share * min(slots[j], size - 1))
        scratch[0, j] = outcomes.risk_cost[first + j] + rules.grid_budgets[begin + index]
    measure = measure_at(rules.dynamics, stage, state)
    risk = rho(measure, scratch[0], outcomes.probability[first:], count, scratch[1])
    budget = rules.grid_budgets[grid_span(rules, stage, state)[0] + observation[2]]
    return risk <= risk_limit(budget, risk_scale(outcomes, pair, rules.least_risk[stage + 1]))


@kernel
def take_steps(
    rules: Rules, observations: Array, actions: Array, uniforms: Array, steps: Steps, scratch: Array
) -> int:
    """Step each copy, leaving in `actions` the slots that ran. Returns a malformed row, or -1.

    A repair keeps the control if any allocation makes it feasible, and otherwise takes the safest.
    It then lowers all budget indices by one factor, as little as passes the test.
    """
    outcomes = rules.dynamics.outcomes
    for copy in range(len(observations)):
        observation, slots = observations[copy], actions[copy, 1:]
        stage, state = observation[0], observation[1]
        for j in range(actions.shape[1]):
            if actions[copy, j] < 0 or actions[copy, 0] >= rules.n_controls:
                return copy
        pair, share = find_pair(outcomes, state, actions[copy, 0]), 1.0
        projected = pair < 0 or (
            rules.constrained and not is_feasible(rules, observation, pair, slots, share, scratch)
        )
        if projected:
            share = 0.0
            if pair < 0 or not is_feasible(rules, observation, pair, slots, share, scratch):
                pair = rules.safest_pair[stage, state]
            share = _largest_share(rules, observation, pair, slots, scratch)

        first, count = outcome_span(outcomes, pair)
        for j in range(count):
            size = grid_span(rules, stage + 1, outcomes.next_state[first + j])[1]
            slots[j] = int(share * min(slots[j], size - 1))
        j = draw(outcomes.probability, first, count, uniforms[copy])
        next_state, indices, amounts = outcomes.next_state[first + j], steps.indices, steps.amounts
        indices[copy, 0], indices[copy, 1], indices[copy, 2] = stage + 1, next_state, slots[j]
        indices[copy, PAIR], indices[copy, OUTCOME] = pair, first + j
        indices[copy, PROJECTED] = projected
        amounts[copy, 0], amounts[copy, 1] = outcomes.cost[first + j], outcomes.risk_cost[first + j]
        amounts[copy, 2] = rules.grid_budgets[grid_span(rules, stage + 1, next_state)[0] + slots[j]]
    return -1


@inlined
def _largest_share(
    rules: Rules, observation: Array, pair: int, slots: Array, scratch: Array
) -> float:
    """Share 0 passes, since every list of budgets starts at the least risk."""
    outcomes = rules.dynamics.outcomes
    first, count = outcome_span(outcomes, pair)
    top = 0
    for j in range(count):
        size = grid_span(rules, observation[0] + 1, outcomes.next_state[first + j])[1]
        top = max(top, min(slots[j], size - 1))
    passes, fails = 0, top + 1
    while fails - passes > 1:
        middle = (passes + fails) >> 1
        if is_feasible(rules, observation, pair, slots, middle / top, scratch):
            passes = middle
        else:
            fails = middle
    return passes / top if top else 0.0

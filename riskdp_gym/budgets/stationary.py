"""The plain recursions with no horizon, by policy iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.feasibility import TIE, action_risk
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, outcome_span, outcomes_of
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.fixed_point import Image, fixed_point


class Assessment(NamedTuple):
    """Every pair, given the values of the next states."""

    value: Array  # [pair]
    size: Array  # [pair]: of the terms that weigh in it
    weight: Array  # [outcome]: the derivative in its next state's value


class Criterion(NamedTuple):
    assess: Callable[[Array], Assessment]
    discount: float


class Best(NamedTuple):
    value: Array  # [state]
    pair: Array  # [state]
    tied: Array  # [pair]: as good as its state's own


def expected_total(problem: RiskMDP, amount: Array, discount: float) -> Criterion:
    """The expected discounted sum of `amount`, which is given by outcome."""
    outcomes = outcomes_of(problem)
    weight = discount * outcomes.probability

    def assess(value: Array) -> Assessment:
        later = discount * value[outcomes.next_state]
        size = outcomes.pair_means(np.abs(amount) + np.abs(later))
        return Assessment(outcomes.pair_means(amount + later), size, weight)

    return Criterion(assess, discount)


def nested_total(problem: RiskMDP) -> Criterion:
    """The nested risk."""
    dynamics, scratch = dynamics_of(problem), np.empty((3, problem.max_outcomes))
    state = dynamics.outcomes.pair_states()

    def assess(value: Array) -> Assessment:
        pairs, rows = len(state), len(dynamics.outcomes.cost)
        found = Assessment(np.empty(pairs), np.empty(pairs), np.empty(rows))
        _assess_risks(dynamics, state, value, found, scratch)
        return found

    return Criterion(assess, problem.risk_discount)


def optimise(
    problem: RiskMDP, criterion: Criterion, allowed: Array | None = None, sign: int = 1
) -> Best:
    """The least values among policies of `allowed` pairs, or with `sign` -1 the largest."""
    outcomes = outcomes_of(problem)
    state, first = outcomes.pair_states(), outcomes.pairs_at(0)[:-1]
    barred = np.zeros(len(state)) if allowed is None else np.where(allowed, 0, np.inf)
    value, pair, seen = np.zeros(problem.n_states), None, set()
    while True:
        found = criterion.assess(value)
        score = sign * found.value + barred
        best = np.lexsort((score, state))[first]
        if pair is not None:
            # An incumbent stays unless it is clearly beaten, or rounding could make this cycle.
            best = np.where(score[best] + 0.1 * TIE * found.size[best] < score[pair], best, pair)
            if best.tobytes() in seen or np.isnan(found.value).any():
                tied = score - TIE * found.size <= score[pair][state]
                is_valid = np.logical_and.reduceat(~np.isnan(found.value), first)
                return Best(np.where(is_valid, value, np.nan), pair, tied)
        pair, value = best, policy_values(problem, criterion, best)
        seen.add(pair.tobytes())


def policy_values(problem: RiskMDP, criterion: Criterion, pair: Array) -> Array:
    """The values of the policy that takes pair[x] in each state x."""
    links, rows = policy_links(problem, pair)

    def apply(value: Array) -> Image:
        found = criterion.assess(value)
        return Image(found.value[pair], found.size[pair], *links, found.weight[rows])

    return fixed_point(apply, np.zeros(len(pair)), criterion.discount)[0]


def policy_links(problem: RiskMDP, pair: Array) -> tuple[tuple[Array, Array], Array]:
    """The state and next state of each outcome that such a policy can meet, and those outcomes."""
    outcomes = outcomes_of(problem)
    source, _, rows = outcomes.of_pairs(pair)
    return (source, outcomes.next_state[rows]), rows


@kernel
def _assess_risks(
    dynamics: Dynamics, state: Array, value: Array, out: Assessment, scratch: Array
) -> None:
    for pair in range(len(state)):
        first, count = outcome_span(dynamics.outcomes, pair)
        for j in range(count):
            scratch[2, j] = value[dynamics.outcomes.next_state[first + j]]
        out.value[pair], out.size[pair] = action_risk(dynamics, 0, state[pair], pair, scratch)
        for j in range(count):
            out.weight[first + j] = dynamics.risk_discount * scratch[1, j]

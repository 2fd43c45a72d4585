"""The least expected total with no horizon, by policy iteration.

With no discount, it starts from a policy that ends, and changes a control only for a strict gain.
Every iterate then ends too, even where loops are free.
"""

from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.feasibility import TIE
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of, per_problem, resting_mask
from riskdp_gym.model.horizon import is_undiscounted
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.model.undiscounted import ending_policy, has_totals
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.deadline import check_time
from riskdp_gym.support.fixed_point import linear_fixed_point

_MOST_SWEEPS = 200
"""Between two exact evaluations. A sweep is far cheaper, and carries a gain across many states."""


class Best(NamedTuple):
    value: Array  # [state]
    pair: Array  # [state]
    tied: Array  # [pair]: as good as its state's own
    size: Array  # [state]: of the terms in its value


class _Sweep(NamedTuple):
    mean: Array  # [pair]; infinite where it is not allowed
    size: Array  # [pair]: of the terms in `mean`
    discount: float
    least_gain: float  # as a share of the terms


def least_expected(
    problem: RiskMDP, amount: Array, discount: float, among: Best | None = None
) -> Best:
    """For `amount`, which is given by outcome. `among` allows only the pairs that tie there."""
    outcomes = outcomes_of(problem)
    mean, own_size = outcomes.pair_means(amount), outcomes.pair_means(np.abs(amount))
    mean = mean if among is None else np.where(among.tied, mean, np.inf)
    pair = (_first_policy(problem) if among is None else among.pair).copy()
    seen, value = set(), policy_totals(problem, pair, mean, discount)
    # Rounding could make equal policies beat each other in turn.
    while improve(problem, pair, value, mean, own_size, discount) and pair.tobytes() not in seen:
        seen.add(pair.tobytes())
        if discount == 1 and not has_totals(problem, pair):
            raise InputError(
                "with no horizon and no discount, a total has no least value: a policy can repeat "
                "a loop that gains a tiny share of its amounts. Give a horizon or a discount"
            )
        value = policy_totals(problem, pair, mean, discount)
    later = discount * value[outcomes.next_state]
    score, size = mean + outcomes.pair_means(later), own_size + outcomes.pair_means(np.abs(later))
    tied = score - 10 * _least_gain(problem) * size <= score[pair][outcomes.pair_states()]
    return Best(value, pair, tied, size[pair])


def improve(
    problem: RiskMDP, pair: Array, value: Array, mean: Array, size: Array, discount: float
) -> bool:
    """Change the policy `pair`, whose totals of `mean` are `value`, in place. False if it is best.

    Gauss-Seidel sweeps go up and down the states, until two in a row change no control.
    """
    task, value = _Sweep(mean, size, discount, _least_gain(problem)), value.copy()
    quiet = 0
    for sweep in range(_MOST_SWEEPS):
        check_time()
        quiet = 0 if _sweep(outcomes_of(problem), task, sweep % 2 == 0, pair, value) else quiet + 1
        if quiet == 1 and sweep == 0:
            return False
        if quiet == 2:
            break
    return True


def policy_totals(problem: RiskMDP, pair: Array, mean: Array, discount: float) -> Array:
    """The expected total of `mean`, which is by pair, if each state x takes pair[x]."""
    outcomes, running = outcomes_of(problem), np.flatnonzero(~resting_mask(problem))
    source, _, row = outcomes.of_pairs(pair[running])
    links = running[source], outcomes.next_state[row], discount * outcomes.probability[row]
    return linear_fixed_point(mean[pair], links, discount)


def _least_gain(problem: RiskMDP) -> float:
    """With no discount, a gain that is only rounding could close a free loop."""
    return 10 * TIE if is_undiscounted(problem) else 0.1 * TIE


@per_problem
def _first_policy(problem: RiskMDP) -> Array:
    outcomes = outcomes_of(problem)
    if is_undiscounted(problem):
        return ending_policy(outcomes, resting_mask(problem))
    return outcomes.pairs_at(0)[:-1]


@kernel
def _sweep(outcomes: Outcomes, task: _Sweep, is_down: bool, pair: Array, value: Array) -> bool:
    has_changed, start = False, outcomes.outcome_start
    for turn in range(len(pair)):
        x = len(pair) - 1 - turn if is_down else turn
        current, current_size = np.inf, 0.0
        best, best_size, best_pair = np.inf, 0.0, pair[x]
        for a in range(outcomes.pair_start[0, x], outcomes.pair_start[0, x + 1]):
            later = size = 0.0
            for o in range(start[a], start[a + 1]):
                term = outcomes.probability[o] * value[outcomes.next_state[o]]
                later, size = later + term, size + abs(term)
            total = task.mean[a] + task.discount * later
            if a == pair[x]:
                current, current_size = total, task.size[a] + size
            elif total < best:
                best, best_pair, best_size = total, a, task.size[a] + size
        # The gain must pass the rounding of both sums, or it could close a fair loop.
        margin = task.least_gain * max(current_size, best_size)
        if best + margin < min(current, value[x]):
            current, pair[x], has_changed = best, best_pair, True
        value[x] = min(value[x], current)
    return has_changed

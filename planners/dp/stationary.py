"""Plans with no horizon, whose actions point into their own lists of budgets.

On fixed lists the feasible actions are fixed too, so the augmented problem is an ordinary
discounted MDP, and policy iteration solves it. Every iterate keeps its budgets for ever.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.curves import Curves, make_curves, owners, undominated
from planners.dp.stage_plans import StagePlan
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TIE, action_risk, risk_limit
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, find_pair, outcome_span, outcomes_of, resting_mask
from riskdp_gym.model.horizon import is_undiscounted, stages_until
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.deadline import check_time
from riskdp_gym.support.fixed_point import linear_fixed_point

MAX_ITERATIONS = 1000

Backup = Callable[[Curves, Array | None], StagePlan]
"""From values on a grid, and the actions that have them, to the best actions on that grid."""


class Iterated(NamedTuple):
    plan: StagePlan
    converged: bool


def exact_backup(bellman: Bellman) -> Backup:
    def backup(values: Curves, action: Array | None) -> StagePlan:
        hint = None if action is None else action.astype(np.int32)
        found = bellman(0, values.start, values.budget, values, hint)
        return StagePlan(values._replace(cost=found.cost + found.tie), found.action, found.proved)

    return backup


def iterate(
    bellman: Bellman,
    backup: Backup,
    values: Curves,
    action: Array | None,
    rounds: int,
    error: float = 0.0,
) -> Iterated:
    """Policy iteration on the grid of `values`, which are those of `action` or else a guess.

    An action stays unless it is beaten, since searches that stop early could otherwise cycle.
    Costs may be off by `error`.
    """
    unproved = np.zeros(bellman.problem.n_states, bool)
    least_gain = 0.01 * (1 - bellman.problem.discount) * error
    for _ in range(rounds):
        found = backup(values, action)
        bellman.advance()
        if action is None:
            action = found.action
        elif (is_better := found.curves.cost + least_gain < values.cost).any():
            action = np.where(is_better[:, None], found.action, action)
        else:
            return Iterated(StagePlan(values, action, found.proved), True)
        values, action = evaluated(bellman.problem, values, action, error)
    assert action is not None
    return Iterated(StagePlan(values, action, unproved), False)


def evaluated(
    problem: RiskMDP, near: Curves, action: Array, error: float = 0.0
) -> tuple[Curves, Array]:
    """The costs of `action`. A point that costs more than a smaller budget takes that action.

    That lowers other costs too, so it is repeated, unless an `error` is allowed.
    """
    state, cost, outcomes = owners(near.start), near.cost, outcomes_of(problem)
    for _ in range(MAX_ITERATIONS):
        check_time()
        pair, links = plan_links(problem, near.start, action)
        constant = outcomes.pair_means(outcomes.cost)[pair]
        cost = linear_fixed_point(constant, links, problem.discount, cost, error)
        cheapest = _cheapest_so_far(state, cost)
        # With no discount, a saving that is only rounding could close a free loop.
        tie = (
            10 * TIE * (np.abs(cost) + np.abs(constant))
            if is_undiscounted(problem)
            else TIE * np.abs(cost)
        )
        is_dearer = cost - tie - 2 * error > cost[cheapest]
        action = np.where(is_dearer[:, None], action[cheapest], action)
        if error or not is_dearer.any():
            break
    return make_curves(near.start, near.budget, cost[cheapest]), action


def plan_links(
    problem: RiskMDP, start: Array, action: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Each point's pair; and each outcome's point, next point and discounted probability."""
    outcomes = outcomes_of(problem)
    pair = outcomes.find_pairs(0, owners(start), action[:, 0].astype(np.int64))
    point, slot, row = outcomes.of_pairs(pair)
    following = start[outcomes.next_state[row]] + action[point, 1 + slot]
    carried = problem.discount * ~resting_mask(problem)[owners(start)]
    return pair, (point, following, carried[point] * outcomes.probability[row])


def straight_guess(problem: RiskMDP, start: Array, budget: Array) -> Curves:
    """Costs that fall evenly from the safest policy's to the cheapest one's."""
    extremes, state = extremes_of(problem), owners(start)
    least, top = extremes.least_risk[0, state], extremes.cheapest_risk[0, state]
    left = (top - budget).clip(0) / np.where(top > least, top - least, 1)
    drop = (extremes.safest_cost - extremes.least_cost)[0, state]
    return make_curves(start, budget, extremes.least_cost[0, state] + left * drop)


def on_grid(steps: Curves, start: Array, budget: Array) -> Array:
    """For each budget of another grid, the last of `steps` that it buys."""
    point = np.empty(len(budget), np.int64)
    _round_down(steps, start, budget, point)
    return point


def tightened(bellman: Bellman, values: Curves, action: Array) -> StagePlan:
    """Each point at the risk that it really has, in lists that `merge` must still sort.

    Rounding down at every stage leaves budget unspent, and this wins it back. The budgets fall
    towards the true risks and never pass them, so the plan is feasible wherever the sweeps end.
    """
    problem, (start, budget, cost) = bellman.problem, values
    risk, action = budget.copy(), action.astype(np.int32)
    width, scratch = budget[start[1:] - 1] - budget[start[:-1]], np.empty((3, action.shape[1]))
    fallen = 0.0
    for _ in range(stages_until(problem, 1e-3)):
        fall = _lower_to_risk(bellman.dynamics, start, action, risk, width, scratch)
        bellman.threads.count_work(action.size)
        bellman.advance()
        fallen += fall
        if fall <= 0.1 * (1 - problem.risk_discount) * fallen:
            break
    return StagePlan(make_curves(start, risk, cost), action, np.zeros(problem.n_states, bool))


def _cheapest_so_far(state: Array, cost: Array) -> Array:
    is_drop = undominated(state, cost, np.zeros(len(cost)))
    return np.flatnonzero(is_drop)[np.cumsum(is_drop) - 1]


@kernel
def _round_down(steps: Curves, start: Array, budget: Array, out: Array) -> None:
    for x in range(len(start) - 1):
        i = steps.start[x]
        for t in range(start[x], start[x + 1]):
            while i + 1 < steps.start[x + 1] and steps.budget[i + 1] <= risk_limit(budget[t]):
                i += 1
            out[t] = i


@kernel
def _lower_to_risk(
    dynamics: Dynamics, start: Array, action: Array, risk: Array, width: Array, scratch: Array
) -> float:
    """One sweep in place. Returns the sum of the falls, as shares of their lists' widths."""
    outcomes, fall = dynamics.outcomes, 0.0
    for x in range(len(start) - 1):
        for i in range(start[x] + 1, start[x + 1]):
            pair = find_pair(outcomes, 0, x, action[i, 0])
            first, count = outcome_span(outcomes, pair)
            for j in range(count):
                scratch[2, j] = risk[start[outcomes.next_state[first + j]] + action[i, 1 + j]]
            own = max(action_risk(dynamics, 0, x, pair, scratch)[0], risk[start[x]])
            if own < risk[i]:
                fall, risk[i] = fall + (risk[i] - own) / width[x], own
    return fall

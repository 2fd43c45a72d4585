"""The best of two plans, at every stage, state and budget."""

import numpy as np

from planners.dp.curves import Curves, make_curves, owners
from planners.dp.plan import StagePlan, stage_plan
from planners.dp.refine import undominated
from riskdp_gym.budgets.feasibility import TIE
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, find_pair, outcome_span
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel


def best_of(one: StagePlan, other: StagePlan) -> tuple[StagePlan, Array]:
    """For two stages with the same next one: their undominated points.

    Also gives each point of either the index of the one that replaces it, at no more risk or cost.
    """
    state = np.append(owners(one.curves.start), owners(other.curves.start))
    budget = np.append(one.curves.budget, other.curves.budget)
    cost = np.append(one.curves.cost, other.curves.cost)
    order = np.lexsort((cost, budget, state))
    keep = undominated(state[order], cost[order], TIE * np.abs(cost[order]))
    kept, index = order[keep], np.empty_like(order)
    action = np.concatenate([one.action, other.action])[kept]
    best = stage_plan(state[kept], budget[kept], cost[kept], action, one.proved)
    index[order] = np.cumsum(keep) - 1 - best.curves.start[state[order]]
    return best, index


def merge(problem: RiskMDP, one: list[StagePlan], other: list[StagePlan]) -> list[StagePlan]:
    """Each action now leads to the better plan's points, so its cost can only fall."""
    merged, index = [one[-1]], np.zeros(2 * problem.n_states, np.int64)
    for stage in reversed(range(decision_stages(problem))):
        parts = []
        for plan, own in zip(
            (one, other), np.split(index, [len(one[stage + 1].action)]), strict=True
        ):
            (start, budget, _), action = plan[stage].curves, plan[stage].action.astype(np.int32)
            cost, moves = np.empty(len(budget)), (plan[stage + 1].curves.start, own)
            _redirect(dynamics_of(problem), stage, start, moves, merged[-1].curves, action, cost)
            parts.append(StagePlan(make_curves(start, budget, cost), action, plan[stage].proved))
        best, index = best_of(*parts)
        merged.append(best)
    return merged[::-1]


@kernel
def _redirect(
    dynamics: Dynamics,
    stage: int,
    start: Array,
    moves: tuple[Array, Array],
    following: Curves,
    action: Array,
    cost: Array,
) -> None:
    outcomes, (old_start, new_index) = dynamics.outcomes, moves
    for x in range(len(start) - 1):
        for i in range(start[x], start[x + 1]):
            first, n = outcome_span(outcomes, find_pair(outcomes, stage, x, action[i, 0]))
            cost[i] = 0.0
            for j in range(n):
                o, y = first + j, outcomes.next_state[first + j]
                action[i, 1 + j] = new_index[old_start[y] + action[i, 1 + j]]
                after = dynamics.discount * following.cost[following.start[y] + action[i, 1 + j]]
                cost[i] += outcomes.probability[o] * (outcomes.cost[o] + after)

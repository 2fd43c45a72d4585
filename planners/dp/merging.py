"""The best of several plans, at every stage, state and budget."""

from collections.abc import Callable, Sequence

import numpy as np

from planners.dp.curves import Curves, make_curves, owners, starts, undominated
from planners.dp.stage_plans import StagePlan, stage_plan
from planners.dp.stationary import evaluated
from riskdp_gym.budgets.feasibility import TIE
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, find_pair, outcome_span
from riskdp_gym.model.horizon import decision_stages, is_endless, is_undiscounted
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.deadline import check_time

MorePoints = Callable[[int, Curves], StagePlan | None]
"""From a stage and the merged values of the next, to further points that lead into those."""


def merge(
    problem: RiskMDP, *plans: list[StagePlan], more: MorePoints | None = None
) -> list[StagePlan]:
    """Only the points that no other beats, with each action led to those. So costs can only fall.

    With no horizon, a plan's lists may come in any order. With one, `more` may add points.
    """
    if is_endless(problem):
        parts = [plan[0] for plan in plans]
        best, kept, moves = _best_points(parts)
        led = [
            _redirected(problem, 0, own, own, move, best)
            for own, move in zip(parts, moves, strict=True)
        ]
        action = np.concatenate([own.action for own in led])[kept]
        # Rough costs find most dominated points sooner, but only a discount bounds their error.
        for error in (0.0,) if is_undiscounted(problem) else (1e-4, 1e-7, 0.0):
            best, action = evaluated(problem, best, action, error * float(np.ptp(best.cost)))
        unproved = np.zeros(problem.n_states, bool)
        return [stage_plan(owners(best.start), best.budget, best.cost, action, unproved)]

    merged, moves = [plans[0][-1]], [np.zeros(problem.n_states, np.int64)] * len(plans)
    for stage in reversed(range(decision_stages(problem))):
        check_time()
        parts = [
            _redirected(problem, stage, plan[stage], plan[stage + 1], move, merged[-1].curves)
            for plan, move in zip(plans, moves, strict=False)
        ]
        if more and (added := more(stage, merged[-1].curves)):
            parts.append(added)
        part, moves = _best_of(parts)
        merged.append(part)
    return merged[::-1]


def _best_of(parts: list[StagePlan]) -> tuple[StagePlan, list[Array]]:
    """For stages with the same next one: their undominated points, and `_best_points`' moves."""
    best, kept, moves = _best_points(parts)
    action = np.concatenate([part.action for part in parts])[kept]
    return stage_plan(owners(best.start), best.budget, best.cost, action, parts[0].proved), moves


def _best_points(parts: Sequence[StagePlan]) -> tuple[Curves, Array, list[Array]]:
    """The undominated points, and where they are among all the parts' points. Of equal ones, the
    first stays. Each part's *move* gives, for each of its points, the index of one that is as good.
    """
    state = np.concatenate([owners(part.curves.start) for part in parts])
    budget = np.concatenate([part.curves.budget for part in parts])
    cost = np.concatenate([part.curves.cost for part in parts])
    order = np.lexsort((cost, budget, state))
    keep = undominated(state[order], cost[order], TIE * np.abs(cost[order]))
    kept, index = order[keep], np.empty_like(order)
    best = make_curves(starts(state[kept], len(parts[0].proved)), budget[kept], cost[kept])
    index[order] = np.cumsum(keep) - 1 - best.start[state[order]]
    return best, kept, np.split(index, np.cumsum([len(part.action) for part in parts])[:-1])


def _redirected(
    problem: RiskMDP, stage: int, part: StagePlan, old: StagePlan, move: Array, new: Curves
) -> StagePlan:
    """`part`, whose actions led into `old`, with them led into `new`."""
    (start, budget, _), action = part.curves, part.action.astype(np.int32)
    cost = np.empty(len(budget))
    _redirect(dynamics_of(problem), stage, start, (old.curves.start, move), new, action, cost)
    return StagePlan(make_curves(start, budget, cost), action, part.proved)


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

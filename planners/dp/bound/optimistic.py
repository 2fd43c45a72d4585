"""A backup that rounds risks down, and so stays below the true value."""

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.bound.convex import Convex, below_sum, envelope, slack_of
from planners.dp.bound.hulls import hulls_of
from planners.dp.curves import Curves, make_curves, starts
from planners.dp.refine import trace, undominated
from planners.dp.thinning import thin
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.model import RiskMDP


def optimistic_backup(
    bellman: Bellman, stage: int, following: Curves, points: int
) -> Curves | None:
    """Staircases below the true values, or None if most searches end before they show anything.

    What no action beats at one budget, none beats at a smaller one. So each floor holds back to
    the budget asked about before it. Floors allow for the boxes that a search left open.
    """
    n_states = bellman.problem.n_states
    tracer = trace(bellman, stage, following, points)
    if np.count_nonzero(~tracer.proved) > max(1, np.count_nonzero(tracer.steps > 1) / 2):
        return None
    state, budget, floor = tracer.probes.state, tracer.probes.budget, tracer.probes.floor
    least = budget[starts(state, n_states)[:-1]]

    # Turned half a circle, the floors are an ordinary staircase, and thinning it lowers them.
    state, budget, floor = n_states - 1 - state[::-1], -budget[::-1], -floor[::-1]
    keep = undominated(state, floor, tracer.probes.tie[::-1].copy())
    state, budget, floor = state[keep], budget[keep], floor[keep]
    keep = thin(starts(state, n_states), budget, floor, points)
    state, budget, floor = n_states - 1 - state[keep][::-1], -budget[keep][::-1], -floor[keep][::-1]

    start = starts(state, n_states)
    holds_from = np.roll(budget, 1)
    holds_from[start[:-1]] = least
    # A floor for the least risk alone has no stretch of its own.
    keep = np.append(holds_from[1:] > holds_from[:-1], True)
    keep[start[1:] - 1] = True
    return make_curves(starts(state[keep], n_states), holds_from[keep], floor[keep])


def lift_each_other(
    problem: RiskMDP, stage: int, convex: Convex, steps: Curves
) -> tuple[Convex, Curves]:
    """Raise W to the hull of the steps, and each step to where W is at the step's end.

    So what the steps show of a dent in a frontier carries on to earlier stages, free of rounding.
    """
    extremes, cost = extremes_of(problem), steps.cost.copy()
    least, least_cost = extremes.least_risk[stage], extremes.least_cost[stage]
    hulls, value = hulls_of(steps, convex.price)[0], np.zeros((problem.n_states, len(convex.price)))
    value[hulls.state] = hulls.value + (cost[steps.start[1:] - 1] - least_cost)[hulls.state, None]
    value[convex.state] = np.maximum(value[convex.state], convex.value)
    for x in hulls.state.tolist():
        first, last = steps.start[x], steps.start[x + 1] - 1
        ends = steps.budget[first + 1 : last + 1]
        above = envelope(
            convex.price, value[x], ends - least[x] + slack_of(problem, stage, x, ends)
        )
        cost[first:last] = np.maximum(cost[first:last], below_sum(problem, least_cost[x], above))
    lifted = convex._replace(value=value[convex.state])
    return lifted, make_curves(steps.start, steps.budget, cost)

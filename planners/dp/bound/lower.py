"""The lower bound that certifies a plan."""

import collections
from typing import NamedTuple

import numpy as np

from planners.dp.backup.stage import node_limits
from planners.dp.bellman import bellman_operator
from planners.dp.bound.convex import convex_backup, convex_value, terminal_bounds
from planners.dp.bound.dual import ConvexCurves
from planners.dp.bound.optimistic import optimistic_backup, raised_to
from planners.dp.curves import Curves, terminal_curves
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.rounding import budget_index, is_attainable
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import index_below, require_memory, whole_number

_MOST_PRICES = 512
_NODES_PER_POINT = 100
"""Where the optimistic recursion needs more, it adds little to the convex bound."""


class _Bounds(NamedTuple):
    convex: ConvexCurves
    by_pair: ConvexCurves | None
    steps: Curves | None


class LowerBound:
    """Values at stage 0 that no policy beats, on any grid or none."""

    def __init__(
        self,
        problem: RiskMDP,
        by_state: ConvexCurves,
        by_pair: ConvexCurves | None,
        steps: Curves | None,
    ) -> None:
        self.problem = problem
        self._by_state, self._by_pair, self._steps = by_state, by_pair, steps

    def value(self, state: int, budget: float) -> float:
        """No deterministic policy within `budget` costs less; inf if there is none."""
        bound = self._convex_value(state, budget)
        if bound == np.inf or self._by_pair is None:
            return bound
        budget = max(budget, extremes_of(self.problem).least_risk[0, state])
        # The first control is not mixed, so the best one's own bound holds too.
        pairs = range(*outcomes_of(self.problem).pairs_at(0)[state : state + 2])
        bound = max(bound, min(float(convex_value(self._by_pair, pair, budget)) for pair in pairs))
        if self._steps is not None:
            budgets, costs = self._steps.of(state)
            bound = max(bound, float(costs[budget_index(self.problem, budgets, budget, state, 0)]))
        return bound

    def _convex_value(self, state: int, budget: float) -> float:
        state = index_below(state, "state", self.problem.n_states)
        if not is_attainable(self.problem, budget, state):
            return np.inf
        least = extremes_of(self.problem).least_risk[0, state]
        return float(convex_value(self._by_state, state, max(budget, least)))


def lower_bound(
    problem: RiskMDP,
    points: int = 200,
    *,
    node_limit: int | None = None,
    randomised: bool = False,
    threads: int | None = None,
    progress: bool = True,
) -> LowerBound:
    """Bound the true optimum from below. More `points` are tighter; the rest is as for `solve`.

    With `randomised`, the result is the weaker Lagrangian bound alone, which holds for randomised
    policies too. Under the expectation, it is their optimum.
    """
    require_problem(problem)
    points = whole_number(points, "points", least=2)
    prices = min(max(points // 2, 16), _MOST_PRICES)
    size = problem.n_states * points * (600.0 + 50 * problem.max_outcomes)
    size += 24.0 * prices * outcomes_of(problem).pairs_at(0)[-1]
    require_memory(size, f"a lower bound on {points:,} points", "points")

    def backup(stage: int, following: _Bounds) -> _Bounds:
        steps = following.steps and optimistic_backup(bellman, stage, following.steps, points)
        convex = convex_backup(bellman, stage, following.convex, prices, steps)
        by_pair = None
        if stage == 0 and not randomised:
            by_pair = convex_backup(bellman, 0, following.convex, prices, by_pair=True)
        return _Bounds(convex, by_pair, steps and raised_to(convex, steps))

    bounds = _Bounds(
        terminal_bounds(problem), None, None if randomised else terminal_curves(problem)
    )
    limits = node_limits(node_limit, ample=_NODES_PER_POINT * points)
    with bellman_operator(problem, "Bounding", limits, threads, progress) as bellman:
        [(_, first)] = collections.deque(bellman.induct(bounds, backup), maxlen=1)
    return LowerBound(problem, *first)

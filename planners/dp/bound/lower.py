"""The lower bound that certifies a plan."""

import numpy as np

from planners.dp.backup.stage import node_limits
from planners.dp.bound.convex import convex_backup, convex_value, terminal_bounds
from planners.dp.bound.dual import ConvexCurves
from planners.dp.bound.optimistic import optimistic_backup, raised_to
from planners.dp.curves import Curves, terminal_curves
from planners.dp.solve import backing_up
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.grid import budget_index
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import index_below, require_memory, whole_number

_MOST_PRICES = 512
_NODES_PER_POINT = 100
"""Where the optimistic recursion needs more, it adds little to the convex bound."""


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
        pairs = range(*self.problem._outcomes.pair_start[state : state + 2])
        bound = max(bound, min(float(convex_value(self._by_pair, pair, budget)) for pair in pairs))
        if self._steps is not None:
            budgets, costs = self._steps.of(state)
            bound = max(bound, float(costs[budget_index(self.problem, budgets, budget, state, 0)]))
        return bound

    def _convex_value(self, state: int, budget: float) -> float:
        state = index_below(state, "state", self.problem.n_states)
        least = extremes_of(self.problem).least_risk[0, state : state + 1]
        if budget_index(self.problem, least, budget, state, 0) < 0:
            return np.inf
        return float(convex_value(self._by_state, state, max(budget, least[0])))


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
    size += 24.0 * prices * len(problem._outcomes.pair_control)
    require_memory(size, f"a lower bound on {points:,} points", "points")
    convex = following = terminal_bounds(problem)
    steps = None if randomised else terminal_curves(problem)
    limits = node_limits(node_limit, ample=_NODES_PER_POINT * points)
    with backing_up(problem, "Bounding", limits, threads, progress) as (backups, stages):
        for stage in stages:
            if steps is not None:
                steps = optimistic_backup(backups, stage, steps, points)
            following = convex
            convex = convex_backup(problem, stage, following, prices, backups.threads, steps)
            if steps is not None:
                steps = raised_to(convex, steps)
        by_pair = None
        if not randomised:
            by_pair = convex_backup(problem, 0, following, prices, backups.threads, by_pair=True)
    return LowerBound(problem, convex, by_pair, steps)

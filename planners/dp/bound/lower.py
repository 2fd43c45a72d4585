"""The lower bound that certifies a plan."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from planners.dp.backup.stage import node_limits
from planners.dp.bellman import Bellman, bellman_operator
from planners.dp.bound.convex import Convex, Relaxation, below_sum, envelope, slack_of
from planners.dp.bound.dual import Relaxed
from planners.dp.bound.laws import Laws
from planners.dp.bound.optimistic import optimistic_backup
from planners.dp.bound.prices import corners, prices_around, respread, typical_price
from planners.dp.bound.recursion import Bounds, Optimism, Recursion
from planners.dp.curves import Curves
from planners.dp.pricing import Pricing
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.rounding import budget_index
from riskdp_gym.errors import WorkLimitWarning
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import is_expectation, outcomes_of, require_known_from
from riskdp_gym.model.horizon import is_undiscounted, stages_until, weighted_stages
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import Array, index_below, real_number, require_memory, whole_number
from riskdp_gym.support.notes import note

_MOST_PRICES = 4096
_NODES_PER_POINT = 100
"""Where the optimistic recursion needs more, it adds little to the convex bound."""

_OPTIMISTIC_STAGES = 16
"""With no horizon, dents are sought in this many stages, and the convex bound serves after them."""


class Floor(Protocol):
    def at(self, state: int, budgets: Array) -> Array:
        """For a start state and feasible budgets, costs that no policy beats."""


class LowerBound:
    """Values at stage 0 that no policy beats, on any grid or none.

    `lower_bound` and `solve_to_gap` make these.

    Args:
        problem: what is bounded. It is also an attribute.
        floors: internal bounds, of which the largest counts.
    """

    def __init__(self, problem: RiskMDP, floors: Sequence[Floor]) -> None:
        self.problem, self._floors = problem, tuple(floors)

    def value(self, state: int, budget: float) -> float:
        """A cost that no deterministic policy beats.

        Args:
            state: the number of the start state.
            budget: what the policy must keep within.

        Returns:
            The cost, or inf if no policy keeps within `budget`.

        Raises:
            InputError: `state` is out of range, or `budget` is not a number.
        """
        state = index_below(state, "state", self.problem.n_states)
        require_known_from(self.problem, [state])
        return float(bound_values(self, state, np.array([real_number(budget, "budget")]))[0])


def bound_values(bound: LowerBound, state: int, budgets: Array) -> Array:
    extremes, budgets = extremes_of(bound.problem), budgets.clip(-1e300, 1e300)
    least = extremes.least_risk[0, state : state + 1]
    feasible = budget_index(bound.problem, least, budgets, state, 0) >= 0
    budgets = budgets.clip(least, extremes.cheapest_risk[0, state])
    costs = [floor.at(state, budgets) for floor in bound._floors]
    best = np.max([np.full(len(budgets), extremes.least_cost[0, state]), *costs], axis=0)
    return np.where(feasible, best, np.inf)


def tightest(one: LowerBound, other: LowerBound) -> LowerBound:
    return LowerBound(one.problem, one._floors + other._floors)


class StepFloor(NamedTuple):
    """Staircases that are at or below the true frontiers."""

    problem: RiskMDP
    steps: Curves

    def at(self, state: int, budgets: Array) -> Array:
        own, costs = self.steps.of(state)
        return costs[budget_index(self.problem, own, budgets, state, 0)]


class ConvexFloor(NamedTuple):
    """W. With `laws` it knows too that a policy cannot mix its first control."""

    problem: RiskMDP
    convex: Convex
    laws: Laws | None = None
    relaxed: Relaxed | None = None

    def at(self, state: int, budgets: Array) -> Array:
        problem = self.problem
        extremes = extremes_of(self.problem)
        price, states, value = self.convex
        if state not in states or len(price) < 2:
            return np.full(len(budgets), -np.inf)
        budgets = budgets + slack_of(problem, 0, state, budgets)
        above = envelope(
            price, value[np.searchsorted(states, state)], budgets - extremes.least_risk[0, state]
        )
        mixed = below_sum(problem, extremes.least_cost[0, state], above)
        if self.laws is None or self.relaxed is None:
            return mixed
        best = np.full(len(budgets), np.inf)
        for pair in range(*outcomes_of(problem).pairs_at(0)[state : state + 2]):
            law = self.laws.of_pair[pair]
            left = budgets - self.relaxed.least_risk[law] - self.laws.shift[pair]
            above = envelope(price, self.relaxed.value[law, :-1], left.clip(0))
            cost = below_sum(
                problem, self.laws.mean_cost[pair] + self.relaxed.least_cost[law], above
            )
            best = np.where(left >= 0, np.minimum(best, cost), best)
        return np.where(best < np.inf, np.maximum(mixed, best), mixed)


def lower_bound(
    problem: RiskMDP,
    points: int = 200,
    *,
    node_limit: int | None = None,
    randomised: bool = False,
    threads: int | None = None,
    progress: bool = True,
    max_iterations: int = 1_000_000,
) -> LowerBound:
    """Bound the true optimum from below, for every start state and budget.

    Args:
        problem: what to bound.
        points: budgets a list; more give a tighter bound.
        randomised: give the weaker convex bound alone, which holds for randomised policies too.
            Under the expectation, it is their optimum. With no horizon and no discount there is no
            other bound, and `points` counts prices.
        node_limit, threads, progress: as for `solve`.
        max_iterations: with no horizon, the most sweeps towards each fixed point. If they do not
            converge, the bound is valid but looser, and a warning says so.

    Returns:
        The bound.

    Raises:
        TooLargeError: the bound would not fit in memory.
        InputError: `points` is not a whole number of at least 2.
    """
    require_problem(problem)
    points = whole_number(points, "points", least=2)
    size = problem.n_states * points * (600.0 + 50 * problem.max_outcomes)
    require_memory(size, f"a lower bound on {points:,} points", "points")
    limits = node_limits(node_limit, ample=_NODES_PER_POINT * points)
    with bellman_operator(problem, "Bounding", limits, threads, progress) as bellman:
        if is_undiscounted(problem):
            return _bound_by_pricing(bellman, points)
        return _bound_everywhere(
            bellman, points, randomised, whole_number(max_iterations, "max_iterations")
        )


def _bound_everywhere(bellman: Bellman, points: int, randomised: bool, sweeps: int) -> LowerBound:
    problem, extremes = bellman.problem, bellman.extremes
    scale = float(np.median(extremes.safest_cost[0] - extremes.least_cost[0]))
    relaxation = Relaxation(bellman, 0.1 * scale / (points * weighted_stages(problem)))
    count = min(max(3 * points // 2, 48), _MOST_PRICES)
    # Under the expectation no loss builds up, so W is exact once its corners are listed.
    is_exact = randomised and is_expectation(problem)
    ranges = (extremes.safest_cost - extremes.least_cost)[0]
    recursion = Recursion(relaxation, None, sweeps)
    error = 1e-10 if is_exact else min(0.01 / points, 1e-4)
    error *= float(np.median(ranges[ranges > 0])) if (ranges > 0).any() else 0.0
    stages = min(stages_until(problem), _OPTIMISTIC_STAGES)
    optimism = Optimism(
        functools.partial(optimistic_backup, bellman, points), (), stages, 4 * points
    )

    def run(prices: Array, optimism: Optimism | None = None) -> tuple[Bounds, Array]:
        """The bounds of stage 0, and what W loses between each two prices."""
        looseness = np.zeros(len(prices) - 1)
        for bounds in recursion.run(prices, error, optimism):
            looseness += (corners(bounds.convex)[0] / bounds.convex.value[:, -1:].clip(1e-300)).sum(
                axis=0
            )
        return bounds, looseness

    typical = typical_price(extremes, np.arange(problem.n_states))
    prices = prices_around(typical / 20, typical * 5, 48)
    prices = respread(prices, run(prices)[1], count)
    bounds = run(prices, None if randomised else optimism)[0]
    for _ in range(6 * is_exact):
        loss, corner = corners(bounds.convex)
        candidates = np.flatnonzero(loss > 1e-10 * scale)
        loose = candidates[np.argsort(-loss.flat[candidates], kind="stable")[:count]]
        if not len(loose):
            break
        prices = np.union1d(prices, corner.flat[loose])
        prices = prices[np.append(True, np.diff(prices) > 1e-7 * prices[1:])]
        bounds = run(prices)[0]
    if not recursion.converged:
        note(
            f"the lower bound had not converged after {sweeps:,} sweeps. It is valid, but looser "
            "than it could be; raise max_iterations",
            WorkLimitWarning,
        )
    return bound_of(problem, bounds, None if randomised else relaxation.laws[0][1])


def _bound_by_pricing(bellman: Bellman, prices: int) -> LowerBound:
    """With no discount, sweeps would not converge, and policy iteration takes their place."""
    problem = bellman.problem
    pricing = Pricing(bellman)
    states = np.arange(bellman.problem.n_states)
    scale = float((bellman.extremes.safest_cost - bellman.extremes.least_cost).max())
    pricing.add_steepest(states)
    pricing.trace(states, 1e-10 * scale, prices)
    return LowerBound(problem, [ConvexFloor(problem, pricing.convex(states))])


def bound_of(problem: RiskMDP, bounds: Bounds, laws: Laws | None) -> LowerBound:
    """From the bounds of stage 0."""
    floors: list[Floor] = [ConvexFloor(problem, bounds.convex, laws, bounds.relaxed)]
    return LowerBound(
        problem, [*floors, StepFloor(problem, bounds.steps)] if bounds.steps else floors
    )

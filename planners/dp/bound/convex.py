"""The convex bound: V(x, r) >= W(x, price) - price * r for every price >= 0.

All states share one list of prices, which is what makes a stage fast.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.bound.dual import Duals, Relaxed, Task, new_workspace, pair_offsets, relax_laws
from planners.dp.bound.laws import Laws, StageLaws
from planners.dp.hull import link_hull
from planners.dp.threads import Queue, claim
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TIE, TOLERANCE
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.horizon import (
    is_endless,
    next_stage,
    table_stages,
    weighted_stages,
)
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.compiled import kernel


class Convex(NamedTuple):
    """W at one stage, measured from each state's least cost and least risk."""

    price: Array
    state: Array  # the states tabulated; at the others W is 0, which is valid too
    value: Array  # [position in `state`, price]


class _States(NamedTuple):
    pair_start: Array
    least_risk: Array
    least_cost: Array


class Relaxation:
    """The backups of the convex bound, for one problem."""

    def __init__(self, bellman: Bellman, precision: float) -> None:
        self.bellman, self.laws, self.precision = bellman, StageLaws(bellman.dynamics), precision
        self._next_budget = np.empty(0)

    def prices_at(self, stage: int, prices: Array) -> Array:
        """The list for `stage`, given that of stage 0: a price moves by h / g at each stage."""
        problem = self.bellman.problem
        log_drift = stage * math.log(problem.risk_discount / problem.discount)
        return prices * math.exp(np.clip(log_drift, -70, 70))

    def terminal(self, prices: Array) -> Convex:
        prices = self.prices_at(table_stages(self.bellman.problem) - 1, prices)
        return Convex(prices, np.empty(0, np.int64), np.empty((0, len(prices))))

    def duals(self, stage: int, convex: Convex, budget: Array | None = None) -> Duals:
        """The next stage's `convex`, as `stage` sees it. `budget` replaces its chords' slopes."""
        problem, extremes = self.bellman.problem, self.bellman.extremes
        stage = next_stage(problem, stage)
        g, h, least = problem.discount, problem.risk_discount, extremes.least_risk[stage]
        width = extremes.cheapest_risk[stage] - least
        value, budgets = np.zeros((2, problem.n_states, len(convex.price)))
        value[convex.state] = g * convex.value
        if budget is None:
            chords = np.diff(convex.value).clip(0) / np.diff(convex.price)
            budgets[convex.state, :-1] = h * np.minimum.accumulate(chords, axis=1)
        else:
            budgets[convex.state] = h * budget
        costs = g * extremes.least_cost[stage]
        return Duals(g / h * convex.price, value, budgets, h * least, costs, h * width)

    def relax(
        self, stage: int, following: Duals, prices: Array, states: Array, with_budgets: bool
    ) -> Relaxed:
        """The laws of `states`, whose next budgets stay valid until the next call."""
        dynamics, laws = self.laws[stage]
        chosen, wanted = np.zeros(len(following.width), bool), np.zeros(len(laws.pair), bool)
        chosen[states] = True
        wanted[laws.of_pair[chosen[laws.pair_state]]] = True
        rows, count = len(prices) + 1, len(laws.pair)
        size = rows * int(laws.slot[-1]) * with_budgets
        if size > len(self._next_budget) or not with_budgets:
            require_memory(8.0 * size + 16.0 * rows * count, "the lower bound", "its points")
        if size > len(self._next_budget):
            self._next_budget = np.empty(size)
        tables = np.empty((count, rows)), np.empty((count, rows)), np.empty(count), np.empty(count)
        relaxed = Relaxed(np.append(prices, prices[-1]), *tables, self._next_budget[:size])
        task = Task(stage, np.flatnonzero(wanted), self.precision)
        width = self.bellman.problem.max_outcomes
        work = rows * int(np.diff(laws.slot)[wanted].sum())
        shared = dynamics, laws, following, task, relaxed
        self.bellman.threads.run(
            relax_laws, len(task.wanted), shared, lambda: new_workspace(width), work
        )
        return relaxed

    def backup(
        self, stage: int, following: Convex, prices: Array, wanted: Array | None = None
    ) -> tuple[Convex, Relaxed]:
        """W at `stage`, for all states with a trade-off or only those marked in `wanted`."""
        extremes = self.bellman.extremes
        trades = extremes.cheapest_risk[stage] > extremes.least_risk[stage]
        states = np.flatnonzero(trades if wanted is None else trades & wanted)
        duals, own = self.duals(stage, following), self.prices_at(stage, prices)
        relaxed = self.relax(stage, duals, own, states, with_budgets=False)
        return self._best_pairs(stage, relaxed, states), relaxed

    def _best_pairs(self, stage: int, relaxed: Relaxed, states: Array) -> Convex:
        """W for `states`: at each price, the best of their pairs."""
        (dynamics, laws), extremes = self.laws[stage], self.bellman.extremes
        own = _States(
            dynamics.outcomes.pairs_at(0), extremes.least_risk[stage], extremes.least_cost[stage]
        )
        prices = len(relaxed.price) - 1
        convex = Convex(relaxed.price[:-1], states, np.empty((len(states), prices)))
        shared, work = (laws, relaxed, own, convex), convex.value.size
        self.bellman.threads.run(
            _minimise, len(states), shared, lambda: np.empty(prices, np.int64), work
        )
        return convex


@kernel
def _minimise(
    queue: Queue, laws: Laws, relaxed: Relaxed, states: _States, out: Convex, hull: Array
) -> None:
    price = out.price
    while True:
        turn = claim(queue, len(out.state))
        if turn < 0:
            return
        x, value = out.state[turn], out.value[turn]
        for m in range(len(price)):
            value[m] = np.inf
        for pair in range(states.pair_start[x], states.pair_start[x + 1]):
            risk, cost = pair_offsets(
                laws, relaxed, pair, states.least_risk[x], states.least_cost[x]
            )
            own = relaxed.value[laws.of_pair[pair]]
            for m in range(len(price)):
                value[m] = min(value[m], cost + price[m] * risk + own[m])

        # The true W rises and is concave, so it is above every chord of these values.
        for m in range(len(price)):
            value[m] = max(value[m], value[m - 1]) if m else 0.0
        link_hull(price, value, len(price), -1.0, hull)
        a = 0
        while a < len(price) - 1:
            b = hull[a]
            for m in range(a + 1, b):
                share = (price[m] - price[a]) / (price[b] - price[a])
                value[m] = value[a] + share * (value[b] - value[a])
            a = b


def slack_of(problem: RiskMDP, stage: int, state: Any, budget: Any) -> Any:
    """How far a plan may pass `budget` by tolerance and rounding. It must not beat a bound so."""
    stages, rounding = weighted_stages(problem), TIE * extremes_of(problem).scale[stage, state]
    # A least risk that is a fixed point may be above the true one by the ties of all stages.
    return (stages + 1) * TOLERANCE * np.abs(budget) + rounding * (
        stages if is_endless(problem) else 1
    )


def envelope(price: Array, value: Array, budget: Any) -> Any:
    """The most of value - price * budget over the prices, for one row of W and budgets from 0."""
    vertices = np.maximum.accumulate((np.diff(value) / np.diff(price))[::-1])
    best = len(vertices) - np.searchsorted(vertices, budget, side="right")
    return value[best] - price[best] * budget


def below_sum(problem: RiskMDP, cost: Any, above: Any) -> Any:
    """cost + above, less the rounding that the stages may have left in them."""
    rounding = weighted_stages(problem) * (0.1 * TIE if is_endless(problem) else 4e-16)
    return cost + above - rounding * (abs(cost) + np.abs(above))

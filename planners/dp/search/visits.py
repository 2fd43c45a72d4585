"""Which budgets occur, if each action is the one that the convex bound likes best."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planners.dp.bound.convex import Convex, Relaxation
from planners.dp.bound.dual import Duals, Relaxed, next_budgets, pair_offsets, relaxed_cost, row_for
from planners.dp.bound.laws import Laws
from planners.dp.curves import Curves, owners, starts
from planners.dp.stage_plans import StagePlan
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import risk_limits
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import find_pair, outcome_span, outcomes_of
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined, kernel

NARROWEST = 0.01
"""A visit stands for the budgets around it: at least this share of its own."""


class Visits(NamedTuple):
    """State x has the visits start[x]:start[x + 1], in rising order of budget."""

    start: Array
    budget: Array  # above the least risk
    mass: Array  # the discounted probability
    spread: Array  # [state]: the stretch of budgets that each visit stands for
    price: Array  # what one more unit of budget would save there

    def states(self) -> Array:
        return np.flatnonzero(np.diff(self.start))


class Arrivals(NamedTuple):
    """Visits in any order."""

    state: Array
    budget: Array
    mass: Array


class _Choices(NamedTuple):
    """For each visit, the best pair and the second best."""

    pair: Array  # [visit, 2]
    row: Array
    cost: Array
    budget: Array  # above the pair's least risk


class _Bins(NamedTuple):
    """Visits of the next stage, gathered by state."""

    low: Array
    high: Array
    mass: Array  # [state, bin]
    heaviest: Array  # the largest part of that mass
    budget: Array  # where that part is, so that a budget that occurs often is kept exactly


class _Stage(NamedTuple):
    outcomes: Outcomes
    least_risk: Array
    least_cost: Array
    negligible: float  # a visit that can change the cost by less than this is dropped
    close: float  # a second pair within this of the best gets some of the mass


class Settings(NamedTuple):
    """The first two are in units of cost."""

    negligible: float
    close: float
    bins: int  # for each stage and state


def start_visits(problem: RiskMDP, budgets: Array) -> Visits:
    """An equal mass at each of `budgets`, which rise evenly, from each start state."""
    extremes, states = extremes_of(problem), problem.start_states
    least, width = extremes.least_risk[0], extremes.cheapest_risk[0] - extremes.least_risk[0]
    budget = (budgets - least[states, None]).clip(0, width[states, None]).ravel()
    state = np.repeat(states, len(budgets))
    mass = problem.initial_distribution[state] / len(budgets)
    spread = np.full(problem.n_states, np.ptp(budgets) / len(budgets))
    np.maximum.at(spread, state, NARROWEST * budget)
    return Visits(starts(state, problem.n_states), budget, mass, spread, np.zeros(len(mass)))


def start_mass(curves: Curves, first: Visits) -> Array:
    """How much of `first` begins at each point of a plan."""
    mass = np.zeros(len(curves.cost))
    for x in first.states():
        own, budgets = slice(*first.start[x : x + 2]), curves.of(x)[0]
        index = np.searchsorted(budgets, risk_limits(budgets[0] + first.budget[own]), "right") - 1
        np.add.at(mass, curves.start[x] + index, first.mass[own])
    return mass


def point_masses(problem: RiskMDP, stages: list[StagePlan], first: Visits) -> Iterator[Array]:
    """Where a plan really goes from `first`: each stage's discounted mass at each of its points."""
    outcomes, mass = outcomes_of(problem), start_mass(stages[0].curves, first)
    yield mass
    for stage, (here, following) in enumerate(itertools.pairwise(stages)):
        start, arrived = following.curves.start, np.zeros(len(following.curves.cost))
        _follow(
            outcomes, stage, here.curves.start, here.action.astype(np.int32), mass, start, arrived
        )
        yield (mass := problem.discount * arrived)


@kernel
def _follow(
    outcomes: Outcomes,
    stage: int,
    start: Array,
    action: Array,
    mass: Array,
    next_start: Array,
    out: Array,
) -> None:
    for x in range(len(start) - 1):
        for i in range(start[x], start[x + 1]):
            if mass[i] > 1e-12:
                first, n = outcome_span(outcomes, find_pair(outcomes, stage, x, action[i, 0]))
                for j in range(n):
                    point = next_start[outcomes.next_state[first + j]] + action[i, 1 + j]
                    out[point] += mass[i] * outcomes.probability[first + j]


def look_ahead(
    relaxation: Relaxation, stage: int, following: Convex, prices: Array, states: Array
) -> tuple[Duals, Relaxed]:
    """What `advance` needs in order to choose in `states`."""
    duals, prices = relaxation.duals(stage, following), relaxation.prices_at(stage, prices)
    return duals, relaxation.relax(stage, duals, prices, states, with_budgets=True)


def advance(
    relaxation: Relaxation,
    stage: int,
    visits: Visits,
    outlook: tuple[Duals, Relaxed],
    settings: Settings,
) -> tuple[Visits, Array]:
    """The next stage's visits, and what the bound loses here between each two prices.

    Fills in `visits.price`.
    """
    (dynamics, laws), bellman = relaxation.laws[stage], relaxation.bellman
    duals, relaxed = outlook
    least = bellman.extremes.least_risk[stage], bellman.extremes.least_cost[stage]
    here = _Stage(dynamics.outcomes, *least, *settings[:2])
    n_states, shape = len(visits.spread), (len(visits.mass), 2)
    pairs, rows = np.zeros((2, *shape), np.int64)
    choices = _Choices(pairs, rows, np.full(shape, np.inf), np.zeros(shape))
    bins = _Bins(
        np.full(n_states, np.inf), np.zeros(n_states), *np.zeros((3, n_states, settings.bins))
    )
    scratch, looseness = np.empty(bellman.problem.max_outcomes), np.zeros(len(relaxed.price))
    _advance(here, laws, relaxed, duals, visits, choices, bins, looseness, scratch)
    bellman.threads.count_work(4 * len(scratch) * len(visits.mass))

    # Where the bound is flat, a smaller budget may still force a jump, so no visit is free.
    width = bellman.extremes.cheapest_risk[stage] - least[0]
    slope = (bellman.extremes.safest_cost[stage] - least[1]) / np.where(width > 0, width, np.inf)
    np.maximum(visits.price, 0.02 * slope[owners(visits.start)], out=visits.price)

    state, index = np.nonzero(bins.mass * duals.value[:, -1:] > settings.negligible)
    spread = np.maximum((bins.high - bins.low) / settings.bins, NARROWEST * bins.high)
    g, h = dynamics.discount, dynamics.risk_discount
    budget, mass = bins.budget[state, index] / h, g * bins.mass[state, index]
    return Visits(
        starts(state, n_states), budget, mass, spread / h, np.zeros(len(mass))
    ), looseness[1:-1]


@kernel
def _advance(
    here: _Stage,
    laws: Laws,
    relaxed: Relaxed,
    following: Duals,
    visits: Visits,
    choices: _Choices,
    bins: _Bins,
    looseness: Array,
    budget: Array,
) -> None:
    for x in range(len(visits.spread)):
        if visits.start[x] < visits.start[x + 1]:
            _choose(here, laws, relaxed, visits, x, choices)
    # The first sweep finds each next state's range of budgets, and the second fills its bins.
    for sweep in range(2):
        for v in range(len(visits.mass)):
            behind = choices.cost[v, 1] - choices.cost[v, 0]
            second = 0.25 * (1 - behind / here.close) if behind < here.close else 0.0
            for rank in range(int(choices.cost[v, 0] < np.inf) + int(second > 0)):
                pair, row = choices.pair[v, rank], choices.row[v, rank]
                law, mass = laws.of_pair[pair], visits.mass[v] * (second if rank else 1 - second)
                if sweep == 0 and row > 0:
                    rise, risk = relaxed.price[row] - relaxed.price[row - 1], relaxed.risk[law]
                    looseness[row] += (
                        mass * rise * (risk[max(row - 2, 0)] - risk[min(row + 1, len(risk) - 1)])
                    )
                next_budgets(laws, relaxed, law, row, choices.budget[v, rank], budget)
                first, n = outcome_span(here.outcomes, pair)
                for j in range(n):
                    y = here.outcomes.next_state[first + j]
                    part = mass * here.outcomes.probability[first + j]
                    if part * following.value[y, -1] > 0.1 * here.negligible:
                        _gather(bins, sweep, y, budget[j], part)


@inlined
def _choose(
    here: _Stage, laws: Laws, relaxed: Relaxed, visits: Visits, x: int, best: _Choices
) -> None:
    pairs = here.outcomes.pair_start[0]
    for pair in range(pairs[x], pairs[x + 1]):
        risk, cost = pair_offsets(laws, relaxed, pair, here.least_risk[x], here.least_cost[x])
        law, row = laws.of_pair[pair], len(relaxed.price) - 1
        for v in range(visits.start[x], visits.start[x + 1]):
            budget = visits.budget[v] - risk
            if budget < -1e-9 * (abs(here.least_risk[x]) + risk):
                continue
            budget = max(budget, 0.0)
            row = row_for(relaxed.risk[law], row, budget)
            total = cost + relaxed_cost(relaxed, law, row, budget)
            rank = 0 if total + 1e-6 * here.close < best.cost[v, 0] else 1
            if rank == 0:
                best.pair[v, 1], best.row[v, 1] = best.pair[v, 0], best.row[v, 0]
                best.cost[v, 1], best.budget[v, 1] = best.cost[v, 0], best.budget[v, 0]
                steepest = (
                    relaxed.value[law, -1] / visits.spread[x] if visits.spread[x] > 0 else 0.0
                )
                visits.price[v] = max(min(relaxed.price[row], steepest), 0.0)
            if rank == 0 or total < best.cost[v, 1]:
                best.pair[v, rank], best.row[v, rank] = pair, row
                best.cost[v, rank], best.budget[v, rank] = total, budget


@inlined
def _gather(bins: _Bins, sweep: int, y: int, budget: float, mass: float) -> None:
    if sweep == 0:
        bins.low[y], bins.high[y] = min(bins.low[y], budget), max(bins.high[y], budget)
        return
    count = bins.mass.shape[1]
    span = max(bins.high[y] - bins.low[y], NARROWEST * count * bins.high[y], 1e-300)
    i = min(int(count * ((budget - bins.low[y]) / span)), count - 1)
    bins.mass[y, i] += mass
    if mass > bins.heaviest[y, i]:
        bins.heaviest[y, i], bins.budget[y, i] = mass, budget

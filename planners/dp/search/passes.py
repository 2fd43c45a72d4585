"""The three passes over the stages from which a round is made."""

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.bound.convex import Convex, Relaxation, envelope
from planners.dp.bound.lower import LowerBound, bound_of
from planners.dp.bound.recursion import Recursion
from planners.dp.search.guided import guided_backup
from planners.dp.search.placement import demand, place
from planners.dp.search.visits import (
    Settings,
    Visits,
    advance,
    look_ahead,
    start_visits,
)
from planners.dp.stage_plans import StagePlan, terminal_stage
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import decision_stages, weighted_stages
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, require_memory

_BINS = 32
_MOST_COARSE, _EARLY_STEPS = 32, 4096
LONGEST_LIST = 60_000
_NARROW, _PROVING_NODES, _TOKEN_NODES = 5, 20_000, 30


class Passes:
    """Each pass keeps what the next one needs. `scale` is the cost against which a gap counts."""

    def __init__(self, bellman: Bellman, budgets: Array, scale: float) -> None:
        self.bellman, self.problem = bellman, bellman.problem
        self.relaxation, self.scale = Relaxation(bellman, 0.0), scale
        self.first = start_visits(self.problem, budgets)
        self._early_steps = _EARLY_STEPS if len(budgets) > 1 else 0
        self.width = bellman.extremes.cheapest_risk - bellman.extremes.least_risk
        self.reachable = self._find_reachable()
        self.recursion = Recursion(self.relaxation, self.reachable, watched=self._at_start)
        self.prices = self.looseness = np.zeros(1)
        self.convex: list[Convex] = []
        self.visits: list[Visits] = []

    @property
    def settings(self) -> Settings:
        return Settings(1e-8 * self.scale, 1e-3 * self.scale, _BINS)

    def bound(self, prices: Array) -> LowerBound:
        """Backwards: W at these prices, wherever the start can lead."""
        size = 8.0 * len(prices) * int(self.reachable.sum())
        require_memory(size, f"a lower bound at {len(prices):,} prices", "the horizon")
        # Both errors stay well below what the spacing of the prices loses.
        error, self.prices, self.convex = self.scale / len(prices), prices, []
        self.relaxation.precision = 0.3 * error / weighted_stages(self.problem)
        for bounds in self.recursion.run(prices, 0.07 * error):
            self.convex.insert(0, bounds.convex)
        return bound_of(self.problem, bounds, self.relaxation.laws[0][1])

    def repeated_work(self, points: int) -> float:
        """What a plan of so many points takes in the further rounds of a discount near 1."""
        return 0.0

    def visit(self, plan: list[StagePlan]) -> None:
        """Forwards: the budgets that the bound's policy visits. With no horizon, `plan`'s too."""
        self.visits, self.looseness = [self.first], np.zeros(len(self.prices) - 1)
        for stage, following in enumerate(self.convex[1:]):
            here = self.visits[-1]
            outlook = look_ahead(self.relaxation, stage, following, self.prices, here.states())
            visits, looseness = advance(self.relaxation, stage, here, outlook, self.settings)
            self.visits.append(visits)
            self.looseness += looseness
            self.bellman.advance()

    def plan(self, points: int, prices: Array) -> list[StagePlan]:
        """Backwards: a plan on about `points` budgets, guided by the relaxation at `prices`."""
        problem, lists = self.problem, int(self.reachable.sum())
        size = (points + 2 * self.width.size) * (50.0 + 4 * problem.max_outcomes)
        require_memory(size, f"a plan of {points:,} budgets", "the horizon")
        demands = np.array([demand(visits).sum() for visits in self.visits])
        density = points / (demands.sum() or 1)
        coarse = min(max(points // (8 * lists), 1), _MOST_COARSE)

        def backup(stage: int, following: StagePlan) -> StagePlan:
            visits = self.visits[stage]
            # A frontier is read off at any budget, so its first stages need points everywhere.
            early = self._early_steps // ((1 + stage) * max(len(visits.states()), 1))
            steps = np.where(np.diff(visits.start) > 0, max(coarse, early), coarse)
            asked = place(visits, self.width[stage], density, steps, LONGEST_LIST)
            return guided_backup(self.relaxation, stage, asked, following.curves, prices)

        terminal = terminal_stage(problem)
        return [terminal, *(part for _, part in self.bellman.induct(terminal, backup))][::-1]

    def _at_start(self, convex: Convex) -> Array:
        """The bound above the least cost, at the first visits."""
        first, total = self.first, 0.0
        for x in np.intersect1d(first.states(), convex.state):
            own, row = slice(*first.start[x : x + 2]), convex.value[convex.state.searchsorted(x)]
            values = envelope(convex.price, row, first.budget[own])
            total += float(portable.dot(first.mass[own], values))
        return np.array(total)

    def _find_reachable(self) -> Array:
        """Which states some policy can be in, as a table [stage, state]."""
        problem, outcomes = self.problem, outcomes_of(self.problem)
        reached = np.zeros((decision_stages(problem), problem.n_states), bool)
        reached[0], table, rows = problem.initial_distribution > 0, None, None
        for stage in range(len(reached) - 1):
            if rows is None or outcomes.pairs_at(stage)[0] != table:
                table, rows = outcomes.pairs_at(stage)[0], outcomes.at(stage).rows()
            reached[stage + 1, rows.next_state[reached[stage, rows.state]]] = True
        return reached


def is_narrow(problem: RiskMDP) -> bool:
    """Whether controls have so few outcomes that exact backups can be proved, as a bound needs."""
    return problem.max_outcomes <= _NARROW


def search_nodes(problem: RiskMDP) -> int:
    """The work limit of one exact backup. Where no proof is sought, the first answers count."""
    return _PROVING_NODES if is_narrow(problem) else _TOKEN_NODES


def search_work(problem: RiskMDP) -> float:
    """About what the exact backup spends on one budget, in the units of `Threads.work`."""
    outcomes = outcomes_of(problem)
    return 40.0 * len(outcomes.cost) / (len(outcomes.pair_start) * problem.n_states)

"""Each part of the general search, on a problem where it pays."""

import math

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from planners.dp.curves import make_curves
from planners.dp.merging import merge
from planners.dp.search.dents import Dents
from planners.dp.search.endless import EndlessDents
from planners.dp.search.stopping import Rules
from planners.dp.stage_plans import StagePlan, join_stages
from riskdp_gym.support import deadline
from tests.support import make, problem_from_rows, riskdp, riskdp_json

pytestmark = pytest.mark.filterwarnings("ignore:the gap of")

CLIFF = rg.load_problem(
    "cliff-walk",
    layout="/".join(["." * 14] * 5 + ["S" + "C" * 12 + "G"]),
    horizon=60,
    risk="cvar:0.5",
)


(START,) = CLIFF.start_states


def at_share(problem, share):
    return np.dot(rg.budget_range(problem), [1 - share, share])


def without_dents(monkeypatch, problem, budget):
    with monkeypatch.context() as patch:
        patch.setattr(Rules, "can_afford", lambda *_: False)
        return planners.solve_to_gap(problem, budget=budget)


def test_the_bound_sees_a_deep_dent(monkeypatch):
    budget = at_share(CLIFF, 0.1)
    found, blind = (
        planners.solve_to_gap(CLIFF, budget=budget),
        without_dents(monkeypatch, CLIFF, budget),
    )
    assert found.gap <= 0.01 < 0.05 < blind.gap
    assert found.bound.value(START, budget) <= planners.solve_adaptive(CLIFF, 40).value(
        START, budget
    )


def test_the_plan_works_around_a_dent(monkeypatch):
    budget = at_share(CLIFF, 0.3)
    found = planners.solve_to_gap(CLIFF, budget=budget)
    cost = rg.evaluate(
        make(CLIFF, budget, grid=found.plan.grid, on_infeasible="raise"), found.plan
    ).cost
    monkeypatch.setattr(Dents, "improve_plan", lambda self: self.plan)
    rough = planners.solve_to_gap(CLIFF, budget=budget)
    assert cost == pytest.approx(found.plan.value(START, budget))
    assert found.gap <= 0.01 < rough.gap and cost < rough.plan.value(START, budget)


def test_a_dent_with_no_horizon(monkeypatch):
    """At a discount of 1/4 the risks form a Cantor set, with a hole from 1/12 to 1/4."""
    problem = problem_from_rows([(0, 0, 0, 1, 0, 1), (0, 1, 0, 1, 1, 0)], math.inf, discount=0.25)
    found = planners.solve_to_gap(problem, budget=0.2)
    assert found.bound.value(0, 0.2) <= 4 / 3 - 1 / 12 <= found.plan.value(0, 0.2) + 1e-9
    monkeypatch.setattr(EndlessDents, "bound", lambda self: planners.LowerBound(problem, []))
    assert found.gap <= 0.01 < planners.solve_to_gap(problem, budget=0.2).gap


def test_merged_stationary_plans_keep_their_own_cycles():
    problem = problem_from_rows([(0, 0, 0, 1, 0, 1), (0, 1, 0, 1, 1, 0)], math.inf, discount=0.5)

    def plan(budgets, actions):
        curves = make_curves(np.array([0, len(budgets)]), np.array(budgets), 2 - np.array(budgets))
        return [StagePlan(curves, np.array(actions), np.zeros(1, bool))]

    ends, turns = (
        plan([0.0, 2], [[1, 0], [0, 1]]),
        plan([0, 2 / 3, 4 / 3], [[1, 0], [1, 2], [0, 1]]),
    )
    merged = join_stages(problem, merge(problem, ends, turns))
    for budget in (0, 2 / 3, 4 / 3, 2):
        exact = rg.evaluate(make(problem, budget, grid=merged.grid, on_infeasible="raise"), merged)
        assert (exact.cost, exact.risk) == pytest.approx((2 - budget, budget))


def test_a_frontier_says_where_its_target_was_met():
    options = "solve", "random", "--set", "outcomes=8", "--risk", "cvar:0.3", "--gap", "3%"
    result = riskdp_json(*options)
    assert result["gap"] <= 0.03 < result["largest_gap"]
    assert f"met at {int(100 * result['target_met_share'])}% of those" in riskdp(*options).stdout
    assert 0.5 <= result["target_met_share"] < 1


def test_the_time_limit_covers_the_output(monkeypatch):
    """On a clock that gains a second at every look, however long the work really takes."""
    options = "solve", "machine-replacement", "--horizon", 200, "--budget", 8, "--seconds", 20
    looks = iter(range(10**6))
    monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: next(looks)}))
    result = riskdp_json(*options)
    assert next(looks) < 60
    assert "time limit" in result["gap_stopped"] and result["risk"] <= 8

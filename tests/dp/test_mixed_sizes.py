"""A huge cost or risk cost must not loosen the tests and ties that ordinary ones decide."""

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from tests import reference
from tests.support import make, make_plain, problem_from_rows, small_problem

SOLVERS = [planners.solve, planners.solve_adaptive, planners.solve_exact]
HUGE = [1e10, 1e30]


@pytest.mark.parametrize("huge", HUGE)
@pytest.mark.parametrize("risk", ["worst", "cvar:0.3", "evar:0.3", "mean-cvar:1:0.3"])
def test_an_outcome_with_no_weight_adds_no_tolerance(risk, huge):
    rows = [(0, 0, 0, 1, 1, 0), (0, 1, 0, 0.5, 0, 1), (0, 1, 0, 0.5, 0, -huge)]
    problem = problem_from_rows(rows, risk=risk)
    assert [solver(problem).value(0, 0.5) for solver in SOLVERS] == [1, 1, 1]
    assert planners.lower_bound(problem).value(0, 0.5) == 1
    result = rg.validate(make_plain(problem, 0.5), [[1]], 1000)
    assert (result.verdict, result.exact_within_budget) == ("violated", False)
    env = make(problem, 0.5)
    env.reset()
    assert env.step([1, 0, 0])[4]["projected"]


@pytest.mark.parametrize("huge", HUGE)
def test_another_start_state_adds_no_tolerance(huge):
    problem = problem_from_rows(
        [(0, 0, 0, 1, 0, 1), (1, 0, 1, 1, 0, -huge)], initial_state=[0.5, 0.5]
    )
    result = rg.validate(make_plain(problem, 0.5), [[0, 0]], 1000)
    assert (result.verdict, result.exact_within_budget) == ("violated", False)


@pytest.mark.parametrize("huge", HUGE)
@pytest.mark.parametrize("risk", ["expectation", "worst", "semideviation:0.5"])
def test_a_control_that_is_not_taken_adds_no_tolerance(risk, huge):
    rows = [(0, 0, 1, 1, 0, 0), (1, 0, 1, 1, 9, -huge), (1, 1, 1, 1, 1, 0.25), (1, 2, 1, 1, 0, 1)]
    problem = problem_from_rows(rows, 2, risk)
    plan = planners.solve_exact(problem)
    assert [plan.value(0, budget) for budget in (0, 0.5, 1)] == [9, 1, 0]
    assert rg.evaluate(make(problem, 0.5, grid=plan.grid), plan).risk == 0.25
    assert planners.solve(problem).value(0, 0.5) >= 1


def test_rounding_of_a_tail_gives_no_weight_to_what_lies_below_it():
    assert rg.CVaR(0.8).value([1, 1, -1e30], [0.7, 0.1, 0.2]) == pytest.approx(1)


def test_terms_that_cancel_are_bought_by_a_budget_of_zero():
    chain = [(0, 0, 1, 1, 0, 0), (1, 0, 2, 1, 0, -0.3), (2, 0, 3, 1, 0, 0.1), (3, 0, 3, 1, 0, 0.2)]
    for extra in ([], [(3, 1, 3, 1, 5, -1)], [(3, 1, 3, 1, 5, -1), (3, 2, 3, 1, -5, 1.4)]):
        problem = problem_from_rows(chain + extra, 4)
        for plan in (planners.solve(problem, 2), planners.solve_exact(problem)):
            assert plan.value(0, 0) == 0
            assert rg.validate(make(problem, 0, grid=plan.grid), plan, 10).verdict == "satisfied"


@pytest.mark.parametrize("risk", ["expectation", "worst", "cvar:0.3", "semideviation:0.5"])
@pytest.mark.parametrize("column", ["cost", "risk_cost"])
@pytest.mark.parametrize("huge", [-1e14, -1e9, 1e9, 1e14])
def test_one_huge_entry_in_a_random_problem(risk, column, huge):
    for seed in range(6):
        rows = small_problem(seed, risk, widest=2, states=3).outcomes()
        changed = getattr(rows, column).copy()
        changed[np.random.default_rng(seed).integers(len(changed))] = huge
        problem = rg.RiskMDP(rows._replace(**{column: changed}), horizon=3, risk=risk)
        plan, bound = planners.solve_exact(problem), planners.lower_bound(problem)
        for state, (risks, costs) in enumerate(map(np.transpose, reference.all_policies(problem))):
            for budget in np.unique(risks)[:: len(risks) // 40 + 1]:
                slack = 2e-8 * max(abs(budget), 1)  # four tolerances, on both sides of a test
                least, most = (costs[risks <= budget + d].min() for d in (slack, 1e-4 * slack))
                rounding = 1e-10 * max(abs(least), abs(most), 1)
                assert least - rounding <= plan.value(state, budget) <= most + rounding
                assert bound.value(state, budget) <= most + rounding

import math

import numpy as np
import pytest
from quantecon.markov import DiscreteDP

import planners
import riskdp_gym as rg
from planners import baselines
from scripts.benchmarks.endless import bracket
from tests import reference
from tests.support import MEASURES, endless_problem, make, make_plain, problem_from_rows

pytestmark = pytest.mark.filterwarnings("ignore:the gap of")

PUMP = [
    (0, 0, 0, 0.8, 0, 0),
    (0, 0, 1, 0.2, 0, 0),
    (1, 0, 1, 0.7, 0, 0),
    (1, 0, 0, 0.3, 2, 1),
    (1, 1, 0, 1, 3, 0),
]


def fast_and_slow(discount):
    return problem_from_rows([(0, 0, 0, 1, 0, 1), (0, 1, 0, 1, 1, 0)], math.inf, discount=discount)


def run(plan, budget):
    return rg.evaluate(make(plan.problem, budget, grid=plan.grid, on_infeasible="raise"), plan)


def test_a_frontier_that_is_a_line():
    problem = fast_and_slow(0.5)
    assert rg.budget_range(problem) == (0, 2)
    for budget in (0, 0.3, 1, 1.7, 2):
        found = planners.solve_to_gap(problem, 0.001, budget)
        assert found.bound.value(0, budget) <= 2 - budget <= found.plan.value(0, budget) + 1e-8
        assert found.gap <= 0.001


def test_a_frontier_with_holes():
    problem = fast_and_slow(0.25)
    plan, bound = planners.solve_adaptive(problem), planners.lower_bound(problem)
    for budget, cost in ((0.5, 1), (0.9, 1), (1, 1 / 3)):
        assert [bound.value(0, budget), plan.value(0, budget)] == pytest.approx(
            [cost] * 2, rel=1e-3
        )


@pytest.mark.parametrize(
    ("risk", "low", "high"),
    [("expectation", 3.19, 3.25), ("semideviation:0.5", 3.40, 3.48), ("cvar:0.5", 3.43, 3.50)],
)
def test_the_pump(risk, low, high):
    problem = problem_from_rows(PUMP, math.inf, risk, discount=0.9)
    plan = planners.solve_adaptive(problem, 800)
    assert rg.budget_range(problem)[0] == 0
    assert [plan.value(0, 0), plan.value(0, 99)] == pytest.approx([4.576271, 1.963636], abs=1e-6)
    found = planners.solve_to_gap(problem, budget=0.5)
    for own in (plan, found.plan):
        assert low <= own.value(0, 0.5) <= high
    assert max(found.bound.value(0, 0.5), planners.lower_bound(problem).value(0, 0.5)) <= high


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("discount", [0.6, 0.999])
def test_an_ample_budget_buys_quantecons_optimum(seed, discount):
    rng = np.random.default_rng(seed)
    laws, reward = rng.dirichlet(np.ones(4), (4, 3)), rng.normal(size=(4, 3))
    settings = {"horizon": math.inf, "discount": discount, "risk": "cvar:0.3"}
    problem = rg.RiskMDP.from_arrays(laws, -reward, reward, order="state-first", **settings)
    plan = planners.solve(problem, 5)
    best = DiscreteDP(reward, laws, discount).solve("policy_iteration").v
    assert [plan.value(x, math.inf) for x in range(4)] == pytest.approx(-best, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_randomised_bound_is_the_linear_programme(seed):
    problem = endless_problem(seed, "expectation", risk_discount=0.8)
    bound = planners.lower_bound(problem, randomised=True)
    for budget in np.linspace(*rg.budget_range(problem), 6)[1:]:
        mixed = rg.evaluate(make_plain(problem), baselines.expectation_lp(problem, budget))
        assert bound.value(0, budget) == pytest.approx(mixed.cost, abs=1e-6)
        priced = rg.evaluate(make_plain(problem), baselines.penalty(problem, budget))
        assert max(mixed.risk, priced.risk) <= budget + 1e-7 and priced.cost >= mixed.cost - 1e-7


@pytest.mark.parametrize("baseline", [baselines.penalty, baselines.expectation_lp])
def test_baselines_in_expectation_need_one_discount(baseline):
    with pytest.raises(rg.InputError, match="needs equal discounts"):
        baseline(endless_problem(0, "expectation"), 1.0)


@pytest.mark.parametrize("risk", MEASURES)
def test_a_plan_on_a_grid_is_the_fixed_point_of_plain_enumeration(risk):
    problem = endless_problem(1, risk, discount=0.5, risk_discount=0.6)
    plan = planners.solve(problem, 4, "wide")
    lists = [plan.grid.budgets(x) for x in range(4)]
    ours = [[plan.value(x, budget) for budget in lists[x]] for x in range(4)]
    assert plan.exact
    assert np.concatenate(ours) == pytest.approx(
        np.concatenate(reference.stationary_backup(problem, risk, lists, ours)), abs=1e-9
    )


@pytest.mark.parametrize(("seed", "risk"), list(enumerate(MEASURES)))
def test_a_long_horizon_brackets_the_answer(seed, risk):
    problem = endless_problem(seed, risk, discount=0.6, risk_discount=0.6 if seed % 2 else 0.5)
    below = planners.lower_bound(bracket(problem, 16, upper=False), 60)
    above = planners.solve_adaptive(bracket(problem, 16, upper=True), 60)
    adaptive, bound = planners.solve_adaptive(problem, 60), planners.lower_bound(problem, 60)
    span = max(adaptive.frontier()[1][0] - adaptive.frontier()[1][-1], 1e-6)
    for budget in np.linspace(*rg.budget_range(problem), 5):
        found = planners.solve_to_gap(problem, 0.02, budget)
        for plan, floor in ((adaptive, bound), (found.plan, found.bound)):
            exact, cost = run(plan, budget), plan.value(0, budget)
            assert exact.cost == pytest.approx(cost, abs=1e-9) and exact.risk <= budget + 1e-8
            assert below.value(0, budget) - 1e-7 <= cost <= above.value(0, budget) + 0.1 * span
            assert floor.value(0, budget) <= min(above.value(0, budget), cost) + 1e-7


def test_a_huge_cost_elsewhere_leaves_zeros_and_small_values_exact():
    far = [(2, 0, 0, 0.5, 1e12, 1e12), (2, 0, 2, 0.5, 0, 0)]
    problem = problem_from_rows(PUMP + far, math.inf, "cvar:0.5", discount=0.9)
    alone = problem_from_rows(PUMP, math.inf, "cvar:0.5", discount=0.9)
    assert rg.budget_range(problem) == pytest.approx(rg.budget_range(alone), rel=1e-13, abs=0)
    assert run(planners.solve(problem), 0).cost == pytest.approx(270 / 59, rel=1e-13)


def test_a_long_chain_has_its_tiny_risks_to_full_precision():
    count = 3000
    rows = [(x, 0, min(x + 1, count - 1), 1, 1, x == count - 2) for x in range(count)]
    problem = problem_from_rows(rows, math.inf, "worst", discount=0.9)
    assert rg.budget_range(problem)[0] == pytest.approx(0.9 ** (count - 2), rel=1e-10, abs=0)


def test_iterations_that_stop_early_say_so_and_stay_valid():
    problem = problem_from_rows(PUMP, math.inf, "cvar:0.5", discount=0.9)
    with pytest.warns(rg.WorkLimitWarning, match="had not converged after 1 rounds"):
        plan = planners.solve(problem, max_iterations=1)
    with pytest.warns(rg.WorkLimitWarning, match="had not converged after 2 sweeps"):
        bound = planners.lower_bound(problem, max_iterations=2)
    hurried = planners.solve_to_gap(problem, budget=0.5, seconds=1e-9)
    assert not plan.exact and "time limit" in hurried.stopped
    for own in (plan, hurried.plan):
        exact = run(own, 0.5)
        assert exact.risk <= 0.5 + 1e-8 and exact.cost == pytest.approx(own.value(0, 0.5))
    assert bound.value(0, 0.5) < 3.43 < plan.value(0, 0.5)


def test_near_a_discount_of_1_a_uniform_grid_loses_much_and_the_default_is_honest():
    problem = fast_and_slow(0.999)
    assert planners.solve(problem, 100).value(0, 500) > 900
    found = planners.solve_to_gap(problem, budget=500)
    cost = run(found.plan, 500).cost
    assert found.bound.value(0, 500) <= 500 <= cost + 1e-5
    assert (cost - 500) / 1000 <= found.gap + 1e-9 <= 0.01


def test_there_is_no_exact_grid():
    with pytest.raises(rg.InputError, match="infinitely many steps"):
        planners.solve_exact(fast_and_slow(0.5))

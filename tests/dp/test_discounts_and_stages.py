import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

import planners
import riskdp_gym as rg
from planners import baselines
from tests import reference
from tests.support import (
    MEASURES,
    ArbitraryPolicy,
    assert_mean_is,
    make,
    make_plain,
    problem_from_rows,
    staged_arrays,
    staged_problem,
    step_loop,
)

SETTINGS = [(3, 0.9, 0.7), (2, 0.5, None), (3, 1.0, 0.4), (1, 0.6, 1.0), (2, 1.0, None)]


@pytest.mark.parametrize("risk", MEASURES)
@pytest.mark.parametrize("seed", range(5))
def test_every_grid_and_bound_against_listed_policies(risk, seed):
    stages, g, h = SETTINGS[seed]
    problem = staged_problem(seed, risk, 3, stages, g, h)
    ends = problem.terminal_cost, problem.terminal_risk_cost
    listed = reference.policies_of_arrays(staged_arrays(seed, stages), 3, risk, g, h or g, *ends)
    exact = planners.solve_exact(problem)
    plans = [planners.solve(problem, 8, span) for span in ("tight", "wide", "full")]
    plans += [
        planners.solve_adaptive(problem, 4),
        planners.solve(problem, grid=rg.Grid.random(problem, 5)),
    ]
    bounds = [planners.lower_bound(problem, 3), planners.lower_bound(problem, randomised=True)]
    tight = planners.lower_bound(problem)
    for state, (risks, costs) in enumerate(map(np.transpose, listed)):
        for budget in np.linspace(risks.min(), risks.max(), 12):
            true = costs[risks <= budget + 1e-10].min()
            assert exact.value(state, budget) == pytest.approx(true, abs=1e-10)
            assert tight.value(state, budget) == pytest.approx(true, abs=1e-6)
            assert max(bound.value(state, budget) for bound in bounds) <= true + 1e-10
            assert min(plan.value(state, budget) for plan in plans) >= true - 1e-10
        assert plans[2].grid.budgets(state)[-1] >= risks.max() - 1e-12
    for plan in plans:
        for state, expected in enumerate(reference.grid_values(problem, plan.grid)[0]):
            values = [plan.value(state, budget) for budget in plan.grid.budgets(state)]
            assert values == pytest.approx(expected, abs=1e-10)
        env = make(problem, grid=plan.grid, on_infeasible="raise")
        assert rg.evaluate(env, plan).cost == pytest.approx(plan.value(0, env.unwrapped.budget))


@pytest.mark.parametrize("risk", MEASURES)
@pytest.mark.parametrize("wrapper", [gym.Wrapper, rg.SplitBudget, rg.SplitByLevels, rg.ControlOnly])
def test_no_policy_breaks_the_budget_or_beats_the_plan(risk, wrapper):
    problem = staged_problem(7, risk, horizon=5)
    env, plan = make(problem, regions=6, span="wide"), planners.solve(problem, 6, "wide")
    env, budget = env if wrapper is gym.Wrapper else wrapper(env), env.unwrapped.budget
    for seed in range(3):
        result = rg.evaluate(env, ArbitraryPolicy(env, seed))
        assert result.risk <= budget + 1e-8
        assert result.cost >= plan.value(0, budget) - 1e-10


def test_the_papers_example_with_a_discount(paper):
    plan = planners.solve_exact(paper.replace(discount=0.9))
    budgets, costs = plan.frontier()
    assert len(budgets) == 79
    assert [*budgets[[0, -1]], *costs[[0, -1]]] == pytest.approx(
        [0.89105373, 1.43957389, 10.3269, 5.5846]
    )
    assert [plan.value(0, b) for b in (1.0, 1.2, 1.4)] == pytest.approx([7.9939, 6.4945, 5.7061])
    plan = planners.solve_exact(paper.replace(discount=0.9, risk_discount=1))
    assert [plan.value(0, b) for b in (1.0, 1.2, 1.4)] == pytest.approx([9.8598, 7.4188, 6.0247])


def test_pymdptoolboxs_forest():
    wait, cut = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3
    cost = -np.array([[0, 0], [0, 1], [4, 2]])
    problem = rg.RiskMDP.from_arrays([wait, cut], cost, cost, horizon=3, risk="worst", discount=0.9)
    assert planners.solve(problem).value(0, np.inf) == pytest.approx(-2.6973)


def test_a_discount_is_not_a_chance_of_stopping():
    problem = problem_from_rows([(0, 0, 0, 1, 0, 1)], 3, "worst", discount=0.5)
    assert rg.budget_range(problem) == (1.75, 1.75)


def test_nothing_underflows_on_a_long_horizon():
    problem = problem_from_rows([(0, 0, 0, 1, 0, 1), (0, 1, 0, 1, 1, 0)], 1500, discount=0.5)
    plan = planners.solve(problem, 8)
    assert [plan.value(0, 0.5, stage) for stage in (0, 1400)] == pytest.approx([1.5, 1.5])


def test_steps_are_undiscounted_but_for_the_terminal_costs():
    ends = {"terminal_cost": [10], "terminal_risk_cost": [100]}
    problem = problem_from_rows([(0, 0, 0, 1, 1, 2)], 2, discount=0.5, risk_discount=0.25, **ends)
    env = make(problem)
    env.reset()
    steps = [env.step([0, 0]) for _ in range(2)]
    assert [(step[1], step[4]["cost"]) for step in steps] == [(-1, 2), (-6, 27)]
    result = rg.evaluate(make_plain(problem), np.zeros((2, 1)))
    assert (result.cost, result.risk) == (1 + 0.5 + 2.5, 2 + 0.5 + 6.25)


def test_rollouts_step_loops_and_vector_steps_agree():
    problem = staged_problem(3, "expectation", horizon=5)
    plan = planners.solve(problem, 10)
    env = make(problem, grid=plan.grid)
    exact, rolled = rg.evaluate(env, plan), rg.simulate(env, plan, 20_000)
    envs = gym.make_vec("riskdp_gym/RiskConstrained-v0", 5000, problem=problem, grid=plan.grid)
    observations, totals = envs.reset(seed=0)[0], np.zeros((2, 5000))
    for stage in range(5):
        observations, rewards, _, _, info = envs.step(plan.predict(observations)[0])
        totals += -(0.9**stage) * rewards, 0.7**stage * info["cost"]
    for costs, risk_costs in (
        step_loop(env, plan, 3000),
        (rolled.costs, rolled.risk_costs),
        totals,
    ):
        assert_mean_is(costs, exact.cost)
        assert_mean_is(risk_costs, exact.risk)
    result = rg.validate(env, plan, 20_000)
    assert result.cost_interval[0] < exact.cost < result.cost_interval[1]
    assert result.risk_interval[0] < exact.risk < result.risk_interval[1]


def test_counts_are_not_pooled_over_stages_with_other_laws():
    stages = [([[[1 - p, p]] * 2], [[0], [0]], [[[0, 1]] * 2]) for p in (0.9, 0.1)]
    problem = rg.RiskMDP.from_stages(stages, risk="expectation", risk_discount=0.5)
    low, high = rg.validate(make_plain(problem), np.zeros((2, 2))).risk_interval
    assert 0.92 < low < 0.9 + 0.5 * 0.1 < high < 0.98


@pytest.mark.parametrize("seed", range(5))
def test_baselines_against_listed_policies(seed):
    problem = staged_problem(seed, "expectation", 3, *SETTINGS[seed])
    (risks, costs), env = reference.all_policies(problem)[0].T, make_plain(problem)
    budget = env.unwrapped.budget
    assert rg.evaluate(env, baselines.unconstrained(problem)).cost == pytest.approx(costs.min())
    assert rg.evaluate(env, baselines.least_risk(problem)).risk == pytest.approx(risks.min())
    result = rg.evaluate(env, baselines.penalty(problem, weight=0.8))
    assert result.cost + 0.8 * result.risk == pytest.approx((costs + 0.8 * risks).min())
    mix = linprog(costs, A_ub=[risks], b_ub=[budget], A_eq=[np.ones(len(costs))], b_eq=[1])
    result = rg.evaluate(env, baselines.expectation_lp(problem, budget))
    assert (result.cost, result.projected_share) == (pytest.approx(mix.fun), 0)


def test_a_controller_follows_the_stages():
    problem = staged_problem(2, "cvar:0.5", horizon=5)
    plan = planners.solve(problem, 10)
    env = make(problem, grid=plan.grid)
    controller = rg.Controller(env, plan)
    for seed in range(5):
        observation, info = env.reset(seed=seed)
        control = controller.reset(0)
        while control is not None:
            action = plan.predict(observation)[0]
            assert (control, controller.budget) == (action[0], info["budget"])
            observation, reward, terminated, _, info = env.step(action)
            control = controller.step(observation[1], reward, terminated)

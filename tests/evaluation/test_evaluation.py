import numpy as np
import pytest
from scipy.stats import ks_2samp

import planners
import riskdp_gym as rg
from tests import reference
from tests.support import (
    MEASURES,
    ArbitraryPolicy,
    assert_mean_is,
    make,
    make_plain,
    problem_from_rows,
    small_problem,
    step_loop,
)


@pytest.mark.parametrize("risk", MEASURES)
def test_a_randomised_table_against_the_plain_recursion(risk):
    problem = small_problem(6, risk)
    table = np.zeros((3, 4, 2))
    costs, risks = problem.terminal_cost, problem.terminal_risk_cost
    for stage in (2, 1, 0):
        values = np.zeros((2, 4))
        for x in range(4):
            weights = np.random.default_rng([stage, x]).dirichlet(np.ones(len(problem.controls(x))))
            for u, weight in zip(problem.controls(x), weights, strict=True):
                _, _, y, p, cost, risk_cost = problem.outcomes(x, u)
                own = (cost + costs[y]) @ p, reference.risk(risk, risk_cost + risks[y], p)
                values[:, x] += weight * np.array(own)
                table[stage, x, u] = weight
        costs, risks = values
    result = rg.evaluate(make_plain(problem), table)
    assert (result.cost, result.risk) == pytest.approx((costs[0], risks[0]))
    assert_mean_is(rg.simulate(make_plain(problem), table).costs, costs[0])
    assert_mean_is(step_loop(make_plain(problem), rg.TablePolicy(table), 500)[0], costs[0])


def test_the_measure_does_not_cover_the_policys_own_coin():
    rows = [(0, 0, 0, 1, 0, 1), (0, 1, 0, 0.25, 0, 2), (0, 1, 0, 0.75, 0, 0)]
    env = make_plain(problem_from_rows(rows, risk="cvar:0.5"))
    assert rg.evaluate(env, [[[0.5, 0.5]]]).risk == 1  # over the coin too, it would be 1.25


def test_the_share_of_projected_actions():
    rows = [(0, 0, 0, 0.25, 0, 0), (0, 0, 1, 0.75, 0, 0), (1, 1, 1, 1, 0, 0)]
    env = make_plain(problem_from_rows(rows, horizon=2))
    assert rg.evaluate(env, [[0, 0], [0, 0]]).projected_share == 0.75 / 2


@pytest.mark.parametrize("planned", [True, False])
def test_compiled_rollouts_have_the_law_of_real_steps(planned):
    problem = small_problem(2, "semideviation:0.5").replace(initial_state=[0.3, 0, 0.7, 0])
    env = make(problem, regions=6, span="wide")
    policy = planners.solve(problem, 6, "wide") if planned else ArbitraryPolicy(env, 0)
    simulation = rg.simulate(env, policy, 50_000, seed=1)
    totals = simulation.costs, simulation.risk_costs
    for real, compiled in zip(step_loop(env, policy, 3000), totals, strict=True):
        assert set(real.round(8)) <= set(compiled.round(8))
        assert ks_2samp(real.round(8), compiled.round(8)).pvalue > 0.001
    assert np.array_equal(rg.simulate(env, policy, 50_000, seed=1).costs, simulation.costs)


def test_policies_that_do_not_fit_are_refused(paper, paper_plan):
    class OneAtATime:
        def predict(self, observation, deterministic):
            return np.zeros(4, int), None

    rows = paper.outcomes()
    dearer = rg.RiskMDP(rows._replace(cost=rows.cost + 1), horizon=3, risk=paper.risk)
    for env, policy, message in [
        (make(paper, regions=20, span="full"), paper_plan, "another grid"),
        (make(dearer, regions=20), paper_plan, "another problem"),
        (rg.ControlOnly(make(paper, regions=20)), paper_plan, "action_space"),
        (make(paper), np.zeros((3, 3), int), "Plain-v0"),
        (make_plain(paper), np.zeros((2, 3), int), r"\[stage\]\[state\]"),
        (make_plain(paper), np.ones((3, 3, 2)), "not a distribution"),
        (make(paper), OneAtATime(), "batch"),
        (make(paper), "ppo", "predict method"),
        (paper, paper_plan, "give budget="),
        ("paper", paper_plan, "env must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            rg.evaluate(env, policy)

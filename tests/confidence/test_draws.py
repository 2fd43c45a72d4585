"""The drawn models, against laws and recursions that are worked out here."""

import math

import numpy as np
import pytest
from scipy import stats

import planners
import riskdp_gym as rg
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.validation.limit_draws import limit_summand
from riskdp_gym.evaluation.validation.posterior import Counts, counts_in, drawn_risks, drawn_values
from tests.confidence.logs import counted, machine, one_state
from tests.support import make_plain, small_problem


def draws(problem, control=0, side=1):
    stages = 1 if problem.horizon == math.inf else problem.horizon
    graph = unroll(make_plain(problem), np.full((stages, problem.n_states), control))
    return drawn_risks(graph, counts_in(problem), 4000, side=side)


def assert_law(sample, law):
    assert stats.kstest(sample, law.cdf).pvalue > 0.01


def test_one_step_has_a_beta_law():
    problem = counted(one_state((1, 3, 20)))
    assert_law(draws(problem), stats.beta(3.5, 17))
    assert_law(draws(problem, side=-1), stats.beta(3, 17.5))


def test_a_pair_may_fail_as_another_did():
    assert_law(draws(counted(one_state((1, 0, 6), (2, 50)))), stats.beta(0.5, 6))


def test_all_stages_share_a_pairs_law():
    problem = counted(one_state((1, 3, 40)), 3, "cvar:0.5", discount=0.5)
    assert_law(draws(problem), stats.beta(3.5, 37, scale=2 * 1.75))


def test_with_no_horizon():
    problem = counted(one_state((1, 30, 400)), math.inf, "cvar:0.5", discount=0.9)
    # In a lucky model, the unseen outcome is worse than the pair's own. That is the lower tail.
    assert_law(draws(problem, side=-1), stats.beta(30, 370.5, scale=20))
    expected = stats.beta(30.5, 370, scale=20).ppf([0.6, 0.8, 0.95])
    assert np.quantile(draws(problem), [0.6, 0.8, 0.95]) == pytest.approx(expected, rel=0.03)


def test_until_the_end():
    # Each step risks 1 and ends with the chance p, so the risk is 1 / p.
    problem = counted([(0, 0, 0, 1, 1, 30), (0, 0, 1, 1, 1, 10)], math.inf, end_states=[1])
    assert_law(1 / draws(problem, side=-1), stats.beta(10.5, 30))


def test_a_state_that_was_never_left_is_not_taken_as_free():
    rows = [(0, 0, 1, 1, 0, 2), (0, 1, 0, 1, 1, 100)]
    # The second step fails with a chance like that after two steps with no failure.
    assert np.quantile(draws(counted(rows, 2)), 0.5) > np.quantile(
        draws(counted(rows, 2, end_states=[1])), 0.5
    )


@pytest.mark.parametrize("risk", ["semideviation:0.5", "evar:0.4", "mean-cvar:0.3:0.2"])
def test_known_laws_give_the_exact_risk(risk):
    problem = small_problem(4, risk)
    env, coin = make_plain(problem), np.full((3, 4, 2), 0.5)
    graph = unroll(env, coin)
    outcomes = graph.world.outcomes
    known = Counts(outcomes.probability, np.ones(len(outcomes.pair_control), bool))
    assert drawn_risks(graph, known, 2) == pytest.approx(rg.evaluate(env, coin).risk)


def test_known_laws_give_each_limits_exact_value():
    problem = rg.RiskMDP(counted(machine()).outcomes(), horizon=5, risk="expectation")
    limits = "chance(2) >= 10%", "chance(total(risk_cost) > 2) <= 3%", "mean(risk_cost) <= 0.9"
    found = planners.solve_within(problem, limits, 0.2, randomised=True)
    graph = unroll(found.env, found.policy)
    outcomes = graph.world.outcomes
    known = Counts(outcomes.probability, np.ones(len(outcomes.pair_control), bool))
    for number, sign in enumerate([-1, 1, 1]):
        summand, constant = limit_summand(graph, number)
        value = drawn_values(graph, known, summand, 1).item() + constant
        assert sign * value == pytest.approx(found.values[number])

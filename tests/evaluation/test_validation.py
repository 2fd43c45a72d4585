import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr

import planners
import riskdp_gym as rg
from riskdp_gym.evaluation.validation.intervals import _largest_log_odds
from riskdp_gym.problems import BUILT_IN
from tests.support import MEASURES, make, make_plain, problem_from_rows, small_problem


def covers(interval, value):
    return interval[0] - 1e-12 <= value <= interval[1] + 1e-12


@pytest.mark.parametrize("risk", MEASURES)
def test_intervals_cover_at_their_stated_rate(risk):
    problem = small_problem(3, risk)
    plan = planners.solve(problem, 6)
    env = make(problem, grid=plan.grid)
    results = [rg.validate(env, plan, 300, seed, confidence=0.9) for seed in range(40)]
    exact = rg.evaluate(env, plan)
    assert np.mean([covers(result.risk_interval, exact.risk) for result in results]) >= 0.9
    assert np.mean([covers(result.cost_interval, exact.cost) for result in results]) >= 0.9
    assert all(covers(result.risk_interval, result.risk) for result in results)


@pytest.mark.parametrize("risk", ["expectation", "cvar:0.01", "worst"])
def test_a_disaster_too_rare_to_be_sampled_is_still_covered(risk):
    rows = [(0, 0, 0, 1 - 1e-15, 0, 0), (0, 0, 0, 1e-15, 1e15, 1e15)]
    result = rg.validate(make_plain(problem_from_rows(rows, risk=risk), 0.5), [[0]], 1000)
    assert (result.cost, result.risk, result.verdict) == (0, 0, "inconclusive")
    assert covers(result.risk_interval, result.exact.risk)
    assert covers(result.cost_interval, 1)
    assert result.breached
    assert str(result).startswith("Violated: the exact nested risk")


def test_one_observed_breach_violates_a_worst_case_budget():
    rows = [(0, 0, 0, 0.9999, 0, 0), (0, 0, 0, 0.0001, 0, 1)]
    assert (
        rg.validate(make_plain(problem_from_rows(rows, risk="worst"), 0.5), [[0]]).verdict
        == "violated"
    )


@pytest.mark.parametrize(
    ("excess", "margin", "verdict", "breached"),
    [
        (-0.001, 0, "satisfied", False),
        (0, 0, "inconclusive", False),
        (0, 0.001, "satisfied", False),
        (0.001, 0, "violated", True),
        (0.001, 0.002, "satisfied", False),
        (0.002, 0.001, "violated", True),
    ],
)
def test_verdicts_on_the_papers_example(paper_plan, excess, margin, verdict, breached):
    env = make("paper", 1.2, grid=paper_plan.grid)
    result = rg.validate(
        env, paper_plan, budget=rg.evaluate(env, paper_plan).risk - excess, margin=margin
    )
    assert (result.verdict, result.breached) == (verdict, breached)
    assert f"exact nested risk is {result.exact.risk:.6g}" in str(result).split(". ")[0]
    assert ("would settle it" in str(result)) == (verdict == "inconclusive")


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_interval_is_narrow_on_every_built_in_problem(name):
    problem = rg.load_problem(name)
    plan = planners.solve(problem, 10)
    result = rg.validate(make(problem, grid=plan.grid), plan, 100)
    assert np.ptp(result.risk_interval) <= 0.01 * np.ptp(rg.budget_range(problem))


def test_a_budget_spent_to_the_last_bit_is_satisfied():
    env = make_plain(problem_from_rows([(0, 0, 0, 1, 1, 0.1)], horizon=3), 0.3)
    result = rg.validate(env, [[0]] * 3, 10)
    assert result.exact.risk > 0.3
    assert (result.verdict, result.exact_within_budget) == ("satisfied", True)


def test_thinly_visited_pairs_are_topped_up_and_the_report_says_so():
    rows = [
        (0, 0, 0, 0.999, 0, 0),
        (0, 0, 1, 0.001, 0, 0),
        (1, 0, 0, 0.5, 0, 0),
        (1, 0, 0, 0.5, 0, 1),
    ]
    result = rg.validate(make_plain(problem_from_rows(rows, 2), 1), np.zeros((2, 2)), 20_000)
    assert (result.topped_up, result.steps) == (2, 40_000)
    assert result.direct_draws == 2 * result.least_samples - 40_000
    verdict, _, sampling = str(result).split("\n")
    assert (verdict.count(". "), result.direct_draws) == (0, pytest.approx(2e12))
    assert "40,000 steps of 20,000 rollouts, and direct draws of the outcomes of 2 " in sampling


@pytest.mark.parametrize("share", [0, 1e-6, 0.3, 0.99])
@pytest.mark.parametrize("radius", [3e-11, 1e-8, 1e-3, 0.1])
def test_the_binomial_bound_solves_its_equation(share, radius):
    root = brentq(
        lambda p: rel_entr(share, p) + rel_entr(1 - share, 1 - p) - radius,
        share,
        1 - 1e-15,
        xtol=1e-18,
    )
    found = -np.expm1(-_largest_log_odds(np.array([float(share)]), np.array([radius])))
    assert found[0] == pytest.approx(root, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"episodes": 0},
        {"confidence": 95},
        {"seed": -1},
        {"budget": "1"},
        {"margin": -1},
        {"world": 3},
    ],
)
def test_bad_arguments_are_named(paper_plan, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rg.validate(make(grid=paper_plan.grid), paper_plan, **options)

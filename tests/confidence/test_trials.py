"""What a trial makes of the drawn models, and what a result made at a confidence remembers."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import planners
import riskdp_gym as rg
from planners.confidence.trials import limits_trial
from riskdp_gym.evaluation.validation.posterior import counts_in
from tests.confidence.logs import counted, one_state
from tests.support import make, riskdp_json

THREE = one_state((1, 16), (2, 6), (3, 0))


def test_a_draw_fails_if_any_limit_does_and_a_cvar_counts_its_threshold():
    # The total is 2, or 3 with the chance p. So the mean of the worse half is 2 + 2 p.
    problem = counted([(0, 0, 0, 1, 2, 180), (0, 0, 0, 1, 3, 20)])
    with pytest.warns(rg.RiskDPWarning, match="counted from steps"):
        found = planners.solve_within(problem, ["mean(cost) <= 9", "cvar(risk_cost, 0.5) <= 2.22"])
    trial, _ = limits_trial(found, 0.0, counts_in(problem), np.array([9, 2.22]), None, 0.99)
    expected = stats.beta(20.5, 180).sf(0.11)
    error = (expected * (1 - expected) / len(trial.excess)) ** 0.5
    assert np.mean(trial.excess > 0) == pytest.approx(expected, abs=4 * error)
    assert expected > 8 * error


def test_a_budget_is_judged_as_it_was_asked(tmp_path):
    found = planners.solve_within(counted(THREE), budget=0.09, confidence=0.95)
    assert found.budget == found.confidence.planned < 0.09
    found.save(tmp_path / "found.npz")
    again = planners.Solution.load(tmp_path / "found.npz")
    assert (again.confidence, str(again)) == (found.confidence, str(found))
    assert found.validate(100).budget == again.validate(100).budget == 0.09
    assert riskdp_json("validate", "--plan", tmp_path / "found.npz")["threshold"] == 0.09


def test_a_budget_and_its_mean_get_one_policy_at_a_confidence():
    problem, limit = counted(THREE, 3), "mean(risk_cost) <= 0.2"
    for_budget = planners.solve_within(problem, budget=0.2, confidence=0.95)
    with warnings.catch_warnings():  # A coin may be cheaper, which a limit's gap counts.
        warnings.filterwarnings("ignore", "the gap of .* was not met")
        for_limit = planners.solve_within(problem, limit, confidence=0.95)
    assert 0 <= for_limit.cost - for_limit.lower_bound <= for_limit.gap * for_limit.cost + 1e-6
    assert for_limit.confidence.asked == (limit,) != for_limit.limits
    assert np.array_equal(*(rg.trace(problem, each).controls for each in (for_budget, for_limit)))


def test_a_plan_that_gets_the_asked_budget_loses_its_confidence(tmp_path):
    planners.solve_to_gap(counted(THREE), budget=0.09, confidence=0.95).plan.save(tmp_path / "p")
    plan = planners.Plan.load(tmp_path / "p")
    rg.evaluate(make(plan.problem, plan.budget, grid=plan.grid), plan)
    with pytest.warns(rg.RiskDPWarning, match="At 0.09 that confidence is gone") as caught:
        rg.evaluate(make(plan.problem, 0.09, grid=plan.grid), plan)
    assert len(caught) == 1


def test_notes_go_on_after_threads_have_planned_at_a_confidence():
    def plan(horizon):
        problem = problems[horizon]
        planners.solve_within(problem, budget=0.07 * horizon, confidence=0.9, progress=False)

    problems, interval = (
        {horizon: counted(THREE, horizon) for horizon in (1, 2, 3)},
        sys.getswitchinterval(),
    )
    with pytest.warns(rg.RiskDPWarning, match="give confidence=0.95"):
        filters = list(warnings.filters)
        sys.setswitchinterval(1e-5)
        try:
            with ThreadPoolExecutor(3) as pool:
                running = [pool.submit(plan, horizon) for horizon in [1, 2, 3] * 2]
                while not all(job.done() for job in running):
                    ours = [f for f in warnings.filters if f[2] is rg.RiskDPWarning]
                    assert ours == [f for f in filters if f[2] is rg.RiskDPWarning]
        finally:
            sys.setswitchinterval(interval)
        assert [job.result() for job in running] == [None] * 6
        planners.solve_within(problems[1], budget=0.09)

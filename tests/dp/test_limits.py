import signal

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from tests.support import MEASURES, make, start_riskdp


@pytest.mark.parametrize("risk", [risk for risk in MEASURES if risk != "worst"])
def test_a_limited_search_says_so_and_stays_feasible_and_close(risk):
    problem = rg.load_problem("random", states=8, outcomes=5, horizon=5, risk=risk)
    with pytest.warns(rg.WorkLimitWarning, match="raise node_limit"):
        limited = planners.solve(problem, 30, node_limit=0)
    best = planners.solve(problem, 30)
    assert best.exact
    assert not limited.exact
    budgets = best.grid.budgets(0)
    values, least = (np.array([plan.value(0, b) for b in budgets]) for plan in (limited, best))
    assert (values >= least - 1e-10).all()
    assert np.median(values - least) <= 0.01 * np.ptp(least)
    env = make(problem, budgets[15], grid=limited.grid, on_infeasible="raise")
    assert rg.evaluate(env, limited).cost == pytest.approx(values[15])


def test_the_worst_case_is_exact_at_any_width():
    assert planners.solve(rg.load_problem("random", outcomes=40, horizon=4, risk="worst")).exact


@pytest.mark.filterwarnings("ignore::riskdp_gym.WorkLimitWarning")
@pytest.mark.parametrize("solver", [planners.solve, planners.solve_adaptive])
def test_results_do_not_depend_on_the_threads(solver):
    problem = rg.load_problem("random", states=12, outcomes=6, horizon=5, risk="cvar:0.3")
    one, many = (solver(problem, 25, node_limit=300, threads=count) for count in (1, 5))
    assert one.grid == many.grid
    assert np.array_equal(one._cost, many._cost)
    assert np.array_equal(one._action, many._action)


def test_requests_too_large_are_refused(paper):
    with pytest.raises(rg.TooLargeError, match=r"GB of memory.*lower regions"):
        planners.solve(paper, regions=10**12)
    with pytest.raises(rg.TooLargeError, match="lower points"):
        planners.solve_adaptive(paper, points=10**12)
    with pytest.raises(rg.TooLargeError, match="lower the horizon"):
        planners.solve(paper.replace(horizon=10**12))
    with pytest.raises(rg.TooLargeError, match=r"stage 0, state 1 has more than 80 steps"):
        planners.solve_exact(paper, max_points=80)


def test_an_endless_solve_shows_progress_and_stops_on_ctrl_c():
    planners.solve(rg.load_problem("paper"))  # fills the cache
    with start_riskdp(
        "solve", "random", "--set", "outcomes=30", "--regions", 100, "--node-limit", 10**15
    ) as process:
        try:
            assert any(line.startswith("Planning: ") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130  # left alone, it would not end in years
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()

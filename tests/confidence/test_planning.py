"""`confidence=`, and the note that comes without it."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import planners
import riskdp_gym as rg
from tests.confidence.logs import counted, machine, one_state
from tests.evaluation.worlds import steps_frame
from tests.support import make, riskdp, riskdp_json

# Of 200 steps, 16, 8 and 2 failed. Beta(k + 1/2, 200 - k) gives the 95% quantiles.
THREE = one_state((1, 16), (2, 8), (3, 2))
QUANTILES = 0.1161, 0.0680, 0.0275


def run(found, problem):
    plan = found.plan
    return rg.evaluate(make(problem, plan.budget, grid=plan.grid), plan)


def test_the_quantiles_are_right():
    quantiles = [stats.beta(k + 0.5, 200 - k).ppf(0.95) for k in (16, 8, 2)]
    assert quantiles == pytest.approx(QUANTILES, abs=5e-4)


@pytest.mark.parametrize(("budget", "cost"), [(0.13, 1), (0.1, 2), (0.075, 2), (0.06, 3)])
def test_the_cheapest_control_whose_quantile_fits(budget, cost):
    problem = counted(THREE)
    found = planners.solve_to_gap(problem, budget=budget, confidence=0.95)
    report, plain = found.confidence, 1 if budget >= 0.08 else 2
    assert run(found, problem).cost == pytest.approx(cost)
    assert report.planned == found.plan.budget <= report.asked == budget
    assert report.extra_cost == pytest.approx(cost - plain)
    assert planners.gap(found.plan, found.bound, found.plan.budget) == found.gap
    for limit in (f"mean(risk_cost) <= {budget}", f"chance(total(risk_cost) > 0) <= {budget}"):
        within = planners.solve_within(problem, limit, 0.9, confidence=0.95)
        assert (within.cost, within.confidence.asked) == (pytest.approx(cost), (limit,))


@pytest.mark.parametrize("budget", [0.02, 0.001])
def test_the_error_gives_a_budget_that_would_do(budget):
    with pytest.raises(rg.InfeasibleBudgetError, match="control 2 in state 0") as error:
        planners.solve_to_gap(counted(THREE), budget=budget, confidence=0.95)
    enough = float(re.search(r"would keep a budget of ([\d.]+)\. ", str(error.value))[1])
    assert enough == pytest.approx(QUANTILES[2], rel=0.1)
    assert planners.solve_to_gap(counted(THREE), budget=enough, confidence=0.95).confidence


@pytest.mark.parametrize("bound", [0.02, 0.011])
def test_the_error_gives_limits_that_would_do(bound):
    with pytest.raises(rg.InfeasibleBudgetError) as error:
        planners.solve_within(counted(THREE), f"mean(risk_cost) <= {bound}", confidence=0.95)
    enough = re.search(r"would keep (mean\S+ <= ([\d.]+))\. ", str(error.value))
    assert float(enough[2]) == pytest.approx(QUANTILES[2], rel=0.2)
    assert planners.solve_within(
        counted(THREE), enough[1], 0.9, confidence=0.95
    ).cost == pytest.approx(3)


@pytest.mark.parametrize("steps", [2, 30])
def test_the_plan_avoids_a_control_that_only_looks_safe(steps):
    # No lower budget would turn a plan from control 0, which is the cheapest and never failed.
    problem = counted(one_state((1, 0, steps), (2, 60, 2000)))
    found = planners.solve_to_gap(problem, budget=0.045, confidence=0.95)
    assert run(found, problem).cost == pytest.approx(2)
    assert found.confidence.most_needed[0] == f"control 0 in state 0 ({steps} steps)"
    within = planners.solve_within(problem, "mean(risk_cost) <= 0.045", 0.9, confidence=0.95)
    assert within.cost == pytest.approx(2)


SETTINGS = [
    {"horizon": 5, "risk": "cvar:0.5"},
    {"horizon": 5, "discount": 0.9, "end_states": [2], "terminal_risk_cost": [0, 1, 0.1]},
    {"horizon": math.inf, "risk": "semideviation:0.5", "discount": 0.8},
    {"horizon": math.inf, "end_states": [2], "initial_state": [0.5, 0.5, 0]},
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_plan_runs_on_the_users_problem(settings, tmp_path):
    problem = counted(machine(), **settings)
    least, enough = rg.budget_range(problem)
    budget = max(0.5 * (least + enough), 0.6)
    grid = {"max_points": 12} if settings.get("discount") == 0.8 else {}  # for speed
    found = planners.solve_to_gap(problem, 0.5, budget, confidence=0.95, **grid)
    found.plan.save(tmp_path / "plan.npz")
    plan = planners.Plan.load(tmp_path / "plan.npz")
    assert plan.problem == problem and found.confidence.breach_chance <= 0.05
    env = make(problem, plan.budget, grid=plan.grid, on_infeasible="raise")
    exact = rg.evaluate(env, plan)
    values = [plan.value(x, plan.budget) for x in problem.start_states]
    assert exact.cost == pytest.approx(np.mean(values))
    assert exact.risk <= plan.budget + 1e-9 and plan.budget <= budget
    # One cheap repair in five in fact does harm, which no step showed.
    true = counted([*machine(), (1, 2, 1, 2, 2, 1)], **settings)
    assert rg.validate(env, plan, 10, budget=budget, world=true).exact_within_budget
    controller = rg.Controller(env, plan, on_surprise="continue")
    assert controller.reset(0) in (0, 1) and controller.step(1, -1, risk_cost=0) in (0, 1, 2)
    again = planners.solve_to_gap(problem, 0.5, budget, confidence=0.95, **grid)
    assert again.confidence == found.confidence


def test_stages_that_were_counted_apart():
    rows = [(*row[:5], stage, row[5] + stage) for stage in (0, 1) for row in machine()]
    problem = counted(rows, 4, more=["stage"], period=2)
    found = planners.solve_to_gap(problem, 0.5, 0.6, confidence=0.95)
    assert run(found, problem).risk < 0.6 and found.bound.problem != problem
    within = planners.solve_within(problem, "mean(risk_cost) <= 0.6", 0.5, confidence=0.95)
    assert within.values[0] < 0.6


def test_limits_hold_together_and_are_judged_as_asked(tmp_path):
    problem, asked = counted(machine(0), 6), ("cvar(risk_cost, 0.2) <= 3", "chance(1) <= 80%")
    found = planners.solve_within(problem, asked, 0.5, confidence=0.9)
    assert found.confidence.planned == found.limits != asked
    assert found.confidence.breach_chance <= 0.1 and "approximate" in str(found)
    found.save(tmp_path / "plan.npz")
    assert planners.Solution.load(tmp_path / "plan.npz").confidence == found.confidence
    result = rg.validate(found.env, found.policy, 100, budget=asked, world=problem)
    assert [check.limit for check in result.limits] == list(asked) and result.exact_within_budget
    strict = "cvar(risk_cost, 0.2) <= 0.1", asked[1]
    assert rg.validate(found.env, found.policy, 100, budget=strict).breached
    for judged in (found, planners.Solution.load(tmp_path / "plan.npz")):
        assert tuple(check.limit for check in judged.validate(100).limits) == asked
    checked = riskdp_json("validate", "--plan", tmp_path / "plan.npz", "--episodes", 100)
    assert [own["limit"] for own in checked["limits"]] == list(asked)


def test_the_note_gives_the_chance_of_a_breach():
    problem, chance = counted(THREE), 100 * stats.beta(16.5, 184).sf(0.09)
    for solve in (
        lambda: planners.solve_to_gap(problem, budget=0.09),
        lambda: planners.solve_within(problem, "mean(risk_cost) <= 0.09"),
    ):
        with pytest.warns(rg.RiskDPWarning, match="give confidence=0.95") as caught:
            assert solve().confidence is None
        said = int(re.search(r"about (\d+)%", str(caught[0].message))[1])
        assert said == pytest.approx(chance, abs=7)  # two standard errors of 200 draws
    with pytest.warns(rg.RiskDPWarning, match="breaks a budget of 0.045"):
        planners.solve_to_gap(problem)


@pytest.mark.parametrize(
    ("problem", "budget", "level", "reason"),
    [
        (rg.load_problem("paper"), 1.2, 0.95, "has no counts"),
        (counted(THREE), None, 0.95, "one finite budget"),
        (counted(THREE), 0.1, 95, "from 0.5 to 0.999"),
        (counted(THREE, risk="worst"), 1, 0.95, "no data can rule one out"),
    ],
)
def test_what_is_refused(problem, budget, level, reason):
    with pytest.raises(rg.InputError, match=reason):
        planners.solve_to_gap(problem, budget=budget, confidence=level)


def test_the_command(tmp_path):
    rows = one_state((1, 0, 2), (2, 16), (3, 2))
    steps_frame([row[:-1] for row in rows], [row[-1] for row in rows]).to_csv(
        tmp_path / "log.csv", index=False
    )
    given = "solve", tmp_path / "log.csv", "--from-log", "--horizon", 1, "--risk", "expectation"
    result = riskdp_json(*given, "--budget", 0.1, "--confidence", 0.95)
    assert (result["cost"], result["confidence"]["asked"]) == (pytest.approx(3), 0.1)
    assert result["budget"] == result["confidence"]["planned"] < 0.1
    text = riskdp(*given, "--limit", "mean(risk_cost) <= 0.1", "--confidence", 0.95).stdout
    assert "95% confidence" in text and "control 0 in state 0 (2 steps)" in text
    assert "--confidence" in riskdp(*given, "--budget", 0.1, "--regions", 5).stderr
    assert "would keep" in riskdp(*given, "--budget", -1, "--confidence", 0.95, status=3).stderr

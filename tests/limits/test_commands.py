"""Limits on the command line, in a comparison, and in the advice on a nested budget."""

import csv
import json

import pytest

import planners
import riskdp_gym as rg
from tests.support import problem_from_rows, riskdp, riskdp_json

PUMP = """state,control,next state,probability,cost,risk cost
good,run,good,0.8,0,0
good,run,worn,0.2,0,0
worn,run,worn,0.7,0,0
worn,run,good,0.3,2,1
worn,repair,good,1,3,0
"""
TRIP = """# horizon,1
state,control,next state,probability,cost,risk cost,Fuel
home,drive,work,0.9,1,0,4
home,drive,ditch,0.1,1,1,6
home,walk,work,1,5,0,0
work,stay,work,1,0,0,0
ditch,stay,ditch,1,0,0,0
"""
TAIL = "cvar(risk_cost, 0.1) <= 1.5"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pump.csv").write_text("# horizon,12\n" + PUMP)
    (tmp_path / "trip.csv").write_text(TRIP)


def test_solve_needs_no_risk_and_gives_the_linear_programmes_value():
    limits = ["mean(risk_cost) <= 0.5", "chance(total(risk_cost) > 1) <= 2%"]
    options = "--limit", limits[0], "--limit", limits[1], "--gap", "1e-6", "--randomised"
    result = riskdp_json("solve", "pump.csv", *options)
    assert (result["cost"], result["lower_bound"]) == pytest.approx((3.960757,) * 2, abs=2e-6)
    assert [own["limit"] for own in result["limits"]] == limits
    assert [own["value"] for own in result["limits"]] == pytest.approx([0.5, 0.02])
    assert result["gap"] <= 1e-6


def test_a_limit_names_a_further_column_and_its_price_is_the_slope():
    # Driving with probability p costs 5 - 4 p and takes 4.2 p of fuel.
    result = riskdp_json("solve", "trip.csv", "--limit", "mean(fuel) <= 2.1", "--randomised")
    assert (result["cost"], result["limits"][0]["price"]) == pytest.approx((3, 4 / 4.2))
    text = riskdp("solve", "trip.csv", "--limit", "mean(fuel) <= 2.1").stdout
    assert "The policy costs 5 " in text
    assert "policy costs 3. randomised=True (--randomised)" in text


def test_a_saved_solution_is_simulated_validated_and_reported(tmp_path):
    files = "--out", "pump.plan", "--policy-table", "policy.csv", "--report", "solve.html"
    solved = riskdp_json("solve", "pump.csv", "--limit", TAIL, *files)
    with open("policy.csv", encoding="utf-8-sig") as file:
        assert "headroom of risk_cost" in next(csv.reader(file))
    assert TAIL.replace("<", "&lt;") in (tmp_path / "solve.html").read_text()
    for source in (["--plan", "pump.plan"], ["pump.csv", "--plan", "pump.plan"]):
        ran = riskdp_json("simulate", *source, "--report", "simulate.html")
        assert ran["exact_cost"] == pytest.approx(solved["cost"])
        assert ran["limits"][0]["value"] == pytest.approx(solved["limits"][0]["value"])
    (check,) = riskdp_json("validate", "--plan", "pump.plan", "--report", "v.html")["limits"]
    assert check["holds"]
    assert check["interval"][0] <= solved["limits"][0]["value"] <= check["interval"][1]


def test_a_worse_world_or_a_baseline_breaks_the_limit(tmp_path):
    worse = TRIP.replace("0.9,", "0.7,").replace("0.1,", "0.3,")
    (tmp_path / "worse.csv").write_text(worse)
    command = "validate", "trip.csv", "--limit", "chance(ditch) <= 15%", "--limit", "mean(fuel)<=5"
    assert riskdp_json(*command)["verdict"] == "satisfied"
    result = riskdp_json(*command, "--world", "worse.csv", status=1)
    assert [own["exact"] for own in result["limits"]] == pytest.approx([0.3, 4.6])
    assert [own["verdict"] for own in result["limits"]] == ["violated", "satisfied"]
    command = "validate", "trip.csv", "--limit", "chance(ditch) <= 5%", "--policy", "unconstrained"
    assert riskdp_json(*command, status=1)["limits"][0]["exact"] == pytest.approx(0.1)


def test_conflicting_limits_get_status_3():
    limits = "--limit", "mean(cost) <= 2", "--limit", "chance(ditch) <= 1%"
    assert "conflict" in riskdp_json("solve", "trip.csv", *limits, status=3)["error"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--budget", 1], "--budget does not apply together with --limit"),
        (["--risk", "cvar:0.1"], "--risk does not apply together with --limit"),
        (["--regions", 5], "--regions does not apply"),
        (["--frontier", "f.csv"], "--frontier does not apply"),
        (["--no-bound"], "--limit needs the lower bound"),
        (["--limit", "chance(wron) <= 1%"], "worn"),
    ],
)
def test_what_cannot_go_with_a_limit_is_refused(options, cause):
    assert cause in riskdp_json("solve", "pump.csv", "--limit", TAIL, *options, status=2)["error"]


def test_a_saved_solution_is_not_run_as_something_else():
    riskdp("solve", "pump.csv", "--limit", TAIL, "--out", "pump.plan")
    for options, cause in (
        (["--start", "worn"], "only from the start"),
        (["--budget", 3], "--budget does not apply"),
        (["--threshold", 3], "--threshold does not apply"),
    ):
        assert cause in riskdp_json("validate", "--plan", "pump.plan", *options, status=2)["error"]
    error = riskdp_json("solve", "paper", "--randomised", status=2)["error"]
    assert "--randomised does not apply without --limit" in error


def test_learners_are_compared_within_a_limit_and_resume(tmp_path):
    agents = "--agents", "unconstrained,random,fitted-q", "--steps", 2000, "--seeds", 1
    command = "compare", "pump.csv", "--limit", TAIL, *agents, "--out", "runs", "--keep-agents"
    text = riskdp(*command, "--report", "compare.html").stdout
    assert "the plan's threshold for the CVaR" in text
    result = json.loads((tmp_path / "runs/results.json").read_text())
    rows = {row["agent"]: row for row in result["rows"]}
    assert result["lower_bound"] == pytest.approx(3.269484, abs=1e-5)
    assert {name: row["within_budget"] for name, row in rows.items()} == {
        name: name != "unconstrained" for name in rows
    }
    assert all((row["risk"] <= 1.5) == row["within_budget"] for row in rows.values())
    assert r"risk\_cost, 0.1) $<=$ 1.5" in (tmp_path / "runs/results.tex").read_text()
    assert "3 of 3 runs are already finished" in riskdp(*command).stderr
    (agent,) = (tmp_path / "runs/agents").glob("*.npz")
    (check,) = riskdp_json("validate", "--agent", agent)["limits"]
    assert check["exact"] == pytest.approx(rows["fitted-q"]["risk"])


def test_an_agent_is_judged_by_the_limit_and_not_by_the_plans_share_of_it():
    # The plan walks from "a", which saves little by driving, and so allots that start nothing.
    rows = [(0, 0, 2, 1, 0, 1), (0, 1, 2, 1, 1, 0), (1, 0, 2, 1, 0, 1), (1, 1, 2, 1, 9, 0)]
    problem = problem_from_rows([*rows, (2, 0, 2, 1, 0, 0)], initial_state=[0.5, 0.5, 0])
    table = rg.TablePolicy([[0, 1, 0]])
    learner = planners.Learner("other", lambda *_: table, constrained=False)
    found = planners.compare(problem, [learner], limit="mean(risk_cost) <= 0.6", seeds=1)
    row = found.rows()[1]
    assert (row["risk"], row["within_budget"], row["verdict"]) == (0.5, True, "satisfied")
    with pytest.raises(rg.InputError, match="only one limit"):
        planners.compare(problem, [], limit=["mean(cost) <= 9"] * 2)


def test_an_infeasible_budget_names_a_limit_that_can_be_met():
    rows = [(0, 0, 0, 0.99, 0, 0), (0, 0, 0, 0.01, 0, 1)]
    tail = problem_from_rows(rows, horizon=20, risk="cvar:0.05")
    starts = problem_from_rows([(0, 0, 0, 1, 0, 0), (1, 0, 0, 1, 0, 1)], initial_state=[0.9, 0.1])
    for problem, budget, limit in (
        (tail, 2, "cvar(risk_cost, 0.05) <= 2"),
        (starts, 0.1, "mean(risk_cost) <= 0.1"),
    ):
        with pytest.raises(rg.InfeasibleBudgetError) as caught:
            planners.solve_to_gap(problem, budget=budget)
        assert f'"{limit}"' in str(caught.value)
        assert planners.solve_within(problem, limit).values[0] <= budget


@pytest.mark.filterwarnings("error::riskdp_gym.RiskDPWarning")
def test_a_tail_that_every_outcome_fills_gets_a_note():
    with pytest.warns(rg.RiskDPWarning, match=r"acts as worst.*cvar\(risk_cost, 0.2\) <= 3"):
        planners.solve_to_gap(rg.load_problem("pump.csv", risk="cvar:0.2"), budget=3)
    planners.solve_to_gap(rg.load_problem("pump.csv", risk="cvar:0.21"), budget=3)
    options = "--risk", "cvar:0.2", "--regions", 5
    assert "acts as worst" in riskdp_json("solve", "pump.csv", *options)["warnings"][0]

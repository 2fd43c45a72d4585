"""A file of each format version, as released. Never rewrite them: later releases must open them."""

import json
import math
import pickle
import shutil
from pathlib import Path

import pytest

import planners
import riskdp_gym as rg
from planners.comparing import executors
from riskdp_gym.model.dynamics import counts_of, noisy_columns
from tests import reference
from tests.limits.trips import Trip, by_table, figures
from tests.support import make, named_problem, staged_problem

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("suffix", ["json", "csv", "tsv", "npz"])
def test_problems_of_version_1(paper, suffix):
    assert rg.load_problem(STORED / f"problem-1.{suffix}") == rg.RiskMDP(
        paper.outcomes(),
        horizon=2,
        risk=["cvar:0.5", ["worst", "expectation", "semideviation:0.2"]],
        initial_state=[0.25, 0, 0.75],
        terminal_cost=[0, 1, 2],
        terminal_risk_cost=[0.5, 0, 0],
        state_labels=["=new", "usé", "3"],
        control_labels=["run", "mend"],
        layout=["S.G"],
    )


def test_a_plan_of_version_1(paper):
    plan = planners.Plan.load(STORED / "plan-1.npz")
    assert (plan.problem, plan.exact) == (paper, True)
    assert [plan.value(1, budget) for budget in (1.0, 1.2, 1.4)] == pytest.approx(
        [11.71, 10.60, 8.53]
    )
    env = make(paper, 1.2, grid=plan.grid, on_infeasible="raise")
    assert rg.evaluate(env, plan).cost == pytest.approx(8.57)


def test_a_comparison_of_version_1_resumes(paper, tmp_path, monkeypatch):
    monkeypatch.delattr(executors, "run")
    out = shutil.copytree(STORED / "comparison-1", tmp_path / "out")
    comparison = planners.compare(paper, ["least-risk"], budget=1.2, regions=20, steps=64, out=out)
    assert comparison.rows()[1]["cost"] == pytest.approx(11.59)


@pytest.mark.parametrize("suffix", ["json", "csv", "npz"])
def test_problems_of_version_2(suffix):
    assert rg.load_problem(STORED / f"problem-2.{suffix}") == staged_problem(0, "cvar:0.5", 4)


def test_a_plan_of_version_2():
    plan, problem = planners.Plan.load(STORED / "plan-2.npz"), staged_problem(0, "cvar:0.5", 4)
    budget, expected = plan.grid.budgets(0)[3], reference.grid_values(problem, plan.grid)[0][0][3]
    env = make(problem, budget, grid=plan.grid, on_infeasible="raise")
    assert [plan.value(0, budget), rg.evaluate(env, plan).cost] == pytest.approx([expected] * 2)


def test_a_plan_of_version_1_that_leant_on_its_tolerance_is_corrected():
    with pytest.warns(rg.RiskDPWarning, match="were corrected"):
        plan = planners.Plan.load(STORED / "plan-1-loose.npz")
    env = make(plan.problem, 0.5, grid=plan.grid, on_infeasible="raise")
    assert (plan.value(0, 0.5), rg.evaluate(env, plan).cost, plan.exact) == (1, 1, False)


def test_a_file_gets_the_lowest_version_that_holds_it(paper, tmp_path):
    for version, problem in ((1, paper), (2, paper.replace(risk_discount=0.9))):
        rg.save_problem(problem, tmp_path / "p.csv")
        assert (tmp_path / "p.csv").read_text().startswith(f"# riskdp-gym table,{version}")


def test_a_comparison_of_version_2_resumes(paper, tmp_path, monkeypatch):
    monkeypatch.delattr(executors, "run")
    out = shutil.copytree(STORED / "comparison-2", tmp_path / "out")
    comparison = planners.compare(paper, ["least-risk"], budget=1.2, regions=20, steps=64, out=out)
    assert comparison.rows()[1]["regret"] == pytest.approx(11.59 - 8.48)


def test_runs_of_an_agent_that_has_changed_are_labelled_and_not_pooled(paper, tmp_path):
    out = shutil.copytree(STORED / "comparison-1-learners", tmp_path / "out")
    old = json.loads((out / "runs" / "ppo-0.json").read_text())["run"]
    settings = {"budget": 1.2, "regions": 20, "steps": 64, "seeds": 1, "out": out}
    comparison = planners.compare(paper, ["ppo", "a2c"], **settings)
    rows = {row["agent"]: row for row in comparison.rows()}
    assert [row["runs"] for row in rows.values()] == [1] * 5
    assert rows["ppo (earlier version 1)"]["seconds"] == old["seconds"] != rows["ppo"]["seconds"]
    assert len(list((out / "runs").iterdir())) == 4  # both have changed, and keep their old runs


def test_an_agent_of_version_1():
    agent = planners.StoredAgent.load(STORED / "agent-1.npz")  # the plan on 20 tight regions
    costs = [rg.evaluate(agent.make_env(budget), agent).cost for budget in (None, 1.4)]
    assert costs == pytest.approx([8.57, 7.07])


@pytest.mark.parametrize("suffix", ["json", "csv", "npz"])
def test_problems_of_version_3(paper, suffix):
    endless = paper.replace(horizon=math.inf, discount=0.9, risk_discount=0.8)
    assert rg.load_problem(STORED / f"problem-3.{suffix}") == endless


@pytest.mark.parametrize("suffix", ["json", "csv", "npz"])
def test_problems_of_version_4(suffix):
    problem = rg.load_problem(STORED / f"problem-4-ends.{suffix}")
    assert problem == staged_problem(0, "cvar:0.5", 4).replace(end_states=[2])


@pytest.mark.parametrize("kind", [planners.Plan, planners.StoredAgent])
def test_a_plan_of_version_4_and_an_agent_of_version_2(kind):
    policy = kind.load(STORED / ("plan-4.npz" if kind is planners.Plan else "agent-2.npz"))
    env = make(policy.problem, 1, grid=policy.grid)  # wait at cost 1, or finish at risk 1 + 1
    assert (policy.problem.end_states.tolist(), rg.evaluate(env, policy).cost) == ([1], 3)
    assert rg.evaluate(make(policy.problem, 2, grid=policy.grid), policy).cost == 0


def test_a_plan_of_version_3():
    plan = planners.Plan.load(STORED / "plan-3.npz")  # pay 1 or risk 1, for ever, at discount 0.5
    env = make(plan.problem, 0.75, grid=plan.grid, on_infeasible="raise")
    assert [plan.value(0, 0.75), rg.evaluate(env, plan).cost] == pytest.approx([1.25] * 2)


@pytest.mark.parametrize("suffix", ["json", "csv", "npz"])
def test_variables_extra_costs_and_unexplored_states_of_version_4(suffix):
    problem = rg.load_problem(STORED / f"problem-4-named.{suffix}")
    assert problem == named_problem()
    with pytest.raises(rg.InputError, match="never explored"):
        problem.replace(horizon=3)


@pytest.mark.parametrize("suffix", ["json", "csv", "npz"])
def test_counts_and_noise_of_version_4(suffix):
    problem = rg.load_problem(STORED / f"problem-4-counted.{suffix}")
    assert (counts_of(problem).tolist(), noisy_columns(problem)) == ([3, 1, 2], ("cost",))
    assert problem.outcomes().cost.tolist() == [2, 5, 7.5]


@pytest.mark.parametrize(
    ("name", "shape", "kinds", "expected"),
    [
        ("one", "horizon", "cvar", [2.6671226753, 4.6759556191]),
        ("two", "off-lattice", "total visit", [2.4330335001, 0.293, 0.4613748573]),
    ],
)
def test_solutions_of_version_4(name, shape, kinds, expected, tmp_path):
    found, trip = planners.Solution.load(STORED / f"solution-4-{name}.npz"), Trip(shape)
    assert (found.problem, found.randomised) == (trip.problem, name == "two")
    assert found.limits == tuple(trip.limits(kinds.split()))
    # The file holds a recipe for the states with their memory, which must give the same ones.
    exact = rg.evaluate(found.env, found.policy)
    rg.save_policy_table(found.env, found.policy, tmp_path / "table.csv")
    listed = figures(trip.episodes(by_table(tmp_path / "table.csv", trip)), kinds)
    for own in ([found.cost, *found.values], [exact.cost, *exact.limits], listed):
        assert own == pytest.approx(expected, abs=1e-9)


def test_an_agent_of_version_2_within_limits():
    agent = planners.StoredAgent.load(STORED / "agent-2-limits.npz")
    exact = rg.evaluate(agent.make_env(), agent)
    assert [exact.cost, *exact.limits] == pytest.approx([2.4330335001, 0.293, 0.4613748573])


@pytest.mark.parametrize(
    ("name", "limit"), [("mean", "mean(risk_cost) <= 1"), ("cvar", "cvar(risk_cost,0.2) <= 6")]
)
def test_a_comparison_within_a_limit_resumes(name, limit, tmp_path):
    out = shutil.copytree(STORED / f"comparison-2-{name}", tmp_path / "out")
    (run,) = (out / "runs").iterdir()
    stored, pump = run.read_bytes(), rg.load_problem("pump", horizon=4)
    comparison = planners.compare(pump, ["unconstrained"], limit=limit, out=out, episodes=100)
    assert comparison.rows()[1]["cost"] == pytest.approx(0.51)
    assert run.read_bytes() == stored


def test_pickled_results_of_the_last_release_still_open(paper):
    table, exact, validation, traces, episodes = pickle.loads(
        (STORED / "pickled-results-4.pkl").read_bytes()
    )
    assert rg.evaluate(paper, table) == exact == validation.exact
    assert f"{exact.cost:.7g}" in str(exact) and "nested risk" in str(validation)
    assert len(traces.totals.costs) == len(episodes.costs) == 2

"""One front door and one result, for a budget and for limits."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.limits.extension import Extension
from tests.limits.trips import Road, case, figures, through
from tests.support import assert_mean_is, problem_from_rows, riskdp, riskdp_json

STORED = Path(__file__).parents[1] / "stored"


def test_a_budget_gives_a_solution(paper, tmp_path):
    found = planners.solve_within(paper, budget=1.2)
    best = planners.solve_exact(paper).value(0, 1.2)
    assert found.lower_bound <= best + 1e-9 and found.cost == pytest.approx(best)
    assert (found.budget, found.limits, found.randomised) == (1.2, (), False)
    found.save(tmp_path / "found.npz")
    again = planners.Solution.load(tmp_path / "found.npz")
    assert str(again) == str(found) and planners.Plan.load(tmp_path / "found.npz").budget == 1.2
    result = again.validate(2000, margin=0.01)
    assert (result.verdict, result.budget) == ("satisfied", 1.2)
    assert result.exact == rg.evaluate(found.env, found.policy)
    assert len(again.simulate().costs) == 1000
    assert_mean_is(again.simulate(20_000, seed=1).costs, best)


@pytest.mark.parametrize("settings", [{}, {"horizon": math.inf, "discount": 0.9}])
def test_a_budget_and_the_same_mean_get_one_policy(settings):
    pump = rg.load_problem("pump", risk="expectation", **settings)
    for_budget = planners.solve_within(pump, budget=3.6)
    for_limit = planners.solve_within(pump, "mean(risk_cost) <= 3.6")
    assert for_limit.cost == pytest.approx(for_budget.cost, rel=1e-9)
    assert settings or for_limit.cost <= 8.385
    controls = [rg.trace(pump, found, 300).controls for found in (for_budget, for_limit)]
    assert np.array_equal(*controls)
    released = rg.evaluate(for_limit.env, for_limit.policy)
    assert (released.cost, *released.limits) == pytest.approx((for_limit.cost, *for_limit.values))


def test_a_coin_within_a_budget():
    rows = [(0, 0, 0, 1, 0, 1), (0, 1, 0, 1, 1, 0)]
    found = planners.solve_within(problem_from_rows(rows), budget=0.25, randomised=True)
    assert found.cost == pytest.approx(0.75) and found.randomised
    with pytest.raises(rg.InputError, match="tosses no coin"):
        planners.solve_within(problem_from_rows(rows, risk="worst"), budget=1, randomised=True)


def test_the_requirement_is_of_one_kind(paper):
    with pytest.raises(rg.InputError, match="give a requirement"):
        planners.solve_within(paper)
    with pytest.raises(rg.InputError, match="not both"):
        planners.solve_within(paper, "mean(cost) <= 9", budget=1.2)


@pytest.mark.parametrize("kinds", ["cvar", "mean visit"])
def test_a_loaded_solution_needs_no_extended_problem(kinds, tmp_path, monkeypatch):
    trip, found = case("horizon", kinds)
    found.save(tmp_path / "found.npz")
    monkeypatch.setattr(Extension, "__init__", lambda *_: pytest.fail("it was built"))
    again = planners.Solution.load(tmp_path / "found.npz")
    expected = figures(trip.episodes(through(again.controller())), kinds)
    assert [again.cost, *again.values] == pytest.approx(expected)
    assert again.validate(100).exact.limits == pytest.approx(expected[1:])
    assert not again.validate(500, world=Road(trip, again.problem)).breached
    assert_mean_is(again.simulate(5000).costs, expected[0])


@pytest.mark.parametrize("path", sorted(STORED.glob("solution-*.npz")), ids=lambda path: path.stem)
def test_every_stored_solution_has_the_verbs(path, tmp_path):
    found = planners.Solution.load(path)
    found.save(tmp_path / "again.npz")
    for each in (found, planners.Solution.load(tmp_path / "again.npz")):
        result = each.validate(100)
        assert result.exact_within_budget and result.exact.cost == pytest.approx(found.cost)
        assert rg.evaluate(each.env, each.policy).cost == pytest.approx(found.cost)
        start = each.problem.state_labels[each.problem.start_states[0]]
        assert each.controller().reset(start) is not None


RULES = """
def always_run(state):
    return "run"

def broken(state):
    return state.wear
"""
SPILL = "chance(total(risk_cost) > 0) <= 5%"


def test_the_commands_take_a_policy_of_the_users(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("site_rules.py").write_text(RULES)
    pump = rg.load_problem("pump")
    rows, law = pump.outcomes(), pump.initial_distribution
    is_clean = (rows.control == pump.control_number("run")) & (rows.risk_cost == 0)
    for _ in range(12):
        law = np.bincount(rows.next_state, is_clean * rows.probability * law[rows.state])

    options = "pump", "--policy", "site_rules:always_run"
    checked = riskdp_json("validate", *options, "--limit", SPILL, status=1)
    assert checked["limits"][0]["exact_range"] == pytest.approx([1 - law.sum()] * 2)
    sampled = riskdp_json("simulate", *options, "--limit", SPILL, "--animation", "a.gif")
    assert sampled["limits"][0]["value"] == pytest.approx(1 - law.sum())
    # A budget that no policy could keep is a verdict here, and no reason to refuse.
    assert riskdp_json("validate", *options, "--budget", -1, status=1)["verdict"] == "violated"
    assert "exact nested risk is" in riskdp("simulate", *options, "--report", "r.html").stdout
    riskdp("validate", *options, "--budget", 500, "--report", "r.html")
    for more, words in [
        (options, "--limit or --budget"),
        ((*options, "--budget", 1, "--gap", "1%"), "--gap does not apply"),
        (("pump", "--policy", "site_rules:broken", "--budget", 1), "(site_rules.py, line 6)"),
        (("pump", "--policy", "site_rules:none", "--budget", 1), "cannot load the policy"),
    ]:
        assert words in riskdp_json("validate", *more, status=2)["error"]


@pytest.mark.parametrize("made_for", [("--budget", 12), ("--limit", "cvar(risk_cost, 0.1) <= 12")])
def test_a_saved_solution_is_judged_by_other_limits(made_for, tmp_path):
    riskdp("solve", "pump", *made_for, "--out", tmp_path / "pump.plan")
    found = planners.Solution.load(tmp_path / "pump.plan")
    spills = found.simulate(50_000).risk_costs > 0
    for problem in ([], ["pump"]):
        options = *problem, "--plan", tmp_path / "pump.plan", "--limit", SPILL, "--episodes", 100
        (check,) = riskdp_json("validate", *options, status=1)["limits"]
        assert_mean_is(spills, check["exact"])


def test_the_stored_agent_of_version_3():
    agent = planners.StoredAgent.load(STORED / "agent-3.npz")
    found = planners.Solution.load(STORED / "solution-5-one.npz")
    result = rg.evaluate(found.problem, agent)
    assert (result.cost, *result.limits) == pytest.approx((found.cost, *found.values))


def test_the_stored_snapshot():
    controller = planners.Solution.load(STORED / "solution-5-coin.npz").controller()
    saved = json.loads((STORED / "snapshot-1.json").read_text())
    assert controller.restore(saved) in ("run", "slow", "repair") and controller.snapshot() == saved

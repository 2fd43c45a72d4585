import csv
import functools

import numpy as np
import pytest
from PIL import Image

import planners
import riskdp_gym as rg
from riskdp_gym.evaluation.running import decisions
from tests import reference
from tests.support import make, riskdp, riskdp_json, staged_problem


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def follow(rows, measure, g, h):
    """The cost and nested risk of an exported table, with no code of the product."""

    @functools.cache
    def values(stage, state, budget):
        own = [
            r for r in rows if (r["stage"], r["state"], r["budget"]) == (str(stage), state, budget)
        ]
        assert len({row["control"] for row in own}) == 1
        after = np.array(
            [
                (float(row["terminal cost"]), float(row["terminal risk cost"]))
                if row["terminal cost"]
                else values(stage + 1, row["next state"], row["next budget"])
                for row in own
            ]
        )
        p, c, d = np.array(
            [[row[k] for k in ("probability", "cost", "risk cost")] for row in own], float
        ).T
        return p @ (c + g * after[:, 0]), reference.risk(measure, d + h * after[:, 1], p)

    return values(0, rows[0]["state"], rows[0]["budget"])


def test_an_exported_table_runs_the_plan(tmp_path):
    problem, table = staged_problem(5, "cvar:0.4", 6), tmp_path / "policy.csv"
    rg.save_problem(problem, tmp_path / "p.json")
    options = "--budget", np.mean(rg.budget_range(problem)), "--policy-table", table
    solved, rows = riskdp_json("solve", tmp_path / "p.json", *options), read(table)
    assert follow(rows, "cvar:0.4", 0.9, 0.7) == pytest.approx((solved["cost"], solved["risk"]))
    assert rows[0]["control"] == solved["first_control"]
    for stage in map(str, range(6)):
        masses = [float(r["visits"]) * float(r["probability"]) for r in rows if r["stage"] == stage]
        assert sum(masses) == pytest.approx(1)


def test_a_huge_table_is_announced_before_it_is_written(tmp_path, paper_plan, monkeypatch):
    monkeypatch.setattr(decisions, "_HUGE", 5)
    with pytest.raises(
        rg.RiskDPWarning, match=r"will have .* rows"
    ):  # notes are errors in the tests
        rg.save_policy_table(make(grid=paper_plan.grid), paper_plan, tmp_path / "t.csv")
    assert not (tmp_path / "t.csv").exists()


def test_traces_follow_the_plan_and_add_up_to_the_simulated_totals():
    problem = staged_problem(1, "worst", 4)
    plan = planners.solve(problem, 8)
    env = make(problem, grid=plan.grid)
    traces, totals = rg.trace(env, plan, 50, seed=3), rg.simulate(env, plan, 50, seed=3)
    assert traces.costs @ 0.9 ** np.arange(4) == pytest.approx(totals.costs)
    assert traces.risk_costs @ 0.7 ** np.arange(4) == pytest.approx(totals.risk_costs)
    for (episode, stage), control in np.ndenumerate(traces.controls):
        state, reached = traces.states[episode, stage : stage + 2]
        index = plan.grid.budgets(state, stage).tolist().index(traces.budgets[episode, stage])
        assert plan.predict([stage, state, index])[0][0] == control
        assert reached in problem.outcomes(state, control, stage).next_state


@pytest.mark.parametrize("policy", ["plan", "unconstrained"])
def test_simulate_writes_steps_figures_and_an_animation(tmp_path, policy):
    files = (
        "--out",
        tmp_path / "s.csv",
        "--animation",
        tmp_path / "a.gif",
        "--figures",
        tmp_path / "f",
    )
    options = "cliff-walk", "--horizon", 9, "--policy", policy, "--episodes", 40
    document, rows = riskdp_json("simulate", *options, *files), read(tmp_path / "s.csv")
    totals = np.array([row["cost"] for row in rows], float).reshape(40, 9).sum(axis=1)
    assert document["total_cost"]["mean"] == pytest.approx(totals.mean())
    assert document["total_cost"]["cvar_5"] == pytest.approx(np.sort(totals)[-2:].mean())
    assert {row["control"] for row in rows} <= {"left", "down", "right", "up"}
    assert Image.open(tmp_path / "a.gif").n_frames == 10
    assert len(list((tmp_path / "f").glob("*.png"))) == 6 + (policy == "plan")
    assert "None of them is the nested risk" in riskdp("simulate", *options).stdout


def test_a_controller_takes_labels():
    rows = [0, 0, 1], [0, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 0], [1, 0, 1]
    labels = {"state_labels": ["good", "worn"], "control_labels": ["run", "mend"]}
    plan = planners.solve_exact(rg.RiskMDP(rows, horizon=2, risk="worst", **labels))
    controller = rg.Controller(make(plan.problem, 1, grid=plan.grid), plan)
    assert (controller.reset("good"), controller.control_label) == (1, "mend")
    assert (controller.step("good", -1), controller.control_label) == (0, "run")
    with pytest.raises(rg.InputError, match="no state has the label 'new'"):
        controller.reset("new")

import dataclasses

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from scripts import learners, paper_study
from scripts.benchmarks.enumeration import enumerate_values
from scripts.benchmarks.peers import milp_backup


def test_the_papers_study(paper, tmp_path):
    true = planners.solve_exact(paper)
    plans = [planners.solve(paper, regions, "full") for regions in (5, 20, 150, 1000)]
    rows = [paper_study.study(paper, plan, true) for plan in plans]
    assert [row.mean_error for row in rows[:3]] == pytest.approx([0.80, 0.165, 0.024], rel=0.03)
    assert [row.largest_error for row in rows[2:]] == pytest.approx([0.73, 0.69])
    assert all(row.bound_holds for row in rows)
    assert len(paper_study.draw(plans, true, rows).axes) == 5


@pytest.mark.parametrize("vectorised", [False, True])
def test_the_benchmarks_enumeration_agrees_with_the_planner(vectorised):
    problem = rg.load_problem("random", states=12, horizon=8)
    plan = planners.solve(problem, 60)
    ours = [[plan.value(x, budget) for budget in plan.grid.budgets(x)] for x in range(12)]
    assert enumerate_values(problem, plan.grid, vectorised) == pytest.approx(
        np.array(ours), rel=1e-10
    )


@pytest.mark.parametrize(("risk", "tail"), [("expectation", 1.0), ("cvar:0.3", 0.3)])
def test_highs_agrees_with_the_planner_beyond_the_reach_of_enumeration(risk, tail):
    plan = planners.solve(rg.load_problem("random", states=8, outcomes=6, horizon=5, risk=risk), 30)
    for budget in plan.grid.budgets(0)[3::8]:
        assert milp_backup(plan, 0, 0, budget, tail) == pytest.approx(
            plan.value(0, budget), abs=1e-5
        )


def test_the_table_of_learners(tmp_path):
    safe = planners.Learner("safe", lambda *_: np.ones((3, 3)), [rg.ControlOnly])
    comparison = learners.compare_on("paper", [safe], tmp_path, regions=20, seeds=2, episodes=100)
    best = planners.solve_exact(comparison.plan.problem).value(0, comparison.budget)
    regret = (11.59 - best) / (11.59 - 6.36)
    assert f"| `safe` | {regret:.1%} ± 0.0% |" in learners.table({"paper": comparison})
    assert learners.breaches(comparison) == [False, False]
    assert all(learners.breaches(dataclasses.replace(comparison, budget=0.9)))

import csv
import json
from importlib.metadata import version

import pytest

import planners
import riskdp_gym as rg
from tests.support import riskdp, riskdp_json

PAPER = ("paper", "--budget", 1.2, "--regions", 20)


def test_the_demo_confirms_the_constraint():
    assert "Satisfied" in riskdp("demo").stdout
    document = riskdp_json("demo")
    assert (document["exact_cost"], len(document["episode"])) == (pytest.approx(8.48), 3)


def test_version_and_problems(tmp_path):
    assert version("riskdp-gym") in riskdp("--version").stdout
    assert "riskdp_gym/FrozenLake-v0" in riskdp("problems").stdout
    assert len(riskdp_json("problems")["problems"]) == 9
    riskdp("problems", "random", "--set", "states=5", "--out", tmp_path / "p.tsv")
    assert rg.load_problem(tmp_path / "p.tsv") == rg.load_problem("random", states=5)


def test_solve_with_a_budget():
    document = riskdp_json("solve", *PAPER)
    numbers = [document[key] for key in ("cost", "lower_bound", "budget", "min_risk")]
    assert numbers == pytest.approx([8.57, 8.48, 1.2, 0.97267807])
    assert document["risk"] <= 1.2
    assert document["exact"] is True
    assert "costs 8.57" in riskdp("solve", *PAPER).stdout


def test_solve_without_a_budget_shows_budgets_that_can_be_typed(paper):
    document = riskdp_json("solve", "paper", "--grid", "exact", "--start", 1)
    assert [document[key] for key in ("cost", "risk", "budget", "lower_bound")] == [None] * 4
    assert len(document["frontier"]) == 88
    plan, lines = (
        planners.solve_exact(paper),
        riskdp("solve", "paper", "--grid", "exact").stdout.splitlines(),
    )
    rows = [[float(cell) for cell in line.split()] for line in lines if line[1:2] == "."]
    assert len(rows) == 11
    assert all(plan.value(0, budget) == pytest.approx(cost) for budget, cost, _ in rows)


@pytest.mark.parametrize("grid", ["uniform", "random", "adaptive", "exact"])
def test_each_grid_refines_to_a_gap(grid):
    document = riskdp_json("solve", "paper", "--budget", 1.4, "--grid", grid, "--gap", "1%")
    assert document["gap"] <= 0.01
    assert document["gap_stopped"] is None
    assert 6.87 - 1e-9 <= document["cost"] <= 6.87 + 0.01 * (11.59 - 6.36)


def test_a_gap_out_of_reach_says_where_it_stopped():
    result = riskdp("solve", "paper", "--gap", "0.01%", "--max-points", 5, "--json")
    assert "with 5 points" in json.loads(result.stdout)["gap_stopped"]
    assert "was not met" in result.stderr


def test_a_saved_plan_is_validated_without_solving(tmp_path):
    plan, frontier = tmp_path / "my.plan", tmp_path / "frontier.csv"
    solved = riskdp_json("solve", *PAPER, "--out", plan, "--frontier", frontier)
    exported = csv.DictReader(frontier.read_text().splitlines())
    assert [{key: float(cell) for key, cell in row.items()} for row in exported] == solved[
        "frontier"
    ]
    for problem in ((), ("paper",)):
        checked = riskdp_json("validate", *problem, "--plan", plan, "--budget", 1.2)
        assert (checked["verdict"], checked["exact_cost"]) == ("satisfied", solved["cost"])
    assert "another problem" in riskdp("validate", "frozen-lake", "--plan", plan, status=2).stderr
    assert (
        "would overwrite" in riskdp("validate", "--plan", plan, "--report", plan, status=2).stderr
    )


@pytest.mark.parametrize("options", [("--threshold", 1.1), ("--policy", "unconstrained")])
def test_a_violation_has_status_1(options):
    assert riskdp_json("validate", *PAPER, *options, status=1)["verdict"] == "violated"


@pytest.mark.parametrize("command", ["solve", "validate", "compare"])
def test_an_infeasible_budget_has_status_3_and_gives_the_least_risk(command):
    assert "0.97267806" in riskdp(command, "paper", "--budget", 0.5, status=3).stderr
    assert "least risk" in riskdp_json(command, "paper", "--budget", 0.5, status=3)["error"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve missing.json", "missing.json: no such file"),
        ("solve papr", "built-in problem"),
        ("solve paper --risk var:0.1", "unknown risk measure"),
        ("solve paper --start 7", "the labels are 0, 1, 2"),
        ("solve paper --budget nan", "--budget must be a number"),
        ("solve paper --regions 0", "regions must be"),
        ("solve paper --regions 99999999999999", "GB of memory"),
        ("solve paper --grid fine", "uniform, random, adaptive, exact"),
        ("solve paper --grid exact --regions 5", "--regions does not apply"),
        ("solve paper --gap 5", "such as 0.01 or 1%"),
        ("solve paper --set oops", "NAME=VALUE"),
        ("solve paper --out no/such/folder", "does not exist"),
        ("validate", "give a PROBLEM"),
        ("validate paper --confidence 95", "such as 0.95"),
        ("compare paper --agents ppo,dpo", "unknown agent 'dpo'"),
        ("compare paper --steps 3", "steps must be"),
    ],
)
def test_bad_input_has_status_2_and_names_the_cause(arguments, message):
    assert message in riskdp(*arguments.split(), status=2).stderr


def test_a_table_with_awkward_labels(tmp_path):
    label = "[bold]:smile:[/red]"
    path = tmp_path / "t.csv"
    path.write_text(
        f"state,control,next state,p,cost,risk\nx,a,x,1,0,0\n{label},a,\x1b[2Jend,1,2,1\n"
    )
    result = riskdp("solve", path, "--horizon", 2, "--risk", "worst", "--start", label)
    assert f"from state {label}" in result.stdout
    assert "no trade-off" in result.stdout
    assert "\\x1b[2Jend: taken as absorbing" in result.stderr


def test_compare_takes_agents_by_commas_or_spaces():
    document = riskdp_json("compare", *PAPER, "--agents", "penalty,random", "unconstrained")
    assert [row["agent"] for row in document["rows"]] == [
        "plan",
        "penalty",
        "random",
        "unconstrained",
    ]
    assert (
        "Over budget by their exact risk: unconstrained"
        in riskdp("compare", *PAPER, "--agents", "unconstrained").stdout
    )


def test_a_missing_argument_is_called_that():
    assert "Missing argument" in riskdp("solve", status=2).output

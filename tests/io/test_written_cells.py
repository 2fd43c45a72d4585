"""In the tables that we write, a number is a number and no text is a formula."""

import csv

import numpy as np
import openpyxl
import pytest

import riskdp_gym as rg
from riskdp_gym.io.tables.writer import write_rows
from tests.support import make_plain

NUMBERS = ["-10", "-0.5", "-1e-05", "20"]
GUARDED = ["-inf", "-0", "-007", "-0.50", "+5", "-1+1", "-1e5", "=1", "'-10", "-" + "9" * 16]


def problem_with(controls):
    count = len(controls)
    rows = [[0] * count, range(count), [0] * count, [1] * count, [0] * count, [0] * count]
    extras = {"=1+1": range(count), "\u00e9nergie": range(count)}
    return rg.RiskMDP(
        rows,
        horizon=1,
        risk="worst",
        state_labels=[-3],
        control_labels=controls,
        extra_costs=extras,
    )


def cells_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


@pytest.mark.parametrize("name", ["p.csv", "p.tsv"])
def test_a_problems_table(name, tmp_path):
    problem = problem_with(NUMBERS + GUARDED)
    rg.save_problem(problem, tmp_path / name)
    rows = cells_of(tmp_path / name)
    assert ["# controls", *NUMBERS, *("'" + label for label in GUARDED)] in rows
    assert rows[-problem.n_controls][:3] == ["-3", "-10", "-3"]
    assert not any(cell.startswith("=") for row in rows for cell in row)
    assert rg.load_problem(tmp_path / name) == problem


def test_a_number_that_an_earlier_release_guarded_reads_the_same(tmp_path):
    text = "state,control,next state,probability,cost,risk cost\n'-3,'-10,-3,1,0,0\n"
    (tmp_path / "p.csv").write_text(text)
    problem = rg.load_problem(tmp_path / "p.csv", horizon=1, risk="worst")
    assert (problem.state_labels, problem.control_labels) == (("-3",), ("-10",))


def test_a_policy_table(tmp_path):
    env = make_plain(problem_with([-10]))
    for name in ("t.csv", "t.xlsx"):
        rg.save_policy_table(env, np.zeros((1, 1), int), tmp_path / name)
    header, row = cells_of(tmp_path / "t.csv")
    assert (row[header.index("control")], header[-2]) == ("-10", "'=1+1")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")  # the header is not ASCII
    header, row = openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows
    assert row[[cell.value for cell in header].index("control")].value == -10
    assert (header[-2].value, header[-2].data_type) == ("=1+1", "s")


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_labels_and_headings_read_back_equal(name, tmp_path):
    labels = [*NUMBERS, "-1.0", "1e+16", "-inf", "+5", "'-10"]
    header = "state", "control", "next state", "probability", "cost", "risk cost", "-a", "+a"
    write_rows(tmp_path / name, [("s", label, "s", 1, 0, 0, 1, 2) for label in labels], header)
    problem = rg.load_problem(tmp_path / name, horizon=1, risk="worst", extra_costs=["+a", "-a"])
    assert (list(problem.control_labels), problem.extra_costs) == (labels, ("+a", "-a"))

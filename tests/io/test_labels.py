"""One label in two spellings, and two labels that look alike."""

import warnings

import pandas as pd
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.io.logs.reader import read_log
from tests.support import problem_from_rows

COLUMNS = ["state", "control", "next state", "cost", "risk cost"]


def table(*moves):
    rows = [(x, "go", y, 1, 0, 1) for x, y in moves]
    frame = pd.DataFrame(rows, columns=[*COLUMNS, "probability"])
    return rg.load_problem(frame, horizon=10, risk="worst")


def counted(rows):
    with warnings.catch_warnings(action="ignore"):
        return rg.from_log(pd.DataFrame(rows, columns=COLUMNS), horizon=2, risk="worst")


@pytest.mark.parametrize(
    ("written", "reached", "label"),
    [
        ("1.0", "1", "1"),
        ("0.3", "0.30000000000000004", "0.3"),
        ("0.30000001192092896", "0.3", "0.3"),
        ("1", "0.9999999999999999", "1"),
        ("0", "5.551115123125783e-17", "0"),
        ("0", "-0.0", "0"),
    ],
)
def test_a_number_is_one_state_however_a_program_printed_it(written, reached, label):
    problem = table(("first", reached), (written, "first"))
    assert problem.state_labels == ("first", label)
    assert planners.solve(problem).frontier()[1][-1] == 10


def test_other_spellings_of_a_number_are_one_state_unless_both_have_rows():
    with pytest.warns(rg.RiskDPWarning, match="'0,50' was read as '0.5'"):
        assert table(("a", "0,50"), ("0.5", "a")).n_states == 2
    for one, other in (
        ("1.1", "1.10"),
        ("01", "1"),
        ("-1", "1"),
        ("s", "s'"),
        ("0.3", "0.3000001"),
    ):
        assert table((one, other), (other, one)).n_states == 2
    assert table(("1700000000.123456", "a"), ("a", "a"), ("1700000000.123457", "a")).n_states == 3


def test_declared_labels_stay_apart(tmp_path):
    labels = ["1", "1.0", "0.3", "0.30000000000000004", "run", "RUN"]
    problem = problem_from_rows([(x, 0, 5 - x, 1, x, 0) for x in range(6)], state_labels=labels)
    rg.save_problem(problem := problem.replace(initial_state=3), tmp_path / "p.csv")
    assert rg.load_problem(tmp_path / "p.csv") == problem


@pytest.mark.parametrize(
    "slip", ["RUN", "run.", "\uff52\uff55\uff4e", "ru\u200bn", "'run'", "**run**"]
)
@pytest.mark.parametrize("column", [0, 1])
def test_a_slip_in_one_row_of_a_log_is_refused_by_both_spellings(slip, column):
    rows = [["run", "run", "run", 1, 0] for _ in range(4)]
    model = counted(rows)
    rows[0][column] = slip
    frame = pd.DataFrame(rows, columns=COLUMNS)
    for reading in (lambda: counted(rows), lambda: read_log(frame, model)):
        with pytest.raises(rg.InputError, match="row 0") as caught:
            reading()
        assert f"{slip!r} differs from 'run'" in str(caught.value)


def test_well_used_labels_that_look_alike_still_load():
    rows = [("s", control, "s", 1, 0) for control in ("a", "A", "-1", "1")] * 5
    assert counted(rows).control_labels == ("a", "A", "-1", "1")

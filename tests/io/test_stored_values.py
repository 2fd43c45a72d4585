"""Version 5 of the formats: the user's own values, and the added end state."""

import dataclasses
import enum
import json
import math
import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.io.stored.versions import version_for
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.user_values import find_control, find_state, user_controls, user_states
from tests.support import make

STORED = Path(__file__).parents[1] / "stored"
SUFFIXES = ["json", "npz", "csv", "tsv"]


class Tank(NamedTuple):
    level: float
    is_open: bool


@dataclasses.dataclass(frozen=True)
class Order:
    size: int
    supplier: str


class Sky(enum.Enum):
    CLEAR = 1
    DARK = 2


def moves_between(states, controls):
    """Each control leads to its own state."""

    def step(_, control):
        position = controls.index(control)
        yield 1, states[position], -position, position

    return rg.from_function(step, states[0], controls, horizon=2)


def sample():
    return moves_between([Tank(0.5, False), Tank(-2.0, True)], [Order(0, "=a"), Order(20, "b")])


def reloaded(problem, path):
    rg.save_problem(problem, path)
    return rg.load_problem(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "values",
    [
        [False, True],
        [0, 20],
        [-0.5, 1.0, 1e-20, math.inf],
        ["0", "20"],
        [None, 10**30, " a", 'b,"c"\n\u00e9'],
        [Fraction(1, 3), Decimal("0.10")],
        [(0, 1), (1, (2.5, "x")), ()],
        [{"a": 1, "b": [True]}, {3: frozenset("xy")}],
        [Tank(0.1, True), Tank(2, False), "done"],
        [Order(1, "a"), Order(2, "b")],
        [(x, "-" * 300) for x in range(30)],
    ],
    ids=lambda values: repr(values)[:20],
)
def test_values_survive_a_file(values, suffix, tmp_path):
    problem = moves_between(values, values)
    loaded = reloaded(reloaded(problem, tmp_path / f"p.{suffix}"), tmp_path / f"p.{suffix}")
    assert loaded == problem
    for given in (user_states(loaded), user_controls(loaded), loaded.control_values):
        assert list(given) == values
        assert [type(value).__name__ for value in given] == [type(v).__name__ for v in values]
    for value, twin in zip(values, pickle.loads(pickle.dumps(loaded.state_values)), strict=True):
        position = values.index(value)
        assert (find_state(loaded, value), find_control(loaded, value)) == (position, position)
        assert find_state(problem, twin) == position


def test_a_loaded_plan_gives_the_control_itself(tmp_path):
    planners.solve(moves_between([0, 1], [True, False]), 4).save(tmp_path / "plan.npz")
    plan = planners.Plan.load(tmp_path / "plan.npz")
    controller = rg.Controller(make(plan.problem, 2, grid=plan.grid), plan)
    controller.reset(0)
    assert controller.control is False


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_other_objects_load_as_labels_with_a_note(suffix, tmp_path):
    with pytest.warns(rg.RiskDPWarning, match="own states were objects that a file cannot hold"):
        loaded = reloaded(moves_between(list(Sky), [0, 20]), tmp_path / f"p.{suffix}")
    assert (user_states(loaded), user_controls(loaded)) == (("CLEAR", "DARK"), (0, 20))
    assert find_state(loaded, Sky.DARK) == 1


def test_only_what_needs_version_5_gets_it():
    assert version_for(moves_between(["new", "worn"], ["run", "mend"])) == 4
    assert version_for(moves_between(["new", "end"], ["run", "mend"])) == 5
    assert version_for(moves_between(["new", "worn"], [0, 20])) == 5


@pytest.mark.parametrize("name", ["problem-5.json", "problem-5.csv", "problem-5.npz", "plan-5.npz"])
def test_the_values_of_version_5(name):
    path = STORED / name
    problem = planners.Plan.load(path).problem if "plan" in name else rg.load_problem(path)
    assert problem == sample()
    assert [(tank.level, tank.is_open) for tank in user_states(problem)] == [(0.5, 0), (-2, 1)]
    assert {Order(20, "b"): "found"}[problem.control_values[1]] == "found"
    assert problem.control_values[0].supplier == "=a"


@pytest.mark.parametrize("suffix", ["json", "csv", "npz"])
def test_the_observations_and_the_added_end_of_version_5(suffix):
    problem = rg.load_problem(STORED / f"problem-5-observed.{suffix}")
    np.testing.assert_equal(user_states(problem), (np.array([0, 1]), np.array([2, 3]), "end"))
    assert added_end_mask(problem).tolist() == [False, False, True]


def test_values_follow_their_labels_when_a_table_is_reordered(tmp_path):
    rg.save_problem(moves_between(["a", "b"], [0, 20]), path := tmp_path / "p.csv")
    path.write_text(path.read_text().replace("# controls,0,20", "# controls,20,0"))
    assert rg.load_problem(path).control_values == (20, 0)


def test_values_follow_labels_that_a_spreadsheet_has_respelled(tmp_path):
    rg.save_problem(moves_between([0.5, 1e-20], [False, True]), path := tmp_path / "p.tsv")
    lines = [
        line if "user values" in line else line.replace("False", "FALSE").replace(".", ",")
        for line in path.read_text().splitlines()
    ]
    path.write_text("\n".join(lines))
    loaded = rg.load_problem(path)
    assert (loaded.state_labels[0], loaded.control_labels[0]) == ("0,5", "FALSE")
    assert (loaded.state_values, loaded.control_values) == ((0.5, 1e-20), (False, True))


def test_values_typed_without_quotation_marks_around_them(tmp_path):
    rg.save_problem(moves_between(["a", "b"], ["off", "on"]), path := tmp_path / "p.csv")
    rows = '# user values,source,function\n# user values, controls, {"off": 0, "on": 1.5},,\n'
    path.write_text(rows + path.read_text())
    assert rg.load_problem(path).control_values == (0, 1.5)


def with_control(plain):
    return {"user_values": {"source": "function", "controls": {"0": 0, "20": plain}}}


@pytest.mark.parametrize("suffix", ["json", "npz"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"added_end": "a"}, "must be the last state"),
        ({"added_end": True}, "given by its label"),
        ({"user_values": [1]}, "just a source, states and controls"),
        ({"user_values": {"source": ["function"]}}, "function or environment"),
        ({"user_values": {"source": "function", "states": [0, 1]}}, "map each label"),
        ({"user_values": {"source": "function", "states": {"a": 0}}}, "'b' is in only one"),
        (with_control(0), "0 and 20 have the same user value"),
        (with_control(math.nan), "control 20 is damaged"),
        (with_control({"pickle": "x"}), "control 20 is damaged"),
        (with_control({"fraction": [1, 0]}), "control 20 is damaged"),
        (with_control({"decimal": "x"}), "control 20 is damaged"),
        (with_control({"decimal": "NaN"}), "control 20 is damaged"),
        (with_control({"dict": [[{"list": []}, 1]]}), "control 20 is damaged"),
        (with_control({"array": [1], "type": "object", "shape": [1]}), "no type of array"),
        (with_control({"array": [1.5], "type": "int8", "shape": [1]}), "not of the type"),
        (with_control({"array": [1], "type": "int8", "shape": [2]}), "control 20 is damaged"),
        (with_control({"dataclass": "A", "fields": {"a=1": 1}}), "plain names"),
        (with_control({"dataclass": "A", "fields": {"__class__": 1}}), "plain names"),
        (with_control({"named tuple": "A", "fields": {"def": 1}}), "control 20 is damaged"),
    ],
)
def test_damage_is_refused(damage, message, suffix, tmp_path):
    rg.save_problem(moves_between(["a", "b"], [0, 20]), path := tmp_path / f"p.{suffix}")
    if suffix == "json":
        path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    else:
        arrays = dict(np.load(path))
        header = json.dumps(json.loads(arrays["header"].tobytes()) | damage)
        np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(rg.InputError, match=message):
        rg.load_problem(path)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("# user values,controls,{", "line 1, .*not a JSON object"),
        ("# user values,controls", "needs 2 values"),
        ('# user values,controls,"{""0"": 1}"', "gives '0' another value"),
        ("# user values,source,environment", "something else of the source"),
        ("# user values,colours,{}", "just a source, states and controls"),
        ("# added end,a", "must be the last state"),
    ],
)
def test_damaged_rows_are_refused(row, message, tmp_path):
    rg.save_problem(moves_between(["a", "b"], [0, 20]), path := tmp_path / "p.csv")
    path.write_text(f"{row}\n{path.read_text()}")
    with pytest.raises(rg.InputError, match=message):
        rg.load_problem(path)

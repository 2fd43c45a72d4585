import pytest

import riskdp_gym as rg
from tests.support import problem_from_rows

TYPED = """{
  "horizon": 2, "risk": "cvar:0.5", "order": "control-first",
  "transitions": [[["1/4", "75%"], [0, 1]], [[1, 0], [1, 0]]],
  "cost": [[1, "inf"], [3, 4]],
  "risk_cost": [[0, 0], [2, 1]],
  "state_labels": ["a", "b"], "initial_state": "b"
}"""
KEYS = """horizon risk transitions cost risk_cost initial_state state_labels control_labels
terminal_cost admissible layout order stage stages period"""


@pytest.fixture
def read(tmp_path):
    def load(text, encoding="utf-8", **settings):
        (tmp_path / "p.json").write_text(text, encoding)
        return rg.load_problem(tmp_path / "p.json", **settings)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_typed_file(read, encoding):
    rows = [(0, 0, 0, 0.25, 1, 0), (0, 0, 1, 0.75, 1, 0), (1, 0, 1, 1, 3, 2), (1, 1, 0, 1, 4, 1)]
    expected = problem_from_rows(rows, 2, "cvar:0.5", state_labels=["a", "b"], initial_state=1)
    assert read(TYPED, encoding) == expected
    assert read(TYPED, encoding, horizon=7, initial_state=0) == expected.replace(
        horizon=7, initial_state=0
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"b"\n', '"b",\n', "line [67], column .* comma"),
        ('"horizon": 2,', "", "'horizon' is missing"),
        ('"horizon": 2,', '"horizon": 2, "horizon": 3,', "given twice"),
        ('"horizon": 2,', '"version": 6,', "from a later riskdp-gym"),
        ("initial_state", "intial_state", "did you mean 'initial_state'"),
        ("[3, 4]", "[3, null]", r"cost\[1\]\[1\]: null is not a number"),
        ("[3, 4]", "[3, true]", r"cost\[1\]\[1\]: true is not a number"),
        ("[3, 4]", "[3, NaN]", "state b, control 1: cost nan"),
        ("[3, 4]", "[3]", "cost .* differ in length"),
        ("[3, 4]", "[" * 100_000, "nested deeper than the limit of 32"),
        (TYPED, "[1]", "must be a JSON object"),
    ],
    ids=range(11),
)
def test_errors_name_the_file_and_the_place(read, old, new, message):
    with pytest.raises(ValueError, match=r"p\.json: .*" + message):
        read(TYPED.replace(old, new))


@pytest.mark.parametrize("key", KEYS.split())
@pytest.mark.parametrize(
    "value", ['"zz"', "-1", "[]", "{}", "[[{}]]", "true", "1e999", '[1, [2], "x"]']
)
def test_a_value_of_the_wrong_kind_is_bad_input_not_a_crash(read, key, value):
    if (key, value) == ("terminal_cost", "{}"):  # a mapping that names no state
        return
    with pytest.raises(rg.InputError):
        read(TYPED.replace(f'"{key}"', '"comment"').replace("{", f'{{"{key}": {value},', 1))

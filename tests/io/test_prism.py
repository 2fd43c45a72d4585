import sys

import pytest
import stormpy

import planners
import riskdp_gym as rg
from tests.support import riskdp, riskdp_json

MODEL = """mdp
// A courier who may fall, and walks on afterwards.
const double slip;
module courier
  x : [0..3] init 0;
  down : bool init false;
  [hurry] x<3 & !down -> slip : (down'=true) + 1-slip : (x'=min(x+2, 3));
  [walk]  x<3 & !down -> slip/5 : (down'=true) + 1-slip/5 : (x'=x+1);
  []      down -> (down'=false);
  []      x=3 -> true;
endmodule
label "fallen" = down;
rewards "time"
  x<3 : 1;
  [walk] true : 0.5;
endrewards
rewards "wear"
  [hurry] true : 2;
  down : 3;
endrewards
"""
SETTINGS = {"horizon": 6, "risk": "expectation", "constants": "slip=0.3", "cost": "time"}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "courier.prism").write_text(MODEL)
    return tmp_path / "courier.prism"


def storm(path, formula):
    program = stormpy.instantiate_constants(stormpy.parse_prism_program(str(path)), "slip=0.3")[0]
    asked = stormpy.parse_properties(formula, program)
    model = stormpy.build_model(program, asked)
    return float(stormpy.model_checking(model, asked[0])[model.initial_states[0]])


@pytest.mark.parametrize(
    ("risk", "least"),
    [
        ({"risk_cost": "wear"}, 'R{"wear"}min=? [C<=6]'),
        ({"risk_label": "fallen"}, 'Pmin=? [F<=6 "fallen"]'),
    ],
)
def test_storms_own_answers(path, risk, least):
    problem = rg.load_problem(path, **SETTINGS | risk)
    budgets, costs = planners.solve_exact(problem).frontier()
    assert len(budgets) > 1
    assert budgets[0] == pytest.approx(storm(path, least))
    assert costs[-1] == pytest.approx(storm(path, 'R{"time"}min=? [C<=6]'))
    gain = rg.load_problem(path, **SETTINGS | risk | {"cost": None, "reward": "time"})
    most = storm(path, 'R{"time"}max=? [C<=6]')
    assert planners.solve(gain, 2).frontier()[1][-1] == pytest.approx(-most)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_an_editor_saves_it(path, encoding):
    settings = SETTINGS | {"risk_cost": "wear", "constants": {"slip": 0.3}}
    clean = rg.load_problem(path, **settings)
    path.write_bytes(
        MODEL.replace("courier who", "caf\u00e9 who").replace("\n", "\r\n").encode(encoding)
    )
    assert rg.load_problem(path, **settings) == clean


@pytest.mark.parametrize(
    ("old", "new", "settings", "message"),
    [
        ("", "", {"risk_cost": None}, "structures are 'time', 'wear', and its labels 'fallen'"),
        ("", "", {"cost": "tim"}, "no reward structure 'tim'"),
        ("", "", {"constants": None}, "the constants slip have no value"),
        ("1-slip :", "0.5 :", {}, "control hurry: the probabilities sum to 0.8"),
        ("min(x+2, 3)", "x+2", {}, "outside its declared range"),
        ("endmodule", "", {}, "Storm cannot build the model: .*12"),
        ("mdp", "ctmc", {}, "is a CTMC"),
        ("= down;", "= x=0;", {"risk_cost": None, "risk_label": "fallen"}, "starts in 'fallen'"),
    ],
)
def test_faults_are_named(path, capfd, old, new, settings, message):
    path.write_text(MODEL.replace(old, new))
    with pytest.raises(rg.InputError, match=message):
        rg.load_problem(path, **SETTINGS | {"risk_cost": "wear"} | settings)
    assert capfd.readouterr().out == ""


def test_the_command_and_the_missing_extra(path, monkeypatch):
    options = [
        "--horizon",
        "6",
        "--risk",
        "worst",
        "--cost",
        "time",
        "--risk-label",
        "fallen",
        "--constants",
        "slip=0.3",
    ]
    described = riskdp_json("problems", path, *options)
    assert sorted(described["controls"]) == ["hurry", "unnamed", "walk"]
    assert {"!down & x=0", "down & x=0", "!down & x=0 (after fallen)"} <= set(described["states"])
    monkeypatch.setitem(sys.modules, "stormpy", None)
    assert ".[prism]" in riskdp("problems", path, *options, status=2).stderr

import dataclasses
import enum
import functools
import itertools
import math
import pickle
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from riskdp_gym.io.functions import exploring, growth
from riskdp_gym.model.dynamics import steps_of
from tests.support import make_plain, riskdp, riskdp_json


class Bakery(NamedTuple):
    loaves: int
    rain: bool


START, BATCHES = Bakery(1, False), (0, 2, 3)


def day(state, batch, stage):
    for (wanted, p), (rain, q) in itertools.product(
        ((0, 0.2), (1 + stage % 2, 0.5), (3 - state.rain, 0.3)), ((False, 0.6), (True, 0.4))
    ):
        sold = min(wanted, state.loaves + batch)
        left = min(state.loaves + batch - sold, 7)
        yield p * q, Bakery(left, rain), batch - (2 + stage) * sold, wanted - sold, {"gas": batch}


def stale(state):
    return 0.5 * state.loaves, 0.1 * state.rain


def least_cost(horizon, start=START, is_end=lambda state: False, discount=1.0):
    """By recursion on the user's own functions."""

    @functools.cache
    def value(state, stage):
        if stage == horizon or is_end(state):
            return stale(state)[0]
        return min(
            sum(p * (c + discount * value(y, stage + 1)) for p, y, c, *_ in day(state, u, stage))
            for u in BATCHES
        )

    return value(start, 0)


def solved(problem, state=0):
    return planners.solve(problem, 2).value(state, math.inf)


def walk(state, move):
    return [(0.5, state + move, 1, 0), (0.5, state, 2, 1)]


def once(*outcomes, start=0, controls=("go",), **options):
    return rg.from_function(lambda state, control: outcomes, start, controls, 1, **options)


@pytest.mark.parametrize("ends", [None, lambda state: state.loaves >= 5])
def test_the_optimum_is_that_of_a_recursion_on_the_function(ends):
    problem = rg.from_function(day, START, BATCHES, 4, ends=ends, terminal=stale, discount=0.9)
    settings = {"discount": 0.9} | ({"is_end": ends} if ends else {})
    assert solved(problem) == pytest.approx(least_cost(4, **settings))
    assert solved(problem.replace(horizon=2)) == pytest.approx(least_cost(2, **settings))
    assert (problem.state_values[0], problem.state_labels[0]) == (START, "loaves=1, rain=False")
    assert list(zip(*problem.variables.values(), strict=True)) == list(problem.state_values)
    assert problem.terminal_risk_cost.tolist() == [0.1 * x.rain for x in problem.state_values]
    steps = steps_of(problem).at(0)
    is_first = steps.rows().state == 0
    assert steps.extra[is_first, 0].tolist() == [BATCHES[u] for u in steps.rows().control[is_first]]


def test_step_is_called_once_just_where_an_episode_can_be():
    calls, expected, layer = [], [], {START}
    for stage in range(3):
        own = [(state, u, stage) for state in layer if state.loaves != 3 for u in BATCHES]
        expected, layer = expected + own, {row[1] for call in own for row in day(*call)}

    def recorded(*call):
        calls.append(call)
        return day(*call)

    rg.from_function(lambda x, u, k: recorded(x, u, k), START, BATCHES, 3, ends=lambda x: x[0] == 3)
    assert sorted(calls) == sorted(expected)
    calls.clear()
    rg.from_function(lambda x, u: calls.append(x) or walk(x, u), 0, [1], 3)
    assert calls == [0, 1, 2]
    calls.clear()
    rg.from_function(lambda x, u, k: calls.append((x, k)) or [(1, 1 - x, 0, 0)], 0, [1], 4)
    assert calls == [(0, 0), (1, 1), (0, 2), (1, 3)]


@pytest.mark.parametrize("suffix", [None, "npz", "json", "csv", "tsv"])
def test_what_was_not_explored_is_never_used(suffix, tmp_path):
    def kept(problem):
        if suffix is None:
            return pickle.loads(pickle.dumps(problem))
        rg.save_problem(problem, tmp_path / f"p.{suffix}")
        loaded = rg.load_problem(tmp_path / f"p.{suffix}")
        assert loaded == problem
        return loaded

    by_stage = kept(rg.from_function(day, START, BATCHES, 3))
    line = kept(rg.from_function(walk, 0, [1], 3))
    ended = kept(rg.from_function(walk, 0, [1], 3, ends=[2]))
    same_stages = kept(rg.from_function(lambda x, u, stage: [(1, x, stage > 5, 0)], 0, [1], 3))
    for problem, change, place in (
        (by_stage, {"horizon": 4}, "stage 3"),
        (by_stage, {"initial_state": Bakery(2, True)}, "loaves=2, rain=True .* stage 0"),
        (line, {"horizon": 4}, "state 3 .* stage 3"),
        (line, {"horizon": math.inf, "discount": 0.5}, "state 3"),
        (line, {"initial_state": 1}, "state 3 .* stage 2"),
        (ended, {"end_states": []}, "state 2"),
        (same_stages, {"horizon": 9}, "stage 3"),
    ):
        with pytest.raises(rg.InputError, match=f"{place}.*never explored"):
            problem.replace(**change)
    assert line.replace(initial_state=1, horizon=2).horizon == 2
    endless = planners.solve_to_gap(ended.replace(horizon=math.inf), budget=9).plan
    assert endless.value(0, 9) == pytest.approx(2 * 2 * 1.5)  # two moves of two tries each
    assert by_stage.state_number(Bakery(np.int64(2), 1)) == by_stage.state_number(Bakery(2, True))
    assert (by_stage.control_number(2), by_stage.control_number("3")) == (1, 2)
    assert by_stage.control_values == BATCHES


def test_a_world_that_was_explored_too_little_is_refused():
    model = rg.from_function(walk, 0, [1], 3)
    with pytest.raises(rg.InputError, match="never explored"):
        rg.validate(
            make_plain(model, 9), np.zeros((3, 4), int), world=rg.from_function(walk, 0, [1], 2)
        )


def test_a_closed_space_takes_any_horizon_and_start():
    ring = rg.from_function(lambda x, u: [(1, (x + 1) % 3, x, 0)], 0, ["on"], 5)
    assert solved(ring.replace(horizon=7, initial_state=2), 2) == 2 + 0 + 1 + 2 + 0 + 1 + 2


def test_episodes_that_all_end_before_the_horizon():
    problem = rg.from_function(lambda x, u, k: [(1, x + 1, k + 1, 0)], 0, [0], 9, ends={3})
    assert solved(problem) == solved(problem.replace(horizon=20)) == 6


@pytest.mark.parametrize("starts", [[(0.25, 5), (0.5, 0), (0.25, 5), (0, 9)], {5: 0.5, 0: 0.5}])
def test_several_starts(starts):
    problem = rg.from_function(walk, starts=starts, controls=[1], horizon=1)
    assert problem.state_values == (5, 0, 6, 1)
    assert problem.initial_distribution.tolist() == [0.5, 0.5, 0, 0]


@dataclasses.dataclass
class Tank:
    level: int
    queue: list


@pytest.mark.parametrize("kind", [dict, Tank])
def test_a_function_may_change_what_it_is_given_and_what_it_gave(kind):
    def step(state, control):
        fields, extras = state if kind is dict else vars(state), {"fuel": 0}
        control["used"] = True
        for _ in range(2):
            fields["level"] = min(fields["level"] + 1, 2)
            fields["queue"][0] = fields["level"]
            extras["fuel"] += 1
            yield 0.5, state, 0, 0, extras

    start = kind(level=0, queue=[0])
    problem = rg.from_function(step, start, [{"valve": 1}, {"valve": 2}], 3)
    assert problem.state_values == tuple(kind(level=x, queue=[x]) for x in range(3))
    assert (start, problem.control_labels) == (problem.state_values[0], ("valve=1", "valve=2"))
    assert problem.outcomes(0, 1).next_state.tolist() == [1, 2]
    assert steps_of(problem).extra[:2, 0].tolist() == [1, 2]
    assert problem.variables["queue_0"].tolist() == [0, 1, 2]
    assert problem.replace(initial_state=kind(level=1, queue=[1])).start_states.tolist() == [1]
    assert problem.replace(end_states=kind(level=2, queue=[2])).end_states.tolist() == [2]


def test_equal_states_are_one():
    forms = [{"a": 3, "b": "x"}, {"b": np.str_("x"), "a": np.int64(3)}, {"a": 3.0, "b": "x"}]
    problem = once(*((1 / 3, form, 0, 0) for form in forms), start=forms[1])
    assert problem.state_labels == ("a=3, b=x",)
    assert [problem.state_number(form) for form in forms] == [0, 0, 0]


class Working(NamedTuple):
    age: int


class Broken(NamedTuple):
    age: int


class Sky(enum.Enum):
    CLEAR = 1
    DARK = 2


@pytest.mark.parametrize(
    ("states", "labels", "variables"),
    [
        ([4, 0.5], ["4", "0.5"], {"state": [4, 0.5]}),
        ([(0, 1), (1, 0)], ["(0, 1)", "(1, 0)"], {"state_0": [0, 1], "state_1": [1, 0]}),
        ([Sky.DARK, Sky.CLEAR], ["DARK", "CLEAR"], {"state": ["DARK", "CLEAR"]}),
        ([4, "done"], ["4", "done"], {"state": [4, np.nan]}),
        (
            [Bakery(2, True), "done"],
            ["loaves=2, rain=True", "done"],
            {"loaves": [2, np.nan], "rain": [True, False], "state": ["", "done"]},
        ),
        (
            [Working(3), Broken(3)],
            ["Working(age=3)", "Broken(age=3)"],
            {"age": [3, 3], "kind": ["Working", "Broken"]},
        ),
        (
            [{"m": Working(3)}, {"m": Broken(3)}],
            ["m=Working(age=3)", "m=Broken(age=3)"],
            {"m_age": [3, 3]},
        ),
        ([{"a": "1"}, {"a": 1}], ["a='1'", "a=1"], {"a": [np.nan, 1]}),
        ([frozenset("ba"), None], ["{a, b}", "None"], {"state": ["{a, b}", ""]}),
    ],
)
def test_labels_and_variables(states, labels, variables):
    problem = once((0.5, states[0], 0, 0), (0.5, states[1], 0, 0), start=states[0])
    assert list(problem.state_labels) == labels
    np.testing.assert_equal({k: v.tolist() for k, v in problem.variables.items()}, variables)
    assert list(map(problem.state_number, [*states, *labels])) == [0, 1, 0, 1]
    assert problem.replace(end_states=[states[1]]).end_states.tolist() == [1]


def test_whole_numbers_stay_positions_elsewhere():
    problem = rg.from_function(lambda x, u: [(1, 1 - x, 0, 0)], 1, [0])
    assert (problem.state_number(0), problem.replace(initial_state=0).start_states[0]) == (1, 0)
    with pytest.raises(rg.InputError, match="no control has the label '4'; the labels are 0"):
        problem.control_number(4)


def test_states_that_cannot_be_pickled_leave_their_labels():
    problem = once((1, threading.Lock(), 0, 0))
    copy = pickle.loads(pickle.dumps(problem))
    with pytest.warns(rg.RiskDPWarning, match="labels stand in"):
        assert (copy, copy.state_values) == (problem, problem.state_labels)


def test_controls_by_state_and_forbidden_ones():
    def step(state, control):
        yield 0, "never", math.nan, 0
        yield 1, state + control, math.inf if control == 7 else control, 0, {"a": control}

    problem = rg.from_function(step, 0, lambda x: [7, 2, 2] if x == 0 else [1], 2)
    assert (problem.state_values, problem.control_values) == ((0, 2, 3), (1, 2, 7))
    assert (problem.controls(0).tolist(), solved(problem)) == ([1], 3)
    assert steps_of(problem).extra[:, 0].tolist() == [2, 1, 0]


def test_which_functions_get_the_stage():
    def total(step, controls=(0,)):
        return solved(rg.from_function(step, 0, controls, 3))

    assert total(lambda x, u, month: [(1, x, month, 0)]) == 3
    assert total(lambda x, u, rate=5, stage=0: [(1, x, rate * stage, 0)]) == 15
    assert total(lambda x, u, rate=5: [(1, x, rate, 0)]) == 15
    assert total(lambda x, u: [(1, x, u, 0)], lambda x, stage: [stage]) == 3
    with pytest.warns(rg.RiskDPWarning, match="name it 'stage'"):
        total(lambda x, u, t=0: [(1, x, t, 0)])


def test_an_error_of_the_users_has_its_place_and_its_cause():
    def step(state, batch, stage):
        yield 1, Bakery(batch, True), 1 / (batch + stage - 4), 0

    place = r"state \(loaves=0, rain=True\), control 3, stage 1: step raised ZeroDivisionError"
    with pytest.raises(rg.InputError, match=rf"{place}.*test_functions.py, line") as caught:
        rg.from_function(step, START, BATCHES)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    for name in ("controls", "ends", "terminal"):
        with pytest.raises(rg.InputError, match=f"state 0.*: {name} raised KeyError") as caught:
            once((1, 0, 0, 0), **{name: lambda state: {}[state]})
        assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([(1, 0, 0)], r"stage 0: step gave \(1, 0, 0\), but an outcome is"),
        ([1, 0, 0, 0], "to give one outcome, yield it"),
        ([], "gave no outcome"),
        ([(1, 0, math.nan, 0)], "the cost nan, which is not a number"),
        ([(1, 0, 0, None)], "the risk cost None"),
        ([(1, 0, 0, math.inf)], "state 0, control go: risk cost inf is not a finite"),
        ([("s", 1, 0, 0)], "the probability 's'"),
        ([(-0.5, 0, 0, 0), (1.5, 0, 0, 0)], "the probability -0.5"),
        ([(0.5, 0, 0, 0), (0.4, 1, 0, 0)], "control go, stage 0: .* sum to 0.9, not 1"),
        ([(0.8, 0, 0, 0), (0.199, 1, 0, 0)], "control go: .* sum to 0.999, not 1"),
        ([(1, [1], 0, 0)], r"the state \[1\] is not hashable"),
        ([(1, (1, math.nan), 0, 0)], "holds NaN"),
        ([(1, "0", 0, 0)], "the states 0 and '0' differ"),
        ([(0.5, START, 0, 0), (0.5, (2, True), 0, 0)], "make it a Bakery too"),
        ([(1, 0, math.inf, 0)], "every control has an infinite cost"),
        ([(1, 0, 0, 0, 3)], "not a dict"),
        ([(1, 0, 0, 0, {"gas": math.nan})], "extra cost 'gas' as nan"),
        ([(1, 0, 0, 0, {"gas": math.inf})], "extra cost gas inf"),
        ([(1, 0, 0, 0, {"reward": 1})], "cannot be named 'reward'"),
    ],
)
def test_bad_outcomes(outcomes, message):
    with pytest.raises(rg.InputError, match=message):
        once(*outcomes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": lambda state: []}, r"step must be a function of \(state, control\)"),
        ({"step": lambda state, control: None}, "returned None"),
        ({"step": day, "horizon": math.inf}, "takes the stage"),
        ({"controls": 3}, "controls must be a list"),
        ({"controls": lambda state: [1] * (state < 2)}, "state 2, stage 2: controls gave no"),
        ({"starts": {0: 1}}, "either start"),
        ({"ends": [0]}, "the start is an end state"),
        ({"terminal": lambda state: (1, 2, 3)}, "state 0: terminal gave"),
        ({"initial_state": 1}, "no setting 'initial_state'"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(rg.InputError, match=message):
        rg.from_function(**{"step": walk, "start": 0, "controls": [1]} | change)


def test_an_end_that_is_never_met_gets_a_note():
    with pytest.warns(rg.RiskDPWarning, match="'Done', which no episode can reach"):
        once((1, "done", 0, 0), ends="Done")


def test_states_without_end(monkeypatch):
    def queue(state, control, most=math.inf):
        for busy in range(4):
            yield 0.25, {"busy": busy, "waiting": min(state["waiting"] + 1, most)}, 0, 0

    def explored(step, start, **options):
        return rg.from_function(step, start, [0], math.inf, discount=0.9, **options)

    start = {"busy": 0, "waiting": 0}
    monkeypatch.setattr(growth, "DEFAULT_STATES", 500)
    with pytest.raises(rg.TooLargeError, match=r"more than 500 .* 'waiting' keeps .*max_states="):
        explored(queue, start)
    monkeypatch.setattr(growth, "_ENDLESS_OUTCOMES", 300)
    with pytest.raises(rg.TooLargeError, match="so far, and the variable 'waiting' keeps"):
        explored(queue, start)
    assert explored(functools.partial(queue, most=200), start, max_states=801).n_states == 801
    with pytest.raises(rg.TooLargeError, match="'past' has grown longer"):
        explored(lambda x, u: [(1, {"past": (x["past"], u)}, 0, 0)], {"past": ()})
    monkeypatch.setattr(exploring, "_MOST_ITEMS", 100)
    with pytest.raises(rg.InputError, match="may never stop"):
        explored(lambda x, u: ((0.5**n, n, 0, 0) for n in itertools.count(1)), 0)


MODULE = """
import riskdp_gym as rg

def step(state, control):
    yield 1, state + 1, 2, 0

def make(horizon=3, first=0):
    return rg.from_function(step, first, ["on"], horizon)

def broken():
    return {}["key"]

problem = make()
"""


def test_a_problem_by_module_and_name(tmp_path, monkeypatch):
    (tmp_path / "own_line.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert riskdp_json("solve", "own_line:problem", "--horizon", 2, "--budget", 0)["cost"] == 4
    assert riskdp_json("solve", "own_line.py:make", "--horizon", 5, "--budget", 0)["cost"] == 10
    assert riskdp_json("problems", "own_line:make", "--set", "first=7")["states"][0] == "7"
    riskdp("solve", "own_line:problem", "--horizon", 5, status=2)
    for source, message in (
        ("own_line:step", "a step function goes into from_function"),
        ("own_line:broken", r"raised KeyError: 'key' \(own_line.py, line 11\)"),
        ("own_line:lost", "has no attribute 'lost'"),
        ("no_such_module:problem", "No module named"),
        ("models/own_line.py:problem", "run from its folder"),
        ("C:pump.csv", "^C:pump.csv: "),
        (r"C:\models\pump.csv", r"^C:\\models"),
    ):
        with pytest.raises(rg.InputError, match=message):
            rg.load_problem(source)

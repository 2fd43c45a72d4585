"""A solution's controller: the user's own values in and out, across files and restarts."""

import json
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import planners
import riskdp_gym as rg
from tests.limits.trips import SPOTS, Spot, case, figures, through
from tests.support import problem_from_rows

LIMIT = "chance(total(risk_cost) > 0) <= 10%"


@pytest.fixture(scope="module")
def from_lake_log():
    """The log has no next observations, so the holes and the goal never occur in it."""
    lake, rng, rows = gym.make("FrozenLake-v1"), np.random.default_rng(0), []
    lake.reset(seed=0)
    for episode in range(6000):
        state, is_over = lake.reset()[0], False
        while not is_over:
            action = int(rng.integers(4))
            reached, reward, is_over, _, _ = lake.step(action)
            rows.append((episode, state, action, reward, int(is_over and not reward), is_over))
            state = reached
    columns = ["episode", "observation", "action", "reward", "risk cost", "terminated"]
    with warnings.catch_warnings(action="ignore", category=rg.RiskDPWarning):
        problem = rg.from_log(pd.DataFrame(rows, columns=columns), horizon=40, risk="expectation")
        return planners.solve_within(problem, LIMIT, 0.1, progress=False)


def falls(controller, episodes):
    lake, count = gym.make("FrozenLake-v1"), 0
    lake.reset(seed=1)
    for _ in range(episodes):
        action = controller.reset(lake.reset()[0])
        while action is not None:
            state, reward, terminated, _, _ = lake.step(action)
            count += (has_fallen := terminated and not reward)
            action = controller.step(state, reward, terminated, risk_cost=has_fallen)
    return count / episodes


def test_an_environments_numbers_are_not_positions(from_lake_log, tmp_path):
    found = from_lake_log
    assert found.problem.state_number(6) != 6
    found.save(tmp_path / "lake.npz")
    for solution in (found, planners.Solution.load(tmp_path / "lake.npz")):
        assert falls(solution.controller(on_surprise="continue"), 1000) < 0.15
    with pytest.warns(rg.RiskDPWarning) as caught:
        assert falls(rg.Controller(found.env, found.policy, on_surprise="continue"), 200) > 0.3
    assert sum("as a position" in str(each.message) for each in caught) == 1


def test_a_state_that_the_model_lacks():
    rows = [(0, 0, 1, 0.7, 0, 0), (0, 0, 0, 0.3, 0, 0), (1, 1, 0, 1, 0, 0)]
    problem = problem_from_rows(rows, 4, state_labels=[10, 20], control_labels=["up", "down"])
    found = planners.solve_within(problem, budget=0)
    strict = found.controller()
    assert strict.reset(10) == "up"
    with pytest.raises(rg.InputError, match="no state has the label '1'"):
        strict.step(1, 0)
    assert strict.step(20, 0) == "down"

    lenient = found.controller(on_surprise="continue")
    lenient.reset(10)
    with pytest.warns(rg.RiskDPWarning, match="has no state 99.* acts as in state 20"):
        assert lenient.step(99, 0) == "down"
    assert (lenient.step(10, 0), lenient.surprises) == ("up", 1)
    assert (lenient.reset(99), lenient.surprises) == ("up", 2)


@pytest.mark.parametrize("controls", [[False, True], [0, 20], [0.5, -1.5], ["off", "on"]])
@pytest.mark.parametrize("requirement", [{"budget": 1}, {"limits": "cvar(risk_cost, 0.5) <= 1"}])
def test_controls_come_back_from_a_file_as_values(controls, requirement, tmp_path):
    def step(spot, control):
        is_right = control == controls[spot.mile]
        yield 1, Spot(1 - spot.mile, False), 1 - is_right, 0

    problem = rg.from_function(step, SPOTS[0], controls, horizon=2)
    planners.solve_within(problem, **requirement).save(tmp_path / "found.npz")
    found = planners.Solution.load(tmp_path / "found.npz")
    controller, released = found.controller(), rg.Controller(found.env, found.policy)
    given = [controller.reset(SPOTS[0]), controller.step(Spot(1, False), 0)]
    assert [(control, type(control)) for control in given] == [(u, type(u)) for u in controls]
    assert controller.step(SPOTS[0], 0) is None
    assert released.reset(SPOTS[0]) == 0 and released.control == controls[0]


@pytest.mark.parametrize(
    ("shape", "kinds"),
    [("horizon", "cvar"), ("off-lattice", "total"), ("until-the-end", "cvar visit")],
)
def test_a_restart_before_every_step_changes_nothing(shape, kinds, tmp_path):
    trip, found = case(shape, kinds)
    found.save(tmp_path / "found.npz")
    loaded = planners.Solution.load(tmp_path / "found.npz")

    class Restarting:
        control = None

        def reset(self, state):
            self.running = found.controller()
            self.control = self.running.reset(state)

        def step(self, *arguments, **options):
            saved = json.dumps(self.running.snapshot(), allow_nan=False)
            self.running = loaded.controller()
            assert self.running.restore(json.loads(saved)) == self.control
            self.control = self.running.step(*arguments, **options)

    listed = trip.episodes(through(Restarting()))
    assert figures(listed, kinds) == pytest.approx(
        figures(trip.episodes(through(found.controller())), kinds)
    )
    assert figures(listed, kinds)[0] == pytest.approx(found.cost)


def tossing():
    """The limit is met only by taking each control about half of the time."""
    problem = problem_from_rows([(0, 0, 0, 1, 0, 1), (0, 1, 0, 1, 1, 0)], 1)
    return planners.solve_within(problem, "mean(risk_cost) <= 0.5", randomised=True)


def test_a_coin_goes_on_in_another_process(tmp_path):
    found = tossing()
    controller = found.controller()
    controller.reset(0)
    found.save(tmp_path / "found.npz")
    (tmp_path / "saved.json").write_text(json.dumps(controller.snapshot()))
    (tmp_path / "saved.pkl").write_bytes(pickle.dumps(controller))
    program = """
import json, pickle, planners
restored = planners.Solution.load("found.npz").controller()
restored.restore(json.load(open("saved.json")))
for controller in restored, pickle.load(open("saved.pkl", "rb")):
    print([controller.control, *(controller.reset(0) for _ in range(60))])
"""
    lines = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    expected = [controller.control, *(controller.reset(0) for _ in range(60))]
    assert lines.splitlines() == [str(expected)] * 2 and 10 < sum(expected) < 50


def test_the_released_controller_has_snapshots_and_pickles_too():
    trip, found = case("horizon", "cvar")
    controller = rg.Controller(found.env, found.policy)
    controller.reset(SPOTS[0])
    _, spot, cost, risk, _ = trip.table[SPOTS[0], controller.control][3]
    fresh = rg.Controller(found.env, found.policy)
    fresh.restore(controller.snapshot())
    copies = [controller, fresh, pickle.loads(pickle.dumps(controller))]
    after = [(each.step(spot, -cost, risk_cost=risk), each.budget, each.memory) for each in copies]
    assert after[0] == after[1] == after[2]


def test_a_foreign_or_damaged_snapshot_is_refused():
    pump = rg.load_problem("pump")
    controller, other = (planners.solve_within(pump, budget=r).controller() for r in (12, 11))
    first = controller.reset("good")
    saved = controller.snapshot()
    with pytest.raises(rg.InputError, match="of another policy"):
        other.restore(saved)
    changes = [("stage", 12), ("stage", -1), ("place", 99), ("budget_index", 10**9), ("choice", 1)]
    changes += [("surprises", 1.5), ("coin", ["x", "y"]), ("coin", None), ("coin", ["-1", "1"])]
    for name, value in changes:
        with pytest.raises(rg.InputError, match="damaged"):
            controller.restore(saved | {name: value})
    for given, words in ((json.dumps(saved), "json.loads"), (saved | {"version": 2}, "later")):
        with pytest.raises(rg.InputError, match=words):
            controller.restore(given)
    assert (controller.snapshot(), controller.control) == (saved, first)
    assert controller.restore(json.loads(json.dumps(saved), parse_int=float)) == first

"""The user's own states and controls, from every reader."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

import riskdp_gym as rg
from riskdp_gym.model.user_values import find_control, find_state, user_controls, user_states
from riskdp_gym.support.notes import held_notes

SETTINGS = {"horizon": 4, "risk": "expectation"}
SPACES = [
    spaces.Discrete(3, start=5),
    spaces.Discrete(3, start=-1),
    spaces.Tuple([spaces.Discrete(2, start=1), spaces.Discrete(2)]),
    spaces.Tuple([spaces.Discrete(2), spaces.MultiBinary(2)]),
    spaces.MultiDiscrete([2, 3], start=[9, -1]),
    spaces.Box(5, 7, (1,), int),
    spaces.Box(0, 1, (2, 2), np.uint8),
    spaces.Dict(cell=spaces.MultiDiscrete([2, 2]), key=spaces.Discrete(2)),
]


class Jumps(gym.Env):
    """It goes to any observation, and terminates at times."""

    def __init__(self, space):
        self.observation_space, self.action_space = space, spaces.Discrete(2, start=-1)
        space.seed(0)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), -1.0, self.np_random.random() < 0.3, False, {}


def log_of(env, steps):
    rows, (seen, _) = [], env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(steps):
        action = env.action_space.sample()
        reached, reward, terminated, truncated, _ = env.step(action)
        rows.append((seen, action, reached, reward, terminated, truncated))
        seen = env.reset()[0] if terminated or truncated else reached
    columns = ["obs", "action", "next_obs", "reward", "terminated", "truncated"]
    return pd.DataFrame(rows, columns=columns)


def labelled(states, controls=("go",)):
    count = len(states)
    rows = [range(count), [0] * count, range(count), [1] * count, [0] * count, [0] * count]
    return rg.RiskMDP(rows, state_labels=states, control_labels=controls, **SETTINGS)


@pytest.mark.parametrize("space", SPACES, ids=str)
@pytest.mark.parametrize("source", ["samples", "log"])
def test_observations_and_actions(space, source, tmp_path):
    env = Jumps(space)
    with held_notes():
        if source == "log":
            made = rg.from_log(log_of(env, 400), **SETTINGS)
        else:
            made = rg.from_gymnasium(env, samples=400, **SETTINGS)
    problems = [made]
    for name in ("p.json", "p.npz", "p.csv"):
        rg.save_problem(made, tmp_path / name)
        problems.append(rg.load_problem(tmp_path / name))
    for problem in problems:
        *observations, end = user_states(problem)
        assert (end, user_controls(problem)) == ("end", (-1, 0))
        assert (problem.state_values, problem.control_values) == (made.state_labels, ("-1", "0"))
        assert [find_control(problem, np.int64(action)) for action in (-1, 0, 1)] == [0, 1, None]
        assert [find_state(problem, seen) for seen in observations] == [*range(len(observations))]
        for _ in range(20):
            real = space.sample()
            given = observations[find_state(problem, real)]
            assert np.array_equal(spaces.flatten(space, given), spaces.flatten(space, real))
            if source == "samples":  # a log does not show an array's type
                assert space.contains(given)


@pytest.mark.parametrize("counts_from_zero", [False, True])
def test_a_table_over_spaces_that_do_not_start_at_zero(counts_from_zero):
    env = Jumps(spaces.Discrete(2, start=5))
    x, u = (0, 0) if counts_from_zero else (5, -1)
    env.P = {
        x: {u: [(1, x, -1, False)], u + 1: [(1, x + 1, -2, False)]},
        x + 1: {u: [(1, x, -3, True)], u + 1: [(1, x + 1, -4, False)]},
    }
    problem = rg.from_gymnasium(env, initial_state="5", **SETTINGS)
    assert (user_states(problem), user_controls(problem)) == ((5, 6, "end"), (-1, 0))
    outcome = problem.outcomes(find_state(problem, 5), find_control(problem, 0))
    assert (outcome.next_state.tolist(), outcome.cost.tolist()) == ([find_state(problem, 6)], [2])
    assert find_state(problem, 0) is None


def test_a_log_in_which_some_states_never_occur():
    log = log_of(gym.make("FrozenLake-v1"), 3000).drop(columns="next_obs")
    with held_notes():
        problem = rg.from_log(log, **SETTINGS)
    frozen = sorted(set(log.obs))
    assert user_states(problem) == (*frozen, "end")
    assert [find_state(problem, np.int64(cell)) for cell in frozen] == [*range(len(frozen))]
    assert [find_state(problem, hole) for hole in (5, 7, 11, 12, 15)] == [None] * 5


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0.5", "1.0"], (0.5, 1.0)),
        (["TRUE", "False"], (True, False)),
        (["(14, 10, True)", "(np.int64(-4), 1, np.False_)"], ((14, 10, True), (-4, 1, False))),
        (["\N{MINUS SIGN}1", "0"], (-1, 0)),
        (["007", "8"], ("007", "8")),
        (["(1, 2)", "broken"], ("(1, 2)", "broken")),
        (["(1, 2)", "(1,2)"], None),
        (["print(1)", "int(2)"], ("print(1)", "int(2)")),
        (["(1)", "(2)"], ("(1)", "(2)")),
    ],
)
def test_what_a_log_spells(cells, expected):
    log = pd.DataFrame({"state": cells, "control": "go", "next state": cells, "reward": 0})
    with held_notes():
        states = user_states(rg.from_log(log, **SETTINGS))
    expected = expected or tuple(cells)
    assert (states, list(map(type, states))) == (expected, list(map(type, expected)))


def test_a_log_whose_last_episode_stops_in_an_unknown_state():
    steps = [(0, 0, 1, False), (1, 1, 0, True), (0, 1, 0, False), (0, 0, 1, True), (1, 0, None, 0)]
    log = pd.DataFrame(steps, columns=["obs", "action", "next_obs", "terminated"])
    with held_notes():
        problem = rg.from_log(log.assign(reward=0), **SETTINGS)
    assert user_states(problem)[:2] == (0, 1)


def test_a_log_with_names_for_its_numbers():
    log = pd.DataFrame({"state": [3, 7], "control": 1, "next state": [7, 3], "reward": 0})
    with held_notes():
        problem = rg.from_log(log, state_labels=["new", "worn"], **SETTINGS)
    assert user_states(problem) == (3, 7)
    assert [find_state(problem, value) for value in (7, "worn", 1)] == [1, 1, None]


def test_a_whole_number_is_never_a_position():
    problem = labelled([3, 0, -2])
    assert (user_states(problem), user_controls(problem)) == ((3, 0, -2), ("go",))
    asked = [3, 0, 3.0, "3", np.int8(-2), np.array(3), np.array([-2]), 1, 2]
    assert [find_state(problem, value) for value in asked] == [0, 1, 0, 0, 2, 0, 2, None, None]
    assert find_control(problem, 0) is None
    assert user_states(labelled([0, 1, "end"])) == ("0", "1", "end")
    assert find_state(labelled([0, 1, "end"]), 1) == 1


@pytest.mark.parametrize(
    "value",
    [None, np.nan, np.inf, "", [], {}, {1}, object(), np.zeros((2, 2)), 10**5000, bytearray(1), 1j],
    ids=lambda value: type(value).__name__,
)
def test_a_miss_raises_nothing(value):
    assert find_state(labelled([3, 0.5, "a"]), value) is None

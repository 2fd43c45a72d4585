"""Numbers compare as written, and states that differ only by rounding are one."""

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from gymnasium import spaces

import planners
import riskdp_gym as rg
from riskdp_gym.envs.numbering import Numbering
from riskdp_gym.limits.conditions import states_where
from riskdp_gym.model.user_values import find_state, user_states

RESIDUE = 0.4 - 0.1 - 0.1 - 0.1 - 0.1


class Tank(NamedTuple):
    level: float


@dataclasses.dataclass(frozen=True)
class Store:
    level: float


def merged(*arguments, **settings):
    with pytest.warns(rg.RiskDPWarning, match="differ only by rounding"):
        return rg.from_function(*arguments, **settings)


def meeting(values, condition, **more):
    """The positions of the values of `x` that meet the condition."""
    states = range(len(values))
    zeros, ones = [0] * len(values), [1] * len(values)
    rows = [states, zeros, states, ones, zeros, zeros]
    problem = rg.RiskMDP(rows, horizon=1, risk="worst", variables={"x": values, **more})
    return np.flatnonzero(states_where(problem, condition)).tolist()


def test_a_limit_sees_a_level_that_rounding_has_moved():
    def step(tank, drain):
        yield 1, Tank(tank.level - 0.1 * drain), -drain, 0

    problem = rg.from_function(step, Tank(0.4), [0, 1], horizon=3)
    assert planners.solve_within(problem, "chance(level <= 0.1) <= 0").cost == -2
    assert find_state(problem, Tank(0.1)) == 3


@pytest.mark.parametrize(
    ("values", "condition", "expected"),
    [
        ([0.4 - 0.1 - 0.1 - 0.1, 0.2], "x == 0.1", [0]),
        ([0.4 - 0.1 - 0.1 - 0.1, 0.2], "x > 0.1", [1]),
        ([0.4 - 0.1 - 0.1 - 0.1, 0.2], "0.1 != x", [1]),
        ([sum([0.1] * 10), 0.5], "x >= 1", [0]),
        ([sum([0.1] * 10), 0.5], "x < 1", [1]),
        ([RESIDUE, -RESIDUE, 0.1, math.nan, math.inf], "x == 0", [0, 1]),
        ([RESIDUE, -RESIDUE, 0.1, math.nan, math.inf], "x > 0", [2, 4]),
        ([2.77555756156289e-17, 0.1], "x <= 0", [0]),  # as a spreadsheet saves it
        ([sum([-0.1] * 999, 100), 100], "x == 0.1", [0]),
        ([sum([-0.1] * 1000, 100), 0.1, 100], "x == 0", [0]),
        (np.array([0.1, 0.2], np.float32), "x <= 0.1", [0]),
        ([0, 1e-20, 2e-20], "x > 0", [1, 2]),
        ([0, 1e-20, 2e-20, 1], "x <= 1e-20", [0, 1]),
        ([1e-20 / 3, 1], "x > 0", [0, 1]),
        ([0.5**k for k in range(80)], "x == 0", []),
        ([1e15, 1e15 + 1], "x > 1e15", [1]),
        ([0.1, 0.1000000000001, 1000], "x <= 0.1", [0]),
        ([1 + 1e-10 / 3, 2], "x <= 1", []),
    ],
)
def test_variables_compare_as_written(values, condition, expected):
    assert meeting(values, condition) == expected


def test_two_variables_compare_as_written():
    assert meeting([0.1 + 0.2, 0.4, RESIDUE], "x <= y", y=[0.3, 0.3, 0]) == [0, 2]


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (float, float),
        (np.float64, float),
        (Tank, lambda state: state.level),
        (Store, lambda state: state.level),
        (lambda level: ("day", Tank(level)), lambda state: state[1].level),
        (lambda level: {"levels": [level]}, lambda state: state["levels"][0]),
        (lambda level: {"levels": np.array([level], float)}, lambda state: state["levels"][0]),
    ],
)
@pytest.mark.parametrize("unit", [Fraction(1, 10), Fraction(1, 3), Fraction(1, 10**20)])
def test_101_levels_are_101_states(pack, unpack, unit):
    def build(number):
        def step(state, change):
            for leak in (0, 3):
                level = unpack(state) + number(change * unit) - number(leak * unit)
                level = min(max(level, 0), number(100 * unit))
                yield 0.5, pack(level), change, 0

        return step, pack(number(4 * unit)), [-1, 1, 7], 60

    problem = merged(*build(float))
    levels = sorted(map(unpack, user_states(problem)))
    exact = [float(k * unit) for k in range(101)]
    assert levels == (pytest.approx(exact, rel=1e-12) if unit.denominator == 3 else exact)

    real_level = 0.0
    for k in range(1, 101):
        real_level += float(unit)
        found = user_states(problem)[find_state(problem, pack(real_level))]
        assert unpack(found) == levels[k]
    assert find_state(problem, pack(float(unit) * 1.001)) is None


def test_merged_states_give_the_problem_of_exact_arithmetic():
    def build(tenth):
        def step(level, fill):
            if fill and level > 7 * tenth + tenth / 2:
                yield 0.5, level + 17 * tenth, 0, 0
                yield 0.5, level, math.inf, 0
                return
            yield 0.5, level + fill * 3 * tenth - tenth, fill, 0
            yield 0.5, level + fill * 3 * tenth - tenth if level < 0.15 else level - 2 * tenth, 0, 1

        starts = [(0.25, 3 * tenth), (0.25, 6 * tenth / 2), (0.5, 4 * tenth - tenth / 2 * 2)]
        return {"step": step, "starts": starts, "controls": [0, 1], "ends": [0], "horizon": 30}

    rounded, exact = merged(**build(0.1)), rg.from_function(**build(Fraction(1, 10)))
    assert rounded.state_values == tuple(map(float, exact.state_values))
    np.testing.assert_equal(rounded.outcomes(), exact.outcomes())
    assert rounded.end_states.tolist() == exact.end_states.tolist() != []
    assert rounded.initial_distribution[0] == 1


@pytest.mark.parametrize(
    "values",
    [
        [0.0, 1e-20, 2e-20],
        [1.0, 1e-20, 2e-20, 0.0, 1e-20 / 3],
        [0.5**k for k in range(100)] + [0.0],
        [0.1**k for k in range(40)] + [0.0],
        [1e15, 1e15 + 1, 0.1 + 0.2],
        np.linspace(0, 1, 11).tolist(),
    ],
)
def test_numbers_that_truly_differ_reach_the_function_unchanged(values):
    def step(value, _):
        yield 1, values[(values.index(value) + 1) % len(values)], 0, 0

    problem = rg.from_function(step, values[0], [0], horizon=len(values))
    assert list(problem.state_values) == values
    assert [find_state(problem, value) for value in values] == list(range(len(values)))
    assert find_state(problem, 3e-20) is None


def test_an_observation_finds_a_variable_that_rounding_has_moved():
    problem = rg.from_function(lambda x, u: [(1, (0.3 / 0.1,), 0, 0)], (2,), [0], horizon=2)
    numbering = Numbering(problem, spaces.MultiDiscrete([4]))
    assert [numbering.state(np.array([level])) for level in (2, 3)] == [0, 1]


def test_a_table_finds_a_number_that_rounding_has_moved():
    rows = [[0, 1, 2], [0, 0, 0], [0, 1, 2], [1, 1, 1], [0, 0, 0], [0, 0, 0]]
    problem = rg.RiskMDP(rows, horizon=1, risk="worst", state_labels=["0.3", "0", "1.0"])
    asked = [0.1 + 0.2, np.float32(0.3), RESIDUE, 1, sum([0.1] * 10), 0.31, 1e-20, math.nan]
    assert [find_state(problem, value) for value in asked] == [0, 0, 1, 2, 2, None, None, None]

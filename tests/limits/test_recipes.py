"""Stored memories get the levels and the moves that they were planned with."""

import math
from pathlib import Path

import numpy as np
import pytest

import planners
from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.listed import Listed
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.limits.recipes import MOVES, memories_from, recipe_of
from tests.limits.drawn import pump
from tests.limits.extreme import Row, Tiny

STORED = Path(__file__).parents[1] / "stored"


def extension_of(found):
    places, recipe = origin_of(found.env.unwrapped.problem)
    return Extension(places.problem, places.memories, recipe["thresholds"], recipe["enforced"])


def moves_of(extension):
    return {
        "key": extension.key,
        "next_state": extension.links.next_state,
        "means": extension.means,
        "finals": extension.finals,
        "constants": extension.constants,
    }


@pytest.mark.parametrize("name", ["signed", "below", "whole-tail"])
def test_files_of_version_4_keep_their_moves_even_if_saved_again(name, tmp_path):
    """The release that wrote these files also wrote their moves."""
    found = planners.Solution.load(STORED / f"solution-4-{name}.npz")
    found.save(tmp_path / "again.npz")
    for solution in (found, planners.Solution.load(tmp_path / "again.npz")):
        extension = extension_of(solution)
        assert MOVES not in recipe_of(extension.memories)
        with np.load(STORED / "moves-4.npz") as stored:
            for part, array in moves_of(extension).items():
                np.testing.assert_array_equal(array, stored[f"{name} {part}"])


@pytest.mark.parametrize(
    ("limit", "is_listed"),
    [
        (f"cvar(risk_cost, 0.1) <= {math.pi * 1.9}", True),
        (f"chance(total(risk_cost) <= {math.pi * 1.9}) >= 1", True),
        ("cvar(risk_cost, 0.1) <= 7", False),
        ("chance(total(risk_cost) < 0) <= 1%", False),
    ],
)
def test_new_files_give_the_same_moves(limit, is_listed, tmp_path):
    table = [[[Row(1, 0, 0, math.pi)], [Row(0.5, 0, 1, -1), Row(0.5, 0, 1, 9)]]]
    found = planners.solve_within(Tiny(table, {0: 1.0}, 2, 0.9).problem(), limit)
    assert isinstance(extension_of(found).memories[0], Listed) == is_listed
    assert recipe_of(extension_of(found).memories)[MOVES] == 2
    found.save(tmp_path / "new.npz")
    loaded = planners.Solution.load(tmp_path / "new.npz")
    np.testing.assert_equal(moves_of(extension_of(loaded)), moves_of(extension_of(found)))


def test_only_totals_need_the_new_key():
    recipe = {"texts": ["mean(risk_cost) <= 1", "chance(worn) <= 1"], "units": [0.0, 0.0]}
    assert recipe_of(memories_from(pump(), recipe)) == recipe
    with pytest.raises(ValueError, match="no memory has the moves 3"):
        memories_from(pump(), recipe | {MOVES: 3})


def test_a_file_of_version_4_keeps_the_visits_that_it_was_planned_with(tmp_path):
    """Its planner took 0.4 - 0.1 - 0.1 - 0.1 to be above 0.1, and so its policy goes there."""
    found = planners.Solution.load(STORED / "rounded-solution-4.npz")
    found.save(tmp_path / "again.npz")
    for solution in (found, planners.Solution.load(tmp_path / "again.npz")):
        assert solution.env.unwrapped.problem.n_states == 5
        assert solution.validate(10).exact.limits == (1,)
    planners.solve_within(found.problem, found.limits).save(tmp_path / "new.npz")
    again = planners.Solution.load(tmp_path / "new.npz")
    assert (again.cost, again.validate(10).exact.limits) == (4, (0,))

"""A policy within limits, in files and in other processes."""

import json
import pickle

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from planners.limits_policy import environment_for
from tests.limits.trips import case, figures, through
from tests.support import make_plain

CASES = [
    ("horizon", "visit", False),
    ("horizon", "least", False),
    ("horizon", "mean total", True),
    ("off-lattice", "cvar", False),
    ("off-lattice", "total", False),
    ("off-lattice", "cvar visit", True),
    ("discounted", "cvar", False),
    ("discounted", "mean", True),
    ("until-the-end", "cvar", False),
    ("until-the-end", "cvar visit", False),
]


def assert_runs_as(found, env, policy):
    exact = rg.evaluate(env, policy)
    assert [exact.cost, *exact.limits] == pytest.approx([found.cost, *found.values], abs=1e-12)


@pytest.mark.parametrize(("shape", "kinds", "randomised"), CASES)
def test_a_solution_comes_back_whole(shape, kinds, randomised, tmp_path):
    trip, found = case(shape, kinds, randomised)
    found.save(tmp_path / "found.npz")
    for again in (
        planners.Solution.load(tmp_path / "found.npz"),
        pickle.loads(pickle.dumps(found)),
    ):
        assert (str(again), again.problem, again.limits) == (str(found), trip.problem, found.limits)
        assert_runs_as(found, again.env, again.policy)
        if not randomised:  # still on the user's own states
            listed = trip.episodes(through(rg.Controller(again.env, again.policy)))
            assert figures(listed, kinds) == pytest.approx([found.cost, *found.values])


@pytest.mark.parametrize(("shape", "kinds", "randomised"), CASES)
def test_a_stored_agent_keeps_the_limits(shape, kinds, randomised, tmp_path):
    _, found = case(shape, kinds, randomised)
    planners.StoredAgent.of(found.env, found.policy).save(tmp_path / "agent.npz")
    agent = planners.StoredAgent.load(tmp_path / "agent.npz")
    assert_runs_as(found, agent.make_env(), agent)


@pytest.mark.parametrize("kinds", ["cvar", "cvar visit"])
def test_the_problem_with_its_memory_can_be_saved(kinds, tmp_path):
    _, found = case("horizon", kinds)
    problem = found.env.unwrapped.problem
    rg.save_problem(problem, tmp_path / "p.npz")
    assert_runs_as(
        found, environment_for(rg.load_problem(tmp_path / "p.npz"), found.policy), found.policy
    )
    # Text holds an ordinary problem, in which outcomes that have become alike are merged.
    table = np.random.default_rng(0).integers(2, size=(3, problem.n_states))
    own = rg.evaluate(make_plain(problem), table)
    for name in ("p.json", "p.csv"):
        rg.save_problem(problem, tmp_path / name)
        flat = rg.evaluate(make_plain(rg.load_problem(tmp_path / name)), table)
        assert (flat.cost, flat.risk, *flat.limits) == pytest.approx((own.cost, own.risk))


def test_the_problem_with_its_memory_takes_no_other_settings(tmp_path):
    rg.save_problem(case("horizon", "cvar")[1].env.unwrapped.problem, tmp_path / "p.npz")
    with pytest.raises(rg.InputError, match="solve again"):
        rg.load_problem(tmp_path / "p.npz", horizon=2)


def test_each_loader_says_which_other_to_use(tmp_path, paper):
    path = tmp_path / "found.npz"
    case("horizon", "cvar visit")[1].save(path)
    with pytest.raises(rg.InputError, match=r"use Solution\.load"):
        planners.Plan.load(path)
    (found := case("horizon", "cvar")[1]).save(path)
    assert_runs_as(found, found.env, plan := planners.Plan.load(path))
    plan.save(path)
    with pytest.raises(rg.InputError, match=r"use Plan\.load"):
        planners.Solution.load(path)


DAMAGE = [
    ("limits", None, None),
    ("limits", None, "text"),
    ("limits", "texts", ["mean(petrol) <= 1"]),
    ("limits", "texts", 3),
    ("limits", "units", []),
    ("limits", "units", [0, 0]),
    ("limits", "units", [-1]),
    ("limits", "units", [float("nan")]),
    ("limits", "thresholds", []),
    ("limits", "thresholds", [0.5]),
    ("limits", "shift", [1, 2]),
    ("limits", "states", 1),
    ("solution", None, []),
    ("solution", "cost", "dear"),
    ("solution", "values", [1, 2, 3]),
    ("solution", "coin_cost", "less"),
    ("solution", "stopped", 3),
]


def rewritten(found, path, change):
    found.save(path)
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


@pytest.mark.parametrize("kinds", ["cvar", "cvar visit"])
@pytest.mark.parametrize(("part", "key", "value"), DAMAGE)
def test_a_damaged_header_is_refused(kinds, part, key, value, tmp_path):
    def change(header, _):
        (header[part] if key else header)[key or part] = value

    path = rewritten(case("horizon", kinds)[1], tmp_path / "found.npz", change)
    with pytest.raises(rg.InputError, match=r"found\.npz.*damaged"):
        planners.Solution.load(path)


@pytest.mark.parametrize("randomised", [False, True])
@pytest.mark.parametrize("spoil", [lambda t: t[1:], lambda t: t + 2, lambda t: t / 2, np.ravel])
def test_a_damaged_table_is_refused(spoil, randomised, tmp_path):
    def change(_, arrays):
        arrays["plan_table"] = spoil(arrays["plan_table"])

    path = rewritten(case("horizon", "cvar visit", randomised)[1], tmp_path / "found.npz", change)
    with pytest.raises(rg.InputError, match=r"found\.npz.*damaged"):
        planners.Solution.load(path)


@pytest.mark.parametrize("name", ["place_keys", "place_rows", "place_since", "plan_first_index"])
def test_damaged_places_are_refused(name, tmp_path):
    def change(_, arrays):
        arrays[name] = arrays[name] + 1

    path = rewritten(case("horizon", "cvar")[1], tmp_path / "found.npz", change)
    with pytest.raises(rg.InputError, match=r"found\.npz.*damaged"):
        planners.Solution.load(path)

import json
import os
import zipfile

import numpy as np
import pytest

import planners
import riskdp_gym as rg
from tests.support import make, small_problem


def test_predict_takes_one_observation_or_a_batch(paper_plan):
    observations = np.array([[0, 0, 7], [1, 2, 20], [3, 1, 0]])
    actions, state = paper_plan.predict(observations, deterministic=True)
    assert state is None
    assert actions.tolist() == [paper_plan.predict(row)[0].tolist() for row in observations]
    assert all(action in paper_plan.action_space for action in actions)
    for wrong in ([0, 0, 21], [0, -1, 0], [4, 0, 0]):
        with pytest.raises(ValueError, match="not on this grid"):
            paper_plan.predict(wrong)


@pytest.mark.parametrize("solver", [planners.solve, planners.solve_exact])
def test_a_saved_plan_runs_as_it_did(tmp_path, solver):
    problem = small_problem(2, ["mean-worst:0.4", "evar:0.4", "cvar:0.3"])
    plan = solver(problem)
    plan.save(tmp_path / "kept.plan")
    loaded = planners.Plan.load(tmp_path / "kept.plan")
    assert (loaded.problem, loaded.grid, loaded.exact) == (problem, plan.grid, True)
    assert np.array_equal(loaded.frontier(1), plan.frontier(1))
    env = make(problem, grid=plan.grid)
    assert rg.evaluate(env, loaded) == rg.evaluate(env, plan)
    with np.load(tmp_path / "kept.plan", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)


def test_damage_anywhere_is_refused_or_harmless(tmp_path, paper_plan):
    path = tmp_path / "plan"
    paper_plan.save(path)
    whole, refused = path.read_bytes(), 0
    cuts = [whole[:size] for size in (0, 3, 100, len(whole) - 1)]
    flips = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 7)]
    for damaged in cuts + flips:
        path.write_bytes(damaged)
        try:
            loaded = planners.Plan.load(path)
        except rg.InputError as error:
            assert str(path) in str(error)
            refused += 1
        else:  # the byte was a date or the like
            assert loaded.problem == paper_plan.problem
            assert np.array_equal(loaded._cost, paper_plan._cost)
            assert np.array_equal(loaded._action, paper_plan._action)
    assert refused > len(flips) / 2


def test_later_versions_pickles_and_other_files_are_refused(tmp_path, paper_plan):
    path = tmp_path / "plan.npz"
    paper_plan.save(path)
    arrays = dict(np.load(path))
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 6})
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 6, from a later riskdp-gym"):
        planners.Plan.load(path)
    np.savez(path, **arrays | {"plan_cost": np.array([object()])})
    with pytest.raises(ValueError, match="damaged"):
        planners.Plan.load(path)
    rg.save_problem(paper_plan.problem, path)
    with pytest.raises(ValueError, match="holds a riskdp-gym problem, not a riskdp-gym plan"):
        planners.Plan.load(path)


def test_an_interrupted_save_keeps_the_old_file(tmp_path, paper_plan, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    path = tmp_path / "plan"
    path.write_text("old")
    monkeypatch.setattr(zipfile.ZipFile, "open", interrupt)
    with pytest.raises(KeyboardInterrupt):
        paper_plan.save(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["plan"], "old")

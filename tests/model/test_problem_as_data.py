"""A problem is only data: it is built whole, and nothing is inferred from a label."""

import copy
import gc
import pickle
import weakref
from pathlib import Path

import gymnasium as gym
import pytest

import planners
import riskdp_gym as rg
from planners.comparing.fingerprint import fingerprint, problem_digest
from riskdp_gym.limits.origin import places_of
from riskdp_gym.model.dynamics import dynamics_of, per_problem
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.mdp import arguments_of
from riskdp_gym.support.notes import held_notes

SUFFIXES = ["json", "npz", "csv", "tsv"]
HEADER = "state,control,next state,probability,cost,risk cost"


def lake(**settings):
    return rg.from_gymnasium(gym.make("FrozenLake-v1"), horizon=5, risk="expectation", **settings)


def with_a_state_named_end():
    rows = [[0, 1], [0, 0], [1, 1], [1, 1], [1, 2], [0, 1]]
    return rg.RiskMDP(rows, horizon=3, risk="expectation", state_labels=["start", "end"])


def walk():
    return rg.from_function(lambda x, u: [(1, min(x + u, 2), u, x)], 0, [0, 1], 3)


def test_a_problem_cannot_be_patched():
    with pytest.raises(TypeError):
        vars(walk())
    with pytest.raises(AttributeError, match="immutable"):
        walk().horizon = 2


def test_a_cached_result_is_neither_copied_nor_a_leak():
    calls = []

    @per_problem
    def holder(problem):
        calls.append(1)
        return [problem]

    problem = walk()
    pickled, digest = pickle.dumps(problem), fingerprint(problem)
    assert holder(problem) is holder(problem)
    dynamics_of(problem)
    assert (pickle.dumps(problem), fingerprint(problem)) == (pickled, digest)
    for other in (copy.copy(problem), problem.replace(horizon=2)):
        assert holder(other)[0] is other
    assert len(calls) == 3
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


def test_an_extended_problem_keeps_its_way_back(tmp_path):
    problem = walk()
    extended = planners.solve_within(problem, "chance(state == 2) <= 0.5").env.unwrapped.problem
    rg.save_problem(extended, tmp_path / "p.npz")
    for twin in (pickle.loads(pickle.dumps(extended)), rg.load_problem(tmp_path / "p.npz")):
        assert (twin, places_of(twin).problem) == (extended, problem)
        assert places_of(twin).problem.control_values == (0, 1)
        assert not twin.initial_distribution.flags.writeable
        with pytest.raises(rg.InputError, match="made for limits"):
            twin.replace(horizon=2)
    assert places_of(problem).limits == ()


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("make", "is_added"), [(lake, True), (with_a_state_named_end, False)])
def test_whether_the_end_was_added_is_kept(make, is_added, suffix, tmp_path):
    problem = make()
    rows, arguments = arguments_of(problem)
    rg.save_problem(problem, tmp_path / f"p.{suffix}")
    for twin in (
        problem,
        problem.replace(horizon=2),
        rg.RiskMDP(rows, **arguments),
        pickle.loads(pickle.dumps(problem)),
        rg.load_problem(tmp_path / f"p.{suffix}"),
    ):
        assert added_end_mask(twin).tolist() == [False] * (twin.n_states - 1) + [is_added]


def test_every_reader_marks_the_end_that_it_adds(tmp_path):
    (tmp_path / "t.csv").write_text(f"{HEADER},done\na,go,a,0.5,1,0,no\na,go,a,0.5,1,1,yes\n")
    steps = ["a,go,a,1,0,no", "a,go,a,1,1,yes", "a,go,a,1,1,yes"]
    log = "\n".join(["state,control,next state,cost,risk cost,done", *steps])
    (tmp_path / "log.csv").write_text(log)
    settings = {"horizon": 3, "risk": "expectation"}
    with held_notes():
        problems = [
            rg.load_problem(tmp_path / "t.csv", **settings),
            rg.from_log(tmp_path / "log.csv", **settings),
            rg.from_gymnasium(gym.make("Blackjack-v1"), samples=500, **settings),
        ]
    assert [added_end_mask(problem)[-1] for problem in problems] == [True] * 3


@pytest.mark.parametrize(("version", "is_added"), [(None, False), (1, True), (4, True), (5, False)])
def test_only_a_file_of_an_earlier_version_marks_the_end_by_its_label(version, is_added, tmp_path):
    row, key = f"# riskdp-gym table,{version}\n", f'"version": {version}, '
    if version is None:
        row = key = ""
    (tmp_path / "p.csv").write_text(f"{row}{HEADER}\na,go,end,1,1,0\nend,go,end,1,0,0\n")
    outcomes = '[["a", "go", "end", 1, 1, 0], ["end", "go", "end", 1, 0, 0]]'
    (tmp_path / "p.json").write_text(f'{{{key}"outcomes": {outcomes}}}')
    for name in ("p.csv", "p.json"):
        problem = rg.load_problem(tmp_path / name, horizon=2, risk="worst")
        assert added_end_mask(problem)[-1] == is_added


@pytest.mark.parametrize(
    ("make", "learner", "digest"),
    [
        (lake, "27d58d4b27", "68cd21d20851b690"),
        (with_a_state_named_end, "7ed9f7ed4b", "28bbb8d25626d82d"),
        (walk, "4460f46afe", "402bb64c3612609e"),
    ],
)
def test_stored_comparisons_know_the_problem_again(make, learner, digest):
    """The expected digests are those that the last release gave."""
    assert (fingerprint(make()), problem_digest(make())) == (learner, digest)


def test_pickles_of_the_last_release_still_open():
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "pickled-4.pkl").read_bytes())
    assert stored["function"].control_values == (False, True)
    assert rg.evaluate(stored["function"], lambda state: True).cost == 3
    assert added_end_mask(stored["lake"])[-1]
    assert stored["plan"].problem == rg.load_problem("paper")
    assert rg.evaluate(stored["plan"].problem, stored["plan"], budget=1.2).risk <= 1.2

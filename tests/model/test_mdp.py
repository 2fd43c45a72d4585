import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import planners
import riskdp_gym as rg
from tests.support import problem_from_rows

SETTINGS = {"horizon": 2, "risk": "cvar:0.5"}


def arrays():
    transitions = np.array([[[0.5, 0.5], [0.0, 1.0]], [[1.0, 0.0], [0.25, 0.75]]])
    return transitions, np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([[4.0, 3.0], [2.0, 1.0]])


def build(*given, **options):
    return rg.RiskMDP.from_arrays(*given, order="control-first", **SETTINGS | options)


def test_every_storage_format_gives_one_problem():
    transitions, cost, risk_cost = arrays()
    rows = [(0, 0, 0, 0.5, 1, 4), (0, 0, 1, 0.5, 1, 4), (0, 1, 0, 1, 2, 3), (1, 0, 1, 1, 3, 2)]
    expected = problem_from_rows([*rows, (1, 1, 0, 0.25, 4, 1), (1, 1, 1, 0.75, 4, 1)], **SETTINGS)
    by_outcome = np.repeat(cost.T[:, :, None], 2, axis=2)
    as_objects = np.empty(2, object)
    as_objects[:] = [sparse.csr_matrix(matrix) for matrix in transitions]
    pairs = [0, 0, 1, 1], [0, 1, 0, 1]
    by_pair = transitions[pairs[1], pairs[0]]
    for problem in (
        build(transitions, cost, risk_cost),
        build(transitions.tolist(), by_outcome, risk_cost.tolist()),
        build(
            [sparse.coo_array(matrix) for matrix in transitions], cost, sparse.csr_array(risk_cost)
        ),
        build(as_objects, [sparse.lil_matrix(matrix) for matrix in by_outcome], risk_cost),
        rg.RiskMDP.from_pairs(*pairs, by_pair, cost.ravel(), risk_cost.ravel(), **SETTINGS),
        rg.RiskMDP.from_pairs(
            *pairs, sparse.csr_matrix(by_pair), cost.ravel(), [4, 3, 2, 1], **SETTINGS
        ),
        pickle.loads(pickle.dumps(expected)),
    ):
        assert problem == expected
    assert expected != expected.replace(risk="cvar:0.4")


def test_a_long_sparse_chain_is_never_made_dense():
    n = 50_000
    stay, advance = sparse.eye(n, format="csr"), sparse.eye(n, k=1, format="lil")
    advance[n - 1, n - 1] = 1
    tracemalloc.start()
    problem = build([stay, advance], np.tile([1.0, 0.0], (n, 1)), np.tile([0.0, 1.0], (n, 1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # one dense matrix would take 20 GB
    assert planners.solve(problem, regions=2).value(0, 1) == 1


def test_outcomes_are_merged_ordered_and_possible():
    rows = [(0, 0, 1, 0.2, 5, 0), (0, 0, 0, 0.3, 7, 0), (0, 0, 1, 0.1, 5, 0), (0, 0, 1, 0.4, 2, 0)]
    outcomes = problem_from_rows([*rows, (0, 0, 0, 0, 0, 99), (1, 0, 1, 1, 0, 0)]).outcomes(0, 0)
    assert outcomes.next_state.tolist() == [0, 1, 1]
    assert outcomes.cost.tolist() == [7, 2, 5]
    assert outcomes.probability == pytest.approx([0.3, 0.4, 0.3])


@pytest.mark.parametrize("admissible", [[[True, False], [True, True]], [[0], {0, 1}]])
def test_states_may_have_different_controls(admissible):
    transitions, cost, risk_cost = arrays()
    transitions[1, 0] = 0
    problem = build(transitions, cost, risk_cost, admissible=admissible)
    assert [problem.controls(x).tolist() for x in (0, 1)] == [[0], [0, 1]]


def test_an_infinite_cost_forbids_a_control_unless_it_cannot_happen():
    rows = [(0, 0, 0, 1, np.inf, 0), (0, 1, 0, 1, 2, 0), (0, 1, 0, 0, np.inf, np.nan)]
    assert problem_from_rows(rows).controls(0).tolist() == [1]
    with pytest.raises(ValueError, match="every control of this state is forbidden"):
        problem_from_rows(rows[:1])


def test_a_state_that_is_only_a_successor_absorbs_with_a_note():
    with pytest.warns(rg.RiskDPWarning, match="state sink: taken as absorbing"):
        problem = problem_from_rows(
            [(0, 0, 1, 1, 3, 1)], horizon=5, state_labels=["source", "sink"]
        )
    assert planners.solve(problem).value(0, 1) == 3


@pytest.mark.parametrize("row", [[0.333333] * 3, [0.5000000000000002, 0.25, 0.25]])
def test_rounded_probabilities_are_normalised(row):
    problem = build([[row] * 3], [[0]] * 3, [[0]] * 3)
    assert problem.outcomes(0, 0).probability.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1, 0, -1, 1, 0, 0), "state 1, control 0: next state -1 is not from 0 to 1"),
        ((1, 0, 2, 1, 0, 0), "state 1, control 0: next state 2 is not from 0 to 1"),
        ((-1, 0, 0, 1, 0, 0), "state -1, control 0"),
        ((1, 0, 0.5, 1, 0, 0), "next_state 0.5 is not an index"),
        ((1, 0, 0, -0.5, 0, 0), "state 1, control 0: probability -0.5"),
        ((1, 0, 0, np.nan, 0, 0), "state 1, control 0: probability nan"),
        ((1, 0, 0, 0.9, 0, 0), "state 1, control 0: the probabilities sum to 0.9,"),
        ((1, 0, 0, 1, np.nan, 0), "state 1, control 0: cost nan"),
        ((1, 0, 0, 1, -np.inf, 0), "state 1, control 0: cost -inf"),
        ((1, 0, 0, 1, 0, np.inf), "state 1, control 0: risk cost inf"),
    ],
)
def test_bad_outcomes_are_named(row, message):
    with pytest.raises(ValueError, match=message):
        problem_from_rows([(0, 0, 0, 1, 0, 0), row], state_labels=[0, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"initial_state": 2}, "from 0 to 1"),
        ({"initial_state": "home"}, "no state has the label 'home'"),
        ({"initial_state": [0.5, 0.4]}, "sum to 0.9"),
        ({"terminal_cost": [1]}, "each of the 2 states"),
        ({"terminal_risk_cost": [0, np.nan]}, "state 1: terminal_risk_cost nan"),
        ({"state_labels": ["a", "a"]}, "'a' is used twice"),
        ({"control_labels": ["a"]}, "1 entries for 2 controls"),
        ({"risk": ["worst"] * 3}, "3 stages, but the horizon is 2"),
        ({"admissible": [[1, 1], [1, 0]]}, "2 booleans, or distinct controls"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(*arrays(), **options)


def test_bad_shapes_are_named():
    transitions, cost, risk_cost = arrays()
    with pytest.raises(ValueError, match=r"transitions\[0\] has shape \(2, 1\)"):
        build(transitions[:, :, :1], cost, risk_cost)
    with pytest.raises(ValueError, match=r"risk_cost has shape \(1,\)"):
        build(transitions, cost, risk_cost[0][:1])
    with pytest.raises(ValueError, match="rows differ in length"):
        build(transitions, [[1, 2], [3]], risk_cost)
    transitions[1, 0] = 0
    with pytest.raises(ValueError, match="state 0, control 1: the probabilities sum to 0"):
        build(transitions, cost, risk_cost)


def test_the_problem_and_the_callers_arrays_are_independent():
    given, terminal = arrays(), np.ones(2)
    problem = build(*given, terminal_cost=terminal)
    planners.solve(problem)
    for mine, fresh in zip((*given, terminal), (*arrays(), np.ones(2)), strict=True):
        assert np.array_equal(mine, fresh)
        mine[...] = 7
    assert problem == build(*arrays(), terminal_cost=[1, 1])
    with pytest.raises(AttributeError, match="immutable"):
        problem.horizon = 3
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(problem)).outcomes().cost[0] = 0


def test_the_risk_may_differ_by_stage_and_state():
    listed = build(*arrays(), risk=["worst", ["expectation", rg.CVaR(0.5)]])
    table = [["worst", "worst"], ["expectation", "cvar:0.5"]]
    assert listed == build(*arrays(), risk=lambda stage, state: table[stage][state])
    assert [[str(listed.risk_at(k, x)) for x in (0, 1)] for k in (0, 1)] == table

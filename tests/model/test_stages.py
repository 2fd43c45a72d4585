import pickle

import numpy as np
import pytest

import riskdp_gym as rg
from riskdp_gym.model.dynamics import outcomes_of
from tests.support import riskdp, staged_arrays, staged_problem

WORST = {"risk": "worst"}


def test_a_longer_horizon_repeats_the_list_and_shares_its_data():
    stages = staged_arrays(0)
    problem = rg.RiskMDP.from_stages(stages, **WORST)
    longer = problem.replace(horizon=3000)
    assert (problem.horizon, len(outcomes_of(longer).cost)) == (3, len(outcomes_of(problem).cost))
    for stage in (0, 1, 2, 2999):
        alone = rg.RiskMDP.from_arrays(*stages[stage % 3], horizon=1, **WORST)
        assert all(map(np.array_equal, longer.outcomes(stage=stage), alone.outcomes()))
        assert all(np.array_equal(longer.controls(x, stage), alone.controls(x)) for x in range(3))
    assert rg.RiskMDP.from_stages(stages * 2, **WORST) == problem.replace(horizon=6)
    assert (
        pickle.loads(pickle.dumps(longer))
        == longer
        != rg.RiskMDP.from_stages(stages[::-1], horizon=3000, **WORST)
    )


def test_equal_stages_are_a_stationary_problem():
    stage = staged_arrays(0)[0]
    stationary = rg.RiskMDP.from_arrays(*stage, horizon=4, **WORST)
    assert rg.RiskMDP.from_stages([stage] * 4, **WORST) == stationary


def test_faults_name_their_stage():
    first, second, _ = staged_arrays(0)
    with pytest.raises(rg.InputError, match=r"stage 1, state 0, control 0: .* sum to 0\.5"):
        rg.RiskMDP.from_stages([first, (second[0] / 2, first[2], first[2])], **WORST)
    with pytest.raises(rg.InputError, match="stage 1 has 4 states"):
        rg.RiskMDP.from_stages([first, staged_arrays(0, states=4)[0]], **WORST)
    with pytest.raises(rg.InputError, match="stage 1: each stage must be"):
        rg.RiskMDP.from_stages([first, second[:2]], **WORST)
    with pytest.warns(rg.RiskDPWarning, match="stage 1 is not used"):
        rg.RiskMDP.from_stages([first, second], horizon=1, **WORST)


def test_the_risk_discount_follows_the_discount_unless_it_is_stated(paper):
    assert paper.replace(discount=0.9).replace(discount=0.8).risk_discount == 0.8
    assert paper.replace(risk_discount=0.9).replace(discount=0.8).risk_discount == 0.9
    assert paper != paper.replace(discount=0.9) != paper.replace(discount=0.9, risk_discount=1)


@pytest.mark.parametrize(
    ("value", "hint"),
    [
        (95, "give 0.95"),
        (5, "interest rate of 5%, give 0.952"),
        (1.05, "1/1.05"),
        (0, "1 means no"),
    ],
)
def test_a_bad_discount_gets_a_hint(paper, value, hint):
    with pytest.raises(rg.InputError, match=f"^risk_discount must .*{hint}"):
        paper.replace(risk_discount=value)
    assert hint in riskdp("solve", "paper", "--discount", value, status=2).stderr


def test_the_order_of_square_arrays_is_stated_or_noted():
    transitions, cost, risk_cost = staged_arrays(1, controls=3)[0]
    settings = {"horizon": 2, "risk": "worst"}
    expected = rg.RiskMDP.from_arrays(
        transitions, cost, risk_cost, order="control-first", **settings
    )
    swapped = [array.swapaxes(0, 1) for array in (transitions, cost, risk_cost)]
    assert rg.RiskMDP.from_arrays(*swapped, order="state-first", **settings) == expected
    with pytest.warns(rg.RiskDPWarning, match=r"read as \[control\]\[state\]"):
        assert rg.RiskMDP.from_arrays(transitions, cost, risk_cost, **settings) == expected
    rg.RiskMDP.from_arrays(np.full((2, 2, 2), 0.5), np.eye(2), np.eye(2), **settings)  # no note


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".json", ".npz"])
def test_discounts_and_stages_read_back_equal(tmp_path, paper, suffix):
    path = tmp_path / f"p{suffix}"
    for problem in (
        staged_problem(0, "worst", 7),
        rg.load_problem("battery"),
        paper.replace(discount=0.5),
    ):
        rg.save_problem(problem, path)
        assert rg.load_problem(path) == problem
        changes = {"horizon": 50, "discount": 0.3}
        assert rg.load_problem(path, **changes) == problem.replace(**changes)

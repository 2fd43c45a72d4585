"""Limits with no horizon and no discount: loops that gain, and policies that never end."""

import math

import numpy as np
import pytest

import planners
import riskdp_gym as rg

NEVER_ENDING = "One that may never end keeps the limit"


def problem_of(*rows, **settings):
    columns = list(zip(*rows, strict=True))
    return rg.RiskMDP(columns, **{"risk": "expectation", "horizon": math.inf, **settings})


@pytest.mark.parametrize(("gain", "large"), [(0.01, 1e6), (1e-9, 1e12), (1.0, 1e30)])
def test_a_gaining_loop_is_refused_beside_a_large_cost(gain, large):
    rows = (0, 0, 0, 1, -gain, 0), (0, 1, 0, 1, large, 0), (0, 2, 1, 1, 0, 0)
    with pytest.raises(rg.InputError, match=f"control 0 in state 0 for ever, .* of {-gain:g} a"):
        problem_of(*rows, end_states=[1])


def test_a_gaining_loop_is_refused_beside_a_large_fair_one():
    fair = (0, 0, 1, 1, -1e12, 0), (1, 0, 0, 1, 1e12, 0)
    gaining = (0, 1, 2, 1, -0.02, 0), (2, 0, 0, 1, 0.01, 0)
    with pytest.raises(rg.InputError, match=r"at a mean cost of -0\.005 a step"):
        problem_of(*fair, *gaining, (0, 2, 3, 1, 0, 0), end_states=[3])


@pytest.mark.parametrize("seed", range(5))
def test_fair_loops_of_many_sizes_are_accepted(seed):
    """Each cost is a difference of heights, so every loop sums to 0."""
    rng = np.random.default_rng(seed)
    height = rng.integers(1, 1000, 61) * 2.0 ** rng.integers(-20, 20, 61)
    rows = [(x, 3, 60, 1, 0, 0) for x in range(60)]
    for x in range(60):
        for control in range(3):
            for y, chance in zip(rng.integers(0, 60, 2), (0.3, 0.7), strict=True):
                rows.append((x, control, y, chance, height[y] - height[x], 0))
    assert problem_of(*rows, end_states=[60]).n_states == 61


def cliff(wait_risk=0, slips=0):
    """Two states lead to each other. To jump ends the episode, by a fall with chance 0.2."""
    rows = [(0, 0, 1, 1 - slips, 0, 0), (0, 0, 2, slips, 0, 1), (1, 0, 0, 1, 0, wait_risk)]
    rows += [(1, 1, 2, 0.2, 5, 1), (1, 1, 3, 0.8, 5, 0)]
    return problem_of(*rows, end_states=[2, 3], state_labels=["low", "high", "fell", "landed"])


def refusal(problem, *limits):
    with pytest.raises(rg.InfeasibleBudgetError) as caught:
        planners.solve_within(problem, limits)
    return str(caught.value)


def test_an_infeasible_limit_is_said_to_be_so_among_policies_that_end():
    assert refusal(cliff(), "chance(fell) <= 10%") == (
        "the limit is infeasible: no policy that ends keeps chance(fell) <= 10%. The best that any "
        "policy that ends can reach for chance(fell) is 20%. With no horizon and no discount, only "
        "policies that end are allowed. One that may never end keeps the limit; give a horizon to "
        "allow that"
    )


@pytest.mark.parametrize(
    ("problem", "limits", "is_kept"),
    [
        (cliff(), ["mean(risk_cost) <= 0.1"], True),
        (cliff(), ["cvar(risk_cost, 0.1) <= 0.5"], True),
        (cliff(), ["chance(total(risk_cost) > 0) <= 10%"], True),
        (cliff(), ["chance(fell) <= 10%", "chance(landed) >= 30%"], True),
        (cliff(), ["chance(fell) <= 10%", "chance(landed) >= 50%"], False),
        (cliff(), ["chance(landed) >= 90%"], False),
        (cliff(), ["chance(high) <= 50%"], False),
        (cliff(wait_risk=1), ["mean(risk_cost) <= 0.1"], False),
        (cliff(wait_risk=1), ["chance(fell) <= 10%"], True),
        (cliff(slips=0.01), ["chance(fell) <= 10%"], False),
    ],
)
def test_a_policy_that_never_ends_is_offered_only_if_it_keeps_the_limits(problem, limits, is_kept):
    message = refusal(problem, *limits)
    assert "any policy that ends" in message
    assert (NEVER_ENDING in message) == is_kept

"""What `solve_within` says when it refuses, finds nothing, or falls short."""

import itertools
import math
import re
import time

import gymnasium as gym
import pytest

import planners
import riskdp_gym as rg
from planners.dp.mixing import lattices
from planners.dp.mixing.columns import Columns
from tests.limits.drawn import draw_case, pump


def problem_of(*rows, **settings):
    return rg.RiskMDP(list(zip(*rows, strict=True)), risk="expectation", **settings)


def refusal(problem, limits, kind=rg.InfeasibleBudgetError, **options):
    with pytest.raises(kind) as caught:
        planners.solve_within(problem, limits, **options)
    assert type(caught.value) is kind
    return str(caught.value)


def test_an_infeasible_limit_gives_the_best_value():
    assert refusal(pump(), "chance(worn) <= 2%") == (
        "the limit is infeasible: no policy keeps chance(worn) <= 2%. The best that any policy "
        f"can reach for chance(worn) is {100 * (1 - 0.8**12):.9g}%"
    )


def test_only_the_limits_that_conflict_are_blamed():
    limits = ["mean(risk_cost) <= 0.1", "chance(worn) <= 1", "mean(cost) <= 3"]
    message = refusal(pump(), limits)
    assert "infeasible: mean(risk_cost) <= 0.1 and mean(cost) <= 3 conflict." in message
    assert "for mean(risk_cost) is 0; for chance(worn) is 93.1" in message
    assert "for mean(cost) is 2.400117" in message


@pytest.mark.parametrize("family", ["negative", "discounted", "off-lattice", "loops"])
def test_the_best_values_alone_are_the_lps(family):
    cases = (draw_case(family, seed) for seed in itertools.count())
    infeasible = (own for own in cases if own.graph.optimum(own.bounds) == math.inf)
    for case in itertools.islice(infeasible, 5):
        message = refusal(case.problem, list(map(str, case.rules)))
        said = re.findall(r"\) is (?:between (\S+) and )?([^;\s]+)", message)
        for j, (low, high) in zip(range(len(case.rules)), said, strict=True):
            assert not (low and case.is_exact)
            low, high = (
                float(own.rstrip("%")) / 100 ** ("%" in own) for own in (low or high, high)
            )
            assert low - 1e-7 <= case.graph.best_alone(j + 1) <= high + 1e-7


def test_a_rounded_best_value_is_narrow_enough_to_use():
    message = refusal(pump(horizon=math.inf, discount=0.9), "cvar(reward, 0.2) >= -1")
    low, high = map(float, re.findall(r"between (\S+) and (\S+)", message)[0])
    assert high - low < 0.1


def test_a_limit_at_the_very_edge_is_not_called_infeasible(monkeypatch):
    monkeypatch.setattr(lattices, "_MOST_LEVELS", 100)
    monkeypatch.setattr(lattices, "_MOST_LISTED", 0)  # A list of these few totals would settle it.
    problem = problem_of((0, 0, 0, 0.5, 0, 1), (0, 0, 0, 0.5, 0, 2**0.5), horizon=3)
    message = refusal(problem, f"cvar(risk_cost, 0.1) <= {3 * 2**0.5}", rg.InputError)
    assert "was found, but none of them is proved infeasible: the totals are rounded" in message
    assert "Loosen a limit a little, or round the amounts" in message


@pytest.mark.parametrize(
    ("limit", "settings", "message"),
    [
        ("chance(worn) <= 50%", {}, "a chance is never discounted, while the cost's discount is"),
        ("chance(total(cost) > 1) <= 50%", {}, "give a horizon, or end states and no discount"),
        ("mean(risk_cost) <= 1", {"risk_discount": 0.8}, "give a horizon, or equal discounts"),
    ],
)
def test_mixed_discounts_need_a_horizon(limit, settings, message):
    assert message in refusal(
        pump(horizon=math.inf, discount=0.9, **settings), limit, rg.InputError
    )


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("mean(risk_cost) >= 3", "a policy can repeat control 0 in state 0 for ever"),
        ("cvar(risk_cost, 0.1) >= 3", "a loop can take the total away from the limit for ever"),
    ],
)
def test_a_loop_that_gains_for_ever_is_refused(limit, message):
    problem = problem_of((0, 0, 0, 1, 1, 1), (0, 1, 1, 1, 5, 0), horizon=math.inf, end_states=[1])
    assert message in refusal(problem, limit, rg.InputError)


def test_limits_are_given_all_at_once():
    extended = planners.solve_within(pump(), "cvar(risk_cost, 0.1) <= 1").env.unwrapped.problem
    assert "made for limits already" in refusal(extended, "mean(cost) <= 9", rg.InputError)


def test_a_condition_that_no_state_meets_gets_a_note():
    with pytest.warns(rg.RiskDPWarning, match="no state meets the condition 'good and worn'"):
        assert planners.solve_within(pump(), "chance(good and worn) <= 1%").values == (0,)


@pytest.fixture
def coin():
    return problem_of((0, 0, 0, 1, 10, 0), (0, 1, 0, 1, 0, 1), horizon=1)


def test_it_says_what_a_coin_would_save(coin):
    with pytest.warns(rg.RiskDPWarning, match="a randomised policy costs 5$"):
        found = planners.solve_within(coin, "mean(risk_cost) <= 0.5")
    assert (found.cost, found.lower_bound, found.coin_cost) == pytest.approx((10, 5, 5))


def test_it_says_if_only_a_randomised_policy_was_found(coin):
    with pytest.warns(
        rg.RiskDPWarning, match="no deterministic policy .* so this one is randomised"
    ):
        found = planners.solve_within(coin, ["mean(risk_cost) <= 0.5", "mean(cost) <= 5"])
    assert found.randomised
    assert found.values == pytest.approx((0.5, 5), abs=1e-14)


def test_with_no_time_nothing_is_called_infeasible():
    message = refusal(pump(), "mean(risk_cost) <= 0.5", rg.InputError, seconds=1e-9)
    assert "the time limit of 1e-09 s was reached" in message
    assert message.endswith("give more seconds")


@pytest.mark.parametrize("seconds", [3.1, 4.5])
def test_when_time_is_up_the_policy_so_far_keeps_the_limit(monkeypatch, seconds):
    """Each pass takes a second. The second one finds a policy, and should be given the time."""
    clock, add = [0.0], Columns.add

    def slow(self, weights):
        clock[0] += 1
        return add(self, weights)

    monkeypatch.setattr(Columns, "add", slow)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    with pytest.warns(rg.RiskDPWarning, match=f"the time limit of {seconds} s was reached"):
        found = planners.solve_within(pump(), "mean(risk_cost) <= 0.5", 1e-6, True, seconds)
    assert found.values[0] <= 0.5
    assert found.lower_bound < 3.932140 < found.cost


@pytest.mark.filterwarnings("ignore:steps that terminated")
def test_holes_that_an_import_never_enters_are_not_taken_for_safe():
    lake, limit = gym.make("FrozenLake-v1"), "chance(5 or 7 or 11 or 12) <= 3%"
    settings = {"horizon": 20, "risk": "expectation"}
    with pytest.raises(rg.InputError, match=r"end_states=\[5, 7, 11, 12\]"):
        planners.solve_within(rg.from_gymnasium(lake, **settings), limit)
    problem = rg.from_gymnasium(lake, end_states=[5, 7, 11, 12], **settings)
    assert 0.02 < planners.solve_within(problem, limit, 0.05).values[0] <= 0.03

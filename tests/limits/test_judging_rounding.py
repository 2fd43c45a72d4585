"""Rounding is forgiven by the size of what an episode met, and by nothing else."""

import gymnasium as gym
import pytest

import planners
import riskdp_gym as rg
from tests.support import problem_from_rows


def first_control(state):
    return 0


class Draws(gym.Env):
    """One state, in which each step has one of some risk costs."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, amounts, chances):
        self.amounts, self.chances = amounts, chances

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        drawn = int(self.np_random.random() >= self.chances[0])
        return 0, 0.0, False, False, {"cost": self.amounts[drawn]}


def rare_spill(chance, horizon=365, discount=0.9):
    rows = [(0, 0, 0, 1 - chance, 0, 0), (0, 0, 0, chance, 0, 1)]
    return problem_from_rows(rows, horizon, discount=discount)


def test_a_late_amount_is_above_zero_in_a_world():
    found = planners.solve_within(rare_spill(0.0005), "chance(total(risk_cost) > 0) <= 25%")
    assert found.values[0] == pytest.approx(1 - 0.9995**365)
    result = found.validate(20_000, world=rare_spill(0.001))
    assert result.exact.limits[0] == pytest.approx(1 - 0.999**365)
    assert result.verdict == "violated" and str(result).startswith("Violated")
    assert found.validate(1500, world=Draws([0, 1], [0.999])).verdict == "violated"


def test_no_discount_makes_an_amount_vanish():
    # The last weights are far below the smallest float.
    problem = rare_spill(0.002, horizon=400, discount=0.01)
    limit = "chance(total(risk_cost) > 0) <= 40%"
    result = rg.validate(problem, first_control, 5000, limits=limit)
    assert result.exact.limits[0] == pytest.approx(1 - 0.998**400)
    assert result.verdict == "violated"
    assert rg.validate(problem, [0], 400, limits=limit, world=Draws([0, 1], [0.998])).breached


def with_unused_giant(chance):
    rows = [(0, 0, 0, 1 - chance, 0, 0), (0, 0, 0, chance, 0, 5), (0, 1, 0, 1, 1, 1e12)]
    return problem_from_rows(rows)


def test_an_unused_amount_loosens_nothing():
    model, limit = with_unused_giant(0.1), "chance(total(risk_cost) > 2) <= 20%"
    found = planners.solve_within(model, limit)
    for world in (with_unused_giant(0.5), Draws([0, 5], [0.5])):
        result = found.validate(2000, world=world)
        assert result.verdict == "violated" and result.risk == pytest.approx(0.5, abs=0.05)
    assert rg.evaluate(model, found, limits="cvar(risk_cost, 0.1) <= 4").limits == (5,)
    assert planners.solve_within(model, "cvar(risk_cost, 0.1) <= 6").values == (5,)


def test_an_unused_amount_does_not_widen_what_a_simulator_may_show():
    world = Draws([0, -500], [0.9])
    result = rg.validate(
        with_unused_giant(0.1), [0], 2000, limits="mean(risk_cost) <= 9", world=world
    )
    assert result.verdict == "inconclusive" and "goes beyond the model" in str(result)


def test_a_large_gain_in_one_episode_forgives_nothing_in_another():
    problem = problem_from_rows([(0, 0, 0, 0.5, 0, -1e15), (0, 0, 0, 0.5, 0, 5)])
    result = rg.validate(problem, first_control, 1000, limits="cvar(risk_cost, 0.1) <= 4")
    assert (result.exact.holds, result.verdict) == ((False,), "violated")


def test_amounts_that_cancel_are_forgiven_their_rounding():
    rows = [(0, 0, 1, 1, 0, 0.1), (1, 0, 2, 1, 0, 0.2), (2, 0, 0, 1, 0, -0.3)]
    limits = [
        "mean(risk_cost) <= 0",
        "cvar(risk_cost, 0.5) <= 0",
        "chance(total(risk_cost) > 0) <= 0",
    ]
    result = rg.validate(problem_from_rows(rows, 3), first_control, 100, limits=limits)
    assert result.exact.holds == (True, True, True) and not result.breached
    assert result.verdict != "violated"


@pytest.mark.parametrize(("amount", "level"), [(2 / 3, 2), (5 / 3, 5), (1 / 0.6 / 1.6, 3.125)])
def test_a_simulator_may_show_six_digits(amount, level):
    problem = problem_from_rows([(0, 0, 0, 1, 0, amount)], 3)
    shown = float(f"{amount:.6g}")
    assert 3 * shown > level
    found = planners.solve_within(problem, f"chance(total(risk_cost) > {level}) <= 5%")
    assert found.validate(200, world=Draws([shown], [1])).verdict == "satisfied"
    assert found.validate(200, world=Draws([shown * 1.0001], [1])).verdict == "violated"

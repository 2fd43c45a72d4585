"""With no horizon: an idle start, and rounding that adds up over the stages or around a loop."""

import math

import gymnasium as gym
import pytest

import planners
import riskdp_gym as rg
from tests.limits.test_until_the_end import problem_of


@pytest.mark.parametrize(
    "limit",
    ["mean(risk_cost) <= 1", "cvar(risk_cost, 0.1) <= 0", "chance(total(risk_cost) > 0) <= 0"],
)
@pytest.mark.parametrize("randomised", [False, True])
def test_an_idle_start_costs_nothing(limit, randomised):
    problem = problem_of((0, 0, 0, 1, 0, 0), (1, 0, 1, 1, 0, 0), end_states=[1])
    found = planners.solve_within(problem, limit, randomised=randomised)
    assert (found.cost, found.lower_bound, found.values) == (0, 0, (0,))


def test_a_shield_takes_an_idle_start():
    problem = problem_of((0, 0, 0, 1, 0, 0), (1, 0, 1, 1, 0, 0), end_states=[1])
    env = gym.Env()
    env.observation_space, env.action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)
    shield = planners.Shield(env, problem, budget=1, agent=lambda state: 0)
    assert (shield.cost, shield.risk, shield.changes) == (0, 0, 0)


@pytest.mark.filterwarnings("ignore:the gap of")
def test_a_limit_is_not_forgiven_its_rounding_at_every_stage():
    rows = (0, 0, 0, 0.5, 0, 1), (0, 0, 0, 0.5, 0, 5), (0, 1, 0, 1, 5, 0)
    problem = problem_of(*rows, horizon=math.inf, discount=0.9)
    assert planners.solve_within(problem, "mean(risk_cost) <= 29.9999997").cost > 0


def test_rounding_closes_no_fair_loop_of_large_costs():
    leave = (0, 0, 2, 0.5, 1e-9, 0), (0, 0, 1, 0.5, 1e-9, 0)
    leave += (1, 1, 2, 0.5, 1e-9, 0), (1, 1, 1, 0.5, 1e-9, 0)
    loop = [(x, 1 - x, y, 0.5, 2e6 if x else -2e6, 0) for x in (0, 1) for y in (0, 1)]
    found = planners.solve_within(problem_of(*leave, *loop, end_states=[2]), "mean(risk_cost) <= 1")
    assert found.cost == pytest.approx(-4e6)


def test_a_loop_that_gains_a_tiny_share_of_its_amounts_is_refused():
    rows = (0, 0, 1, 1, -1 - 1e-10, 0), (1, 0, 0, 1, 1, 0), (0, 1, 2, 1, 0, 0)
    with pytest.raises(rg.InputError, match="has no least value"):
        planners.solve_within(problem_of(*rows, end_states=[2]), "mean(risk_cost) <= 1")

"""Endings and variables are those of the world, and a chance knows no discount."""

import math

import gymnasium as gym
import pytest

import planners
import riskdp_gym as rg
from tests.evaluation.worlds import Rows
from tests.support import problem_from_rows


class EndsIn(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(9), gym.spaces.Discrete(1)

    def __init__(self, state):
        self.state = state

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return self.state, -1.0, True, False, {}


def trip(crash_chance):
    rows = [(0, 0, 1, 1 - crash_chance, 1, 0), (0, 0, 2, crash_chance, 1, 0)]
    ends = {"end_states": ["goal", "crash"], "terminal_risk_cost": [0, 0, 100]}
    return problem_from_rows(rows, 3, state_labels=["start", "goal", "crash"], **ends)


@pytest.mark.parametrize(("crash_chance", "ending"), [(0, 2), (0.05, 0), (0.05, 7)])
def test_an_episode_that_ends_elsewhere_has_not_reached_the_goal(crash_chance, ending):
    limit = "chance(goal) >= 90%"
    result = rg.validate(trip(crash_chance), [0] * 3, 200, limits=limit, world=EndsIn(ending))
    assert result.verdict != "satisfied" and result.risk_interval[0] == 0


def test_an_ending_that_the_model_never_enters_is_a_surprise():
    assert rg.validate(trip(0), [0] * 3, 200, budget=1, world=EndsIn(2)).verdict != "satisfied"
    controller = planners.solve_within(trip(0), budget=1).controller()
    controller.reset("start")
    assert (controller.step("crash", -1, terminated=True), controller.surprises) == (None, 1)


def heating(chance, is_hot, **options):
    rows = [(0, 0, 0, 1 - chance, 0, 0), (0, 0, 1, chance, 0, 0), (1, 0, 1, 1, 0, 5)]
    return problem_from_rows(rows, 2, variables={"hot": [False, is_hot]}, **options)


def test_the_given_problem_says_what_a_limit_means():
    with pytest.warns(rg.RiskDPWarning, match="no state meets"):
        found = planners.solve_within(heating(0.5, False), "chance(hot) <= 10%")
    given = heating(0.6, True, extra_costs={"fuel": [1, 2, 0]})
    assert rg.evaluate(given, found).limits == pytest.approx([1 - 0.4**2])
    assert found.validate(100, world=given).breached
    assert rg.evaluate(given, found, limits="mean(fuel) <= 1").limits == pytest.approx([1.4 * 1.6])
    with pytest.raises(rg.InputError, match="does not know your risk measure"):
        found.validate(budget=1)


def test_a_problem_that_goes_on_after_the_policys_end_is_refused():
    found = planners.solve_within(heating(0.5, True, end_states=[1]), "mean(risk_cost) <= 1")
    with pytest.raises(rg.InputError, match="end in state 1, and this problem goes on"):
        rg.evaluate(heating(0.5, True), found)


def decaying(chance):
    """It leaves state 0 sooner or later, for state 1 with a spill or for state 2 without."""
    rows = [
        (0, 0, 0, 1 - chance, 0, 0),
        (0, 0, 1, 0.75 * chance, 0, 1),
        (0, 0, 2, 0.25 * chance, 0, 0),
    ]
    return [*rows, (1, 0, 1, 1, 0, 0), (2, 0, 2, 1, 0, 0)]


@pytest.mark.parametrize("limit", ["chance(1) <= 50%", "chance(total(risk_cost) > 0) <= 50%"])
@pytest.mark.parametrize("chance", [0.1, 0.001])
def test_with_no_horizon_a_late_event_still_counts(limit, chance):
    problem = problem_from_rows(decaying(chance), math.inf, discount=0.9)
    result = rg.validate(problem, [0] * 3, 300, limits=limit)
    assert result.exact.limits == pytest.approx([0.75]) and result.breached
    for judged in (
        result,
        rg.validate(problem, [0] * 3, 100, limits=limit, world=Rows(decaying(chance))),
    ):
        assert judged.risk_interval[0] <= 0.75 <= judged.risk_interval[1]


def test_a_sample_that_lacks_late_visits_says_so():
    problem = problem_from_rows(decaying(0.001), math.inf, discount=0.9)
    with pytest.warns(rg.RiskDPWarning, match="lacks any later visits"):
        rg.simulate(problem, [0] * 3, 100, limits="chance(1) <= 50%")

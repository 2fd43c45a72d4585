"""A policy or environment is judged exactly as it would run, or is refused."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import riskdp_gym as rg
from riskdp_gym.envs.env import RiskConstrainedEnv
from tests.support import ArbitraryPolicy, assert_mean_is, make, make_plain, step_loop


class StateAndStage(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.MultiDiscrete([3, 4])

    def observation(self, observation):
        return observation[[1, 0]]


class Swapped(gym.ActionWrapper):
    def action(self, action):
        return 1 - action


class Counting(gym.ObservationWrapper):
    seen = 0

    def observation(self, observation):
        self.seen += 1
        return observation * (self.seen % 3 > 0)


class Slipping(gym.ActionWrapper):
    def action(self, action):
        return 1 - action if self.np_random.random() < 0.3 else action


class Taxed(RiskConstrainedEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 1, *rest


def test_a_table_means_the_same_under_an_observation_wrapper(paper):
    table = np.array([[0, 0, 1], [1, 1, 1], [1, 1, 1]])
    env = gym.wrappers.FlattenObservation(make_plain(paper))
    assert rg.evaluate(env, table).cost == pytest.approx(9.91)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda: StateAndStage(Swapped(make_plain("paper"))),
        lambda: Swapped(StateAndStage(rg.ControlOnly(make(budget=1.3, span="wide")))),
        lambda: gym.wrappers.RescaleAction(
            rg.SplitBudget(make(budget=1.3)), np.float32(0), np.float32(5)
        ),
        lambda: gym.wrappers.FlattenObservation(rg.SplitByLevels(make(budget=1.3, regions=9))),
    ],
)
def test_a_users_wrappers_are_judged_as_they_run(wrap):
    env = wrap()
    policy = ArbitraryPolicy(env, 1)
    real, exact = step_loop(env, policy, 1500)[0], rg.evaluate(env, policy)
    assert_mean_is(real, exact.cost)
    assert set(real.round(8)) <= set(rg.simulate(env, policy).costs.round(8))


@pytest.mark.parametrize(
    "wrapper", [Counting, Slipping, lambda env: gym.wrappers.FrameStackObservation(env, 2)]
)
def test_wrappers_with_memory_or_chance_are_refused(wrapper):
    with pytest.raises(rg.InputError, match="run_episodes"):
        rg.evaluate(wrapper(make_plain("paper")), np.zeros((3, 3)))


def test_a_subclass_with_its_own_step_is_refused_and_can_be_stepped(paper_plan):
    env = Taxed(budget=1.2, grid=paper_plan.grid)
    with pytest.raises(rg.InputError, match="Taxed does, since it has its own step"):
        rg.evaluate(env, paper_plan)
    low, high = rg.run_episodes(env, paper_plan, 1000, confidence=0.999).cost_interval
    assert 11.2 < low < 11.57 < high < 11.9


def test_a_policy_that_hides_its_memory_is_refused():
    class Tiring:
        calls = 0

        def predict(self, observation, deterministic):
            self.calls += 1
            return np.full(len(observation), int(self.calls > 2)), None

    with pytest.raises(rg.InputError, match="two answers"):
        rg.evaluate(make_plain("paper"), Tiring())


def test_threads_may_share_an_environment():
    class Wavy:
        def predict(self, observation, deterministic):
            return np.sin(observation @ np.arange(21).reshape(3, 7)), None

    env = rg.SplitBudget(make("random", horizon=8, span="wide"))
    with ThreadPoolExecutor(2) as pool:
        results = set(pool.map(lambda _: rg.evaluate(env, Wavy()), range(30)))
    assert len(results) == 1

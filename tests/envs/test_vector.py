import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import kstest

import riskdp_gym as rg
from tests.support import make, staged_problem

ID = "riskdp_gym/RiskConstrained-v0"


def assert_same(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        if isinstance(one, dict):
            assert one.keys() == other.keys()
            assert_same(one.values(), [other[key] for key in one])
        else:
            assert np.array_equal(one, other)


@pytest.mark.parametrize("limit", [{}, {"max_episode_steps": 3}])
def test_it_does_what_sync_vector_env_does(limit):
    problem = staged_problem(0, "cvar:0.5", 4).replace(initial_state=[0.5, 0, 0.5])
    pair = [
        gym.make_vec(ID, 3, mode, problem=problem, **limit)
        for mode in ("vector_entry_point", "sync")
    ]
    pair[0].action_space.seed(0)
    resets = {
        0: {"seed": [5, 1, 9]},
        2: {"options": {"reset_mask": np.array([False, True, False])}},
        9: {"seed": [None, 3, 4], "options": {"state": 1, "budget": 50.0}},
    }
    for turn in range(20):
        if turn in resets:
            assert_same(
                *(
                    envs.reset(**resets[turn] | {"options": dict(resets[turn].get("options", {}))})
                    for envs in pair
                )
            )
        actions = pair[0].action_space.sample()
        assert_same(*(envs.step(actions) for envs in pair))


def test_an_episode_may_have_its_own_budget(paper_plan):
    env = make(budget=1.2, grid=paper_plan.grid)
    budgets = paper_plan.grid.budgets(0)
    assert env.reset(options={"budget": 1.4})[1]["budget"] == budgets[budgets <= 1.4].max()
    assert env.reset()[1]["budget"] == budgets[budgets <= 1.2].max()
    with pytest.raises(rg.InfeasibleBudgetError):
        env.reset(options={"budget": 0.5})


def test_budgets_are_drawn_from_a_range():
    settings = {"budget": (1.0, 1.4), "regions": 500}
    env = make(**settings)
    single = [env.reset(seed=seed)[1]["budget"] for seed in range(500)]
    for drawn in (single, gym.make_vec(ID, 500, **settings).reset(seed=0)[1]["budget"]):
        assert kstest(drawn, "uniform", (1.0, 0.4)).pvalue > 0.001
    with pytest.raises(rg.InputError, match="one budget"):
        rg.evaluate(rg.ControlOnly(env), np.zeros((3, 3)))
    with pytest.raises(rg.InfeasibleBudgetError):
        make(budget=(0.5, 1.4))

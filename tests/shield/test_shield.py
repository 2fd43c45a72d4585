"""The shield, judged by listing all that can happen in an environment that follows a script."""

import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import planners.baselines
import riskdp_gym as rg
from planners import Shield
from planners.interference import shielded
from tests.support import (
    assert_mean_is,
    endless_problem,
    make_plain,
    problem_from_rows,
    small_problem,
    staged_problem,
)

RISKS = ["expectation", "worst", "cvar:0.3", "mean-cvar:0.5:0.2", "semideviation:0.5", "evar:0.4"]


class Scripted(gym.Env):
    """A user's environment for `problem`. It takes the outcome `slot`, or a random one."""

    def __init__(self, problem):
        self.model, self.slot, self.start = problem, None, int(problem.start_states[0])
        self.observation_space = gym.spaces.Discrete(problem.n_states)
        self.action_space = gym.spaces.Discrete(problem.n_controls)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage, self.state = 0, (options or {}).get("state", self.start)
        return self.state, {}

    def step(self, action):
        self.ran, self.rows = action, self.model.outcomes(self.state, action, self.stage)
        rows, law = self.rows, self.rows.probability
        j = self.np_random.choice(len(law), p=law) if self.slot is None else self.slot
        self.stage, self.state = self.stage + 1, int(rows.next_state[j])
        is_end = self.state in self.model.end_states
        return self.state, -rows.cost[j], is_end, False, {"cost": rows.risk_cost[j]}


def listed(shield, actions, history=()):
    """(nested risk, cost, changes), for the riskiest choices among `actions(stage, state)`."""
    base, problem = shield.unwrapped, shield.problem

    def replay(steps):
        result = shield.reset()[0], 0, False, False, {}
        for action, base.slot in steps:
            result = shield.step(action)
        return result

    state, _, terminated, truncated, _ = replay(history)
    if terminated or truncated:
        return problem.terminal_risk_cost[state], problem.terminal_cost[state], 0
    found, stage = [], len(history)
    for action in actions(stage, state):
        is_changed = replay([*history, (action, 0)])[4]["shielded"]
        assert is_changed == (base.ran != action)
        rows = base.rows
        later = [listed(shield, actions, (*history, (action, j))) for j in range(len(rows.cost))]
        risks, costs, changes = np.array(later).T
        z, law = rows.risk_cost + problem.risk_discount * risks, rows.probability
        cost = law @ (rows.cost + problem.discount * costs)
        found.append(
            (problem.risk_at(stage, state).value(z, law), cost, is_changed + law @ changes)
        )
    return max(found)


def drawn(seed):
    risk = RISKS[seed % len(RISKS)]
    problem = staged_problem(seed, risk) if seed % 4 == 3 else small_problem(seed, risk)
    problem = problem.replace(end_states=[2]) if seed % 4 == 1 else problem
    rng = np.random.default_rng(seed)
    states = range(problem.n_states)
    table = np.array([[rng.choice(problem.controls(x, k)) for x in states] for k in range(3)])
    return problem, rg.TablePolicy(table)


def choice_of(agent):
    return lambda stage, state: [int(agent.table[stage, state])]


@pytest.mark.parametrize("seed", range(12))
def test_no_way_of_acting_passes_the_budget(seed):
    problem, agent = drawn(seed)
    least, most = rg.budget_range(problem)[0], rg.Grid.uniform(problem, 1, "wide").budgets(0)[-1]
    for share in (0, 0.4):
        budget = least + share * (most - least)
        for given in (None, agent):
            shield = Shield(Scripted(problem), problem, budget, given)
            assert listed(shield, lambda *_: [0, 1])[0] <= budget + 1e-8
            assert shield.surprises == 0


@pytest.mark.parametrize("seed", range(12))
def test_its_figures_are_those_of_what_runs_and_a_careful_agent_is_left_alone(seed):
    problem, agent = drawn(seed)
    own, least = rg.evaluate(make_plain(problem), agent), rg.budget_range(problem)[0]
    shield = Shield(Scripted(problem), problem, own.risk, agent)
    assert listed(shield, choice_of(agent)) == pytest.approx((own.risk, own.cost, 0))
    shield = Shield(Scripted(problem), problem, budget := (least + own.risk) / 2, agent)
    figures = shield.risk, shield.cost, shield.changes
    assert listed(shield, choice_of(agent)) == pytest.approx(figures)
    assert (shield.changes > 0) == (own.risk > budget + 1e-9)
    assert rg.evaluate(*shielded(problem, budget, agent)).cost == shield.cost


@pytest.mark.parametrize("seed", range(4))
def test_each_of_several_starts_keeps_the_budget_under_unequal_discounts(seed):
    problem, agent = drawn(seed)
    starts = 0.5 * (np.arange(problem.n_states) < 2)
    problem = problem.replace(initial_state=starts, discount=0.9, risk_discount=0.6)
    least, top = rg.budget_range(problem)
    env, budget, figures = Scripted(problem), least + 0.4 * (top - least), []
    shield = Shield(env, problem, budget, agent)
    for env.start in (0, 1):
        assert listed(shield, lambda *_: [0, 1])[0] <= budget + 1e-8
        figures.append(listed(shield, choice_of(agent)))
    risks, costs, changes = np.transpose(figures)
    expected = risks.max(), costs.mean(), changes.mean()
    assert (shield.risk, shield.cost, shield.changes) == pytest.approx(expected)


@pytest.mark.parametrize("agent", [None, lambda state: 0])
def test_another_action_runs_while_the_budget_allows_it(agent):
    # Control 1 spends exactly 1, and the agent none, so its plan needs none of the budget.
    problem = problem_from_rows([(0, 0, 0, 1, 1, 0), (0, 1, 0, 1, 0, 1)], 6, "cvar:0.5")
    shield = Shield(Scripted(problem), problem, 2.5, agent)
    shield.reset()
    steps = [shield.step(action) for action in (0, 1, 0, 1, 1, 0)]
    assert [step[4]["shielded"] for step in steps] == [False] * 4 + [True, False]
    assert [step[3] for step in steps] == [False] * 5 + [True]
    with pytest.raises(gym.error.ResetNeeded):
        shield.step(0)


def test_the_rule_wastes_no_budget_on_an_episode_that_is_over():
    rows = [(0, 0, 0, 1, 1, 0), (0, 1, 0, 0.5, 0, 0), (0, 1, 1, 0.5, 0, 1), (1, 0, 1, 1, 0, 0)]
    problem = problem_from_rows(rows, 5, end_states=[1])
    shield = Shield(Scripted(problem), problem, 0.8)
    shield.reset()
    shield.unwrapped.slot = 0
    shield.step(1)
    assert shield.budget == pytest.approx(0.6)  # 0.8 = 0.5 * 1 + 0.5 * 0.6


def test_the_cheapest_agent_comes_near_the_certified_plan():
    # The fewest changes would cost 7.19 here, and the safest policy costs 7.
    problem = rg.load_problem("machine-replacement")
    least, top = rg.budget_range(problem)
    budget, agent = least + 0.3 * (top - least), planners.baselines.unconstrained(problem)
    shield = Shield(make_plain(problem), problem, budget, agent)
    assert shield.cost == pytest.approx(5.46, abs=0.015)
    assert_mean_is(rg.run_episodes(shield, agent, 500).costs, shield.cost)


def test_with_no_horizon_it_is_discounted_or_runs_until_the_end():
    rows = [(0, 0, 0, 0.5, 2, 0), (0, 0, 1, 0.5, 2, 0), (0, 1, 1, 0.8, 1, 0), (0, 1, 1, 0.2, 1, 1)]
    rows += [(0, 2, 0, 1, 0, 0), (1, 0, 1, 1, 0, 0)]
    until = problem_from_rows(rows, math.inf, end_states=[1])
    assert Shield(Scripted(until), until, 0.2, lambda _: 1).changes == 0
    assert Shield(Scripted(until), until, 0.2, lambda _: 2).cost == 1  # it would wait for ever
    discounted = endless_problem(3, "cvar:0.5", 0.5, 0.5)
    for problem, agent in ((until, lambda _: 1), (discounted, lambda _: 0)):
        env = gym.wrappers.TimeLimit(Scripted(problem), 25)
        shield = Shield(env, problem, budget := rg.budget_range(problem)[0] + 0.05, agent)
        assert (shield.risk <= budget + 1e-9, shield.changes > 0) == (True, True)
        assert_mean_is(rg.run_episodes(shield, agent, 300).costs, shield.cost)


def test_surprises_are_counted_or_stop_it():
    model = problem_from_rows([(0, 0, 0, 1, 0, 0), (0, 1, 0, 1, 0, 1), (1, 0, 1, 1, 0, 9)], 3)
    rows = [(0, 0, 2, 1, 0, 0), (0, 1, 0, 1, 0, 2), (1, 0, 1, 1, 0, 9), (2, 1, 0, 1, 0, 0)]
    shield = Shield(Scripted(problem_from_rows(rows, 3)), model, 3)
    shield.reset()
    with pytest.warns(rg.RiskDPWarning, match="action 0 to 2"):
        assert [shield.step(action)[4]["shielded"] for action in (0, 1, 1)] == [False, False, True]
    assert shield.surprises == 2  # it enters the unknown state twice, with no budget left between
    shield.reset(options={"state": 1})
    assert shield.surprises == 3
    strict = Shield(shield.env, model, 3, on_surprise="raise")
    strict.reset()
    with pytest.raises(rg.InputError, match=r"action 1 to 0 with info\['cost'\] 2"):
        strict.step(1)
    with pytest.raises(rg.InputError, match="starts in 1"):
        strict.reset(options={"state": 1})


@pytest.mark.filterwarnings("ignore:the environment went")
def test_a_careful_agent_is_left_alone_after_a_surprise_too():
    later = [(1, 0, 1, 1, 1, 0), (1, 1, 1, 1, 0, 1)]
    model, world = (problem_from_rows([(0, 1, y, 1, 0, 0), *later], 2) for y in (0, 1))
    shield = Shield(Scripted(world), model, 1, lambda _: 1)
    shield.reset()
    assert [shield.step(1)[4]["shielded"] for _ in range(2)] == [False, False]
    assert shield.surprises == 1


def lake():
    def hole(state, action, reached, reward, terminated):
        return terminated and not reward

    env = gym.make("FrozenLake-v1")
    return env, rg.from_gymnasium(env, horizon=30, risk="expectation", risk_cost=hole)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_passes_the_checkers_and_an_agent_trains_under_it():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env, problem = lake()
    shield = Shield(env, problem, 0.1)
    check_env(shield, skip_render_check=True)
    check_for_sb3(shield)
    model = PPO("MlpPolicy", shield, n_steps=64, seed=0).learn(128)
    table = [int(model.predict(x, deterministic=True)[0]) for x in range(16)]
    assert rg.TablePolicy.of(model, problem).table[0, :16].tolist() == table
    shield = Shield(env, problem, 0.1, model)
    check_env(shield, skip_render_check=True)
    for own in (copy.deepcopy(shield), pickle.loads(pickle.dumps(shield))):
        fell = []
        for seed in range(400):
            (state, _), is_over = own.reset(seed=seed), False
            while not is_over:
                state, reward, terminated, truncated, _ = own.step(table[state])
                is_over = terminated or truncated
            fell.append(terminated and not reward)
        assert_mean_is(fell, shield.risk)
        assert own.surprises == 0


def test_a_sampled_model_of_cards_shields_a_function_of_its_tuples():
    def bust(state, action, reached, reward, terminated):
        return terminated and action == 1

    def agent(observation):
        return int(observation[0] < 19)

    env = gym.make("Blackjack-v1")
    with pytest.warns(rg.RiskDPWarning) as notes:
        problem = rg.from_gymnasium(
            env, horizon=8, risk="expectation", risk_cost=bust, samples=8000
        )
        shield = Shield(env, problem, 0.5, agent)
    assert "give the shield a lower budget" in str(notes[-1].message)
    table, (total, *_) = rg.TablePolicy.of(agent, problem).table[0], problem.variables.values()
    is_live = total <= 21
    assert table[is_live].tolist() == (total[is_live] < 19).tolist()
    assert (shield.risk <= 0.5, shield.changes > 0) == (True, True)


def test_any_environment_and_function_run_as_they_are():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    found = rg.run_episodes(env, {0: 1, 4: 1, 8: 2, 9: 1, 13: 2, 14: 2}.get, 3)
    assert (found.costs.tolist(), np.isnan(found.risk_costs).all()) == ([-1] * 3, True)


def test_a_function_is_given_the_users_own_states():
    def step(state, control):
        yield 1, {"level": min(state["level"] + (control == "fill"), 2)}, 0, 0

    problem = rg.from_function(step, {"level": 0}, ["wait", "fill"], 4)
    policy = rg.TablePolicy.of(lambda state: "fill" if state["level"] < 1 else "wait", problem)
    assert policy.table[0].tolist() == [1, 0, 0]


def test_what_does_not_fit_is_refused():
    env, problem = lake()
    for arguments, cause in (
        ((gym.make("CartPole-v1"), problem, 0.1), "Discrete"),
        ((env, problem, -1), "infeasible"),
        ((env, problem, 0.1, lambda _: 7), "the action 7"),
        ((env, problem, 0.1, "ppo"), "agent must be"),
        ((Scripted(rg.load_problem("paper")), problem, 0.1), "controls that Discrete"),
    ):
        with pytest.raises(rg.InputError, match=cause):
            Shield(*arguments).reset(seed=0)
    shield = Shield(env, problem, 0.1)
    shield.reset()
    with pytest.raises(rg.InputError, match="not in Discrete"):
        shield.step(4)


@pytest.mark.filterwarnings("ignore::riskdp_gym.RiskDPWarning")
def test_a_plan_for_a_sampled_lake_is_judged_in_its_exact_import():
    env, exact = lake()
    settings = {"horizon": 30, "risk": "expectation", "samples": 5000}
    sampled = rg.from_gymnasium(env, risk_cost=lambda *step: step[4] and not step[3], **settings)
    down = rg.TablePolicy.of(lambda _: 1, sampled)
    found = rg.validate(make_plain(sampled), down, episodes=100, world=exact).exact
    known = rg.evaluate(make_plain(exact), rg.TablePolicy.of(lambda _: 1, exact))
    assert (found.cost, found.risk) == pytest.approx((known.cost, known.risk))


class Silent(Scripted):
    """It does not show its risk costs."""

    def step(self, action):
        return *super().step(action)[:4], {}


@pytest.mark.parametrize("agent", [None, lambda state: 0], ids=["by a rule", "by a plan"])
def test_a_risk_cost_that_is_not_shown_is_taken_at_its_worst(agent):
    # The first step may or may not use the budget up, and nothing tells which it did.
    rows = [(0, 0, 1, 0.5, 0, 0), (0, 0, 1, 0.5, 0, 1), (1, 0, 1, 1, 0, 1), (1, 1, 1, 1, 1, 0)]
    problem = problem_from_rows(rows, 2, "worst")
    shield = Shield(system := Silent(problem), problem, 1, agent)
    totals = []
    for first_slot in (0, 1):
        shield.reset()
        totals.append(0)
        for system.slot in (first_slot, 0):
            shield.step(0)
            totals[-1] += system.rows.risk_cost[system.slot]
    assert totals == [0, 1]

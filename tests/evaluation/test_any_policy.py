"""Any policy, judged on the user's own problem against either kind of requirement."""

import collections
import math
import random

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import planners
import riskdp_gym as rg
from scripts.benchmarks.limits import reservoir
from tests.limits.trips import CONTROLS, SPOTS, Road, Spot, Trip, case, figures, through
from tests.support import assert_mean_is, problem_from_rows

KINDS = "mean visit total cvar least"


def careful(spot):
    return "slow" if spot.wet else "fast"


def hurried(spot, stage):
    return "fast" if stage else "slow"


def listed(trip, rule):
    def choose(start, steps):
        return {rule(steps[-1][1][1] if steps else start, len(steps)): 1}

    return trip.episodes(choose)


@pytest.mark.parametrize("shape", ["horizon", "off-lattice", "discounted", "until-the-end"])
def test_a_rule_of_the_users_own_states(shape):
    trip = Trip(shape)
    result = rg.evaluate(trip.problem, careful, limits=trip.limits(KINDS.split()))
    expected = figures(listed(trip, lambda spot, stage: careful(spot)), KINDS)
    assert [result.cost, *result.limits] == pytest.approx(expected)
    assert pytest.approx(np.array([expected[1:]] * 2)) == np.array(result.limit_ranges).T


def test_every_form_of_a_policy_gives_the_same():
    trip = Trip("horizon")
    problem, limits = trip.problem, trip.limits(KINDS.split())
    table = [
        [problem.control_number(hurried(x, k)) for x in problem.state_values] for k in range(3)
    ]
    forms = [
        hurried,
        lambda spot, *, stage: hurried(spot, stage),
        lambda spot, stage=0, unused=1: hurried(spot, stage),
        table,
        rg.TablePolicy(np.eye(2)[table]),
    ]
    for policy in forms:
        result = rg.evaluate(problem, policy, limits=limits)
        assert [result.cost, *result.limits] == pytest.approx(figures(listed(trip, hurried), KINDS))
    by_state = {spot: careful(spot) for spot in problem.state_values}
    positions = [problem.control_number(control) for control in by_state.values()]
    with_default = collections.defaultdict(lambda: "fast", {x: "slow" for x in SPOTS if x.wet})
    with_default[Spot(99, True)] = "slow"
    for policy in (by_state, with_default, positions, lambda spot, default="slow": careful(spot)):
        assert rg.evaluate(problem, policy) == rg.evaluate(problem, careful)


def test_the_reservoirs_rule_has_its_known_values():
    problem = reservoir()
    demands = [2, 2, 2, 2, 4, 4, 4, 4, 4, 2, 2, 2]

    def rule(state, stage):
        return 0 if state.level <= 3 else demands[stage] if state.level <= 25 else 8

    result = rg.evaluate(
        problem, rule, limits=["cvar(risk_cost, 0.05) <= 6", "chance(level == 0) <= 2%"]
    )
    assert [result.cost, *result.limits] == pytest.approx(
        [-137.82183, 0.301419, 0.00013419], rel=5e-5
    )


def test_whole_number_labels_reach_a_rule_as_numbers():
    rows = [(0, 0, 1, 1, 1, 0), (0, 1, 1, 1, 2, 0), (1, 0, 0, 1, 30, 0), (1, 1, 0, 1, 40, 0)]
    problem = problem_from_rows(rows, 2, state_labels=[1, 0], control_labels=[-10, 0])
    assert rg.evaluate(problem, lambda state: 0 if state == 1 else -10).cost == 2 + 30
    assert rg.evaluate(problem_from_rows(rows, 2), lambda state: 1 - state).cost == 2 + 30


def test_a_rule_cannot_change_the_problems_states():
    def step(state, control):
        yield 1, {"level": 1 - state["level"]}, control, 0

    problem = rg.from_function(step, {"level": 0}, [0, 1], horizon=4)
    assert rg.evaluate(problem, lambda state: state.pop("level")).cost == 2
    assert problem.state_values == ({"level": 0}, {"level": 1})


class Lean:
    """An agent that observes FrozenLake itself."""

    observation_space, action_space = gym.spaces.Discrete(16), gym.spaces.Discrete(4)

    def predict(self, observation, deterministic=False):
        return np.array(1 + observation % 2), None


class Dithering(Lean):
    def action_probabilities(self, observations):
        return np.tile([0, 0.5, 0.5, 0], (len(observations), 1))


@pytest.mark.parametrize("agent", [Lean(), Dithering()], ids=["sure", "randomised"])
def test_an_agent_of_the_original_environment(agent):
    lake = gym.make("FrozenLake-v1")
    holes, law, fallen = {5, 7, 11, 12}, {0: 1.0}, 0.0
    for _ in range(12):
        reached = dict.fromkeys(range(16), 0.0)
        for state, mass in law.items():
            actions = [1, 2] if isinstance(agent, Dithering) else [1 + state % 2]
            for p, after, _, _ in (row for a in actions for row in lake.unwrapped.P[state][a]):
                reached[after] += mass * p / len(actions)
        fallen += sum(reached.pop(hole) for hole in holes)
        law = reached
    problem = rg.from_gymnasium(
        lake, horizon=12, risk="expectation", risk_cost=lambda x, u, y, r, done: done and not r
    )
    result = rg.evaluate(problem, agent, limits="chance(total(risk_cost) > 0) <= 10%")
    assert result.limits[0] == pytest.approx(fallen) and result.holds == (False,)
    if not isinstance(agent, Dithering):  # The rule is never asked about the added state "end".
        assert rg.evaluate(problem, lambda state: 1 + state % 2).risk == pytest.approx(fallen)


@pytest.mark.parametrize("kinds", ["cvar", "mean visit"])
def test_a_solution_is_judged_by_other_limits(kinds):
    trip, found = case("horizon", kinds)
    result = rg.evaluate(trip.problem, found, limits=trip.limits(KINDS.split()))
    expected = figures(trip.episodes(through(found.controller())), KINDS)
    assert [result.cost, *result.limits] == pytest.approx(expected)
    assert rg.evaluate(trip.problem, found).requirement == found.limits


def test_the_two_kinds_of_requirement_judge_each_others_policies():
    trip = Trip("horizon")
    nested = trip.problem.replace(risk="worst")
    for_budget = planners.solve_within(nested, budget=np.mean(rg.budget_range(nested)), target=0.5)
    episodes = trip.episodes(through(for_budget.controller()))
    result = rg.evaluate(nested, for_budget, limits=trip.limits(KINDS.split()))
    assert [result.cost, *result.limits] == pytest.approx(figures(episodes, KINDS))

    for_limit = case("horizon", "cvar")[1]
    worst = max(episode.risk_cost for episode in trip.episodes(through(for_limit.controller())))
    assert rg.evaluate(nested, for_limit, budget=worst).risk == pytest.approx(worst)
    assert rg.validate(nested, for_limit, 100, budget=worst - 0.5).breached


def test_the_problem_that_is_given_supplies_the_outcomes():
    trip, found = case("horizon", "cvar")
    wetter = Trip("horizon")
    for pair, outcomes in trip.table.items():
        wetter.table[pair] = [
            (p, *rest) for p, (_, *rest) in zip([0.1, 0.2, 0.3, 0.4], outcomes, strict=True)
        ]
    expected = figures(wetter.episodes(through(found.controller())), "cvar")
    result = rg.evaluate(wetter.problem, found)
    assert [result.cost, *result.limits] == pytest.approx(expected)
    assert_mean_is(rg.simulate(wetter.problem, found, 5000).costs, expected[0])
    traces = rg.trace(wetter.problem, found, 5000)
    assert traces.problem is wetter.problem
    assert_mean_is(traces.outcomes[:, 0] == 3, 0.4)
    with pytest.raises(rg.InputError, match="made for horizon 3, and this problem has horizon 2"):
        rg.evaluate(trip.problem.replace(horizon=2), found)


def test_every_verb_takes_a_rule(tmp_path):
    trip = Trip("horizon")
    problem, limits = trip.problem, trip.limits(["mean", "visit"])
    cost, fuel, wet = figures(listed(trip, hurried), "mean visit")
    simulation = rg.simulate(problem, hurried, 20_000, limits=limits)
    for totals, mean in zip((simulation.costs, *simulation.limits), (cost, fuel, wet), strict=True):
        assert_mean_is(totals, mean)
    traces = rg.trace(problem, hurried, 20_000, limits=limits)
    assert np.array_equal(traces.totals.limits, simulation.limits)
    assert {problem.control_values[u] for u in traces.controls[:, 0]} == {"slow"}
    rg.save_policy_table(problem, hurried, tmp_path / "rule.csv")
    table = pd.read_csv(tmp_path / "rule.csv")
    assert set(zip(table["stage"], table["control"], strict=True)) == {
        (0, "slow"),
        (1, "fast"),
        (2, "fast"),
    }
    for world in (None, problem, Road(trip, problem)):
        result = rg.validate(problem, hurried, 2000, limits=limits, world=world)
        for check, truth in zip(result.limits, (fuel, wet), strict=True):
            assert check.interval[0] <= truth <= check.interval[1]


def test_a_result_reads_as_a_report():
    problem = problem_from_rows([(0, 0, 0, 0.9, 1, 0), (0, 0, 0, 0.1, 1, 5)], 2)
    limits = ["mean(risk_cost) <= 2", "chance(total(risk_cost) > 0) <= 10%"]
    assert str(rg.evaluate(problem, [0], limits=limits)).splitlines() == [
        "The policy costs 2 on average.",
        "  mean(risk_cost) <= 2 holds, at 1.",
        "  chance(total(risk_cost) > 0) <= 10% is broken, at 19%.",
    ]
    assert str(rg.evaluate(problem, [0])).endswith("Its nested risk is 1.")
    assert str(rg.evaluate(problem, [0], budget=0.5)).endswith("is 1, above the budget of 0.5.")


def test_what_cannot_be_judged_is_refused():
    rows = [(0, 0, 1, 1, 0, 0), (0, 1, 1, 1, 0, 0), (1, 0, 0, 1, 0, 0)]
    problem, coin = problem_from_rows(rows, 30, control_labels=CONTROLS), random.Random(0)
    for policy, words in [
        (lambda state: "slow", "in state 1 at stage 1, the policy takes the control slow, which"),
        (lambda state: "walk", "in state 0 at stage 0, the rule gives 'walk', which is not a"),
        (lambda state: 0, "the rule gives 0, which is not a control; the controls are 'fast'"),
        (lambda state: CONTROLS[1 // (1 - state)], "in state 1 at stage 1, the rule failed: Zero"),
        (lambda x, k: "fast" if x else coin.choice(CONTROLS), "asked twice and gave two answers"),
        (lambda x: "slow" if coin.random() < 0.02 > x else "fast", "asked twice"),
        (["fast", "fast"], "give a function or a dict"),
        ({0: "fast"}, "in state 1 at stage 1, the rule failed: .* no control for this state"),
        (np.zeros((3, 2), int), r"\(30, 2\)"),
        ([0, 2], "positions of controls, from 0 to 1"),
        ("fast", "a policy is a function"),
    ]:
        with pytest.raises(rg.InputError, match=words):
            rg.evaluate(problem, policy)
    with pytest.raises(rg.InputError, match="give limits= or budget="):
        rg.validate(problem, [0, 0])
    with pytest.raises(rg.InputError, match="not both"):
        rg.evaluate(problem, [0, 0], limits="mean(cost) <= 1", budget=1)
    with pytest.raises(rg.InputError, match="no column is named 'fuel'"):
        rg.evaluate(problem, [0, 0], limits="mean(fuel) <= 1")
    endless = problem.replace(horizon=math.inf, discount=0.5)
    assert rg.evaluate(endless, lambda state, stage: "fast").cost == 0
    with pytest.raises(rg.InputError, match="counts no stages"):
        rg.evaluate(endless, lambda state, stage: "slow" if stage > 5 and not state else "fast")


def two_starts_log(episodes, rng, chances=(0.1, 0.5)):
    """One step from each start, which fails with that start's chance."""
    start = rng.integers(len(chances), size=episodes)
    fails = (rng.random(episodes) < np.array(chances)[start]).astype(int)
    steps = {"episode": range(episodes), "stage": 0, "state": start, "control": 0}
    return pd.DataFrame(steps | {"next state": start, "cost": 2 * fails, "risk cost": fails})


def failing(starts):
    rows = [
        (x, 0, x, p, 2 * fails, fails) for x in range(starts) for fails, p in enumerate([0.8, 0.2])
    ]
    return problem_from_rows(rows, initial_state=[1 / starts] * starts)


@pytest.mark.parametrize(
    ("bound", "verdict"), [(0.05, "violated"), (0.1, "inconclusive"), (0.2, "satisfied")]
)
def test_a_log_judges_a_mean_as_it_does_the_same_budget(bound, verdict):
    problem, log = failing(1), two_starts_log(3000, np.random.default_rng(0), [0.1])
    as_budget = rg.validate(problem, [0], budget=bound, world=log)
    as_limit = rg.validate(problem, [0], limits=f"mean(risk_cost) <= {bound}", world=log)
    assert as_limit.verdict == as_budget.verdict == verdict
    assert as_limit.risk_interval == pytest.approx(as_budget.risk_interval, rel=1e-12)
    assert as_limit.risk == pytest.approx(log["risk cost"].mean())
    assert str(as_limit).startswith(verdict.capitalize()) and "3,000 logged steps" in str(as_limit)


def test_a_log_judges_a_mean_over_the_starts_and_of_either_sign():
    problem, log = failing(2), two_starts_log(6000, np.random.default_rng(0))
    assert rg.validate(problem, [0, 0], budget=0.4, world=log).verdict == "violated"
    limits = ["mean(risk_cost) <= 0.4", "mean(risk_cost) >= 0.2", "mean(reward) >= -0.4"]
    result = rg.validate(problem, [0, 0], limits=limits, world=log)
    assert [check.verdict for check in result.limits] == ["satisfied", "satisfied", "violated"]
    for check, truth in zip(result.limits, (0.3, 0.3, -0.6), strict=True):
        assert check.interval[0] < truth < check.interval[1]


def test_a_thin_log_cannot_show_a_mean_kept():
    log = two_starts_log(12, np.random.default_rng(0), [0.0])
    result = rg.validate(failing(1), [0], limits="mean(risk_cost) <= 1", world=log)
    assert result.verdict == "inconclusive" and "too thin" in str(result)

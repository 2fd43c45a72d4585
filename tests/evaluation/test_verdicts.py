"""Worlds that differ from the model in ways that must not end in a false "satisfied"."""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import planners
import riskdp_gym as rg
from tests.evaluation.worlds import Rows, logged, steps_frame
from tests.support import make, make_plain, problem_from_rows, riskdp, riskdp_json

STORED = Path(__file__).parents[1] / "stored"
SLOW_AND_FAST = [(0, 0, 0, 1, 3, 0), (0, 1, 0, 0.9, 1, 0), (0, 1, 0, 0.1, 1, 1)]


def planned(problem, budget):
    plan = planners.solve_exact(problem)
    return make(problem, budget, grid=plan.grid), plan


def always(problem, budget, control=0):
    stages = 1 if problem.horizon == math.inf else problem.horizon
    return make_plain(problem, budget), np.full((stages, problem.n_states), control)


@pytest.mark.parametrize("ends", [None, ["failed", "end"]])
def test_a_label_does_not_decide_where_an_episode_ended(ends):
    loops = [(1, 0, 1, 1, 0, 0), (2, 0, 2, 1, 0, 0)]
    rows = [(0, 0, 1, 0.01, 1, 1), (0, 0, 2, 0.99, 1, 0), *loops]
    problem = problem_from_rows(rows, state_labels=["go", "failed", "end"], end_states=ends)
    world = Rows([(0, 0, 1, 0.5, 1, 1), (0, 0, 2, 0.5, 1, 0)], ends=(1, 2), shows_risk=False)
    result = rg.validate(*planned(problem, 0.05), 2000, world=world)
    assert (result.verdict, result.risk) == ("violated", pytest.approx(0.5, abs=0.04))


def test_an_ending_that_the_model_knows_is_not_taken_for_another():
    rows = [(0, 0, 1, 1, 1, 0), (0, 1, 2, 1, 0, 1)]
    problem = problem_from_rows(rows, end_states=[1, 2])
    world = Rows([(0, 0, 2, 1, 1, 1)], ends=(1, 2), shows_risk=False)
    result = rg.validate(*always(problem, 0.5), 500, world=world)
    assert (result.verdict, len(result.unknown_outcomes)) == ("inconclusive", 1)


def test_an_added_end_state_is_not_taken_for_the_state_that_is_reported():
    class Breaks(Rows):
        def step(self, action):
            return 0, -1, self.np_random.random() < 0.5, False, {}

    rows = [(0, 0, 0, 0.99, 1, 0), (0, 0, 1, 0.01, 1, 1)]
    problem = problem_from_rows(rows, 2, end_states=[1])
    result = rg.validate(*always(problem, 0.1), 2000, world=Breaks(rows, size=1))
    assert result.verdict != "satisfied"
    assert result.risk_interval[0] <= 0.75 <= result.risk_interval[1]


GOOD_AND_WORN = [(0, 0, 0, 1, 1, 0), (1, 0, 1, 1, 1, 1)]


@pytest.mark.parametrize("source", ["problem", "simulator", "log"])
def test_the_worlds_own_starts_count(source):
    problem, simulator = problem_from_rows(GOOD_AND_WORN, 3), Rows(GOOD_AND_WORN, starts=(0, 1))
    world = {
        "problem": problem.replace(initial_state=1),
        "simulator": simulator,
        "log": logged(simulator, lambda *_: 0, 50, 3),
    }[source]
    result = rg.validate(*planned(problem, 1), 50, world=world)
    assert (result.verdict, result.risk, result.cost) == ("violated", 3, 3)
    assert "The world starts in state 1, and the model in state 0" in str(result)


def test_a_start_that_the_world_has_not_yet_shown_still_counts():
    problem = problem_from_rows(GOOD_AND_WORN, 3, initial_state=[0.9999, 0.0001])
    result = rg.validate(*always(problem, 1), 500, world=Rows(GOOD_AND_WORN))
    assert (result.verdict, result.risk_interval) == ("inconclusive", (0, 3))


def test_a_world_file_that_states_no_start_has_the_models(tmp_path):
    table = "state,control,next state,probability,cost,risk cost\n"
    table += "good,run,good,1,1,0\nworn,run,worn,1,1,1\n"
    for name, text in (("m", table), ("w", "# start,good\n" + table)):
        (tmp_path / f"{name}.csv").write_text(text)
    options = tmp_path / "m.csv", "--horizon", 3, "--risk", "expectation", "--start", "worn"
    for name, risk in (("m", 3), ("w", 0)):
        more = "--budget", 3, "--world", tmp_path / f"{name}.csv"
        assert riskdp_json("validate", *options, *more)["exact_risk"] == risk


@pytest.mark.parametrize("risk", ["expectation", "cvar:0.5"])
def test_a_log_of_a_control_that_the_plan_never_uses_shows_nothing(risk):
    log = steps_frame([(0, 1, 0, 1, 0)], 1)
    result = rg.validate(*planned(problem_from_rows(SLOW_AND_FAST, 3, risk), 0), world=log)
    assert (result.verdict, result.unlisted_chance) == ("inconclusive", 1)
    assert "most of all with control 0 in state 0 (0 steps)" in str(result)


def test_short_logs_that_miss_an_outcome_give_no_verdict():
    judged = planned(problem_from_rows(SLOW_AND_FAST, 3), 0.05)
    for seed in range(20):
        bad = np.random.default_rng(seed).binomial(20, 0.05)
        log = steps_frame([(0, 0, 0, 3, 0), (0, 0, 0, 3, 1)], [20 - bad, bad])
        assert rg.validate(*judged, world=log).verdict != "satisfied"


def test_the_stated_chance_and_its_charge():
    """With 3 visits and n steps, sum n q <= log(1 / delta) gives 3 log(1 / delta) / n."""
    judged = always(problem_from_rows(SLOW_AND_FAST, 3), 0.05)
    result = rg.validate(*judged, world=steps_frame([(0, 0, 0, 3, 0)], 1000))
    chance = 3 * math.log(1 / (0.025 * 0.75 * 0.9)) / 1000
    assert (result.verdict, result.unlisted_chance) == ("satisfied", pytest.approx(chance))
    assert result.risk_interval == pytest.approx((0, 3 * chance))  # the largest total is 3
    assert "with a chance of at most 1.3%" in str(result)
    # Whole episodes: the chance q with (1 - q)^n = delta.
    result = rg.validate(*judged, 1000, world=Rows(SLOW_AND_FAST))
    assert (1 - result.unlisted_chance) ** 1000 == pytest.approx(0.025 * 0.9 * 0.9)


def test_the_stated_chance_allows_for_more_visits_than_were_seen():
    rows = [(0, 0, 1, 0.01, 0, 0), (0, 0, 2, 0.99, 0, 0), (1, 0, 2, 1, 1, 0)]
    judged = always(problem_from_rows(rows, 2, "worst", end_states=[2]), 0)
    log = steps_frame([(0, 0, 1, 0, 0), (0, 0, 2, 0, 0)], [10, 990])
    # State 1 has no steps, and 10 of 1,000 allow a chance of 1.8% there (Clopper and Pearson).
    assert 0.018 + 0.004 < rg.validate(*judged, world=log).unlisted_chance < 0.05


def test_episodes_that_are_cut_short_say_nothing_of_later_states():
    rows = [(0, 0, 1, 1, 1, 0), (1, 0, 1, 1, 1, 0)]
    judged = always(problem_from_rows(rows, 2, "worst"), 0)
    assert rg.validate(*judged, 500, world=Rows(rows)).verdict == "satisfied"
    cut = gym.wrappers.TimeLimit(Rows(rows), 1)
    assert rg.validate(*judged, 500, world=cut).verdict == "inconclusive"


def test_an_observed_risk_cost_is_never_replaced():
    problem = problem_from_rows([(0, 0, 0, 0.99, 1e6, 0), (0, 0, 0, 0.01, 1000000.02, 0.01)])
    rows = [(0, 0, 0, 1, np.float32(1000000.02), 0.01)]
    result = rg.validate(*always(problem, 0.001), 500, world=Rows(rows))
    assert (result.verdict, result.risk) == ("violated", 0.01)
    hidden = rg.validate(*always(problem, 0.001), 500, world=Rows(rows, shows_risk=False))
    assert (hidden.verdict, hidden.risk_interval) == ("inconclusive", (0, 0.01))


@pytest.mark.parametrize(
    ("seen", "verdict", "unknown"),
    [
        (np.float32(0.1), "satisfied", 0),
        (0.1 * (1 + 5e-7), "inconclusive", 0),
        (0.1 * (1 + 2e-6), "violated", 1),
        (0.1 * (1 + 5e-3), "violated", 1),
    ],
)
def test_how_near_a_risk_cost_must_be(seen, verdict, unknown):
    judged = always(problem_from_rows([(0, 0, 0, 1, 1, 0.1)]), 0.1)
    result = rg.validate(*judged, 500, world=Rows([(0, 0, 0, 1, 1, seen)]))
    assert (result.verdict, len(result.unknown_outcomes)) == (verdict, unknown)


def test_a_cost_that_is_nearly_the_models_does_not_reveal_the_risk():
    problem = problem_from_rows([(0, 0, 0, 0.99, 100, 0), (0, 0, 0, 0.01, 105, 1)])
    world = Rows([(0, 0, 0, 1, 100.5, 1)], shows_risk=False)
    result = rg.validate(*always(problem, 0.1), 500, world=world)
    assert (result.verdict, result.risk_interval) == ("inconclusive", (0, 1))


PAYS_AT_THE_END = problem_from_rows([(0, 0, 0, 1, 0, 1)], 2, terminal_risk_cost=[10])


@pytest.mark.parametrize("source", ["new file", "old file", "adds them", "does not"])
def test_terminal_costs_count_once(source, tmp_path):
    class Adding(Rows):
        def reset(self, **options):
            self.risk_costs = iter([1, 11])
            return super().reset(**options)

        def step(self, action):
            return 0, 0, False, False, {"cost": next(self.risk_costs)}

    judged, rows = always(PAYS_AT_THE_END, 12), [(0, 0, 0, 1, 0, 1)]
    rg.trace(*judged, 200).save(tmp_path / "steps.csv")
    worlds = tmp_path / "steps.csv", STORED / "steps-1.csv", Adding(rows), Rows(rows)
    world = worlds[["new file", "old file", "adds them", "does not"].index(source)]
    result = rg.validate(*judged, 200, world=world)
    assert (result.verdict, result.risk_interval) == ("satisfied", (12, 12))


def test_a_larger_risk_cost_is_not_explained_away_as_a_terminal_one():
    world = Rows([(0, 0, 0, 1, 0, 8)])
    result = rg.validate(*always(PAYS_AT_THE_END.replace(horizon=1), 12), 200, world=world)
    assert (result.verdict, result.risk) == ("violated", 18)


@pytest.mark.parametrize("risk", ["expectation", "worst"])
@pytest.mark.parametrize("source", ["problem", "simulator", "log"])
def test_an_episode_that_the_world_ends_is_over(source, risk):
    rows = [(0, 0, 1, 1, 1, 1), (1, 0, 1, 1, 5, 5)]
    problem = problem_from_rows(rows, 4, risk, discount=0.5, terminal_risk_cost=[0, 2])
    world = {
        "problem": problem.replace(end_states=[1]),
        "simulator": Rows(rows, ends=(1,)),
        "log": logged(Rows(rows, ends=(1,)), lambda *_: 0, 500, 4),
    }[source]
    result = rg.validate(*always(problem, 3), 500, world=world)
    assert (result.verdict, result.cost, result.risk) == ("satisfied", 1, 1 + 0.5 * 2)


def test_the_end_of_the_time_is_no_chance_of_ending():
    class Timed(Rows):
        def reset(self, **options):
            self.left = 2
            return super().reset(**options)

        def step(self, action):
            self.left -= 1
            return 0, 0, self.left == 0, False, {"cost": 1}

    rows = [(0, 0, 0, 1, 0, 1)]
    result = rg.validate(*always(problem_from_rows(rows, 2), 1.9), 500, world=Timed(rows))
    assert (result.verdict, result.risk_interval) == ("violated", (2, 2))


def test_the_report_says_where_the_world_goes_on_after_the_end():
    rows = [(0, 0, 1, 1, 1, 0), (1, 0, 1, 1, 1, 1)]
    problem = problem_from_rows(rows, 3, end_states=[1])
    for world in (Rows(rows), problem_from_rows(rows, 3)):
        result = rg.validate(*always(problem, 1), 200, world=world)
        assert (result.risk, "goes on in the end state 1" in str(result)) == (0, True)


@pytest.mark.parametrize(
    ("settings", "verdict"),
    [({"horizon": 2}, "violated"), ({"horizon": math.inf, "discount": 0.5}, "inconclusive")],
)
def test_stages_that_differ_are_not_pooled(settings, verdict):
    problem = problem_from_rows([(0, 0, 0, 0.9, 0, 0), (0, 0, 0, 0.1, 0, 1)], **settings)
    rows = [(0, 0, 0, 0, 0, 0), (0, 0, 0, 0, 0, 1), (0, 0, 0, 0, 1, 1)]
    with pytest.warns(rg.RiskDPWarning, match="stages .* differ"):
        result = rg.validate(
            *always(problem, 0.3), world=steps_frame(rows, [9000, 100, 900], ["stage"])
        )
    assert result.verdict == verdict
    assert verdict == "inconclusive" or result.risk == pytest.approx(0.9)


def test_noisy_costs_do_not_block_a_verdict():
    rows = [(0, 0, 0, 0.9, 1, 0), (0, 0, 0, 0.1, 4, 1)]
    judged, world = always(problem_from_rows(rows, 3), 0.5), Rows(rows, noise=0.5)
    for source in (world, logged(world, lambda *_: 0, 1000, 3)):
        result = rg.validate(*judged, 1000, world=source)
        assert (result.verdict, result.unknown_outcomes) == ("satisfied", ())
        assert result.cost_interval[0] < 3.9 < result.cost_interval[1] < 4.5


def test_noise_blocks_a_verdict_where_it_hides_the_risk():
    rows = [(0, 0, 0, 0.9, 1, 0), (0, 0, 0, 0.1, 2, 1)]
    judged = always(problem_from_rows(rows), 0.5)
    assert rg.validate(*judged, 500, world=Rows(rows, shows_risk=False)).verdict == "satisfied"
    # Some failures happen to cost just what the model's good outcome does.
    blurred = [(0, 0, 0, 0.9, 1, 1), (0, 0, 0, 0.1, 3, 1)]
    result = rg.validate(*judged, 500, world=Rows(blurred, shows_risk=False))
    assert (result.verdict, result.risk_interval) == ("inconclusive", (0, 1))
    assert "do not show their risk cost" in str(result)


def test_where_the_risk_cost_is_the_cost_the_reward_shows_it():
    problem = problem_from_rows([(0, 0, 0, 1, 1, 1)])
    world = Rows([(0, 0, 0, 1, 3, 3)], shows_risk=False)
    result = rg.validate(*always(problem, 2), 200, world=world)
    assert (result.verdict, result.risk) == ("violated", 3)


def test_noisy_risk_costs_are_pooled_in_ranges():
    risk_costs = np.random.default_rng(0).uniform(1, 2, 3000)
    log = steps_frame([(0, 0, 0, 0, d) for d in risk_costs], 1)
    result = rg.validate(*always(problem_from_rows([(0, 0, 0, 1, 0, 1)]), 1.3), world=log)
    assert (result.verdict, result.risk) == ("violated", pytest.approx(risk_costs.mean()))
    assert len(result.unknown_outcomes) == 32


@pytest.mark.filterwarnings("ignore::riskdp_gym.errors.RiskDPWarning")
def test_agents_and_simulators_are_matched_by_label():
    rows = [(0, 0, 3, 1, 1, 0), (0, 2, 0, 1, 7, 0), (3, 0, 3, 1, 9, 1), (3, 2, 0, 1, 2, 0)]
    log = steps_frame([(x, u, y, c, d) for x, u, y, _, c, d in rows], 50)
    problem = rg.from_log(log, horizon=2, risk="expectation")
    assert (problem.state_labels, problem.control_labels) == (("0", "3"), ("0", "2"))
    env, policy = make_plain(problem, 0.5), rg.TablePolicy.of({0: 0, 3: 2}.get, problem)
    assert rg.evaluate(env, policy).cost == 3
    result = rg.validate(env, policy, 500, world=Rows(rows))
    assert (result.verdict, result.cost) == ("satisfied", 3)
    strayed = rg.validate(env, policy, 500, world=Rows([(0, 0, 1, 1, 1, 0), *rows[1:]]))
    assert "leads to a state that the model lacks" in strayed.unknown_outcomes[0]
    with pytest.raises(rg.InputError, match="in state 0 the agent takes the action 1"):
        rg.TablePolicy.of(lambda _: 1, problem)


def test_a_stored_toy_text_plan_runs_and_validates_on_its_environment():
    plan, lake = planners.Plan.load(STORED / "plan-1-toy-text.npz"), gym.make("FrozenLake-v1")
    env = make(plan.problem, 0.05, grid=plan.grid)
    result, exact = rg.validate(env, plan, 3000, budget=0.2, world=lake), rg.evaluate(env, plan)
    assert (result.verdict, result.unknown_outcomes) == ("satisfied", ())
    assert result.risk_interval[0] < exact.risk < result.risk_interval[1]
    controller = rg.Controller(env, plan)
    for seed in range(100):
        control = controller.reset(lake.reset(seed=seed)[0])
        while control is not None:
            control = controller.step(*lake.step(control)[:3])
    assert controller.surprises == 0


LATER = [(x, u, x, 1, cost, d) for x in (1, 2) for u, cost, d in ((0, 0, 4), (1, 10, 0))]
FORKED = problem_from_rows([(0, 0, 1, 0.5, 0, 0), (0, 0, 1, 0.5, 2, 1), *LATER], 2)


def test_noise_never_stops_a_controller():
    controller = rg.Controller(*planned(FORKED, 2.5))
    budgets = []
    for reward, risk_cost in ((0, None), (-2, None), (-0.3, 0), (-0.3, True), (-0.3, None)):
        controller.reset(0)
        controller.step(1, reward, risk_cost=risk_cost)
        budgets.append(controller.budget)
    assert sorted(budgets[:2]) == [0, 4]
    assert (budgets[2:], controller.surprises) == ([*budgets[:2], 0], 0)


def test_a_controller_can_do_exactly_what_was_validated():
    rows = [(0, 0, 1, 0.25, 0.1, 0), (0, 0, 1, 0.25, 2, 3), (0, 0, 2, 0.5, 0, 0), *LATER]
    judged = planned(FORKED, 2.5)
    controller, cost = rg.Controller(*judged, on_surprise="continue"), 0
    for _, _, state, probability, first_cost, risk_cost in rows[:3]:
        controller.reset(0)
        cost += probability * (
            first_cost + 10 * controller.step(state, -first_cost, False, risk_cost)
        )
    result = rg.validate(*judged, 10, world=problem_from_rows(rows, 2))
    assert (result.exact.cost, len(result.unknown_outcomes)) == (pytest.approx(cost), 2)
    assert controller.surprises == 2
    strict = rg.Controller(*judged)
    strict.reset(0)
    with pytest.raises(rg.InputError, match=r"to state 1 with risk cost 3.*on_surprise"):
        strict.step(1, -2, risk_cost=3)


def test_the_command_states_the_chance(tmp_path):
    rg.save_problem(problem_from_rows(SLOW_AND_FAST, 3), tmp_path / "p.json")
    steps_frame([(0, 0, 0, 3, 0)], 1000).to_csv(tmp_path / "log.csv", index=False)
    options = tmp_path / "p.json", "--budget", 0, "--margin", 0.1, "--log", tmp_path / "log.csv"
    assert "chance of at most 1.3%" in riskdp("validate", *options).stdout
    assert 0.012 < riskdp_json("validate", *options)["unlisted_chance"] < 0.013


def test_many_steps_of_few_episodes_say_little_about_the_starts():
    # A start that the model lacks, with the chance q, is missed by ten episodes with (1 - q)^10.
    problem = problem_from_rows([(0, 0, 0, 1, 1, 0)], math.inf, "worst", discount=0.5)
    log = steps_frame([(0, 0, 0, 1, 0)], [10_000])
    log["episode"] = np.arange(10_000) // 1000
    result = rg.validate(problem, [0], budget=1, world=log)
    assert result.unlisted_chance >= 1 - 0.05 ** (1 / 10)
    assert result.verdict == "inconclusive"

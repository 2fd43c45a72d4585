"""Under the expectation, a simulator's episode totals narrow the interval."""

import math

import gymnasium as gym
import numpy as np
import pytest

import riskdp_gym as rg
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.question import question_of
from riskdp_gym.evaluation.running.observing import Simulator
from riskdp_gym.evaluation.validation.budget_checks import start_intervals
from riskdp_gym.evaluation.validation.episode_intervals import running_mean_interval
from riskdp_gym.evaluation.validation.episode_totals import EpisodeTotals
from riskdp_gym.support import progress
from tests.evaluation.worlds import Rows
from tests.support import make_plain, problem_from_rows

# A walk on a ring, in which each step risks 1 with a chance of 0.1.
RING = [
    (x, 0, (x + move) % 20, p / 4, 1, risk)
    for x in range(20)
    for move in range(4)
    for p, risk in ((0.9, 0), (0.1, 1))
]


def judged(rows, horizon, budget, **options):
    problem = problem_from_rows(rows, horizon, **options)
    return make_plain(problem, budget), np.zeros((horizon, problem.n_states), int)


def test_the_bettors_wealth_at_each_end():
    totals = np.repeat([1.0, 4.0], [70, 30])
    low, high = running_mean_interval(totals, totals, 0, 10, 0.1)
    for mean, values in ((low, (1, 4)), (10 - high, (9, 6))):
        wealth = 0.0
        for k in range(20):
            one, other = (1 + 0.5**k * (value / mean - 1) for value in values)
            wealth += 0.25 * 0.75**k * one**70 * other**30
        assert wealth == pytest.approx(20)
    assert running_mean_interval(totals, totals, 0, math.inf, 0.1) == (low, math.inf)
    assert running_mean_interval(totals[:0], totals[:0], 0, 10, 0.1) == (0, 10)


def test_many_distinct_totals_only_widen_it():
    rng = np.random.default_rng(0)
    totals = rng.integers(200, size=5000) / 200
    exact = running_mean_interval(totals, totals, 0, 1, 0.1)
    blurred = totals + 1e-12 * rng.random(5000)
    low, high = running_mean_interval(blurred, blurred, 0, 1, 0.1)
    assert exact[0] - 1e-5 < low < exact[0] < exact[1] < high < exact[1] + 1e-5


def test_it_holds_for_one_who_keeps_looking():
    rng, misses = np.random.default_rng(0), 0
    for totals in 1.0 * (rng.random((60, 1000)) < 0.05):
        sizes = 3, 10, 30, 100, 300, 1000
        ends = [running_mean_interval(totals[:n], totals[:n], 0, 1, 0.2) for n in sizes]
        misses += any(not low <= 0.05 <= high for low, high in ends)
    assert misses <= 0.2 * 60


def test_totals_decide_what_the_counts_cannot():
    result = rg.validate(*judged(RING, 8, 1.0), 2000, world=Rows(RING))
    assert result.verdict == "satisfied" and 0.7 < result.risk_interval[0] < 0.8
    assert rg.validate(*judged(RING, 8, 0.65), 2000, world=Rows(RING)).verdict == "violated"
    # The same measure by another name has only the counts.
    nested = judged(RING, 8, 1.0, risk="mean-cvar:0.001:0.999")
    assert rg.validate(*nested, 2000, world=Rows(RING)).verdict == "inconclusive"


def test_each_start_is_judged_on_its_own():
    rows = [(0, 0, 0, 1, 1, 0), (1, 0, 1, 0.5, 1, 0), (1, 0, 1, 0.5, 1, 1)]
    own = judged(rows, 2, 0.5, initial_state=[0.9, 0.1])
    result = rg.validate(*own, 2000, world=Rows(rows, starts=(0.9, 0.1)))
    assert result.verdict == "violated" and result.risk_interval[0] < 1 < result.risk_interval[1]


def test_a_truncated_episode_may_have_had_any_remainder():
    short = gym.wrappers.TimeLimit(Rows(RING), 6)
    result = rg.validate(*judged(RING, 8, 0.75), 2000, world=short)
    assert result.verdict != "satisfied" and result.risk_interval[1] > 0.8


def test_the_remainder_of_a_truncated_episode():
    # The one step that is shown risks nothing, and each of the other two may risk 1.
    env, table = judged([(0, 0, 0, 0.9, 1, 0), (0, 0, 0, 0.1, 1, 1)], 3, 1)
    world, graph = gym.wrappers.TimeLimit(Rows([(0, 0, 0, 1, 1, 0)]), 1), unroll(env, table)
    question = question_of(env, table)
    simulator = Simulator(question.policy, world, np.random.default_rng(0))
    totals = EpisodeTotals(question, simulator.tracker, 500)
    simulator.run(500, totals.add)
    (low,), (high,) = start_intervals(graph, graph, totals, 0.05)
    assert low == 0 and 2 <= high <= 3


def test_few_episodes_are_no_evidence():
    assert rg.validate(*judged(RING, 2, 5), 40, world=Rows(RING)).verdict == "inconclusive"


def test_only_a_long_run_shows_progress(capsys, monkeypatch):
    class Slow(Rows):
        def step(self, action):
            progress.time.sleep(0.01)
            return super().step(action)

    rg.validate(*judged(RING, 1, 5), 40, world=Rows(RING))
    capsys.readouterr()  # that may have compiled
    rg.validate(*judged(RING, 1, 5), 40, world=Rows(RING))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    rg.validate(*judged(RING, 1, 5), 40, world=Slow(RING))
    assert "Stepping the simulator" in capsys.readouterr().err

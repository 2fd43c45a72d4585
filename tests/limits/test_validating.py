"""Judging limits: the intervals against worked values, and the verdicts against listed episodes."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize, stats

import planners
import riskdp_gym as rg
from riskdp_gym.evaluation.validation.episode_intervals import (
    chance_interval,
    mean_interval,
    tail_interval,
)
from tests.limits.trips import SPOTS, Road, Trip, case, figures, solved, through

KINDS = ["mean", "visit", "total", "cvar", "least", "cvar visit"]


def largest_chance(count, n, delta):
    def excess(p):
        return sum(math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(count + 1)) - delta

    return 1.0 if count == n else optimize.brentq(excess, 0, 1, xtol=1e-14)


def test_the_interval_of_a_mean():
    # A variance of 250/999 and ln(80) = 4.382027 give 0.046832 + 0.102349 for a range of 10.
    totals = np.repeat([2.0, 3.0], 500)
    assert mean_interval(totals, totals + 1, 0, 10, 0.05) == pytest.approx(
        (2.5 - 0.149181, 3.5 + 0.149181), abs=1e-6
    )
    assert mean_interval(totals[:5], totals[:5], 0, 10, 0.05) == (0, 10)
    # With no largest total, all 40 above 0 show a chance of that of (0.1 / 80)^(1 / 40).
    low = 2 * (0.1 / 80) ** (1 / 40)
    assert mean_interval(totals[:40], totals[:40], 0, math.inf, 0.1) == pytest.approx(
        (low, math.inf)
    )


@pytest.mark.parametrize(("sure", "possible"), [(0, 0), (3, 3), (3, 9), (40, 40)])
def test_the_interval_of_a_chance(sure, possible):
    low, high = (stats.binomtest(k, 40).proportion_ci(0.9) for k in (sure, possible))
    assert chance_interval(sure, possible, 40, 0.1) == pytest.approx((low.low, high.high))


@pytest.mark.parametrize("tail", [0.1, 0.6, 1])
def test_the_interval_of_a_cvar(tail):
    totals = np.repeat([1.0, 2.0, 4.0], [30, 20, 10])
    low = high = -1.0
    for level in range(-1, 7):  # the chance of a larger total is constant up to the next level
        above = int((totals > level).sum())
        low += min((1 - largest_chance(60 - above, 60, 0.1 / 120)) / tail, 1)
        high += min(largest_chance(int((totals + 1 > level).sum()), 60, 0.1 / 120) / tail, 1)
    assert tail_interval(totals, totals + 1, -1, 7, tail, 0.1) == pytest.approx((low, high))
    assert tail_interval(totals, totals, -1, math.inf, tail, 0.1)[1] == math.inf


def assert_covers(result, truth):
    intervals = [result.cost_interval, *(check.interval for check in result.limits)]
    for (low, high), value in zip(intervals, truth, strict=True):
        assert low - 1e-9 <= value <= high + 1e-9


@pytest.mark.filterwarnings("ignore:this step fits several outcomes")
@pytest.mark.parametrize(
    ("shape", "kinds"),
    [
        *itertools.product(["horizon", "off-lattice", "until-the-end"], KINDS),
        ("discounted", "cvar"),
    ],
)
def test_in_the_model_and_in_another_problem(shape, kinds):
    _, found = case(shape, kinds)
    result = rg.validate(found.env, found.policy, 2000)
    assert [check.exact for check in result.limits] == pytest.approx(found.values)
    assert result.exact_within_budget and not result.breached
    assert str(result).startswith("Satisfied, by the exact values.")
    assert_covers(result, [found.cost, *found.values])

    # Other chances and other amounts, and a start that the model lacks.
    other = Trip(shape, 1, {SPOTS[3]: 0.5, SPOTS[0]: 0.5})
    controller = rg.Controller(found.env, found.policy, on_surprise="continue")
    truth = figures(other.episodes(through(controller)), kinds)
    result = rg.validate(found.env, found.policy, 2000, world=other.problem)
    assert [result.exact.cost, *(check.exact for check in result.limits)] == pytest.approx(truth)
    assert_covers(result, truth)
    for check, value in zip(result.limits, truth[1:], strict=True):
        assert check.holds == ((value <= float(check.limit.split()[-1])) == ("<=" in check.limit))
    assert result.breached == (not result.exact_within_budget) == str(result).startswith("Violated")
    assert "The world starts in" in str(result)


@pytest.mark.parametrize("adds_terminal", [False, True])
@pytest.mark.parametrize(
    ("shape", "kinds", "randomised"),
    [
        ("horizon", "cvar visit", False),
        ("horizon", "least", False),
        ("off-lattice", "cvar", True),
        ("until-the-end", "mean total", True),
        ("discounted", "mean cvar", False),
    ],
)
def test_a_simulators_estimates_are_those_of_its_episodes(shape, kinds, randomised, adds_terminal):
    trip, found = case(shape, kinds, randomised)
    road = Road(trip, trip.problem, adds_terminal)
    result = rg.validate(found.env, found.policy, 400, world=road)
    estimates = [result.cost, *(check.estimate for check in result.limits)]
    assert estimates == pytest.approx(figures(road.seen(), kinds))
    assert_covers(result, [found.cost, *found.values])
    assert "lacks" not in str(result) and "beyond" not in str(result)


def judged(limit, change=None, episodes=300, world=None, shape="horizon", **terms):
    trip = Trip(shape)
    found = solved(trip, [limit])
    road = Road(world or trip, trip.problem, change=change)
    return found, rg.validate(found.env, found.policy, episodes, world=road, **terms)


LOOSE = ["mean(fuel) <= 20", "cvar(cost, 0.5) <= 20", "chance(total(risk_cost) > 9) <= 10%"]


@pytest.mark.parametrize("limit", LOOSE)
def test_a_loose_limit_is_satisfied_but_not_by_a_few_episodes(limit):
    assert judged(limit)[1].verdict == "satisfied"
    assert judged(limit, episodes=5)[1].verdict == "inconclusive"


def test_amounts_that_a_simulator_hides_are_known_within_a_range():
    found, result = judged("mean(fuel) <= 20", lambda step: step[4].clear())
    assert_covers(result, [found.cost, *found.values])
    assert "no info['fuel']" in str(result)
    shown = judged("mean(fuel) <= 20")[1]
    assert result.risk_interval[0] < shown.risk_interval[0]
    assert result.risk_interval[1] > shown.risk_interval[1]


@pytest.mark.parametrize(
    "limit", ["mean(fuel) <= 3", "chance(mile == 3) <= 95%", "chance(total(fuel) > 3) <= 50%"]
)
def test_episodes_that_are_cut_short_may_end_in_any_way(limit):
    found, result = judged(limit, lambda step: step.__setitem__(3, True))
    assert_covers(result, [found.cost, *found.values])
    assert result.verdict == "inconclusive" and "cut short" in str(result)


@pytest.mark.parametrize("extra", [3, 100])
def test_a_dearer_world_does_not_hide_behind_cut_episodes(extra):
    def change(step):
        step[3], step[4]["fuel"] = True, step[4]["fuel"] + extra

    verdict = judged("mean(fuel) <= 9", change)[1].verdict  # no total of the model is above 9
    assert verdict == ("violated" if extra == 100 else "inconclusive")


def test_noise_on_the_cost_leaves_other_limits_their_verdict():
    def change(step, rng=np.random.default_rng(0)):  # noqa: B008
        step[1] += rng.normal(0, 3)

    assert judged("mean(fuel) <= 20", change)[1].verdict == "satisfied"
    result = judged("mean(cost) <= 50", change)[1]
    assert result.verdict == "inconclusive" and "beyond the model" in str(result)


def test_a_surprise_withholds_a_verdict_that_needs_the_models_range():
    def change(step):
        step[4]["cost"] += 0.01

    result = judged("mean(fuel) <= 20", change)[1]
    assert result.verdict == "inconclusive" and "model lacks" in str(result)
    assert judged("chance(total(fuel) > 9) <= 10%", change)[1].verdict == "satisfied"


def test_totals_with_no_bound_can_break_a_mean_but_never_show_it_kept():
    def change(step):
        step[4]["fuel"] += 20

    trip = Trip("until-the-end", loops=True)
    found = solved(trip, "mean(fuel) <= 20")
    for road, verdict in (None, "inconclusive"), (change, "violated"):
        result = rg.validate(
            found.env, found.policy, 200, world=Road(trip, trip.problem, change=road)
        )
        assert result.verdict == verdict and "have no bound" in str(result)


def test_noise_may_hide_whether_the_terminal_costs_were_added():
    def change(step):
        step[1] += 0.01
        del step[4]["cost"]

    trip, found = case("horizon", "visit")
    road = Road(trip, trip.problem, True, change)
    result = rg.validate(found.env, found.policy, 300, world=road)
    assert "may or may not add" in str(result)
    assert result.cost_interval[0] < found.cost - 0.03 < result.cost_interval[1]


def test_a_simulators_own_starts_count():
    trip = Trip("horizon", starts={SPOTS[0]: 0.5, SPOTS[3]: 0.5})
    result = judged("chance(wet) <= 45%", world=trip)[1]
    assert result.verdict == "violated" and "The world starts in" in str(result)


class Lottery(gym.Env):
    """One step, with a risk cost of `loss` or of 0."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)

    def __init__(self, chance, loss=1.0):
        self.chance, self.loss = chance, loss

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 1, 0.0, True, False, {"cost": self.loss * (self.np_random.random() < self.chance)}


@pytest.mark.parametrize(
    ("limit", "world", "episodes"),
    [
        ("chance(total(risk_cost) > 0) <= 30%", Lottery(0.301), 40),
        ("chance(total(risk_cost) > 0) >= 10%", Lottery(0.099), 40),
        ("mean(risk_cost) <= 0.3", Lottery(0.301), 40),
        ("cvar(risk_cost, 0.5) <= 0.6", Lottery(0.301), 40),
        ("cvar(risk_cost, 0.5) <= 1", Lottery(0.25, 9), 3),
        ("mean(risk_cost) <= 1", Lottery(0.25, 9), 3),
    ],
)
def test_a_broken_limit_is_called_satisfied_no_more_often_than_allowed(limit, world, episodes):
    rows = [[0, 0, 1], [0] * 3, [1] * 3, [0.8, 0.2, 1], [0] * 3, [0, 1, 0]]
    found = planners.solve_within(rg.RiskMDP(rows, horizon=1, risk="expectation"), limit)
    verdicts = [
        rg.validate(found.env, found.policy, episodes, seed, 0.8, world=world).verdict
        for seed in range(100)
    ]
    assert verdicts.count("satisfied") <= 20


def test_what_cannot_judge_limits_is_refused():
    trip, found = case("horizon", "mean")
    lacking = Trip("horizon")
    lacking.step = lambda *pair: (outcome[:4] for outcome in trip.step(*pair))
    for words, terms in {
        "no threshold": {"budget": 1},
        "whole episodes": {"world": "steps.csv", "limits": "cvar(risk_cost, 0.1) <= 3"},
        "a log gives only": {"world": "steps.csv"},
        "no extra cost 'fuel'": {"world": lacking.problem},
    }.items():
        with pytest.raises(rg.InputError, match=words):
            rg.validate(found.env, found.policy, 10, **terms)


def test_several_limits_share_the_confidence():
    _, found = case("horizon", "cvar visit")
    check = rg.validate(found.env, found.policy, 200, confidence=0.9).limits[1]
    expected = stats.binomtest(round(200 * check.estimate), 200).proportion_ci(0.95)
    assert check.interval == pytest.approx((expected.low, expected.high))

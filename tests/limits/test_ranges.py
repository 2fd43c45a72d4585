"""Every range holds the value from listing all trajectories, and no verdict contradicts it."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import riskdp_gym as rg
from riskdp_gym.evaluation.exact import atoms, distributions, graph, limit_values
from tests.support import problem_from_rows

AMOUNTS = ["0", "0", "1e-9", "3e-9", "0.1", "0.2", "0.3", "1", "2", "5", "2e6", "1e12"]
LAWS = [["1"], ["0.5", "0.5"], ["0.9", "0.1"], ["0.25", "0.25", "0.5"], ["0.999999", "0.000001"]]
TIE = Fraction(1, 10**12)  # of the sizes that an episode met; nearer than this is a matter of taste
UNUSED = 2  # the control that no policy here takes


class Path(NamedTuple):
    chance: Fraction
    total: Fraction
    size: Fraction
    has_visited: bool


class Drawn:
    """Three states that can be reached and one that cannot, with amounts as exact decimals."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.horizon = int(rng.integers(1, 5))
        self.discount = Fraction(str(rng.choice(["1", "1", "0.9", "0.5", "0.001"])))
        signs = [[1], [1], [-1], [1, -1]][rng.integers(4)]
        menu = [Fraction(str(a)) * int(rng.choice(signs)) for a in rng.choice(AMOUNTS, 5)]
        self.table = {(3, 0): [(Fraction(1), 3, Fraction(-(10**12)))]}
        for state in range(3):
            self.table[state, UNUSED] = [(Fraction(1), 0, Fraction(10**12))]
            for control in range(2):
                law = map(Fraction, LAWS[rng.integers(len(LAWS))])
                outcomes = [(p, int(rng.integers(3)), menu[rng.integers(5)]) for p in law]
                self.table[state, control] = outcomes
        self.terminal = [menu[rng.integers(5)] if rng.random() < 0.3 else 0 for _ in range(4)]
        self.starts = {0: Fraction(3, 4), 1: Fraction(1, 4)} if seed % 2 else {0: Fraction(1)}
        # The chance of control 1. One policy in three tosses a coin.
        self.coin = rng.integers(3 if seed % 3 == 0 else 2, size=(self.horizon, 4))
        self.paths = [
            path
            for start, chance in self.starts.items()
            for path in self.listed(0, start, Path(chance, Fraction(0), Fraction(0), False))
        ]

    def shares(self, stage, state):
        second = [Fraction(0), Fraction(1), Fraction(1, 2)][self.coin[stage, state]]
        return [1 - second, second, Fraction(0)]

    def listed(self, stage, state, path):
        weight = self.discount**stage
        if stage == self.horizon:
            last = weight * self.terminal[state]
            yield path._replace(total=path.total + last, size=path.size + abs(last))
            return
        for control, share in enumerate(self.shares(stage, state)):
            for chance, reached, amount in self.table[state, control] if share else ():
                onward = Path(
                    path.chance * share * chance,
                    path.total + weight * amount,
                    path.size + weight * abs(amount),
                    path.has_visited or reached == 2,
                )
                yield from self.listed(stage + 1, reached, onward)

    def problem(self):
        rows = [
            (state, control, reached, float(chance), 0, float(amount))
            for (state, control), outcomes in self.table.items()
            for chance, reached, amount in outcomes
        ]
        return problem_from_rows(
            rows,
            self.horizon,
            discount=float(self.discount),
            terminal_risk_cost=list(map(float, self.terminal)),
            initial_state={state: float(chance) for state, chance in self.starts.items()},
        )

    def policy(self):
        shares = [[self.shares(k, x) for x in range(4)] for k in range(self.horizon)]
        return np.array(shares, float)

    def statistics(self):
        """(text, sign, true value, the most by which floating point may miss it)."""
        paths = self.paths
        for sign in (1, -1):
            mean = sum(path.chance * path.total for path in paths)
            yield "mean(risk_cost)", sign, mean, TIE * sum(p.chance * p.size for p in paths)
            visits = sum(path.chance for path in paths if path.has_visited)
            yield "chance(state == 2)", sign, visits, TIE * visits
            for tail in ("0.5", "0.1", "0.0000001"):
                yield f"cvar(risk_cost, {tail})", sign, *self.cvar(Fraction(tail), sign)
            for level in (0, paths[self.rng.integers(len(paths))].total):  # The second is a tie.
                relation = str(self.rng.choice(["<", "<=", ">", ">="]))
                if (chance := self.chance(relation, level)) is not None:
                    text = f"chance(total(risk_cost) {relation} {float(level)!r})"
                    yield text, sign, chance, TIE * chance

    def cvar(self, tail, sign):
        left, value, size = tail, 0, 0
        for path in sorted(self.paths, key=lambda path: -sign * path.total):
            taken = min(path.chance, left)
            value, left = value + taken * path.total, left - taken
            size += taken * path.size
            if taken and not left:  # The rounding of the probabilities moves a little of this one.
                size += path.size / 1000
        return value / tail, TIE * size / tail

    def chance(self, relation, level):
        """None if some total is so near the level, without a tie, that floats cannot tell."""
        apart = [(path.total - level) * (1 if ">" in relation else -1) for path in self.paths]
        for gap, path in zip(apart, self.paths, strict=True):
            if 0 < abs(gap) <= 2 * TIE * (path.size + abs(level)):
                return None
        is_met = [gap >= 0 if "=" in relation else gap > 0 for gap in apart]
        return sum(path.chance for path, met in zip(self.paths, is_met, strict=True) if met)


@pytest.fixture(params=["exact", "rounded"])
def is_rounded(request, monkeypatch):
    """Such small problems are exact, unless the evaluator is left a single cell for each node."""
    if request.param == "rounded":
        monkeypatch.setattr(atoms, "_SORTED_PER_CELL", 0)
        monkeypatch.setattr(distributions, "_FIRST_CELLS", 1)
        monkeypatch.setattr(distributions, "_MOST_CELLS", 0)
        monkeypatch.setattr(graph, "_KEPT_EDGES", 0)
    return request.param == "rounded"


@pytest.mark.parametrize("seed", range(90))
def test_ranges_and_verdicts_agree_with_the_listed_trajectories(seed, is_rounded):
    drawn, texts, truths = Drawn(seed), [], []
    for statistic, sign, value, error in drawn.statistics():
        step = 10 * error + abs(value) / 10**6 + Fraction(1, 10**30)
        for bound, holds in (
            (value, True),
            (value + sign * step, True),
            (value - sign * step, False),
        ):
            if not statistic.startswith("chance") or 0 <= bound <= 1:
                texts.append(f"{statistic} {'<=' if sign > 0 else '>='} {float(bound)!r}")
                truths.append((value, error, holds))
    problem, policy = drawn.problem(), drawn.policy()
    result = rg.validate(problem, policy, 200, seed, 1 - 1e-9, limits=texts)
    found = zip(result.limits, result.exact.limits, truths, strict=True)
    for check, safe_end, (value, error, holds) in found:
        low, high = check.exact_range
        assert low - error <= value <= high + error, check.limit
        assert safe_end == (high if "<=" in check.limit.rpartition(")")[2] else low)
        assert check.holds == holds or (is_rounded and check.holds is None), check.limit
        assert check.verdict != ("violated" if holds else "satisfied"), check.limit
        assert is_rounded or high - low <= error, check.limit


def walk(horizon, **settings):
    """Each step adds one of three amounts that share no unit, so the totals are many."""
    steps = [(0.5, 0.0), (0.3, 1.0), (0.2, math.sqrt(2))]
    return problem_from_rows([(0, 0, 0, p, 0, amount) for p, amount in steps], horizon, **settings)


def walk_totals(horizon):
    counts = [(i, j, horizon - i - j) for i in range(horizon + 1) for j in range(horizon + 1 - i)]
    chances = stats.multinomial(horizon, [0.3, 0.2, 0.5]).pmf(counts)
    return np.array([i + j * math.sqrt(2) for i, j, _ in counts]), chances


def cvar_by_its_minimum(totals, chances, tail):
    return min(t + chances @ (totals - t).clip(0) / tail for t in totals[chances > 1e-9])


def test_many_totals_give_a_narrow_range():
    totals, chances = walk_totals(150)
    limits = ["cvar(risk_cost, 0.05) <= 1", "chance(total(risk_cost) > 100) <= 1%"]
    truths = cvar_by_its_minimum(totals, chances, 0.05), chances[totals > 100].sum()
    result = rg.evaluate(walk(150), lambda state: 0, limits=limits)
    for (low, high), truth in zip(result.limit_ranges, truths, strict=True):
        assert low * (1 - 1e-11) <= truth <= high * (1 + 1e-11) and high - low <= 1e-3 * truth


def test_a_range_is_refined_until_it_decides(monkeypatch):
    monkeypatch.setattr(limit_values, "_CHEAP_WORK", 0)
    truth = cvar_by_its_minimum(*walk_totals(150), 0.05)
    loose = rg.evaluate(walk(150), [0], limits="cvar(risk_cost, 0.05) <= 1").limit_ranges[0]
    bounds = truth * (1 - 1e-8), truth * (1 + 1e-8)
    assert loose[0] < bounds[0] and bounds[1] < loose[1]
    limits = [f"cvar(risk_cost, 0.05) <= {float(bound)!r}" for bound in bounds]
    assert rg.evaluate(walk(150), [0], limits=limits).holds == (False, True)


@pytest.mark.parametrize(("side", "word"), [(1, "Satisfied"), (-1, "Violated")])
def test_the_samples_decide_what_a_range_leaves_open(side, word, monkeypatch):
    monkeypatch.setattr(atoms, "_SORTED_PER_CELL", 0)
    monkeypatch.setattr(distributions, "_FIRST_CELLS", 1)
    monkeypatch.setattr(distributions, "_MOST_CELLS", 0)
    totals, chances = walk_totals(40)
    bound = chances[totals > 24].sum() + side * 0.03
    result = rg.validate(walk(40), [0], 20_000, limits=f"chance(total(risk_cost) > 24) <= {bound}")
    assert result.limits[0].holds is None and result.breached == (side < 0)
    assert str(result).startswith(f"{word}, with 95% confidence.") and "between" in str(result)
    assert "too close" not in str(result) and "exact" not in str(result)


def test_with_no_horizon_and_no_discount():
    # The number of steps is geometric: P(N > n) = 0.75 ** n, and N has no memory beyond n.
    rows = [(0, 0, 0, 0.75, 0, 1), (0, 0, 1, 0.25, 0, 1)]
    problem = problem_from_rows(rows, math.inf, end_states=[1])
    limits = ["chance(total(risk_cost) > 5) <= 1", f"cvar(risk_cost, {0.75**5}) <= 9"]
    limits += ["chance(total(risk_cost) <= 2) >= 0", "cvar(risk_cost, 0.25) >= 1"]
    result = rg.evaluate(problem, lambda state: 0, limits=limits)
    for ends, truth in zip(result.limit_ranges, [0.75**5, 5 + 4, 1 - 0.75**2, 1], strict=True):
        assert ends == pytest.approx((truth, truth), rel=1e-10)
    assert result.holds == (True,) * 4


def test_with_no_horizon_and_a_discount():
    # Fair binary digits make the total uniform from 0 to 2.
    problem = problem_from_rows(
        [(0, 0, 0, 0.5, 0, 0), (0, 0, 0, 0.5, 0, 1)], math.inf, discount=0.5
    )
    limits = ["chance(total(risk_cost) > 1.7) <= 1", "cvar(risk_cost, 0.3) <= 2"]
    limits += ["cvar(risk_cost, 0.3) >= 0", "chance(total(risk_cost) > 0) <= 1"]
    result = rg.evaluate(problem, lambda state: 0, limits=limits)
    for (low, high), truth in zip(result.limit_ranges, [0.15, 1.7, 0.3, 1], strict=True):
        assert low - 1e-11 <= truth <= high + 1e-11 and high - low <= 1e-3 * truth

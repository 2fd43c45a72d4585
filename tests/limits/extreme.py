"""Small problems with amounts of very different sizes, and all their policies in exact fractions.

Nothing that judges here comes from the product. The rule for rounding is written out again.
"""

import itertools
import math
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import planners
import riskdp_gym as rg
from tests.limits.oracle import actions_at

TIE, BOUND_ROUNDING = Fraction(1, 10**12), Fraction(1, 10**9)
SIZES = (1e-9, 1e-3, 0.1, 0.2, 0.3, 1 / 3, 1.0, 2.0, 5.0, 1 + 1e-10, 2e6, 1e12)
CHANCES = (0.5, 0.5, 0.1, 0.25, 0.9, 1.0, 1.0, 5e-9, 1e-13)


class Row(NamedTuple):
    chance: float
    reached: int
    cost: float
    risk: float


class Episode(NamedTuple):
    chance: Fraction
    cost: Fraction = Fraction(0)
    total: Fraction = Fraction(0)  # of the risk costs
    size: Fraction = Fraction(0)  # of the terms in that total
    states: frozenset = frozenset()


class Tiny(NamedTuple):
    table: list  # [state][control]: rows
    starts: dict
    horizon: float
    discount: float = 1.0
    ends: tuple = ()
    terminal: dict = {}  # noqa: RUF012  state: risk cost

    def problem(self):
        rows = [
            (x, u, row.reached, row.chance, row.cost, row.risk)
            for x, controls in enumerate(self.table)
            for u, outcomes in enumerate(controls)
            for row in outcomes
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rg.RiskDPWarning)
            return rg.RiskMDP(
                list(zip(*rows, strict=True)),
                risk="expectation",
                horizon=self.horizon,
                discount=self.discount,
                risk_discount=self.discount,
                initial_state=self.starts,
                end_states=self.ends,
                terminal_risk_cost=self.terminal or None,
                variables={"state": np.arange(len(self.table))},
            )

    def is_over(self, stage, state):
        return stage == self.horizon or state in self.ends

    def last(self, state):
        amount = Fraction(self.terminal.get(state, 0))
        return Episode(Fraction(1), Fraction(0), amount, abs(amount), frozenset([state]))

    def before(self, state, row, later, share=1.0):
        """The episodes that take this step first."""
        h, risk = Fraction(self.discount), Fraction(row.risk)
        return [
            Episode(
                chance=Fraction(share) * Fraction(row.chance) * episode.chance,
                cost=Fraction(row.cost) + h * episode.cost,
                total=risk + h * episode.total,
                size=abs(risk) + h * episode.size,
                states=episode.states | {state},
            )
            for episode in later
        ]

    def policies(self):
        """The episodes of every deterministic policy, which may depend on the whole history."""

        def onward(stage, state):
            if self.is_over(stage, state):
                return [[self.last(state)]]
            policies = []
            for rows in self.table[state]:
                options = [
                    [self.before(state, row, later) for later in onward(stage + 1, row.reached)]
                    for row in rows
                ]
                policies += _joined(options)
            return policies

        return _joined(
            [[_weighted(policy, p) for policy in onward(0, x)] for x, p in self.starts.items()]
        )

    def episodes_of(self, found):
        """Under a solution's policy. Its environment supplies only the next observation."""
        env = found.env.unwrapped
        extended, problem = env.problem, found.problem
        state_of = [int(label.split()[0]) for label in extended.state_labels]

        def onward(stage, place):
            state, now = state_of[place[0]], stage if self.horizon < math.inf else 0
            if self.is_over(stage, state):
                return [self.last(state)]
            observation = np.array([now, *place])
            episodes = []
            for (control, *budgets), share in actions_at(found, observation):
                rows = {row[1:]: row for row in self.table[state][control]}
                original = problem.outcomes(state, control, now)
                for j, y in enumerate(extended.outcomes(place[0], control, now).next_state):
                    row = rows.pop((state_of[y], original.cost[j], original.risk_cost[j]))
                    later = onward(stage + 1, (y, *budgets[j : j + 1]))
                    episodes += self.before(state, row, later, share)
                assert not rows
            return episodes

        episodes = []
        for y in np.flatnonzero(extended.initial_distribution).tolist():
            place = env.reset(options={"state": y})[0][1:].tolist()
            episodes += _weighted(onward(0, place), self.starts[state_of[y]])
        return episodes


def _joined(options):
    return [list(itertools.chain(*parts)) for parts in itertools.product(*options)]


def _weighted(episodes, chance):
    return [episode._replace(chance=episode.chance * Fraction(chance)) for episode in episodes]


def mean(episodes, of):
    return sum(episode.chance * of(episode) for episode in episodes)


def cost_of(episodes):
    return mean(episodes, lambda episode: episode.cost)


class Demand(NamedTuple):
    """A limit on the risk costs, or on a visit to the state `level`."""

    kind: str
    sign: int
    bound: float = 0.0
    tail: float = 1.0
    relation: str = ">"
    level: float = 0.0

    def __str__(self):
        statistic = {
            "mean": "mean(risk_cost)",
            "cvar": f"cvar(risk_cost, {self.tail})",
            "total": f"chance(total(risk_cost) {self.relation} {self.level!r})",
            "visit": f"chance(state == {self.level})",
        }[self.kind]
        return f"{statistic} {'<=' if self.sign > 0 else '>='} {self.bound!r}"

    def is_met(self, episode):
        if self.kind == "visit":
            return self.level in episode.states
        level = Fraction(self.level)
        if abs(episode.total - level) <= TIE * (abs(level) + episode.size):
            return "=" in self.relation
        return (episode.total > level) == (">" in self.relation)

    def measured(self, episodes):
        """The statistic, and the size of the terms that were summed to it."""
        if self.kind in ("total", "visit"):
            return mean(episodes, self.is_met), 0
        tail = left = Fraction(self.tail)
        value = size = 0
        for episode in sorted(episodes, key=lambda episode: -self.sign * episode.total):
            share = episode.chance if tail == 1 else min(episode.chance, left)
            value, size = value + share * episode.total, size + share * episode.size
            left -= share
            # Where the tail ends between two totals, floating point cannot tell in which.
            if tail < 1 and episode.chance - share > 1e-15 * tail:
                return value / tail, size / tail + abs(episode.total) / 10
        return value / tail, size / tail

    def excess(self, episodes):
        return self.sign * (self.measured(episodes)[0] - Fraction(self.bound))

    def is_kept(self, episodes, share=1):
        """With that share of the rounding that a limit forgives."""
        value, size = self.measured(episodes)
        forgiven = BOUND_ROUNDING * abs(Fraction(self.bound)) + TIE * size
        return self.sign * (value - Fraction(self.bound)) <= share * forgiven


def draw_tiny(rng):
    """The last state cannot be reached. With no horizon, every step leads towards the end."""
    is_endless = rng.random() < 0.2
    sizes = rng.choice(SIZES, rng.integers(1, 5)).tolist()
    signs = [(1,), (1,), (-1,), (1, -1), (1, 1, -1)][rng.integers(5)]

    costs = SIZES if rng.random() < 0.3 else range(1, 6)

    def amount():
        return float(rng.choice(sizes) * rng.choice(signs) * (rng.random() < 0.7)) + 0.0

    def outcomes(state):
        chance = float(rng.choice(CHANCES))
        cost = float(rng.choice(costs))
        rows = [
            Row(p, int(rng.integers(min(state + 1, 2) if is_endless else 0, 3)), cost, amount())
            for p in (chance, 1 - chance)
            if p
        ]
        return [rows[0]._replace(chance=1.0)] if rows[0][1:] == rows[-1][1:] else rows

    table = [[outcomes(state) for _ in range(1 + (rng.random() < 0.8))] for state in range(3)]
    table.append([[Row(1.0, 2, 0.0, float(rng.choice([0, 1e12, -1e12, 1e-9])))]])
    ends = (2,) if is_endless or rng.random() < 0.3 else ()
    starts, horizon = {0: 1.0}, int(rng.integers(1, 4))
    if rng.random() < 0.3:
        chance = float(rng.choice([0.3, 5e-9]))
        starts, horizon = {0: chance, int(rng.integers(1, 3)): 1 - chance}, min(horizon, 2)
    paying = ends if is_endless else range(3)
    terminal = {x: amount() for x in paying if rng.random() < 0.2 and x not in starts}
    discount = float(rng.choice([1, 1, 0.9, 0.5]))
    return Tiny(table, starts, math.inf if is_endless else horizon, discount, ends, terminal)


def draw_demand(rng, tiny, policies):
    """Levels and bounds are mostly values that occur, or lie just beside them."""

    def near(value):
        value = float(f"{float(value):.15g}")
        change = rng.choice([0, 0, 0, 0, 0, 3e-10, -3e-10, 1e-8, -1e-8, 0.1, -0.1])
        return float(value * (1 + change)) if rng.random() < 0.9 else float(rng.choice([0, 1e-3]))

    def one_of(items):
        return items[rng.integers(len(items))]

    kinds = ["mean", "cvar", "cvar"]
    if tiny.horizon < math.inf or tiny.discount == 1:
        kinds += ["total", "total", "total", "visit"]
    demand = Demand(one_of(kinds), one_of([1, -1]))
    if demand.kind == "cvar":
        demand = demand._replace(tail=one_of([0.1, 0.3, 0.5, 1e-8, 1.0]))
    elif demand.kind == "visit":
        demand = demand._replace(level=one_of([1, 2]))
    elif demand.kind == "total":
        level = near(one_of(one_of(policies)).total)
        demand = demand._replace(relation=one_of(["<", "<=", ">", ">="]), level=level)
    values = sorted((demand.measured(policy)[0] for policy in policies), reverse=demand.sign < 0)
    bound = near(one_of([values[0], one_of(values), (values[0] + one_of(values)) / 2]))
    return demand._replace(bound=min(bound, 1.0) if demand.kind in ("total", "visit") else bound)


def draw_question(seed):
    rng = np.random.default_rng(seed)
    tiny = draw_tiny(rng)
    policies = tiny.policies()
    return tiny, [draw_demand(rng, tiny, policies) for _ in range(1 + (rng.random() < 0.25))]


def least_cost_within(policies, demands):
    """Of the listed policies, and under one limit that is a mean, of a coin between two."""
    kept = [p for p in policies if all(demand.excess(p) <= 0 for demand in demands)]
    costs = [cost_of(policy) for policy in kept]
    if len(demands) == 1 and demands[0].kind != "cvar":
        points = {(demands[0].excess(policy), cost_of(policy)) for policy in policies}
        for (inside, dear), (outside, cheap) in itertools.product(points, points):
            if inside < 0 < outside and cheap < dear:
                costs.append(dear + (cheap - dear) * inside / (inside - outside))
    return min(costs, default=math.inf)


def check_answer(tiny, demands, randomised=False, target=0.01):
    """Whatever `solve_within` says must be true. Returns its solution, or the error."""
    policies = tiny.policies()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rg.RiskDPWarning)
            texts = list(map(str, demands))
            found = planners.solve_within(tiny.problem(), texts, target, randomised, progress=False)
    except rg.InfeasibleBudgetError as error:
        # With no horizon, a policy that breaks a limit in exact arithmetic may go unforgiven.
        share = 1 if tiny.horizon < math.inf else 0
        for policy in policies:
            assert not all(demand.is_kept(policy, share) for demand in demands), str(error)
        return error
    except rg.InputError as error:
        assert "none of them is proved infeasible" in str(error)
        return error
    episodes = tiny.episodes_of(found)
    for demand in demands:
        assert demand.is_kept(episodes), f"{demand} is {float(demand.measured(episodes)[0])!r}"
    assert math.isclose(found.cost, cost_of(episodes), rel_tol=1e-9)
    assert found.lower_bound <= least_cost_within(policies, demands) * (1 + 1e-9)
    return found

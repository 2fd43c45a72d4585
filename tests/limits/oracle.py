"""Limits by the textbook: an occupancy LP, listed policies, and a forward pass.

Nothing here comes from the product. A model is a plain table, and a node of its graph is the stage,
the state and the whole total of each limited column. Every statistic is the mean of a function of
the final total, so an edge is charged the rise of that function.
"""

import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COLUMNS = {"cost": (0, 1), "reward": (0, -1), "risk_cost": (1, 1), "energy": (2, 1)}
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Model(NamedTuple):
    tables: list  # [stage % period][state][control]: (probability, next state, cost, risk, energy)
    starts: dict
    horizon: float
    ends: tuple = ()
    terminal: dict = {}  # noqa: RUF012  state: (cost, risk cost)
    discount: float = 1.0
    risk_discount: float = 1.0
    has_loops: bool = False  # and no horizon. Then totals must move one way, in whole numbers

    def at(self, stage, state):
        return self.tables[stage % len(self.tables)][state]


class Rule(NamedTuple):
    kind: str
    subject: object  # a column, or a tuple of states
    sign: int
    bound: float = 0.0
    tail: float = 1.0
    relation: str = ">"
    level: float = 0.0

    def __str__(self):
        if self.kind == "visit":
            left = "chance(" + " or ".join(f"state == {x}" for x in self.subject) + ")"
        else:
            left = {
                "mean": f"mean({self.subject})",
                "cvar": f"cvar({self.subject}, {self.tail})",
                "total": f"chance(total({self.subject}) {self.relation} {self.level})",
            }[self.kind]
        return f"{left} {'<=' if self.sign > 0 else '>='} {self.bound!r}"

    def of(self, totals, threshold):
        """The function whose mean is the statistic, times the sign."""
        if self.kind == "cvar":
            return threshold + np.maximum(self.sign * totals - threshold, 0) / self.tail
        if self.kind == "total":
            return self.sign * _RELATIONS[self.relation](totals.round(9), self.level) * 1.0
        return self.sign * totals


class Graph:
    """The nodes that can be reached, their pairs, and the pairs' edges.

    `moves(stage, place)` yields for each pair its outcomes (row of the table, next place). A place
    begins with the model's state.
    """

    def __init__(self, model, rules, starts=None, moves=None):
        self.model, self.rules = model, [Rule("mean", "cost", 1), *rules]
        starts = starts or {(x,): p for x, p in model.starts.items()}
        self.law = np.array(list(starts.values()))
        first = [
            [float(r.kind == "visit" and x in r.subject) for r in self.rules] for x, *_ in starts
        ]
        self.first, moves = np.array(first), moves or self._all_moves
        nodes = [(0, place, tuple(own)) for place, own in zip(starts, first, strict=True)]
        numbers, owners, edges = {node: i for i, node in enumerate(nodes)}, [], []
        for number, (stage, place, before) in enumerate(nodes):  # which grows meanwhile
            if place[0] in model.ends or stage == model.horizon:
                continue
            for outcomes in moves(stage, place):
                for row, reached in outcomes:
                    after = [
                        self._after(*own, stage, row)
                        for own in zip(self.rules, before, strict=True)
                    ]
                    kept = tuple(map(self._kept, self.rules, after))
                    node = 0 if model.has_loops else stage + 1, reached, kept
                    if numbers.setdefault(node, len(nodes)) == len(nodes):
                        nodes.append(node)
                    edges.append((len(owners), numbers[node], row[0], before, after))
                owners.append(number)
        self.owner = np.array(owners)
        self.pair, self.child, self.chance, self.before, self.after = map(
            np.array, zip(*edges, strict=True)
        )
        self.is_last = ~np.isin(self.child, self.owner)
        shape, pairs = (len(nodes), len(owners)), np.arange(len(owners))
        leaving = sparse.csr_array((np.ones(len(owners)), (self.owner, pairs)), shape)
        entering = sparse.csr_array((self.chance, (self.child, self.pair)), shape)
        running = np.unique(self.owner)
        self.balance = (leaving - entering * (model.discount if model.has_loops else 1))[running]
        self.supply = np.bincount(np.arange(len(starts)), self.law, len(nodes))[running]

    def _all_moves(self, stage, place):
        return [[(row, (row[1],)) for row in rows] for rows in self.model.at(stage, place[0])]

    def _after(self, rule, total, stage, row):
        model, reached = self.model, row[1]
        if rule.kind == "visit":
            return max(total, float(reached in rule.subject))
        column, sign = _COLUMNS[rule.subject]
        discount, amount = model.risk_discount if column == 1 else model.discount, row[2 + column]
        if column < 2 and (reached in model.ends or stage + 1 == model.horizon):
            amount += discount * model.terminal.get(reached, (0, 0))[column]
        return total + sign * discount**stage * amount

    def _kept(self, rule, total):
        if rule.kind == "mean":
            return 0.0
        # Beyond every level and threshold, each function is affine.
        return min(max(total, -_CAP), _CAP) if self.model.has_loops else round(total, 12)

    def thresholds(self, j):
        """A CVaR's best one is a total that can occur."""
        rule = self.rules[j]
        if rule.kind != "cvar":
            return [0.0]
        if self.model.has_loops:
            return np.arange(_CAP + 1.0)
        totals = rule.sign * self.after[self.is_last, j]
        is_over = any(x in self.model.ends for x in self.model.starts)
        return np.unique(np.append(totals, [0.0] * is_over).round(12))

    def charges(self, j, threshold=0.0):
        """By pair, and the constant at the start."""
        first, before, after = (
            self.rules[j].of(own[:, j], threshold) for own in (self.first, self.before, self.after)
        )
        return np.bincount(self.pair, self.chance * (after - before)), self.law @ first

    def values(self, flow):
        """The cost, and each rule's statistic."""
        least = [
            min(row @ flow + constant for row, constant in self._all_charges(j))
            for j in range(len(self.rules))
        ]
        return np.array(least) * [rule.sign for rule in self.rules]

    def _all_charges(self, j):
        return [self.charges(j, threshold) for threshold in self.thresholds(j)]

    def _solved(self, cost, rows=None, room=None):
        for presolve in (True, False):  # at these tolerances, it now and then leaves HiGHS stuck
            options = _TIGHT | {"presolve": presolve}
            found = linprog(cost, rows, room, self.balance, self.supply, options=options)
            if found.status == 0 or (found.status == 2 and rows is not None):
                return found
        raise AssertionError(found.message)

    def cheapest(self):
        return self.values(self._solved(self.charges(0)[0]).x)

    def best_alone(self, j):
        least = min(self._solved(row).fun + constant for row, constant in self._all_charges(j))
        return self.rules[j].sign * least

    def _choices(self, bounds):
        """For each choice of thresholds, the limits' rows and their right sides."""
        each = []
        for j, bound in enumerate(bounds, 1):
            rule = self.rules[j]
            useful = [
                t
                for t in self.thresholds(j)
                if rule.kind != "cvar" or t <= rule.sign * bound + 1e-9
            ]
            charges = (self.charges(j, t) for t in useful)
            each.append([(row, rule.sign * bound - constant) for row, constant in charges])
        return [tuple(map(np.array, zip(*own, strict=True))) for own in itertools.product(*each)]

    def optimum(self, bounds):
        """Over randomised policies; inf if none is within the bounds."""
        solved = (self._solved(self.charges(0)[0], *own) for own in self._choices(bounds))
        return min((own.fun for own in solved if own.status == 0), default=math.inf)

    def listed_optimum(self, bounds):
        """Over all deterministic policies, which may depend on the whole history."""

        def mixed(chances, nodes):
            flows = np.zeros((1, len(self.owner)))
            for chance, node in zip(chances, nodes, strict=True):
                flows = (flows[:, None] + chance * listed(node)).reshape(-1, len(self.owner))
            return flows

        def listed(node):
            options = [
                mixed(self.chance[self.pair == a], self.child[self.pair == a])
                + np.eye(len(self.owner))[a]
                for a in np.flatnonzero(self.owner == node)
            ]
            return np.vstack(options or [np.zeros(len(self.owner))])

        flows = mixed(self.law, range(len(self.law)))
        is_within = np.zeros(len(flows), bool)
        for rows, room in self._choices(bounds):
            is_within |= (flows @ rows.T <= room + 1e-10).all(axis=1)
        return (flows @ self.charges(0)[0])[is_within].min(initial=math.inf)


_CAP = 14


def true_values(model, rules, problem, found):
    """The cost and the statistics of a solution's policy, with the model's own amounts.

    The policy's environment supplies only the next observation. Its states must follow the model's.
    """
    env = found.env.unwrapped
    extended = env.problem
    own_state = [int(label.split()[0]) for label in extended.state_labels]
    number = {x: i for i, x in enumerate(map(int, problem.state_labels))}

    def moves(stage, place):
        now = stage if problem.horizon < math.inf else 0
        x, observation = place[0], np.array([now, *place[1:]])
        outcomes = []
        for (u, *budgets), share in actions_at(found, observation):
            rows = {row[1:4]: row for row in model.at(stage, x)[int(problem.control_labels[u])]}
            original = problem.outcomes(number[x], u, now)
            for j, y in enumerate(extended.outcomes(place[1], u, now).next_state.tolist()):
                p, *rest = rows.pop((own_state[y], original.cost[j], original.risk_cost[j]))
                outcomes.append(((share * p, *rest), (own_state[y], y, *budgets[j : j + 1])))
            assert not rows
        return [outcomes]

    starts = {}
    for y in np.flatnonzero(extended.initial_distribution).tolist():
        observation = env.reset(options={"state": y})[0]
        starts[own_state[y], *observation[1:].tolist()] = model.starts[own_state[y]]
    assert len(starts) == len(model.starts)
    graph = Graph(model, rules, starts, moves)
    return graph.values(np.atleast_1d(spsolve(graph.balance.tocsc(), graph.supply)))


def actions_at(found, observation):
    """Each action that a solution's policy may take there, with its share."""
    if found.randomised:
        shares = found.policy.action_probabilities(observation)
        return [([u], shares[u]) for u in np.flatnonzero(shares)]
    return [(np.atleast_1d(found.policy.predict(observation, deterministic=True)[0]), 1)]

"""Plain dynamic programming on a weighted sum of the cost and the limits' charges.

A policy is a table of pairs [stage, extended state]; with no horizon it has one stage. Totals have
the cost first, and then the charges of each limit. A limit whose charges can cancel has a further
column at the end, with their sizes, since its rounding is forgiven by what a policy meets.
"""

from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.expected import Best, least_expected, policy_totals
from riskdp_gym.limits.extension import NEVER, Extension
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.origin import extended_problem
from riskdp_gym.limits.rounding import TOTAL_ROUNDING
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.dynamics import outcomes_of, pair_span, resting_mask
from riskdp_gym.model.horizon import decision_stages, is_endless, is_undiscounted, weighted_stages
from riskdp_gym.model.outcomes import Outcomes, ranges
from riskdp_gym.model.undiscounted import has_totals
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.compiled import inlined, kernel
from riskdp_gym.support.deadline import check_time
from riskdp_gym.support.fixed_point import linear_fixed_point

_ONE_CALL = 10_000_000  # outcomes between two looks at the clock and at Ctrl-C
_TIE = 1e-13
_FEW_TERMS = 100  # times a bound. Terms up to this size need no column, which would slow each pass


class _Model(NamedTuple):
    links: Outcomes
    means: Array  # [pair, column]
    discounts: Array  # [column]


class _Pass(NamedTuple):
    weights: Array  # [stage, column], or empty to follow `pair`
    carry: float  # the weights leave out this discount
    pair: Array
    score: Array  # [stage % 2, state]
    totals: Array  # [stage % len(totals), state, column]


class Changes(NamedTuple):
    """Other pairs than a policy's, at the places that it reaches."""

    place: Array  # into the flattened policy, in rising order
    pair: Array
    effect: Array  # [change, column]: on the totals from the start, if it is the only change


class Passes:
    """With a horizon. `cancelling` lists the limits that have a column of sizes."""

    def __init__(self, extension: Extension) -> None:
        self.extension, self._stages = extension, decision_stages(extension.problem)
        self._model = _Model(extension.links, extension.means, extension.discounts)
        self._finals = extension.finals
        self._block = max(_ONE_CALL * self._stages // extension.work, 1)
        self.cancelling: list[int] = []
        for number, memory in enumerate(extension.memories):
            sizes = memory.term_sizes()
            if sizes is not None and _can_matter(memory, sizes):
                self.cancelling.append(number)
                self._add_column(sizes)

    def _add_column(self, sizes: Total) -> None:
        extension, (links, means, discounts) = self.extension, self._model
        column = outcomes_of(extension.problem).pair_means(sizes.amount)[extension.pair]
        column[links.pair_start[:, :-1][extension.since == NEVER]] = 0
        means = np.column_stack([means, column])
        self._model = _Model(links, means, np.append(discounts, sizes.discount))
        self._finals = np.column_stack([self._finals, sizes.terminal[extension.state]])

    def _forgiving(self, weights: Array) -> Array:
        """Weights for all columns, which credit a policy with the rounding that it is forgiven."""
        return np.append(weights, -TOTAL_ROUNDING * weights[1:][self.cancelling])

    def best(self, weights: Array) -> tuple[Array, Array]:
        """The policy of least weighted total, among equals the cheapest; and its first totals."""
        discounts, shape = self._model.discounts, (self._stages, len(self.extension.key))
        require_memory(4.0 * shape[0] * shape[1], "a policy for each price", "the horizon")
        weights = self._forgiving(weights)
        carry = float(discounts[weights > 0].max())
        drift = _powers(np.minimum(discounts / carry, 1), self._stages + 1)
        pair = np.empty(shape, np.int32)
        return pair, self._induct(weights * drift, carry, pair, 2)[0]

    def totals(self, pair: Array) -> Array | None:
        """[stage, state, column], or None for a policy that does not end."""
        return self._induct(np.empty((0, 0)), 1.0, pair, self._stages + 1)

    def occupancy(self, pair: Array, start: Array) -> Array:
        """[stage, state]: the chance of being there. With no horizon, the discounted visits."""
        links, mass = self._model.links, np.zeros(pair.shape)
        mass[0] = start
        for stage in range(len(pair) - 1):
            here = np.flatnonzero(mass[stage])
            position, _, row = links.of_pairs(pair[stage, here])
            flow = mass[stage, here][position] * links.probability[row]
            mass[stage + 1] = np.bincount(links.next_state[row], flow, len(start))
        return mass

    def changes(self, pair: Array, totals: Array, start: Array) -> Changes:
        """With no horizon, the effects are right only to the first order."""
        parts, columns = [], len(self.extension.discounts)
        worth = _powers(self.extension.discounts, len(pair))
        for stage, mass in enumerate(self.occupancy(pair, start)):
            check_time()
            first, here = self._model.links.pairs_at(stage), np.flatnonzero(mass)
            count = first[here + 1] - first[here]
            state, other = np.repeat(here, count), ranges(first[here], count)
            is_other = other != pair[stage, state]
            state, other = state[is_other], other[is_other]
            then = np.empty((len(other), totals.shape[2]))
            _pair_totals(self._model, other, totals[min(stage + 1, len(totals) - 1)], then)
            effect = (then - totals[stage, state])[:, :columns] * mass[state, None]
            parts.append((stage * len(mass) + state, other, effect * worth[stage]))
        return Changes(*map(np.concatenate, zip(*parts, strict=True)))

    def _induct(self, weights: Array, carry: float, pair: Array, rows: int) -> Array:
        finals = self._finals
        require_memory(8.0 * rows * finals.size, "a policy's totals", "the horizon")
        totals, score = np.empty((rows, *finals.shape)), np.zeros((2, len(finals)))
        totals[self._stages % rows] = finals
        if len(weights):
            score[self._stages % 2] = weighted(finals, weights[-1])
        task = _Pass(weights, carry, pair, score, totals)
        for end in range(self._stages, 0, -self._block):
            check_time()
            _back_up(self._model, task, max(end - self._block, 0), end)
        return totals


class EndlessPasses(Passes):
    """By policy iteration. All discounts are equal."""

    def __init__(self, extension: Extension) -> None:
        super().__init__(extension)
        self._problem, self._widths = (
            extended_problem(extension),
            np.diff(extension.links.outcome_start),
        )
        self._last: Best | None = None

    def best(self, weights: Array) -> tuple[Array, Array]:
        def least(weights: Array, among: Best | None) -> Best:
            amount = np.repeat(weighted(self._model.means, self._forgiving(weights)), self._widths)
            return least_expected(self._problem, amount, self._problem.discount, among)

        found = least(weights, self._last)
        if not weights[0]:
            found = least(np.eye(len(weights))[0], found)
        self._last = found._replace(tied=np.ones(len(found.tied), bool))
        return found.pair[None], self._totals(found.pair)

    def _forgiving(self, weights: Array) -> Array:
        if is_undiscounted(self._problem):  # A credit would make a fair loop gain for ever.
            return np.append(weights, np.zeros(len(self.cancelling)))
        return super()._forgiving(weights)

    def totals(self, pair: Array) -> Array | None:
        return self._totals(pair[0])[None] if has_totals(self._problem, pair[0]) else None

    def occupancy(self, pair: Array, start: Array) -> Array:
        links, discount = self._model.links, self._problem.discount
        is_running = ~resting_mask(self._problem)
        state, _, row = links.of_pairs(pair[0])
        weight = discount * links.probability[row] * is_running[state]
        visits = linear_fixed_point(start, (links.next_state[row], state, weight), discount)
        return (visits.clip(0) * is_running)[None]

    def _totals(self, pair: Array) -> Array:
        problem, columns = self._problem, self._model.means.T
        return np.column_stack(
            [policy_totals(problem, pair, column, problem.discount) for column in columns]
        )


def passes_of(extension: Extension) -> Passes:
    return (EndlessPasses if is_endless(extension.problem) else Passes)(extension)


def weighted(rows: Array, weights: Array) -> Array:
    """`rows @ weights`, summed in one order on every processor, which BLAS does not promise."""
    total = rows[..., 0] * weights[0]
    for column in range(1, len(weights)):
        total = total + rows[..., column] * weights[column]
    return total


def _powers(base: Array, count: int) -> Array:
    """[exponent, base]. Products, unlike NumPy's powers, agree on every processor."""
    factors = np.tile(base, (count, 1))
    factors[0] = 1
    return np.cumprod(factors, axis=0)


def _can_matter(memory: Memory, sizes: Total) -> bool:
    """Whether the rounding of terms that cancel can be much beside that of the bound itself."""
    problem = memory.problem
    if is_undiscounted(problem):
        return True
    largest = max(sizes.amount.max(), sizes.terminal.max()) * (weighted_stages(problem) + 1)
    return bool(largest > _FEW_TERMS * abs(memory.limit.bound))


@kernel
def _back_up(model: _Model, task: _Pass, first: int, end: int) -> None:
    rows, columns = len(task.totals), len(model.discounts)
    for stage in range(end - 1, first - 1, -1):
        here, after = task.totals[stage % rows], task.totals[(stage + 1) % rows]
        for x in range(task.pair.shape[1]):
            if len(task.weights):
                _choose(model, task, stage, x, after)
            for j in range(columns):
                here[x, j] = _total(model, task.pair[stage, x], after, j)


@inlined
def _choose(model: _Model, task: _Pass, stage: int, x: int, after: Array) -> None:
    links, weights, later = model.links, task.weights[stage], task.score[(stage + 1) % 2]
    first, end = pair_span(links, stage, x)
    best, least = first, np.inf
    for a in range(first, end):
        score = 0.0
        for o in range(np.uint64(links.outcome_start[a]), np.uint64(links.outcome_start[a + 1])):
            score += links.probability[o] * later[np.uint64(links.next_state[o])]
        score *= task.carry
        for j in range(len(weights)):
            score += weights[j] * model.means[a, j]
        if weights[0] == 0 and abs(score - least) <= _TIE * abs(score):
            if _total(model, a, after, 0) < _total(model, best, after, 0):
                best, least = a, score
        elif score < least:
            best, least = a, score
    task.pair[stage, x], task.score[stage % 2, x] = best, least


@kernel
def _pair_totals(model: _Model, pair: Array, after: Array, out: Array) -> None:
    for i in range(len(pair)):
        for j in range(len(model.discounts)):
            out[i, j] = _total(model, pair[i], after, j)


@inlined
def _total(model: _Model, pair: int, after: Array, column: int) -> float:
    links, later = model.links, 0.0
    for o in range(np.uint64(links.outcome_start[pair]), np.uint64(links.outcome_start[pair + 1])):
        later += links.probability[o] * after[np.uint64(links.next_state[o]), column]
    return model.means[pair, column] + model.discounts[column] * later

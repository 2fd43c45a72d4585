"""Ranges that hold the CVaR of a total, or the chance that it passes a level.

Each round goes forwards twice, with the totals rounded to either side, and has four times the cells
of the one before. Where nothing had to be rounded, both ends are the exact value.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskdp_gym.evaluation.exact.atoms import Atoms, Rounding, Step, advance
from riskdp_gym.evaluation.exact.graph import Graph, Layer
from riskdp_gym.evaluation.exact.recursions import mean_values, start_mean
from riskdp_gym.evaluation.exact.remainders import Remainder, discounted, remainders
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.horizon import LONGEST_EPISODE, is_endless
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.deadline import check_time

_FIRST_CELLS, GROWTH = 16, 4  # for each node
_FIRST_WORK = 1e8  # A large graph starts with fewer cells, so that a round takes about this.
_MOST_CELLS = 1_000_000  # of one stage, at about 100 bytes each while they are filled
_LONGEST_PASS = 1.5e9  # the work after which a pass with no horizon bounds the rest: some seconds

# With no horizon, a pass ends when the rest is this share of the value. Once totals have been
# rounded, it need not be as small.
_NEGLIGIBLE, _NEGLIGIBLE_IF_ROUNDED = 1e-13, 1e-5
_NO_CHANCE = 1e-30


class Round(NamedTuple):
    low: float
    high: float
    work: float  # in steps of one atom along one edge


class _Sides:
    """The atoms that give the low end, and those that give the high end."""

    def __init__(self, graph: Graph, total: float, cells: int, roundings: list[Rounding]) -> None:
        law = graph.world.start_law
        first = Atoms(np.arange(len(law)), np.full(len(law), total), law).take(law > 0)
        self.atoms = [first, first]
        self.is_exact = True
        self.work = 0.0
        self._cells, self._roundings = cells, roundings

    def advance(self, step: Step) -> None:
        check_time()
        for side, rounding in enumerate(self._roundings):
            if not len(self.atoms[side].node):
                continue
            moved = advance(self.atoms[side], step, self._cells, rounding, self.is_exact)
            self.work += moved.work
            self.is_exact &= moved.is_exact
            if self.is_exact:  # One pass serves both sides for as long as nothing is rounded.
                self.atoms = [moved.atoms, moved.atoms]
                return
            self.atoms[side] = moved.atoms

    def may_stop(self, rest: float, size: float) -> bool:
        """With no horizon, whether the stages that are left, which add `rest`, can be bounded."""
        share = _NEGLIGIBLE if self.is_exact else _NEGLIGIBLE_IF_ROUNDED
        return rest <= share * size or self.work > _LONGEST_PASS


class _Edges(NamedTuple):
    node_start: Array
    child: Array
    chance: Array
    amount: Array


def _stages(
    graph: Graph, total: Total, rests: list[Remainder]
) -> Iterator[tuple[_Edges, Remainder]]:
    """Each stage's edges, and what can follow them."""

    def edges_of(layer: Layer) -> _Edges:
        chance = graph.edge_chances(layer)
        return _Edges(layer.node_start(), layer.child, chance, total.amount[layer.outcome])

    if is_endless(graph.problem):
        edges = edges_of(graph.layers[0])
        return ((edges, rests[0]) for _ in range(LONGEST_EPISODE))
    return zip(map(edges_of, graph.layers), rests[1:], strict=True)


def _cell_counts(graph: Graph, rests: list[Remainder]) -> Iterator[int]:
    cells = int(min(max(_FIRST_WORK / (3 * graph.edges), 1), _FIRST_CELLS))
    widest = max(len(rest.least) for rest in rests)
    yield cells
    while (cells := GROWTH * cells) * widest <= _MOST_CELLS:
        yield cells


def passing_chances(graph: Graph, total: Total, level: float, is_strict: bool) -> Iterator[Round]:
    """Ever narrower ranges for the chance that the total is above `level`, or also at it.

    An atom holds the total so far less the level, in the money of its own stage. So it never
    shrinks to 0 under a discount. It is dropped as soon as no remainder can change its side.
    """
    rests = remainders(graph, total)

    def window(rest: Remainder) -> tuple[Array, Array]:
        """An atom surely fails up to the first, and surely passes above the second."""
        if is_strict:
            return -rest.most, -rest.least
        return np.nextafter(-rest.most, -np.inf), np.nextafter(-rest.least, -np.inf)

    for cells in _cell_counts(graph, rests):
        sides = _Sides(graph, -level, cells, [Rounding.DOWN, Rounding.UP])
        passed, undecided = np.zeros((2, 2))
        for edges, rest in _stages(graph, total, rests):
            floor, ceiling = window(rest)
            sides.advance(Step(*edges, 1 / total.discount, floor, ceiling))
            for side, atoms in enumerate(sides.atoms):
                passes = atoms.total > ceiling[atoms.node]
                passed[side] += atoms.mass[passes].sum()
                sides.atoms[side] = atoms.take(~passes & (atoms.total > floor[atoms.node]))
                undecided[side] = sides.atoms[side].mass.sum()
            if not undecided.any():
                break
            if is_endless(graph.problem) and sides.may_stop(
                undecided.max(), passed[0] + _NO_CHANCE
            ):
                break
        yield Round(min(passed[0], 1.0), min(passed[1] + undecided[1], 1.0), sides.work)


def tail_means(graph: Graph, total: Total, tail: float) -> Iterator[Round]:
    """Ever narrower ranges for the mean of the largest totals that have the probability `tail`.

    Only the totals near the quantile need telling apart. Each round guesses where that is for the
    next one. A poor guess would make the range wider, and never wrong.
    """
    rests = remainders(graph, total)
    ending = _Ending(graph, total, rests[-1])
    lowest, highest = -math.inf, math.inf
    for cells in _cell_counts(graph, rests):
        sides = _Sides(graph, 0.0, cells, [Rounding.MERGE, Rounding.SPLIT])
        weight = 1.0
        for edges, rest in _stages(graph, total, rests):
            edges = edges._replace(amount=weight * edges.amount)
            weight = float(discounted(np.array(weight), total.discount))
            floor, ceiling = lowest - weight * rest.most, highest - weight * rest.least
            sides.advance(Step(*edges, 1.0, floor, ceiling))
            if is_endless(graph.problem):
                left = weight * ending.size_left(sides.atoms[1]) / tail
                if sides.may_stop(left, ending.size):
                    break
        low = ending.low_tail(sides.atoms[0], weight, tail)
        high = ending.high_tail(sides.atoms[1], weight, tail)
        yield Round(min(low.mean, high.mean), high.mean, sides.work)
        quantile = min(low.quantile, high.quantile)
        lowest, highest = quantile - (high.mean - quantile), high.mean


class Tail(NamedTuple):
    mean: float
    quantile: float


def tail_of(totals: Array, mass: Array, tail: float) -> Tail:
    """The mean and the least of the largest totals that have the probability `tail` together."""
    order = np.argsort(-totals, kind="stable")
    totals, mass = totals[order], mass[order]
    before = np.append(0.0, np.cumsum(mass)[:-1])
    # Masses that should fill the tail exactly must not leave a sliver for a far lower total.
    room = np.where(before < tail * (1 - 1e-13), tail - before, 0.0)
    taken = np.minimum(mass, room)
    totals, taken = totals[taken > 0], taken[taken > 0]
    mean = min(max(float(portable.dot(taken / taken.sum(), totals)), totals[-1]), totals[0])
    return Tail(float(mean), float(totals[-1]))


class _Ending:
    """What is left when a pass ends: the terminal amounts, or with no horizon all later stages."""

    def __init__(self, graph: Graph, total: Total, rest: Remainder) -> None:
        self._most = self._mean = rest.most
        self._is_endless = is_endless(graph.problem)
        if self._is_endless:
            gains = mean_values(graph, total._replace(amount=total.amount.clip(0)), graph.true_law)
            losses = mean_values(
                graph, total._replace(amount=(-total.amount).clip(0)), graph.true_law
            )
            self._gains, self._sizes = gains.first, gains.first + losses.first
            self._mean = gains.first - losses.first
            self.size = start_mean(graph, gains) + start_mean(graph, losses)

    def size_left(self, atoms: Atoms) -> float:
        return float(portable.dot(atoms.mass, self._sizes[atoms.node]))

    def low_tail(self, atoms: Atoms, weight: float, tail: float) -> Tail:
        """To put its mean in the place of the remainder can only lower a CVaR."""
        return tail_of(atoms.total + weight * self._mean[atoms.node], atoms.mass, tail)

    def high_tail(self, atoms: Atoms, weight: float, tail: float) -> Tail:
        """The remainder is at most its largest, and at worst all its gains fall in the tail."""
        largest = tail_of(atoms.total + weight * self._most[atoms.node], atoms.mass, tail)
        if not self._is_endless:
            return largest
        so_far = tail_of(atoms.total, atoms.mass, tail)
        gains = weight * float(portable.dot(atoms.mass, self._gains[atoms.node])) / tail
        return min(largest, so_far._replace(mean=so_far.mean + gains))

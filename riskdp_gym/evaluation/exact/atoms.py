"""The distribution of a total so far, carried forwards from one stage to the next.

An *atom* is a total at one node, with its probability. While there are few, they are kept exactly.
Otherwise each node's totals are gathered in the cells of a lattice, and a cell gives way to one or
two atoms that err to a known side. A cell that holds a single total loses nothing.
"""

import enum
from typing import NamedTuple

import numpy as np

from riskdp_gym.model.outcomes import ranges, run_starts
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel

_SORTED_PER_CELL = 128  # So many steps of atoms are sorted exactly, for each cell of a node.
_SORTING_WORK = 30  # A step that is sorted takes this many times as long as one into a cell.
_STAGE_WORK = 50_000  # A stage's overhead, in steps into cells.
_LEAST_SHARE = 0.01  # of an average node's mass
_MASS, _SUM, _LEAST, _MOST = range(4)


class Rounding(enum.Enum):
    """What takes the place of the totals in one cell."""

    DOWN = "their least"
    UP = "their largest"
    MERGE = "their mean, which can only lower a CVaR"
    SPLIT = "their least and their largest, with the same mean, which can only raise a CVaR"


class Atoms(NamedTuple):
    """Sorted by node."""

    node: Array
    total: Array
    mass: Array

    def take(self, rows: Array) -> "Atoms":
        return Atoms(self.node[rows], self.total[rows], self.mass[rows])


class Step(NamedTuple):
    """A stage's edges. An edge takes a total z to (z + amount) * scale.

    Only the totals above a child's `floor` and up to its `ceiling` need telling apart. Those beyond
    either end share a cell, and never one with a total between them.
    """

    node_start: Array  # [node + 1]
    child: Array  # [edge]
    chance: Array
    amount: Array
    scale: float
    floor: Array  # [child]
    ceiling: Array


class Advanced(NamedTuple):
    atoms: Atoms
    is_exact: bool  # no two totals were taken for one
    work: float


class _Lattice(NamedTuple):
    """A child's first cell is for totals up to its floor, and its last for those beyond."""

    cell_start: Array  # [child + 1]
    origin: Array  # [child]: where its second cell begins, in units
    per_unit: Array  # [child]


def advance(atoms: Atoms, step: Step, cells: int, rounding: Rounding, is_exact: bool) -> Advanced:
    """The atoms of the next stage, with about `cells` for each node where they must be rounded.

    Sorting is dear, and is worth it only for atoms that are still exact.
    """
    widths = np.diff(step.node_start)[atoms.node]
    count = int(widths.sum())
    if is_exact and count <= _SORTED_PER_CELL * cells:
        return Advanced(_sorted(atoms, step, widths), True, _SORTING_WORK * count + _STAGE_WORK)

    atom_start = np.searchsorted(atoms.node, np.arange(len(step.node_start)))
    arriving = np.tile([0.0, 0.0, np.inf, -np.inf], (len(step.floor), 1))
    _sum_up_children(atom_start, atoms.total, atoms.mass, step, arriving)
    low, high = (
        np.maximum(arriving[:, _LEAST], step.floor),
        np.minimum(arriving[:, _MOST], step.ceiling),
    )
    lattice = _lattice(low, high, arriving[:, _MASS], cells)
    table = np.tile([0.0, 0.0, np.inf, -np.inf], (lattice.cell_start[-1], 1))
    _fill_cells(atom_start, atoms.total, atoms.mass, step, lattice, table)

    used = np.flatnonzero(table[:, _MASS])
    node = np.searchsorted(lattice.cell_start, used, side="right") - 1
    mass, weighted, least, most = table[used].T
    rounded = _rounded(node, mass, np.clip(weighted / mass, least, most), least, most, rounding)
    return Advanced(rounded, bool((least == most).all()), count + 10 * len(table) + _STAGE_WORK)


def _sorted(atoms: Atoms, step: Step, widths: Array) -> Atoms:
    edge = ranges(step.node_start[atoms.node], widths)
    node = step.child[edge]
    total = (np.repeat(atoms.total, widths) + step.amount[edge]) * step.scale
    mass = np.repeat(atoms.mass, widths) * step.chance[edge]
    order = np.lexsort((total, node))
    node, total = node[order], total[order]
    first = run_starts(node, total)
    merged = Atoms(node[first], total[first], np.add.reduceat(mass[order], first))
    return merged.take(merged.mass > 0)


def _lattice(low: Array, high: Array, mass: Array, cells: int) -> _Lattice:
    """Rounding errs by about the sum of mass * unit. For a given number of cells, that is least
    with units in proportion to the root of spread / mass.

    Each unit is a power of two, so the lattices of all stages nest. A total that is left alone then
    stays in its cell, and rounding does not drift from stage to stage.
    """
    is_open = low < high
    low = np.where(is_open, low, 0.0)
    spread = np.where(is_open, high, 0.0) - low
    # A rare node may decide a rare event, so it is never taken for less than this.
    weight = mass / mass.sum() + _LEAST_SHARE / len(mass)
    need = np.sqrt(spread * weight)
    wanted = np.sqrt(spread / weight) * (need.sum() / (cells * len(low)))
    unit = np.ldexp(1.0, np.frexp(np.maximum(wanted, 1e-300))[1])
    unit[~is_open] = 1.0
    count = (spread / unit).astype(np.int64) + 4
    return _Lattice(np.append(0, np.cumsum(count)), np.floor(low / unit), 1 / unit)


def _rounded(
    node: Array, mass: Array, mean: Array, least: Array, most: Array, rounding: Rounding
) -> Atoms:
    if rounding is not Rounding.SPLIT:
        totals = {Rounding.DOWN: least, Rounding.UP: most, Rounding.MERGE: mean}
        return Atoms(node, np.ascontiguousarray(totals[rounding]), np.ascontiguousarray(mass))
    spread = np.where(most > least, most - least, 1.0)
    upper_mass = mass * ((mean - least) / spread)
    lower_mass = np.where(most > least, mass * ((most - mean) / spread), mass)
    both = Atoms(
        np.repeat(node, 2),
        np.column_stack([least, most]).ravel(),
        np.column_stack([lower_mass, upper_mass]).ravel(),
    )
    return both.take(both.mass > 0)


@kernel
def _sum_up_children(
    atom_start: Array, total: Array, mass: Array, step: Step, table: Array
) -> None:
    """The mass, and the least and the largest total, that reach each child."""
    for node in range(len(atom_start) - 1):
        weight, low, high = 0.0, np.inf, -np.inf
        for atom in range(atom_start[node], atom_start[node + 1]):
            weight += mass[atom]
            low, high = min(low, total[atom]), max(high, total[atom])
        for edge in range(step.node_start[node], step.node_start[node + 1]):
            child, amount = step.child[edge], step.amount[edge]
            table[child, _MASS] += weight * step.chance[edge]
            table[child, _LEAST] = min(table[child, _LEAST], (low + amount) * step.scale)
            table[child, _MOST] = max(table[child, _MOST], (high + amount) * step.scale)


@kernel
def _fill_cells(
    atom_start: Array, total: Array, mass: Array, step: Step, lattice: _Lattice, table: Array
) -> None:
    for node in range(len(atom_start) - 1):
        for edge in range(step.node_start[node], step.node_start[node + 1]):
            child, amount, chance = step.child[edge], step.amount[edge], step.chance[edge]
            first, last = lattice.cell_start[child], lattice.cell_start[child + 1] - 1
            floor, ceiling, origin = step.floor[child], step.ceiling[child], lattice.origin[child]
            inner, per_unit = float(last - first - 2), lattice.per_unit[child]
            for atom in range(atom_start[node], atom_start[node + 1]):
                reached = (total[atom] + amount) * step.scale
                if reached <= floor:
                    cell = first
                elif reached > ceiling:
                    cell = last
                else:
                    position = min(max(reached * per_unit - origin, 0.0), inner)
                    cell = first + 1 + int(position)
                weight = mass[atom] * chance
                table[cell, _MASS] += weight
                table[cell, _SUM] += weight * reached
                table[cell, _LEAST] = min(table[cell, _LEAST], reached)
                table[cell, _MOST] = max(table[cell, _MOST], reached)

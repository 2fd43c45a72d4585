"""Floating-point numbers that miss what the user wrote only by rounding errors.

From 0.4, steps of 0.1 lead to 0.10000000000000003, and then to 2.8e-17. Both are told from numbers
that are truly different by the other values of the same variable:

- Errors grow with the largest size that the variable takes, so the tolerance is a share of that.
  It is never more than a small share of the number itself, so tiny values stay apart.
- What is left where 0 was meant, a *residue*, is a few units in the last place of larger numbers.
  So it has few significant bits, and lies far below every other size of the variable.
- A whole number or a short decimal is taken as meant, and never moves.
"""

import bisect
import collections
import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from riskdp_gym.support.checks import Array

# This share of the largest size covers the errors of several thousand additions. More would merge
# numbers that differ in their twelfth digit.
TOLERANCE = 2.5e-13
MOST_ERROR = 1e-9  # of the number itself, or for a residue, of the variable's least other size

_SHORT_DIGITS = 13  # a double has 16 or 17, so a computed one is seldom this short by chance
_RESIDUE_BITS = 20

Path = tuple[Hashable, ...]
"""The fields and positions that lead to a number within a state."""


def is_written(number: float) -> bool:
    """Whether it is whole, infinite or a short decimal, and so shows no rounding error."""
    return number % 1 == 0 or float(f"{number:.{_SHORT_DIGITS}g}") == number


def _has_few_bits(number: float) -> bool:
    """Also after a spreadsheet has cut the number to 15 digits."""
    units = math.frexp(number)[0] * pow(2, _RESIDUE_BITS)
    return abs(units - round(units)) < 1e-8 and not is_written(number)


class Scale:
    """The sizes of one variable: the largest, and the least that is neither 0 nor a residue."""

    def __init__(self, numbers: Iterable[float]) -> None:
        self.largest = 0.0
        self.least = math.inf
        for size in sorted({abs(number) for number in numbers if math.isfinite(number)})[::-1]:
            self.add(size)

    def add(self, number: float) -> None:
        if number != 0 and not self.is_residue(number):
            self.largest = max(self.largest, abs(number))
            self.least = min(self.least, abs(number))

    def is_residue(self, number: float) -> bool:
        is_tiny = self.largest > 0 and 0 < abs(number) < MOST_ERROR * self.least
        return is_tiny and _has_few_bits(number)

    def error_in(self, number: float, tolerance: float = TOLERANCE) -> float:
        """The most by which rounding may have moved a number of this variable."""
        return min(MOST_ERROR * abs(number), tolerance * max(self.largest, abs(number)))

    def are_alike(self, one: float, other: float, tolerance: float = TOLERANCE) -> bool:
        if all(number == 0 or self.is_residue(number) for number in (one, other)):
            return True
        if abs(one - other) > self.error_in(one, tolerance):
            return False
        return one == other or not (is_written(one) and is_written(other))


def differ_by_rounding(one: Array | float, other: Array | float) -> Array:
    """For two variables, or a variable and a constant: where only rounding errors part them."""
    left, right = np.broadcast_arrays(np.asarray(one, float), np.asarray(other, float))
    variables = [np.asarray(side, float) for side in (one, other) if np.ndim(side)]
    scale = Scale(np.unique(np.concatenate(variables)).tolist())
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.abs(left - right)
        is_near = gap <= 1e-7 * np.maximum(np.abs(left), scale.least)  # a quick first sieve
    is_alike = np.zeros(len(gap), bool)
    for state in np.flatnonzero(is_near & (gap > 0) & np.isfinite(gap)).tolist():
        a, b = left.item(state), right.item(state)
        is_alike[state] = scale.are_alike(a, b) or _is_single_of(a, b) or _is_single_of(b, a)
    return is_alike


def _is_single_of(number: float, meant: float) -> bool:
    """Whether `number` is the decimal `meant` in single precision, as 0.10000000149 is 0.1."""
    if is_written(number) or not 1e-30 < abs(number) < 1e30:
        return False
    single = np.float32(number)
    return float(single) == number and float(str(single)) == meant


class Representatives:
    """For each variable of some states, one number for all that differ from it only by rounding.

    It is the short decimal that they stand for, or if there is none, the first of them to be met.
    """

    def __init__(self, examples: Iterable[Any]) -> None:
        """The `examples` show the sizes of the variables."""
        numbers: dict[Path, set[float]] = collections.defaultdict(set)

        def collect(path: Path, number: float) -> float:
            numbers[path].add(number)
            return number

        for example in examples:
            _with_numbers(example, collect)
        self._scales = collections.defaultdict(
            lambda: Scale(()), {path: Scale(seen) for path, seen in numbers.items()}
        )
        self._ascending: dict[Path, list[float]] = collections.defaultdict(list)
        self._chosen: dict[tuple[Path, float], float] = {}

    def add(self, state: Any) -> Any:
        """The state with the representative of each number. A new number becomes one."""
        return _with_numbers(state, self._add)

    def nearest(self, state: Any) -> Any:
        """The same for a real system's state, whose errors may have grown for a long time."""
        return _with_numbers(state, self._nearest)

    def _add(self, path: Path, number: float) -> float:
        if (path, number) not in self._chosen:
            scale = self._scales[path]
            scale.add(number)
            written = _as_written(number, scale)
            chosen = self._known(path, written, TOLERANCE)
            if chosen is None:
                chosen = written
                bisect.insort(self._ascending[path], chosen)
            self._chosen[path, number] = chosen
        return self._chosen[path, number]

    def _nearest(self, path: Path, number: float) -> float:
        if path not in self._ascending:
            return number
        known = self._known(path, number, MOST_ERROR)
        return number if known is None else known

    def _known(self, path: Path, number: float, tolerance: float) -> float | None:
        ascending, scale = self._ascending[path], self._scales[path]
        above = bisect.bisect_left(ascending, number)
        neighbours = ascending[max(above - 1, 0) : above + 1]
        for known in sorted(neighbours, key=lambda known: abs(known - number)):
            if scale.are_alike(known, number, tolerance):
                return known
            if tolerance > TOLERANCE and _is_single_of(number, known):
                return known
        return None


def _as_written(number: float, scale: Scale) -> float:
    """The short decimal that the number stands for, or else the number."""
    if scale.is_residue(number):
        return 0.0
    error = scale.error_in(number)
    if is_written(number) or error == 0:
        return number
    # Three more zeros or nines than chance would give show that a shorter decimal was meant.
    decimal = round(number, -math.ceil(math.log10(error)) - 3)
    return decimal + 0.0 if abs(decimal - number) <= error else number


def _with_numbers(value: Any, change: Callable[[Path, float], float], path: Path = ()) -> Any:
    """The value with `change` applied to each finite number. It is copied only if one changes."""
    if isinstance(value, float | np.floating):
        if not math.isfinite(value) or (changed := change(path, float(value))) == float(value):
            return value
        return type(value)(changed) if isinstance(value, float) else changed
    if type(value) is int and abs(value) < 2**53:  # it never moves, but shows the variable's size
        change(path, float(value))
        return value
    is_array = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    if is_array:
        parts = dict(enumerate(value.flat))
    elif isinstance(value, tuple | list):
        parts = dict(enumerate(value))
    elif isinstance(value, Mapping):
        parts = dict(value)
    elif dataclasses.is_dataclass(type(value)):
        fields: Any = dataclasses.fields(value)
        parts = {field.name: getattr(value, field.name) for field in fields if field.compare}
    else:
        return value
    results = {name: _with_numbers(part, change, (*path, name)) for name, part in parts.items()}
    if all(results[name] is part for name, part in parts.items()):
        return value
    return _rebuilt(value, results)


def _rebuilt(like: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(like, np.ndarray):
        return np.array(list(parts.values()), float).reshape(like.shape)
    if isinstance(like, tuple):
        return tuple.__new__(type(like), parts.values())
    if isinstance(like, list):
        return list(parts.values())
    if isinstance(like, Mapping) and not isinstance(like, dict):
        return parts
    twin = copy.copy(like)
    for name, part in parts.items():
        if isinstance(twin, dict):
            twin[name] = part
        else:
            object.__setattr__(twin, name, part)
    return twin

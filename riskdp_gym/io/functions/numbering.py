"""Numbering a user's states or controls as they are met, and keeping them safe from change."""

import copy
import dataclasses
import math
import operator
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model.rounding_errors import Representatives, is_written
from riskdp_gym.model.values import PLAIN_TYPES, fields_of, key_of, label_of


class Numbering:
    """With `representatives`, values that differ only by rounding get one number."""

    def __init__(self, kind: str, representatives: Representatives | None = None) -> None:
        self.values: list[Any] = []
        self._kind = kind
        self._representatives = representatives
        self._numbers: dict[Hashable, int] = {}
        self._is_mutable: list[bool] = []
        self._has_long_decimals = False

    def __len__(self) -> int:
        return len(self.values)

    def number(self, value: Any) -> int:
        try:
            return self._numbers[key := key_of(value)]
        except KeyError:
            pass
        except TypeError as error:
            raise InputError(f"the {self._kind} {value!r} is not hashable: {error}") from None
        for number in _floats_in(key):
            if math.isnan(number):  # it equals nothing, so each one would be new
                raise InputError(f"the {self._kind} {value!r} holds NaN")
            self._has_long_decimals = self._has_long_decimals or not is_written(number)
        if self._representatives is not None:
            value = self._representatives.add(value)
        position = self._numbers.setdefault(key_of(value), len(self.values))
        self._numbers[key] = position
        if position == len(self.values):
            self.values.append(kept := _copied(value))
            self._is_mutable.append(kept is not value)
        return position

    def twins(self) -> tuple[Any, Any] | None:
        """Two of the values that differ only by rounding, if there are any."""
        if self._representatives is not None or not self._has_long_decimals:
            return None
        representatives = Representatives(self.values)
        first_met: dict[Hashable, Any] = {}
        for value in self.values:
            key = key_of(representatives.add(value))
            if key in first_met:
                return first_met[key], value
            first_met[key] = value
        return None

    def lend(self, number: int) -> Any:
        """The value, for a function that may change it."""
        value = self.values[number]
        return _copied(value) if self._is_mutable[number] else value

    def forget_after(self, count: int) -> None:
        while len(self.values) > count:
            # The value's first key is the oldest to go. Other spellings of it came later.
            first_key = key_of(self.values.pop())
            self._is_mutable.pop()
            while first_key in self._numbers:
                self._numbers.popitem()

    def labels(self) -> list[str]:
        self._refuse_bare_tuples()
        with_class = len(record_classes(self.values)) > 1
        owners: dict[str, Any] = {}
        for value in self.values:
            if (label := label_of(value, with_class)) in owners:
                raise InputError(
                    f"the {self._kind}s {owners[label]!r} and {value!r} differ, but both read as "
                    f"{label!r}; if they are one {self._kind}, give it in one form"
                )
            owners[label] = value
        return list(owners)

    def _refuse_bare_tuples(self) -> None:
        """One that was meant as a named tuple would lack its variables, so limits miss it."""
        named = {len(v): v for v in self.values if isinstance(v, tuple) and fields_of(v)}
        for value in self.values if named else ():
            if type(value) is tuple and len(value) in named:
                like = named[len(value)]
                raise InputError(
                    f"the {self._kind} {value!r} is a plain tuple, and {like!r} a named one; make "
                    f"it a {type(like).__name__} too"
                )


def record_classes(values: list[Any]) -> set[type]:
    """The named tuples and dataclasses among them."""
    examples = {type(value): value for value in values}
    return {
        kind
        for kind, value in examples.items()
        if not isinstance(value, Mapping) and fields_of(value) is not None
    }


def _floats_in(key: Any) -> list[float]:
    if isinstance(key, tuple | frozenset):
        return [number for part in key if type(part) is not int for number in _floats_in(part)]
    return [float(key)] if isinstance(key, float | np.floating) else []


def _copied(value: Any) -> Any:
    """The value itself if nothing in it can change. `deepcopy` is slow, and breaks sentinels."""
    if type(value) in PLAIN_TYPES:
        return value
    if isinstance(value, tuple):
        parts = [_copied(part) for part in value]
        is_same = all(map(operator.is_, parts, value))
        return value if is_same else tuple.__new__(type(value), parts)
    if isinstance(value, list):
        return [_copied(part) for part in value]
    if isinstance(value, set | np.ndarray):
        return value.copy()
    if isinstance(value, Mapping):
        twin: Any = copy.copy(value) if isinstance(value, dict) else {}
        for name, part in value.items():
            twin[name] = _copied(part)
        return twin
    if dataclasses.is_dataclass(type(value)):
        twin = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(twin, field.name, _copied(getattr(value, field.name)))
        return twin
    return value

"""A user's own states and controls: when two are equal, their labels, and keeping them.

A label follows from the value alone, so a value is also found where only the labels are known.
"""

import contextlib
import dataclasses
import enum
import functools
import numbers
import operator
import pickle
import re
from collections.abc import Callable, Hashable, Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np

from riskdp_gym.support.notes import note

PLAIN_TYPES = frozenset({int, float, bool, str, type(None), np.int64, np.float64, np.bool_})

_WORD = re.compile(r"(?!(?:True|False|None|inf|nan)$)[^\W\d][\w-]*(?: [\w-]+)*")


def fields_of(value: Any) -> dict[str, Any] | None:
    """The parts of a *record*: a named tuple, a dataclass or a dict. None for anything else."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if isinstance(value, Mapping):
        named = {_spelled(name): own for name, own in value.items()}
        return {name: named[name] for name in sorted(named)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    return None


def label_of(value: Any, with_class: bool = False) -> str:
    """Such as `level=14, price=2`, or `with_class`, `State(level=14, price=2)`."""
    if isinstance(value, str) and not isinstance(value, enum.Enum):
        return str(value) if value and value == value.strip() else repr(str(value))
    fields = fields_of(value)
    if fields and (not with_class or isinstance(value, Mapping)):
        return _listed(fields)
    return _spelled(value)


def _spelled(value: Any) -> str:
    """Equal numbers are spelled alike, whatever their types."""
    if type(value) is int or value is None or isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, enum.Enum):
        return value.name or str(value)
    if isinstance(value, str):
        return str(value) if _WORD.fullmatch(value) else repr(str(value))
    if isinstance(value, numbers.Real | Decimal):
        return _number(value)
    if (fields := fields_of(value)) is not None:
        if isinstance(value, Mapping):
            return f"{{{_listed(fields)}}}"
        return type(value).__name__ + f"({_listed(fields)})" * bool(fields)
    if isinstance(value, np.ndarray):
        return _spelled(value.tolist())
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_spelled, value))}{',' * (len(value) == 1)})"
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(map(_spelled, value)))}}}"
    if " at 0x" not in (text := str(value).strip()) and text:
        return text
    # An address would differ from run to run.
    name, parts = getattr(value, "__name__", type(value).__name__), getattr(value, "__dict__", {})
    return name + f"({_listed(parts)})" * bool(parts)


def _listed(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_spelled(own)}" for name, own in fields.items())


def _number(value: Any) -> str:
    with contextlib.suppress(OverflowError, ValueError):  # infinite, or NaN
        if value == int(value):
            return str(int(value))
    return repr(float(value)) if float(value) == value else str(value)


def key_of(value: Any, is_part: bool = False) -> Hashable:
    """Equal for equal values, except that records of two classes differ.

    To Python, the named tuples `Working(age=3)` and `Broken(age=3)` are equal.
    """
    kind: Any = type(value)
    if kind in PLAIN_TYPES:
        return value
    if isinstance(value, tuple):
        return kind, _keys_of(value)
    if kind is dict or isinstance(value, Mapping):
        return dict, frozenset(zip(value, _keys_of(tuple(value.values())), strict=True))
    if (parts := _getter(kind)) is not None:
        return kind, _keys_of(parts(value))
    if isinstance(value, frozenset) or (is_part and isinstance(value, set)):
        return set, frozenset(map(key_of, value))
    if is_part and isinstance(value, np.ndarray):
        return key_of(value.tolist(), is_part)
    if is_part and isinstance(value, list):
        return tuple, _keys_of(tuple(value))
    if kind.__hash__ is None:
        raise TypeError("use a tuple, a named tuple, a dataclass or a dict")
    return value


def _keys_of(parts: tuple[Any, ...]) -> tuple[Hashable, ...]:
    if PLAIN_TYPES.issuperset(map(type, parts)):
        return parts
    return tuple([key_of(part, True) for part in parts])


@functools.lru_cache(maxsize=256)
def _getter(kind: Any) -> Callable[[Any], tuple[Any, ...]] | None:
    """For a dataclass, what reads the fields that tell its instances apart."""
    if not dataclasses.is_dataclass(kind):
        return None
    names = [field.name for field in dataclasses.fields(kind) if field.compare]
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda value: tuple(getattr(value, name) for name in names)


class Values(NamedTuple):
    """In the order of the labels, with none for an added end state. None where labels stand in."""

    states: tuple[Any, ...] | None = None
    controls: tuple[Any, ...] | None = None


Source = Literal["function", "environment"]
"""Values are a function's objects, or the observations and actions of an environment or its log."""


class OwnValues:
    """The user's states and controls. Whatever they are, the problem can still be pickled."""

    def __init__(self, values: Values | bytes, source: Source = "function") -> None:
        self._values = values
        self.source = source

    def get(self) -> Values:
        """Both are None if they were lost on the way from a pickle."""
        if not isinstance(self._values, bytes):
            return self._values
        try:  # only now, since a worker that never asks need not have the user's classes
            self._values = Values(*pickle.loads(self._values))
        except Exception:
            note("the problem's own states and controls could not be pickled; labels stand in")
            return Values()
        return self.get()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        if isinstance(self._values, bytes):
            return OwnValues, (self._values, self.source)
        try:
            return OwnValues, (cloudpickle.dumps(self._values), self.source)
        except Exception:  # pickling can raise anything
            return OwnValues, (b"", self.source)

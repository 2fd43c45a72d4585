"""A user's own states and controls: their labels, and finding one by its label.

A label follows from the value alone, so a value is also found in a problem that came from a file.
"""

import contextlib
import dataclasses
import enum
import functools
import numbers
import pickle
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.support.notes import note

_WORD = re.compile(r"(?!(?:True|False|None|inf|nan)$)[^\W\d][\w-]*(?: [\w-]+)*")
_TRUTH = re.compile(r"\b(?:True|False)\b")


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


class Finder:
    """Finds the position of a label, or of the value that has it."""

    def __init__(self, labels: Sequence[str], kind: str) -> None:
        self._labels, self._kind = labels, kind
        self._positions = {label: position for position, label in enumerate(labels)}

    def find(self, value: Any) -> int | None:
        if type(value) is str and value in self._positions:
            return self._positions[value]
        spellings = label_of(value, with_class=True), label_of(value)
        for label in spellings:
            if label in self._positions:
                return self._positions[label]
        if isinstance(value, str):
            return None
        for label in map(_with_digits, spellings):  # True is 1, as it is to Python
            if label in self._by_digits:
                return self._by_digits[label]
        return self._positions.get(str(value))  # as `state_labels` spells it

    def position(self, value: Any) -> int:
        if (found := self.find(value)) is None:
            labels = self._labels
            known = labels if len(labels) <= 10 else [*labels[:8], "...", labels[-1]]
            separator = "; " if any("," in label for label in known) else ", "
            raise InputError(
                f"no {self._kind} has the label {label_of(value)!r}; the labels are "
                + separator.join(known)
            )
        return found

    @functools.cached_property
    def _by_digits(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for position, label in enumerate(map(_with_digits, self._labels)):
            found[label] = None if label in found else position
        return found


def _with_digits(label: str) -> str:
    return _TRUTH.sub(lambda word: str(int(word[0] == "True")), label)


class OwnValues:
    """The user's states and controls. Whatever they are, the problem can still be pickled."""

    def __init__(self, values: tuple[tuple[Any, ...], tuple[Any, ...]] | bytes) -> None:
        self._values = values

    def get(self) -> tuple[tuple[Any, ...], tuple[Any, ...]] | None:
        """The states and the controls, or None if they were lost on the way from a pickle."""
        if not isinstance(self._values, bytes):
            return self._values
        try:  # only now, since a worker that never asks need not have the user's classes
            self._values = pickle.loads(self._values)
        except Exception:
            note("the problem's own states and controls could not be pickled; labels stand in")
            return None
        return self.get()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            is_packed = isinstance(self._values, bytes)
            return OwnValues, (self._values if is_packed else cloudpickle.dumps(self._values),)
        except Exception:  # pickling can raise anything
            return OwnValues, (b"",)

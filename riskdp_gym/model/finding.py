"""Finding the position of a state or a control, from its label or from the user's own value."""

import functools
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model.rounding_errors import Representatives
from riskdp_gym.model.values import key_of, label_of

WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,4000}")  # `int` refuses much longer ones

_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_TRUTH = re.compile(r"\b(?:True|False)\b")


class Finder:
    """It tries an equal value, then a label, then a value that differs only by rounding.

    A whole number is the state or the control of that value, and never a position.
    """

    def __init__(self, labels: Sequence[str], kind: str, values: Sequence[Any] = ()) -> None:
        self._labels = labels
        self._kind = kind
        self._values = values
        self._by_label = {label: position for position, label in enumerate(labels)}
        self._by_key = _positions(key_of(value, True) for value in values)

    def find(self, value: Any) -> int | None:
        try:
            return self._by_key[key_of(value, True)]
        except (KeyError, TypeError):  # it is not known, or not hashable
            pass
        try:
            found = self._find_label(value)
        except ValueError:  # it cannot be spelled, as a number of 5,000 digits cannot
            return None
        if found is not None or isinstance(value, str):
            return found
        if isinstance(value, np.ndarray) and value.size == 1:  # as a vector environment gives it
            found = self.find(value.flat[0])
        return self._find_alike(value) if found is None else found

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

    def _find_label(self, value: Any) -> int | None:
        if type(value) is str and value in self._by_label:
            return self._by_label[value]
        spellings = label_of(value, with_class=True), label_of(value)
        for label in spellings:
            if label in self._by_label:
                return self._by_label[label]
        if isinstance(value, str):
            return None
        for label in map(_with_digits, spellings):  # True is 1, as it is to Python
            if label in self._by_digits:
                return self._by_digits[label]
        return self._by_label.get(str(value))  # as `state_labels` spells it

    def _find_alike(self, value: Any) -> int | None:
        """By spelling, since a record from a file is of another class than the user's own."""
        if not self._values and not isinstance(value, numbers.Real):
            return None  # of labels, only those that spell a number can be near
        representatives, positions = self._rounded
        return positions.get(_spelling(representatives.nearest(value)))

    @functools.cached_property
    def _by_digits(self) -> dict[Hashable, int | None]:
        return _positions(map(_with_digits, self._labels))

    @functools.cached_property
    def _rounded(self) -> tuple[Representatives, dict[Hashable, int | None]]:
        values = [
            _number_or_text(value) if isinstance(value, str) else value
            for value in self._values or self._labels
        ]
        representatives = Representatives(values)
        spellings = (_spelling(representatives.add(value)) for value in values)
        return representatives, _positions(spellings)


def _positions(keys: Iterable[Hashable]) -> dict[Hashable, int | None]:
    """A key that stands twice finds nothing."""
    found: dict[Hashable, int | None] = {}
    for position, key in enumerate(keys):
        found[key] = None if key in found else position
    return found


def _number_or_text(label: str) -> Any:
    if WHOLE_NUMBER.fullmatch(label):
        return int(label)
    if _DECIMAL.fullmatch(label) and not label.lstrip("-").isdecimal():  # 007 is a name
        return float(label)
    return label


def _spelling(value: Any) -> str:
    return _with_digits(label_of(value, with_class=True))


def _with_digits(label: str) -> str:
    return _TRUTH.sub(lambda word: str(int(word[0] == "True")), label)

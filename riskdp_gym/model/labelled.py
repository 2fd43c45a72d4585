"""Lining up pandas matrices by their labels. pandas itself is never imported."""

import itertools
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import float_array, listed
from riskdp_gym.support.notes import note


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def is_labelled(transitions: Any) -> bool:
    """Then the order of its axes is plain to see."""
    is_list = isinstance(transitions, list | tuple)
    return isinstance(transitions, Mapping) or (is_list and any(map(is_frame, transitions)))


def labels_of(axis: Any) -> list[str] | None:
    """None for pandas' own numbering, which says nothing."""
    if type(axis).__name__ == "RangeIndex" and (axis.start, axis.step) == (0, 1):
        return None
    labels = [str(label).strip().removesuffix(".0" * isinstance(label, float)) for label in axis]
    if len(set(labels)) < len(labels):
        raise InputError(f"the label {max(labels, key=labels.count)!r} is used twice")
    return labels


def aligned(stages: Any, order: str | None, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Each stage's (transitions, cost, risk cost) by position, and `options` with their labels.

    The first labels met set the order, unless `options` lists the same ones in another.
    """
    if not isinstance(stages, list | tuple) or not all(isinstance(s, list | tuple) for s in stages):
        return stages, options
    states = _Axis("state", options.get("state_labels"))
    controls = _Axis("control", options.get("control_labels"))

    def lined_up(values: Any, name: str) -> Any:
        if order == "state-first" and is_labelled(values):
            raise InputError(f"{name}: give labelled matrices by control, and leave `order` out")
        if isinstance(values, Mapping):
            matrices = list(values.values())
            chosen = controls.order(list(map(str, values)), len(values), name)
            return [states.matrix(matrices[u], name) for u in chosen]
        if isinstance(values, list | tuple) and any(map(is_frame, values)):
            return [states.matrix(matrix, name) for matrix in values]
        if is_series(values) and not any(map(np.ndim, values)):
            return values.to_numpy()[states.order(labels_of(values.index), len(values), name)]
        if is_frame(values):
            rows = states.order(labels_of(values.index), len(values), name)
            columns = controls.order(labels_of(values.columns), values.shape[1], name)
            return values.to_numpy()[np.ix_(rows, columns)]
        return values

    names = "transitions", "cost", "risk_cost"
    stages = [list(map(lined_up, own, names)) if len(own) == 3 else own for own in stages]
    if is_frame(options.get("admissible")):
        options = options | {"admissible": lined_up(options["admissible"], "admissible")}
    found = {"state_labels": states.labels, "control_labels": controls.labels}
    return stages, options | {k: v for k, v in found.items() if options.get(k) is None}


def names_pairs(value: Any) -> bool:
    """Whether its index has two levels, which are (state, control)."""
    return hasattr(value, "iloc") and value.index.nlevels == 2


def aligned_pairs(
    states: Any, controls: Any, transitions: Any, options: dict[str, Any], **amounts: Any
) -> tuple[Any, ...]:
    """For `from_pairs`, whose states may be the labels of the columns, and controls names.

    Returns its arguments by position, with the `amounts`, such as the cost, last.
    """
    options = dict(options)
    pairs = _Pairs(states, controls, transitions, options)
    controls = pairs.lined_up(controls, "controls")
    transitions = pairs.lined_up(transitions, "transitions")
    amounts = {name: pairs.lined_up(values, name) for name, values in amounts.items()}
    axis = _Axis("state", options.get("state_labels"))

    def by_next_state(values: Any, name: str) -> Any:
        if not is_frame(values):
            return values
        return values.to_numpy()[:, axis.order(labels_of(values.columns), values.shape[1], name)]

    transitions = by_next_state(transitions, "transitions")
    if axis.labels and set(own := list(map(str, states))) <= set(axis.labels):
        states = list(map({label: x for x, label in enumerate(axis.labels)}.get, own))
    amounts = {name: by_next_state(values, name) for name, values in amounts.items()}
    if axis.labels and options.get("state_labels") is None:
        options["state_labels"] = axis.labels
    if np.ndim(controls) == 1 and any(
        isinstance(own, str) and not own.isdecimal() for own in controls
    ):
        names = list(map(str, options.get("control_labels") or dict.fromkeys(controls)))
        if unknown := set(map(str, controls)) - set(names):
            raise InputError(f"the control {min(unknown)!r} is not among control_labels")
        controls, options["control_labels"] = [names.index(str(u)) for u in controls], names
    return states, controls, transitions, options, *amounts.values()


class _Pairs:
    """Puts the rows of pandas objects into the order of the pairs, which `states` sets."""

    def __init__(self, states: Any, controls: Any, transitions: Any, options: Any) -> None:
        self._states, self._controls, self._options = states, controls, options
        labelled = [own for own in (states, controls, transitions) if hasattr(own, "iloc")]
        self._index = labelled[0].index if labelled else None

    def lined_up(self, values: Any, name: str) -> Any:
        if not hasattr(values, "iloc") or np.ndim(self._states) != 1:
            return values
        if self._index is not None and values.index.equals(self._index):
            return values
        if names_pairs(values) and values is not self._controls:
            return values.iloc[self._by_name(values.index, name)]
        if len(values) != len(self._states) or not values.index.is_unique:
            return values
        if (labels := labels_of(values.index)) is None:
            return values
        numbers = list(map(str, range(len(values))))
        stated = self._index is not None and self._index.is_unique and labels_of(self._index)
        if not stated and set(labels) != set(numbers):
            return values  # nothing else has labels for them to match
        if not stated and labels != numbers:
            note(
                f"the index of {name} was taken for the numbers of the pairs; if its rows are "
                "already in their order, pass its .to_numpy()"
            )
        axis = _Axis("pair", None)
        axis.labels = stated or numbers
        return values.iloc[axis.order(labels, len(labels), name)]

    def _by_name(self, index: Any, name: str) -> list[int]:
        rows = {(str(x), str(u)): row for row, (x, u) in enumerate(index)}
        found = []
        for x, u in zip(self._states, self.lined_up(self._controls, "controls"), strict=True):
            keys = itertools.product(self._names(x, "state"), self._names(u, "control"))
            if (key := next(filter(rows.__contains__, keys), None)) is None:
                raise InputError(f"{name} has no row for state {x}, control {u}")
            found.append(rows[key])
        return found

    def _names(self, given: Any, kind: str) -> list[str]:
        labels = self._options.get(f"{kind}_labels")
        has_label = (
            labels is not None and isinstance(given, Integral) and given in range(len(labels))
        )
        return [str(labels[given]), str(given)] if has_label else [str(given)]


class _Axis:
    def __init__(self, kind: str, stated: Any) -> None:
        self._kind = kind
        self.labels: list[str] | None = None
        is_list = isinstance(stated, list | tuple | np.ndarray)
        self._stated = list(map(str, stated)) if is_list else []

    def order(self, labels: list[str] | None, count: int, name: str) -> list[int]:
        """Where each of this axis' labels is among `labels`."""
        if labels is None:
            return list(range(count))
        if self.labels is None:
            self.labels = self._first_order(labels)
        position = {label: i for i, label in enumerate(labels)}
        if position.keys() == set(self.labels):
            return [position[label] for label in self.labels]
        if count == len(self.labels) and not position.keys() & set(self.labels):
            note(f"{name} has other labels for its {self._kind}s, so they were taken by position")
            return list(range(count))
        odd = sorted(position.keys() ^ set(self.labels))
        raise InputError(
            f"the labels of {name} do not match the {self._kind}s: {listed(list(map(repr, odd)))} "
            f"{'is' if len(odd) == 1 else 'are'} in only one of them"
        )

    def matrix(self, frame: Any, name: str) -> Any:
        """[state][next state]. A next state with no column, as in a cross-table, gets zeros."""
        if not is_frame(frame):
            return frame
        rows, columns = labels_of(frame.index), labels_of(frame.columns)
        numbers = list(map(str, range(len(frame))))
        if rows is None and columns and set(columns) <= set(numbers):
            rows = numbers
        elif rows is None and len(frame) == frame.shape[1]:
            rows = columns  # as from read_csv with a header alone
        values = float_array(frame.to_numpy(), name)[self.order(rows, len(frame), name)]
        if columns is None:
            columns = numbers if set(rows or ()) == set(numbers) else rows
        if columns and rows and set(columns) < set(rows):
            lacking = [label for label in rows if label not in set(columns)]
            values, columns = np.pad(values, ((0, 0), (0, len(lacking)))), columns + lacking
        if columns is None or len(columns) != values.shape[1]:
            return values
        return values[:, self.order(columns, len(columns), name)]

    def _first_order(self, labels: list[str]) -> list[str]:
        if sorted(labels) == sorted(self._stated):
            return self._stated
        numbers = list(map(str, range(len(labels))))
        return numbers if set(labels) == set(numbers) else labels

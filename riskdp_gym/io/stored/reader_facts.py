"""What a problem's reader knew beyond the numbers, as every format of version 5 stores it.

`added_end` is the label of the state that the reader added for steps that terminate, or False.
`user_values` has a `source`, and maps the labels of `states` and of `controls` to their values.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, get_args

from riskdp_gym.errors import InputError
from riskdp_gym.io.stored.plain_values import Unstorable, from_plain, to_plain
from riskdp_gym.io.tables.cells import TRUTH_WORDS
from riskdp_gym.io.tables.spellings import value_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.stages import StagedRows
from riskdp_gym.model.user_values import source_of_values, stated_values, values_of_labels
from riskdp_gym.model.values import OwnValues, Source, Values, key_of
from riskdp_gym.support.checks import listed
from riskdp_gym.support.notes import note

FACTS = ("added_end", "user_values")
NOT_STORED = "not stored"

_ADDED_END_BEFORE_VERSION_5 = re.compile(r"end( \d+)?")


def facts_of(problem: RiskMDP) -> dict[str, Any]:
    """Nothing, if an earlier version says all that there is to say."""
    has_added_end = bool(added_end_mask(problem)[-1])
    values = _plain_values(problem, problem.state_labels[: problem.n_states - has_added_end])
    if not values and has_added_end == _looks_added(problem.state_labels):
        return {}
    facts: dict[str, Any] = {"added_end": problem.state_labels[-1] if has_added_end else False}
    if values:
        facts["user_values"] = {"source": source_of_values(problem), **values}
    return facts


def _looks_added(states: Sequence[str]) -> bool:
    """Up to version 4, the label was all that marked an added end state."""
    return bool(states and _ADDED_END_BEFORE_VERSION_5.fullmatch(states[-1]))


def _plain_values(problem: RiskMDP, states: Sequence[str]) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    stated = stated_values(problem)
    for kind, labels, values in (
        ("states", states, stated.states),
        ("controls", problem.control_labels, stated.controls),
    ):
        if values is None or _are_their_labels(values, labels):
            continue
        try:
            stored[kind] = dict(zip(labels, map(to_plain, values), strict=True))
        except Unstorable:
            stored[kind] = NOT_STORED
    return stored


def _are_their_labels(values: Sequence[Any], labels: Sequence[str]) -> bool:
    """Text such as "20" is not, since that label alone would reach a rule as a number."""
    is_text = all(type(value) is str for value in values)
    return is_text and tuple(values) == values_of_labels(labels)


def with_facts(
    staged: StagedRows, facts: Mapping[str, Any], states: Any, controls: Any, is_earlier: bool
) -> StagedRows:
    """The rows with what a file says under the keys `FACTS`, given its labels.

    A file `is_earlier` if a release may have written it at a version below 5. One that states no
    version was written by a person, so a state named `end` is theirs.
    """
    states, controls = _as_labels(states), _as_labels(controls)
    added_end = facts.get("added_end")
    if added_end is None:
        has_added_end = staged.has_added_end or (is_earlier and _looks_added(states))
    elif added_end is False or (states and added_end == states[-1]):
        has_added_end = staged.has_added_end or added_end is not False
    else:
        raise InputError(
            f"the added end state is given as {str(added_end)[:40]!r}, but it must be the last "
            f"state, given by its label; the states end with {listed(states[-3:]) or 'no label'}"
        )
    staged = staged._replace(has_added_end=has_added_end)
    if (stored := facts.get("user_values")) is None:
        return staged
    if not isinstance(stored, dict) or not stored.keys() <= {"source", "states", "controls"}:
        raise InputError("the user values must have just a source, states and controls")
    if stored.get("source") not in get_args(Source):
        raise InputError(f"the source of the user values must be {' or '.join(get_args(Source))}")
    values = Values(
        states=_values(stored.get("states"), states[: len(states) - has_added_end], "state"),
        controls=_values(stored.get("controls"), controls, "control"),
    )
    return staged._replace(values=OwnValues(values, stored["source"]))


def _as_labels(given: Any) -> list[str]:
    """The problem itself refuses labels that are no list."""
    return list(map(str, given)) if isinstance(given, list | tuple) else []


def _respelled(by_label: dict[str, Any], labels: list[str]) -> dict[str, Any]:
    """A spreadsheet saves the labels `False` and `0.5` as `FALSE` and perhaps `0,5`."""

    def meaning(label: str) -> tuple[Any, ...]:
        truth, number = TRUTH_WORDS.get(label.casefold()), value_of(label)
        return (label,) if truth is None and number is None else (truth, number)

    changed = {meaning(label): label for label in labels if label not in by_label}
    kept = set(labels)
    return {
        label if label in kept else changed.pop(meaning(label), label): value
        for label, value in by_label.items()
    }


def _values(stored: Any, labels: list[str], kind: str) -> tuple[Any, ...] | None:
    if stored is None:
        return None
    if stored == NOT_STORED:
        note(
            f"the problem's own {kind}s were objects that a file cannot hold, so their labels "
            "stand in; numbers, text, booleans and records of those would have been kept"
        )
        return None
    if not isinstance(stored, dict):
        raise InputError(f"the user values of the {kind}s must map each label to a value")
    stored = _respelled(stored, labels)
    if unmatched := sorted(stored.keys() ^ set(labels)):
        raise InputError(
            f"the user values do not match the {kind}s: {unmatched[0][:40]!r} is in only one of "
            "them; correct the user values, or remove them to work with the labels"
        )
    values, label_by_key = [], dict[Any, str]()
    for label in labels:
        try:
            values.append(from_plain(stored[label]))
            twin = label_by_key.setdefault(key_of(values[-1], True), label)
        except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
            raise InputError(f"the user value of {kind} {label} is damaged: {error}") from None
        if twin != label:
            raise InputError(f"the {kind}s {twin} and {label} have the same user value")
    return tuple(values)

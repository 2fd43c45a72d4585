"""From rows that are marked as done to end states."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.io.tables.labels import BLANK
from riskdp_gym.model.ends import overridden
from riskdp_gym.model.labelled import is_series
from riskdp_gym.model.mdp import TERMINAL
from riskdp_gym.model.named import variables_of, with_blank_state
from riskdp_gym.model.settings import start_distribution, terminal_values
from riskdp_gym.support.checks import Array, listed
from riskdp_gym.support.notes import note


class Ended(NamedTuple):
    next_state: Array
    arguments: dict[str, Any]  # of `RiskMDP`
    has_added_end: bool


def with_ends(
    arguments: dict[str, Any],
    next_state: Array,
    is_done: Array,
    is_possible: Array,
    going_on: Array | None = None,
) -> Ended:
    """The rows' next states and the problem's arguments, so that just done rows end an episode.

    A state that only done rows enter becomes an end state. Where episodes also start or go on in
    it, those rows lead to one added state instead. `going_on` are states with steps in a log.
    """
    if not is_done.any():
        return Ended(next_state, arguments, has_added_end=False)
    states, given = arguments["state_labels"], overridden(arguments, {}).get("end_states") or []
    names = {own for own in given if isinstance(own, str | int | np.integer)}
    # The last place stands for `BLANK`.
    is_end = np.array([x in names or label in names for x, label in enumerate(states)] + [False])
    is_live = np.append(start_distribution(arguments.get("initial_state", 0), states) > 0, True)
    is_live[next_state[is_possible & ~is_done]] = True
    if going_on is not None:
        is_live[going_on] = True
    is_ending = is_done & is_possible & ~is_end[next_state]
    is_moved = is_ending & is_live[next_state]
    ends = [*given, *np.unique(next_state[is_ending & ~is_moved]).tolist()]
    if is_moved.any():
        _note_unpaid(arguments, np.unique(next_state[is_moved & (next_state != BLANK)]))
        next_state = np.where(is_moved, len(states), next_state)
        arguments, ends = _with_added_state(arguments), [*ends, len(states)]
    return Ended(next_state, arguments | {"end_states": ends}, bool(is_moved.any()))


def _note_unpaid(arguments: dict[str, Any], left: Array) -> None:
    states = arguments["state_labels"]
    amounts = [terminal_values(arguments.get(name), name, states) for name in TERMINAL]
    if len(unpaid := left[np.any(amounts, axis=0)[left]]):
        note(
            f"episodes also start or go on in {listed([states[x] for x in unpaid])}, so the rows "
            "that are done lead to an added end state, which has no terminal costs; add any that "
            "are due to the costs of those rows"
        )


def _with_added_state(arguments: dict[str, Any]) -> dict[str, Any]:
    """Whatever was given for each state gets one more entry."""
    states = list(arguments["state_labels"])
    taken, numbered = set(states), (f"end {number}" for number in itertools.count(2))
    label = next(own for own in itertools.chain(["end"], numbered) if own not in taken)
    changed: dict[str, Any] = {"state_labels": [*states, label]}
    for name in ("initial_state", *TERMINAL):
        value = arguments.get(name, 0)
        if is_series(value) or (not isinstance(value, Mapping) and np.ndim(value) == 1):
            changed[name] = np.append(terminal_values(value, name, states), 0)
    changed["variables"] = with_blank_state(variables_of(arguments.get("variables"), states))
    if isinstance(risk := arguments.get("risk"), list | tuple):
        # Nothing is uncertain in an end state, so any measure will do there.
        changed["risk"] = [
            [*own, own[0]] if isinstance(own, list | tuple) and len(own) == len(states) else own
            for own in risk
        ]
    return arguments | changed

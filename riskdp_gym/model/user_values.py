"""States and controls as the user knows them: what a rule is given, and what a controller takes."""

import re
from collections.abc import Sequence
from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.model.mdp import RiskMDP

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]*")


def user_states(problem: RiskMDP) -> Sequence[Any]:
    """For each state, the user's own value. Where only labels are known, those."""
    return _with_whole_numbers(problem.state_values, problem.state_labels)


def user_controls(problem: RiskMDP) -> Sequence[Any]:
    """For each control, the user's own value. Where only labels are known, those."""
    return _with_whole_numbers(problem.control_values, problem.control_labels)


def find_state(problem: RiskMDP, value: Any) -> int | None:
    """The position of one of the user's states, or None. A whole number is never a position."""
    try:
        return problem.state_number(value)
    except InputError:
        return None


def find_control(problem: RiskMDP, value: Any) -> int | None:
    """The position of one of the user's controls, or None. A whole number is never a position."""
    try:
        return problem.control_number(value)
    except InputError:
        return None


def _with_whole_numbers(values: Sequence[Any], labels: Sequence[str]) -> Sequence[Any]:
    if values is labels and all(map(_WHOLE_NUMBER.fullmatch, labels)):
        return tuple(map(int, labels))
    return values

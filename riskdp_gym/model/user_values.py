"""States and controls as the user knows them: what a rule is given, and what a controller takes.

They are the objects of a function, the observations and actions of an environment or a log, or
else the labels. Labels that are all whole numbers are given as `int`.
"""

from collections.abc import Sequence
from typing import Any

from riskdp_gym.model.finding import WHOLE_NUMBER, Finder
from riskdp_gym.model.frozen import FrozenProblem, per_problem
from riskdp_gym.model.values import Source, Values
from riskdp_gym.support.notes import held_notes


def user_states(problem: FrozenProblem) -> Sequence[Any]:
    """For each state, the user's own value. An added end state has none, so it has its label."""
    return _user_values(problem)[0]


def user_controls(problem: FrozenProblem) -> Sequence[Any]:
    """For each control, the user's own value."""
    return _user_values(problem)[1]


def find_state(problem: FrozenProblem, value: Any) -> int | None:
    """The position of one of the user's states, or None. A whole number is never a position."""
    return state_finder(problem).find(value)


def find_control(problem: FrozenProblem, value: Any) -> int | None:
    """The position of one of the user's controls, or None. A whole number is never a position."""
    return control_finder(problem).find(value)


@per_problem
def state_finder(problem: FrozenProblem) -> Finder:
    with held_notes():  # labels find a state as well, if a pickle lost the values
        states, _ = _with_labels(problem, stated_values(problem))
    return Finder(problem.state_labels, "state", states)


@per_problem
def control_finder(problem: FrozenProblem) -> Finder:
    with held_notes():
        _, controls = _with_labels(problem, stated_values(problem))
    return Finder(problem.control_labels, "control", controls)


def stated_values(problem: FrozenProblem) -> Values:
    """Those that the problem's reader gave it."""
    values = problem._parts.values
    return Values() if values is None else values.get()


def source_of_values(problem: FrozenProblem) -> Source | None:
    values = problem._parts.values
    return None if values is None else values.source


def function_values(problem: FrozenProblem) -> Values:
    """The stated values, but only if they are the objects of a function."""
    return stated_values(problem) if source_of_values(problem) == "function" else Values()


@per_problem
def _user_values(problem: FrozenProblem) -> tuple[Sequence[Any], Sequence[Any]]:
    return _with_labels(problem, stated_values(problem))


def _with_labels(problem: FrozenProblem, stated: Values) -> tuple[Sequence[Any], Sequence[Any]]:
    """The states and the controls, with labels wherever no value is stated."""
    count = problem.n_states - problem._parts.has_added_end
    states = stated.states or values_of_labels(problem.state_labels[:count])
    controls = stated.controls or values_of_labels(problem.control_labels)
    return (*states, *problem.state_labels[count:]), controls


def values_of_labels(labels: Sequence[str]) -> tuple[Any, ...]:
    """What the user is given where only labels are known."""
    if all(map(WHOLE_NUMBER.fullmatch, labels)):
        return tuple(map(int, labels))
    return tuple(labels)

"""Calling a user's functions, and saying in the user's terms what went wrong."""

import inspect
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.support.importing import described
from riskdp_gym.support.notes import note

OUTCOME = "(probability, next state, cost, risk cost), which may end with a dict of extra costs"

_TIMES = ("t", "time", "period", "step")
_SHORT = reprlib.Repr()
_SHORT.maxother = _SHORT.maxstring = 100


class Fault(Exception):
    """What a function gave is wrong. The caller knows the place."""


def shown(value: Any) -> str:
    return _SHORT.repr(value)


def with_stage(
    function: Any, name: str, arguments: Sequence[str]
) -> tuple[Callable[..., Any], bool]:
    """`function` as one of `arguments` and the stage, and whether it uses the stage."""
    wanted = f"{name} must be a function of ({', '.join(arguments)}), and perhaps of the stage"
    if not callable(function):
        raise InputError(f"{wanted}, not {shown(function)}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # as for some built-in functions
        return (lambda *given: function(*given[:-1])), False
    further = list(signature.parameters)[len(arguments) :]
    is_named = "stage" in further and "stage" not in getattr(function, "keywords", ())
    if is_named and _accepts(signature, *arguments, stage=0):
        return (lambda *given: function(*given[:-1], stage=given[-1])), True
    if _accepts(signature, *arguments):
        if further and further[0] in _TIMES:
            note(
                f"{name}'s parameter {further[0]!r} keeps its default; to be given the stage, "
                "name it 'stage'"
            )
        return (lambda *given: function(*given[:-1])), False
    if _accepts(signature, *arguments, 0):
        return function, True
    raise InputError(f"{wanted}, but it takes {signature}")


def _accepts(signature: inspect.Signature, *arguments: Any, **named: Any) -> bool:
    try:
        signature.bind(*arguments, **named)
    except TypeError:
        return False
    return True


def blamed(error: Exception, name: str, place: str) -> InputError:
    """For an error while the function `name` was called, or its answer read."""
    if isinstance(error, Fault):
        return InputError(f"{place}: {name} {error}")
    blame = InputError(f"{place}: {name} raised {described(error)}")
    blame.__cause__ = error
    return blame


def amount(value: Any, what: str) -> float:
    """Any number but NaN. True counts as 1."""
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    if isinstance(value, numbers.Real | np.bool_ | Decimal) and value == value:
        try:
            return float(value)
        except OverflowError:
            raise Fault(f"gave a {what} that is too large for a float") from None
    raise Fault(f"gave the {what} {shown(value)}, which is not a number")


def parts_of(outcome: Any) -> tuple[float, Any, float, float, Mapping[Any, Any]]:
    """An outcome in full, checked."""
    if not isinstance(outcome, tuple | list) or len(outcome) not in (4, 5):
        hint = "; to give one outcome, yield it" * isinstance(outcome, numbers.Real)
        raise Fault(f"gave {shown(outcome)}, but an outcome is {OUTCOME}{hint}")
    extras = outcome[4] if len(outcome) == 5 and outcome[4] is not None else {}
    if not isinstance(extras, Mapping):
        raise Fault(f"gave the extra costs {shown(extras)}, and not a dict such as {{'fuel': 2}}")
    probability = amount(outcome[0], "probability")
    if not 0 <= probability < math.inf:
        raise Fault(f"gave the probability {probability:g}, which is not from 0 to 1")
    if probability == 0:  # then the amounts need no meaning, unless the cost forbids the control
        return 0.0, outcome[1], math.inf if outcome[2] == math.inf else 0.0, 0.0, {}
    costs = amount(outcome[2], "cost"), amount(outcome[3], "risk cost")
    return probability, outcome[1], *costs, extras

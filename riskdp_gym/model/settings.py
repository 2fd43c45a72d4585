"""Checks of a problem's labels, start, discounts, terminal costs and map."""

import enum
import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model.finding import Finder
from riskdp_gym.model.labelled import is_series, labels_of
from riskdp_gym.model.outcomes import LARGEST_COST
from riskdp_gym.model.values import fields_of, label_of
from riskdp_gym.risk.base import SUM_TOLERANCE
from riskdp_gym.support.checks import (
    Array,
    float_array,
    index_below,
    read_only,
    real_number,
    require_memory,
)

ENDLESS = ("inf", "infinite", "infinity")
_LARGEST_ENDLESS_DISCOUNT = 0.999999  # nearer to 1, the tolerance of all stages adds up to 0.1%


class _Unstated(int):
    """A default that can be told from the same number when it is given."""


FIRST_STATE = _Unstated(0)


def labels(given: Any, count: int, kind: str) -> tuple[str, ...]:
    """The given labels as text, or else the numbers below `count`."""
    if given is None:
        require_memory(200 * count, f"a problem with {count:,} {kind}s", f"the largest {kind}")
        return tuple(map(str, range(count)))
    if not isinstance(given, list | tuple | range | np.ndarray):
        raise InputError(f"{kind}_labels must be a list, not {given!r}")
    texts = tuple(map(str, given))
    for text in texts:
        if not text or text != text.strip():
            raise InputError(f"the {kind} label {text!r} is empty or has spaces around it")
    if len(set(texts)) < len(texts):
        raise InputError(f"the {kind} label {Counter(texts).most_common(1)[0][0]!r} is used twice")
    return texts


def start_distribution(start: Any, states: Sequence[str]) -> Array:
    """From one state, a probability for each state, or a mapping from states to them."""
    distribution = np.zeros(len(states))
    if not is_one_state(start, states) and (
        isinstance(start, Mapping | list | tuple) or np.ndim(start)
    ):
        distribution = _per_state(start, "initial_state", states)
    else:
        distribution[state_number(start, states)] = 1
    if not (distribution >= 0).all():
        state = int(np.argmin(distribution >= 0))
        raise InputError(f"state {states[state]} has the start probability {distribution[state]}")
    total = distribution.sum()
    if abs(total - 1) > SUM_TOLERANCE:
        raise InputError(f"the start probabilities sum to {total:.10g}, not 1")
    # As for outcomes, a sum that is 1 up to rounding stays untouched.
    return read_only(distribution if abs(total - 1) < 1e-14 else distribution / total)


def horizon_of(given: Any) -> int | float:
    if isinstance(given, float | str) and given in (math.inf, *ENDLESS):
        return math.inf
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < 1:
        raise InputError(f"horizon must be a whole number of at least 1, or inf, not {given!r}")
    return int(given)


def require_endless_discounts(discount: float, risk_discount: float) -> None:
    if discount == risk_discount == 1:
        return
    for name, value in (("discount", discount), ("risk_discount", risk_discount)):
        if value > _LARGEST_ENDLESS_DISCOUNT:
            limit = "below 1" if value == 1 else f"of at most {_LARGEST_ENDLESS_DISCOUNT}"
            raise InputError(
                f"with no horizon, totals need a {name} {limit}, and it is {value:.10g}; give one, "
                f"such as {name}=0.95 (--{name.replace('_', '-')} 0.95), or a finite horizon"
            )


def discount_factor(given: Any, name: str) -> float:
    value = real_number(given, name)
    if 0 < value <= 1:
        return value
    hint = "1 means no discounting"
    if 1 < value < 2:
        hint = f"for interest of {value - 1:.4g} a stage, give 1/{value:g} = {1 / value:.6g}"
    elif 2 <= value < 50:
        hint = f"for an interest rate of {value:g}%, give {1 / (1 + value / 100):.6g}"
    elif 50 <= value <= 100:
        hint = f"for the percentage {value:g}%, give {value / 100:g}"
    raise InputError(f"{name} must be above 0 and at most 1, not {value:g}; {hint}")


def terminal_values(given: Any, name: str, states: Sequence[str]) -> Array:
    is_none = given is None or (isinstance(given, Mapping) and not given)
    values = np.zeros(len(states)) if is_none else _per_state(given, name, states)
    wrong = np.flatnonzero(~(np.abs(values) <= LARGEST_COST))
    if len(wrong):
        raise InputError(f"state {states[wrong[0]]}: {name} {values[wrong[0]]} is not finite")
    return read_only(values)


def map_rows(given: Any, n_states: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple) or not all(isinstance(row, str) for row in given):
        raise InputError("layout must be a list of text rows")
    if len({len(row) for row in given}) != 1 or not 0 < len("".join(given)) <= n_states:
        raise InputError(f"layout must have rows of one length, and at most {n_states} cells")
    return tuple(given)


def is_one_state(given: Any, states: Sequence[str]) -> bool:
    """Whether this tuple or dict is a user's own state, and no collection."""
    if isinstance(given, Mapping) or type(given) is tuple:
        return Finder(states, "state").find(given) is not None
    return fields_of(given) is not None


def state_number(start: Any, states: Sequence[str], name: str = "initial_state") -> int:
    """From a whole number, which is a position; a label; or any other value of the user's own."""
    if type(start) is str and start in states:
        return states.index(start)
    if isinstance(start, str | tuple) or fields_of(start) is not None:
        return Finder(states, "state").position(start)
    is_whole = isinstance(start, numbers.Real | np.bool_) and start % 1 == 0
    is_position = (is_whole and not isinstance(start, enum.Enum)) or isinstance(start, np.ndarray)
    found = None if is_position else Finder(states, "state").find(start)
    return index_below(start, name, len(states)) if found is None else found


def _per_state(given: Any, name: str, states: Sequence[str]) -> Array:
    if is_series(given) and (own := labels_of(given.index)) and set(own) <= set(states):
        given = dict(zip(own, given, strict=True))
    if isinstance(given, Mapping):
        by_label, values = {label: x for x, label in enumerate(states)}, np.zeros(len(states))
        amounts = float_array(list(given.values()), name)
        if amounts.ndim != 1 or not len(amounts):
            raise InputError(f"{name} must map some states to one number each")
        for state, amount in zip(given, amounts, strict=True):
            known = by_label.get(label_of(state) if isinstance(state, tuple) else state)
            values[state_number(state, states, name) if known is None else known] += amount
        return values
    values = float_array(given, name)
    if values.shape != (len(states),):
        raise InputError(
            f"{name} must have one number for each of the {len(states)} states, "
            f"not shape {values.shape}"
        )
    return values + 0.0  # a copy, and without -0.0


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

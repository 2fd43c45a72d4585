"""Checks of arguments and sizes, with messages that name the cause."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskdp_gym.errors import InputError, TooLargeError
from riskdp_gym.support.memory import available_memory

Array = NDArray[Any]

_ALWAYS_FITS = 50e6


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def index_below(value: object, name: str, count: float) -> int:
    if whole_number(value, name, least=0) >= count:
        raise InputError(f"{name} must be from 0 to {count - 1}, not {value}")
    return whole_number(value, name, least=0)


def real_number(value: object, name: str) -> float:
    """Any number but NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def one_of(value: object, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(options)}")
    return value


def require_known(settings: Collection[str], known: Collection[str], owner: str) -> None:
    for name in settings:
        if name not in known:
            raise InputError(f"{owner} has no setting {name!r}; it has {', '.join(sorted(known))}")


def listed(names: Sequence[Any], most: int = 10) -> str:
    """The first few of `names`, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def float_array(value: Any, name: str) -> Array:
    """`value` as floats. It may share memory with the caller's array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it holds complex numbers")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        reason = "its rows differ in length" if "inhomogeneous" in str(error) else error
        raise InputError(f"{name} must be a rectangular array of numbers: {reason}") from None


def read_only(array: Array) -> Array:
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array


def require_memory(size: float, what: str, setting: str) -> None:
    """Refuse work of `size` bytes before any of it is allocated."""
    if size <= _ALWAYS_FITS:
        return
    available = available_memory()
    if size > available:
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            f"is available; lower {setting}"
        )

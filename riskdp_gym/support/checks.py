"""Checks of arguments and sizes, with messages that name the cause."""

import math
import numbers
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from riskdp_gym.errors import InputError, TooLargeError

Array = NDArray[Any]

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALWAYS_FITS = 50e6


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def index_below(value: object, name: str, count: int) -> int:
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
    available = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.exists() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        available = min(available, int(limit))
    if size > available:
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            f"is available; lower {setting}"
        )

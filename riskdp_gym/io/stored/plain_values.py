"""A user's value as plain JSON data, and back. Reading imports and runs nothing of theirs.

Numbers, text, booleans and None stand for themselves, and a list stands for a tuple. Anything else
is an object whose first key names its kind, such as `{"named tuple": "Tank", "fields": {...}}`.
"""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from riskdp_gym.model.values import fields_of

_MOST_DEPTH = 6  # each level takes up to three of the 32 that a JSON file may have
_ARRAY_TYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)")


class Unstorable(Exception):
    """The value could not be made again without the user's code."""


def to_plain(value: Any, depth: int = 0) -> Any:
    if depth > _MOST_DEPTH:
        raise Unstorable
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    kind = type(value)
    if kind is float and not math.isfinite(value):
        return {"number": str(value)}
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is Fraction:
        return {"fraction": [value.numerator, value.denominator]}
    if kind is Decimal:
        return {"decimal": str(value)}

    inner = functools.partial(to_plain, depth=depth + 1)
    if kind is tuple:
        return list(map(inner, value))
    if kind is list:
        return {"list": list(map(inner, value))}
    if kind in (set, frozenset):  # sorted, so that equal problems give equal files
        return {"set": sorted(map(inner, value), key=repr)}
    if kind is np.ndarray and _ARRAY_TYPE.fullmatch(value.dtype.name):
        items = list(map(inner, value.flat))
        return {"array": items, "type": value.dtype.name, "shape": list(value.shape)}
    if isinstance(value, Mapping):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    fields = fields_of(value)
    if fields is None:
        raise Unstorable
    form = "named tuple" if isinstance(value, tuple) else "dataclass"
    try:
        _record_class(form, kind.__name__, tuple(fields))
    except (TypeError, ValueError):
        raise Unstorable from None
    return {form: kind.__name__, "fields": {name: inner(item) for name, item in fields.items()}}


def from_plain(plain: Any) -> Any:
    """The inverse of `to_plain`. Damaged data raise ValueError, TypeError or ArithmeticError."""
    match plain:
        case None | bool() | int() | str():
            return plain
        case float() if not math.isnan(plain):
            return plain
        case list():
            return tuple(map(from_plain, plain))
        case {"number": "inf" | "-inf" as text}:
            return float(text)
        case {"fraction": [int(numerator), int(denominator)]}:
            return Fraction(numerator, denominator)
        case {"decimal": str(text)} if _is_ordinary(Decimal(text)):
            return Decimal(text)
        case {"list": list(items)}:
            return list(map(from_plain, items))
        case {"set": list(items)}:
            return frozenset(map(from_plain, items))
        case {"array": list(items), "type": str(name), "shape": list(shape)}:
            return _array(list(map(from_plain, items)), name, shape)
        case {"dict": list(pairs)} if all(isinstance(pair, list) for pair in pairs):
            return dict(map(from_plain, pairs))
        case {"named tuple": str(name), "fields": dict(fields)}:
            return _record("named tuple", name, _from_fields(fields))
        case {"dataclass": str(name), "fields": dict(fields)}:
            return _record("dataclass", name, _from_fields(fields))
    raise ValueError("it is of no known kind")


def _is_ordinary(number: Decimal) -> bool:
    """NaN equals nothing, and spelling out a huge exponent would take for ever."""
    return not number.is_nan() and abs(number.adjusted()) < 1000


def _from_fields(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: from_plain(item) for name, item in fields.items()}


def _array(items: list[Any], type_name: str, shape: list[Any]) -> Any:
    if not _ARRAY_TYPE.fullmatch(type_name):
        raise ValueError(f"{type_name!r} is no type of array")
    with np.errstate(over="ignore"):
        array = np.array(items, type_name)
    if array.tolist() != items:
        raise ValueError(f"its numbers are not of the type {type_name}")
    array = array.reshape(shape)
    array.flags.writeable = False  # every caller is given this same array
    return array


def _record(form: str, name: str, fields: dict[str, Any]) -> Any:
    return _record_class(form, name, tuple(fields))(*fields.values())


@functools.lru_cache(maxsize=256)
def _record_class(form: str, name: str, fields: tuple[str, ...]) -> type:
    """A stand-in for the user's class. It has the name and the fields, and none of the methods."""
    if not all(word.isidentifier() and not word.startswith("__") for word in (name, *fields)):
        raise ValueError("a record's name and fields must be plain names")

    def reduce(record: Any) -> tuple[Any, ...]:
        """No module holds the class, so a pickle has to make it again."""
        return _record, (form, name, fields_of(record))

    if form == "named tuple":
        base = collections.namedtuple(name, fields)  # type: ignore[misc]
        return type(name, (base,), {"__slots__": (), "__reduce__": reduce})
    methods = {"__reduce__": reduce, "__eq__": _is_same_record, "__hash__": _hash_of_record}
    return dataclasses.make_dataclass(name, fields, namespace=methods, eq=False, frozen=True)


def _is_same_record(record: Any, other: Any) -> bool:
    """So that it equals an instance of the user's own dataclass, as a named tuple does."""
    is_alike = dataclasses.is_dataclass(other) and type(other).__name__ == type(record).__name__
    return is_alike and fields_of(other) == fields_of(record)


def _hash_of_record(record: Any) -> int:
    return hash(tuple(vars(record).values()))

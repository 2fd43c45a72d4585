"""The observations and actions behind a log's labels, which are what Python printed for them."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from riskdp_gym.model.user_values import values_of_labels
from riskdp_gym.model.values import OwnValues, Values, key_of
from riskdp_gym.support.checks import read_only

_LONGEST_LABEL = 10_000  # a longer one could exhaust Python's parser
# Python prints a tuple with a comma, so "(1)" is a name.
_PRINTED_VALUE = re.compile(
    r"-?[\d.]+(e[+-]?\d+)?|\([^,]*,.*\)|\[.*\]|\{.*\}|(array|np\.\w+)\(.*\)", re.DOTALL
)
_PRINTED_ARRAY = re.compile(r"\[[^,'\"]*\]")
_GAP = re.compile(r"(?<=[\w.\]])\s+(?=[\w.\[-])")
_NUMPY_SCALAR = re.compile(r"u?int\d*|float\d*|bool_?|str_")
_TRUTHS = {"true": True, "false": False}


def observed_values(
    states: Sequence[str], controls: Sequence[str], arguments: dict[str, Any]
) -> OwnValues | None:
    """From the log's own labels. None if the labels among the `arguments` say the same."""
    values = Values(
        states=_values(states, arguments["state_labels"]),
        controls=_values(controls, arguments["control_labels"]),
    )
    return None if values == Values() else OwnValues(values, "environment")


def _values(logged: Sequence[str], labels: Any) -> tuple[Any, ...] | None:
    """Only if every label spells a value, and each another one. Otherwise they are names."""
    if not hasattr(labels, "__len__") or len(labels) != len(logged):
        return None
    values = values_of_labels(logged)
    if isinstance(values[0], int):
        return None if list(map(str, labels)) == list(logged) else values
    try:
        values = tuple(map(_value_in, logged))
        is_distinct = len({key_of(value, True) for value in values}) == len(values)
    except (MemoryError, OverflowError, RecursionError, SyntaxError, TypeError, ValueError):
        return None
    if {type(value) for value in values} == {int, float}:  # reading has dropped each `.0`
        values = tuple(map(float, values))
    return values if is_distinct else None


def _value_in(label: str) -> Any:
    """Such as `0.5`, `(14, 10, True)`, `[1 2]` or `{'cell': array([1, 2])}`."""
    if label.lower() in _TRUTHS:  # a spreadsheet writes them in capitals
        return _TRUTHS[label.lower()]
    label = label.replace("\N{MINUS SIGN}", "-")
    if len(label) > _LONGEST_LABEL or not _PRINTED_VALUE.fullmatch(label):
        raise ValueError("this is a name")
    with_commas = _PRINTED_ARRAY.sub(lambda array: _GAP.sub(",", array[0]), label)
    return _evaluated(ast.parse(with_commas, mode="eval").body)


def _evaluated(node: ast.expr) -> Any:
    """Only literals and NumPy's printed forms are read. Nothing is run."""
    match node:
        case ast.Constant(value=bool() | int() | float() | str() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
        case ast.Attribute(attr="True_" | "False_" as name):
            return name == "True_"
        case ast.Tuple(elts=items):
            return tuple(map(_evaluated, items))
        case ast.List(elts=items):
            array = np.array(list(map(_evaluated, items)))
            if array.dtype.kind in "biuf":
                return read_only(array)
        case ast.Dict(keys=keys, values=items) if all(keys):
            return dict(
                zip(map(_evaluated, filter(None, keys)), map(_evaluated, items), strict=True)
            )
        case ast.Call(func=ast.Name(id="array"), args=[items], keywords=keywords):
            array = np.array(_evaluated(items))
            for keyword in keywords:
                if keyword.arg == "dtype" and _NUMPY_SCALAR.fullmatch(ast.unparse(keyword.value)):
                    array = array.astype(ast.unparse(keyword.value))
            return read_only(array)
        case ast.Call(func=ast.Attribute(attr=name), args=[item]) if _NUMPY_SCALAR.fullmatch(name):
            return _evaluated(item)
    raise ValueError("this is no observation")

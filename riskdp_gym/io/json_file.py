"""Problems as JSON."""

import difflib
import json
import re
import warnings
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError, RiskDPWarning, TooLargeError
from riskdp_gym.io.cells import NumberStyle, as_whole
from riskdp_gym.io.files import FilePath, require_version, write_text
from riskdp_gym.io.npz import settings_of
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.support.checks import float_array

MAX_DEPTH = 32

_FORMAT, _VERSION = "riskdp-gym problem", 1
_ARRAYS = ("transitions", "cost", "risk_cost")
_NUMERIC = (*_ARRAYS, "outcomes", "horizon", "terminal_cost", "terminal_risk_cost")
_KEYS = (
    *_NUMERIC,
    "risk",
    "initial_state",
    "admissible",
    "state_labels",
    "control_labels",
    "layout",
)
_REMARKS = ("format", "version", "name", "description", "comment", "$schema")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


def parse_json(text: str, **overrides: Any) -> RiskMDP:
    fields = _known_fields(_parse(text))
    for key in fields.keys() & _NUMERIC:
        fields[key] = _numbers(fields[key], key)
    fields |= overrides
    needed = ("horizon", "risk", *(() if "outcomes" in fields else _ARRAYS))
    if missing := [key for key in needed if key not in fields]:
        raise InputError(f"the key {missing[0]!r} is missing; a problem needs {', '.join(needed)}")
    for key in fields.keys() & {"horizon", "initial_state"}:
        fields[key] = as_whole(fields[key])
    if "outcomes" not in fields:
        return RiskMDP.from_arrays(**fields)
    if both := sorted(fields.keys() & {*_ARRAYS, "admissible"}):
        raise InputError(f"the keys 'outcomes' and {both[0]!r} cannot stand together")
    rows = float_array(fields.pop("outcomes"), "outcomes")
    if rows.ndim != 2 or rows.shape[1] != len(OutcomeRows._fields):
        raise InputError(f"outcomes must be a list of rows [{', '.join(OutcomeRows._fields)}]")
    return RiskMDP(list(rows.T), **fields)


def write_json(problem: RiskMDP, path: FilePath) -> None:
    """In the sparse form, which can hold every problem, with one outcome a line."""
    fields = {"format": _FORMAT, "version": _VERSION} | settings_of(problem)
    lines = [
        f'  "{key}": {json.dumps(value, default=np.ndarray.tolist)},\n'
        for key, value in fields.items()
        if value is not None
    ]
    rows = zip(*(column.tolist() for column in problem.outcomes()), strict=True)
    outcomes = ",\n".join(f"    {list(row)}" for row in rows)
    write_text(path, "{\n" + "".join(lines) + f'  "outcomes": [\n{outcomes}\n  ]\n}}\n')


def _parse(text: str) -> Any:
    characters = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8) | 0x20
    brackets = characters[(characters == ord("{")) | (characters == ord("}"))]  # [ and ] too
    depths = np.zeros(1, np.int64)
    for first in range(0, len(brackets), 1 << 20):  # in blocks, to refuse before memory is taken
        changes = np.where(brackets[first : first + (1 << 20)] == ord("{"), 1, -1)
        depths = np.cumsum(changes) + depths[-1]
        if depths.max() > MAX_DEPTH:
            raise TooLargeError(f"the file is nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        before, at = text[: error.pos].rstrip()[-1:], text[error.pos : error.pos + 1]
        hint = {
            "/": "comments",
            "#": "comments",
            "'": "single quotes",
            "\u201c": "curly quotes",
        }.get(at)
        hint = "comma after the last item" if before == "," and at in "]}" else hint
        raise InputError(
            f"line {error.lineno}, column {error.colno}: this is not valid JSON: {error.msg}"
            + (f" (JSON allows no {hint})" if hint else "")
        ) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"the key {key!r} is given twice")
        fields[key] = value
    return fields


def _known_fields(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise InputError('a problem must be a JSON object, {"horizon": ..., "risk": ..., ...}')
    fields = _without_repeats(
        [(re.sub("[ -]", "_", key.strip().lower()), value) for key, value in document.items()]
    )
    if fields.get("format", _FORMAT) != _FORMAT:
        raise InputError(f"the file holds a {fields['format']}, not a {_FORMAT}")
    require_version(as_whole(fields.get("version", _VERSION)), _VERSION)
    unknown = [key for key in fields if key not in _KEYS + _REMARKS]
    for key in unknown[:100]:
        if near := difflib.get_close_matches(
            {"start": "initial_state"}.get(key, key), _KEYS, 1, 0.7
        ):
            raise InputError(f"unknown key {key!r}; did you mean {near[0]!r}?")
    if unknown:
        note = f"ignored the unknown keys {', '.join(map(repr, unknown[:10]))}"
        warnings.warn(note, RiskDPWarning, stacklevel=5)
    return {key: fields[key] for key in _KEYS if fields.get(key) is not None}


def _numbers(value: Any, place: str) -> Any:
    """Nested lists with text such as "1/3", "25%" or "inf" read as numbers."""
    if isinstance(value, list):
        if set(map(type, value)) <= {int, float}:
            return value
        return [_numbers(item, f"{place}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, str):
        try:
            return NumberStyle([[value]]).number(value)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    if type(value) not in (int, float):
        raise InputError(f"{place}: {json.dumps(value)[:40]} is not a number")
    return value

"""Problems as JSON."""

import difflib
import json
import math
import re
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError, TooLargeError
from riskdp_gym.io.files import FilePath, require_version, write_text
from riskdp_gym.io.stored.reader_facts import FACTS, facts_of, with_facts
from riskdp_gym.io.stored.versions import FIRST_WITH_FACTS, PROBLEM_VERSION, text_version_for
from riskdp_gym.io.tables.cells import NumberStyle, as_whole
from riskdp_gym.io.tables.header import roles_of
from riskdp_gym.io.tables.spellings import as_seen
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.ends import overridden
from riskdp_gym.model.mdp import arguments_of
from riskdp_gym.model.stages import (
    ANY_STAGE,
    UNEXPLORED,
    StagedRows,
    note_surplus,
    says_partial,
    stage_numbers,
)
from riskdp_gym.support.checks import Array, float_array, listed
from riskdp_gym.support.notes import note

MAX_DEPTH = 32

_FORMAT = "riskdp-gym problem"
_ARRAYS = ("transitions", "cost", "risk_cost")
_SCALARS = ("horizon", "discount", "risk_discount", "period")
_NUMERIC = (*_ARRAYS, *_SCALARS, "outcomes", "terminal_cost", "terminal_risk_cost")
_KEYS = (
    *_NUMERIC,
    "risk",
    "initial_state",
    "end_states",
    "admissible",
    "order",
    "stage",
    "stages",
    "state_labels",
    "control_labels",
    "layout",
    "variables",
    "extra_costs",
    "unlisted_states",
    "counts",
    "noisy_columns",
)
_OF_ROWS = ("stage", "period", "unlisted_states", "counts", "noisy_columns", *FACTS)
_FOREIGN = {
    "outcomes": {*_ARRAYS, "stages", "admissible", "order"},
    "stages": {*_ARRAYS, *_OF_ROWS},
    "transitions": set(_OF_ROWS),
}
_REMARKS = ("format", "version", "name", "description", "comment", "$schema")
_MISNOMERS = {"start": "initial_state", "gamma": "discount", "beta": "discount"}
_MISNOMERS |= dict.fromkeys(("end", "ends", "until", "done", "terminal_states"), "end_states")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


def parse_json(text: str, **overrides: Any) -> RiskMDP:
    fields, version = _known_fields(_parse(text))
    if isinstance(fields.get("outcomes"), list):
        fields |= _numbered(fields)
    for key in fields.keys() & _NUMERIC:
        fields[key] = _numbers(fields[key], key)
    if isinstance(fields.get("end_states"), list):
        fields["end_states"] = list(map(as_whole, fields["end_states"]))
    for key, read in (("variables", _variable), ("extra_costs", _numbers)):
        if isinstance(named := fields.get(key), dict):
            fields[key] = {name: read(own, f"{key}[{name!r}]") for name, own in named.items()}
    fields = overridden(fields, overrides)
    form = next((key for key in ("outcomes", "stages") if key in fields), "transitions")
    needed = {"outcomes": ("horizon",), "stages": (), "transitions": ("horizon", *_ARRAYS)}[form]
    if missing := [key for key in (*needed, "risk") if key not in fields]:
        needs = ", ".join((*needed, "risk"))
        raise InputError(f"the key {missing[0]!r} is missing; a problem needs {needs}")
    for key in fields.keys() & {"horizon", "initial_state", "period"}:
        fields[key] = as_whole(fields[key])
    if both := sorted(fields.keys() & _FOREIGN[form]):
        raise InputError(f"the keys {form!r} and {both[0]!r} cannot stand together")
    if form == "transitions":
        return RiskMDP.from_arrays(**fields)
    if form == "stages":
        return RiskMDP.from_stages(_stages(fields.pop("stages")), **fields)
    return _from_rows(fields, is_earlier=version is not None and version < FIRST_WITH_FACTS)


def write_json(problem: RiskMDP, path: FilePath) -> None:
    """In the sparse form, which can hold every problem, with one outcome a line."""
    staged, arguments = arguments_of(problem)
    fields = {"format": _FORMAT, "version": text_version_for(problem)} | arguments
    if staged.stage is not None:
        stage = [None if k == ANY_STAGE else k for k in staged.stage.tolist()]
        fields |= {"period": staged.period, "stage": stage}
    if staged.counts is not None:
        fields |= {"counts": staged.counts, "noisy_columns": staged.noisy or None}
    if staged.partial:
        fields["unlisted_states"] = UNEXPLORED
    if problem.variables:
        fields["variables"] = {name: _listed(own) for name, own in problem.variables.items()}
    fields |= facts_of(problem)
    lines = [
        f'  "{key}": {json.dumps(value, default=np.ndarray.tolist)},\n'
        for key, value in fields.items()
        if value is not None
    ]
    rows = zip(*(column.tolist() for column in staged.rows), strict=True)
    outcomes = ",\n".join(f"    {list(row)}" for row in rows).replace("inf", '"inf"')
    write_text(path, "{\n" + "".join(lines) + f'  "outcomes": [\n{outcomes}\n  ]\n}}\n')


def _listed(variable: Array) -> Any:
    """JSON has neither NaN nor infinity, so they are text, in an object that says what is meant."""
    values = variable.tolist()
    if variable.dtype.kind != "f" or np.isfinite(variable).all():
        return values
    return {"numbers": [value if math.isfinite(value) else str(value) for value in values]}


def _variable(given: Any, place: str) -> Any:
    if isinstance(given, dict) and list(given) == ["numbers"]:
        return float_array(_numbers(given["numbers"], place), place)
    return given


def _numbered(fields: dict[str, Any]) -> dict[str, Any]:
    """`outcomes` with numbers in place of any names, and the labels that those give."""
    rows = [_as_list(row, number) for number, row in enumerate(fields["outcomes"])]
    found: dict[str, Any] = {"outcomes": rows}
    if not all(isinstance(row, list) and len(row) == len(OutcomeRows._fields) for row in rows):
        return found
    for key, columns in (("state_labels", (0, 2)), ("control_labels", (1,))):
        cells, stated = [row[column] for column in columns for row in rows], fields.get(key)
        texts = {cell.strip() for cell in cells if isinstance(cell, str)}
        known = list(map(str, stated)) if isinstance(stated, list) else []
        is_position = all(re.fullmatch(r"\d{1,15}(\.0*)?", text) for text in texts)
        if is_position and not (known and max(map(float, texts), default=0) >= len(known)):
            continue
        numbers = {label: number for number, label in enumerate(known)}
        spellings = {as_seen(label): label for label in known}
        for column in columns:
            for number, row in enumerate(rows):
                label = str(row[column]).strip()
                label = label if label in numbers else spellings.setdefault(as_seen(label), label)
                if type(row[column]) not in (str, int) or (known and label not in numbers):
                    raise InputError(
                        f"outcomes[{number}][{column}]: {label[:40]!r} is not one of the {key}"
                    )
                row[column] = numbers.setdefault(label, len(numbers))
        found[key] = list(numbers)
    return found


def _as_list(row: Any, number: int) -> Any:
    """A row may be an object, as pandas writes records."""
    if not isinstance(row, dict):
        return row
    named = dict(zip(roles_of(list(row)), row.values(), strict=True))
    roles = [name.replace("_", " ") for name in OutcomeRows._fields]
    if len(row) != len(roles) or named.keys() != set(roles):
        raise InputError(f"outcomes[{number}] must have just the keys {', '.join(roles)}")
    return [named[role] for role in roles]


def _from_rows(fields: dict[str, Any], is_earlier: bool) -> RiskMDP:
    rows = float_array(fields.pop("outcomes"), "outcomes")
    if rows.ndim != 2 or rows.shape[1] != len(OutcomeRows._fields):
        raise InputError(f"outcomes must be a list of rows [{', '.join(OutcomeRows._fields)}]")
    stage = fields.pop("stage", None)
    if stage is not None:
        if not isinstance(stage, list) or len(stage) != len(rows):
            raise InputError(f"stage must have a number or null for each of {len(rows)} outcomes")
        given = _numbers([math.nan if k is None else k for k in stage], "stage")
        stage = stage_numbers(float_array(given, "stage"))
    staged = StagedRows(
        list(rows.T),
        stage,
        fields.pop("period", None),
        says_partial(fields.pop("unlisted_states", None)),
        _numbers(fields.pop("counts"), "counts") if "counts" in fields else None,
        fields.pop("noisy_columns", ()),
    )
    facts = {key: fields.pop(key, None) for key in FACTS}
    labels = fields.get("state_labels"), fields.get("control_labels")
    staged = with_facts(staged, facts, *labels, is_earlier=is_earlier)
    problem = RiskMDP(staged, **fields)
    if stage is not None and staged.period is None:
        note_surplus(stage.max() + 1, problem.horizon)
    return problem


def _stages(given: Any) -> list[list[Any]]:
    """Each stage is an object with the three arrays, or a list of them."""
    if not isinstance(given, list):
        raise InputError("stages must be a list, with an entry for each stage")
    stages = []
    for number, stage in enumerate(given):
        if isinstance(stage, dict):
            if set(stage) != set(_ARRAYS):
                raise InputError(f"stages[{number}] must have just the keys {', '.join(_ARRAYS)}")
            stage = [stage[key] for key in _ARRAYS]
        stages.append(_numbers(stage, f"stages[{number}]"))
    return stages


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


def _known_fields(document: Any) -> tuple[dict[str, Any], int | None]:
    """Also gives the version, if the file states one."""
    if not isinstance(document, dict):
        raise InputError('a problem must be a JSON object, {"horizon": ..., "risk": ..., ...}')
    fields = _without_repeats(
        [(re.sub("[ -]", "_", key.strip().lower()), value) for key, value in document.items()]
    )
    if fields.get("format", _FORMAT) != _FORMAT:
        raise InputError(f"the file holds a {fields['format']}, not a {_FORMAT}")
    require_version(as_whole(fields.get("version", 1)), PROBLEM_VERSION)
    unknown = [key for key in fields if key not in _KEYS + FACTS + _REMARKS]
    for key in unknown[:100]:
        if near := difflib.get_close_matches(_MISNOMERS.get(key, key), _KEYS, 1, 0.7):
            raise InputError(f"unknown key {key!r}; did you mean {near[0]!r}?")
    if unknown:
        note(f"ignored the unknown keys {listed(list(map(repr, unknown)))}")
    known = {key: fields[key] for key in _KEYS + FACTS if fields.get(key) is not None}
    return known, fields.get("version")


def _numbers(value: Any, place: str) -> Any:
    """Nested lists with text such as "1/3", "25%" or "inf" read as numbers."""
    if isinstance(value, list):
        if set(map(type, value)) <= {int, float}:
            return value
        return [_numbers(item, f"{place}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, dict) and place.startswith("terminal"):
        return {label: _numbers(item, f"{place}[{label!r}]") for label, item in value.items()}
    if isinstance(value, str):
        try:
            return NumberStyle([[value]]).number(value)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    if type(value) not in (int, float):
        raise InputError(f"{place}: {json.dumps(value)[:40]} is not a number")
    return value

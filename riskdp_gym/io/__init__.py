"""Readers and writers of problems."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.io.files import FilePath, naming, read_bytes
from riskdp_gym.io.prism import PRISM_SETTINGS, PRISM_SUFFIXES, parse_prism
from riskdp_gym.io.prism.source import EXPORT_SUFFIXES
from riskdp_gym.io.stored.json_file import parse_json, write_json
from riskdp_gym.io.stored.npz import read_npz, write_npz
from riskdp_gym.io.tables.frames import frame_table
from riskdp_gym.io.tables.reader import problem_of_table
from riskdp_gym.io.tables.sources import is_archive, table_in
from riskdp_gym.io.tables.writer import write_table
from riskdp_gym.io.text import decode
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.ends import overridden
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import require_known

_WRITERS = {".json": write_json, ".csv": write_table, ".tsv": write_table, ".npz": write_npz}
OVERRIDES = ("horizon", "risk", "initial_state", "discount", "risk_discount", "end_states", "until")
_OF_TABLES = ("decimal", "model", "extra_costs")


def read_problem(path: FilePath, columns: Sequence[str] = (), /, **settings: Any) -> RiskMDP:
    """If the file is a table, its `columns` become extra costs."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        require_known(settings, OVERRIDES, "an .npz file")
        return read_npz(path, **with_until_as_ends(settings))
    with naming(path):
        data, encoding = read_bytes(path), settings.pop("encoding", None)
        is_other_text = suffix not in _WRITERS and not is_archive(data)
        if suffix in PRISM_SUFFIXES or (is_other_text and _has_module(data)):
            require_known(settings, (*OVERRIDES, "encoding", *PRISM_SETTINGS), "a PRISM model")
            until = _texts_of(settings.pop("until", ()))
            return parse_prism(decode(data, encoding), until=until, **settings)
        if suffix in EXPORT_SUFFIXES:
            raise InputError(
                f"a {suffix} file is a model checker's export, which is not read; give the model "
                f"in the PRISM language ({', '.join(PRISM_SUFFIXES)}), or a table of its outcomes"
            )
        settings = with_until_as_ends(settings)
        if suffix == ".json" or (is_other_text and b"{" in data[:100]):
            text = decode(data, encoding)
            if suffix == ".json" or text.lstrip()[:1] == "{":
                require_known(settings, (*OVERRIDES, "encoding"), "a JSON file")
                return parse_json(text, **settings)
        require_known(settings, (*OVERRIDES, *_OF_TABLES, "encoding", "sheet"), "a table")
        table = table_in(data, encoding, settings.pop("sheet", None))
        return problem_of_table(table, columns, **settings)


def read_frame(frame: Any, columns: Sequence[str] = (), /, **settings: Any) -> RiskMDP:
    require_known(settings, (*OVERRIDES, *_OF_TABLES), "a DataFrame")
    return problem_of_table(
        frame_table(frame, is_log=False), columns, **with_until_as_ends(settings)
    )


def with_until_as_ends(settings: dict[str, Any]) -> dict[str, Any]:
    """Outside PRISM, `until` names end states by label: 3 is the state labelled 3."""
    others = {name: value for name, value in settings.items() if name != "until"}
    return overridden(others, {"end_states": _texts_of(settings.get("until", ()))})


def _has_module(data: bytes) -> bool:
    """Whether this is a PRISM model, whatever the file's name."""
    return b"endmodule" in data and bool(re.search(rb"(?m)(^|;)[^\w\n,]{0,40}endmodule\b", data))


def _texts_of(until: Any) -> list[str]:
    named = list(until) if isinstance(until, Iterable) and not isinstance(until, str) else [until]
    if any(isinstance(own, bool) or not isinstance(own, str | Integral) for own in named):
        raise InputError(f"until must be a label or a list of labels, not {until!r}")
    return [str(own).strip() for own in named]


def save_problem(problem: RiskMDP, path: FilePath) -> None:
    """Write a problem, atomically. `load_problem` reads it back equal.

    Args:
        problem: what to write.
        path: a file that ends in `.json`, `.csv`, `.tsv` or `.npz`.

    Raises:
        InputError: the name has another ending, or the file cannot be written.
    """
    require_problem(problem)
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the file name must end in one of {', '.join(_WRITERS)}")
    _WRITERS[suffix](problem, path)

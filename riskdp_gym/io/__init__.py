"""Readers and writers of problems."""

from pathlib import Path
from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.io.files import FilePath, naming
from riskdp_gym.io.json_file import parse_json, write_json
from riskdp_gym.io.npz import read_npz, write_npz
from riskdp_gym.io.table_reader import parse_table
from riskdp_gym.io.table_writer import write_table
from riskdp_gym.io.text import read_text
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import require_known

_WRITERS = {".json": write_json, ".csv": write_table, ".tsv": write_table, ".npz": write_npz}
OVERRIDES = ("horizon", "risk", "initial_state", "discount", "risk_discount")


def read_problem(path: FilePath, **settings: Any) -> RiskMDP:
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        require_known(settings, OVERRIDES, "an .npz file")
        return read_npz(path, **settings)
    with naming(path):
        text = read_text(path, settings.pop("encoding", None))
        if suffix == ".json" or (suffix not in _WRITERS and text.lstrip()[:1] == "{"):
            require_known(settings, (*OVERRIDES, "encoding"), "a JSON file")
            return parse_json(text, **settings)
        require_known(settings, (*OVERRIDES, "encoding", "decimal", "model"), "a table")
        return parse_table(text, **settings)


def save_problem(problem: RiskMDP, path: FilePath) -> None:
    """Write `.json`, `.csv`, `.tsv` or `.npz`, atomically. `load_problem` reads it back equal."""
    require_problem(problem)
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the file name must end in one of {', '.join(_WRITERS)}")
    _WRITERS[suffix](problem, path)

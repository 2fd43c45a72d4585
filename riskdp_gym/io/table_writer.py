"""Writing tables for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from riskdp_gym.io.cells import escape
from riskdp_gym.io.files import FilePath, write_text
from riskdp_gym.io.table_settings import FORMAT_KEY
from riskdp_gym.io.versions import version_for
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.mdp import arguments_of
from riskdp_gym.model.stages import ANY_STAGE

_LABELS_PER_ROW = 20


def write_rows(path: FilePath, rows: Iterable[Sequence[Any]]) -> None:
    """CSV, or TSV if the name says so. No text cell can run as a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t" if Path(path).suffix.lower() == ".tsv" else ",")
    writer.writerows([escape(c) if isinstance(c, str) else c for c in row] for row in rows)
    text = buffer.getvalue()
    # Without the byte-order mark, Excel takes UTF-8 for a legacy code page.
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def write_table(problem: RiskMDP, path: FilePath) -> None:
    write_rows(path, _rows(problem))


def _rows(problem: RiskMDP) -> Iterator[Sequence[Any]]:
    staged, arguments = arguments_of(problem)
    states, controls, risk = problem.state_labels, problem.control_labels, arguments["risk"]
    yield f"# {FORMAT_KEY}", version_for(problem)
    yield "# horizon", problem.horizon
    for name, value in (arguments | {"period": staged.period}).items():
        if name in ("discount", "risk_discount", "period") and value is not None:
            yield f"# {name.replace('_', ' ')}", value
    for stage in [risk] if isinstance(risk, str) else risk:
        yield "# risk", *([stage] if isinstance(stage, str) else stage)
    for key, labels in (
        ("states", states),
        ("controls", controls),
        ("layout", problem.layout or ()),
    ):
        for first in range(0, len(labels), _LABELS_PER_ROW):
            yield f"# {key}", *labels[first : first + _LABELS_PER_ROW]
    for state in problem.start_states:
        yield "# start", states[state], problem.initial_distribution[state].item()
    terminal = np.column_stack([problem.terminal_cost, problem.terminal_risk_cost])
    for state in np.flatnonzero(terminal.any(axis=1)):
        yield "# terminal", states[state], *terminal[state].tolist()
    header: tuple[str, ...] = OutcomeRows._fields
    stages: list[tuple[Any, ...]] = [()] * len(staged.rows[0])
    if staged.stage is not None:
        header = ("stage", *header)
        stages = [("" if k == ANY_STAGE else k,) for k in staged.stage.tolist()]
    yield header
    columns = (column.tolist() for column in staged.rows)
    for stage, x, u, y, *numbers in zip(stages, *columns, strict=True):
        yield *stage, states[x], controls[u], states[y], *numbers

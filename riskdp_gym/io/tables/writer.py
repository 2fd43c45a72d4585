"""Writing tables for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.files import FilePath, atomic_write, require_ending
from riskdp_gym.io.stored.reader_facts import facts_of
from riskdp_gym.io.stored.versions import text_version_for
from riskdp_gym.io.tables.cells import escape
from riskdp_gym.io.tables.extras import COUNTS, headings_for
from riskdp_gym.io.tables.fact_rows import fact_rows
from riskdp_gym.io.tables.settings import FORMAT_KEY
from riskdp_gym.io.tables.sheet_writer import write_sheet
from riskdp_gym.io.tables.variables import variable_rows
from riskdp_gym.model import OutcomeRows, RiskMDP
from riskdp_gym.model.mdp import arguments_of
from riskdp_gym.model.stages import ANY_STAGE, UNEXPLORED

_LABELS_PER_ROW = 20


def require_table_name(path: FilePath) -> None:
    require_ending(path, (".csv", ".tsv", ".xlsx"), "a table")


def write_rows(
    path: FilePath,
    rows: Iterable[Sequence[Any]],
    header: Sequence[str] = (),
    labels: Sequence[str] | None = None,
) -> None:
    """CSV, or TSV or a workbook if the name says so. No text cell can run as a formula.

    If `labels` has all the text below the header, the rows of a text file are never all in memory.
    """
    require_table_name(path)
    if Path(path).suffix.lower() == ".xlsx":
        write_sheet(path, rows, header)
        return
    if labels is None:
        rows = list(rows)
        labels = [cell for row in rows for cell in row if isinstance(cell, str)]
    if any(escape(label) != label for label in labels):
        rows = ([escape(c) if isinstance(c, str) else c for c in row] for row in rows)
    # Without the byte-order mark, Excel takes UTF-8 for a legacy code page.
    encoding = "utf-8" if all(map(str.isascii, [*header, *labels])) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding, newline="")
        writer = csv.writer(text, delimiter="\t" if Path(path).suffix.lower() == ".tsv" else ",")
        if header:
            writer.writerow(map(escape, header))
        writer.writerows(rows)
        text.detach()


def write_table(problem: RiskMDP, path: FilePath) -> None:
    for name in (*problem.variables, *problem.extra_costs):
        if not name.isprintable():
            raise InputError(f"a table cannot hold the name {name!r}; write .json or .npz")
    write_rows(path, _rows(problem))


def _rows(problem: RiskMDP) -> Iterator[Sequence[Any]]:
    staged, arguments = arguments_of(problem)
    states, controls, risk = problem.state_labels, problem.control_labels, arguments["risk"]
    yield f"# {FORMAT_KEY}", text_version_for(problem)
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
    for state in problem.end_states:
        yield "# end", states[state]
    terminal = np.column_stack([problem.terminal_cost, problem.terminal_risk_cost])
    for state in np.flatnonzero(terminal.any(axis=1)):
        yield "# terminal", states[state], *terminal[state].tolist()
    yield from variable_rows(problem.variables)
    yield from fact_rows(facts_of(problem))
    if staged.partial:
        yield "# unlisted states", UNEXPLORED
    if extras := arguments.get("extra_costs", {}):
        yield "# extra costs", *extras
    if staged.noisy:
        yield "# noisy columns", *staged.noisy
    counts = {} if staged.counts is None else {COUNTS: staged.counts}
    header: tuple[str, ...] = (*OutcomeRows._fields, *headings_for(problem.extra_costs), *counts)
    stages: list[tuple[Any, ...]] = [()] * len(staged.rows[0])
    if staged.stage is not None:
        header = ("stage", *header)
        stages = [("" if k == ANY_STAGE else k,) for k in staged.stage.tolist()]
    yield header
    columns = (column.tolist() for column in (*staged.rows, *extras.values(), *counts.values()))
    for stage, x, u, y, *numbers in zip(stages, *columns, strict=True):
        yield *stage, states[x], controls[u], states[y], *numbers

"""Columns of truth values, such as `done`."""

import re
import unicodedata

import numpy as np

from riskdp_gym.io.tables.cells import TRUTH_WORDS
from riskdp_gym.io.tables.header import plain_name
from riskdp_gym.io.tables.table import Table
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

_MARKS = (
    TRUTH_WORDS
    | dict.fromkeys(["t", "y", "x", "\u2713", "\u2714", "\u2611"], True)
    | dict.fromkeys(["", "f", "n", "-", "\u2013", "\u2014", "\u2610", "nan", "none"], False)
)
_DIGIT = re.compile(r"\+?([01])(?:[.,]0*)?(?:e[+-]?0+)?")
# As in `[ True]`, `tensor(1.)`, `np.True_` and `=TRUE()`.
_WRAPPING = re.compile(r"^(?:np\.|tensor|array|=|')|[\[\]()_ ]")


def flags_in(table: Table) -> tuple[Table, dict[str, Array]]:
    """The flags by role, and the table without columns that only have the name of one."""
    flags: dict[str, Array] = {}
    for role in [own for own in ("terminated", "done", "truncated") if own in table.columns]:
        column = table.columns[role]
        truths = {cell: _truth(cell) for cell in dict.fromkeys(column.cells)}
        odd = [cell for cell, truth in truths.items() if truth is None]
        if not odd:
            flags[role] = np.fromiter(map(truths.__getitem__, column.cells), bool)
        elif any(truths.values()) or (plain_name(column.name) == role and _has_false(truths)):
            fault = "is neither true nor false; write True or False, 1 or 0, or rename the column"
            raise table.fault(column.cells.index(odd[0]), role, fault)
        else:
            place = table.place(column.cells.index(odd[0]), role)
            note(f"{place}: {odd[0]!r} is neither true nor false, so this column ends no episode")
            table = table.without(role)
    return table, flags


def _has_false(truths: dict[str, bool | None]) -> bool:
    return any(truth is False and cell.strip() for cell, truth in truths.items())


def _truth(cell: str) -> bool | None:
    text = _WRAPPING.sub("", unicodedata.normalize("NFKC", cell).strip().casefold())
    return digit[1] == "1" if (digit := _DIGIT.fullmatch(text)) else _MARKS.get(text)

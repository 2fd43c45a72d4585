"""Finding a table's header and separator, and cutting it into columns of text."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from riskdp_gym.errors import InputError, TooLargeError
from riskdp_gym.io.cells import SEPARATORS, trimmed
from riskdp_gym.io.table_settings import Setting, find_settings, is_marked_setting

MAX_LINES = 10_000_000
MAX_LINE_LENGTH = 1_000_000
MAX_TITLE_LINES = 1_000

_SPELLINGS = {
    "state": "state idstatefrom from fromstate statefrom currentstate",
    "control": "control idaction action",
    "next state": "nextstate idstateto to tostate stateto next successor",
    "probability": "probability prob p",
    "cost": "cost",
    "reward": "reward",
    "risk cost": "riskcost risk",
    "model": "idoutcome",
    "stage": "stage idstage",
    "discount": "discount discountfactor",
    "risk discount": "riskdiscount riskdiscountfactor",
}
_ROLES = {spelling: role for role, names in _SPELLINGS.items() for spelling in names.split()}
_REQUIRED = ("state", "control", "next state", "probability")
_MAY_BE_BLANK = ("stage", "discount", "risk discount")


class Column(NamedTuple):
    position: int  # from 1
    name: str  # as typed
    cells: list[str]


class Table(NamedTuple):
    columns: dict[str, Column]  # by role
    others: list[Column]
    lines: list[int]  # of each row
    settings: list[Setting]

    def place(self, row: int, role: str) -> str:
        column = self.columns[role]
        return f"line {self.lines[row]}, column {column.position} ({column.name})"

    def take(self, rows: list[int]) -> "Table":
        def part(column: Column) -> Column:
            return column._replace(cells=[column.cells[row] for row in rows])

        columns = {role: part(column) for role, column in self.columns.items()}
        lines = [self.lines[row] for row in rows]
        return Table(columns, list(map(part, self.others)), lines, self.settings)


def split_table(text: str, is_log: bool = False) -> Table:
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise TooLargeError(f"the table has more than {MAX_LINES:,} lines; store it as .npz")
    lines = _lines(text)
    preamble, header, separator = _find_header(lines, is_log)
    columns: dict[str, Column] = {}
    for position, name in enumerate(header, start=1):
        if role := _role(name):
            if role in columns:
                raise InputError(
                    f"line {len(preamble) + 1}: columns {columns[role].position} "
                    f"({columns[role].name}) and {position} ({name}) both give the {role}"
                )
            columns[role] = Column(position, name, [])
    others = [Column(i, name, []) for i, name in enumerate(header, start=1) if not _role(name)]
    table = Table(columns, others, [], find_settings(preamble))
    _read_rows(table, lines, separator, len(preamble) + 1)
    return table


def _lines(text: str) -> Iterator[str]:
    stream = io.StringIO(text, newline="")
    for number in itertools.count(1):
        line = stream.readline(MAX_LINE_LENGTH + 1)
        if len(line) > MAX_LINE_LENGTH:
            raise TooLargeError(f"line {number} is longer than {MAX_LINE_LENGTH:,} characters")
        if not line:
            return
        yield line


def _role(name: str) -> str | None:
    return _ROLES.get(re.sub(r"[\W_]", "", name.casefold()))


def _cells(line: str, separator: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return trimmed(row)


def _find_header(lines: Iterator[str], is_log: bool) -> tuple[list[str], list[str], str]:
    """The first line that names the required columns, under whichever separator does that."""
    preamble: list[str] = []
    titles, nearest, required = 0, (1, ""), _REQUIRED[:3] if is_log else _REQUIRED
    for line in lines:
        if not is_marked_setting(line):
            for separator in SEPARATORS:
                header = _cells(line, separator)
                missing = [role for role in required if role not in set(map(_role, header))]
                if not missing:
                    return preamble, header, separator
                if len(required) - len(missing) > nearest[0]:
                    fault = f"line {len(preamble) + 1} has no column for the {', '.join(missing)}"
                    nearest = len(required) - len(missing), fault
            titles += 1
        preamble.append(line)
        if titles > MAX_TITLE_LINES:
            break
    needs = (
        "a log needs state, control, next state, cost and risk cost"
        if is_log
        else "a table needs state, control, next state, probability, cost and risk cost (or "
        "CRAAM's idstatefrom, idaction, idstateto, probability and reward)"
    )
    fault = nearest[1] or f"no header was found in the first {titles:,} lines"
    raise InputError(f"{fault}; {needs}, split by commas, semicolons or tabs")


def _read_rows(table: Table, lines: Iterator[str], separator: str, above: int) -> None:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    targets = [(c.cells.append, c.position - 1) for c in (*table.columns.values(), *table.others)]
    needed = max(c.position for role, c in table.columns.items() if role not in _MAY_BE_BLANK)
    width, state, line = len(targets), table.columns["state"].position - 1, above + 1
    try:
        for row in reader:
            is_full = len(row) == width and row[state].strip() and row[needed - 1]
            if is_full or _is_data(row, line, needed, width, separator):
                row += [""] * (width - len(row))
                for append, index in targets:
                    append(row[index])
                table.lines.append(line)
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; is a quote left open?") from None
    if not table.lines:
        raise InputError(f"the table has no rows below its header on line {above}")


def _is_data(row: list[str], line: int, needed: int, width: int, separator: str) -> bool:
    cells = trimmed(row)
    if not cells:
        return False
    if cells[0].startswith("#") and len(cells) < len(_REQUIRED) + 1:
        for setting in find_settings([separator.join(cells)], line):
            raise InputError(
                f"line {line}: the setting '{setting.key}' must stand above the header"
            )
        if len(cells) == 1:
            return False
    if len(cells) > width:
        raise InputError(
            f"line {line}, column {len(cells)}: the header has only {width} columns; a number with "
            "a decimal comma, or a label with the separator in it, needs quotes"
        )
    if len(row) < needed:
        hint = "; is a quote left open?" if "\n" in row[-1] else ""
        raise InputError(f"line {line}, column {len(row) + 1}: the row ends early{hint}")
    return True

"""Writing rows as an Excel workbook of one sheet."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from riskdp_gym.errors import InputError, TooLargeError
from riskdp_gym.io.files import FilePath, atomic_write
from riskdp_gym.io.tables.cells import escape, spelled_number, unescape
from riskdp_gym.io.tables.typed_cells import as_text

MAX_ROWS, _MAX_CHARACTERS = 1_048_576, 32_767  # Excel's limits for a sheet, and for a cell
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_sheet(path: FilePath, rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> None:
    from openpyxl import Workbook  # slow to load
    from openpyxl.cell import WriteOnlyCell

    rows = [list(map(_typed, row)) for row in itertools.islice(rows, MAX_ROWS + 1)]
    if header:
        rows.insert(0, list(header))
    _require_fit(path, rows)

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isfinite(value):
            # openpyxl would keep 16 digits, and a budget must come back as the very same number.
            text, kind = repr(float(value)), "n"
        elif isinstance(value, float | str):
            text, kind = str(value), "s"
        else:
            return value
        # Readers take an apostrophe for an escape, so one that belongs to the label needs its own.
        made = WriteOnlyCell(sheet, text if unescape(text) == text else escape(text))
        made.data_type = kind  # openpyxl's own guess makes a formula of =1+1
        if kind == "s" and escape(text) != text:
            made.quotePrefix = True  # it stays text when it is edited
        return made

    with atomic_write(path) as file:
        book = Workbook(write_only=True)
        sheet = book.create_sheet("table")
        for row in rows:
            sheet.append(list(map(cell, row)))
        book.save(file)


def _typed(cell: Any) -> Any:
    """A label that spells a number becomes one, unless reading would spell it another way."""
    number = spelled_number(cell) if isinstance(cell, str) else None
    return number if number is not None and as_text(number, False) == cell else cell


def _require_fit(path: FilePath, rows: Sequence[Sequence[Any]]) -> None:
    if len(rows) > MAX_ROWS:
        raise TooLargeError(
            f"{path}: the table has more than the {MAX_ROWS:,} rows that a sheet holds; "
            "end the name in .csv"
        )
    for text in {cell for row in rows for cell in row if isinstance(cell, str)}:
        if len(text) >= _MAX_CHARACTERS or _NOT_XML.search(text):
            raise InputError(
                f"{path}: a workbook cannot hold the label {text[:40]!r}, which is too long or "
                "has a control character; end the name in .csv"
            )

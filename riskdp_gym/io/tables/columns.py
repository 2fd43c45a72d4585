"""A table's columns of numbers, and those that are not read."""

from collections.abc import Sequence

import numpy as np

from riskdp_gym.errors import InputError, OutcomeError
from riskdp_gym.io.tables.cells import TRUTH_WORDS, CellError, NumberStyle, hundredth
from riskdp_gym.io.tables.header import is_percent
from riskdp_gym.io.tables.table import Column, Table
from riskdp_gym.model.outcomes import EXTRA
from riskdp_gym.model.stages import stage_numbers
from riskdp_gym.support.checks import Array, listed, one_of
from riskdp_gym.support.notes import note

_EVERY_STAGE = ("", "*", "all", "any")
_SHARES = ("probability", "discount", "risk discount")


def cost_column(table: Table) -> str:
    given = [role for role in ("cost", "reward") if role in table.columns]
    if len(given) != 1:
        hint = "; if the cost is what the budget limits, name it 'risk cost'"
        raise InputError(
            f"the table needs one column named cost or reward, but has {len(given)}"
            + hint * (bool(given) and "risk cost" not in table.columns)
        )
    if given == ["cost"] and "risk cost" not in table.columns:
        unknown = listed([repr(column.name) for column in table.others if column.name], 5)
        others = f" (not recognised: {unknown})" if unknown else ""
        raise InputError(f"the table has no column named risk cost{others}")
    return given[0]


def style_of(table: Table, roles: Sequence[str], decimal: str | None) -> NumberStyle:
    mark = None if decimal is None else one_of(decimal, "decimal mark", (".", ","))
    return NumberStyle([table.columns[role].cells for role in roles], mark)


def numbers_in(table: Table, role: str, style: NumberStyle, blanks: tuple[str, ...] = ()) -> Array:
    """A column as numbers, with NaN for any of `blanks`."""
    cells = table.columns[role].cells
    may_be_flag = role == "risk cost" or role.startswith(EXTRA)
    if may_be_flag and (rows := [row for row, cell in enumerate(cells) if not cell.strip()]):
        more = f", and so were {len(rows) - 1:,} more" * (len(rows) > 1)
        note(f"{table.place(rows[0], role)}: the blank {role} was read as 0{more}")
        cells = [cell.strip() or "0" for cell in cells]
    if may_be_flag:
        truths = {cell: TRUTH_WORDS.get(cell.strip().casefold()) for cell in set(cells)}
        if digits := {cell: str(int(truth)) for cell, truth in truths.items() if truth is not None}:
            cells = [digits.get(cell, cell) for cell in cells]
    if blanks:
        cells = ["nan" if cell.strip().lower() in blanks else cell for cell in cells]
    try:
        values = style.column(cells)
    except CellError as error:
        raise InputError(f"{table.place(error.index, role)}: {error}") from None
    if role in _SHARES:
        return _as_shares(table, role, values)
    return -values if role == "reward" else values


def _as_shares(table: Table, role: str, values: Array) -> Array:
    """Under a heading such as `probability (%)`, the cell 50 is a half."""
    column = table.columns[role]
    if not is_percent(column.name + column.unit):
        return values
    is_bare = np.array([not {"%", "/"} & set(cell) for cell in column.cells]) & ~np.isnan(values)
    if not is_bare.any():
        return values
    keys = zip(*(table.columns[own].cells for own in ("state", "control")), strict=True)
    groups = np.unique(list(map(str, keys)), return_inverse=True)[1]
    # Many tiny percentages also stay below 1, but their sums do not.
    is_small = np.median(np.bincount(groups, values)) < 99 or values[is_bare].max() == 1
    if values[is_bare].max() <= 1 and (role != "probability" or is_small):
        note(f"the column {column.name!r} says percent, but holds fractions, and was read so")
        return values
    return np.where(is_bare, list(map(hundredth, values.tolist())), values)


def stages_in(table: Table, style: NumberStyle) -> Array | None:
    if "stage" not in table.columns:
        return None
    try:
        return stage_numbers(numbers_in(table, "stage", style, _EVERY_STAGE))
    except OutcomeError as error:
        raise InputError(f"{table.place(error.row, 'stage')}: {error}") from None


def note_unused_columns(table: Table, style: NumberStyle, needs_risk: bool = True) -> None:
    lacks_risk = needs_risk and "risk cost" not in table.columns
    if lacks_risk and any(column.name for column in table.others):
        names = listed([column_name(column) for column in table.others])
        note(f"minus the reward serves as the risk cost; ignored columns: {names}")
    elif unused := [column_name(column) for column in table.others if _holds_data(column, style)]:
        note(f"these columns hold numbers, and play no part in the problem: {listed(unused)}")


def _holds_data(column: Column, style: NumberStyle) -> bool:
    """Whether it holds numbers or truth values. A nameless column that counts the rows does not."""
    counts = (list(map(str, range(first, first + len(column.cells)))) for first in (0, 1))
    if not column.name and column.cells in counts:
        return False
    for cell in list(dict.fromkeys(column.cells))[:1000]:
        try:
            style.number({"true": "1", "false": "0"}.get(cell.strip().lower(), cell))
            return True
        except ValueError as error:
            if "ambiguous" in str(error):
                return True
    return False


def column_name(column: Column) -> str:
    return repr(column.name) if column.name else f"number {column.position}"

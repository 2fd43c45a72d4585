"""A table's columns of numbers, and those that are not read."""

from riskdp_gym.errors import InputError, OutcomeError
from riskdp_gym.io.cells import CellError, NumberStyle
from riskdp_gym.io.table_syntax import Column, Table
from riskdp_gym.model.stages import stage_numbers
from riskdp_gym.support.checks import Array, listed, note

_EVERY_STAGE = ("", "*", "all", "any")


def cost_column(table: Table) -> str:
    given = [role for role in ("cost", "reward") if role in table.columns]
    if len(given) != 1:
        raise InputError(f"the table needs one column named cost or reward, but has {len(given)}")
    if given == ["cost"] and "risk cost" not in table.columns:
        unknown = listed([repr(column.name) for column in table.others if column.name], 5)
        others = f" (not recognised: {unknown})" if unknown else ""
        raise InputError(f"the table has no column named risk cost{others}")
    return given[0]


def numbers_in(table: Table, role: str, style: NumberStyle, blanks: tuple[str, ...] = ()) -> Array:
    """A column as numbers, with NaN for any of `blanks`."""
    cells = table.columns[role].cells
    if blanks:
        cells = ["nan" if cell.strip().lower() in blanks else cell for cell in cells]
    try:
        values = style.column(cells)
    except CellError as error:
        raise InputError(f"{table.place(error.index, role)}: {error}") from None
    return -values if role == "reward" else values


def stages_in(table: Table, style: NumberStyle) -> Array | None:
    if "stage" not in table.columns:
        return None
    try:
        return stage_numbers(numbers_in(table, "stage", style, _EVERY_STAGE))
    except OutcomeError as error:
        raise InputError(f"{table.place(error.row, 'stage')}: {error}") from None


def note_unused_columns(table: Table, style: NumberStyle, spared: tuple[str, ...] = ()) -> None:
    table = table._replace(others=[own for own in table.others if own.name.lower() not in spared])
    if "risk cost" not in table.columns and any(column.name for column in table.others):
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

"""The further columns of a table that are read as extra costs, because something names them."""

from collections.abc import Iterable, Sequence
from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.io.tables.cells import unescape
from riskdp_gym.io.tables.header import plain_name, roles_of, without_unit
from riskdp_gym.io.tables.settings import looks_stated
from riskdp_gym.io.tables.table import Column, Table
from riskdp_gym.io.tables.typed_cells import Unreadable
from riskdp_gym.model.named import require_extra_name
from riskdp_gym.model.outcomes import EXTRA
from riskdp_gym.support.checks import listed

COUNTS = "times observed"


def names_of(given: Any) -> list[str]:
    """From a caller's `extra_costs`."""
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if isinstance(given, dict) or not all(isinstance(name, str) for name in names):
        raise InputError(f"a table's extra_costs are a list of its columns' names, not {given!r}")
    return [name.strip() for name in names]


def with_extras(table: Table, names: Iterable[str]) -> tuple[Table, dict[str, str]]:
    """The table in which these columns have roles, and the role of each name."""
    found = {name: _column_named(table, name) for name in names}
    taken = {column.position for column in found.values()}
    table = table._replace(
        columns=table.columns | {EXTRA + name: column for name, column in found.items()},
        others=[column for column in table.others if column.position not in taken],
    )
    for name, column in found.items():
        for row, cell in enumerate(column.cells):
            if isinstance(cell, Unreadable):
                raise InputError(f"{table.place(row, EXTRA + name)}: {cell}")
    return table, {name: EXTRA + name for name in found}


def with_counts(table: Table) -> Table:
    """The table in which a column of counts has the role `COUNTS`."""
    for column in table.others:
        if plain_name(column.name) == plain_name(COUNTS):
            others = [own for own in table.others if own is not column]
            return table._replace(columns=table.columns | {COUNTS: column}, others=others)
    return table


def headings_for(names: Sequence[str]) -> list[str]:
    """A name that could be read as something else, such as `stage`, is marked."""

    def is_plain(name: str) -> bool:
        is_taken = roles_of([name]) != [None] or looks_stated(name, "inf", ())
        return name.isidentifier() and not is_taken

    return [name if is_plain(name) else EXTRA + name for name in names]


def _column_named(table: Table, name: str) -> Column:
    """The nearest spelling wins. As for other columns, case, spaces and a unit do not matter."""
    require_extra_name(name)
    plain = plain_name(name) or name
    for fits in (
        lambda heading: heading == EXTRA + name,
        lambda heading: unescape(heading) == name,
        lambda heading: plain_name(heading) == plain,
        lambda heading: plain_name(without_unit(heading)) == plain,
        lambda heading: plain_name(heading) == plain_name(EXTRA + name),
    ):
        if len(found := [column for column in table.others if fits(column.name)]) > 1:
            first, second = (f"{column.position} ({column.name})" for column in found[:2])
            raise InputError(f"columns {first} and {second} both give the extra cost {name!r}")
        if found:
            return found[0]
    for role, column in table.columns.items():
        if plain_name(column.name) == plain:
            raise InputError(
                f"the column {column.name!r} gives the {role}, so it is no extra cost"
                + ("; a limit calls it risk_cost" if role == "risk cost" else "")
            )
    columns = sorted([*table.columns.values(), *table.others])
    names = listed([repr(column.name) for column in columns if column.name], 30)
    raise InputError(f"the table has no column {name!r}; its columns are {names}")

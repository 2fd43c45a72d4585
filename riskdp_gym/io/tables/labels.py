"""From a table's columns of labels to numbers."""

import collections
from collections.abc import Sequence

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.tables.cells import unescape
from riskdp_gym.io.tables.spellings import WHOLE, Spellings, as_seen, folded, number_in, value_of
from riskdp_gym.io.tables.table import Table
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

BLANK = -1

# In a log, a spelling is a slip if it has under this many steps, and one or a tenth of its twin's.
_WELL_USED = 30


def number_labels(
    table: Table, roles: Sequence[str], declared: Sequence[str], may_be_blank: str = ""
) -> tuple[list[str], list[Array]]:
    """The labels, and the columns `roles` as positions among them.

    Unless the file declares them, whole numbers go by size and names by first appearance. An empty
    cell is `BLANK` in the column `may_be_blank`, and an error elsewhere.
    """
    label_of: dict[str, str] = {}
    spellings = {as_seen(label): label for label in declared} | {label: label for label in declared}
    for role in roles:
        column = table.columns[role]
        is_id = column.name.casefold().startswith("id")
        for cell in dict.fromkeys(column.cells):
            label = unescape(cell)
            if not label and role == may_be_blank:
                continue
            label = label_of[cell] = spellings.get(label) or spellings.setdefault(
                as_seen(label), label
            )
            if not label or (is_id and (label[0] == "-" or not WHOLE.fullmatch(label))):
                fault = f"{label!r} is not an id from 0 up" if label else "the cell is empty"
                raise InputError(f"{_place(table, role, cell)}: {fault}")

    label_of = _one_per_number(table, roles, label_of, declared)
    wholes = {label: WHOLE.fullmatch(label) for label in label_of.values()}
    if not declared and all(wholes.values()):
        plain = {label: str(int(whole[1])) for label, whole in wholes.items() if whole}
        label_of = {cell: plain[label] for cell, label in label_of.items()}
        labels = sorted(set(plain.values()), key=int)
    else:
        labels = list(dict.fromkeys([*declared, *wholes]))
        marked = [label for label in wholes if label[0] == "#" and label[1:].strip() in wholes]
        if marked and not declared:
            note(f"{marked[0]!r} was read as a label: a '#' does not switch a full row off")
        if len(labels) > len(declared):
            _check_twins(table, roles, label_of, declared)
    numbers = {label: number for number, label in enumerate(labels)}
    number_of = collections.defaultdict(
        lambda: BLANK, {cell: numbers[label] for cell, label in label_of.items()}
    )
    columns = [table.columns[role].cells for role in roles]
    return labels, [np.fromiter(map(number_of.__getitem__, cells), np.int64) for cells in columns]


def _one_per_number(
    table: Table, roles: Sequence[str], label_of: dict[str, str], declared: Sequence[str]
) -> dict[str, str]:
    """`3` and `3.0` are one label, and so are `0.3` and `0.30000000000000004`."""
    known, same = Spellings(declared), {}
    groups: dict[str, list[str]] = collections.defaultdict(list)
    for label in dict.fromkeys(label_of.values()):
        if (position := known.position(label)) is None:
            groups[number_in(label)].append(label)
        else:
            same[label] = declared[position]
    for group in groups.values():
        same |= dict.fromkeys(group, min(group, key=len))
    label_of = {cell: same[label] for cell, label in label_of.items()}

    # `1.10` may differ from `1.1`, as `01` may from `1`. They do if both have rows of their own.
    exact = set(declared)
    own_rows = exact or {label_of[cell] for cell in set(table.columns[roles[0]].cells)}
    owners = collections.defaultdict(list)
    if not (
        loose := [label for label in dict.fromkeys(label_of.values()) if label not in own_rows]
    ):
        return label_of
    for label in own_rows:
        owners[value_of(label)].append(label)
    same = {}
    for label in loose:
        if (value := value_of(label)) is not None and len(owners[value]) == 1:
            same[label] = owners[value][0]
    if same:
        label, twin = next(iter(same.items()))
        more = f", and {len(same) - 1:,} more labels likewise" * (len(same) > 1)
        note(f"the {roles[0]} {label!r} was read as {twin!r}, the same number{more}")
    return {cell: same.get(label, label) for cell, label in label_of.items()}


def _check_twins(
    table: Table, roles: Sequence[str], label_of: dict[str, str], declared: Sequence[str]
) -> None:
    """`Worn` beside `worn` is probably one label typed two ways."""
    uses: collections.Counter[str] = collections.Counter()
    for cell, count in collections.Counter(table.columns[roles[0]].cells).items():
        uses[label_of[cell]] += count
    cell_of = {label: cell for cell, label in reversed(label_of.items())}
    is_log, exact = "probability" not in table.columns, set(declared)
    usual = {folded(label): label for label in declared}
    doubts = []
    for label in sorted(dict.fromkeys(label_of.values()), key=lambda label: -uses[label]):
        if label in exact or (twin := usual.setdefault(folded(label), label)) == label:
            continue
        is_rare = uses[label] < min(_WELL_USED, uses[twin]) and uses[label] <= max(
            1, uses[twin] / 10
        )
        if not uses[label]:
            doubts = [(label, twin, "has no rows of its own")]
        elif is_log and twin in exact:
            doubts = [(label, twin, f"is not a {roles[0]} of the model")]
        elif is_log and is_rare:
            doubts = [
                (label, twin, f"has {uses[label]:,} of their {uses[label] + uses[twin]:,} steps")
            ]
        else:
            doubts.append((label, twin, ""))
            continue
        break
    for label, twin, fault in doubts[:1]:
        role = next(role for role in roles if cell_of[label] in table.columns[role].cells)
        place = _place(table, role, cell_of[label])
        text = f"{place}: {label!r} differs from {twin!r} only in case, spacing or punctuation"
        if fault:
            raise InputError(f"{text}, and {fault}; spell them alike, or clearly apart")
        note(f"{text}; they are taken as two labels")


def _place(table: Table, role: str, cell: str) -> str:
    """Where `cell` first stands in a column, with that row's state and control."""
    row = table.columns[role].cells.index(cell)
    state, control = (table.columns[name].cells[row].strip() for name in ("state", "control"))
    return f"{table.place(row, role)}: state {state or '?'}, control {control or '?'}"

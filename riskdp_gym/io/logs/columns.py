"""The columns of a log that tell its episodes apart, and put their steps in order."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.logs.last_steps import numbered
from riskdp_gym.io.tables.cells import CellError, NumberStyle
from riskdp_gym.io.tables.header import plain_name
from riskdp_gym.io.tables.spellings import number_in
from riskdp_gym.io.tables.table import Table
from riskdp_gym.support.checks import Array

_STREAM = re.compile(r"(env|environment|worker|actor|agent|run|seed)(id|idx|index|num|number)?")
_REGULAR = 0.9  # the share of a counter's steps; the others may be missing rows


class Clues(NamedTuple):
    """What a log's columns say, with None for those that it lacks."""

    state: Array
    next_state: Array | None
    stream: Array  # which of several environments or runs
    episode: Array | None
    is_last: Array | None  # by any flag
    stage: Array | None
    counter: Array | None = None  # of steps, within an episode or through the whole log

    @property
    def key(self) -> Array:
        """Rows with different keys belong to different episodes."""
        if self.episode is None:
            return self.stream
        return self.stream * (self.episode.max() + 1) + self.episode


def clues_in(
    table: Table,
    style: NumberStyle,
    state: Array,
    next_state: Array | None,
    flags: dict[str, Array],
    stage: Array | None,
) -> tuple[Table, Clues]:
    """Also gives the table, with just the columns that were not used among its others."""
    stream, others = np.zeros(len(state), np.int64), []
    for column in table.others:
        own = _names(column.cells) if _STREAM.fullmatch(plain_name(column.name)) else None
        if own is not None and own.max() < len(own) / 2:
            stream = numbered(stream, own)
        else:
            others.append(column)
    table = table._replace(others=others)
    episode = _names(table.columns["episode"].cells) if "episode" in table.columns else None
    is_last = np.any(list(flags.values()), axis=0) if flags else None
    clues = Clues(state, next_state, stream, episode, is_last, stage)
    if "step" not in table.columns:
        return table, clues
    counter = _whole_numbers(table.columns["step"].cells, style)
    if counter is not None and _counts_steps(counter, clues):
        return table, clues._replace(counter=counter)
    if counter is not None and next_state is None and episode is None and stage is None:
        raise InputError(
            f"the log has no column for the next state, and by its column "
            f"{table.columns['step'].name!r} the rows are not consecutive steps; add a column "
            "named episode or env that tells them apart, or rename this one if it counts no steps"
        )
    return table.without("step"), clues


def _counts_steps(counter: Array, clues: Clues) -> bool:
    """A column `T` may as well hold a temperature."""
    key = clues.key
    order = np.argsort(key, kind="stable")
    is_same, tick = np.diff(key[order]) == 0, np.diff(counter[order])
    goes_on = is_same if clues.is_last is None else is_same & ~clues.is_last[order[:-1]]
    if (tick[goes_on] > 0).all() or (tick[is_same] < 0).all():
        return True
    is_reset = counter[order[1:]] == counter.min()
    if clues.episode is not None:
        if (np.diff(counter[np.lexsort([counter, key])])[is_same] == 1).mean() >= _REGULAR:
            return True  # the rows are shuffled
        is_reset &= np.diff(order) != 1  # another run uses the episode's number again
    return bool((tick == 1).any() and ((tick == 1) | is_reset)[goes_on].mean() >= _REGULAR)


def _whole_numbers(cells: list[str], style: NumberStyle) -> Array | None:
    try:
        values = style.column(cells)
    except CellError:
        return None
    is_whole = (values >= 0) & (values < 2**53) & (values == np.floor(values))
    return values.astype(np.int64) if is_whole.all() else None


def _names(cells: Sequence[str]) -> Array:
    """Numbers by first appearance. A blank cell repeats the one above."""
    numbers: dict[str, int] = {"": 0}
    number_of = {
        cell: numbers.setdefault(number_in(cell.strip()), len(numbers))
        for cell in dict.fromkeys(cells)
    }
    own = np.fromiter(map(number_of.__getitem__, cells), np.int64)
    own = own[np.maximum.accumulate(np.arange(len(own)) * (own > 0))]
    return own - own.min()

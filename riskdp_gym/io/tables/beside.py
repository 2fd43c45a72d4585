"""Cells beside a table or on another sheet. Settings there are not read, so they get a note."""

from collections.abc import Collection, Iterable, Iterator

from riskdp_gym.io.tables.header import HeaderSearch, roles_of
from riskdp_gym.io.tables.places import Places
from riskdp_gym.io.tables.settings import looks_stated
from riskdp_gym.support.checks import listed
from riskdp_gym.support.notes import note

SEARCHED_LINES = 1_000


class Margins:
    """What lies to the left and right of a table's own columns."""

    def __init__(self, header: list[str], line: int, places: Places, is_log: bool) -> None:
        self._places, self._last_line = places, line + SEARCHED_LINES
        self.header = _without_settings(header, is_log)
        self._is_cut = places.sheet is not None or len(self.header) < len(header)
        used = [index for index, role in enumerate(roles_of(self.header, is_log)) if role]
        # Columns that adjoin the table are data, even if they are not read.
        gaps = [index for index, name in enumerate([*self.header, ""]) if not name]
        self._left = max((index + 1 for index in gaps if index < used[0]), default=0)
        self._right = min(index for index in gaps if index > used[-1])
        self._cells = {line: self._outside(header)}

    def inside(self, rows: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
        """The rows of the table itself."""
        left, right, width = self._left, self._right, len(self.header)
        for line, row in rows:
            if line <= self._last_line and any(outside := self._outside(row)):
                self._cells[line] = outside
                if not any(map(str.strip, row[left:right])):
                    continue
            yield line, row[:width] if self._is_cut else row

    def note_settings(self, states: Collection[str]) -> None:
        note_stray_settings(self._cells, self._places, states)

    def _outside(self, row: list[str]) -> list[str]:
        return [*row[: self._left], *[""] * (self._right - self._left), *row[self._right :]]


def note_stray_settings(
    rows: dict[int, list[str]], places: Places, states: Collection[str]
) -> None:
    """`rows` are cells by line. A value may stand to the right of its name, or below it."""
    found = []
    for line, cells in rows.items():
        below = rows.get(line + 1, [])
        for index, cell in enumerate(cells):
            neighbours = "".join(cells[index + 1 : index + 2]), "".join(below[index : index + 1])
            if cell and any(looks_stated(cell, value, states) for value in neighbours):
                found.append(f"{cell.strip()[:40]!r} ({places.cell(line, index + 1)})")
    if found:
        note(f"settings are read only above the table's header, so not these: {listed(found)}")


def _without_settings(header: list[str], is_log: bool) -> list[str]:
    """A block of settings to the right may begin in the header's row."""
    for index, (name, value) in enumerate(zip(header, [*header[1:], ""], strict=True)):
        # After a gap, any value will do for a state.
        states = [value] if value and index and not header[index - 1] else []
        if looks_stated(name, value, states) and HeaderSearch(is_log).fits(header[:index], ""):
            return header[:index]
    return header

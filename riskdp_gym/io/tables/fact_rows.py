"""The rows `# added end` and `# user values` above a table's header.

Values go into cells as JSON objects by label. A spreadsheet leaves those alone, where it would
respell a bare `false` or `0.5`, and rows may be moved without parting a value from its label.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from riskdp_gym.io.stored.reader_facts import NOT_STORED

_CHARACTERS_PER_CELL = 2_000  # few rows, yet far below the 32,767 that Excel keeps


def fact_rows(facts: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    if facts.get("added_end"):
        yield "# added end", facts["added_end"]
    for part, stored in facts.get("user_values", {}).items():
        for cell in [stored] if isinstance(stored, str) else _cells(stored):
            yield "# user values", part, cell


def _cells(by_label: Mapping[str, Any]) -> Iterator[str]:
    entries: list[str] = []
    size = 0
    for label, value in by_label.items():
        entry = f"{json.dumps(label)}: {json.dumps(value)}"
        if entries and size + len(entry) > _CHARACTERS_PER_CELL:
            yield "{" + ", ".join(entries) + "}"
            entries, size = [], 0
        entries.append(entry)
        size += len(entry)
    yield "{" + ", ".join(entries) + "}"


def add_user_values(stored: dict[str, Any], part: str, cell: str) -> None:
    """Add one row to those read so far. Raises ValueError."""
    part = part.lower()
    if part == "source" or cell.lower() == NOT_STORED:
        if stored.setdefault(part, cell.lower()) != cell.lower():
            raise ValueError(f"an earlier row says something else of the {part}")
        return
    try:
        entries = json.loads(cell)
    except (RecursionError, ValueError):
        entries = None
    known = stored.setdefault(part, {})
    if not isinstance(entries, dict) or not isinstance(known, dict):
        raise ValueError(f"{cell[:40]!r} is not a JSON object that maps labels to values")
    for label, value in entries.items():
        if known.setdefault(label, value) != value:
            raise ValueError(f"an earlier row gives {label[:40]!r} another value")

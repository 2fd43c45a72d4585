"""The rows above a table's header. Whatever looks like a setting is read, refused or noted."""

import csv
import difflib
import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.files import require_version
from riskdp_gym.io.stored.versions import FIRST_WITH_FACTS, PROBLEM_VERSION
from riskdp_gym.io.tables.cells import SEPARATORS, NumberStyle, as_whole, trimmed, unescape
from riskdp_gym.io.tables.fact_rows import add_user_values
from riskdp_gym.io.tables.places import Places
from riskdp_gym.io.tables.spellings import Spellings
from riskdp_gym.io.tables.variables import values_in
from riskdp_gym.model.estimate import noisy_names
from riskdp_gym.model.settings import ENDLESS, discount_factor
from riskdp_gym.model.stages import says_partial
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

FORMAT_KEY = "riskdp-gym table"

_SPELLINGS = {
    FORMAT_KEY: "riskdp gym table",
    "horizon": "horizon, time horizon, planning horizon, stages, number of stages",
    "risk": "risk, risk measure",
    "start": "start, start state, starting state, initial, initial state",
    "end": "end, ends, end state, end states, terminal state, terminal states, final state, "
    "final states",
    "terminal": "terminal",
    "terminal cost": "terminal cost, terminal costs",
    "terminal risk cost": "terminal risk cost, terminal risk",
    "discount": "discount, discount factor, gamma",
    "risk discount": "risk discount, risk discount factor",
    "period": "period",
    "states": "states",
    "controls": "controls, actions",
    "layout": "layout",
    "extra costs": "extra costs, extra cost",
    "state variable": "state variable",
    "unlisted states": "unlisted states",
    "noisy columns": "noisy columns",
    "added end": "added end",
    "user values": "user values",
}
_KEYS = {spelling: key for key, names in _SPELLINGS.items() for spelling in names.split(", ")}
# Titles use these words too, as in `State variable: age`, so these need a `#` and no colon.
_ONLY_MARKED = ("state variable", "unlisted states", "noisy columns", "added end", "user values")
# Remarks such as `# end date` come too near the names of `end` to be refused as slips.
_OFTEN_MISSPELT = [
    spelling for spelling, key in _KEYS.items() if key not in ("end", "extra costs", *_ONLY_MARKED)
]
_SCALARS = (FORMAT_KEY, "horizon", "discount", "risk discount", "period")
_COUNTS = {"start": (1, 2), "terminal": (3,), "terminal cost": (2, 3), "terminal risk cost": (2,)}
_FACT_COUNTS = {"added end": (1,), "user values": (2,)}
_RATES = ("discount rate", "interest", "interest rate")

# A key, then `:` or `=` or the row's own separator: an edit may have left that unlike the table's.
_ENTRY = re.compile(
    rf'[ "{SEPARATORS}]*+(?P<mark>#*+) *+(?P<key>[^\W\d][\w -]{{0,40}}+)'
    r'(?:\([^()]{0,20}\))?[ "]*+'
    rf'(?=[:={SEPARATORS}])(?P<colon>[:=]?)[ "]*?(?:(?P<separator>[{SEPARATORS}])|(?<=[:=]))'
)
_SPACED = re.compile(
    rf'[ "]*+#*+ *+(?P<key>[^\W\d][\w -]{{0,40}}?) ++(?P<value>[^ "{SEPARATORS}]++)'
)
_MENTION = re.compile(
    r"\b(discount|horizon|gamma|period|interest|budget)\w*+(?: \w++){0,2}\W{1,3}\d"
    r"|\b(cvar|evar|semideviation):\d|^\W*+(start|initial|terminal)\b",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,/]*+(?:e[+-]?\d++)? ?%?|inf(init[ey])?", re.IGNORECASE)
# Typed by hand, the object lacks the quotation marks that would make it one cell.
_UNQUOTED_JSON = re.compile(rf" *+(\w++) *+[{SEPARATORS}] *+(\{{.*\}})[\s{SEPARATORS}]*+")
_MEASURE = re.compile(r"expectation|worst|[a-z-]++(?::[\d.]++)++", re.IGNORECASE)


class Setting(NamedTuple):
    place: str
    key: str
    values: list[str]
    # `End: March` may be a title, which shows only when the states are known.
    if_unknown: Literal["refuse", "note", "skip"] = "refuse"


def is_marked_setting(line: str) -> bool:
    entry = _ENTRY.match(line)
    return bool(entry and entry["mark"] and _plain(entry["key"]) in _KEYS)


def looks_stated(cell: str, neighbour: str, states: Collection[str]) -> bool:
    """Whether a cell states a setting, alone or with its neighbour for the value."""
    name, value = (*re.split("[:=]", cell.strip(" #"), maxsplit=1), "")[:2]
    name, value = _plain(name.partition("(")[0]), value.strip() or neighbour.strip()
    key = "discount" if name in _RATES else _KEYS.get(name)
    if key in _SCALARS or key == "risk":
        return bool((_MEASURE if key == "risk" else _NUMBER).fullmatch(value))
    return key in (*_COUNTS, "end") and value.partition(",")[0].strip() in states


def find_settings(lines: list[str], places: Places, first_line: int = 1) -> list[Setting]:
    """The settings among `lines`. The other lines are titles and remarks."""
    numbered = enumerate(lines, start=first_line)
    found = (_setting(places.row(number), line, numbered) for number, line in numbered)
    return [setting for setting in found if setting]


def _setting(place: str, line: str, later: Iterator[tuple[int, str]]) -> Setting | None:
    text = line.strip().strip(SEPARATORS + '" ')
    spaced, entry = _SPACED.fullmatch(text), _ENTRY.match(line)
    if spaced and (key := _KEYS.get(_plain(spaced["key"]))):
        is_value = (_MEASURE if key == "risk" else _NUMBER).fullmatch(spaced["value"])
        if key in (*_SCALARS, "risk") if is_value else key == "start" and text[0] == "#":
            return Setting(place, key, [spaced["value"]])
        if key == "extra costs" and text[0] == "#":
            note(f"{place} was ignored; to name an extra cost, write '# extra costs,NAME'")
            return None
        if key == "end" and text[0] == "#":
            return Setting(place, key, [spaced["value"]], "note")
    if entry and text.lower() != "sep=":
        name = _plain(entry["key"])
        values = _values(place, entry, later if is_marked_setting(line) else iter(()))
        if _KEYS.get(name) == "end":
            return _end_setting(place, entry, values)
        if name in _KEYS and _is_meant(entry, _KEYS[name], values):
            return Setting(place, _KEYS[name], values)
        if values and (name in _KEYS or _is_unknown_setting(place, entry, values)):
            note(f"{place}, {text[:60]!r}, is not a setting that can be read; it was ignored")
            return None
    if _MENTION.search(text[:1000]):
        note(f"{place}, {text[:60]!r}, was taken for a title; no setting was read from it")
    return None


def _end_setting(place: str, entry: re.Match[str], values: list[str]) -> Setting | None:
    name = _plain(entry["key"])
    if not values:
        return None
    if entry["mark"] and not entry["colon"]:
        return Setting(place, "end", values)
    if name.endswith("s") and not entry["mark"] and len(values) == 1 and values[0].isdigit():
        note(f"{place} may count the end states, and was ignored; to name one, write '# end,LABEL'")
        return None
    is_title = "state" not in name and (not entry["mark"] or " " in values[0])
    return Setting(place, "end", values, "skip" if is_title else "note")


def _plain(key: str) -> str:
    return " ".join(re.sub("[_-]", " ", key).lower().split())


def _values(place: str, entry: re.Match[str], later: Iterator[tuple[int, str]]) -> list[str]:
    rest = entry.string[entry.end() :]
    if _plain(entry["key"]) == "user values" and (typed := _UNQUOTED_JSON.fullmatch(rest)):
        return list(typed.groups())
    separator = entry["separator"]
    if not separator:
        if entry.string.lstrip().startswith('"'):  # the key and its value share a quoted cell
            rest = rest.replace('"', "", 1)
        if _KEYS.get(_plain(entry["key"])) in _SCALARS:
            return trimmed([rest.strip().rstrip(SEPARATORS)])
        separator = next((mark for mark in ";\t|" if mark in rest), ",")
    # The reader takes further lines only where a quoted label spans them.
    lines = itertools.chain([rest], (line for _, line in later))
    try:
        return trimmed(next(csv.reader(lines, delimiter=separator, skipinitialspace=True), []))
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None


def _is_meant(entry: re.Match[str], key: str, values: list[str]) -> bool:
    """False for prose such as `Risk: a study of pumps`, and for a count such as `States: 5`."""
    if entry["mark"] and not entry["colon"]:
        return True
    if key in _ONLY_MARKED or (key == "extra costs" and entry["colon"] and not entry["mark"]):
        return False
    if key in ("states", "controls", "layout") and len(values) == 1:
        return False
    return bool(values) and not any(value.count(" ") > 1 for value in values)


def _is_unknown_setting(place: str, entry: re.Match[str], values: list[str]) -> bool:
    """Whether the row looks like a setting. Refuses it if it is nearly one of ours."""
    name = _plain(entry["key"])
    if name in _RATES:
        raise InputError(
            f"{place}: give {name!r} as a discount factor: 5% a stage is '# discount,0.952'"
        )
    is_short = all(" " not in value or _NUMBER.fullmatch(value) for value in values)
    has_number = any(map(_NUMBER.fullmatch, values))
    near = difflib.get_close_matches(name, _OFTEN_MISSPELT, 1, 0.8)
    if near and is_short and (entry["mark"] or has_number):
        raise InputError(f"{place}: unknown setting {name!r}; did you mean '# {near[0]}'?")
    is_marked = bool(entry["mark"]) and entry["colon"] != ":"
    return is_short and name.count(" ") < 3 and (has_number or is_marked)


def extras_stated(settings: list[Setting]) -> list[str]:
    """They come before the other settings, since their columns help to show the decimal mark."""
    rows = (setting.values for setting in settings if setting.key == "extra costs")
    return [unescape(cell) for cells in rows for cell in cells if cell]


class Stated:
    """What a table's settings say."""

    def __init__(self, settings: list[Setting], style: NumberStyle) -> None:
        self.states: list[str] = []
        self.controls: list[str] = []
        self.is_partial = False
        self.noisy: tuple[str, ...] = ()
        self.facts: dict[str, Any] = {}
        self.is_earlier = False  # whether it states a version that had no facts
        self._variables: dict[str, list[Array]] = {}
        self._style = style
        self._layout: list[str] = []
        self._risks: list[Any] = []
        self._scalars: dict[str, Any] = {}
        self._by_state: dict[tuple[str, str], float] = {}
        self._places: dict[str, str] = {}  # where each state is first named
        self._ends = [setting for setting in settings if setting.key == "end"]
        for place, key, values, _ in (setting for setting in settings if setting.key != "end"):
            try:
                self._read(place, key, list(map(unescape, values)))
            except ValueError as error:
                raise InputError(f"{place}, the setting '{key}': {error}") from None

    def arguments(self, states: list[str]) -> dict[str, Any]:
        """For `RiskMDP`, and `period`."""
        spellings = Spellings(states)
        arguments: dict[str, Any] = self._scalars | {"layout": self._layout or None}
        for (name, label), value in self._by_state.items():
            if (state := spellings.position(label)) is None:
                raise InputError(
                    f"{self._places[label]}, column 2: no state has the label {label!r}"
                )
            arguments.setdefault(name, np.zeros(len(states)))[state] = value
        if ends := [x for setting in self._ends for x in _named_ends(setting, spellings)]:
            arguments["end_states"] = ends
        if self._variables:
            if not self.states:
                raise InputError("rows '# state variable' need rows '# states', for their order")
            arguments["variables"] = {k: np.concatenate(v) for k, v in self._variables.items()}
        if self._risks:
            is_single = len(self._risks) == 1 and isinstance(self._risks[0], str)
            arguments["risk"] = self._risks[0] if is_single else self._risks
        return arguments

    def _read(self, place: str, key: str, cells: list[str]) -> None:
        counts = (1,) if key in _SCALARS else (_COUNTS | _FACT_COUNTS).get(key)
        if not cells or (counts and len(cells) not in counts):
            wanted = " or ".join(map(str, counts or ["more"]))
            raise ValueError(f"it needs {wanted} value{'s' * (counts != (1,))}, not {len(cells)}")
        if key == FORMAT_KEY:
            version = self._style.number(cells[0])
            require_version(as_whole(version), PROBLEM_VERSION)
            self.is_earlier = version < FIRST_WITH_FACTS
        elif key == "added end":
            _set_once(self.facts, "added_end", cells[0])
        elif key == "user values":
            add_user_values(self.facts.setdefault("user_values", {}), *cells)
        elif key in _SCALARS:
            is_endless = key == "horizon" and cells[0].lower() in ENDLESS
            name = key.replace(" ", "_")
            value = np.inf if is_endless else self._style.number(cells[0])
            if "discount" in key and discount_factor(value, key) < 0.5 and "%" in cells[0]:
                note(f"{place}: {cells[0]} was read as a discount factor, not as interest")
            _set_once(self._scalars, name, as_whole(value))
        elif key == "risk":
            self._risks.append(cells[0] if len(cells) == 1 else cells)
        elif key == "state variable":
            parts = self._variables.setdefault(cells[0], [])
            parts.append(values_in(cells[1:], self._style))
            if parts[-1].dtype.kind != parts[0].dtype.kind:
                raise ValueError(f"{cells[0]!r} was of another kind in an earlier row")
        elif key == "unlisted states":
            self.is_partial = says_partial(", ".join(cells))
        elif key == "noisy columns":
            self.noisy += noisy_names(cells)
        elif key in _COUNTS:
            names = {"start": ["initial_state"], "terminal risk cost": ["terminal_risk_cost"]}
            columns = names.get(key, ["terminal_cost", "terminal_risk_cost"])
            self._places.setdefault(cells[0], place)
            for name, cell in zip(columns, cells[1:] or ["1"], strict=False):
                _set_once(self._by_state, (name, cells[0]), self._style.number(cell))
        elif key != "extra costs":
            lists = {"states": self.states, "controls": self.controls, "layout": self._layout}
            lists[key].extend(cells)


def _named_ends(setting: Setting, spellings: Spellings) -> list[int]:
    found = {cell: spellings.position(unescape(cell)) for cell in setting.values if cell}
    states = [state for state in found.values() if state is not None]
    if len(states) == len(found):
        return states
    unknown = next(cell for cell, state in found.items() if state is None)
    text = f"{setting.place}, the setting 'end': no state has the label {unknown!r}"
    if setting.if_unknown == "refuse" or states:
        raise InputError(text)
    if setting.if_unknown == "note":
        note(f"{text}, so the row was ignored")
    return []


def _set_once(values: dict[Any, Any], key: Any, value: Any) -> None:
    if values.setdefault(key, value) != value:
        raise ValueError(f"it is {value} here, but was given as {values[key]} before")

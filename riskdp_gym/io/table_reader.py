"""Problems from CSV and TSV tables with a row for each outcome."""

import warnings
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError, OutcomeError, RiskDPWarning
from riskdp_gym.io.cells import CellError, NumberStyle, as_whole, unescape
from riskdp_gym.io.files import require_version
from riskdp_gym.io.table_labels import number_labels
from riskdp_gym.io.table_syntax import FORMAT_KEY, Table, split_table
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import Array, one_of

TABLE_VERSION = 1


def parse_table(
    text: str, decimal: str | None = None, model: object = None, **overrides: Any
) -> RiskMDP:
    table = _one_model(split_table(text), model)
    cost_role = _cost_role(table)
    roles = ["probability", cost_role, "risk cost" if "risk cost" in table.columns else cost_role]
    if decimal is not None:
        one_of(decimal, "decimal mark", (".", ","))
    style = NumberStyle([table.columns[role].cells for role in roles], decimal)
    stated = _Stated(table, style)
    numbers = {role: _numbers(table, role, style) for role in dict.fromkeys(roles)}
    states, (state, next_state) = number_labels(table, ["state", "next state"], stated.states)
    controls, (control,) = number_labels(table, ["control"], stated.controls)

    settings = stated.settings(states) | overrides
    if missing := [name for name in ("horizon", "risk") if name not in settings]:
        flags = {"horizon": "--horizon 10", "risk": "--risk cvar:0.3"}
        raise InputError(
            f"the table does not state its {' or '.join(missing)}; give {' and '.join(missing)}, "
            f"as in {' '.join(flags[name] for name in missing)}"
        )
    columns = (state, control, next_state, *(numbers[role] for role in roles))
    try:
        return RiskMDP(columns, state_labels=states, control_labels=controls, **settings)
    except OutcomeError as error:
        role = dict(zip(("probability", "cost", "risk_cost"), roles, strict=True))[error.column]
        raise InputError(f"{table.place(error.row, role)}: {error}") from None


def _cost_role(table: Table) -> str:
    given = [role for role in ("cost", "reward") if role in table.columns]
    if len(given) != 1:
        raise InputError(f"the table needs one column named cost or reward, but has {len(given)}")
    if "risk cost" not in table.columns:
        unknown = ", ".join(map(repr, table.unknown_columns[:5]))
        if given == ["cost"]:
            others = f" (not recognised: {unknown})" if unknown else ""
            raise InputError(f"the table has no column named risk cost{others}")
        if unknown:
            note = f"minus the reward serves as the risk cost; ignored columns: {unknown}"
            warnings.warn(note, RiskDPWarning, stacklevel=5)
    return given[0]


def _numbers(table: Table, role: str, style: NumberStyle) -> Array:
    try:
        values = style.column(table.columns[role].cells)
    except CellError as error:
        raise InputError(f"{table.place(error.index, role)}: {error}") from None
    return -values if role == "reward" else values


def _one_model(table: Table, model: object) -> Table:
    """CRAAM files may stack several models, told apart by `idoutcome`."""
    if "model" not in table.columns:
        if model is not None:
            raise InputError("a model was chosen, but the table has no idoutcome column")
        return table
    names, (number,) = number_labels(table, ["model"], [])
    if model is None and len(names) == 1:
        return table
    if str(model) not in names:
        raise InputError(
            f"the column {table.columns['model'].name} stacks {len(names)} models, from {names[0]} "
            f"to {names[-1]}; pick one of them with model= (--model)"
        )
    rows = np.flatnonzero(number == names.index(str(model))).tolist()
    columns = {
        role: column._replace(cells=[column.cells[row] for row in rows])
        for role, column in table.columns.items()
    }
    return table._replace(columns=columns, lines=[table.lines[row] for row in rows])


class _Stated:
    """What the `# key` rows above the header say."""

    def __init__(self, table: Table, style: NumberStyle) -> None:
        self.states: list[str] = []
        self.controls: list[str] = []
        self._settings: dict[str, Any] = {}
        self._risks: list[Any] = []
        self._terminal: dict[str, tuple[int, list[float]]] = {}
        for line, key, cells in table.settings:
            try:
                self._read(line, key, list(map(unescape, cells)), style)
            except ValueError as error:
                raise InputError(f"line {line}, the row '# {key}': {error}") from None

    def settings(self, states: list[str]) -> dict[str, Any]:
        terminal, numbers = np.zeros((2, len(states))), {name: x for x, name in enumerate(states)}
        for label, (line, values) in self._terminal.items():
            if label not in numbers:
                raise InputError(f"line {line}, column 2: no state has the label {label!r}")
            terminal[:, numbers[label]] = values
        settings = self._settings | {
            "terminal_cost": terminal[0],
            "terminal_risk_cost": terminal[1],
        }
        if self._risks:
            is_single = len(self._risks) == 1 and isinstance(self._risks[0], str)
            settings["risk"] = self._risks[0] if is_single else self._risks
        return settings

    def _read(self, line: int, key: str, cells: list[str], style: NumberStyle) -> None:
        counts = {FORMAT_KEY: (1,), "horizon": (1,), "start": (1, 2), "terminal": (3,)}.get(key)
        if not cells or (counts and len(cells) not in counts):
            raise ValueError(f"it needs {' or '.join(map(str, counts or ['more']))} values")
        if key == FORMAT_KEY:
            require_version(as_whole(style.number(cells[0])), TABLE_VERSION)
        elif key == "horizon":
            self._settings[key] = as_whole(style.number(cells[0]))
        elif key == "risk":
            self._risks.append(cells[0] if len(cells) == 1 else cells)
        elif key == "start":
            weight = style.number(cells[1]) if len(cells) == 2 else 1.0
            self._settings.setdefault("initial_state", {})[cells[0]] = weight
        elif key == "terminal":
            self._terminal[cells[0]] = line, [style.number(cell) for cell in cells[1:]]
        elif key == "layout":
            self._settings.setdefault(key, []).extend(cells)
        else:
            (self.states if key == "states" else self.controls).extend(cells)

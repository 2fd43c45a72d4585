"""Problems from tables with a row for each outcome."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError, OutcomeError
from riskdp_gym.io.stored.reader_facts import with_facts
from riskdp_gym.io.tables.cells import NumberStyle
from riskdp_gym.io.tables.columns import (
    column_name,
    cost_column,
    note_unused_columns,
    numbers_in,
    stages_in,
    style_of,
)
from riskdp_gym.io.tables.ends import with_ends
from riskdp_gym.io.tables.extras import COUNTS, names_of, with_counts, with_extras
from riskdp_gym.io.tables.flags import flags_in
from riskdp_gym.io.tables.labels import number_labels
from riskdp_gym.io.tables.settings import Stated, extras_stated
from riskdp_gym.io.tables.table import Table
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.ends import overridden
from riskdp_gym.model.stages import StagedRows, note_surplus
from riskdp_gym.risk.base import SUM_TOLERANCE


def problem_of_table(
    table: Table,
    wanted: Sequence[str] = (),
    decimal: str | None = None,
    model: object = None,
    extra_costs: Any = (),
    **overrides: Any,
) -> RiskMDP:
    """The columns `wanted` become extra costs, after those that the table and the caller name."""
    table = _one_model(table, model)
    cost_role = cost_column(table)
    roles = ["probability", cost_role, "risk cost" if "risk cost" in table.columns else cost_role]
    table, extras = with_extras(
        table, [*extras_stated(table.settings), *names_of(extra_costs), *wanted]
    )
    table = with_counts(table)
    style = style_of(table, [*roles, *extras.values()], decimal)
    stated = Stated(table.settings, style)
    numbers = {role: numbers_in(table, role, style) for role in dict.fromkeys(roles)}
    states, (state, next_state) = number_labels(table, ["state", "next state"], stated.states)
    controls, (control,) = number_labels(table, ["control"], stated.controls)

    arguments = _with_discount_columns(table, style, stated.arguments(states))
    arguments = overridden(arguments, overrides) | {"state_labels": states}
    if missing := [name for name in ("horizon", "risk") if name not in arguments]:
        flags = {"horizon": "--horizon 10", "risk": "--risk cvar:0.3"}
        raise InputError(
            f"the table does not state its {' or '.join(missing)}; give {' and '.join(missing)}, "
            f"as in {' '.join(flags[name] for name in missing)}"
        )
    table, done = flags_in(table)
    is_done = done.get("terminated", done.get("done", np.zeros(len(state), bool)))
    is_possible = numbers["probability"] > 0
    next_state, arguments, has_added_end = with_ends(arguments, next_state, is_done, is_possible)
    columns = (state, control, next_state, *(numbers[role] for role in roles))
    staged = StagedRows(
        columns, stages_in(table, style), arguments.pop("period", None), stated.is_partial
    )
    if COUNTS in table.columns:
        staged = staged._replace(counts=np.nan_to_num(numbers_in(table, COUNTS, style, ("",))))
    staged = staged._replace(noisy=stated.noisy, has_added_end=has_added_end)
    staged = with_facts(
        staged, stated.facts, arguments["state_labels"], controls, stated.is_earlier
    )
    arguments["extra_costs"] = {name: numbers_in(table, own, style) for name, own in extras.items()}
    try:
        problem = RiskMDP(staged, control_labels=controls, **arguments)
    except OutcomeError as error:
        role = {"cost": roles[1], "risk_cost": roles[2]}.get(error.column, error.column)
        hint = _hidden_stage(table, staged, error.row) if role == "probability" else ""
        if "sum to 100," in str(error):
            hint = "; for percentages, name the column 'probability (%)'"
        raise InputError(f"{table.place(error.row, role)}: {error}{hint}") from None
    note_unused_columns(table, style)
    if staged.stage is not None and staged.period is None:
        note_surplus(staged.stage.max() + 1, problem.horizon)
    return problem


def _with_discount_columns(
    table: Table, style: NumberStyle, arguments: dict[str, Any]
) -> dict[str, Any]:
    for role in table.columns.keys() & {"discount", "risk discount"}:
        values, name = numbers_in(table, role, style, ("",)), role.replace(" ", "_")
        if len(rows := np.flatnonzero(~np.isnan(values))):
            first = arguments.setdefault(name, values[rows[0]].item())
            if len(odd := rows[values[rows] != first]):
                raise InputError(
                    f"{table.place(odd[0], role)}: a problem has one {role}, but this is "
                    f"{values[odd[0]]:g} and an earlier line gives {first:g}"
                )
    return arguments


def _hidden_stage(table: Table, staged: StagedRows, row: int) -> str:
    """Names an unread column, if the pair's rows sum to 1 for each of its values."""
    state, control, _, probability, *_ = staged.rows
    same = (state == state[row]) & (control == control[row])
    if staged.stage is not None:
        same &= staged.stage == staged.stage[row]
    for column in table.others:
        sums: dict[str, float] = collections.defaultdict(float)
        for own in np.flatnonzero(same).tolist():
            sums[column.cells[own].strip()] += probability[own]
        if len(sums) > 1 and all(abs(total - 1) <= SUM_TOLERANCE for total in sums.values()):
            return (
                f"; the column {column_name(column)} tells these rows apart, and is not read. "
                "If it counts time, name it 'stage' and number it from 0; otherwise make it part "
                "of the state or the control"
            )
    return ""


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
    return table.take(np.flatnonzero(number == names.index(str(model))).tolist())

"""From a log's table to steps, for counting and for validation alike."""

import re
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.io.logs import step_files
from riskdp_gym.io.logs.columns import clues_in
from riskdp_gym.io.logs.episodes import NO_ROW, episodes_of
from riskdp_gym.io.logs.last_steps import check_unflagged, countable, numbered, without_time_limit
from riskdp_gym.io.tables.cells import NumberStyle
from riskdp_gym.io.tables.columns import (
    cost_column,
    note_unused_columns,
    numbers_in,
    stages_in,
    style_of,
)
from riskdp_gym.io.tables.flags import flags_in
from riskdp_gym.io.tables.header import plain_name
from riskdp_gym.io.tables.labels import BLANK, number_labels
from riskdp_gym.io.tables.table import Table
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.stages import ANY_STAGE
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

_LIKE_NEXT_STATE = re.compile(r"ne?xt|new|succ|after|result|dest|target|prime|^to|^end|2$")


class Steps(NamedTuple):
    """Columns with a row for each step that can be counted, and what else the log shows."""

    stage: Array  # `ANY_STAGE` where the log does not tell
    state: Array
    control: Array
    next_state: Array  # `BLANK` only where the episode ended
    cost: Array
    risk_cost: Array  # NaN if a model is given and the log has none
    terminated: Array | None
    is_start: Array | None
    states: list[str]
    controls: list[str]
    starts: Array  # the first state of each episode, even if its only step is not counted
    has_terminal_costs: bool  # in the costs of the last stage
    terminal: dict[str, Array]  # by state, from a step file's columns; NaN where none is shown


def steps_in(table: Table, decimal: str | None, model: RiskMDP | None = None) -> Steps:
    """With a `model`, states and controls get its numbers."""
    _check_kind(table)
    has_terminal_costs = step_files.includes_terminal_costs(table)
    table, flags = flags_in(_with_risk_column(step_files.with_step_amounts(table)))
    # The state in which an episode stopped may have a row to itself.
    is_step = _step_rows(table)
    steps = table if is_step.all() else table.take(np.flatnonzero(is_step).tolist())
    style, cost, risk_cost = _amounts(steps, decimal, model is None)
    roles = [role for role in ("state", "next state") if role in table.columns]
    states, (state, *logged) = number_labels(
        table, roles, model.state_labels if model else [], may_be_blank="next state"
    )
    controls, (control,) = number_labels(steps, ["control"], model.control_labels if model else [])

    table, stated = _stages(table, style, model)
    table, clues = clues_in(table, style, state, logged[0] if logged else None, flags, stated)
    if not is_step.all() and clues.is_last is not None:
        # The episode then stops one row after its flag.
        is_early = clues.is_last & is_step & ~np.append(is_step[1:], True)
        clues = clues._replace(is_last=(clues.is_last & ~is_early) | np.roll(is_early, 1))
    following, stage, is_start = episodes_of(table, clues)
    next_state = np.where(following == NO_ROW, BLANK, state[following])
    if logged:
        next_state = np.where(logged[0] == BLANK, next_state, logged[0])
    else:
        _note_consecutive(table, states, is_start is not None)
    is_closed = (following != NO_ROW) & ~is_step[following]
    flags = {role: (own | (is_closed & own[following]))[is_step] for role, own in flags.items()}
    state, next_state, stage = state[is_step], next_state[is_step], stage[is_step]
    is_start = None if is_start is None else is_start[is_step]

    pair, ended, is_cut = numbered(state, control), *_ends(flags, len(state))
    if logged and is_start is None and (is_empty := (next_state == BLANK) & ~ended & ~is_cut).any():
        raise InputError(f"{steps.place(int(is_empty.argmax()), 'next state')}: the cell is empty")
    unclear = np.zeros(len(state), bool)
    if ended.any():
        name = table.columns["terminated" if "terminated" in flags else "done"].name
        ended, unclear = without_time_limit(name, ended, pair, next_state, stage)
    if model:
        _require_known(table, steps, model, clues.state, control, logged, ended)
        next_state = np.where(next_state < model.n_states, next_state, BLANK)
        _require_stages(steps, model, stage)
    keep = countable(ended, unclear, pair, next_state, stage)
    has_ends = bool(flags.keys() & {"terminated", "done"})
    if not flags:
        check_unflagged(keep, stage, cost if np.isnan(risk_cost).any() else risk_cost)
    terminal = {} if model else step_files.terminal_columns(steps, style, next_state, states)
    note_unused_columns(step_files.without_own_columns(table), style, needs_risk=model is None)
    return Steps(
        stage[keep],
        state[keep],
        control[keep],
        next_state[keep],
        cost[keep],
        risk_cost[keep],
        ended[keep] if has_ends else None,
        None if is_start is None else is_start[keep],
        states,
        controls,
        state[:0] if is_start is None else state[is_start],
        has_terminal_costs,
        terminal,
    )


def _check_kind(table: Table) -> None:
    if "probability" in table.columns:
        raise InputError(
            "a log has a row for each observed step, and no probabilities; for another "
            "problem, use --world, or load_problem(...)"
        )
    for role in sorted(table.columns.keys() & {"discount", "risk discount", "model"}):
        note(f"the log's column {table.columns[role].name!r} is not used")
    for setting in table.settings:
        if setting.if_unknown != "skip":
            note(f"{setting.place} of the log states the {setting.key}, which is not used")


def _with_risk_column(table: Table) -> Table:
    """Safe-RL code calls the constrained amount `cost`, beside a `reward`."""
    columns = dict(table.columns)
    if {"cost", "reward"} <= columns.keys() and "risk cost" not in columns:
        columns["risk cost"] = columns.pop("cost")
        note(
            f"the log's column {columns['risk cost'].name!r} was taken for the risk cost, and "
            f"minus {columns['reward'].name!r} for the cost"
        )
    return table._replace(columns=columns)


def _step_rows(table: Table) -> Array:
    """False for a row with a state, and neither a control nor a cost."""
    if "next state" in table.columns:
        return np.ones(len(table.lines), bool)
    roles = [role for role in ("control", "cost", "reward") if role in table.columns]
    filled = [np.fromiter(map(bool, map(str.strip, table.columns[r].cells)), bool) for r in roles]
    if not (is_step := np.any(filled, axis=0)).any():
        raise table.fault(0, "control", "is no control, and no other row has one")
    return np.asarray(is_step)


def _amounts(
    table: Table, decimal: str | None, needs_risk: bool
) -> tuple[NumberStyle, Array, Array]:
    given = table.columns.keys() & {"cost", "reward", "risk cost"}
    cost = "cost" if given == {"cost"} and not needs_risk else cost_column(table)
    roles = [cost, *given & {"risk cost"}]
    style = style_of(table, roles, decimal)
    amounts = [numbers_in(table, role, style) for role in roles]
    for role, values in zip(roles, amounts, strict=True):
        _refuse(table, ~np.isfinite(values), role, "is not a finite number")
    if len(amounts) == 1 and not needs_risk:
        note("the log has no column named risk cost, so the risk costs are inferred from the model")
        amounts.append(np.full(len(table.lines), np.nan))
    return style, amounts[0], amounts[-1]


def _ends(flags: dict[str, Array], count: int) -> tuple[Array, Array]:
    """Which steps ended their episode, and which met a time limit. A step can do both."""
    never = np.zeros(count, bool)
    done, is_cut = flags.get("done", never), flags.get("truncated", never)
    ended = flags.get("terminated", done & ~is_cut)
    return ended, is_cut | (done & ~ended)


def _stages(table: Table, style: NumberStyle, model: RiskMDP | None) -> tuple[Table, Array | None]:
    try:
        stage = stages_in(table, style)
    except InputError as error:
        if model is None or _varies(model):
            raise
        note(f"{error}; the model is the same at every stage, so the column is not used")
        return table.without("stage"), None
    return table, None if stage is None or (stage == ANY_STAGE).all() else stage


def _note_consecutive(table: Table, states: list[str], shows_episodes: bool) -> None:
    known = set(states)
    for column in table.others:
        name = plain_name(column.name)
        if not _LIKE_NEXT_STATE.search(name) or "act" in name:
            continue
        if sum(cell.strip() in known for cell in column.cells) >= len(column.cells) / 2:
            raise InputError(
                f"the log has no column for the next state, but {column.name!r} holds states; "
                "name it 'next state', or remove it if each row leads to the next"
            )
    if not shows_episodes:
        note(
            "the log has no column for the next state, so each row was taken to lead to the next; "
            "if it holds several episodes, tell them apart in a column named episode"
        )


def _require_known(
    table: Table,
    steps: Table,
    model: RiskMDP,
    state: Array,
    control: Array,
    logged: list[Array],
    ended: Array,
) -> None:
    """Only a step that ended its episode may lead to a state that the model lacks."""
    fault = "is not a state of the model"
    _refuse(table, state >= model.n_states, "state", fault)
    for next_state in logged:
        _refuse(table, (next_state >= model.n_states) & ~ended, "next state", fault)
    _refuse(steps, control >= model.n_controls, "control", "is not a control of the model")


def _require_stages(table: Table, model: RiskMDP, stage: Array) -> None:
    if not _varies(model):
        return
    if (stage == ANY_STAGE).any() and "stage" not in table.columns:
        raise InputError(
            "the model's data vary by stage, so the log needs a column named stage, or whole "
            "episodes in order"
        )
    outside, last = (stage < 0) | (stage >= model.horizon), model.horizon - 1
    if "stage" in table.columns:
        _refuse(table, outside, "stage", f"is not a stage from 0 to {last}")
    elif outside.any():
        place = table.places.row(table.lines[int(outside.argmax())])
        raise InputError(f"{place}: the episode goes on past the model's last stage, {last}")


def _varies(model: RiskMDP) -> bool:
    return len(outcomes_of(model).pair_start) > 1


def _refuse(table: Table, wrong: Array, role: str, fault: str) -> None:
    if wrong.any():
        raise table.fault(int(wrong.argmax()), role, fault)

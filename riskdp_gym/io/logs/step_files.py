"""Our own files of steps, whose `cost` and `risk cost` include the terminal costs."""

import collections

import numpy as np

from riskdp_gym.io.tables.cells import NumberStyle
from riskdp_gym.io.tables.columns import numbers_in
from riskdp_gym.io.tables.header import plain_name
from riskdp_gym.io.tables.table import Column, Table
from riskdp_gym.support.checks import Array

_ROLES = {"episode", "stage", "state", "control", "cost", "risk cost", "next state"}
_BUDGETS = {"budget", "nextbudget"}
_STEP_AMOUNTS = {"cost": "stepcost", "risk cost": "stepriskcost"}
_TERMINAL_AMOUNTS = {"terminal_cost": "terminalcost", "terminal_risk_cost": "terminalriskcost"}

_ROUNDING = 1e-12  # relative error of adding a terminal cost and taking it off again
_MOST_TRIALS = 20  # of terminal costs for one state, which keeps the time linear
_EXPLAINED = 0.9  # of a state's last steps; the others may be outcomes too rare to occur earlier


def includes_terminal_costs(table: Table) -> bool:
    """Whether it is a step file with no columns that give them apart."""
    return table.columns.keys() == _ROLES and _others(table).keys() - {""} == _BUDGETS


def with_step_amounts(table: Table) -> Table:
    """The table with each step's own amounts as its costs, where it has them."""
    if not _gives_them_apart(table):
        return table
    others = _others(table)
    own = {role: others[name] for role, name in _STEP_AMOUNTS.items()}
    return table._replace(columns=table.columns | own)


def without_own_columns(table: Table) -> Table:
    own = set(_BUDGETS) if _others(table).keys() >= _BUDGETS else set()
    if _gives_them_apart(table):
        own |= {*_STEP_AMOUNTS.values(), *_TERMINAL_AMOUNTS.values()}
    return table._replace(others=[c for c in table.others if plain_name(c.name) not in own])


def terminal_columns(
    table: Table, style: NumberStyle, next_state: Array, states: list[str]
) -> dict[str, Array]:
    """The terminal costs by state, with NaN where no episode stopped."""
    found: dict[str, Array] = {}
    if not _gives_them_apart(table):
        return found
    for argument, name in _TERMINAL_AMOUNTS.items():
        own = table._replace(columns={name: _others(table)[name]})
        values = numbers_in(own, name, style, blanks=("",))
        rows = np.flatnonzero(~np.isnan(values) & (next_state >= 0))
        amounts = found[argument] = np.full(len(states), np.nan)
        amounts[next_state[rows[::-1]]] = values[rows[::-1]]
        for row in rows[values[rows] != amounts[next_state[rows]]][:1]:
            state = next_state[row]
            fault = f"differs from the {amounts[state]:g} above for the state {states[state]}"
            raise own.fault(row, name, fault)
    return found


def split_last_stage(
    amounts: Array, is_last: Array, outcome: Array, next_state: Array, expected: Array
) -> tuple[Array, Array]:
    """The steps' own amounts, and what the last stage adds in each state (NaN if unknown).

    An addition shows where the same `outcome` also occurs at an earlier stage. Where nothing shows,
    it is the `expected` one, which may be NaN too.
    """
    earlier: dict[int, set[float]] = collections.defaultdict(set)
    for key, amount in zip(outcome[~is_last].tolist(), amounts[~is_last].tolist(), strict=True):
        earlier[key].add(amount)
    known = {key: np.array(sorted(own)) for key, own in earlier.items()}
    last: dict[int, collections.Counter[tuple[int, float]]]
    last = collections.defaultdict(collections.Counter)
    rows = list(
        zip(*(own[is_last].tolist() for own in (next_state, outcome, amounts)), strict=True)
    )
    for state, key, amount in rows:
        if key in known:
            last[state][key, amount] += 1
    added = np.full(len(expected), np.nan)
    for state, seen in last.items():
        added[state] = _addition(seen, known, expected[state])
    shown = ~np.isnan(added)
    # The caller may give terminal costs that the logged problem did not have.
    if not expected[shown].any() or np.allclose(added[shown], expected[shown]):
        added = np.where(shown, added, expected)
    own = {
        row: _less(row[2], np.nan_to_num(added[row[0]]), known.get(row[1]))[0] for row in set(rows)
    }
    amounts = amounts.copy()
    amounts[is_last] = [own[row] for row in rows]
    return amounts, added


def _addition(
    seen: collections.Counter[tuple[int, float]], known: dict[int, Array], expected: float
) -> float:
    """The addition that turns most of one state's last steps into outcomes seen earlier."""
    trials = [0.0] if np.isnan(expected) else [0.0, expected]
    if seen.total() > 1:  # any addition would explain a single step
        ((key, amount), _), *_ = seen.most_common(1)
        trials += [_less(amount, own, None)[0] for own in known[key][:_MOST_TRIALS].tolist()]
    scores = [
        sum(n for (key, amount), n in seen.items() if _less(amount, trial, known[key])[1])
        for trial in trials
    ]
    return trials[np.argmax(scores)] if max(scores) >= _EXPLAINED * seen.total() else np.nan


def _less(amount: float, part: float, known: Array | None) -> tuple[float, bool]:
    """The difference without its rounding error, and whether it is among the `known` amounts."""
    rest, size = amount - part, max(abs(amount), abs(part))
    if known is not None:
        at = np.searchsorted(known, rest - _ROUNDING * size)
        if at < len(known) and known[at] <= rest + _ROUNDING * size:
            return float(known[at]) if part else amount, True
    return round(rest, 13 - int(np.log10(size))) if part else amount, False


def _gives_them_apart(table: Table) -> bool:
    names = {*_STEP_AMOUNTS.values(), *_TERMINAL_AMOUNTS.values()}
    return {"cost", "risk cost"} <= table.columns.keys() and _others(table).keys() >= names


def _others(table: Table) -> dict[str, Column]:
    """By plain name. pandas calls a saved index `Unnamed: 0`, which is no name."""
    return {plain_name(column.name).removeprefix("unnamed0"): column for column in table.others}

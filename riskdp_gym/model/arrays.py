"""Outcome rows from the array layouts of pymdptoolbox and QuantEcon. Sparse stays sparse."""

from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import settings
from riskdp_gym.model.outcomes import OutcomeRows
from riskdp_gym.support.checks import Array, float_array, one_of
from riskdp_gym.support.notes import note

ORDERS = ("control-first", "state-first")


def rows_by_stage(
    stages: Any, admissible: Any, order: str | None
) -> tuple[list[OutcomeRows], int, int]:
    """The rows of each (transitions, cost, risk cost), and the numbers of states and controls."""
    if order is not None:
        one_of(order, "order", ORDERS)
    if not isinstance(stages, list | tuple) or not stages:
        raise InputError("stages must be a list with (transitions, cost, risk_cost) for each stage")
    parts, shapes = [], []
    for stage, given in enumerate(stages):
        place = f"stage {stage}: " if len(stages) > 1 else ""
        if not isinstance(given, list | tuple) or len(given) != 3:
            raise InputError(f"{place}each stage must be (transitions, cost, risk_cost)")
        try:
            ordered = _control_first(*given) if order == "state-first" else given
            rows, *shape = _rows_from_matrices(ordered[0], ordered[1], ordered[2], admissible)
        except InputError as error:
            raise InputError(f"{place}{error}") from None
        parts.append(rows)
        shapes.append(shape)
        if shape != shapes[0]:
            raise InputError(
                f"stage {stage} has {shape[0]} states and {shape[1]} controls, but stage 0 has "
                f"{shapes[0][0]} and {shapes[0][1]}; forbid a control by an infinite cost"
            )
    return parts, shapes[0][0], shapes[0][1]


def note_assumed_order(stages: Any, n_states: int, n_controls: int) -> None:
    """For arrays whose order was not stated."""
    if n_states == n_controls and any(map(_order_matters, stages)):
        note(
            f"with {n_states} states and as many controls, the transitions can be read two ways; "
            "they were read as [control][state][next state]. State order='control-first', or "
            "order='state-first' for QuantEcon's [state][control][next state]"
        )


def with_labels(options: dict[str, Any], **counts: int) -> dict[str, Any]:
    """Give labels for the counts that the arrays' shapes fix, or check those given."""
    if options.get("extra_costs") is not None:
        raise InputError(
            "extra_costs are given by outcome, and arrays list none; use RiskMDP(outcomes, ...), "
            "a table or from_function"
        )
    for kind, count in counts.items():
        labels = settings.labels(options.get(f"{kind}_labels"), count, kind)
        if len(labels) != count:
            raise InputError(f"{kind}_labels has {len(labels)} entries for {count} {kind}s")
        options[f"{kind}_labels"] = labels
    return options


def _control_first(transitions: Any, *costs: Any) -> list[Any]:
    if _has_sparse(transitions) or float_array(transitions, "transitions").ndim != 3:
        raise InputError(
            "with order='state-first', transitions must be a dense array [state][control]"
            "[next state]; for sparse rows, use from_pairs"
        )
    names = "transitions", "cost", "risk_cost"
    dense = [
        values if _is_sparse(values) else float_array(values, name)
        for values, name in zip((transitions, *costs), names, strict=True)
    ]
    return [values.swapaxes(0, 1) if values.ndim == 3 else values for values in dense]


def _order_matters(given: Any) -> bool:
    """Sparse matrices come only by control."""
    if any(map(_has_sparse, given)) or np.ndim(given[0]) == 1:
        return False
    return any(
        np.ndim(values) == 3 and not np.array_equal(values, np.swapaxes(values, 0, 1))
        for values in given
    )


def _rows_from_matrices(
    transitions: Any, cost: Any, risk_cost: Any, admissible: Any
) -> tuple[OutcomeRows, int, int]:
    matrices = _matrices(transitions, "transitions")
    n_controls, n_states = len(matrices), matrices[0].shape[0]
    for u, matrix in enumerate(matrices):
        if matrix.shape != (n_states, n_states):
            raise InputError(
                f"transitions[{u}] has shape {matrix.shape}, not {(n_states, n_states)}; "
                "the layout is transitions[control][state][next state], unless "
                "order='state-first' says that it is [state][control][next state]"
            )
    entries = [_entries(matrix) for matrix in matrices]
    state, next_state, probability = map(np.concatenate, zip(*entries, strict=True))
    control = np.repeat(np.arange(n_controls), [len(rows) for rows, _, _ in entries])
    costs = [
        _costs(values, name, entries, n_states)
        for values, name in ((cost, "cost"), (risk_cost, "risk_cost"))
    ]
    # A state with no transitions at all is absorbing, while one empty row is an error.
    keep = (np.bincount(state, probability != 0) > 0)[state]
    if admissible is not None:
        costs[0] = np.where(
            _mask(admissible, n_states, n_controls)[state, control], costs[0], np.inf
        )
    columns = [state, control, next_state, probability, *costs]
    return OutcomeRows(*(column[keep] for column in columns)), n_states, n_controls


def rows_from_pairs(
    states: Any, controls: Any, transitions: Any, cost: Any, risk_cost: Any
) -> tuple[OutcomeRows, int]:
    """The rows and the number of states, from one row of `transitions` for each pair."""
    matrix = _matrix(transitions, "transitions")
    pair, next_state, probability = _entries(matrix)

    def column(values: Any, name: str, by_outcome: bool = False) -> Array:
        values = values if _is_sparse(values) else float_array(values, name)
        if by_outcome and values.shape == matrix.shape:
            return _pick(values, pair, next_state)
        if values.shape != matrix.shape[:1]:
            raise InputError(
                f"{name} has shape {values.shape}, but transitions has {matrix.shape[0]} pairs"
            )
        return values[pair]

    state, control = column(states, "states"), column(controls, "controls")
    pairs, counts = np.unique(np.column_stack([states, controls]), axis=0, return_counts=True)
    if counts.max(initial=0) > 1:
        twice = pairs[counts.argmax()]
        raise InputError(f"state {twice[0]}, control {twice[1]}: the pair is listed twice")
    costs = column(cost, "cost", True), column(risk_cost, "risk_cost", True)
    return OutcomeRows(state, control, next_state, probability, *costs), matrix.shape[1]


def _is_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo")


def _is_object_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == object and values.size > 0


def _has_sparse(values: Any) -> bool:
    is_list = isinstance(values, list | tuple) or _is_object_array(values)
    return is_list and any(map(_is_sparse, values))


def _matrix(value: Any, name: str) -> Any:
    matrix = value if _is_sparse(value) else float_array(value, name)
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {matrix.shape}")
    return matrix


def _matrices(values: Any, name: str) -> list[Any]:
    is_list = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim)
    if not is_list or not len(values):
        raise InputError(f"{name} must hold one matrix [state][next state] for each control")
    return [_matrix(value, f"{name}[{control}]") for control, value in enumerate(values)]


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the non-zero entries, plus one zero for each empty row."""
    if _is_sparse(matrix):
        listed = matrix.tocoo()
        rows, columns, values = listed.row, listed.col, listed.data
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    empty = np.flatnonzero(np.bincount(rows, minlength=matrix.shape[0]) == 0)
    zero = np.zeros_like(empty)
    return np.append(rows, empty), np.append(columns, zero), np.append(values, zero)


def _pick(matrix: Any, rows: Array, columns: Array) -> Array:
    table = matrix.tocsr(copy=True) if _is_sparse(matrix) else matrix
    return np.asarray(table[rows, columns], dtype=np.float64).ravel()


def _costs(
    values: Any, name: str, entries: list[tuple[Array, Array, Array]], n_states: int
) -> Array:
    n_controls = len(entries)
    tables: Any
    if _has_sparse(values) or (_is_object_array(values) and np.ndim(values[0]) == 2):
        tables = _matrices(values, name)
        shape = (len(tables), *max((t.shape for t in tables), key=(n_states, n_states).__ne__))
    else:
        tables = values if _is_sparse(values) else float_array(values, name)
        shape = np.shape(tables)
    if shape == (n_states, n_controls):
        picked = [_pick(tables, x, np.full_like(x, u)) for u, (x, _, _) in enumerate(entries)]
    elif shape in ((n_states,), (n_states, 1)) and not _is_sparse(tables):
        picked = [tables.ravel()[x] for x, _, _ in entries]
    elif shape == (n_controls, n_states, n_states):
        picked = [_pick(tables[u], x, y) for u, (x, y, _) in enumerate(entries)]
    else:
        raise InputError(
            f"{name} has shape {shape}, but must be [state][control], {(n_states, n_controls)}, "
            f"or [state], or [control][state][next state], {(n_controls, n_states, n_states)}"
        )
    return np.concatenate(picked)


def _mask(admissible: Any, n_states: int, n_controls: int) -> Array:
    """From booleans [state][control], or from each state's list of controls."""
    try:
        rows = [np.array(sorted(row) if isinstance(row, set) else row) for row in admissible]
    except (TypeError, ValueError):
        rows = []
    if len(rows) != n_states:
        raise InputError(f"admissible must have one entry for each of the {n_states} states")
    mask = np.zeros((n_states, n_controls), dtype=bool)
    for state, row in enumerate(rows):
        if row.dtype == bool and row.shape == (n_controls,):
            mask[state] = row
        elif row.dtype.kind in "iu" and row.ndim == 1 and _are_distinct_below(row, n_controls):
            mask[state, row] = True
        else:
            raise InputError(
                f"state {state}: admissible must be {n_controls} booleans, or distinct controls "
                f"from 0 to {n_controls - 1}, not {row.tolist()}"
            )
    return mask


def _are_distinct_below(numbers: Array, count: int) -> bool:
    return len(set(numbers.tolist()) & set(range(count))) == len(numbers)

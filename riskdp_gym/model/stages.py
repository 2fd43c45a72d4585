"""Data that vary by stage: from rows with a stage to shared tables, and back."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError, OutcomeError
from riskdp_gym.model.outcomes import OutcomeRows, Outcomes, pack
from riskdp_gym.model.rounded import unrounded
from riskdp_gym.model.values import OwnValues
from riskdp_gym.support.checks import Array, listed, read_only, require_memory, whole_number
from riskdp_gym.support.notes import note

ANY_STAGE = -1
"""A row with this stage holds wherever its state and control have no rows of their own."""

UNEXPLORED = "unexplored"
"""What a file says of its `unlisted_states` if its rows are partial."""

_MISSING = -1


class StagedRows(NamedTuple):
    """Outcome rows, with the stage of each. With a `period`, the stages repeat after that many.

    If they are `partial`, a state that has no rows at a stage is unexplored, and not absorbing.
    Rows that were observed have `counts`, and may have `noisy` columns, as in `Estimate`.

    A reader also says here what a user never states: whether it added the last state for steps
    that terminate, and the user's own `values` of the states and controls.
    """

    rows: Sequence[Any]
    stage: Array | None = None
    period: int | None = None
    partial: bool = False
    counts: Any = None
    noisy: Any = ()
    has_added_end: bool = False
    values: OwnValues | None = None


class StageData(NamedTuple):
    """All the data that were given, which may reach past the horizon or serve a longer one."""

    outcomes: Outcomes  # its `stage_table` covers the stages that were listed
    period: int | None = None
    later: int = 0  # the table of the stages after those, unless they repeat
    is_known: Array | None = None  # [table, state], if the rows were partial

    @property
    def varies(self) -> bool:
        return len(self.outcomes.pair_start) > 1

    def within(self, horizon: float) -> Outcomes:
        """The tables that these stages use. They are numbered by first use, so they come first."""
        given = self.outcomes
        if (self.period or self.later == 0) and not given.stage_table.any():
            return given._replace(stage_table=given.stage_table[:1])
        if horizon == np.inf:
            if given.stage_table.any() or self.later >= 0:
                raise InputError(
                    "with no horizon the data must be the same at every stage, and these vary; "
                    "give a finite horizon, or make the stage within the cycle part of the state"
                )
            raise InputError(
                "with no horizon the data must serve every stage, and these end after stage "
                f"{len(given.stage_table) - 1}; leave the stages out, or give a period of 1"
            )
        require_memory(24.0 * horizon, f"a horizon of {horizon:,}", "the horizon")
        tables = np.resize(given.stage_table, int(horizon))
        if self.period is None:
            tables[len(given.stage_table) :] = self.later
        _require_stages(tables, f"a horizon of {horizon:,}", self.period is None)
        pair_start = given.pair_start[: tables.max() + 1]
        outcome_start = given.outcome_start[: pair_start[-1, -1] + 1]
        return Outcomes(
            read_only(tables if tables.any() else tables[:1]),
            pair_start,
            given.pair_control[: pair_start[-1, -1]],
            outcome_start,
            *(column[: outcome_start[-1]] for column in given.by_outcome()),
        )

    def rows(self) -> tuple[StagedRows, Array]:
        """Rows that `assemble` turns into these data again, and their extra costs."""
        given = self.outcomes
        if self.is_known is not None:
            return self._known_rows(self.is_known)
        if not self.varies:
            return StagedRows(given.rows()), given.extra
        parts, extras, shared = [], [], None
        if self.later != _MISSING:
            later = given._replace(stage_table=np.array([self.later])).at(0)
            parts.append((ANY_STAGE, shared := later.rows()))
            extras.append(later.extra)
        for stage, table in enumerate(given.stage_table.tolist()):
            if table not in (self.later, _MISSING):
                own = given.at(stage)
                parts.append((stage, own.rows()))
                extras.append(own.extra)
                if shared is not None:
                    parts.append((stage, ruled_out := _forbidding(shared, own.rows())))
                    extras.append(np.zeros((len(ruled_out.state), own.extra.shape[1])))
        return stack_rows(parts, self.period), np.concatenate(extras)

    def _known_rows(self, is_known: Array) -> tuple[StagedRows, Array]:
        parts, extras = [], []
        for stage, table in enumerate(self.outcomes.stage_table.tolist()):
            own = self.outcomes.at(stage)
            rows = own.rows()
            keep = is_known[table, rows.state]
            parts.append((stage, OutcomeRows(*(column[keep] for column in rows))))
            extras.append(own.extra[keep])
        staged = stack_rows(parts, None) if self.varies else StagedRows(parts[0][1])
        return staged._replace(partial=True), np.concatenate(extras)


def says_partial(unlisted_states: object) -> bool:
    if unlisted_states not in (None, UNEXPLORED):
        raise InputError(f"unlisted states can only be {UNEXPLORED!r}, not {unlisted_states!r}")
    return unlisted_states is not None


def stage_numbers(given: Array) -> Array:
    """From floats, in which NaN stands for a blank."""
    blank = np.isnan(given)
    wrong = np.flatnonzero(~blank & ~((given >= 0) & (given < 2**53) & (given == np.floor(given))))
    if len(wrong):
        message = f"stage {given[wrong[0]]:g} is not a whole number from 0 up"
        raise OutcomeError(message, int(wrong[0]), "stage")
    return np.where(blank, ANY_STAGE, given).astype(np.int64)


def stack_rows(parts: Sequence[tuple[int, OutcomeRows]], period: int | None) -> StagedRows:
    columns = map(np.concatenate, zip(*(rows for _, rows in parts), strict=True))
    stage = np.repeat([stage for stage, _ in parts], [len(rows.state) for _, rows in parts])
    return StagedRows(OutcomeRows(*columns), stage, period)


def assemble(
    staged: StagedRows,
    extras: Mapping[str, Array],
    states: Sequence[str],
    controls: Sequence[str],
    starts: Array,
    ends: Array,
) -> StageData:
    """Check and pack the rows, which `as_columns` has passed. `starts` are the start states."""
    rows, stage = unrounded(OutcomeRows(*staged.rows), staged.stage, states, controls), staged.stage
    period = None if staged.period is None else whole_number(staged.period, "the period")
    if staged.partial:
        if period is not None or (stage is not None and (stage == ANY_STAGE).any()):
            raise InputError(
                "where unlisted states are unexplored, there can be no period and no blank stage"
            )
        if stage is not None:
            return _Assembly(rows, extras, stage, states, controls, ends).run_partial()
        is_known = np.isin(np.arange(len(states)), rows.state)[None]
        return StageData(pack(rows, extras, states, controls), is_known=read_only(is_known))
    if stage is None or (stage == ANY_STAGE).all():
        if period is not None:
            note(f"the period of {period} has no effect, since no row has a stage")
        data = StageData(pack(rows, extras, states, controls))
    else:
        data = _Assembly(rows, extras, stage, states, controls, ends).run(period, starts)
    if len(idle := np.setdiff1d(np.arange(len(states)), np.append(rows.state, ends))):
        names = listed([states[state] for state in idle.tolist()])
        note(f"no outcomes are given from state {names}: taken as absorbing, at no cost")
    return data


def note_surplus(count: int, horizon: float) -> None:
    """For data that list `count` stages."""
    if count > horizon:
        unused = (
            f"stage {horizon} is"
            if count == horizon + 1
            else f"stages {horizon} to {count - 1} are"
        )
        note(f"the horizon is {horizon}, so {unused} not used (stages are numbered from 0)")


class _Assembly:
    def __init__(
        self,
        rows: OutcomeRows,
        extras: Mapping[str, Array],
        stage: Array,
        states: Sequence[str],
        controls: Sequence[str],
        ends: Array,
    ) -> None:
        self._rows, self._stage, self._states, self._controls = rows, stage, states, controls
        self._extras = extras
        self._pair = rows.state * len(controls) + rows.control
        self._shared = np.flatnonzero(stage == ANY_STAGE)
        self._with_rows = np.setdiff1d(rows.state, ends)
        self._tables: list[Outcomes] = []
        self._numbers: dict[bytes, int] = {}
        self._unlisted: list[str] = []

    def run(self, period: int | None, starts: Array) -> StageData:
        stage, count = self._stage, period or int(self._stage.max()) + 1
        if stage.max() >= count:
            raise OutcomeError(
                f"stage {stage.max()} is outside the period of {period}, whose stages are "
                f"numbered 0 to {count - 1}",
                int(stage.argmax()),
                "stage",
            )
        order = np.argsort(stage, kind="stable")[len(self._shared) :]
        own_stages, first = np.unique(stage[order], return_index=True)
        size = 24.0 * count + 100.0 * len(own_stages) * (len(self._shared) + len(self._states))
        require_memory(size, f"data for {count:,} stages", "the number of stages")
        # Shared rows make a stage on their own only if they leave no state out.
        complete = bool(np.isin(self._with_rows, self._rows.state[self._shared]).all())
        stage_table, later, following = np.full(count, _MISSING), _MISSING, 0
        chosen = self._shared
        for k, own in zip(own_stages.tolist(), np.split(order, first[1:]), strict=True):
            if k > following and complete:
                later = self._table(self._shared, following) if later == _MISSING else later
                stage_table[following:k], chosen = later, self._shared
            reached = starts if k == 0 else np.empty(0, int)
            if k > 0 and stage_table[k - 1] != _MISSING:
                reached = self._rows.next_state[chosen][self._rows.probability[chosen] > 0]
            inherited = self._shared[~np.isin(self._pair[self._shared], self._pair[own])]
            chosen = np.append(own, inherited)
            stage_table[k], following = self._table(chosen, k), k + 1
            self._check_states(chosen, k, reached)
        if complete and (period is None or following < count):
            later = stage_table[following:] = self._table(self._shared, following)
        if period is not None:
            _require_stages(stage_table, f"a period of {period:,}", False)
        if self._unlisted:
            note(
                f"no outcomes are given from state {listed(self._unlisted, 5)}: taken as "
                "absorbing there, at no cost"
            )
        outcomes = joined_tables(self._tables, stage_table)
        return StageData(outcomes, period, later)

    def run_partial(self) -> StageData:
        count, n_states = int(self._stage.max()) + 1, len(self._states)
        require_memory(100.0 * count * n_states, f"data for {count:,} stages", "the horizon")
        order = np.argsort(self._stage, kind="stable")
        # The last part is empty: nothing is known of the stages after those listed.
        parts = np.split(order, np.searchsorted(self._stage[order], np.arange(1, count + 1)))
        tables, is_known = [], {}
        for stage, own in enumerate(parts):
            has_rows = np.isin(np.arange(n_states), self._rows.state[own])
            tables.append(self._table(own, stage, has_rows.tobytes()))
            is_known[tables[-1]] = has_rows
        outcomes = joined_tables(self._tables, np.array(tables[:-1]))
        return StageData(outcomes, None, tables[-1], read_only(np.array(list(is_known.values()))))

    def _table(self, chosen: Array, stage: int, mark: bytes = b"") -> int:
        """The number of the table of these rows. Equal ones share it if their marks agree too."""
        rows = OutcomeRows(*(column[chosen] for column in self._rows))
        extras = {name: values[chosen] for name, values in self._extras.items()}
        try:
            table = pack(rows, extras, self._states, self._controls)
        except OutcomeError as error:
            row = int(chosen[error.row])
            place = "" if self._stage[row] == ANY_STAGE else f"stage {stage}, "
            raise OutcomeError(f"{place}{error}", row, error.column) from None
        key = hashlib.sha256(mark + b"".join(array.tobytes() for array in table)).digest()
        if self._numbers.setdefault(key, len(self._tables)) == len(self._tables):
            self._tables.append(table)
        return self._numbers[key]

    def _check_states(self, chosen: Array, stage: int, reached: Array) -> None:
        """A state that has rows at other stages needs some here too, if it can occur here."""
        lacking = np.setdiff1d(self._with_rows, self._rows.state[chosen])
        if len(needed := np.intersect1d(lacking, reached)):
            raise InputError(
                f"state {listed([self._states[x] for x in needed])} can occur at stage {stage}, "
                "and has rows only for other stages; add its rows there, or rows with a blank stage"
            )
        self._unlisted += [f"{self._states[x]} at stage {stage}" for x in lacking]


def _require_stages(tables: Array, purpose: str, may_repeat: bool) -> None:
    missing = np.flatnonzero(tables == _MISSING)
    if not len(missing):
        return
    runs = np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)
    names = listed([f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs])
    advice = "add their rows, or rows with a blank stage for every state"
    if missing[0] == 0:
        advice = "stages are numbered from 0"
    elif may_repeat and len(runs) == 1 and missing[-1] == len(tables) - 1:
        advice += (
            f"; or to repeat the first {missing[0]}, state a period, as in '# period,{missing[0]}'"
        )
    raise InputError(
        f"the data lack stage{'s' * (len(missing) > 1)} {names}, which {purpose} needs; {advice}"
    )


def joined_tables(tables: list[Outcomes], stage_table: Array) -> Outcomes:
    pairs = np.cumsum([0, *(len(table.pair_control) for table in tables)])
    widths = np.concatenate([np.diff(table.outcome_start) for table in tables])
    arrays = (
        stage_table,
        np.concatenate([table.pair_start for table in tables]) + pairs[:-1, None],
        np.concatenate([table.pair_control for table in tables]),
        np.append(0, np.cumsum(widths)),
        *map(np.concatenate, zip(*(table.by_outcome() for table in tables), strict=True)),
    )
    return Outcomes(*map(read_only, arrays))


def _forbidding(shared: OutcomeRows, own: OutcomeRows) -> OutcomeRows:
    """Rows that rule out the shared pairs which a stage lacks."""
    width = max(shared.control.max(), own.control.max()) + 1
    pairs = np.setdiff1d(shared.state * width + shared.control, own.state * width + own.control)
    (state, control), ones = np.divmod(pairs, width), np.ones(len(pairs))
    return OutcomeRows(state, control, state, ones, ones * np.inf, ones * 0)

"""The immutable problem."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import arrays, ends, named, settings, undiscounted
from riskdp_gym.model.estimate import Estimate, estimate_of
from riskdp_gym.model.explored import require_explored
from riskdp_gym.model.horizon import is_endless, is_undiscounted, spelled_horizon
from riskdp_gym.model.labelled import aligned, aligned_pairs, is_labelled
from riskdp_gym.model.outcomes import OutcomeRows, Outcomes, as_columns
from riskdp_gym.model.stages import StageData, StagedRows, assemble, note_surplus, stack_rows
from riskdp_gym.model.values import Finder, OwnValues
from riskdp_gym.risk import RiskMeasure
from riskdp_gym.risk.schedule import Risk, RiskSchedule
from riskdp_gym.support.checks import Array, index_below, read_only
from riskdp_gym.support.notes import note

TERMINAL = ("terminal_cost", "terminal_risk_cost")


class RiskMDP:
    """Minimise the expected total cost while d0 + rho(d1 + rho(d2 + ...)) stays within a budget.

    Args:
        outcomes: six columns with a row for each outcome: state, control, next state,
            probability, cost and risk cost d. A control is admissible in a state if it has rows
            there and none of its possible outcomes has an infinite cost.
        horizon: the number of stages, or `math.inf` for no last one. Then the data and the
            measure must be the same at every stage, and both discounts below 1. With no discount,
            episodes run until they end; that needs the expectation.
        risk: a measure or its text form; a list with an entry for each stage, which is a measure
            or a list with one for each state; or a function of (stage, state).
        initial_state: a state's number or label, a probability for each state, or a mapping
            from numbers or labels to probabilities.
        terminal_cost, terminal_risk_cost: paid where an episode ends, at the horizon or in an end
            state: a number for each state, or a mapping from some states to numbers.
        state_labels, control_labels: names for messages and reports.
        layout: rows of text that draw a grid world, whose cells are the first states in order.
        discount: g in (0, 1]. A cost at stage k counts g^k times, and terminal costs likewise.
        risk_discount: h in (0, 1], which makes the risk rho(d0 + h rho(d1 + h ...)). By default
            it is `discount`.
        end_states: numbers or labels. Entering one ends the episode, so its own outcomes are not
            used, and it needs none.
        variables: for each name, a number, boolean or text for each state, by which limits can
            name states. Where a state lacks one it is NaN, False or "".
        extra_costs: for each name, a further amount for each row of `outcomes`, which limits can
            bound. Outcomes merge only if these agree too.

    Raises:
        InputError: a pair's probabilities do not sum to 1, a number is not finite, or a setting is
            out of range. The message names the state and the control.
    """

    horizon: int | float
    discount: float
    state_labels: tuple[str, ...]
    control_labels: tuple[str, ...]
    initial_distribution: Array
    terminal_cost: Array
    terminal_risk_cost: Array
    end_states: Array
    layout: tuple[str, ...] | None
    extra_costs: tuple[str, ...]  # the names of the columns of `Outcomes.extra`
    _variables: dict[str, Array]
    _values: OwnValues | None  # of a problem from a function
    _risk_discount: float | None  # None follows `discount`, also through `replace`
    _states_start: bool
    _data: StageData
    _estimate: Estimate | None = None  # of a problem that was counted from steps
    _is_end: Array  # with no horizon and no discount, free absorbing states count too
    _is_trap: Array  # there, the states from which no policy is sure to end
    _steps: Outcomes  # the part of `_data` that the horizon uses, with end states absorbing
    _outcomes: Outcomes  # those, with an end state's terminal costs on the steps that enter it
    _schedule: RiskSchedule
    _link: Any  # of an extended problem, to the original one

    def __init__(
        self,
        outcomes: Sequence[Any],
        *,
        horizon: float,
        risk: Risk,
        initial_state: Any = settings.FIRST_STATE,
        terminal_cost: Any = None,
        terminal_risk_cost: Any = None,
        state_labels: Sequence[Any] | None = None,
        control_labels: Sequence[Any] | None = None,
        layout: Sequence[str] | None = None,
        discount: float = 1.0,
        risk_discount: float | None = None,
        end_states: Any = None,
        variables: Mapping[str, Any] | None = None,
        extra_costs: Mapping[str, Any] | None = None,
    ) -> None:
        staged = outcomes if isinstance(outcomes, StagedRows) else StagedRows(outcomes)
        rows = as_columns(staged.rows)
        n_states = int(max(rows.state.max(), rows.next_state.max(), 0)) + 1
        states = settings.labels(state_labels, n_states, "state")
        controls = settings.labels(control_labels, int(max(rows.control.max(), 0)) + 1, "control")
        start = settings.start_distribution(initial_state, states)
        final = ends.end_numbers(end_states, states)
        staged, extras = staged._replace(rows=rows), named.extras_of(extra_costs, len(rows.state))
        data = assemble(staged, extras, states, controls, np.flatnonzero(start), final)
        vars(self).update(
            state_labels=states,
            control_labels=controls,
            _data=data,
            _estimate=estimate_of(staged, data, states, controls),
            end_states=final,
            initial_distribution=start,
            _states_start=initial_state is not settings.FIRST_STATE,
            terminal_cost=settings.terminal_values(terminal_cost, "terminal_cost", states),
            terminal_risk_cost=settings.terminal_values(
                terminal_risk_cost, "terminal_risk_cost", states
            ),
            layout=settings.map_rows(layout, len(states)),
            _link=None,
            extra_costs=tuple(extras),
            _values=None,
            _variables=named.variables_of(variables, states),
        )
        self._settle(horizon, risk, discount, risk_discount)

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        cost: Any,
        risk_cost: Any,
        *,
        admissible: Any = None,
        order: str | None = None,
        **options: Any,
    ) -> Self:
        """A problem from a transition matrix for each control.

        Args:
            transitions: probabilities [control][state][next state], dense or as a list of
                sparse matrices. pandas matrices, in a list or in a dict by control, are lined up
                by their labels, which the problem keeps.
            cost, risk_cost: each is [state][control], [state], or laid out like `transitions`.
            admissible: booleans [state][control], or each state's list of controls.
            order: "control-first" for the layout above, or "state-first" for QuantEcon's
                [state][control][next state]. Unstated, it is the first, with a note if the
                shape allows both and they differ.
            **options: as for `RiskMDP`.

        Returns:
            The problem.

        Raises:
            InputError: the shapes or labels do not match, or as for `RiskMDP`.
        """
        given, options = aligned(
            [(transitions, cost, risk_cost)], order, options | {"admissible": admissible}
        )
        (rows,), states, controls = arrays.rows_by_stage(given, options.pop("admissible"), order)
        problem = cls(rows, **_with_labels(options, state=states, control=controls))
        if order is None and not is_labelled(transitions):
            arrays.note_assumed_order(given, states, controls)
        return problem

    @classmethod
    def from_stages(
        cls,
        stages: Sequence[Sequence[Any]],
        *,
        horizon: float | None = None,
        admissible: Any = None,
        order: str | None = None,
        **options: Any,
    ) -> Self:
        """A problem whose data vary by stage, on one set of states and controls.

        Args:
            stages: (transitions, cost, risk_cost) for each stage, as for `from_arrays`. An
                infinite cost forbids a control at that stage.
            horizon: by default the length of the list. A longer one repeats the list.
            admissible, order: as for `from_arrays`; they hold at every stage.
            **options: as for `RiskMDP`.

        Returns:
            The problem.

        Raises:
            InputError: the shapes or labels do not match, or as for `RiskMDP`.
        """
        given, options = aligned(stages, order, options | {"admissible": admissible})
        parts, states, controls = arrays.rows_by_stage(given, options.pop("admissible"), order)
        problem = cls(
            stack_rows(list(enumerate(parts)), period=len(parts)),
            horizon=len(parts) if horizon is None else horizon,
            **_with_labels(options, state=states, control=controls),
        )
        note_surplus(len(parts), problem.horizon)
        if order is None and not is_labelled(stages[0][0]):
            arrays.note_assumed_order(given, states, controls)
        return problem

    @classmethod
    def from_pairs(
        cls, states: Any, controls: Any, transitions: Any, cost: Any, risk_cost: Any, **options: Any
    ) -> Self:
        """From QuantEcon's form: row i of `transitions` is the law of (states[i], controls[i]).

        Args:
            states, controls: those of each pair.
            transitions: probabilities [pair][next state], dense or sparse.
            cost, risk_cost: each has one number for each pair, or is laid out like `transitions`.
            **options: as for `RiskMDP`.

        Returns:
            The problem.

        Raises:
            InputError: the shapes do not match, a pair is listed twice, or as for `RiskMDP`.
        """
        states, controls, transitions, options, cost, risk_cost = aligned_pairs(
            states, controls, transitions, options, cost=cost, risk_cost=risk_cost
        )
        rows, n_states = arrays.rows_from_pairs(states, controls, transitions, cost, risk_cost)
        return cls(rows, **_with_labels(options, state=n_states))

    def replace(
        self,
        *,
        horizon: float | None = None,
        risk: Risk | None = None,
        initial_state: Any = None,
        discount: float | None = None,
        risk_discount: float | None = None,
        end_states: Any = None,
    ) -> Self:
        """The same problem with other settings.

        Args:
            horizon, risk, initial_state, discount, risk_discount, end_states: as for `RiskMDP`;
                None keeps one. A risk discount that was never stated follows `discount`.

        Returns:
            A new problem, which shares this one's outcomes.

        Raises:
            InputError: a setting is out of range, or the data do not cover the horizon. Those
                from a function may cover no other start and no longer horizon.
        """
        if self._link is not None:
            raise InputError(
                "this problem was made for limits, which hold only with its present settings; "
                "change the original problem, and solve again"
            )
        changed = copy.copy(self)
        if initial_state is not None:
            start = settings.start_distribution(initial_state, self.state_labels)
            vars(changed).update(initial_distribution=start, _states_start=True)
        if end_states is not None:
            vars(changed)["end_states"] = ends.end_numbers(end_states, self.state_labels)
        changed._settle(
            self.horizon if horizon is None else horizon,
            self.risk if risk is None else risk,
            self.discount if discount is None else discount,
            self._risk_discount if risk_discount is None else risk_discount,
        )
        return changed

    def _settle(self, horizon: float, risk: Risk, discount: float, risk_discount: Any) -> None:
        was = vars(self).get("horizon") == math.inf, vars(self).get("discount") == 1
        horizon = settings.horizon_of(horizon)
        if risk_discount is not None:
            risk_discount = settings.discount_factor(risk_discount, "risk_discount")
        is_end = np.isin(np.arange(self.n_states), self.end_states)
        vars(self).update(
            horizon=horizon,
            discount=settings.discount_factor(discount, "discount"),
            _risk_discount=risk_discount,
            _schedule=RiskSchedule(risk, horizon, self.n_states),
        )
        steps, is_trap = ends.absorbed(self._data.within(horizon), is_end), np.zeros_like(is_end)
        known = self._data.is_known
        require_explored(steps, known, self.start_states, is_end, horizon, self.state_labels)
        if is_endless(self):
            settings.require_endless_discounts(self.discount, self.risk_discount)
        if is_undiscounted(self):
            is_end = ends.idle_states(steps)
            steps, is_trap = undiscounted.ending_part(self, steps, is_end, is_new=not all(was))
        terminal = self.terminal_cost, self.terminal_risk_cost
        pays = np.any(terminal, axis=0)
        ends.require_running_start(self, is_end & pays)
        on_entry = is_end * np.array([[self.discount], [self.risk_discount]]) * terminal
        vars(self).update(_is_end=read_only(is_end), _is_trap=read_only(is_trap), _steps=steps)
        vars(self)["_outcomes"] = ends.charged(steps, *on_entry)
        if is_endless(self) and not was[0] and pays[~is_end].any():
            note(
                "with no horizon there is no last stage, so the terminal costs have no effect"
                + " outside the end states" * bool(is_end.any())
            )

    @functools.cached_property
    def _at_horizon(self) -> Array:
        terminal = self.terminal_cost, self.terminal_risk_cost
        return read_only(np.where(self._is_end, 0.0, terminal))

    @property
    def risk_discount(self) -> float:
        return self.discount if self._risk_discount is None else self._risk_discount

    @property
    def variables(self) -> Mapping[str, Array]:
        """For each name, its value in each state."""
        return MappingProxyType(self._variables)

    @property
    def state_values(self) -> tuple[Any, ...]:
        """The states as `from_function` met them. In any other problem, the labels."""
        own = self._values and self._values.get()
        return own[0] if own else self.state_labels

    @property
    def control_values(self) -> tuple[Any, ...]:
        """The controls as `from_function` met them. In any other problem, the labels."""
        own = self._values and self._values.get()
        return own[1] if own else self.control_labels

    @functools.cached_property
    def _finders(self) -> tuple[Finder, Finder]:
        return Finder(self.state_labels, "state"), Finder(self.control_labels, "control")

    def state_number(self, value: Any) -> int:
        """Find a state, also in a problem that was read from a file.

        Args:
            value: one of your own states, or a label. A whole number is the state of that value,
                and not a position.

        Returns:
            Its number.

        Raises:
            InputError: the problem has no such state.
        """
        return self._finders[0].position(value)

    def control_number(self, value: Any) -> int:
        """Find a control, also in a problem that was read from a file.

        Args:
            value: one of your own controls, or a label. A whole number is the control of that
                value, and not a position.

        Returns:
            Its number.

        Raises:
            InputError: the problem has no such control.
        """
        return self._finders[1].position(value)

    @property
    def n_states(self) -> int:
        return len(self.state_labels)

    @property
    def n_controls(self) -> int:
        return len(self.control_labels)

    @functools.cached_property
    def max_outcomes(self) -> int:
        """The number of outcomes of the widest (state, control)."""
        return int(np.diff(self._outcomes.outcome_start).max())

    @property
    def start_states(self) -> Array:
        return np.flatnonzero(self.initial_distribution)

    @property
    def risk(self) -> Any:
        """The measure, or nested tuples of measures where they differ by stage or state."""
        return self._schedule.spelled(lambda measure: measure)

    def risk_at(self, stage: int, state: int) -> RiskMeasure:
        """Look up a risk measure.

        Args:
            stage, state: their numbers.

        Returns:
            The measure that applies there.

        Raises:
            InputError: either is out of range.
        """
        stage = index_below(stage, "stage", self.horizon)
        return self._schedule.at(stage, index_below(state, "state", self.n_states))

    def controls(self, state: int, stage: int = 0) -> Array:
        """List what may be done in a state.

        Args:
            state, stage: their numbers.

        Returns:
            The numbers of the admissible controls, in rising order.

        Raises:
            InputError: either is out of range.
        """
        state = index_below(state, "state", self.n_states)
        pairs = self._outcomes.pairs_at(index_below(stage, "stage", self.horizon))
        return self._outcomes.pair_control[pairs[state] : pairs[state + 1]]

    def outcomes(
        self, state: int | None = None, control: int | None = None, stage: int = 0
    ) -> OutcomeRows:
        """List what may happen.

        Args:
            state, control: their numbers. Without them, all outcomes of the stage are given.
            stage: its number.

        Returns:
            The six columns that `RiskMDP` takes, by name. An action has its next budgets in the
            order of these rows.

        Raises:
            InputError: a number is out of range, or the control is not admissible.
        """
        stage = index_below(stage, "stage", self.horizon)
        if state is None and control is None:
            return self._steps.at(stage).rows()
        state = index_below(state, "state", self.n_states)
        control = index_below(control, "control", self.n_controls)
        controls = self.controls(state, stage)
        if control not in controls:
            when = f" at stage {stage}" if self._data.varies else ""
            raise InputError(f"control {control} is not admissible in state {state}{when}")
        pair = self._outcomes.pairs_at(stage)[state] + np.searchsorted(controls, control)
        columns = [column[self._steps.of_pair(pair)] for column in self._steps.columns()]
        count = len(columns[0])
        return OutcomeRows(np.full(count, state), np.full(count, control), *columns)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, RiskMDP)
            and same_dynamics(self, other)
            and all(
                np.array_equal(getattr(self, name), getattr(other, name))
                for name in ("initial_distribution", "end_states", *TERMINAL)
            )
            and (self.state_labels, self.control_labels, self.layout)
            == (other.state_labels, other.control_labels, other.layout)
            and named.same_variables(self._variables, other._variables)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, self.n_states, len(self._outcomes.cost)))

    def __repr__(self) -> str:
        return (
            f"RiskMDP({self.n_states} states, {self.n_controls} controls, "
            f"{describe_stages(self)}, risk {describe_risk(self)})"
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a RiskMDP is immutable; use replace() to change its settings")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Derived values stay behind: they include addresses that only this process knows.
        return {name: getattr(self, name) for name in RiskMDP.__annotations__}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        for value in (
            *fields.values(),
            *self._variables.values(),
            *self._steps,
            *self._outcomes,
            *self._data.outcomes,
            self._data.is_known,
            *(self._estimate or ()),
            self._schedule.index,
        ):
            if isinstance(value, np.ndarray):
                read_only(value)


def same_dynamics(one: RiskMDP, other: RiskMDP) -> bool:
    """Whether two problems differ at most in starts, labels, variables and counts."""

    def numbers(problem: RiskMDP) -> tuple[Any, ...]:
        terminal = problem._at_horizon
        discounts = problem.discount, problem.risk_discount
        return problem.horizon, problem.n_controls, *discounts, *terminal, *problem._outcomes

    return one is other or (
        one._schedule == other._schedule
        and one.extra_costs == other.extra_costs
        and all(map(np.array_equal, numbers(one), numbers(other)))
    )


def with_values(problem: RiskMDP, states: Sequence[Any], controls: Sequence[Any]) -> RiskMDP:
    """The same problem, which also knows the user's own states and controls."""
    changed = copy.copy(problem)
    vars(changed)["_values"] = OwnValues((tuple(states), tuple(controls)))
    return changed


def states_start(problem: RiskMDP) -> bool:
    """False if it starts in its first state only because nothing else was said."""
    return problem._states_start


def describe_stages(problem: RiskMDP) -> str:
    """The horizon, with the discounts and data by stage where there are any."""
    parts = ["no horizon" if is_endless(problem) else f"horizon {problem.horizon}"]
    if len(problem._outcomes.pair_start) > 1:
        parts.append("data by stage")
    if problem.discount < 1:
        parts.append(f"discount {problem.discount:.6g}")
    if problem.risk_discount != problem.discount:
        parts.append(f"risk discount {problem.risk_discount:.6g}")
    return ", ".join(parts)


def arguments_of(problem: RiskMDP) -> tuple[StagedRows, dict[str, Any]]:
    """What makes this problem again, with the risk as text and no discounts unless needed."""
    arguments = {
        "horizon": spelled_horizon(problem),
        "risk": problem._schedule.spelled(str),
        "state_labels": problem.state_labels,
        "control_labels": problem.control_labels,
        "initial_state": problem.initial_distribution,
        "terminal_cost": problem.terminal_cost,
        "terminal_risk_cost": problem.terminal_risk_cost,
        "layout": problem.layout,
    }
    if len(problem.end_states):
        arguments["end_states"] = problem.end_states
    if problem.discount < 1 or problem.risk_discount < 1:
        arguments["discount"] = problem.discount
        if problem._risk_discount is not None:
            arguments["risk_discount"] = problem._risk_discount
    rows, extra = problem._data.rows()
    if (estimate := problem._estimate) is not None:
        rows = rows._replace(counts=estimate.counts(problem._data, rows), noisy=estimate.noisy)
    if problem.variables:
        arguments["variables"] = dict(problem.variables)
    if problem.extra_costs:
        arguments["extra_costs"] = dict(zip(problem.extra_costs, extra.T, strict=True))
    return rows, arguments


def describe_risk(problem: RiskMDP) -> str:
    measures = problem._schedule.measures
    if len(measures) == 1:
        return str(measures[0])
    return "by stage or state: " + ", ".join(map(str, measures[:4])) + ", ..." * (len(measures) > 4)


def _with_labels(options: dict[str, Any], **counts: int) -> dict[str, Any]:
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


def require_problem(problem: object) -> None:
    if not isinstance(problem, RiskMDP):
        raise InputError(f"problem must be a RiskMDP, as load_problem gives, not {problem!r}")

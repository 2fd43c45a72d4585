"""The immutable problem."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import arrays, settings
from riskdp_gym.model.outcomes import OutcomeRows, Outcomes, as_columns, pack
from riskdp_gym.risk import RiskMeasure
from riskdp_gym.risk.schedule import Risk, RiskSchedule
from riskdp_gym.support.checks import Array, index_below, read_only, whole_number


class RiskMDP:
    """Minimise the expected total cost while d0 + rho(d1 + rho(d2 + ...)) stays within a budget.

    Args:
        outcomes: six columns with a row for each outcome: state, control, next state,
            probability, cost and risk cost d. A control is admissible in a state if it has rows
            there and none of its possible outcomes has an infinite cost.
        horizon: the number of stages.
        risk: a measure or its text form; a list with an entry for each stage, which is a measure
            or a list with one for each state; or a function of (stage, state).
        initial_state: a state's number or label, a probability for each state, or a mapping
            from numbers or labels to probabilities.
        terminal_cost, terminal_risk_cost: one number for each state, paid at the horizon.
        state_labels, control_labels: names for messages and reports.
        layout: rows of text that draw a grid world, whose cells are the first states in order.
    """

    horizon: int
    state_labels: tuple[str, ...]
    control_labels: tuple[str, ...]
    initial_distribution: Array
    terminal_cost: Array
    terminal_risk_cost: Array
    layout: tuple[str, ...] | None
    _outcomes: Outcomes
    _schedule: RiskSchedule

    def __init__(
        self,
        outcomes: Sequence[Any],
        *,
        horizon: int,
        risk: Risk,
        initial_state: Any = 0,
        terminal_cost: Any = None,
        terminal_risk_cost: Any = None,
        state_labels: Sequence[Any] | None = None,
        control_labels: Sequence[Any] | None = None,
        layout: Sequence[str] | None = None,
    ) -> None:
        horizon = whole_number(horizon, "horizon")
        rows = as_columns(outcomes)
        n_states = int(max(rows.state.max(), rows.next_state.max(), 0)) + 1
        states = settings.labels(state_labels, n_states, "state")
        controls = settings.labels(control_labels, int(max(rows.control.max(), 0)) + 1, "control")
        vars(self).update(
            horizon=horizon,
            state_labels=states,
            control_labels=controls,
            _outcomes=pack(rows, states, controls),
            _schedule=RiskSchedule(risk, horizon, len(states)),
            initial_distribution=settings.start_distribution(initial_state, states),
            terminal_cost=settings.terminal_values(terminal_cost, "terminal_cost", states),
            terminal_risk_cost=settings.terminal_values(
                terminal_risk_cost, "terminal_risk_cost", states
            ),
            layout=settings.map_rows(layout, len(states)),
        )

    @classmethod
    def from_arrays(
        cls, transitions: Any, cost: Any, risk_cost: Any, *, admissible: Any = None, **options: Any
    ) -> Self:
        """From transitions[control][state][next state], dense or a list of sparse matrices.

        Each cost is [state][control], or laid out like `transitions`. `admissible` is booleans
        [state][control], or each state's list of controls. `options` are as for `RiskMDP`.
        """
        rows, states, controls = arrays.rows_from_matrices(transitions, cost, risk_cost, admissible)
        return cls(rows, **_with_labels(options, state=states, control=controls))

    @classmethod
    def from_pairs(
        cls, states: Any, controls: Any, transitions: Any, cost: Any, risk_cost: Any, **options: Any
    ) -> Self:
        """From QuantEcon's form: row i of `transitions` is the law of (states[i], controls[i]).

        Each cost has one number for each pair, or is laid out like `transitions`.
        """
        rows, n_states = arrays.rows_from_pairs(states, controls, transitions, cost, risk_cost)
        return cls(rows, **_with_labels(options, state=n_states))

    def replace(
        self, *, horizon: int | None = None, risk: Risk | None = None, initial_state: Any = None
    ) -> Self:
        """The same problem with other settings."""
        fields = self.__getstate__()
        if horizon is not None:
            fields["horizon"] = whole_number(horizon, "horizon")
        risk = self.risk if risk is None else risk
        fields["_schedule"] = RiskSchedule(risk, fields["horizon"], self.n_states)
        if initial_state is not None:
            start = settings.start_distribution(initial_state, self.state_labels)
            fields["initial_distribution"] = start
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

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
        stage = index_below(stage, "stage", self.horizon)
        return self._schedule.at(stage, index_below(state, "state", self.n_states))

    def controls(self, state: int) -> Array:
        """The admissible controls of `state`."""
        state = index_below(state, "state", self.n_states)
        first, end = self._outcomes.pair_start[state : state + 2]
        return self._outcomes.pair_control[first:end]

    def outcomes(self, state: int | None = None, control: int | None = None) -> OutcomeRows:
        """All outcomes, or those of one (state, control) in the order of an action's slots."""
        if state is None and control is None:
            return self._outcomes.rows()
        state = index_below(state, "state", self.n_states)
        control = index_below(control, "control", self.n_controls)
        if control not in self.controls(state):
            raise InputError(f"control {control} is not admissible in state {state}")
        pair = self._outcomes.pair_start[state] + np.searchsorted(self.controls(state), control)
        first, end = self._outcomes.outcome_start[pair : pair + 2]
        columns = (column[first:end] for column in self._outcomes[3:])
        return OutcomeRows(np.full(end - first, state), np.full(end - first, control), *columns)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, RiskMDP)
            and same_dynamics(self, other)
            and np.array_equal(self.initial_distribution, other.initial_distribution)
            and (self.state_labels, self.control_labels, self.layout)
            == (other.state_labels, other.control_labels, other.layout)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, self.n_states, len(self._outcomes.cost)))

    def __repr__(self) -> str:
        return (
            f"RiskMDP({self.n_states} states, {self.n_controls} controls, "
            f"horizon {self.horizon}, risk {describe_risk(self)})"
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a RiskMDP is immutable; use replace() to change its settings")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Derived values stay behind: they include addresses that only this process knows.
        return {name: vars(self)[name] for name in RiskMDP.__annotations__}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        for value in (*fields.values(), *self._outcomes, self._schedule.index):
            if isinstance(value, np.ndarray):
                read_only(value)


def same_dynamics(one: RiskMDP, other: RiskMDP) -> bool:
    """Whether two problems differ at most in their starts and labels, so share their plans."""

    def numbers(problem: RiskMDP) -> tuple[Any, ...]:
        terminal = problem.terminal_cost, problem.terminal_risk_cost
        return problem.horizon, problem.n_controls, *terminal, *problem._outcomes

    return one is other or (
        one._schedule == other._schedule and all(map(np.array_equal, numbers(one), numbers(other)))
    )


def describe_risk(problem: RiskMDP) -> str:
    measures = problem._schedule.measures
    if len(measures) == 1:
        return str(measures[0])
    return "by stage or state: " + ", ".join(map(str, measures[:4])) + ", ..." * (len(measures) > 4)


def _with_labels(options: dict[str, Any], **counts: int) -> dict[str, Any]:
    """Give labels for the counts that the arrays' shapes fix, or check those given."""
    for kind, count in counts.items():
        labels = settings.labels(options.get(f"{kind}_labels"), count, kind)
        if len(labels) != count:
            raise InputError(f"{kind}_labels has {len(labels)} entries for {count} {kind}s")
        options[f"{kind}_labels"] = labels
    return options


def require_problem(problem: object) -> None:
    if not isinstance(problem, RiskMDP):
        raise InputError(f"problem must be a RiskMDP, as load_problem gives, not {problem!r}")

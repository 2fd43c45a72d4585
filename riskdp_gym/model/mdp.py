"""The immutable problem."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import arrays, settings
from riskdp_gym.model.describing import arguments_of, describe_risk, describe_stages, states_start
from riskdp_gym.model.frozen import FrozenProblem, same_dynamics
from riskdp_gym.model.labelled import aligned, aligned_pairs, is_labelled
from riskdp_gym.model.outcomes import OutcomeRows
from riskdp_gym.model.parts import TERMINAL, changed_parts, checked_parts
from riskdp_gym.model.settled import settle
from riskdp_gym.model.stages import note_surplus, stack_rows
from riskdp_gym.model.user_values import control_finder, function_values, state_finder
from riskdp_gym.risk import RiskMeasure
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import Array, index_below

__all__ = [
    "TERMINAL", "RiskMDP", "arguments_of", "describe_risk", "describe_stages", "require_problem",
    "same_dynamics", "states_start",
]  # fmt: skip


class RiskMDP(FrozenProblem):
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

    __slots__ = ()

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
        parts = checked_parts(
            outcomes,
            horizon=horizon,
            risk=risk,
            initial_state=initial_state,
            terminal_cost=terminal_cost,
            terminal_risk_cost=terminal_risk_cost,
            state_labels=state_labels,
            control_labels=control_labels,
            layout=layout,
            discount=discount,
            risk_discount=risk_discount,
            end_states=end_states,
            variables=variables,
            extra_costs=extra_costs,
        )
        super().__init__(parts, settle(parts))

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
        problem = cls(rows, **arrays.with_labels(options, state=states, control=controls))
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
            **arrays.with_labels(options, state=states, control=controls),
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
        return cls(rows, **arrays.with_labels(options, state=n_states))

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
        parts = changed_parts(
            self._parts,
            horizon=horizon,
            risk=risk,
            initial_state=initial_state,
            discount=discount,
            risk_discount=risk_discount,
            end_states=end_states,
        )
        return self._from_parts(parts, settle(parts, before=self._parts))

    @property
    def variables(self) -> Mapping[str, Array]:
        """For each name, its value in each state."""
        return MappingProxyType(self._parts.variables)

    @property
    def state_values(self) -> tuple[Any, ...]:
        """The states as `from_function` met them. In any other problem, the labels."""
        return function_values(self).states or self.state_labels

    @property
    def control_values(self) -> tuple[Any, ...]:
        """The controls as `from_function` met them. In any other problem, the labels."""
        return function_values(self).controls or self.control_labels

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
        return state_finder(self).position(value)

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
        return control_finder(self).position(value)

    @property
    def max_outcomes(self) -> int:
        """The number of outcomes of the widest (state, control)."""
        return self._settled.max_outcomes

    @property
    def risk(self) -> Any:
        """The measure, or nested tuples of measures where they differ by stage or state."""
        return self._parts.schedule.spelled(lambda measure: measure)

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
        return self._parts.schedule.at(stage, index_below(state, "state", self.n_states))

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
        steps = self._settled.steps
        if state is None and control is None:
            return steps.at(stage).rows()
        state = index_below(state, "state", self.n_states)
        control = index_below(control, "control", self.n_controls)
        controls = self.controls(state, stage)
        if control not in controls:
            when = f" at stage {stage}" if self._parts.data.varies else ""
            raise InputError(f"control {control} is not admissible in state {state}{when}")
        pair = self._outcomes.pairs_at(stage)[state] + np.searchsorted(controls, control)
        columns = [column[steps.of_pair(pair)] for column in steps.columns()]
        count = len(columns[0])
        return OutcomeRows(np.full(count, state), np.full(count, control), *columns)

    def __repr__(self) -> str:
        return (
            f"RiskMDP({self.n_states} states, {self.n_controls} controls, "
            f"{describe_stages(self)}, risk {describe_risk(self)})"
        )


def require_problem(problem: object) -> None:
    if not isinstance(problem, RiskMDP):
        raise InputError(f"problem must be a RiskMDP, as load_problem gives, not {problem!r}")

"""What is stated about a problem, once it has been checked. Every problem is built from these."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riskdp_gym.model import ends, named, settings
from riskdp_gym.model.estimate import Estimate, estimate_of
from riskdp_gym.model.outcomes import as_columns
from riskdp_gym.model.stages import StageData, StagedRows, assemble
from riskdp_gym.model.values import OwnValues
from riskdp_gym.risk.schedule import Risk, RiskSchedule
from riskdp_gym.support.checks import Array

TERMINAL = ("terminal_cost", "terminal_risk_cost")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """The arguments of `RiskMDP` in one form each, with read-only arrays."""

    data: StageData
    horizon: int | float
    discount: float
    stated_risk_discount: float | None  # None follows `discount`, also through `replace`
    schedule: RiskSchedule
    state_labels: tuple[str, ...]
    control_labels: tuple[str, ...]
    initial_distribution: Array
    terminal_cost: Array
    terminal_risk_cost: Array
    end_states: Array
    is_start_stated: bool = True
    has_added_end: bool = False  # the last state is a reader's, for the steps that terminate
    layout: tuple[str, ...] | None = None
    variables: dict[str, Array] = dataclasses.field(default_factory=dict)
    extra_costs: tuple[str, ...] = ()  # the names of the columns of `Outcomes.extra`
    values: OwnValues | None = None
    estimate: Estimate | None = None  # of a problem that was counted from steps

    @property
    def risk_discount(self) -> float:
        return self.discount if self.stated_risk_discount is None else self.stated_risk_discount

    @property
    def start_states(self) -> Array:
        return np.flatnonzero(self.initial_distribution)


def checked_parts(
    outcomes: Sequence[Any],
    *,
    horizon: float,
    risk: Risk,
    initial_state: Any,
    terminal_cost: Any,
    terminal_risk_cost: Any,
    state_labels: Sequence[Any] | None,
    control_labels: Sequence[Any] | None,
    layout: Sequence[str] | None,
    discount: float,
    risk_discount: float | None,
    end_states: Any,
    variables: Mapping[str, Any] | None,
    extra_costs: Mapping[str, Any] | None,
) -> Parts:
    """From the arguments of `RiskMDP`. A reader gives `StagedRows` for the outcomes."""
    staged = outcomes if isinstance(outcomes, StagedRows) else StagedRows(outcomes)
    rows = as_columns(staged.rows)
    staged = staged._replace(rows=rows)
    n_states = int(max(rows.state.max(), rows.next_state.max(), 0)) + 1
    n_controls = int(max(rows.control.max(), 0)) + 1
    states = settings.labels(state_labels, n_states, "state")
    controls = settings.labels(control_labels, n_controls, "control")
    start = settings.start_distribution(initial_state, states)
    end_numbers = ends.end_numbers(end_states, states)
    extras = named.extras_of(extra_costs, len(rows.state))
    data = assemble(staged, extras, states, controls, np.flatnonzero(start), end_numbers)
    horizon = settings.horizon_of(horizon)
    return Parts(
        data=data,
        estimate=estimate_of(staged, data, states, controls),
        state_labels=states,
        control_labels=controls,
        values=staged.values,
        has_added_end=staged.has_added_end,
        initial_distribution=start,
        is_start_stated=initial_state is not settings.FIRST_STATE,
        end_states=end_numbers,
        terminal_cost=settings.terminal_values(terminal_cost, "terminal_cost", states),
        terminal_risk_cost=settings.terminal_values(
            terminal_risk_cost, "terminal_risk_cost", states
        ),
        layout=settings.map_rows(layout, len(states)),
        extra_costs=tuple(extras),
        variables=named.variables_of(variables, states),
        horizon=horizon,
        stated_risk_discount=_risk_discount(risk_discount),
        discount=settings.discount_factor(discount, "discount"),
        schedule=RiskSchedule(risk, horizon, len(states)),
    )


def changed_parts(
    parts: Parts,
    *,
    horizon: float | None,
    risk: Risk | None,
    initial_state: Any,
    discount: float | None,
    risk_discount: float | None,
    end_states: Any,
) -> Parts:
    """From the arguments of `RiskMDP.replace`, where None keeps a setting."""
    states = parts.state_labels
    changes: dict[str, Any] = {}
    if initial_state is not None:
        changes["initial_distribution"] = settings.start_distribution(initial_state, states)
        changes["is_start_stated"] = True
    if end_states is not None:
        changes["end_states"] = ends.end_numbers(end_states, states)
    horizon = parts.horizon if horizon is None else settings.horizon_of(horizon)
    if risk_discount is not None:
        changes["stated_risk_discount"] = _risk_discount(risk_discount)
    if discount is not None:
        changes["discount"] = settings.discount_factor(discount, "discount")
    if risk is None:  # measures that differ by stage must still fit the horizon
        risk = parts.schedule.spelled(lambda measure: measure)
    schedule = RiskSchedule(risk, horizon, len(states))
    return dataclasses.replace(parts, horizon=horizon, schedule=schedule, **changes)


def _risk_discount(given: float | None) -> float | None:
    return None if given is None else settings.discount_factor(given, "risk_discount")

"""End states, as a reduction: to a planner one is absorbing and free, and its terminal costs are
part of the step that enters it.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.model.settings import is_one_state, state_number
from riskdp_gym.model.values import fields_of
from riskdp_gym.support.checks import Array, listed, read_only

if TYPE_CHECKING:
    from riskdp_gym.model.mdp import RiskMDP
    from riskdp_gym.model.parts import Parts


def end_numbers(given: Any, states: Sequence[str]) -> Array:
    """From one state or several, by number or label."""
    named = [given] if is_one_state(given, states) else _as_list(given)
    if any(isinstance(state, bool | np.bool_) for state in named):
        raise InputError(
            "end_states lists states, not booleans; for a mask, give its np.flatnonzero"
        )
    by_label = {label: x for x, label in enumerate(states)} if named else {}
    numbers = [
        by_label[state]
        if isinstance(state, str) and state in by_label
        else state_number(state, states, "an end state")
        for state in named
    ]
    return read_only(np.unique(np.array(numbers, np.int64)))


def overridden(stated: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A file's settings with a caller's, whose end states add to the file's."""
    ends = [*_as_list(stated.get("end_states")), *_as_list(overrides.get("end_states"))]
    return {**stated, **overrides} | ({"end_states": ends} if ends else {})


def _as_list(given: Any) -> list[Any]:
    if fields_of(given):
        return [given]
    if isinstance(given, str) or not hasattr(given, "__iter__") or getattr(given, "ndim", 1) == 0:
        return [] if given is None else [given]
    return list(given)


def require_running_start(parts: "Parts", pays_on_entry: Array) -> None:
    """An episode that starts in an end state has no step on which to pay terminal costs."""
    starts, states = parts.start_states, parts.state_labels
    if np.isin(starts, parts.end_states).all():
        raise InputError(
            f"the start, {listed([states[x] for x in starts], 5)}, is an end state, so every "
            "episode would be over before its first step; give another initial_state (--start)"
        )
    if len(owing := starts[pays_on_entry[starts]]):
        raise InputError(
            f"state {states[owing[0]]} is a start and an end state, and has terminal costs, which "
            "no step would pay; leave it out of the starts"
        )


def added_end_mask(problem: "RiskMDP") -> Array:
    """[state]: the one that a reader adds for steps that terminate, whichever state they report."""
    is_added = np.zeros(problem.n_states, bool)
    is_added[-1] = problem._parts.has_added_end
    return is_added


def absorbed(outcomes: Outcomes, is_end: Array) -> Outcomes:
    """Every control of an end state stays there, at no cost."""
    if not is_end.any():
        return outcomes
    state, widths = outcomes.pair_states(), np.diff(outcomes.outcome_start)
    is_loop = np.repeat(is_end[state], widths)
    keep = ~is_loop
    keep[outcomes.outcome_start[:-1]] = True
    loop = np.repeat(state, widths), np.array(1.0), np.array(0.0), np.array(0.0)
    columns = [np.where(is_loop, a, b)[keep] for a, b in zip(loop, outcomes.columns(), strict=True)]
    columns.append(np.where(is_loop[:, None], 0.0, outcomes.extra)[keep])
    start = np.append(0, np.cumsum(np.where(is_end[state], 1, widths)))
    return Outcomes(*outcomes[:3], *map(read_only, (start, *columns)))


def charged(outcomes: Outcomes, cost: Array, risk_cost: Array) -> Outcomes:
    """With these amounts, by state, added to each step that comes from another state."""
    if not (cost.any() or risk_cost.any()):
        return outcomes
    reached = outcomes.next_state
    enters = reached != outcomes.rows().state
    return outcomes._replace(
        cost=read_only(outcomes.cost + enters * cost[reached]),
        risk_cost=read_only(outcomes.risk_cost + enters * risk_cost[reached]),
    )


def idle_states(outcomes: Outcomes) -> Array:
    """[state]: it is never left and costs nothing, whatever the stage and the control."""
    rows, tables = outcomes.rows(), outcomes.pair_start
    matters = (rows.next_state != rows.state) | (rows.cost != 0) | (rows.risk_cost != 0)
    matters |= outcomes.extra.any(axis=1)
    return np.bincount(rows.state, matters, tables.shape[1] - 1) == 0

"""What follows from a problem's parts: where episodes end, and the outcomes that planners see."""

import math
from typing import NamedTuple

import numpy as np

from riskdp_gym.model import ends, settings, undiscounted
from riskdp_gym.model.explored import require_explored
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.model.parts import Parts
from riskdp_gym.support.checks import Array, read_only
from riskdp_gym.support.notes import note


class Settled(NamedTuple):
    is_end: Array  # with no horizon and no discount, free absorbing states count too
    is_trap: Array  # there, the states from which no policy is sure to end
    steps: Outcomes  # the part of the data that the horizon uses, with end states absorbing
    outcomes: Outcomes  # those, with an end state's terminal costs on the steps that enter it
    horizon_costs: Array  # [cost or risk cost, state]; 0 in an end state, which has paid
    max_outcomes: int  # of the widest pair


def settle(parts: Parts, before: Parts | None = None) -> Settled:
    """Refuse parts that do not fit together.

    `before` are those of the problem that this one is made from. Its notes are not given again.
    """
    is_endless = parts.horizon == math.inf
    was_endless = before is not None and before.horizon == math.inf
    was_undiscounted = before is not None and was_endless and before.discount == 1

    is_end = np.isin(np.arange(len(parts.state_labels)), parts.end_states)
    is_trap = np.zeros_like(is_end)
    steps = ends.absorbed(parts.data.within(parts.horizon), is_end)
    require_explored(
        steps, parts.data.is_known, parts.start_states, is_end, parts.horizon, parts.state_labels
    )
    if is_endless:
        settings.require_endless_discounts(parts.discount, parts.risk_discount)
    if is_endless and parts.discount == 1:
        is_end = ends.idle_states(steps)
        steps, is_trap = undiscounted.ending_part(parts, steps, is_end, not was_undiscounted)

    terminal = np.array([parts.terminal_cost, parts.terminal_risk_cost])
    has_terminal_costs = (parts.terminal_cost != 0) | (parts.terminal_risk_cost != 0)
    ends.require_running_start(parts, is_end & has_terminal_costs)
    if is_endless and not was_endless and has_terminal_costs[~is_end].any():
        where = " outside the end states" if is_end.any() else ""
        note(f"with no horizon there is no last stage, so the terminal costs have no effect{where}")
    on_entry = is_end * np.array([[parts.discount], [parts.risk_discount]]) * terminal
    return Settled(
        is_end=read_only(is_end),
        is_trap=read_only(is_trap),
        steps=steps,
        outcomes=ends.charged(steps, *on_entry),
        horizon_costs=read_only(np.where(is_end, 0.0, terminal)),
        max_outcomes=int(np.diff(steps.outcome_start).max()),
    )

"""Problems that were pickled while their fields were a flat dict."""

import re
from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.model.parts import Parts
from riskdp_gym.model.settled import Settled, settle
from riskdp_gym.support.notes import held_notes

_UNCHANGED = (
    "horizon", "discount", "state_labels", "control_labels", "initial_distribution",
    "terminal_cost", "terminal_risk_cost", "end_states", "layout", "extra_costs",
)  # fmt: skip


def from_earlier_pickle(fields: dict[str, Any]) -> tuple[Parts, Settled]:
    """An extended problem is refused, since its pickle holds the planner's own classes."""
    if "_variables" not in fields or fields.get("_link") is not None:
        raise InputError(
            "this problem was pickled by an earlier riskdp-gym; write it with save_problem there, "
            "and read it with load_problem here"
        )
    parts = Parts(
        **{name: fields[name] for name in _UNCHANGED},
        data=fields["_data"],
        stated_risk_discount=fields["_risk_discount"],
        schedule=fields["_schedule"],
        is_start_stated=fields["_states_start"],
        has_added_end=bool(re.fullmatch(r"end( \d+)?", fields["state_labels"][-1])),
        variables=fields["_variables"],
        values=fields["_values"],
        estimate=fields["_estimate"],
    )
    with held_notes():  # They were given when the problem was made.
        return parts, settle(parts, before=parts)

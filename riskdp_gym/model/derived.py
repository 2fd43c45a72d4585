"""A problem that a reduction makes from another, with outcomes that are packed already."""

import numpy as np

from riskdp_gym.model.frozen import FrozenProblem
from riskdp_gym.model.mdp import RiskMDP
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.model.parts import Parts
from riskdp_gym.model.settled import settle
from riskdp_gym.model.stages import StageData
from riskdp_gym.risk.schedule import RiskSchedule
from riskdp_gym.support.checks import Array, read_only


class DerivedProblem(RiskMDP):
    """Under the expectation. Each of its states ends and costs as its `state` of `original` does.

    It has no way back to the original. The reduction keeps that beside it.
    """

    __slots__ = ()

    def __init__(
        self,
        original: RiskMDP,
        steps: Outcomes,
        state: Array,
        *,
        state_labels: tuple[str, ...],
        initial_distribution: Array,
        terminal_risk_cost: Array,
        risk_discount: float,
    ) -> None:
        has_same_states = state_labels == original.state_labels
        parts = Parts(
            data=StageData(steps, later=0 if len(steps.pair_start) == 1 else -1),
            horizon=original.horizon,
            discount=original.discount,
            stated_risk_discount=risk_discount,
            schedule=RiskSchedule("expectation", original.horizon, len(state_labels)),
            state_labels=state_labels,
            control_labels=original.control_labels,
            initial_distribution=read_only(initial_distribution),
            terminal_cost=read_only(original.terminal_cost[state]),
            terminal_risk_cost=read_only(terminal_risk_cost),
            end_states=read_only(np.flatnonzero(np.isin(state, original.end_states))),
            has_added_end=has_same_states and original._parts.has_added_end,
        )
        FrozenProblem.__init__(self, parts, settle(parts, before=original._parts))

"""The same problem with other costs, which has the same budgets and actions."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from riskdp_gym.model.dynamics import horizon_costs, outcomes_of
from riskdp_gym.model.mdp import RiskMDP
from riskdp_gym.model.stages import StageData, joined_tables
from riskdp_gym.support.checks import Array, read_only, require_memory


def with_pair_costs(problem: RiskMDP, costs: Sequence[Array]) -> RiskMDP:
    """`costs[stage]` has one for each pair of that stage. It is only for planning on."""
    outcomes = outcomes_of(problem)
    size = 100.0 * len(costs) * len(outcomes.cost) / len(outcomes.pair_start)
    require_memory(size, "costs that vary by stage", "the horizon")
    tables = [outcomes.at(stage) for stage in range(len(costs))]
    tables = [
        table._replace(cost=np.repeat(cost, np.diff(table.outcome_start)))
        for table, cost in zip(tables, costs, strict=True)
    ]
    recosted = joined_tables(tables, np.arange(len(costs)))
    parts = dataclasses.replace(
        problem._parts,
        data=StageData(recosted),
        terminal_cost=read_only(np.zeros(problem.n_states)),
        estimate=None,
    )
    # Settling anew could find other end states, or charge terminal risk costs a second time.
    risk_at_horizon = horizon_costs(problem)[1]
    settled = problem._settled._replace(
        steps=recosted,
        outcomes=recosted,
        horizon_costs=read_only(np.array([parts.terminal_cost, risk_at_horizon])),
    )
    return RiskMDP._from_parts(parts, settled)

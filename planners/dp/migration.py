"""Plans saved by the first release, whose tolerance grew with every large negative risk cost."""

import numpy as np

from planners.dp.curves import owners
from riskdp_gym.budgets.grid import Grid, lists_of
from riskdp_gym.budgets.spans import without_residue
from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note


def migrate_budgets(sizes: Array, budgets: Array) -> Array:
    """With an exact 0 where rounding had left a residue, as grids have now."""
    first = np.cumsum(sizes.ravel()) - sizes.ravel()
    return without_residue(budgets, np.repeat(budgets[first], sizes.ravel()))


def migrate_actions(problem: RiskMDP, grid: Grid, cost: Array, action: Array) -> bool:
    """Repair in place any action that passed only by that tolerance. Returns whether one did."""
    outcomes, lists = outcomes_of(problem), lists_of(grid)
    if min(outcomes.risk_cost.min(), problem.terminal_risk_cost.min()) >= 0:
        return False
    core, projections = AugmentedMDP(problem, grid, None, "project"), 0
    for stage in reversed(range(decision_stages(problem))):
        here, (start, _) = lists.of_stage(stage), lists.at(stage)
        state = owners(start)
        index = np.arange(len(state)) - start[state]
        observations = np.column_stack([np.full(len(state), stage), state, index])
        steps, ran = core.step(observations, action[here], np.zeros(len(state)))
        projections += int(steps["projected"].sum())
        if projections:
            ran[:, 0] = outcomes.pair_control[steps["pair"]]
            action[here], cost[here] = ran, 0.0
            first, end = (outcomes.outcome_start[steps["pair"] + side] for side in (0, 1))
            for j in range(problem.max_outcomes):
                has = first + j < end
                o = first[has] + j
                after = cost[lists.first[stage + 1, outcomes.next_state[o]] + ran[has, 1 + j]]
                cost[here][has] += outcomes.probability[o] * (outcomes.cost[o] + after)
    if projections:
        note(
            f"{projections:,} actions of this plan passed their budget by more than today's "
            "tolerance. They were corrected, and so were its values; solve again for the "
            "cheapest plan"
        )
    return projections > 0

"""Keeping an agent within a budget is a plan, whose cost is interference.

The agent's own control is free. Any other costs a small fee, and what it loses by the agent's own
cost-to-go. Along an episode those losses sum to what the changes really cost. The fee alone would
give the fewest changes, and those can be dearer than never taking a risk.

A change can lead to states in which the agent was never trained. So its cost-to-go is taken to be
no further above the least one than it is at the start. Where it would be, its own control is
charged what it loses too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from planners.dp.gaps import start_value
from planners.dp.markov import markov_plan
from planners.dp.plan import Plan, actions_of
from planners.dp.stops import missed_gaps_untold
from planners.stored_agent import StoredAgent
from planners.to_gap import solve_to_gap
from riskdp_gym import RiskMDP, TablePolicy
from riskdp_gym.budgets.expected import policy_totals
from riskdp_gym.budgets.extremes import extremes_of, least_cost
from riskdp_gym.envs.tracker import final_mask
from riskdp_gym.evaluation.exact.graph import Graph
from riskdp_gym.evaluation.exact.recursions import visits
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of, resting_mask
from riskdp_gym.model.horizon import (
    decision_stages,
    is_endless,
    is_undiscounted,
    next_stage,
    weighted_stages,
)
from riskdp_gym.model.recosted import with_pair_costs
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.paths import distances
from riskdp_gym.support.progress import Progress

_FEE = 0.005  # a change at every stage is worth this share of the cost of being safest
_ROUNDING = 1e-3  # of the fee


def least_interference(
    problem: RiskMDP, budget: float, controls: Array, progress: bool = True
) -> Plan:
    """For the agent that takes `controls[stage, state]`."""
    own = list(_agents_costs(problem, controls))[::-1]
    untouched = markov_plan(with_pair_costs(problem, [is_changed * 1.0 for is_changed, _ in own]))
    if start_value(untouched, budget) == 0:
        return untouched
    costs = list(_interference(problem, own))
    # Any plan keeps the budget, and its true cost is reported.
    with missed_gaps_untold(), Progress("Planning the shield", shown=progress):
        return solve_to_gap(with_pair_costs(problem, costs), budget=budget, progress=False).plan


def shielded(
    problem: RiskMDP, budget: float, table: TablePolicy, progress: bool = True
) -> tuple[Any, StoredAgent]:
    """An environment, and the policy that the agent of this table becomes under a shield."""
    policy = as_policy(problem, budget, least_interference(problem, budget, table.table, progress))
    return policy.make_env(), policy


def as_policy(problem: RiskMDP, budget: float, plan: Plan) -> StoredAgent:
    action = actions_of(plan)[:, None].astype(np.int32)
    return StoredAgent(problem, plan.grid, budget, action, np.ones(action.shape[:2]))


def expected_changes(graph: Graph, controls: Array) -> float:
    """In an episode. With no horizon, later ones are discounted."""
    outcomes, is_final, changes = graph.world.outcomes, final_mask(graph.problem), 0.0
    for stage, chosen in enumerate(visits(graph, outcomes.probability)):
        layer = graph.layers[stage]
        state = layer.state[layer.node]
        is_changed = outcomes.pair_control[layer.pair] != controls[stage, state]
        changes += float(portable.dot(chosen, is_changed & ~is_final[state]))
    return float(changes)


def _agents_costs(problem: RiskMDP, controls: Array) -> Iterator[tuple[Array, Array]]:
    """From the last stage back: whether each pair is a change, and each state's cost-to-go."""
    outcomes, value = outcomes_of(problem), horizon_costs(problem)[0]
    for stage in reversed(range(decision_stages(problem))):
        table = outcomes.at(stage)
        state = table.pair_states()
        own = table.find_pairs(0, np.arange(problem.n_states), controls[stage])
        # Where the agent's control is not admissible, it has no cost-to-go of its own.
        cheapest = extremes_of(problem).cheapest_pair[stage] - outcomes.pairs_at(stage)[0]
        followed = np.where(own < 0, cheapest, own)
        if is_endless(problem):
            value = _stationary_costs(problem, followed, cheapest)
        else:
            value = _onward(problem, stage, value)[followed]
        yield (np.arange(len(state)) != own[state]) & ~final_mask(problem)[state], value


def _interference(problem: RiskMDP, own: list[tuple[Array, Array]]) -> Iterator[Array]:
    """For each stage, by pair."""
    outcomes, extremes = outcomes_of(problem), extremes_of(problem)
    start, least = problem.initial_distribution, least_cost(problem)
    safest = float(portable.dot(start, extremes.safest_cost[0]))
    span = max(safest - least, 1e-3 * np.abs(outcomes.cost).max())
    fee = _FEE * (span or 1.0) / weighted_stages(problem)
    values = np.array([*(value for _, value in own), horizon_costs(problem)[0]])
    regret = portable.dot(start, values[0]) - least
    values = np.minimum(values[: len(extremes.least_cost)], extremes.least_cost + regret)
    for stage, (is_changed, _) in enumerate(own):
        onward = _onward(problem, stage, values[next_stage(problem, stage)])
        loss = onward - values[stage, outcomes.at(stage).pair_states()]
        yield fee * is_changed + np.where(loss > _ROUNDING * fee, loss, 0.0)


def _onward(problem: RiskMDP, stage: int, value: Array) -> Array:
    table = outcomes_of(problem).at(stage)
    return table.pair_means(table.cost + problem.discount * value[table.next_state])


def _stationary_costs(problem: RiskMDP, pair: Array, cheapest: Array) -> Array:
    outcomes = outcomes_of(problem)
    if is_undiscounted(problem):  # nor has it where it never ends
        source, _, row = outcomes.of_pairs(pair)
        can_end = np.isfinite(distances(outcomes.next_state[row], source, resting_mask(problem)))
        pair = np.where(can_end, pair, cheapest)
    return policy_totals(problem, pair, outcomes.pair_means(outcomes.cost), problem.discount)

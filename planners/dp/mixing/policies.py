"""From a mixture to a policy for an environment, on the states that its thresholds need."""

import numpy as np

from planners.dp.markov import Policy, markov_plan
from planners.dp.mixing.columns import LAST_DIGITS, Columns, Mixture
from planners.dp.plan import Plan, made_for
from riskdp_gym import RiskMDP, TablePolicy
from riskdp_gym.budgets.expected import policy_totals
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TOLERANCE, risk_limits
from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.origin import extended_problem
from riskdp_gym.model.dynamics import outcomes_of, resting_mask
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support.checks import Array, require_memory

_COVERED = 0.95  # of a budget's tolerance: how far a policy's risk may pass it and surely be taken


def as_policy(
    columns: Columns, mixture: Mixture, randomised: bool
) -> tuple[RiskMDP, Plan | TablePolicy]:
    """A plan, if a budget can enforce the limit, and otherwise a table."""
    searched, problem = columns.extension, columns.extension.problem
    # A budget holds for each start, and only a first stage of its own can even them out.
    can_share = not is_endless(problem) or len(problem.start_states) == 1
    thresholds = searched.thresholds[mixture.choice].tolist()
    if len(searched.memories) == 1 and can_share and not randomised:
        final = Extension(problem, searched.memories, thresholds, is_enforced=True)
        extended, plan = _as_plan(columns, mixture, final)
        if not _admits_breach(columns, final, plan):
            return extended, plan
    final = Extension(problem, searched.memories, thresholds)
    place = np.searchsorted(searched.key, final.key)
    control = searched.links.pair_control
    table = control[mixture.policies[0][:, place]]
    if randomised:
        require_memory(16.0 * table.size * problem.n_controls, "a randomised policy", "the horizon")
        use, (stage, state) = np.zeros((*table.shape, problem.n_controls)), np.indices(table.shape)
        for share, policy in zip(mixture.shares, mixture.policies, strict=True):
            mass = columns.passes.occupancy(policy, columns.start(mixture.choice))
            use[stage, state, control[policy[:, place]]] += share * mass[:, place]
        use[stage, state, table] += ~use.any(axis=2)
        table = use / use.sum(axis=2, keepdims=True)
    return extended_problem(final), TablePolicy(table)


def _admits_breach(columns: Columns, final: Extension, plan: Plan) -> bool:
    """Whether the plan would take the cheapest policy, which only its budget's tolerance admits.

    With no horizon, the budget is the bound less a constant, so it can forgive more than the limit.
    """
    if not is_endless(final.problem):
        return False
    risk = extremes_of(plan.problem).cheapest_risk[0, final.starts[0, 0]]
    allowed = columns.bounds[0] + columns.allowance[0] - final.constants[0, 0, 0]
    return bool(allowed < risk <= risk_limits(plan.budget))


def _as_plan(columns: Columns, mixture: Mixture, final: Extension) -> tuple[RiskMDP, Plan]:
    (policy,), searched, (budget,) = mixture.policies, columns.extension, columns.bounds
    place = np.searchsorted(searched.key, final.key)
    constants, pair = final.constants[0, :, 0], policy[:, place]
    for stage, row in enumerate(pair):
        first, slot = final.links.pairs_at(stage), row - searched.links.pairs_at(stage)[place]
        row[:] = np.minimum(first[:-1] + slot, first[1:] - 1)
    if is_endless(final.problem):
        problem, budget = extended_problem(final), budget - constants[0]
        outcomes = outcomes_of(problem)
        means = map(outcomes.pair_means, (outcomes.cost, outcomes.risk_cost))
        cost, risk = (policy_totals(problem, pair[0], mean, problem.discount) for mean in means)
        needed = risk[final.starts[0, 0]]
        if needed > budget + _COVERED * TOLERANCE * abs(budget):  # The limit has forgiven that.
            budget = needed
    else:
        if budget < 0 and resting_mask(final.problem)[final.problem.start_states].any():
            budget = 0.0  # An episode that is over at once has a risk of 0.
        shift = _first_charges(columns, mixture, constants, budget)
        problem, cost, risk = extended_problem(final, shift), np.empty(0), np.empty(0)
    return problem, made_for(markov_plan(problem, [Policy(pair, cost[None], risk[None])]), budget)


def _first_charges(columns: Columns, mixture: Mixture, constants: Array, budget: float) -> Array:
    """[start]: what to charge on the first step, so that one budget serves every start.

    Each start is allotted its own value, and what is left of the limit.
    """
    totals = columns.passes.totals(mixture.policies[0])
    assert totals is not None
    at_starts = totals[0, columns.extension.starts[mixture.choice]]
    values = at_starts[:, 1] + constants
    risk = (columns.start_law * values).sum() + (budget - columns.bounds[0])  # from every start
    shift = constants + (risk - values)

    # A budget forgives a share of its own size. Where far larger terms cancel, that does not cover
    # their rounding, so the first step is charged less by as much.
    sizes = np.abs(at_starts[:, -1]) + np.abs(constants) + np.abs(shift) + abs(columns.bounds[0])
    needed = risk + LAST_DIGITS * sizes - (budget + _COVERED * TOLERANCE * abs(budget))
    return shift - needed.clip(0)

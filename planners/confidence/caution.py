"""Problems on which a planner avoids the pairs that have few steps.

Such a pair often looks safe only because its bad outcome has not been seen yet. A lower budget
alone would send the plan there all the more. So it is planned for as if it had shown one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riskdp_gym import RiskMDP
from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.evaluation.validation.limit_draws import worst_outcome
from riskdp_gym.evaluation.validation.posterior import UNSEEN, Counts, counts_in, worst_terms
from riskdp_gym.limits.memory import Memory
from riskdp_gym.model.dynamics import outcomes_of, steps_of
from riskdp_gym.model.horizon import next_stage
from riskdp_gym.model.mdp import arguments_of
from riskdp_gym.model.outcomes import OutcomeRows
from riskdp_gym.model.stages import StagedRows
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import held_notes

_THIN = 0.25  # of a typical pair's steps. Above it, a lower budget is the cheaper cure


def feared_steps(problem: RiskMDP, confidence: float) -> Array:
    """[pair]: how many of its steps the worst outcome might have been due, and yet not occurred.

    That fades to 0 for a pair that is not thin.
    """
    from scipy.special import gammaincinv

    steps, is_known = _steps(problem), counts_in(problem).is_known
    own = np.sort(steps[~is_known])
    typical = own[np.searchsorted(np.cumsum(own), own.sum() / 2)] if own.any() else 1.0
    return gammaincinv(UNSEEN, confidence) * (1 - steps / (_THIN * typical)).clip(0) * ~is_known


def with_charges(problem: RiskMDP, feared: Array) -> RiskMDP:
    """Each pair's risk costs rise by what its `feared` steps would add to its risk."""
    if not feared.any():
        return problem
    outcomes, least = outcomes_of(problem), extremes_of(problem).least_risk
    seen, worst, states = counts_in(problem).seen, worst_terms(problem), outcomes.pair_states()
    stages = np.unique(outcomes.stage_table, return_index=True)[1]
    charges = np.zeros(len(feared))
    for pair in np.flatnonzero(feared).tolist():
        stage = stages[outcomes.table_of(pair)]
        own, measure = outcomes.of_pair(pair), problem.risk_at(stage, states[pair])
        later = least[next_stage(problem, stage), outcomes.next_state[own]]
        z, weights = outcomes.risk_cost[own] + problem.risk_discount * later, seen[own]
        weights = np.append(weights, feared[pair])
        risk = measure.value(np.append(z, max(worst[stage], z.max())), weights / weights.sum())
        charges[pair] = max(risk - measure.value(z, outcomes.probability[own]), 0.0)
    staged, arguments = arguments_of(problem)
    rows, pairs = OutcomeRows(*staged.rows), _pairs(problem, staged)
    rows = rows._replace(risk_cost=rows.risk_cost + charges[pairs] * (pairs >= 0))
    charged = _rebuilt(problem, staged._replace(rows=rows), arguments)
    # Rounding could merge two outcomes, and then the actions would not fit.
    fits = np.array_equal(outcomes.outcome_start, outcomes_of(charged).outcome_start)
    return charged if fits else problem


def with_unseen(
    problem: RiskMDP, memories: Sequence[Memory], feared: Array
) -> tuple[RiskMDP, Counts]:
    """Each pair also has the outcome that is worst for each limit. Its count is 0."""
    steps, counts = steps_of(problem), counts_in(problem)
    worst = np.unique([worst_outcome(own)[0] for own in memories])
    weight, totals = (UNSEEN + feared) * ~counts.is_known, _steps(problem)
    # [pair, worst]. Unless a limit is on the cost, another pair's would only distort the plan's.
    costs = np.tile(steps.cost[worst], (len(totals), 1))
    if not any(own.limit.subject in ("cost", "reward") for own in memories):
        costs[:] = np.maximum.reduceat(steps.cost, steps.outcome_start[:-1])[:, None]
    staged, arguments = arguments_of(problem)
    rows, pair = OutcomeRows(*staged.rows), _pairs(problem, staged)
    share = (weight / (weight + totals))[pair] * (pair >= 0)
    stage = 0 * pair if staged.stage is None else staged.stage
    first = np.unique(np.column_stack([stage, rows.state, rows.control]), True, axis=0)[1]
    row, like = np.repeat(first, len(worst)), np.tile(worst, len(first))
    added = OutcomeRows(rows.state[row], rows.control[row], *(c[like] for c in steps.columns()))
    both = (
        rows._replace(probability=rows.probability * (1 - share)),
        added._replace(probability=share[row] / len(worst), cost=costs[pair[first]].ravel()),
    )
    for name, column in zip(problem.extra_costs, steps.extra.T, strict=True):
        arguments["extra_costs"][name] = np.append(arguments["extra_costs"][name], column[like])
    staged = staged._replace(
        rows=OutcomeRows(*map(np.concatenate, zip(*both, strict=True))),
        stage=None if staged.stage is None else np.append(stage, stage[row]),
    )
    wider = _rebuilt(problem, staged, arguments)

    own = steps_of(wider)
    table = own.table_of(np.arange(len(own.pair_control)))
    stages = np.unique(own.stage_table, return_index=True)[1][table]
    pair = steps.find_pairs(stages, own.pair_states(), own.pair_control)
    of = np.repeat(pair, np.diff(own.outcome_start))
    new, old = (np.column_stack([o.next_state, o.risk_cost, o.extra]) for o in (own, steps))
    is_copy = (new[:, None] == old[worst]).all(axis=2) & (own.cost[:, None] == costs[of])
    copies = is_copy.sum(axis=1)
    seen = own.probability * (weight + totals)[of] - copies * weight[of] / len(worst)
    seen = np.where(counts.is_known[of], own.probability, np.rint(seen).clip(0))
    return wider, Counts(seen, counts.is_known[pair])


def _steps(problem: RiskMDP) -> Array:
    return outcomes_of(problem).pair_sums(counts_in(problem).seen)


def _pairs(problem: RiskMDP, staged: StagedRows) -> Array:
    """Of each row, or -1 if it is not in use."""
    rows = OutcomeRows(*staged.rows)
    stage = 0 if staged.stage is None else staged.stage.clip(0)
    return outcomes_of(problem).find_pairs(stage, rows.state, rows.control)


def _rebuilt(problem: RiskMDP, staged: StagedRows, arguments: dict[str, Any]) -> RiskMDP:
    with held_notes():  # given once already
        return RiskMDP(staged._replace(counts=None), **arguments | {"risk": problem.risk})

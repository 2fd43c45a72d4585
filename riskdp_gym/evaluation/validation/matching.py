"""Matching all of a sample's steps with the tracker."""

import functools

import numpy as np

from riskdp_gym.envs.tracker import Match
from riskdp_gym.evaluation.running.observing import Sample, Steps
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, steps_of
from riskdp_gym.model.horizon import pays_at_end
from riskdp_gym.model.outcomes import run_starts
from riskdp_gym.support.checks import Array


def distinct_steps(problem: RiskMDP, steps: Steps) -> tuple[Steps, Array]:
    """The distinct steps, and which of them each step is. Only the last stage is told apart."""
    steps = steps._replace(stage=np.where(steps.stage == problem.horizon - 1, steps.stage, -1))
    keys = steps._replace(risk_cost=np.nan_to_num(steps.risk_cost, nan=np.inf))[:-1]
    order = np.lexsort(keys)
    first = run_starts(*(key[order] for key in keys))[: len(order)]
    kind = np.empty(len(order), np.int64)
    kind[order] = np.searchsorted(first, np.arange(len(order)), side="right") - 1
    times = np.bincount(kind, steps.times, len(first)).astype(np.int64)
    return Steps(*(column[order[first]] for column in steps))._replace(times=times), kind


def match_steps(problem: RiskMDP, sample: Sample, steps: Steps) -> list[Match]:
    """For `distinct_steps`. A world may or may not add the terminal costs to its last steps."""
    rows = list(zip(*(column.tolist() for column in steps[1:-1]), strict=True))
    matches = [sample.tracker.match(*row) for row in rows]
    if not pays_at_end(problem):
        return matches
    is_last = (steps.stage >= 0) | steps.terminated | end_mask(problem)[steps.next_state]
    last = [row for row in np.flatnonzero(is_last).tolist() if matches[row].slots]
    with_terminal = functools.partial(sample.tracker.match, with_terminal=True)
    added = [with_terminal(*rows[row]) for row in last]
    readings = [matches[row] for row in last], added
    if sample.has_terminal_costs or _fits_better(
        problem, steps.pair[last], steps.times[last], *readings
    ):
        for row, match in zip(last, added, strict=True):
            matches[row] = match
    return matches


def _fits_better(
    problem: RiskMDP, pair: Array, times: Array, bare: list[Match], added: list[Match]
) -> bool:
    """Whether the terminal costs were added. No risk cost is explained away by a mere near miss."""
    own = steps_of(problem)

    def scores(matches: list[Match]) -> tuple[float, ...]:
        outcome = own.outcome_start[pair] + np.array([m.slots[0] for m in matches], np.int64)
        cost, risk_cost = np.array([(m.cost, m.risk_cost) for m in matches]).reshape(-1, 2).T
        is_exact = np.isclose(risk_cost, own.risk_cost[outcome], rtol=1e-6, atol=0)
        return (
            times @ is_exact,
            times @ np.nan_to_num(risk_cost),
            -times @ abs(cost - own.cost[outcome]),
        )

    return scores(added) > scores(bare)

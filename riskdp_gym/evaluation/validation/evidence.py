"""How well observed steps support what the interval assumes: that the model lists every outcome,
and that stages with the same data in the model are alike in the world.

Say that pair i has an outcome that is not listed with chance q_i, and showed none in n_i steps.
That has probability exp(-sum n_i q_i) at most, however the n_i were chosen. So with confidence
1 - delta,

    sum n_i q_i <= log(1 / delta).

An episode that visits pair i v_i times on average meets such an outcome with chance sum v_i q_i at
most. Under the limit above, that is largest when all of it goes to the pair with the largest
v_i / n_i. The visits are themselves bounded over all plausible laws. Whole episodes of the policy
itself need none of that: each is one trial.
"""

import math

import numpy as np

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, Layer
from riskdp_gym.evaluation.exact.recursions import backwards, total_named, visits
from riskdp_gym.evaluation.validation.intervals import largest_law, largest_start_mean, total_range
from riskdp_gym.evaluation.validation.tally import Tally
from riskdp_gym.limits.totals import Total, least_remaining, total_of
from riskdp_gym.model.dynamics import is_expectation, outcomes_of
from riskdp_gym.model.horizon import is_endless, is_undiscounted
from riskdp_gym.support.checks import Array
from riskdp_gym.support.paths import largest_total

_MOST_GROUPS = 48  # of pairs, each of which takes a pass; more would tighten the bound
_MOST_STAGE_GROUPS = 64
_FALSE_ALARMS = 1e-4  # the chance of finding that stages differ, where they do not


def chance_from_episodes(tally: Tally, episodes: int, delta: float) -> float:
    """At most this is the chance that an episode meets an outcome that is not listed."""
    return -math.expm1(-_log_level(tally, delta) / episodes)


def chance_from_steps(graph: Graph, tally: Tally, delta: float) -> float:
    """The same, from steps that any policy may have taken. With no horizon it is discounted."""
    level, steps = _log_level(tally, 0.75 * delta), _steps_by_pair(graph, tally)
    with np.errstate(divide="ignore"):
        unlisted = level / steps
    law, is_thin = largest_law(graph, tally.counts, 0.125 * delta), unlisted >= 1

    def largest(amount: Array) -> float:
        first = _met(graph, law, amount, is_thin)
        return largest_start_mean(graph, first, tally.start_counts, 0.125 * delta)

    # A thin pair may do anything. A group's sum of v_i / n_i is at least its largest.
    share = expected_visits(graph, tally) * np.where(is_thin, 0, unlisted)
    ranked = np.argsort(-share, kind="stable")[: np.count_nonzero(share)]
    chance = level / tally.start_counts.sum() if tally.start_counts.any() else 0.0
    for group in range(min(len(ranked), _MOST_GROUPS)):
        amount, own = np.zeros(len(steps)), ranked[group::_MOST_GROUPS]
        amount[own] = unlisted[own]
        chance = max(chance, largest(amount))
    return min(chance + largest(1.0 * is_thin), 1.0)


def unlisted_charge(graph: Graph, chance: float, high: float) -> float:
    """Under the expectation, what those episodes could add to the risk `high`, at the model's
    largest total. Under another measure, no such price holds.
    """
    if not is_expectation(graph.problem):
        return 0.0
    return unlisted_share(graph, "risk_cost", 1, chance, high)


def unlisted_share(graph: Graph, column: str, sign: int, chance: float, high: float) -> float:
    """The same for the mean total of any column times `sign`."""
    problem, starts = graph.problem, graph.world.starts
    listed = total_of(problem, column).times(sign)
    if is_undiscounted(problem):
        rows, is_start = outcomes_of(problem).rows(), np.isin(np.arange(problem.n_states), starts)
        most = largest_total(rows.state, rows.next_state, listed.amount, is_start)
    elif (column, sign) == ("risk_cost", 1):
        most = extremes_of(problem.replace(risk="worst")).largest_risk[0, starts].max()
    else:
        floor = least_remaining(problem, listed.times(-1))
        most = 0.0 if floor is None else -floor[0, starts].min()
    least = total_range(graph, total_named(graph, column).times(sign))[0]
    return float(max(min(chance * (most - least), most - high), 0.0))


def expected_visits(graph: Graph, tally: Tally) -> Array:
    """[pair], roughly. It is above 0 for every pair that the policy can use before the end."""
    widths = np.diff(graph.world.outcomes.outcome_start)
    totals = graph.world.outcomes.pair_sums(tally.counts)
    chosen = visits(graph, (tally.counts + 0.5) / np.repeat(totals + 0.5 * widths, widths))
    used = np.zeros(len(widths))
    for layer, own in zip(graph.layers, chosen, strict=True):
        np.add.at(used, layer.pair, (own + 1e-200) * graph.is_running(layer))
    return used


def differing_outcome(graph: Graph, tally: Tally, stage: Array, times: Array) -> int | None:
    """An outcome of a pair in use whose share of the pair's steps changes with the stage.

    Each stage, and each first run of stages, is tested against the rest by the likelihood ratio.
    """
    pair = graph.world.outcomes.pair_of(tally.step_outcome)
    rows = np.flatnonzero((stage >= 0) & np.isin(pair, graph.uncertain_pairs()))
    stages, group = np.unique(stage[rows], return_inverse=True)
    if len(stages) < 2:
        return None
    groups = min(len(stages), _MOST_STAGE_GROUPS)
    outcomes, first, column = np.unique(tally.step_outcome[rows], True, True)
    seen = np.zeros((groups, len(outcomes)))
    np.add.at(seen, (group * groups // len(stages), column), times[rows])
    _, begins, owner = np.unique(pair[rows[first]], True, True)
    steps = np.add.reduceat(seen, begins, axis=1)[:, owner]
    k, n = (np.vstack([own, own.cumsum(axis=0)]) for own in (seen, steps))
    ratio = _log_likelihood(k, n) + _log_likelihood(k[-1] - k, n[-1] - n)
    ratio = (ratio - _log_likelihood(k[-1], n[-1])).max(axis=0)
    is_clear = ratio.max() > math.log(2 * k.size / _FALSE_ALARMS)
    return int(outcomes[ratio.argmax()]) if is_clear else None


def _log_likelihood(k: Array, n: Array) -> Array:
    return np.sum([own * np.log(own.clip(1) / n.clip(1)) for own in (k, n - k)], axis=0)


def _log_level(tally: Tally, delta: float) -> float:
    """The sample itself chose the starts and ends that were added to the list. So the bound must
    hold for every such list at once, and those with more additions get less of `delta`.
    """
    if not tally.additions:
        return -math.log(0.9 * delta)
    return tally.additions * math.log(6 * len(tally.world.is_end)) - math.log(0.1 * delta)


def _steps_by_pair(graph: Graph, tally: Tally) -> Array:
    """After the end nothing more can happen, which is as good as endless data."""
    outcomes = graph.world.outcomes
    steps = outcomes.pair_sums(tally.counts)
    return np.where(graph.world.is_end[outcomes.pair_states()], np.inf, steps)


def _met(graph: Graph, law: EdgeLaw, amount: Array, stops: Array) -> Array:
    """For each start, the expected sum of `amount`, by pair, up to the first pair that `stops`."""
    problem, outcomes = graph.problem, graph.world.outcomes

    def combine(stage: int, layer: Layer, later: Array) -> tuple[Array, Array]:
        weight = law(layer, later) * ~stops[layer.pair[layer.choice]]
        own = amount[layer.pair] + np.bincount(layer.choice, weight * later)
        return np.bincount(layer.node, layer.weight * own), layer.weight[layer.choice] * weight

    discount = problem.risk_discount if is_endless(problem) else 1.0
    nothing = Total(np.zeros(len(outcomes.cost)), np.zeros(len(graph.world.is_end)), discount)
    values = backwards(graph, nothing, combine)
    return values.first + values.error

"""Confidence intervals from sampled counts and the list of possible outcomes alone.

For one set A of a pair's outcomes, seen in a share q of n draws, Ville's inequality with the
Krichevsky-Trofimov mixture gives

    n kl(q, P(A)) <= log(2 sqrt(n) / delta)

at all n at once, with probability 1 - delta. So n may be random. A measure is monotone and depends
only on the law, so the law that gives each set of worst outcomes its largest mass has the largest
risk.

Which sets are worst is unknown, but it is not random: it follows from the true values. If z is at
least the true z, more samples lie above any level in z than in truth, so a bound that holds for the
true sets carries over. Hence the union need cover only one chain of sets for each use of a pair,
where those are fewer than all of its sets.
"""

import math
from typing import Any

import numpy as np

from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, Layer
from riskdp_gym.evaluation.exact.recursions import Values, backwards, least_by_node, total_cost
from riskdp_gym.evaluation.validation.episode_intervals import mean_interval
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.horizon import is_endless, is_undiscounted, stages_until, weighted_stages
from riskdp_gym.support.checks import Array
from riskdp_gym.support.paths import largest_total

_NEWTON_STEPS = 8


def extreme_laws(graph: Graph, counts: Array, delta: float) -> tuple[EdgeLaw, EdgeLaw]:
    """The plausible laws that give the least, and the most, to whatever is summed along edges.

    The true total is between theirs, except with probability `delta`.
    """
    widths = np.diff(graph.world.outcomes.outcome_start)
    uses = np.bincount(
        np.concatenate([layer.pair for layer in graph.layers]), minlength=len(widths)
    )
    sets = np.minimum(2.0 ** np.minimum(widths - 1, 60) - 1, uses * (widths - 1))
    highest = _edge_law(counts, np.log(max(np.count_nonzero(sets), 1) * sets.clip(1) / delta))
    return lambda layer, z: highest(layer, -z), highest


def largest_law(graph: Graph, counts: Array, delta: float) -> EdgeLaw:
    """The second of `extreme_laws`, but for all totals at once: it covers every set."""
    widths = np.diff(graph.world.outcomes.outcome_start)
    return _edge_law(counts, _every_set(widths, delta / max(len(graph.uncertain_pairs()), 1)))


def largest_start_mean(graph: Graph, values: Array, counts: Array, delta: float) -> float:
    """Of the first nodes' `values`, over the plausible laws of the start. With no `counts`, that
    law is the model's.
    """
    z, law = values[: len(counts)], graph.world.start_law
    if counts.any():
        level = np.full(len(z), _every_set(len(z), delta))
        law = _tilted(np.zeros(len(z), np.int64), np.array([0, len(z)]), z, counts, level)
    return float(law @ z)


def _every_set(outcomes: Any, delta: float) -> Any:
    return (outcomes - 1) * math.log(2) - math.log(delta)


def _edge_law(counts: Array, log_level: Array) -> EdgeLaw:
    return lambda layer, z: _tilted(
        layer.choice,
        layer.edge_start,
        z,
        counts[layer.outcome],
        log_level[layer.pair[layer.choice]],
    )


def frequency_law(graph: Graph, counts: Array) -> EdgeLaw:
    """The share of each outcome in its pair. A pair that was never seen gets equal ones."""
    outcomes = graph.world.outcomes
    totals, widths = outcomes.pair_sums(counts), np.diff(outcomes.outcome_start)
    total, width = np.repeat(totals, widths), np.repeat(widths, widths)
    law = np.where(total > 0, counts / total.clip(1), 1 / width)
    return lambda layer, _: law[layer.outcome]


def cost_interval(graph: Graph, costs: Array, confidence: float) -> tuple[float, float]:
    """From the episodes' total costs."""
    least, most, rest = total_range(graph, total_cost(graph))
    low, high = mean_interval(costs - rest, costs + rest, least - rest, most + rest, 1 - confidence)
    # Sums taken in another order differ in their last bits.
    rounding = 1e-14 * weighted_stages(graph.problem) * max(abs(least), abs(most))
    return max(least, low) - rounding, min(most, high) + rounding


def total_range(graph: Graph, total: Total) -> tuple[float, float, float]:
    """The least and the most that an episode can total, and the most that a rollout leaves out."""

    if is_undiscounted(graph.problem):
        (layer,) = graph.layers
        links = (layer.node[layer.choice], layer.child)
        is_start = np.arange(len(layer.state)) < len(graph.world.starts)
        lowest, highest = (
            largest_total(*links, sign * total.amount[layer.outcome], is_start) for sign in (-1, 1)
        )
        return -lowest, highest, 0.0

    def extreme(sign: int) -> Values:
        def pick(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
            return least_by_node(layer.node[layer.choice], sign * onward, onward)

        return backwards(graph, total, pick)

    problem, low, high = graph.problem, extreme(1), extreme(-1)
    starts, largest = len(graph.world.starts), np.abs([low.first, high.first]).max()
    rest = total.discount ** stages_until(problem) * largest if is_endless(problem) else 0.0
    least, most = low.first[:starts].min() - low.error, high.first[:starts].max() + high.error
    return float(least), float(most), float(rest)


def _tilted(choice: Array, edge_start: Array, z: Array, counts: Array, log_level: Array) -> Array:
    """For each choice, the plausible law with the most mass on large z, seen or not."""
    order = np.lexsort((-z, choice))
    first, end = edge_start[:-1][choice], edge_start[1:][choice]
    running = np.append(0, np.cumsum(counts[order]))
    n, seen = running[end] - running[first], running[1:] - running[first]
    radius = (log_level + np.log(2 * np.sqrt(n.clip(1)))) / n.clip(1)

    # What is left for the outcomes after each one. An outcome that was seen keeps some mass.
    left, some = np.zeros(len(z)), seen < n
    left[some] = np.exp(-np.minimum(_largest_log_odds(seen[some] / n[some], radius[some]), 700))
    before = np.roll(left, 1)
    before[edge_start[:-1]] = 1  # so a pair that was never seen gives its largest z all
    law = np.empty(len(z))
    law[order] = np.maximum(before - left, 0)
    return law


def _largest_log_odds(share: Array, radius: Array) -> Array:
    """y = -log(1 - p) for the largest p with kl(share, p) <= radius.

    kl is convex in y, so Newton's steps from above stay above the root: each one is safe.
    """
    entropy = -share * np.log(np.maximum(share, 1e-300)) - (1 - share) * np.log1p(-share)
    y = (radius + entropy) / (1 - share)
    bernstein = share + np.sqrt(2 * share * radius) + 2 * radius
    y[bernstein < 1] = np.minimum(y[bernstein < 1], -np.log1p(-bernstein[bernstein < 1]))
    for _ in range(_NEWTON_STEPS):
        p = -np.expm1(-y)
        y -= ((1 - share) * y - share * np.log(p) - entropy - radius) / (1 - share / p)
    return y

"""Confidence intervals from sampled counts and the list of possible outcomes alone.

For one set A of a pair's outcomes, seen in a share q of n draws, Ville's inequality with the
Krichevsky-Trofimov mixture gives

    n kl(q, P(A)) <= log(2 sqrt(n) / delta)

at all n at once, with probability 1 - delta. So n may be random. A union over every pair and every
set (up to complements) bounds all of them together. A measure is monotone and depends only on the
law, so the law that gives each set of worst outcomes its largest mass has the largest risk.
"""

import math

import numpy as np

from riskdp_gym.evaluation.graph import EdgeLaw, Graph, Layer
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.support.checks import Array

_NEWTON_STEPS = 8


def extreme_laws(counts: Array, n_pairs: int, confidence: float) -> tuple[EdgeLaw, EdgeLaw]:
    """The plausible laws of least and of most risk.

    `n_pairs` counts the reachable pairs with several outcomes.
    """
    log_level = math.log(max(n_pairs, 1) / (1 - confidence))
    return (
        lambda layer, z: _tilted(layer, -z, counts, log_level),
        lambda layer, z: _tilted(layer, z, counts, log_level),
    )


def cost_interval(graph: Graph, costs: Array, confidence: float) -> tuple[float, float]:
    """Maurer and Pontil's empirical Bernstein bound.

    It knows the range of possible totals, so it allows for disasters that no episode met.
    """
    least, most = _cost_range(graph)
    n = len(costs)
    if n == 1:
        return least, most
    log_level = math.log(4 / (1 - confidence))
    margin = math.sqrt(2 * costs.var(ddof=1) * log_level / n)
    margin += 7 * (most - least) * log_level / (3 * (n - 1))
    # Sums taken in another order differ in their last bits.
    rounding = 1e-14 * graph.problem.horizon * max(abs(least), abs(most))
    mean = float(costs.mean())
    return max(least, mean - margin) - rounding, min(most, mean + margin) + rounding


def _cost_range(graph: Graph) -> tuple[float, float]:
    problem = graph.problem
    least = most = problem.terminal_cost[graph.final_state]
    for layer in reversed(graph.layers):
        first = layer.edge_start[np.searchsorted(layer.node, np.arange(len(layer.state)))]
        cost = outcomes_of(problem).cost[layer.outcome]
        least = np.minimum.reduceat(cost + problem.discount * least[layer.child], first)
        most = np.maximum.reduceat(cost + problem.discount * most[layer.child], first)
    return float(least.min()), float(most.max())


def _tilted(layer: Layer, z: Array, counts: Array, log_level: float) -> Array:
    """For each choice, the plausible law with the most mass on large z, seen or not."""
    order = np.lexsort((-z, layer.choice))
    first, end = layer.edge_start[:-1][layer.choice], layer.edge_start[1:][layer.choice]
    running = np.append(0, np.cumsum(counts[layer.outcome[order]]))
    n, seen = running[end] - running[first], running[1:] - running[first]
    width = end - first
    log_sets = (width - 1) * math.log(2) + np.log1p(-(0.5 ** np.maximum(width - 1, 1)))
    radius = (log_level + log_sets + np.log(2 * np.sqrt(n))) / n

    # What is left for the outcomes after each one. An outcome that was seen keeps some mass.
    left, some = np.zeros(len(z)), seen < n
    left[some] = np.exp(-np.minimum(_largest_log_odds(seen[some] / n[some], radius[some]), 700))
    before = np.roll(left, 1)
    before[layer.edge_start[:-1]] = 1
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

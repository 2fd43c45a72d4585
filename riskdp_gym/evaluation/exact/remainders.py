"""The least and the most that an episode can still add to a total, from each node."""

from typing import NamedTuple

import numpy as np

from riskdp_gym.evaluation.exact.graph import Graph, Layer
from riskdp_gym.evaluation.exact.recursions import backwards, least_by_node
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.horizon import is_endless, is_undiscounted
from riskdp_gym.support.checks import Array
from riskdp_gym.support.paths import largest_totals

_TINY = 1e-290


class Remainder(NamedTuple):
    """For each node of one stage, in the money of that stage."""

    least: Array
    most: Array


def remainders(graph: Graph, total: Total) -> list[Remainder]:
    """One for each stage and one for the horizon; with no horizon, one for all."""
    if is_endless(graph.problem):
        return [Remainder(-_most_endless(graph, total.times(-1)), _most_endless(graph, total))]
    last = total.terminal[graph.final_state]
    found = [Remainder(last, last)]
    for layer in reversed(graph.layers):
        first, amount = layer.node_start()[:-1], total.amount[layer.outcome]
        least, most = (discounted(later, total.discount)[layer.child] for later in found[-1])
        found.append(
            Remainder(
                np.minimum.reduceat(amount + least, first),
                np.maximum.reduceat(amount + most, first),
            )
        )
    return found[::-1]


def discounted(value: Array, discount: float | Array) -> Array:
    """The product, which keeps its sign where a long run of discounts would round it to 0."""
    return np.sign(value) * np.maximum(np.abs(value) * discount, _TINY)


def _most_endless(graph: Graph, total: Total) -> Array:
    (layer,) = graph.layers
    source = layer.node[layer.choice]
    if is_undiscounted(graph.problem):
        return largest_totals(source, layer.child, total.amount[layer.outcome], len(layer.state))

    def pick(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
        return least_by_node(source, -onward, onward)

    most = backwards(graph, total, pick)
    # A fixed point that depends only on zeros is exactly 0, and needs no room for an error.
    return np.where(most.first == 0, 0.0, most.first + most.error)

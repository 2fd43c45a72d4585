"""What a planner charged a policy for one of its limits.

The mean of a limit's charges is its statistic times its sign, with totals rounded against the
policy. So it bounds the true value, and it is the figure that the planner held within the limit.
"""

import math

import numpy as np

from riskdp_gym.evaluation.exact.graph import Graph, Layer
from riskdp_gym.evaluation.exact.recursions import backwards, start_mean
from riskdp_gym.limits.places import LimitPlaces
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array


def edge_charges(graph: Graph, number: int, stage: int, layer: Layer) -> Array:
    """[edge]: the charge for the policy's limit of this number."""
    places, node = _places(graph), layer.node[layer.choice]
    level = places.levels(layer.place)[number]
    charge = places.memories[number].step(stage, layer.state[node], level[node], layer.outcome)[1]
    return np.where(graph.world.is_end[layer.state[node]], 0.0, charge)


def final_charges(graph: Graph, number: int) -> Array:
    """[final node]: the charge at the horizon."""
    places = _places(graph)
    level = places.levels(graph.final_place)[number]
    return places.memories[number].finish(graph.final_state, level)


def start_charge(graph: Graph, number: int) -> float:
    """The mean of the charges that come before the first step."""
    return float(portable.dot(graph.world.start_law, _places(graph).start_charges(number)[1]))


def charged_bound(graph: Graph, limit: Limit) -> float:
    """A bound on the statistic times its sign, or inf if the policy was not made for it here."""
    model, world = graph.places.problem, graph.world
    statistics = [_without_bound(planned) for planned in graph.places.limits]
    is_model = world.follow is None and np.array_equal(world.starts, model.start_states)
    if not is_model or _without_bound(limit) not in statistics:
        return math.inf
    number = statistics.index(_without_bound(limit))
    discount = graph.places.memories[number].discount
    if is_endless(graph.problem):
        return start_charge(graph, number) + _endless_charges(graph, number, discount)
    value = final_charges(graph, number)
    for stage in reversed(range(len(graph.layers))):
        layer = graph.layers[stage]
        onward = edge_charges(graph, number, stage, layer) + discount * value[layer.child]
        value = np.bincount(layer.node[layer.choice], graph.edge_chances(layer) * onward)
    return start_charge(graph, number) + float(portable.dot(world.start_law, value))


def _endless_charges(graph: Graph, number: int, discount: float) -> float:
    (layer,) = graph.layers
    chances = graph.edge_chances(layer)

    def mean(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
        return np.bincount(layer.node[layer.choice], chances * onward), chances

    # A charge depends on the memory, so each edge stands for an outcome of its own.
    by_edge = graph._replace(layers=[layer._replace(outcome=np.arange(len(layer.child)))])
    charges = Total(edge_charges(graph, number, 0, layer), np.empty(0), discount)
    return start_mean(graph, backwards(by_edge, charges, mean))


def _places(graph: Graph) -> LimitPlaces:
    assert isinstance(graph.places, LimitPlaces)
    return graph.places


def _without_bound(limit: Limit) -> Limit:
    return limit._replace(text="", statistic="", bound=0.0)

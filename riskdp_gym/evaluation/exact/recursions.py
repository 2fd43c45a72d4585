"""Passes over an unrolled policy: stage by stage, or with no horizon to a fixed point."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.feasibility import TOLERANCE, needed_budgets
from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, Layer
from riskdp_gym.limits.totals import Total, total_of
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, measure_at
from riskdp_gym.model.horizon import is_endless, is_undiscounted, weighted_stages
from riskdp_gym.risk.native import rho
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.fixed_point import Image, fixed_point, linear_fixed_point


class Values(NamedTuple):
    first: Array  # for the first layer's nodes
    error: float  # none is further than this from the fixed point; 0 with a horizon


Combine = Callable[[int, Layer, Array], tuple[Array, Array]]
"""From a stage, its layer and each edge's amount + discounted child's value, to the nodes' values
and their derivatives in those."""


def total_named(graph: Graph, column: str) -> Total:
    if (amount := graph.world.further_costs.get(column)) is not None:
        return Total(amount, np.zeros(len(graph.world.is_end)), graph.problem.discount)
    return total_of(graph.problem, column, graph.world.outcomes, graph.world.horizon_costs)


def total_cost(graph: Graph) -> Total:
    return total_named(graph, "cost")


def total_risk_cost(graph: Graph) -> Total:
    return total_named(graph, "risk_cost")


def backwards(graph: Graph, total: Total, combine: Combine) -> Values:
    if not is_endless(graph.problem):
        value = total.terminal[graph.final_state]
        for stage in reversed(range(len(graph.layers))):
            layer = graph.layers[stage]
            z = total.amount[layer.outcome] + total.discount * value[layer.child]
            value = combine(stage, layer, z)[0]
        return Values(value, 0.0)

    (layer,) = graph.layers
    amount, source = total.amount[layer.outcome], layer.node[layer.choice]
    carried = total.discount * graph.is_running(layer)[layer.choice]

    def apply(value: Array) -> Image:
        later = carried * value[layer.child]
        new, weight = combine(0, layer, amount + later)
        size = np.bincount(source, weight * (np.abs(amount) + np.abs(later)))
        return Image(new, size, source, layer.child, carried * weight)

    return Values(*fixed_point(apply, np.zeros(len(layer.state)), total.discount))


def least_by_node(node: Array, score: Array, value: Array) -> tuple[Array, Array]:
    """For items sorted by node: the `value` of each node's least `score`, and 1 at that item."""
    first = np.flatnonzero(np.diff(node, prepend=-1))
    least = np.flatnonzero(score == np.minimum.reduceat(score, first)[node])
    chosen, is_chosen = least[np.diff(node[least], prepend=-1) > 0], np.zeros(len(node))
    is_chosen[chosen] = 1
    return value[chosen], is_chosen


def start_mean(graph: Graph, values: Values) -> float:
    return float(portable.dot(graph.world.start_law, values.first[: len(graph.world.starts)]))


def start_max(graph: Graph, values: Values) -> float:
    return float(values.first[np.flatnonzero(graph.world.start_law)].max())


def cost_values(graph: Graph, edge_law: EdgeLaw) -> Values:
    return mean_values(graph, total_cost(graph), edge_law)


def mean_values(graph: Graph, total: Total, edge_law: EdgeLaw) -> Values:
    def mean(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
        law = edge_law(layer, onward)
        terms = np.bincount(layer.choice, law * onward)
        return np.bincount(layer.node, layer.weight * terms), layer.weight[layer.choice] * law

    return backwards(graph, total, mean)


def expected_steps(graph: Graph) -> Values:
    """With no horizon, the discounted number of steps that are left."""
    (layer,), outcomes = graph.layers, graph.world.outcomes
    one = np.zeros(len(outcomes.cost))
    one[layer.outcome] = graph.is_running(layer)[layer.choice]
    return mean_values(graph, total_cost(graph)._replace(amount=one), graph.true_law)


def least_cost_values(graph: Graph) -> Values:
    """As if each node took the best of its choices."""

    def best(stage: int, layer: Layer, onward: Array) -> tuple[Array, Array]:
        law = graph.true_law(layer, onward)
        costs = np.bincount(layer.choice, law * onward)
        value, is_chosen = least_by_node(layer.node, costs, costs)
        return value, is_chosen[layer.choice] * law

    return backwards(graph, total_cost(graph), best)


def risk_values(graph: Graph, edge_law: EdgeLaw, tolerant: bool = False) -> Values:
    """A policy's own coin is averaged over: the measure covers only the outcomes.

    With `tolerant`, each stage gets the tolerance of the feasibility test, so the result is the
    least budget on which the environment could run this policy.
    """
    problem, outcomes = graph.problem, graph.world.outcomes
    scratch = np.empty((3, np.diff(outcomes.outcome_start).max()))

    def measure(stage: int, layer: Layer, z: Array) -> tuple[Array, Array]:
        if tolerant:
            risk_cost = outcomes.risk_cost[layer.outcome]
            z = z + TOLERANCE * (np.minimum(risk_cost, 0) + np.minimum(z - risk_cost, 0))
        risk, xi = np.empty(len(layer.node)), np.zeros(len(z))
        edges = layer.edge_start, z, edge_law(layer, z)
        _risks(dynamics_of(problem), stage, layer.state[layer.node], edges, (risk, xi), scratch)
        value = np.bincount(layer.node, layer.weight * (needed_budgets(risk) if tolerant else risk))
        return value, layer.weight[layer.choice] * xi

    return backwards(graph, total_risk_cost(graph), measure)


def expected_cost(graph: Graph, edge_law: EdgeLaw) -> float:
    """The mean of the discounted total, over the start states too."""
    return start_mean(graph, cost_values(graph, edge_law))


def nested_risk(graph: Graph, edge_law: EdgeLaw, tolerant: bool = False) -> float:
    """The largest nested risk over the start states."""
    return start_max(graph, risk_values(graph, edge_law, tolerant))


def is_within(graph: Graph, edge_law: EdgeLaw, risk: float, budget: float) -> bool:
    """Whether the nested `risk` keeps `budget`, with a tolerance at each stage and the start."""
    stages, (amount, terminal, _) = weighted_stages(graph.problem) + 1, total_risk_cost(graph)
    largest = stages * max(amount.max(), -amount.min(), np.abs(terminal).max())
    if not 0 < risk - budget <= 10 * stages * TOLERANCE * largest:  # no tolerance could decide it
        return risk <= budget
    return bool(needed_budgets(np.array(nested_risk(graph, edge_law, tolerant=True))) <= budget)


def visits_by_stage(
    graph: Graph, law: Array, stages: int, rest: float = 0.0
) -> Iterator[tuple[Layer, Array]]:
    """Each stage's layer, with the probability of each choice. `law` gives the outcomes'.

    With no horizon and no discount, it stops once all but the `rest` of the episodes are over.
    """
    reach = _at_start(graph)
    for layer in graph.path(stages):
        chosen = reach[layer.node] * layer.weight
        yield layer, chosen
        if is_undiscounted(graph.problem) and portable.dot(chosen, graph.is_running(layer)) <= rest:
            return
        reach = np.bincount(layer.child, chosen[layer.choice] * law[layer.outcome], len(reach))


def visits(graph: Graph, law: Array) -> list[Array]:
    """For each layer, the probability of each choice; with no horizon, its discounted sum."""
    if not is_endless(graph.problem):
        return [chosen for _, chosen in visits_by_stage(graph, law, len(graph.layers))]
    (layer,), discount = graph.layers, graph.problem.discount
    weight = discount * (layer.weight * graph.is_running(layer))[layer.choice] * law[layer.outcome]
    links = layer.child, layer.node[layer.choice], weight
    reach = linear_fixed_point(_at_start(graph), links, discount, enough=1e-14)
    return [reach.clip(0)[layer.node] * layer.weight]


def _at_start(graph: Graph) -> Array:
    reach = graph.world.start_law
    return np.pad(reach, (0, len(graph.layers[0].state) - len(reach)))


@kernel
def _risks(
    dynamics: Dynamics,
    stage: int,
    state: Array,
    edges: tuple[Array, Array, Array],
    out: tuple[Array, Array],
    scratch: Array,
) -> None:
    (start, z, p), (risk, xi) = edges, out
    for choice in range(len(risk)):
        count = 0
        for edge in range(start[choice], start[choice + 1]):
            if p[edge] > 0:  # an estimated law may rule outcomes out
                scratch[0, count], scratch[1, count] = z[edge], p[edge]
                count += 1
        measure = measure_at(dynamics, stage, state[choice])
        risk[choice], count = rho(measure, scratch[0], scratch[1], count, scratch[2]), 0
        for edge in range(start[choice], start[choice + 1]):
            if p[edge] > 0:
                xi[edge] = scratch[2, count]
                count += 1

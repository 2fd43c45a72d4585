"""A policy's exact cost and nested risk."""

from dataclasses import dataclass
from typing import Any

from riskdp_gym.evaluation.graph import Graph, expected_cost, nested_risk, unroll, visits


@dataclass(frozen=True)
class Evaluation:
    """The mean `cost` and largest nested `risk` over the start states, and the expected share of
    actions that the environment repairs.
    """

    cost: float
    risk: float
    projected_share: float


def evaluate(env: Any, policy: Any) -> Evaluation:
    """Exact values, by a backward pass over every augmented state that `policy` can reach.

    `policy` has stable-baselines3's `predict`, which is asked in batches with
    `deterministic=True`; or `action_probabilities`, if it is randomised; or it is a table.
    """
    return evaluate_graph(unroll(env, policy))


def evaluate_graph(graph: Graph) -> Evaluation:
    chosen = visits(graph, graph.world.outcomes.probability)
    repairs = sum(own @ layer.repaired for own, layer in zip(chosen, graph.layers, strict=True))
    cost, risk = expected_cost(graph, graph.true_law), nested_risk(graph, graph.true_law)
    return Evaluation(cost, risk, float(repairs) / graph.problem.horizon)

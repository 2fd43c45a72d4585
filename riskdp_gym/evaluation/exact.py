"""A policy's exact cost and nested risk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from riskdp_gym.evaluation.graph import Graph, expected_cost, nested_risk, unroll
from riskdp_gym.model.dynamics import outcomes_of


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
    problem = graph.problem
    law, start = (
        outcomes_of(problem).probability,
        problem.initial_distribution[problem.start_states],
    )
    cost = start @ expected_cost(graph)
    reach, repairs = start, 0.0
    for layer in graph.layers:
        chosen = reach[layer.node] * layer.weight
        repairs += chosen @ layer.repaired
        reach = np.bincount(layer.child, chosen[layer.choice] * law[layer.outcome])
    risk = nested_risk(graph, lambda layer, _: law[layer.outcome])
    return Evaluation(float(cost), risk, float(repairs) / problem.horizon)

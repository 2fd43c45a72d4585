"""A policy's exact cost and nested risk."""

import functools
from dataclasses import dataclass, replace
from typing import Any

from riskdp_gym.evaluation.exact.graph import Graph, unroll
from riskdp_gym.evaluation.exact.limit_values import charged_value, limit_value
from riskdp_gym.evaluation.exact.recursions import (
    cost_values,
    expected_steps,
    risk_values,
    start_max,
    start_mean,
    visits,
)
from riskdp_gym.limits.memory import Excess
from riskdp_gym.limits.origin import Extended, origin_of
from riskdp_gym.model.horizon import is_undiscounted


@dataclass(frozen=True)
class Evaluation:
    """A policy's exact values.

    Attributes:
        cost: the expected discounted total, averaged over the start states.
        risk: the nested risk; of several start states, the largest.
        projected_share: the expected share of actions that the environment projects. With no
            horizon, later ones are discounted.
        error: with no horizon, the values are fixed points, and neither is further than this from
            the true one. With a horizon it is 0.
        limits: in the environment of `planners.solve_within`, the value of each limit. It is exact,
            or rounded against the policy. Where that environment enforces its limit, `risk` is the
            part of its budget that is used.
    """

    cost: float
    risk: float
    projected_share: float
    error: float = 0.0
    limits: tuple[float, ...] = ()


def evaluate(env: Any, policy: Any) -> Evaluation:
    """A policy's exact cost and nested risk, with no sampling.

    It makes a backward pass over every augmented state that the policy can reach. With c the cost
    of an outcome, d its risk cost, and V' and R' the values after it:

        cost:  V = E[c + discount * V']
        risk:  R = measure(d + risk_discount * R')

    Args:
        env: one of our environments, with one budget. It may be in observation and action wrappers.
        policy: anything with stable-baselines3's `predict`, which is asked in batches with
            `deterministic=True`; or with `action_probabilities`, if it is randomised; or a table,
            as for `TablePolicy`.

    Returns:
        The cost, the risk and the share of projected actions.

    Raises:
        InputError: the policy is for another problem, grid or space, has memory, or is randomised
            without `action_probabilities`. Or `env` draws its budget from a range, or has a wrapper
            whose effect is unknown. Or there is no horizon and no discount, and the policy does not
            end with probability 1.
        InfeasibleActionError: the policy takes an infeasible action, and `on_infeasible` is
            "raise".
        TooLargeError: what the policy can reach would not fit in memory.

    Examples:
        >>> plan = planners.solve(rg.load_problem("paper"), regions=20)
        >>> env = gym.make("riskdp_gym/RiskConstrained-v0", budget=1.2, grid=plan.grid)
        >>> result = rg.evaluate(env, plan)
        >>> round(result.cost, 2), result.risk <= 1.2
        (8.57, True)
    """
    graph = unroll(env, policy, lifts=False)
    result, origin = evaluate_graph(graph), origin_of(graph.problem)
    if not isinstance(origin, Extended):
        return result
    values, lifted = [], functools.cache(lambda: unroll(env, policy))
    for number, memory in enumerate(origin.memories):
        value, sign = charged_value(graph, origin.extension, number), memory.limit.sign
        # A CVaR is below its charges unless the threshold is its own quantile.
        if isinstance(memory, Excess) or not memory.is_exact:
            value = sign * min(sign * value, sign * limit_value(lifted(), memory))
        values.append(value + 0.0)
    return replace(result, limits=tuple(values))


def evaluate_graph(graph: Graph) -> Evaluation:
    chosen, problem = visits(graph, graph.world.outcomes.probability), graph.problem
    projections = sum(
        own @ layer.projected for own, layer in zip(chosen, graph.layers, strict=True)
    )
    stages = sum(
        own @ graph.is_running(layer) for own, layer in zip(chosen, graph.layers, strict=True)
    )
    cost, risk = cost_values(graph, graph.true_law), risk_values(graph, graph.true_law)
    values = (
        start_mean(graph, cost),
        start_max(graph, risk),
        float(projections and projections / stages),
    )
    adds_up = float(expected_steps(graph).first.max()) if is_undiscounted(problem) else 1.0
    return Evaluation(*values, adds_up * max(cost.error, risk.error))

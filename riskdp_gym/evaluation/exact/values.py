"""A policy's exact cost and nested risk, and the value of each limit."""

from dataclasses import dataclass, field, replace
from typing import Any

from riskdp_gym.evaluation.exact.graph import Graph, graph_of
from riskdp_gym.evaluation.exact.limit_values import LimitValue, limit_value
from riskdp_gym.evaluation.exact.question import Limits, Policy, Question, Setting, question_of
from riskdp_gym.evaluation.exact.recursions import (
    cost_values,
    expected_steps,
    is_within,
    risk_values,
    start_max,
    start_mean,
    visits,
)
from riskdp_gym.evaluation.exact.world import model_world
from riskdp_gym.evaluation.policies.in_env import EnvPolicy
from riskdp_gym.limits.text import Limit, parse_limit
from riskdp_gym.model.horizon import is_undiscounted


@dataclass(frozen=True)
class Evaluation:
    """A policy's exact values. Printing one gives a report in words.

    Attributes:
        cost: the expected discounted total, averaged over the start states.
        risk: the nested risk; of several start states, the largest. In an environment that
            enforces a limit, it is the part of that environment's budget that is used.
        projected_share: the expected share of actions that the environment projects. With no
            horizon, later ones are discounted.
        error: with no horizon, the values are fixed points, and neither is further than this from
            the true one. With a horizon it is 0.
        limits: the value of each limit. Where it is known only within a range, this is the end that
            is worse for the limit.
        limit_ranges: for each limit, a low and a high end between which its true value lies. They
            are equal where it is exact.
        requirement: the texts of the limits, or the budget, or None if there was neither.
        holds: whether each limit holds, or whether the budget does. None stands for a limit whose
            bound lies within its range.
    """

    cost: float
    risk: float
    projected_share: float
    error: float = 0.0
    limits: tuple[float, ...] = ()
    limit_ranges: tuple[tuple[float, float], ...] = ()
    requirement: tuple[str, ...] | float | None = field(default=None, compare=False)
    holds: tuple[bool | None, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        lines = [f"The policy costs {self.cost:.7g} on average."]
        if isinstance(self.requirement, tuple):
            judged = zip(self.requirement, self.limit_ranges, self.holds, strict=True)
            lines += [f"  {spelled_limit(parse_limit(text), *rest)}." for text, *rest in judged]
        elif self.requirement is None:
            lines[0] += f" Its nested risk is {self.risk:.7g}."
        else:
            side = "within" if all(self.holds) else "above"
            budget = f"{side} the budget of {self.requirement:.7g}"
            lines[0] += f" Its nested risk is {self.risk:.7g}, {budget}."
        if self.projected_share:
            lines.append(f"The environment replaces {self.projected_share:.2%} of its actions.")
        return "\n".join(lines)


def spelled_limit(limit: Limit, ends: Any, holds: Any) -> str:
    """Such as "mean(energy) <= 40 holds, at 38.2"."""
    word = {True: "holds", False: "is broken", None: "is too close to call"}[holds]
    return f"{limit.text} {word}, at {spelled_range(limit, *ends)}"


def spelled_range(limit: Limit, low: float, high: float) -> str:
    if limit.spelled(low) == limit.spelled(high):
        return limit.spelled(high)
    return f"between {limit.spelled(low)} and {limit.spelled(high)}"


def evaluate(
    env: Setting, policy: Policy, *, limits: Limits | None = None, budget: float | None = None
) -> Evaluation:
    """A policy's exact cost and nested risk, and the value of any limits, with no sampling.

    It passes over every state, with the policy's memory, that the policy can reach. With c the cost
    of an outcome, d its risk cost, and V' and R' the values after it:

        cost:  V = E[c + discount * V']
        risk:  R = measure(d + risk_discount * R')

    A CVaR, or the chance that a total passes a level, needs the distribution of a total. Where that
    has too many values to list, the result is a range. It is refined to 0.1% of the value, as far
    as a few seconds of work allow, and for longer while it is wide or holds the limit's bound.

    Args:
        env: your problem. Or one of our environments, with one budget; it may be in observation and
            action wrappers.
        policy: with a problem, a function `rule(state)` or `rule(state, stage)` of your own values,
            a mapping from states to controls, a table as for `TablePolicy`, an agent that observes
            your environment, or a solution, plan or stored agent of `planners`. With an
            environment, a table, or anything with stable-baselines3's `predict`, which is asked in
            batches with `deterministic=True`; or with `action_probabilities`, if it is randomised.
        limits, budget: the requirement, as for `planners.solve_within`. By default it is the one
            that the policy or the environment was made for. Another one never changes the policy.

    Returns:
        The values, and whether the requirement holds.

    Raises:
        InputError: a rule fails or picks a control that is not allowed. Or the policy is for
            another horizon, grid or space, has memory, or is randomised without
            `action_probabilities`. Or `env` draws its budget from a range, or has a wrapper whose
            effect is unknown. Or there is no horizon and no discount, and the policy does not end
            with probability 1.
        InfeasibleActionError: the policy takes an infeasible action, and `on_infeasible` is
            "raise".
        TooLargeError: what the policy can reach would not fit in memory.

    Examples:
        >>> pump = rg.load_problem("pump", horizon=2, initial_state="worn")
        >>> print(rg.evaluate(pump, lambda state: "run", limits="cvar(risk_cost, 0.5) <= 7"))
        The policy costs 0.72 on average.
          cvar(risk_cost, 0.5) <= 7 is broken, at 7.2.
    """
    question = question_of(env, policy, limits, budget)
    return evaluate_question(question, graph_of(question))[0]


def evaluate_question(
    question: Question, graph: Graph, margin: float = 0.0
) -> tuple[Evaluation, list[LimitValue]]:
    """On the question's graph, which may be that of another world."""
    result = evaluate_graph(_as_enforced(question, graph))
    values = [limit_value(graph, limit, margin) for limit in question.limits]
    if values:
        result = replace(
            result,
            limits=tuple(value.safe_end for value in values),
            limit_ranges=tuple((value.low, value.high) for value in values),
            requirement=tuple(limit.text for limit in question.limits),
            holds=tuple(value.holds() for value in values),
        )
    elif question.budget is not None:
        holds = is_within(graph, graph.true_law, result.risk, question.budget)
        result = replace(result, requirement=question.budget, holds=(bool(holds),))
    return result, values


def _as_enforced(question: Question, graph: Graph) -> Graph:
    """An environment for limits measures its risk in the charges of its extended problem."""
    policy = question.policy
    if not isinstance(policy, EnvPolicy) or not policy.places.limits or graph.world.follow:
        return graph
    return graph_of(as_it_runs(policy))


def as_it_runs(policy: EnvPolicy) -> Question:
    """The policy on its environment's own problem and budget, even where those stand for limits."""
    plain = policy.not_lifted()
    return Question(plain, plain.problem, model_world(plain.problem), (), plain.budget)


def evaluate_graph(graph: Graph) -> Evaluation:
    cost, risk = cost_values(graph, graph.true_law), risk_values(graph, graph.true_law)
    adds_up = float(expected_steps(graph).first.max()) if is_undiscounted(graph.problem) else 1.0
    return Evaluation(
        cost=start_mean(graph, cost),
        risk=start_max(graph, risk),
        projected_share=_projected_share(graph),
        error=adds_up * max(cost.error, risk.error),
    )


def _projected_share(graph: Graph) -> float:
    if not graph.has_projections:
        return 0.0
    projections = steps = 0.0
    chosen = visits(graph, graph.world.outcomes.probability)
    for chances, layer in zip(chosen, graph.layers, strict=True):
        projections += chances[layer.projected].sum()
        steps += chances[graph.is_running(layer)].sum()
    return float(projections and projections / steps)

"""Checking the constraint by Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact import Evaluation, evaluate_graph
from riskdp_gym.evaluation.graph import Graph, is_within, nested_risk, unroll
from riskdp_gym.evaluation.intervals import cost_interval, extreme_laws
from riskdp_gym.evaluation.rollouts import roll_out, seeded
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.support.checks import Array, real_number, whole_number


@dataclass(frozen=True)
class Validation:
    """Estimates of the cost and the nested risk, each with an interval at `confidence`.

    Attributes:
        verdict: "satisfied" if the risk interval is within `budget`, "violated" if it is above
            it, and otherwise "inconclusive".
        exact: the values from the model's probabilities, which play no part in the verdict.
        exact_within_budget: whether the exact risk keeps the budget.
        topped_up: how many rarely visited (state, control) pairs were also sampled directly,
            until each had `least_samples`.
    """

    cost: float
    cost_interval: tuple[float, float]
    risk: float
    risk_interval: tuple[float, float]
    verdict: str
    budget: float
    confidence: float
    episodes: int
    exact: Evaluation
    exact_within_budget: bool
    topped_up: int
    least_samples: int

    def __str__(self) -> str:
        low, high = self.risk_interval
        sure = f"with {100 * self.confidence:g}% confidence"
        if self.verdict == "satisfied":
            finding = f"Satisfied: {sure}, the nested risk is at most {high:.6g}, within"
        elif self.verdict == "violated":
            finding = f"Violated: {sure}, the nested risk is at least {low:.6g}, above"
        else:
            finding = (
                f"Inconclusive: no breach was seen, and {sure} the nested risk is at most "
                f"{high - self.budget:.3g} above"
            )
        side = "within" if self.exact_within_budget else "above"
        text = (
            f"{finding} the budget of {self.budget:.6g}. "
            f"The exact nested risk is {self.exact.risk:.6g}, {side} the budget."
        )
        if self.verdict == "inconclusive" and self.exact_within_budget:
            text += (
                " Sampling cannot settle a risk this near its budget; more episodes narrow "
                "the interval."
            )
        if self.topped_up:
            text += (
                f" Direct draws topped up {self.topped_up:,} of the (state, control) pairs, the "
                f"rarely visited ones, to {self.least_samples:,} samples each."
            )
        return text


def validate(
    env: Any,
    policy: Any,
    episodes: int = 100_000,
    seed: int | None = 0,
    confidence: float = 0.95,
    budget: float | None = None,
) -> Validation:
    """Estimate the cost and nested risk of `policy` from rollouts, and judge the constraint.

    `budget` is only the threshold for the verdict; by default it is the environment's.
    """
    episodes, rng = whole_number(episodes, "episodes"), seeded(seed)
    require_confidence(confidence)
    graph = unroll(env, policy)
    budget = graph.budget if budget is None else real_number(budget, "budget")
    outcomes = outcomes_of(graph.problem)

    # A pair has one law at every budget and at all stages that share it, so its counts are pooled.
    simulation, counts = roll_out(graph, episodes, rng)
    pairs = np.unique(np.concatenate([layer.pair for layer in graph.layers]))
    widths = np.diff(outcomes.outcome_start)
    uncertain, least_samples = pairs[widths[pairs] > 1], max(100, episodes // 10)
    counts[outcomes.outcome_start[:-1][widths == 1]] = 1
    topped_up = _top_up(graph, counts, uncertain, least_samples, rng)
    law = counts / np.repeat(np.add.reduceat(counts, outcomes.outcome_start[:-1]).clip(1), widths)
    lowest, highest = extreme_laws(counts, len(uncertain), confidence)
    verdict = "inconclusive" if is_within(graph, lowest, budget) else "violated"
    exact = evaluate_graph(graph)
    return Validation(
        cost=float(simulation.costs.mean()),
        cost_interval=cost_interval(graph, simulation.costs, confidence),
        risk=nested_risk(graph, lambda layer, _: law[layer.outcome]),
        risk_interval=(nested_risk(graph, lowest), nested_risk(graph, highest)),
        verdict="satisfied" if is_within(graph, highest, budget) else verdict,
        budget=budget,
        confidence=confidence,
        episodes=episodes,
        exact=exact,
        exact_within_budget=is_within(
            graph, lambda layer, _: outcomes.probability[layer.outcome], budget
        ),
        topped_up=topped_up,
        least_samples=least_samples,
    )


def require_confidence(confidence: float) -> None:
    if not 0 < real_number(confidence, "confidence") < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}")


def _top_up(graph: Graph, counts: Array, pairs: Array, least: int, rng: np.random.Generator) -> int:
    """Rare branches weigh most in a risk, so sample thinly visited pairs directly."""
    outcomes = outcomes_of(graph.problem)
    missing = least - np.add.reduceat(counts, outcomes.outcome_start[:-1])
    thin = pairs[missing[pairs] > 0]
    for pair in thin:
        own = outcomes.of_pair(pair)
        counts[own] += rng.multinomial(missing[pair], outcomes.probability[own])
    return len(thin)

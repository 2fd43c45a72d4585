"""A policy in a world that is known only by its observed steps, whatever the requirement."""

import statistics
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, graph_of
from riskdp_gym.evaluation.exact.question import Question
from riskdp_gym.evaluation.exact.recursions import cost_values, expected_cost
from riskdp_gym.evaluation.running.observing import Sample
from riskdp_gym.evaluation.validation.evidence import (
    chance_from_episodes,
    chance_from_steps,
    differing_outcome,
)
from riskdp_gym.evaluation.validation.findings import most_needed, noise_remarks, outcome_name
from riskdp_gym.evaluation.validation.intervals import frequency_law, largest_start_mean
from riskdp_gym.evaluation.validation.tally import Matched, Tally
from riskdp_gym.model.horizon import is_endless, is_undiscounted
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note


class Counted(NamedTuple):
    """The policy unrolled among the observed outcomes, and how far their list can be trusted."""

    graph: Graph
    tally: Tally
    steps: int
    delta: float  # the chance with which an interval may miss; as much again is for the evidence
    unlisted_chance: float | None  # None if an outcome that the model lacks was seen
    has_evidence: bool  # that chance is small enough for a verdict of "satisfied"
    is_pooled_wrongly: bool  # stages that differ had to be counted together

    def findings(self, laws: tuple[EdgeLaw, EdgeLaw]) -> dict[str, Any]:
        """The fields of a `Validation` that do not depend on the requirement."""
        graph, tally, counts = self.graph, self.tally, self.tally.counts
        lacking = graph.lacking[np.argsort(-counts[graph.lacking], kind="stable")]
        lacks_evidence = self.unlisted_chance is not None and not self.has_evidence
        return {
            "cost": expected_cost(graph, frequency_law(graph, counts)),
            "cost_interval": _cost_interval(graph, tally, laws, self.delta),
            "episodes": 0,
            "exact": None,
            "exact_within_budget": None,
            "topped_up": 0,
            "least_samples": 0,
            "source": "log",
            "steps": self.steps,
            "unknown_outcomes": tuple(
                f"{outcome_name(graph, o, tally.reached[o])} (seen {counts[o]:,} times)"
                for o in lacking
            ),
            "most_needed": most_needed(graph, tally, laws, lacks_evidence),
            "unlisted_chance": self.unlisted_chance,
            "remarks": (*graph.world.remarks, *noise_remarks(graph, tally)),
        }


def count(question: Question, sample: Sample, confidence: float) -> Counted:
    graph, tally, is_pooled_wrongly = _unrolled(question, sample)
    delta, chance = (1 - confidence) / 2, None
    if not len(graph.lacking) and sample.whole_episodes:
        chance = chance_from_episodes(tally, sample.whole_episodes, 0.9 * delta)
    elif not len(graph.lacking):
        # A simulator whose episodes were cut gets the share that the first case left.
        left = 1 if sample.whole_episodes is None else 0.1
        chance = chance_from_steps(graph, tally, left * delta)
    has_evidence = chance is not None and chance <= 1 - confidence
    steps = int(sample.steps.times.sum())
    return Counted(graph, tally, steps, delta, chance, has_evidence, is_pooled_wrongly)


def with_amounts(graph: Graph, **amounts: Array) -> Graph:
    """The same graph, with other columns in its world's outcomes."""
    outcomes = graph.world.outcomes._replace(**amounts)
    return graph._replace(world=graph.world._replace(outcomes=outcomes))


def _unrolled(question: Question, sample: Sample) -> tuple[Graph, Tally, bool]:
    """The policy in the observed world, and whether that pools stages which differ."""
    problem = question.problem
    matched = Matched(problem, sample)
    tally = matched.tally()
    graph = graph_of(question, tally.world)
    if is_undiscounted(problem):
        _require_seen_endings(graph, tally)
    odd = differing_outcome(graph, tally, sample.steps.stage, sample.steps.times)
    if odd is None:
        return graph, tally, False
    what = "no verdict is possible" if is_endless(problem) else "each stage was counted on its own"
    remark = (
        "stages that are alike in the model differ in the world, as in how often "
        f"{outcome_name(graph, odd, tally.reached[odd])}; so {what}"
    )
    note(remark)
    if not is_endless(problem):
        tally = matched.tally(by_stage=True)
    remarks = *tally.world.remarks, f"S{remark[1:]}."
    return graph_of(question, tally.world._replace(remarks=remarks)), tally, is_endless(problem)


def _require_seen_endings(graph: Graph, tally: Tally) -> None:
    """Otherwise a law under which the policy never ends is plausible, and no interval is finite."""
    widths = np.diff(graph.world.outcomes.outcome_start)
    if (
        state := graph.stuck_state((tally.counts > 0) | np.repeat(widths == 1, widths))
    ) is not None:
        raise InputError(
            f"the policy can reach state {graph.world.labels[state]}, and the observed steps never "
            "show how it ends from there; collect more, or give a horizon or a discount"
        )


def _cost_interval(
    graph: Graph, tally: Tally, laws: tuple[EdgeLaw, EdgeLaw], delta: float
) -> tuple[float, float]:
    noisy = int(np.count_nonzero(tally.cost_error)) or 1
    spread = tally.cost_error * statistics.NormalDist().inv_cdf(1 - delta / (4 * noisy))

    def end(sign: float, law: EdgeLaw) -> float:
        values = cost_values(
            with_amounts(graph, cost=graph.world.outcomes.cost + sign * spread), law
        )
        return sign * largest_start_mean(graph, sign * values.first, tally.start_counts, delta / 2)

    return end(-1, laws[0]) + 0.0, end(1, laws[1])

"""Judging a nested budget, from the counts of outcomes."""

import dataclasses
from typing import Any

import numpy as np

from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, graph_of
from riskdp_gym.evaluation.exact.question import Question
from riskdp_gym.evaluation.exact.recursions import (
    expected_cost,
    is_within,
    nested_risk,
    risk_values,
    total_risk_cost,
)
from riskdp_gym.evaluation.exact.values import evaluate_question
from riskdp_gym.evaluation.running.observing import Episode, Sample, Simulator, log_sample
from riskdp_gym.evaluation.running.rollouts import roll_out
from riskdp_gym.evaluation.validation import counted_world
from riskdp_gym.evaluation.validation.episode_intervals import running_mean_interval
from riskdp_gym.evaluation.validation.episode_totals import EpisodeTotals
from riskdp_gym.evaluation.validation.evidence import (
    unlisted_charge,
)
from riskdp_gym.evaluation.validation.findings import (
    lacking_outcomes,
)
from riskdp_gym.evaluation.validation.intervals import (
    cost_interval,
    extreme_laws,
    frequency_law,
    total_range,
)
from riskdp_gym.evaluation.validation.posterior import approximate_interval
from riskdp_gym.evaluation.validation.verdict import Terms, Validation
from riskdp_gym.io.logs.reader import Log
from riskdp_gym.model.dynamics import is_expectation
from riskdp_gym.model.horizon import is_undiscounted
from riskdp_gym.support.checks import Array
from riskdp_gym.support.progress import Progress

_DIRECT_SAMPLES = 10**12
"""For each pair. A multinomial draw takes the same time at any size."""

_MOST_BATCHES = 10
_SAME = 1e-6  # a world may show its amounts with six digits, which must not make a violation


def from_log(question: Question, log: Log, terms: Terms) -> Validation:
    return _from_sample(question, log_sample(question.problem, log), None, terms)


def from_simulator(question: Question, simulator: Simulator, terms: Terms) -> Validation:
    episodes, batches = terms.episodes, _MOST_BATCHES if terms.margin else 1
    totals = None
    if is_expectation(question.problem):
        totals = EpisodeTotals(question, simulator.tracker, batches * episodes)

    def watch(episode: Episode) -> None:
        progress.advance()
        if totals:
            totals.add(episode)

    # The intervals hold at every sample size at once, so looking after each batch is sound.
    for batch in range(1, batches + 1):
        title = "Stepping the simulator"
        if batches > 1:
            title += f", batch {batch} of up to {batches}"
        with Progress(title, episodes) as progress:
            sample = simulator.run(episodes, watch)
        result = _from_sample(question, sample, totals, terms)
        if result.verdict != "inconclusive":
            break
    return dataclasses.replace(result, source="simulator", episodes=simulator.episodes)


def from_probabilities(question: Question, terms: Terms) -> Validation:
    graph, budget, rng = graph_of(question), _budget_of(question), terms.rng
    outcomes, exact = graph.world.outcomes, evaluate_question(question, graph)[0]
    # A pair has one law at every budget and at all stages that share it, so its counts are pooled.
    simulation, counts, *_ = roll_out(graph, terms.episodes, rng)
    steps, uncertain = int(counts.sum()), graph.uncertain_pairs()
    direct_draws = 0
    for rows in map(outcomes.of_pair, uncertain):
        missing = _DIRECT_SAMPLES - int(counts[rows].sum())
        counts[rows] += rng.multinomial(missing, outcomes.probability[rows])
        direct_draws += missing
    laws = extreme_laws(graph, counts, 1 - terms.confidence)
    result = _judge(graph, graph, laws, budget, terms)
    keeps = [
        is_within(graph, graph.true_law, exact.risk, budget + more) for more in (0, terms.margin)
    ]
    estimate = frequency_law(graph, counts)
    if is_undiscounted(graph.problem):  # totals may have no bound, so counts must serve here too
        cost = expected_cost(graph, estimate)
        interval = (expected_cost(graph, laws[0]), expected_cost(graph, laws[1]))
    else:
        cost = float(simulation.costs.mean())
        interval = cost_interval(graph, simulation.costs, terms.confidence)
    return Validation(
        **result,
        risk=nested_risk(graph, estimate),
        cost=cost,
        cost_interval=interval,
        episodes=terms.episodes,
        exact=exact,
        exact_within_budget=keeps[0],
        breached=not keeps[1] or (result["verdict"] == "violated" and not keeps[0]),
        topped_up=len(uncertain),
        least_samples=_DIRECT_SAMPLES,
        steps=steps,
        direct_draws=direct_draws,
        unknown_outcomes=lacking_outcomes(graph),
        remarks=graph.world.remarks,
    )


def _budget_of(question: Question) -> float:
    assert question.budget is not None
    return question.budget


def _from_sample(
    question: Question, sample: Sample, totals: EpisodeTotals | None, terms: Terms
) -> Validation:
    counted = counted_world.count(question, sample, terms.confidence)
    graph, tally = counted.graph, counted.tally
    share = counted.delta / 2 if totals else counted.delta  # The totals give an interval too.
    laws = extreme_laws(graph, tally.counts, share)

    # A start that the model has and the world has not yet shown may still occur.
    every_start = np.full(len(graph.world.starts), 1 / len(graph.world.starts))
    low = counted_world.with_amounts(graph, risk_cost=tally.least_risk_cost)
    most = counted_world.with_amounts(graph, risk_cost=tally.most_risk_cost)
    high = most._replace(world=most.world._replace(start_law=every_start))
    # Where risk costs are hidden, only the tally knows all outcomes that a step may have been.
    is_shown = not tally.is_hidden.any()
    by_start = start_intervals(low, high, totals, share) if totals and is_shown else None
    evidence = counted.has_evidence, counted.unlisted_chance
    result = _judge(low, high, laws, _budget_of(question), terms, *evidence, by_start)
    if counted.is_pooled_wrongly:
        result["verdict"] = "inconclusive"
    estimate = nested_risk(graph, frequency_law(graph, tally.counts))
    seed = int(terms.rng.integers(2**31))
    return Validation(
        **result,
        **counted.findings(laws),
        risk=float(np.clip(estimate, *result["risk_interval"])),
        breached=result["verdict"] == "violated",
        approximate_risk_interval=approximate_interval(
            low, most, tally.counts, terms.confidence, seed
        ),
    )


def _judge(
    low_graph: Graph,
    high_graph: Graph,
    laws: tuple[EdgeLaw, EdgeLaw],
    budget: float,
    terms: Terms,
    has_evidence: bool = True,
    unlisted_chance: float | None = None,
    by_start: Array | None = None,
) -> dict[str, Any]:
    """From the counts, and any intervals `by_start` from the totals. Only a list of outcomes that
    has evidence can show a budget kept.
    """
    starts, graphs = len(low_graph.world.starts), (low_graph, high_graph)
    counted = np.array([risk_values(*end).first[:starts] for end in zip(graphs, laws, strict=True)])
    ends = counted.copy()
    if by_start is not None:
        ends = np.array([np.maximum(ends[0], by_start[0]), np.minimum(ends[1], by_start[1])])
        # Intervals that disagree show a world that is no Markov chain on the model's states.
        is_odd = ends[0] > ends[1]
        ends[:, is_odd] = np.sort(np.vstack([counted, by_start]), axis=0)[[0, -1]][:, is_odd]
    judged = np.array([graph.world.start_law > 0 for graph in graphs])
    low, high = np.where(judged, ends, -np.inf).max(axis=1).tolist()
    by_counts = np.where(judged, counted, -np.inf).max(axis=1).tolist()
    charge = unlisted_charge(high_graph, unlisted_chance, high) if unlisted_chance else 0.0

    def keeps(side: int, end: float, most: float) -> bool:
        """The feasibility test's tolerance is worked out on the counts."""
        moved = end - by_counts[side] if end != by_counts[side] else 0.0
        return is_within(graphs[side], laws[side], by_counts[side], most - moved)

    verdict = "inconclusive"
    if has_evidence and keeps(1, high, budget + terms.margin - charge):
        verdict = "satisfied"
    elif not keeps(0, low, budget):
        verdict = "violated"
    return {
        "budget": budget,
        "margin": terms.margin,
        "confidence": terms.confidence,
        "risk_interval": (low, high + charge),
        "verdict": verdict,
    }


def start_intervals(low: Graph, high: Graph, totals: EpisodeTotals, delta: float) -> Array:
    """[low or high, start]: for the expected total risk cost, at every sample size at once.

    The graphs have the least and the largest risk costs of the observed world. A cut episode may
    have had any remainder that their paths allow.
    """
    least, _, below = total_range(low, total_risk_cost(low))
    _, most, above = total_range(high, total_risk_cost(high))
    seen, start = totals.ranges()[1], totals.start[: totals.episodes]
    is_cut = totals.is_cut[: totals.episodes]
    # Noise can send a policy down a path that the graphs lack.
    least, most = seen[1, ~is_cut].min(initial=least), seen[0, ~is_cut].max(initial=most)
    rest, starts = max(below, above), high.world.starts
    # A remainder is bounded by the model's amounts, which a world with others may pass.
    is_open = is_cut & (len(high.lacking) > 0 or not totals.shows_model_amounts(1))
    seen = np.where(is_open, [[least], [most]], seen)
    extent = float(least - rest), float(most + rest)
    lows = (seen[0] - rest - _SAME * np.abs(seen[0])).clip(*extent)
    highs = (seen[1] + rest).clip(*extent)
    ends = [
        running_mean_interval(lows[start == x], highs[start == x], *extent, delta / len(starts))
        for x in starts
    ]
    return np.transpose(ends)

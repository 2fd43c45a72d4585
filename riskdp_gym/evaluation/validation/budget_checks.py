"""Judging a nested budget, from the counts of outcomes."""

import dataclasses
import statistics
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, unroll
from riskdp_gym.evaluation.exact.recursions import (
    cost_values,
    expected_cost,
    is_within,
    nested_risk,
    risk_values,
    total_risk_cost,
)
from riskdp_gym.evaluation.exact.values import evaluate_graph
from riskdp_gym.evaluation.running.observing import Episode, Sample, Simulator, log_sample
from riskdp_gym.evaluation.running.rollouts import roll_out
from riskdp_gym.evaluation.validation.episode_intervals import running_mean_interval
from riskdp_gym.evaluation.validation.episode_totals import EpisodeTotals
from riskdp_gym.evaluation.validation.evidence import (
    chance_from_episodes,
    chance_from_steps,
    differing_outcome,
    unlisted_charge,
)
from riskdp_gym.evaluation.validation.findings import (
    lacking_outcomes,
    most_needed,
    noise_remarks,
    outcome_name,
)
from riskdp_gym.evaluation.validation.intervals import (
    cost_interval,
    extreme_laws,
    frequency_law,
    largest_start_mean,
    total_range,
)
from riskdp_gym.evaluation.validation.posterior import approximate_interval
from riskdp_gym.evaluation.validation.tally import Matched, Tally
from riskdp_gym.evaluation.validation.verdict import Validation
from riskdp_gym.io.logs.reader import Log
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.model.dynamics import is_expectation
from riskdp_gym.model.horizon import is_endless, is_undiscounted
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import Progress

_DIRECT_SAMPLES = 10**12
"""For each pair. A multinomial draw takes the same time at any size."""

_MOST_BATCHES = 10
_SAME = 1e-6  # a world may show its amounts with six digits, which must not make a violation


class Terms(NamedTuple):
    budget: float
    margin: float
    confidence: float


def from_log(env: Any, policy: Any, log: Log, terms: Terms, rng: np.random.Generator) -> Validation:
    return _from_sample(env, policy, log_sample(env.unwrapped.problem, log), None, terms, rng)


def from_simulator(
    env: Any,
    policy: Any,
    simulator: Simulator,
    terms: Terms,
    episodes: int,
    rng: np.random.Generator,
) -> Validation:
    problem, batches = env.unwrapped.problem, _MOST_BATCHES if terms.margin else 1
    totals = None
    if is_expectation(problem):
        totals = EpisodeTotals(origin_of(problem), simulator.tracker, batches * episodes)

    def watch(episode: Episode) -> None:
        progress.advance()
        if totals:
            totals.add(episode)

    # The intervals hold at every sample size at once, so looking after each batch is sound.
    for batch in range(1, batches + 1):
        title = "Stepping the simulator" + f", batch {batch} of up to {batches}" * (batches > 1)
        with Progress(title, episodes) as progress:
            sample = simulator.run(episodes, watch)
        result = _from_sample(env, policy, sample, totals, terms, rng)
        if result.verdict != "inconclusive":
            break
    return dataclasses.replace(result, source="simulator", episodes=simulator.episodes)


def from_probabilities(
    graph: Graph, terms: Terms, episodes: int, rng: np.random.Generator
) -> Validation:
    outcomes, exact = graph.world.outcomes, evaluate_graph(graph)
    # A pair has one law at every budget and at all stages that share it, so its counts are pooled.
    simulation, counts = roll_out(graph, episodes, rng)
    steps, uncertain = int(counts.sum()), graph.uncertain_pairs()
    direct_draws = 0
    for own in map(outcomes.of_pair, uncertain):
        missing = _DIRECT_SAMPLES - int(counts[own].sum())
        counts[own] += rng.multinomial(missing, outcomes.probability[own])
        direct_draws += missing
    laws = extreme_laws(graph, counts, 1 - terms.confidence)
    result = _judge(graph, graph, laws, terms)
    keeps = [
        is_within(graph, graph.true_law, exact.risk, terms.budget + more)
        for more in (0, terms.margin)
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
        episodes=episodes,
        exact=exact,
        exact_within_budget=keeps[0],
        breached=result["verdict"] == "violated" or not keeps[1],
        topped_up=len(uncertain),
        least_samples=_DIRECT_SAMPLES,
        steps=steps,
        direct_draws=direct_draws,
        unknown_outcomes=lacking_outcomes(graph),
        remarks=graph.world.remarks,
    )


def _from_sample(
    env: Any,
    policy: Any,
    sample: Sample,
    totals: EpisodeTotals | None,
    terms: Terms,
    rng: np.random.Generator,
) -> Validation:
    graph, tally, is_pooled_wrongly = _unrolled(env, policy, sample)
    counts, delta = tally.counts, (1 - terms.confidence) / 2  # half is for the evidence
    share = delta / 2 if totals else delta  # the counts and the totals each give an interval
    laws, estimate = extreme_laws(graph, counts, share), frequency_law(graph, counts)
    chance = None
    if not len(graph.lacking) and sample.whole_episodes:
        chance = chance_from_episodes(tally, sample.whole_episodes, 0.9 * delta)
    elif not len(graph.lacking):
        # A simulator whose episodes were cut gets the share that the first case left.
        left = 1 if sample.whole_episodes is None else 0.1
        chance = chance_from_steps(graph, tally, left * delta)
    has_evidence = chance is not None and chance <= 1 - terms.confidence

    # A start that the model has and the world has not yet shown may still occur.
    every_start = np.full(len(graph.world.starts), 1 / len(graph.world.starts))
    low = _with(graph, risk_cost=tally.least_risk_cost)
    high = _with(graph, every_start, risk_cost=tally.most_risk_cost)
    # Where risk costs are hidden, only the tally knows all outcomes that a step may have been.
    is_shown = not tally.is_hidden.any()
    by_start = start_intervals(low, high, totals, share) if totals and is_shown else None
    result = _judge(low, high, laws, terms, has_evidence, chance, by_start)
    if is_pooled_wrongly:
        result["verdict"] = "inconclusive"
    seed = int(rng.integers(2**31))
    lacking = graph.lacking[np.argsort(-counts[graph.lacking], kind="stable")]
    return Validation(
        **result,
        risk=float(np.clip(nested_risk(graph, estimate), *result["risk_interval"])),
        cost=expected_cost(graph, estimate),
        cost_interval=_cost_interval(graph, tally, laws, delta),
        episodes=0,
        exact=None,
        exact_within_budget=None,
        breached=result["verdict"] == "violated",
        topped_up=0,
        least_samples=0,
        source="log",
        steps=int(sample.steps.times.sum()),
        unknown_outcomes=tuple(
            f"{outcome_name(graph, o, tally.reached[o])} (seen {counts[o]:,} times)"
            for o in lacking
        ),
        approximate_risk_interval=approximate_interval(
            low, _with(graph, risk_cost=tally.most_risk_cost), counts, terms.confidence, seed
        ),
        most_needed=most_needed(graph, tally, laws, chance is not None and not has_evidence),
        unlisted_chance=chance,
        remarks=(*graph.world.remarks, *noise_remarks(graph, tally)),
    )


def _unrolled(env: Any, policy: Any, sample: Sample) -> tuple[Graph, Tally, bool]:
    """The policy in the observed world, and whether that pools stages which differ."""
    problem = env.unwrapped.problem
    matched = Matched(problem, sample)
    tally = matched.tally()
    graph = unroll(env, policy, tally.world)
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
    return unroll(env, policy, tally.world._replace(remarks=remarks)), tally, is_endless(problem)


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


def _with(graph: Graph, start_law: Array | None = None, **amounts: Array) -> Graph:
    world = graph.world._replace(outcomes=graph.world.outcomes._replace(**amounts))
    return graph._replace(world=world if start_law is None else world._replace(start_law=start_law))


def _cost_interval(
    graph: Graph, tally: Tally, laws: tuple[EdgeLaw, EdgeLaw], delta: float
) -> tuple[float, float]:
    noisy = int(np.count_nonzero(tally.cost_error)) or 1
    spread = tally.cost_error * statistics.NormalDist().inv_cdf(1 - delta / (4 * noisy))

    def end(sign: float, law: EdgeLaw) -> float:
        values = cost_values(_with(graph, cost=graph.world.outcomes.cost + sign * spread), law)
        return sign * largest_start_mean(graph, sign * values.first, tally.start_counts, delta / 2)

    return end(-1, laws[0]) + 0.0, end(1, laws[1])


def _judge(
    low_graph: Graph,
    high_graph: Graph,
    laws: tuple[EdgeLaw, EdgeLaw],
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
    own = np.where(judged, counted, -np.inf).max(axis=1).tolist()
    charge = unlisted_charge(high_graph, unlisted_chance, high) if unlisted_chance else 0.0

    def keeps(side: int, end: float, budget: float) -> bool:
        """The feasibility test's tolerance is worked out on the counts."""
        moved = end - own[side] if end != own[side] else 0.0
        return is_within(graphs[side], laws[side], own[side], budget - moved)

    verdict = "inconclusive"
    if has_evidence and keeps(1, high, terms.budget + terms.margin - charge):
        verdict = "satisfied"
    elif not keeps(0, low, terms.budget):
        verdict = "violated"
    return terms._asdict() | {"risk_interval": (low, high + charge), "verdict": verdict}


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

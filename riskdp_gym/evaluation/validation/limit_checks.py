"""Judging limits: from whole episodes, and a mean also from a log."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.distributions import tail_of
from riskdp_gym.evaluation.exact.graph import Graph, graph_of
from riskdp_gym.evaluation.exact.limit_values import column_of
from riskdp_gym.evaluation.exact.question import Question
from riskdp_gym.evaluation.exact.recursions import mean_values, start_mean, total_cost, total_named
from riskdp_gym.evaluation.exact.values import evaluate_question
from riskdp_gym.evaluation.exact.world import model_world, start_remark
from riskdp_gym.evaluation.running.observing import Simulator, log_sample
from riskdp_gym.evaluation.running.rollouts import roll_out
from riskdp_gym.evaluation.validation import counted_world
from riskdp_gym.evaluation.validation.counted_world import Counted
from riskdp_gym.evaluation.validation.episode_intervals import (
    chance_interval,
    mean_interval,
    tail_interval,
)
from riskdp_gym.evaluation.validation.episode_totals import EpisodeTotals
from riskdp_gym.evaluation.validation.evidence import unlisted_share
from riskdp_gym.evaluation.validation.findings import lacking_outcomes
from riskdp_gym.evaluation.validation.intervals import (
    extreme_laws,
    frequency_law,
    largest_start_mean,
    total_range,
)
from riskdp_gym.evaluation.validation.verdict import (
    LimitCheck,
    Terms,
    Validation,
    percent,
    worst_verdict,
)
from riskdp_gym.io.logs.reader import Log
from riskdp_gym.limits.rounding import allowance, passes
from riskdp_gym.limits.text import Limit, parse_limit
from riskdp_gym.limits.totals import Total
from riskdp_gym.model.dynamics import is_expectation
from riskdp_gym.model.named import OWN_COLUMNS
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import held_notes
from riskdp_gym.support.progress import Progress

_SHOWN_DIGITS = 1e-6  # A world may show its amounts with six digits.


class _Sample(NamedTuple):
    """Each episode's total lies between its `low` and `high`, and any total within `extent`."""

    low: Array
    high: Array
    extent: tuple[float, float]
    sizes: Array  # for each episode, the sum of the sizes of the amounts that it met


def from_probabilities(question: Question, terms: Terms) -> Validation:
    graph = graph_of(question)
    exact, values = evaluate_question(question, graph, terms.margin)
    simulation, counts, sizes, is_cut = roll_out(graph, terms.episodes, terms.rng)
    costs = _rolled_out(graph, total_cost(graph), simulation.costs, np.zeros(terms.episodes))
    samples = []
    for limit, totals, met in zip(graph.limits, simulation.limits, sizes, strict=True):
        if limit.kind == "visit":  # An episode that was left off might have made its visit later.
            samples.append(_Sample(totals, np.maximum(totals, is_cut), (0.0, 1.0), met))
        else:
            samples.append(_rolled_out(graph, column_of(graph, limit), totals, met))

    checks, is_breached = [], False
    for value, sample in zip(values, samples, strict=True):
        check = _check(graph, value.limit, sample, terms, has_evidence=True)
        known = {"exact": value.safe_end, "exact_range": (value.low, value.high)}
        checks.append(dataclasses.replace(check, holds=value.holds(), **known))  # type: ignore[arg-type]
        # The samples decide only what the range leaves open.
        within_margin = value.holds(terms.margin)
        is_breached |= check.verdict == "violated" if within_margin is None else not within_margin
    return dataclasses.replace(
        _result(checks, costs, terms),
        exact=exact,
        breached=is_breached,
        steps=int(counts.sum()),
        unknown_outcomes=lacking_outcomes(graph),
        remarks=graph.world.remarks,
    )


def _rolled_out(graph: Graph, total: Total, totals: Array, sizes: Array) -> _Sample:
    least, most, rest = total_range(graph, total)
    return _Sample(totals - rest, totals + rest, (least - rest, most + rest), sizes)


def from_log(question: Question, log: Log, terms: Terms) -> Validation:
    """Each mean is judged from the counts of outcomes, as a budget is under the expectation."""
    if not is_expectation(question.problem):
        with held_notes():  # They were given when the problem was made.
            question = question._replace(problem=question.problem.replace(risk="expectation"))
    counted = counted_world.count(question, log_sample(question.problem, log), terms.confidence)
    delta = counted.delta / len(question.limits)
    checks = [_counted_mean(counted, limit, delta, terms.margin) for limit in question.limits]
    laws = extreme_laws(counted.graph, counted.tally.counts, counted.delta)
    return Validation(**_of_checks(checks, terms), **counted.findings(laws))


def require_logged_mean(limit: Limit) -> None:
    way_out = "estimate a problem from the log (from_log), and give that as the world"
    if limit.kind != "mean":
        raise InputError(
            f"{limit.statistic} is judged from whole episodes of the policy itself, which a log "
            f"lacks; {way_out}"
        )
    if limit.subject not in OWN_COLUMNS:
        raise InputError(
            f"a log gives only the cost and the risk cost of a step, so it cannot judge "
            f"{limit.statistic}; give a problem or a simulator as the world"
        )


def _counted_mean(counted: Counted, limit: Limit, delta: float, margin: float) -> LimitCheck:
    graph, tally = counted.graph, counted.tally
    has_several_starts = np.count_nonzero(tally.start_counts) and len(tally.start_counts) > 1
    delta = delta / 2 if has_several_starts else delta  # Their law is then estimated too.
    highest = extreme_laws(graph, tally.counts, delta)[1]

    def total(sign: int) -> tuple[Graph, Total]:
        """The column times `sign`, with any risk cost that is not known at its worst."""
        amounts = tally.most_risk_cost if sign > 0 else tally.least_risk_cost
        worst = counted_world.with_amounts(graph, risk_cost=amounts)
        return worst, total_named(worst, limit.subject).times(sign)

    def largest(sign: int) -> float:
        values = mean_values(*total(sign), highest).first
        return largest_start_mean(graph, values, tally.start_counts, delta / 2)

    best, worst = -largest(-limit.sign), largest(limit.sign)
    if chance := counted.unlisted_chance:
        worst += unlisted_share(total(limit.sign)[0], limit.subject, limit.sign, chance, worst)
    frequencies, column = frequency_law(graph, tally.counts), total_named(graph, limit.subject)
    estimate = start_mean(graph, mean_values(graph, column, frequencies))
    met = start_mean(graph, mean_values(graph, column.sizes(), frequencies))

    interval = (best + 0.0, worst) if limit.sign > 0 else (-worst + 0.0, -best + 0.0)
    verdict = _verdict(limit, interval, met, margin, counted.has_evidence)
    is_noisy = limit.subject != "risk_cost" and tally.cost_error.any()
    if counted.is_pooled_wrongly or is_noisy:  # The interval is then only approximate.
        verdict = "inconclusive"
    return LimitCheck(limit.text, float(np.clip(estimate, *interval)), interval, verdict)


def from_simulator(question: Question, simulator: Simulator, terms: Terms) -> Validation:
    model = model_world(question.problem)
    graph = graph_of(question, model)
    totals = EpisodeTotals(question, simulator.tracker, terms.episodes)
    with Progress("Stepping the simulator", terms.episodes) as progress:
        for _ in range(terms.episodes):
            totals.add(simulator.episode())
            progress.advance()
    seen, remarks = totals.ranges(), list(totals.remarks())
    if len(starts := np.union1d(model.starts, totals.start)) > len(model.starts):
        remarks += start_remark(graph.problem, np.unique(totals.start), model.labels)
        law = np.full(len(starts), 1 / len(starts))  # only the range of the totals is needed
        graph = graph_of(question, model._replace(starts=starts, start_law=law))
    costs, _ = _within_range(graph, total_cost(graph), totals, seen, 0)
    # At most this is the chance that an episode leaves a range, if none did.
    unseen, checks = -math.expm1(math.log(1 - terms.confidence) / terms.episodes), []
    for column, limit in enumerate(graph.limits, 1):
        if limit.is_chance:  # It needs no range, and so nothing of the model.
            low, high = seen[column]
            sample = _Sample(low, high, (-math.inf, math.inf), totals.sizes[:, column])
            checks.append(_check(graph, limit, sample, terms, has_evidence=True))
            continue
        sample, fits = _within_range(graph, column_of(graph, limit), totals, seen, column)
        fits &= not totals.surprises
        checks.append(_check(graph, limit, sample, terms, fits and unseen <= 1 - terms.confidence))
        remarks.append(_range_remark(limit, sample.extent, fits, unseen, terms.confidence))
    result = _result(checks, costs, terms)
    return dataclasses.replace(
        result, source="simulator", steps=totals.steps, remarks=tuple(remarks)
    )


def _within_range(
    graph: Graph, total: Total, totals: EpisodeTotals, ranges: Array, column: int
) -> tuple[_Sample, bool]:
    """With the model's range, widened to all that was seen; and whether it needed no widening.

    The model's range also narrows that of a cut episode, but only of one that `follows_model`.
    """
    seen, sizes = ranges[column], totals.sizes[:, column]
    follows_model = totals.follows_model[:, column]
    least, most, rest = total_range(graph, total)
    shown = seen[:, ~follows_model]
    known = shown[np.isfinite(shown)]
    extent = float(known.min(initial=least)) - rest, float(known.max(initial=most)) + rest
    slack = _SHOWN_DIGITS * sizes[~follows_model] + rest
    fits = bool(np.all((shown >= least - slack) & (shown <= most + slack)))
    low, high = (seen[0] - rest).clip(*extent), (seen[1] + rest).clip(*extent)
    return _Sample(low, high, extent, sizes), fits


def _range_remark(
    limit: Limit, extent: tuple[float, float], fits: bool, unseen: float, confidence: float
) -> str:
    name, (least, most) = limit.statistic, extent
    if math.isinf(most if limit.sign > 0 else least):
        return (
            f"The totals have no bound, so no sample can show that {name} keeps its limit; give a "
            "problem as the world, or limit the chance that the total passes a level."
        )
    text = f"The interval for {name} assumes that every total is from {least:.6g} to {most:.6g}"
    if not fits:
        return f"{text}; but the world goes beyond the model, so the limit cannot be shown to hold."
    text += f", as in the model. One is outside that with a chance of at most {percent(unseen)}"
    if unseen <= 1 - confidence:
        return f"{text}."
    needed = math.ceil(math.log(1 - confidence) / math.log(confidence))
    return f"{text}, which is too much for a verdict; that takes {needed:,} episodes."


def _check(
    graph: Graph, limit: Limit, sample: _Sample, terms: Terms, has_evidence: bool
) -> LimitCheck:
    delta = (1 - terms.confidence) / len(graph.limits)
    low, high, (least, most), sizes = sample
    if limit.is_chance:
        if limit.kind == "total":
            low, high = np.sort([passes(limit, end, sizes) for end in (low, high)], axis=0)
        low, high = low > 0, high > 0
        estimate, met = float(low.mean() + high.mean()) / 2, 0.0
        interval = chance_interval(int(low.sum()), int(high.sum()), len(low), delta)
    elif limit.kind == "mean":
        estimate, met = _middle(low, high).mean(), float(sizes.mean())
        interval = mean_interval(low, high, least, most, delta)
    else:
        if limit.sign < 0:
            low, high, least, most = -high, -low, -most, -least
        ends = tail_interval(low, high, least, most, limit.tail, delta)
        interval = ends if limit.sign > 0 else (-ends[1], -ends[0])
        totals = _middle(low, high)
        worst = tail_of(totals, np.full(len(totals), 1 / len(totals)), limit.tail)
        estimate, met = limit.sign * worst.mean, float(sizes[totals >= worst.quantile].mean())
    verdict = _verdict(limit, interval, met, terms.margin, has_evidence)
    return LimitCheck(limit.text, float(estimate), interval, verdict)


def _verdict(
    limit: Limit, interval: tuple[float, float], met: float, margin: float, has_evidence: bool
) -> str:
    """`met` is the mean size of the amounts in the sampled episodes that make up the statistic.

    It says nothing of the episodes that were not sampled, so it cannot help to satisfy a limit.
    """
    best, worst = (limit.sign * (end - limit.bound) for end in interval[:: limit.sign])
    if has_evidence and worst <= margin + allowance(limit):
        return "satisfied"
    return "inconclusive" if best <= allowance(limit, met) else "violated"


def _middle(low: Array, high: Array) -> Array:
    """Of a range with one finite end, that end."""
    ends = np.array([low, high])
    is_finite = np.isfinite(ends)
    return np.where(is_finite, ends, 0).sum(axis=0) / is_finite.sum(axis=0).clip(1)


def _result(checks: Sequence[LimitCheck], costs: _Sample, terms: Terms) -> Validation:
    """From whole episodes."""
    holds = [check.holds for check in checks]
    return Validation(
        **_of_checks(checks, terms),
        cost=float(_middle(costs.low, costs.high).mean()),
        cost_interval=mean_interval(costs.low, costs.high, *costs.extent, 1 - terms.confidence),
        episodes=terms.episodes,
        exact=None,
        exact_within_budget=False if False in holds else None if None in holds else True,
        topped_up=0,
        least_samples=0,
    )


def _of_checks(checks: Sequence[LimitCheck], terms: Terms) -> dict[str, Any]:
    """The fields of a `Validation` that sum the limits up."""
    verdict = worst_verdict(check.verdict for check in checks)
    return {
        "risk": checks[0].estimate,
        "risk_interval": checks[0].interval,
        "budget": parse_limit(checks[0].limit).bound,
        "verdict": verdict,
        "breached": verdict == "violated",
        "limits": tuple(checks),
        "confidence": terms.confidence,
        "margin": terms.margin,
    }

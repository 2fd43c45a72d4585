"""Judging limits, from whole episodes."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import Graph, unroll
from riskdp_gym.evaluation.exact.limit_values import column_of, limit_value, passes
from riskdp_gym.evaluation.exact.recursions import total_cost
from riskdp_gym.evaluation.exact.values import Evaluation, evaluate, evaluate_graph
from riskdp_gym.evaluation.exact.world import World, start_remark
from riskdp_gym.evaluation.running.observing import Simulator
from riskdp_gym.evaluation.running.rollouts import roll_out
from riskdp_gym.evaluation.validation.episode_intervals import (
    chance_interval,
    mean_interval,
    tail_interval,
)
from riskdp_gym.evaluation.validation.episode_totals import EpisodeTotals
from riskdp_gym.evaluation.validation.findings import lacking_outcomes
from riskdp_gym.evaluation.validation.intervals import total_range
from riskdp_gym.evaluation.validation.verdict import LimitCheck, Validation, percent
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.text import parse_limit, parse_limits
from riskdp_gym.limits.totals import Total
from riskdp_gym.risk import CVaR
from riskdp_gym.support.checks import Array
from riskdp_gym.support.progress import Progress


class Terms(NamedTuple):
    episodes: int
    confidence: float
    margin: float


class _Sample(NamedTuple):
    """Each episode's total lies between its `low` and `high`, and any total within `extent`."""

    low: Array
    high: Array
    extent: tuple[float, float]


def with_bounds(memories: Sequence[Memory], limits: Any) -> Sequence[Memory]:
    """For judging by other limits, which differ from theirs only in their bounds."""
    if limits is None:
        return memories
    is_text = isinstance(limits, str | list | tuple)
    given = parse_limits(limits) if is_text else ()
    blank = {"text": "", "statistic": "", "bound": 0.0}
    own = [memory.limit._replace(**blank) for memory in memories]  # type: ignore[arg-type]
    if own != [limit._replace(**blank) for limit in given]:  # type: ignore[arg-type]
        raise InputError(
            "a policy within limits is judged by those, so it takes no threshold but their texts "
            "with other bounds, in their order"
        )
    judged = [copy.copy(memory) for memory in memories]
    for memory, limit in zip(judged, given, strict=True):
        memory.limit = limit
    return judged


def from_probabilities(
    env: Any,
    policy: Any,
    world: World | None,
    memories: Sequence[Memory],
    terms: Terms,
    rng: np.random.Generator,
) -> Validation:
    graph = unroll(env, policy, world)
    if world is None:
        exact = evaluate(env, policy)
    else:
        values = tuple(limit_value(graph, own) for own in memories)
        exact = dataclasses.replace(evaluate_graph(graph), limits=values)
    simulation, counts = roll_out(graph, terms.episodes, rng)
    samples = []
    for total, drawn in zip(_totals(graph), (simulation.costs, *simulation.limits), strict=True):
        least, most, rest = total_range(graph, total)
        samples.append(_Sample(drawn - rest, drawn + rest, (least - rest, most + rest)))
    checks = []
    for own, sample, value in zip(memories, samples[1:], exact.limits, strict=True):
        holds: bool | None = own.holds(value)
        if not holds and own.holds(limit_value(graph, own, against=False)):
            holds = None  # rounding the totals hides which it is
        check = _check(graph, own, sample, terms, has_evidence=True)
        checks.append(dataclasses.replace(check, exact=value, holds=holds))
    is_over = [
        check.holds is False and not own.holds(limit_value(graph, own, False), terms.margin)
        for own, check in zip(memories, checks, strict=True)
    ]
    return dataclasses.replace(
        _result(checks, samples[0], terms, exact, any(is_over)),
        source="model" if world is None else "problem",
        steps=int(counts.sum()),
        unknown_outcomes=lacking_outcomes(graph),
        remarks=graph.world.remarks,
    )


def from_simulator(
    env: Any, policy: Any, simulator: Simulator, memories: Sequence[Memory], terms: Terms
) -> Validation:
    graph = unroll(env, policy)
    model, totals = graph.world, EpisodeTotals(graph.origin, simulator.tracker, terms.episodes)
    with Progress("Stepping the simulator", terms.episodes) as progress:
        for _ in range(terms.episodes):
            totals.add(simulator.episode())
            progress.advance()
    seen, remarks = totals.ranges(), list(totals.remarks())
    if len(starts := np.union1d(model.starts, totals.start)) > len(model.starts):
        remarks += start_remark(graph.problem, np.unique(totals.start), model.labels)
        law = np.full(len(starts), 1 / len(starts))  # only the range of the totals is needed
        graph = unroll(env, policy, model._replace(starts=starts, start_law=law))
    columns = zip(_totals(graph), seen, totals.follows_model.T, strict=True)
    samples, checks = [_within_range(graph, *own) for own in columns], []
    # At most this is the chance that an episode leaves a range, if none did.
    unseen = -math.expm1(math.log(1 - terms.confidence) / terms.episodes)
    for own, (sample, fits), (low, high) in zip(memories, samples[1:], seen[1:], strict=True):
        if own.limit.is_chance:  # it needs no range, and so nothing of the model
            checks.append(_check(graph, own, sample._replace(low=low, high=high), terms, True))
            continue
        fits &= not totals.surprises
        checks.append(_check(graph, own, sample, terms, fits and unseen <= 1 - terms.confidence))
        remarks.append(_range_remark(own, sample.extent, fits, unseen, terms.confidence))
    result = _result(checks, samples[0][0], terms, None, False)
    return dataclasses.replace(
        result, source="simulator", steps=totals.steps, remarks=tuple(remarks)
    )


def _within_range(
    graph: Graph, total: Total, seen: Array, follows_model: Array
) -> tuple[_Sample, bool]:
    """With the model's range, widened to all that was seen; and whether it needed no widening.

    The model's range also narrows that of a cut episode, but only of one that `follows_model`.
    """
    least, most, rest = total_range(graph, total)
    own = seen[:, ~follows_model]
    known, slack = own[np.isfinite(own)], 1e-6 * np.abs(total.amount).max() + rest
    extent = float(known.min(initial=least)) - rest, float(known.max(initial=most)) + rest
    fits = bool(np.all((own >= least - slack) & (own <= most + slack)))
    return _Sample((seen[0] - rest).clip(*extent), (seen[1] + rest).clip(*extent), extent), fits


def _range_remark(
    memory: Memory, extent: tuple[float, float], fits: bool, unseen: float, confidence: float
) -> str:
    name, (least, most) = memory.limit.statistic, extent
    if math.isinf(most if memory.limit.sign > 0 else least):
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


def _totals(graph: Graph) -> list[Total]:
    return [total_cost(graph), *(column_of(graph, own) for own in graph.origin.memories)]


def _check(
    graph: Graph, memory: Memory, sample: _Sample, terms: Terms, has_evidence: bool
) -> LimitCheck:
    limit, delta = memory.limit, (1 - terms.confidence) / len(graph.origin.memories)
    low, high, (least, most) = sample
    if limit.is_chance:
        if limit.kind == "total":
            size = np.abs(column_of(graph, memory).amount).max()
            low, high = np.sort([passes(limit, own, size) for own in (low, high)], axis=0)
        low, high = low > 0, high > 0
        estimate = float(low.mean() + high.mean()) / 2
        interval = chance_interval(int(low.sum()), int(high.sum()), len(low), delta)
    elif limit.kind == "mean":
        estimate, interval = _middle(low, high).mean(), mean_interval(low, high, least, most, delta)
    else:
        if limit.sign < 0:
            low, high, least, most = -high, -low, -most, -least
        ends = tail_interval(low, high, least, most, limit.tail, delta)
        interval = ends if limit.sign > 0 else (-ends[1], -ends[0])
        estimate = limit.sign * CVaR(limit.tail).value(
            _middle(low, high), np.full(len(low), 1 / len(low))
        )
    best, worst = interval[:: limit.sign]
    verdict = "inconclusive" if memory.holds(best) else "violated"
    if has_evidence and memory.holds(worst, terms.margin):
        verdict = "satisfied"
    return LimitCheck(limit.text, float(estimate), interval, verdict)


def _middle(low: Array, high: Array) -> Array:
    """Of a range with one finite end, that end."""
    ends = np.array([low, high])
    is_finite = np.isfinite(ends)
    return np.where(is_finite, ends, 0).sum(axis=0) / is_finite.sum(axis=0).clip(1)


def _result(
    checks: Sequence[LimitCheck],
    costs: _Sample,
    terms: Terms,
    exact: Evaluation | None,
    is_over: bool,
) -> Validation:
    verdict = max(
        (own.verdict for own in checks), key=("satisfied", "inconclusive", "violated").index
    )
    holds = [own.holds for own in checks]
    return Validation(
        cost=float(_middle(costs.low, costs.high).mean()),
        cost_interval=mean_interval(costs.low, costs.high, *costs.extent, 1 - terms.confidence),
        risk=checks[0].estimate,
        risk_interval=checks[0].interval,
        verdict=verdict,
        budget=parse_limit(checks[0].limit).bound,
        exact=exact,
        exact_within_budget=False if False in holds else None if None in holds else True,
        topped_up=0,
        least_samples=0,
        breached=verdict == "violated" or is_over,
        limits=tuple(checks),
        **terms._asdict(),
    )

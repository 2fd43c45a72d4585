"""A policy's risk in models drawn from the counts. What comes of this is approximate.

Each pair's law is drawn from a Dirichlet distribution. Its weights are the counts, and half a step
for an *unseen* outcome: one as bad as the worst of the whole model, or of the pair's own if that is
worse. For one step that failed k times in n, the chance of failure is then Beta(k + 1/2, n - k).
"""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.evaluation.exact.graph import Graph, Layer
from riskdp_gym.evaluation.exact.recursions import total_risk_cost, visits
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    Dynamics,
    counts_of,
    dynamics_of,
    measure_at,
    outcomes_of,
    per_problem,
    resting_mask,
)
from riskdp_gym.model.ends import idle_states
from riskdp_gym.model.horizon import decision_stages, is_endless, next_stage
from riskdp_gym.risk.native import rho
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import kernel
from riskdp_gym.support.deadline import check_time
from riskdp_gym.support.fixed_point import Image, fixed_point

UNSEEN = 0.5
"""The steps that an unseen outcome counts for. More is safer, and makes every plan dearer."""

_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_BEYOND = 400, 20_000, 20  # the last: beyond a quantile
_QUICK_WORK, _FEWEST_QUICK = 1e7, 40  # edges in all draws, which take about half a second
_ENDLESS_WORK = 20  # passes that a fixed point is worth
_FEW_STEPS, _FEARED = 100, 2.0  # the second is about the 95% quantile of an unseen outcome's steps
_MOST_SWEEPS = 2000
_AT_ONCE = 2_000_000  # numbers in the largest array of a batch of draws
_ACCURACY = 2e-3  # of a fixed point, as a share of the values. The true error is far smaller


class Counts(NamedTuple):
    """Of a graph's world."""

    seen: Array  # [outcome]; the probabilities, for a pair that is known
    is_known: Array  # [pair]


class Summand(NamedTuple):
    """What the problem's measure is nested over, along a graph."""

    amount: list[Array]  # [layer][edge]
    unseen: list[Array]  # [layer][node]: the worst outcome's amount, with all that follows it
    terminal: Array  # [final node]
    discount: float


@per_problem
def counts_in(problem: RiskMDP) -> Counts:
    """For a problem that was counted from steps."""
    outcomes, counts = outcomes_of(problem), counts_of(problem)
    assert counts is not None
    first, state = outcomes.outcome_start[:-1], outcomes.pair_states()
    seen, is_known = counts.astype(float), outcomes.pair_sums(counts) == 0
    # A state that the log never leaves looks free. Each entry is one step of evidence for that.
    is_unleft = is_known & (idle_states(outcomes) & ~resting_mask(problem))[state]
    seen[first[is_unleft]] = np.bincount(outcomes.next_state, counts, problem.n_states)[
        state[is_unleft]
    ]
    is_known &= ~is_unleft
    widths = np.diff(outcomes.outcome_start)
    return Counts(np.where(np.repeat(is_known, widths), outcomes.probability, seen), is_known)


@per_problem
def worst_terms(problem: RiskMDP) -> Array:
    """[stage]: the largest d + h r' of any outcome. After a surprise a plan goes on by the safest
    controls, so r' is their risk from where the outcome leads.
    """
    rows, extremes = outcomes_of(problem).rows(), extremes_of(problem)
    largest, runs = np.full(problem.n_states, -np.inf), ~resting_mask(problem)[rows.state]
    np.maximum.at(largest, rows.next_state[runs], rows.risk_cost[runs])
    stages = decision_stages(problem)
    later = extremes.least_risk[[next_stage(problem, stage) for stage in range(stages)]]
    if counts_of(problem) is not None:
        _raise_for_thin_data(problem, largest, later)
    return np.asarray((largest + problem.risk_discount * later).max(axis=1))


def _raise_for_thin_data(problem: RiskMDP, largest: Array, later: Array) -> None:
    """The safest controls are often just the least tried. So give them unseen outcomes too."""
    outcomes, counts = outcomes_of(problem), counts_in(problem)
    safest = extremes_of(problem).safest_pair
    steps = outcomes.pair_sums(counts.seen)
    if not ((steps < _FEW_STEPS) & ~counts.is_known)[safest[: len(later)]].any():
        return
    model = np.append(counts.seen, _FEARED * ~counts.is_known)[None]
    states = np.arange(len(largest))
    scratch, h = np.empty((3, problem.max_outcomes + 1)), float(problem.risk_discount)
    sweeps = [0] * _MOST_SWEEPS if is_endless(problem) else range(len(later) - 1, 0, -1)
    for stage in sweeps:
        _, slot, outcome = outcomes.of_pairs(pair := safest[stage].astype(np.int64))
        start = np.append(np.flatnonzero(slot == 0), len(slot))
        links = states, states, pair, start, outcome, outcomes.next_state[outcome], 0.0 * states + 1
        worst = np.full(len(states), (largest + h * later[stage]).max())
        terms = outcomes.risk_cost[outcome], worst, later[stage][None], h
        out = np.zeros((1, len(states))), np.empty((0, 0))
        settings = stage, len(counts.seen), 1
        _back_up(dynamics_of(problem), links, settings, terms, model, out, scratch)
        before = later[max(stage - 1, 0)]
        value = np.where(resting_mask(problem), before, np.maximum(out[0][0], before))
        is_settled, before[:] = np.allclose(value, before, 1e-4, 0), value
        if is_settled and is_endless(problem):
            break


def risk_summand(graph: Graph) -> Summand:
    amount, terminal, discount = total_risk_cost(graph)
    layers = zip(graph.layers, worst_terms(graph.problem), strict=True)
    unseen = [np.full(len(layer.state), worst) for layer, worst in layers]
    amounts = [amount[layer.outcome] for layer in graph.layers]
    return Summand(amounts, unseen, terminal[graph.final_state], discount)


def draws_for(miss: float) -> int:
    """Enough for the quantile that this share of them is beyond."""
    return int(np.clip(_DRAWS_BEYOND / miss, _FEWEST_DRAWS, _MOST_DRAWS))


def quick_draws(graph: Graph, wanted: int) -> int:
    """Fewer on a large graph, for a figure that is only for information."""
    edges = sum(len(layer.child) for layer in graph.layers) + len(graph.world.outcomes.cost)
    work = edges * (_ENDLESS_WORK if is_endless(graph.problem) else 1)
    return int(np.clip(_QUICK_WORK / work, _FEWEST_QUICK, wanted))


def drawn_values(
    graph: Graph, counts: Counts, summand: Summand, draws: int, seed: int = 0, side: int = 1
) -> Array:
    """[draw, start]. With a `side` of -1, the unseen outcome is like its pair's best instead.

    One seed gives the same models for every policy in a world.
    """
    passes, starts = _Passes(graph, counts, summand, side), len(graph.world.starts)
    return np.concatenate([passes.first(laws)[:, :starts] for laws in passes.draw(draws, seed)])


def drawn_risks(graph: Graph, counts: Counts, draws: int, seed: int = 0, side: int = 1) -> Array:
    """[draw]: the largest nested risk over the start states."""
    values = drawn_values(graph, counts, risk_summand(graph), draws, seed, side)
    return np.asarray(values[:, graph.world.start_law > 0].max(axis=1))


def approximate_interval(
    low: Graph, high: Graph, seen: Array, confidence: float, seed: int
) -> tuple[float, float]:
    """For the nested risk, from a world's counts with its least and its largest risk costs."""
    outcomes, miss = high.world.outcomes, (1 - confidence) / 2
    is_over = high.world.is_end[outcomes.pair_states()]
    counts = Counts(seen + 1.0 * np.repeat(is_over, np.diff(outcomes.outcome_start)), is_over)
    draws, ends = quick_draws(high, draws_for(miss)), []
    for graph, side in ((low, -1), (high, 1)):
        risks = side * drawn_risks(graph, counts, draws, seed, side)
        end = np.quantile(risks, 1 - miss)
        if draws * miss < _DRAWS_BEYOND / 2:  # so few reach too short a way into the tail
            end = max(end, risks.mean() - statistics.NormalDist().inv_cdf(miss) * risks.std(ddof=1))
        ends.append(side * float(end) + 0.0)
    return ends[0], ends[1]


def doubts(graph: Graph, counts: Counts, summand: Summand) -> Array:
    """[pair], roughly how far its thin data could raise the result: its visits, times two standard
    errors of the mean of z and two steps of an unseen outcome.
    """
    passes, outcomes = _Passes(graph, counts, summand, 1), graph.world.outcomes
    steps, widths = outcomes.pair_sums(counts.seen), np.diff(outcomes.outcome_start)
    law = (counts.seen + 1e-9) / np.repeat(steps + 1e-9 * widths, widths)
    later, doubt = passes.later_values(), np.zeros(len(steps))
    for stage, (layer, used) in enumerate(zip(graph.layers, visits(graph, law), strict=True)):
        z = summand.amount[stage] + summand.discount * later[stage][layer.child]
        p, n = law[layer.outcome], steps[layer.pair] + 1
        mean, worst = np.bincount(layer.choice, p * z), summand.unseen[stage][layer.node]
        worst = np.maximum(worst, np.maximum.reduceat(z, layer.edge_start[:-1]))
        variance = np.bincount(layer.choice, p * (z - mean[layer.choice]) ** 2)
        np.add.at(doubt, layer.pair, used * 2 * (np.sqrt(variance / n) + (worst - mean) / n))
    return doubt * ~counts.is_known


class _Passes:
    """Backward passes in many models at once. A model is a row of weights: one for each outcome,
    and then one for each pair's unseen outcome.
    """

    def __init__(self, graph: Graph, counts: Counts, summand: Summand, side: int) -> None:
        self._graph, self._summand, self._side = graph, summand, side
        widths = np.diff(graph.world.outcomes.outcome_start)
        self._mean = np.append(counts.seen, UNSEEN * ~counts.is_known)
        self._is_known = np.append(np.repeat(counts.is_known, widths), counts.is_known)
        self._scratch, self._outcomes = np.empty((3, widths.max() + 1)), len(counts.seen)
        self._guess = np.zeros(len(graph.layers[0].state))
        if is_endless(graph.problem):
            self._guess = self._fixed_points(self._mean[None])[0]

    def draw(self, draws: int, seed: int) -> Iterator[Array]:
        rng, shape = np.random.default_rng(seed), self._mean * ~self._is_known
        widest = max(len(shape), *(len(layer.child) for layer in self._graph.layers))
        for done in range(0, draws, batch := max(_AT_ONCE // widest, 1)):
            weights = rng.standard_gamma(shape, (min(batch, draws - done), len(shape)))
            yield np.where(self._is_known, self._mean, weights)

    def first(self, models: Array) -> Array:
        """[model, node of the first layer]."""
        if is_endless(self._graph.problem):
            return self._fixed_points(models)
        value = np.tile(self._summand.terminal, (len(models), 1))
        for stage in reversed(range(len(self._graph.layers))):
            value = self._back_up(stage, models, value, np.empty((0, 0)))
        return value

    def later_values(self) -> list[Array]:
        """For each layer, those of its children in the mean model."""
        if is_endless(self._graph.problem):
            return [self._guess]
        values = [self._summand.terminal[None] + 0.0]
        for stage in range(len(self._graph.layers) - 1, 0, -1):
            values.append(self._back_up(stage, self._mean[None], values[-1], np.empty((0, 0))))
        return [own[0] for own in reversed(values)]

    def _fixed_points(self, models: Array) -> Array:
        """All models are one system, whose links stay within each."""
        (layer,), (amount,) = self._graph.layers, self._summand.amount
        nodes, discount = len(layer.state), self._summand.discount
        shift = nodes * np.arange(len(models))[:, None]
        source, target = (layer.node[layer.choice] + shift).ravel(), (layer.child + shift).ravel()
        runs = ~self._graph.world.is_end[layer.state]
        carried, largest = discount * runs[layer.node[layer.choice]], np.abs(amount).max()

        def apply(value: Array) -> Image:
            slope = np.zeros((len(models), len(amount)))
            new = (self._back_up(0, models, value.reshape(-1, nodes), slope) * runs).ravel()
            return Image(new, np.abs(new) + largest, source, target, (carried * slope).ravel())

        enough = _ACCURACY * np.abs(self._guess).max() * (1 if discount < 1 else 1e-3)
        start = np.tile(self._guess, len(models))
        return fixed_point(apply, start, discount, enough)[0].reshape(-1, nodes)

    def _back_up(self, stage: int, models: Array, later: Array, slope: Array) -> Array:
        check_time()
        layer, summand = self._graph.layers[stage], self._summand
        value = np.zeros((len(models), len(layer.state)))
        terms = summand.amount[stage], summand.unseen[stage], later, float(summand.discount)
        settings = stage, self._outcomes, self._side
        dynamics = dynamics_of(self._graph.problem)
        _back_up(dynamics, _links(layer), settings, terms, models, (value, slope), self._scratch)
        return value


def _links(layer: Layer) -> tuple[Array, ...]:
    """In one layout, so that the kernel is compiled once."""
    whole = layer.state[layer.node], layer.node, layer.pair, layer.edge_start, layer.outcome
    numbers = (np.array(own, np.int64) for own in (*whole, layer.child))
    return *numbers, np.array(layer.weight, float)


@kernel
def _back_up(
    dynamics: Dynamics,
    links: tuple[Array, ...],
    settings: tuple[int, int, int],
    terms: tuple[Array, Array, Array, float],
    models: Array,
    out: tuple[Array, Array],
    scratch: Array,
) -> None:
    """Each model's values of one layer; and if there is room, their slopes in each edge's z."""
    state, node, pair, start, outcome, child, share = links
    stage, outcomes, side = settings
    amount, unseen, later, discount = terms
    value, slope = out
    z, p, xi = scratch[0], scratch[1], scratch[2]
    for choice in range(len(node)):
        measure = measure_at(dynamics, stage, state[choice])
        for model in range(len(models)):
            count, total, far, farthest = 0, 0.0, -1, -side * np.inf
            for edge in range(start[choice], start[choice + 1]):
                own = amount[edge] + discount * later[model, child[edge]]
                if side * own > side * farthest:
                    far, farthest = edge, own
                weight = models[model, outcome[edge]]
                if weight > 0:
                    z[count], p[count] = own, weight
                    count, total = count + 1, total + weight
            if side > 0 and unseen[node[choice]] > farthest:
                far, farthest = -1, unseen[node[choice]]
            listed, weight = count, models[model, outcomes + pair[choice]]
            if weight > 0:
                z[count], p[count] = farthest, weight
                count, total = count + 1, total + weight
            if measure.most_density == 1 and not len(slope):  # the expectation needs no call
                mean = 0.0
                for j in range(count):
                    mean += p[j] * z[j]
                value[model, node[choice]] += share[choice] * mean / total
                continue
            for j in range(count):
                p[j] /= total
            value[model, node[choice]] += share[choice] * rho(measure, z, p, count, xi)
            if len(slope):
                j = 0
                for edge in range(start[choice], start[choice + 1]):
                    if models[model, outcome[edge]] > 0:
                        slope[model, edge] = share[choice] * xi[j]
                        j += 1
                if count > listed and far >= 0:
                    slope[model, far] += share[choice] * xi[listed]

"""From observed steps to a world: the model's outcomes and any others, with their counts.

A risk cost may be known only within a range, as where noise hides which outcome occurred. Then the
low end of the interval takes the least, and the high end the most.
"""

from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.envs.tracker import NOWHERE, Match
from riskdp_gym.evaluation.exact.world import World, end_remark, start_remark
from riskdp_gym.evaluation.running.observing import Sample, Steps
from riskdp_gym.evaluation.validation.matching import distinct_steps, match_steps
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, horizon_costs, steps_of
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.model.outcomes import Outcomes, run_starts
from riskdp_gym.support.checks import Array, require_memory

_MOST_VALUES = 32  # of one outcome's risk cost; more are pooled in this many ranges


class Tally(NamedTuple):
    """A world whose probabilities are unknown. Its last state stands for every ending."""

    world: World  # with the mean of each observed amount
    counts: Array  # [outcome]
    least_risk_cost: Array
    most_risk_cost: Array
    is_hidden: Array  # the risk cost was not observed, and outcomes that differ in it fit
    cost_error: Array  # the standard error of a noisy cost's mean
    reached: Array  # the next state, as the model names it
    start_counts: Array  # for each of the world's starts; all 0 if it does not show them
    additions: int  # starts and ends that the model lacks
    step_outcome: Array  # [step]; -1 if it was not counted


class _Items(NamedTuple):
    """Steps, and listed outcomes that may not have occurred. The first five are their kind."""

    pair: Array
    slots: Array  # a position in the list of sets of slots
    reached: Array
    ends: Array
    is_surprise: Array
    risk_cost: Array
    least: Array
    most: Array
    is_hidden: Array
    cost: Array
    noise: Array  # the cost, less the model's
    times: Array

    def take(self, rows: Array) -> "_Items":
        return _Items(*(column[rows] for column in self))


class Matched:
    """A sample, with each step matched by its tracker."""

    def __init__(self, problem: RiskMDP, sample: Sample) -> None:
        self._problem, self._sample, self._own = problem, sample, steps_of(problem)
        self._slots: dict[tuple[int, ...], int] = {
            (slot,): slot for slot in range(problem.max_outcomes)
        }
        discounts = np.array([[problem.discount], [problem.risk_discount]])
        self._on_ending = discounts * (problem.terminal_cost, problem.terminal_risk_cost)
        distinct, kind = distinct_steps(problem, sample.steps)
        items = self._items(distinct, match_steps(problem, sample, distinct))
        self._seen = items.take(kind)._replace(times=sample.steps.times)

    def tally(self, by_stage: bool = False) -> Tally:
        """Stages with the same data in the model are counted together, unless `by_stage`."""
        problem, own, stage = self._problem, self._own, self._sample.steps.stage
        stage_table, tables = own.stage_table, np.arange(len(own.pair_start))
        table = own.table_of(self._seen.pair)
        if by_stage:
            stage_table, table = np.arange(decision_stages(problem)), stage
            tables = own.stage_table[stage_table.clip(max=len(own.stage_table) - 1)]
            size = 400.0 * len(tables) * len(own.cost) / len(own.pair_start)
            require_memory(size, "counting the stages apart", "the horizon")
        # Each table gets one more pair, for the state that stands for every ending.
        spans = own.pair_start[tables][:, [0, -1]]
        source = np.concatenate([np.append(np.arange(*span), -1) for span in spans])
        shift = np.append(0, np.flatnonzero(source < 0)[:-1] + 1) - spans[:, 0]
        pair_start = np.column_stack([own.pair_start[tables], spans[:, 1] + 1]) + shift[:, None]

        counted = np.flatnonzero((table >= 0) & (table < len(tables)))
        seen = self._seen.take(counted)
        seen = seen._replace(pair=seen.pair + shift[table[counted]])
        pooled, error, number = _pooled(seen, self._listed(source))
        step_outcome = np.full(len(stage), -1)
        step_outcome[counted] = number[: len(counted)]
        outcomes = Outcomes(
            stage_table,
            pair_start,
            np.where(source < 0, 0, own.pair_control[source]),
            np.searchsorted(pooled.pair, np.arange(len(source) + 1)),
            np.where(pooled.ends, problem.n_states, pooled.reached),
            np.full(len(pooled.pair), np.nan),
            pooled.cost,
            pooled.risk_cost,
            np.empty((len(pooled.pair), 0)),  # a sample has no extra costs
        )
        world = self._world(outcomes, pooled)
        additions = len(world.starts) - len(problem.start_states)
        additions += int((self._ends_in & ~end_mask(problem)).sum())
        amounts = pooled.times, pooled.least, pooled.most, pooled.is_hidden, error, pooled.reached
        return Tally(world, *amounts, self._sample.starts[world.starts], additions, step_outcome)

    def _world(self, outcomes: Outcomes, pooled: _Items) -> World:
        problem, counts, slots = self._problem, self._sample.starts, list(self._slots)
        law = counts / counts.sum() if counts.any() else problem.initial_distribution
        starts = np.union1d(problem.start_states, np.flatnonzero(counts))
        remarks = end_remark(problem, np.flatnonzero(self._passes_end))
        if len(starts) > len(problem.start_states):
            remarks += start_remark(problem, np.flatnonzero(counts), problem.state_labels)

        def follow(model_pair: int, pair: int) -> list[tuple[tuple[int, ...], bool]]:
            rows = outcomes.of_pair(pair)
            fitting = [slots[number] for number in pooled.slots[rows].tolist()]
            return list(zip(fitting, pooled.is_surprise[rows].tolist(), strict=True))

        return World(
            outcomes,
            np.pad(horizon_costs(problem), ((0, 0), (0, 1))),
            np.append(end_mask(problem), True),
            starts,
            law[starts],
            (*problem.state_labels, "a state that the model lacks"),
            follow,
            tuple(remarks),
        )

    def _items(self, steps: Steps, matches: list[Match]) -> _Items:
        """One for each distinct step. This also finds the states in which the world ends."""
        problem, own = self._problem, self._own
        first = own.outcome_start[steps.pair]
        outcome = first + np.array([(match.slots or (0,))[0] for match in matches], np.int64)
        is_listed = np.array([bool(match.slots) for match in matches], bool)
        reached = np.where(is_listed, own.next_state[outcome], steps.next_state)
        ends = self._find_ends(steps, reached)

        noisy = {(p, m.reachable) for p, m in zip(steps.pair, matches, strict=True) if m.is_noisy}
        ranges: dict[tuple[object, ...], tuple[float, float]] = {}
        columns = np.zeros((7, len(matches)))
        for row, (pair, match) in enumerate(zip(steps.pair.tolist(), matches, strict=True)):
            is_hidden = match.risk_cost != match.risk_cost
            # Among noisy costs, one that equals the model's proves nothing.
            slots = (
                match.reachable if is_hidden and (pair, match.reachable) in noisy else match.slots
            )
            key = pair, slots, reached.item(row), ends.item(row)
            if key not in ranges:
                ranges[key] = self._risk_range(*key)
            known = self._slots.setdefault(match.slots, len(self._slots))
            columns[:, row] = known, match.is_surprise, match.is_noisy, *match[-2:], *ranges[key]
        number, is_surprise, is_noisy, cost, observed, least, most = columns

        terminal = (ends & (reached != NOWHERE)) * self._on_ending[:, reached]
        observed = observed + terminal[1]
        is_hidden = np.isnan(observed)
        risk_cost = np.where(is_hidden, most, observed)
        # An outcome's listed risk cost is allowed for beside a lower one, or a rounded one.
        is_own = (is_surprise > 0) & ~is_hidden
        least = np.where(is_hidden, least, np.where(is_own, observed, np.minimum(observed, most)))
        most = np.where(is_own, observed, np.maximum(most, risk_cost))
        is_hidden &= least < most
        is_lost = ~is_listed & ~steps.terminated & (reached == NOWHERE)
        least += is_lost * min(extremes_of(problem).least_risk.min(), 0)
        noise = is_noisy * (cost - own.cost[outcome])
        kind = steps.pair, number.astype(np.int64), reached, ends, is_surprise > 0
        return _Items(
            *kind, risk_cost, least, most, is_hidden, cost + terminal[0], noise, steps.times
        )

    def _find_ends(self, steps: Steps, reached: Array) -> Array:
        """Whether each step ended its episode."""
        problem, is_last = self._problem, steps.stage == self._problem.horizon - 1
        # A world that terminates every last step says only that the time is up.
        tells = ~(is_last & steps.terminated[is_last].all()) & (reached != NOWHERE)
        ended, went_on = (
            np.bincount(reached[tells & own], minlength=problem.n_states) > 0
            for own in (steps.terminated, ~steps.terminated)
        )
        self._passes_end = end_mask(problem) & went_on & self._sample.shows_ends
        self._ends_in = ended | end_mask(problem)
        self._goes_on_in = (went_on | ~ended) & ~end_mask(problem)
        is_elsewhere = steps.terminated & (reached != steps.next_state)
        return (
            (tells & steps.terminated)
            | ~self._goes_on_in[reached]
            | (reached == NOWHERE)
            | is_elsewhere
        )

    def _risk_range(
        self, pair: int, slots: tuple[int, ...], reached: int, ends: bool
    ) -> tuple[float, float]:
        """Of the model's outcomes that a step may have been; with none, of all like it."""
        own = self._own
        rows = own.outcome_start[pair] + np.array(slots, np.int64)
        if not slots:
            rows = np.flatnonzero((own.next_state == reached) | (reached not in own.next_state))
        amounts = own.risk_cost[rows] + ends * self._on_ending[1, own.next_state[rows]]
        return amounts.min(), amounts.max()

    def _listed(self, source: Array) -> _Items:
        """The model's outcomes, of the pairs `source`. They end or go on as the world does."""
        own, pairs = self._own, np.flatnonzero(source >= 0)
        position, slot, outcome = own.of_pairs(source[pairs])
        parts = [_unseen(np.flatnonzero(source < 0), 0, NOWHERE, True, 0.0, 0.0)]
        for ends, is_possible in ((False, self._goes_on_in), (True, self._ends_in)):
            rows = np.flatnonzero(is_possible[own.next_state[outcome]])
            reached, _, *amounts = (column[outcome[rows]] for column in own.columns())
            cost, risk_cost = amounts + ends * self._on_ending[:, reached]
            parts.append(_unseen(pairs[position[rows]], slot[rows], reached, ends, cost, risk_cost))
        return _joined(*parts)


def _unseen(pair: Array, slot: Any, reached: Any, ends: bool, cost: Any, risk_cost: Any) -> _Items:
    kind, risk_costs = (pair, slot, reached, ends, False), (risk_cost, risk_cost, risk_cost, False)
    return _Items._make(np.broadcast_arrays(*kind, *risk_costs, cost, 0.0, 0))


def _joined(*parts: _Items) -> _Items:
    return _Items(*map(np.concatenate, zip(*parts, strict=True)))


def _pooled(*parts: _Items) -> tuple[_Items, Array, Array]:
    """An item for each kind and risk cost, the error of its mean cost, and where each went."""
    items = _joined(*parts)
    order = np.lexsort(items[5::-1])
    items, rows = items.take(order), np.arange(len(order))
    kind, value = (np.searchsorted(run_starts(*items[:n]), rows, side="right") - 1 for n in (5, 6))
    rank = value - value[run_starts(kind)][kind]
    values = np.maximum.reduceat(rank, run_starts(kind))[kind] + 1
    first = run_starts(kind, np.where(values > _MOST_VALUES, rank * _MOST_VALUES // values, rank))
    group = np.searchsorted(first, rows, side="right") - 1
    times = np.add.reduceat(items.times, first)

    def mean(column: Array) -> Array:
        """Equal values keep their last bits."""
        apart = items.times * (column - column[first][group])
        return column[first] + np.add.reduceat(apart, first) / times.clip(1)

    cost = mean(items.cost)
    squares = np.add.reduceat(items.times * (items.cost - cost[group]) ** 2, first)
    # One more step, as far off as the noise seen anywhere, keeps a few steps from looking exact.
    squares += (items.times * items.noise**2).sum() / max(items.times[items.noise != 0].sum(), 1)
    error = np.logical_or.reduceat(items.noise != 0, first) * np.sqrt(squares) / times.clip(1)
    ranges = np.minimum.reduceat(items.least, first), np.maximum.reduceat(items.most, first)
    is_hidden = np.logical_or.reduceat(items.is_hidden, first)
    amounts = mean(items.risk_cost), *ranges, is_hidden, cost, mean(items.noise), times
    number = np.empty(len(order), np.int64)
    number[order] = group
    return _Items(*items.take(first)[:5], *amounts), error, number

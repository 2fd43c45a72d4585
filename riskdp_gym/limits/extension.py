"""The states with their memory that can be reached, and the steps between them."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import TooLargeError
from riskdp_gym.limits.memory import Memory
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of, resting_mask
from riskdp_gym.model.horizon import decision_stages, is_endless
from riskdp_gym.model.outcomes import Outcomes, ranges
from riskdp_gym.support.checks import Array, read_only, require_memory
from riskdp_gym.support.deadline import check_time

NEVER = np.iinfo(np.int32).max

_SMALLER = "the number of limits on totals, the horizon or the number of states"
_BYTES_PER_OUTCOME = 120.0  # while its table is built
_MOST_KEYS = 400_000_000


class _Steps(NamedTuple):
    """From some extended states."""

    pairs: Array  # [state]: how many it has
    pair: Array  # [pair]: the original one
    width: Array
    outcome: Array  # [outcome]: the original one
    key: Array  # of its next state
    charges: list[Array]


class Extension:
    """An extended state has the key `state * codes + code`, where the code lists its levels.

    A pair lists its outcomes as the original pair does, even where two have become alike. Stages
    with the same data share a table. In a table that cannot reach it, a state is a free loop.

    Every original state is there at every stage with no headroom left, so that a policy knows what
    to do wherever a real system goes.

    Attributes:
        thresholds: [choice, limit], each choice of thresholds with which an episode may start.
        starts, constants: [choice, start], the extended start and what each limit charges there.
        key, state: [extended state]: its key, in rising order, and its original state.
        since: [table, extended state]: the first stage at which it can occur there, or `NEVER`.
        links: the pairs and their next states, with no amounts.
        pair: [extended pair]: the original one.
        means, finals, discounts: by pair, and by state at the horizon: the cost and each charge.
    """

    def __init__(
        self,
        problem: RiskMDP,
        memories: Sequence[Memory],
        thresholds: Sequence[int] | None = None,
        is_enforced: bool = False,
    ) -> None:
        """By default with all thresholds. If `is_enforced`, it keeps the one limit's `charge` by
        outcome, and gives stage 0 a table of its own.
        """
        self.problem, self.memories, self._sizes = problem, memories, [m.size for m in memories]
        self.is_enforced, self._codes = is_enforced, math.prod(self._sizes)
        if (keys := problem.n_states * self._codes) > _MOST_KEYS:
            raise TooLargeError(f"the limits' memory would take {keys:,} states; lower {_SMALLER}")
        require_memory(9.0 * keys, "the limits' memory", _SMALLER)
        choices = itertools.product(*(m.thresholds().tolist() for m in memories))
        self.thresholds = np.array(list(choices) if thresholds is None else [thresholds])

        starts = np.tile(problem.start_states, (len(self.thresholds), 1))
        first = [m.start(starts, self.thresholds[:, [j]]) for j, m in enumerate(memories)]
        start_keys = self.keys_of(starts, [level for level, _ in first])
        self.constants = np.stack([constant for _, constant in first], axis=-1)
        stage_table = self._stage_tables()
        self._explore(stage_table, start_keys)
        self.starts, self.state = np.searchsorted(self.key, start_keys), self.key // self._codes
        self._link(stage_table)

        finals = [m.finish(self.state, own) for m, own in zip(memories, self.levels(), strict=True)]
        self.finals = np.column_stack([horizon_costs(problem)[0, self.state], *finals])
        self.discounts = np.array([problem.discount, *(m.discount for m in memories)])

    def levels(self, key: Array | None = None) -> tuple[Array, ...]:
        """For each limit, those of some keys, or of all extended states."""
        return np.unravel_index((self.key if key is None else key) % self._codes, self._sizes)

    def keys_of(self, state: Array, levels: Sequence[Array]) -> Array:
        code = levels[0]
        for size, level in zip(self._sizes[1:], levels[1:], strict=True):
            code = code * size + level
        if (is_resting := resting_mask(self.problem)).any():  # nothing more is charged there
            code = code * ~is_resting[state]
        return state * self._codes + code

    @property
    def work(self) -> int:
        """The outcomes that one pass over all stages meets."""
        sizes = np.ptp(self.links.outcome_start[self.links.pair_start[:, [0, -1]]], axis=1)
        return int(sizes[np.resize(self.links.stage_table, decision_stages(self.problem))].sum())

    def _stage_tables(self) -> Array:
        """Numbered by first use."""
        stages = np.arange(decision_stages(self.problem))
        if any(m.varies_by_stage for m in self.memories):
            return stages
        own = np.resize(outcomes_of(self.problem).stage_table, len(stages))
        own = np.where(self.is_enforced & (stages == 0), -1, own)
        _, first, kind = np.unique(own, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first, kind="stable"), kind="stable")[kind]

    def _explore(self, stage_table: Array, start_keys: Array) -> None:
        everywhere, tables = np.arange(self.problem.n_states), stage_table.max() + 1
        cautious = [m.carried(everywhere, 0 * everywhere) for m in self.memories]
        seeds, nothing = self.keys_of(everywhere, cautious), np.empty(0, np.int64)
        found: list[list[tuple[int, Array]]] = [[] for _ in range(tables)]
        known, onward = [nothing] * tables, [seeds] * tables
        arriving, marks = np.union1d(seeds, start_keys), np.zeros(len(seeds) * self._codes, bool)
        for stage in itertools.repeat(0) if is_endless(self.problem) else range(len(stage_table)):
            check_time()
            table = stage_table[stage]
            if len(fresh := _others(arriving, known[table], marks)):
                found[table].append((stage, fresh))
                known[table] = np.append(known[table], fresh)
                reached = _others(self._steps(stage, fresh).key, onward[table], marks)
                onward[table] = np.append(onward[table], reached)
            elif is_endless(self.problem):
                break
            arriving = onward[table]
        self.key = _others(np.concatenate([*known, arriving]), nothing, marks)
        require_memory(60.0 * tables * len(self.key), "the limits' memory", _SMALLER)
        self.since = np.full((tables, len(self.key)), NEVER, np.int32)
        for row, parts in zip(self.since, found, strict=True):
            for stage, keys in parts:
                row[np.searchsorted(self.key, keys)] = stage

    def _steps(self, stage: int, key: Array, is_real: Array | None = None) -> _Steps:
        """A state that is not real gets one pair with one outcome."""
        outcomes, state = outcomes_of(self.problem), key // self._codes
        first = outcomes.pairs_at(stage)
        count = np.diff(first)[state]
        count = count if is_real is None else np.where(is_real, count, 1)
        pair, node = ranges(first[state], count), np.repeat(np.arange(len(key)), count)
        width = outcomes.outcome_start[pair + 1] - outcomes.outcome_start[pair]
        width = width if is_real is None else np.where(is_real[node], width, 1)
        require_memory(_BYTES_PER_OUTCOME * width.sum(), "the limits' memory", _SMALLER)
        outcome, spread = ranges(outcomes.outcome_start[pair], width), np.bincount(node, width)
        state, *levels = (np.repeat(own, spread.astype(int)) for own in (state, *self.levels(key)))
        after = [
            m.step(stage, state, own, outcome) for m, own in zip(self.memories, levels, strict=True)
        ]
        reached = self.keys_of(outcomes.next_state[outcome], [level for level, _ in after])
        return _Steps(count, pair, width, outcome, reached, [charge for _, charge in after])

    def _link(self, stage_table: Array) -> None:
        outcomes, count = outcomes_of(self.problem), len(self.key)
        number = np.zeros(self.problem.n_states * self._codes, np.int64)
        number[self.key] = np.arange(count)
        costs, parts = outcomes.pair_means(outcomes.cost), []
        for since, stage in zip(self.since, np.unique(stage_table, True)[1], strict=True):
            check_time()
            steps = self._steps(stage, self.key, since < NEVER)
            first = np.cumsum(steps.width) - steps.width
            idle = (np.cumsum(steps.pairs) - 1)[since == NEVER]
            reached, probability = number[steps.key], outcomes.probability[steps.outcome]
            reached[first[idle]], probability[first[idle]] = np.flatnonzero(since == NEVER), 1
            charges = (np.add.reduceat(probability * own, first) for own in steps.charges)
            means = np.column_stack([costs[steps.pair], *charges])
            means[idle] = steps.charges[0][first[idle]] = 0
            charge = steps.charges[0] if self.is_enforced else np.empty(0)
            parts.append((*steps[:3], reached, probability, means, charge))
        counts, self.pair, width, reached, probability, self.means, self.charge = (
            own[0] if len(own) == 1 else np.concatenate(own) for own in zip(*parts, strict=True)
        )
        ends = np.append(0, np.cumsum(counts))
        arrays = (
            stage_table if stage_table.any() else stage_table[:1],
            ends[np.arange(len(parts))[:, None] * count + np.arange(count + 1)],
            outcomes.pair_control[self.pair],
            np.append(0, np.cumsum(width)),
            *(reached, probability, np.empty(0), np.empty(0), np.empty((0, 0))),
        )
        self.links = Outcomes(*map(read_only, arrays))


def _others(keys: Array, known: Array, marks: Array) -> Array:
    """The distinct `keys` that are not `known`, in order. `marks` is False before and after."""
    if 20 * (len(keys) + len(known)) < len(marks):
        return np.setdiff1d(keys, known)
    marks[keys] = True
    marks[known] = False
    others = np.flatnonzero(marks)
    marks[others] = False
    return others

"""The totals that limits or a budget need, from a simulator's episodes.

An amount that the simulator does not show is taken from the model's outcomes that fit the step. So
a total may be known only within a range, as is that of an episode which was cut short.

A world may or may not add the terminal costs to its last steps. Both *readings* are kept, and one
is dropped only if all episodes together speak against it.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskdp_gym.envs.tracker import NOWHERE, Match, Tracker, is_same
from riskdp_gym.evaluation.running.observing import Episode, Seen
from riskdp_gym.limits.memory import Memory, Visited
from riskdp_gym.limits.origin import Origin
from riskdp_gym.limits.totals import total_of
from riskdp_gym.model.dynamics import end_mask, steps_of
from riskdp_gym.model.horizon import is_endless, pays_at_end
from riskdp_gym.support.checks import Array, counted


class _Step(NamedTuple):
    amounts: Array  # [low or high, column]
    differs: Array  # [column]: its amount is none that the model lists
    is_surprise: bool
    misfits: tuple[bool, bool]  # the same for its cost and its risk cost, if its state is listed


class EpisodeTotals:
    """Columns are the cost, and then what each limit sums; with no limits, the risk cost."""

    def __init__(self, origin: Origin, tracker: Tracker, episodes: int) -> None:
        self._problem = problem = origin.problem
        self._steps = steps_of(problem)
        self._memories: tuple[Memory | None, ...] = (None, *origin.memories)
        terminal = np.array([problem.terminal_cost, problem.terminal_risk_cost])
        names = [
            "cost" if own is None or isinstance(own, Visited) else own.limit.subject
            for own in self._memories
        ]
        if not origin.memories:
            self._memories, names = (None, None), ["cost", "risk_cost"]
        self._totals = [total_of(problem, name, self._steps, terminal) for name in names]
        self._names, self._hidden, self._tracker = names, set[str](), tracker
        self._discounts = np.array(
            [
                1 if isinstance(own, Visited) else total.discount
                for own, total in zip(self._memories, self._totals, strict=True)
            ]
        )
        self._step = functools.lru_cache(100_000)(self._read)
        self._remainder = functools.cache(self._remainder_after)
        self._readings = (False, True) if pays_at_end(problem) else (False,)
        self._ranges = np.zeros((episodes, len(self._readings), 2, len(names)))
        self._surprises = np.zeros((episodes, len(self._readings)), bool)
        self._misfits = np.zeros((len(self._readings), 2), bool)
        self._differs = np.zeros(len(names), bool)
        self.follows_model = np.zeros((episodes, len(names)), bool)  # was cut, and did so far
        self.is_cut, self.start = np.zeros(episodes, bool), np.zeros(episodes, np.int64)
        self.episodes = self.steps = 0

    def add(self, episode: Episode) -> None:
        number, self.episodes = self.episodes, self.episodes + 1
        seen, length = [own for own, _ in episode.steps], len(episode.steps)
        self.steps, self.is_cut[number] = self.steps + length, episode.is_cut
        self.start[number] = episode.start
        has_last = bool(seen) and not episode.is_cut
        steps = [self._step(own, False, False) for own in seen[: length - has_last]]
        start = [isinstance(own, Visited) and own.inside[episode.start] for own in self._memories]
        weights = self._discounts ** np.arange(length + 1)[:, None, None]
        amounts = np.reshape([own.amounts for own in steps], (-1, 2, len(start)))
        self._ranges[number] = start + (amounts * weights[: len(steps)]).sum(axis=0)
        self._surprises[number] = any(own.is_surprise for own in steps)
        differs = np.any([own.differs for own in steps], axis=0)
        self._differs |= differs
        if episode.is_cut:
            self._ranges[number] += self._remainder(length)
            self.follows_model[number] = ~differs
        for reading, is_added in enumerate(self._readings * has_last):
            last = self._step(seen[-1], True, is_added)
            self._ranges[number, reading] += last.amounts * weights[len(steps)]
            self._surprises[number, reading] |= last.is_surprise
            self._misfits[reading] |= last.misfits

    def ranges(self) -> Array:
        """[column, low or high, episode]."""
        own = self._ranges[: self.episodes, self._plausible()]
        return np.array([own[:, :, 0].min(axis=1), own[:, :, 1].max(axis=1)]).transpose(2, 0, 1)

    @property
    def surprises(self) -> int:
        """The episodes with an outcome that the model lacks, in the reading with the fewest."""
        return int(self._surprises[:, self._plausible()].sum(axis=0).min())

    def shows_model_amounts(self, column: int) -> bool:
        """Whether no step before an episode's last had an amount that the model does not list."""
        return not self._differs[column]

    def remarks(self) -> Iterator[str]:
        if self.surprises:
            yield f"Outcomes that the model lacks occurred in {counted(self.surprises, 'episode')}."
        if cut := int(self.is_cut.sum()):
            yield f"The intervals allow for any ending of {counted(cut, 'episode')} cut short."
        if self._plausible().sum() > 1 and np.any(self._ranges[:, 0] != self._ranges[:, 1]):
            yield "The world may or may not add the terminal costs; the intervals allow for both."
        for name in sorted(self._hidden):
            key = "cost" if name == "risk_cost" else name
            yield f"The world gives no info[{key!r}], so {name} is that of the model's outcomes."

    def _plausible(self) -> Array:
        """[reading]: it misfits no column that the other one fits; or else each of them does."""
        is_worse = (self._misfits & ~self._misfits[::-1]).any(axis=1)
        return np.asarray(~is_worse | is_worse.all())

    def _remainder_after(self, steps: int) -> Array:
        """[low or high, column]: what a cut episode might yet have added, in the model's amounts.
        A chance rests on no such assumption.
        """
        ends, left = [], self._problem.horizon - steps + 1
        for own, total in zip(self._memories, self._totals, strict=True):
            h, amounts = total.discount, np.append(total.amount, [*total.terminal, 0])
            weight = left if h == 1 else h**steps * (1 - h**left) / (1 - h)
            if own and own.limit.is_chance:
                ends.append([0 if isinstance(own, Visited) else -math.inf, math.inf])
            else:
                ends.append([weight * end if end else 0 for end in (amounts.min(), amounts.max())])
        return np.array(ends).T

    def _read(self, seen: Seen, is_last: bool, is_added: bool) -> _Step:
        match = self._tracker.match(*seen[:5], with_terminal=is_added, extra=seen.extra)
        rows = self._steps.outcome_start[seen.pair] + np.array(match.slots, np.int64)
        columns = np.array(
            [
                (*self._entry(own, seen, rows), False)
                if isinstance(own, Visited)
                else self._amount(column, seen, match, rows, is_last, is_added)
                for column, own in enumerate(self._memories)
            ],
            float,
        ).T
        is_other_risk = _differs(match.risk_cost, self._steps.risk_cost[rows])
        misfits = match.is_noisy, bool(len(rows)) and is_other_risk
        return _Step(columns[:2], columns[2] > 0, match.is_surprise, misfits)

    def _entry(self, memory: Visited, seen: Seen, rows: Array) -> tuple[float, float]:
        inside, is_known = memory.inside[self._steps.next_state[rows]], seen.state != NOWHERE
        sure = bool(is_known and memory.inside[seen.state]) or bool(len(rows) and inside.all())
        return sure, sure or bool(inside.any()) or not (is_known or len(rows))

    def _amount(
        self, column: int, seen: Seen, match: Match, rows: Array, is_last: bool, is_added: bool
    ) -> tuple[float, float, bool]:
        """The least and the most that the step adds, and whether the model lists another amount."""
        problem, name, total = self._problem, self._names[column], self._totals[column]
        own = {"cost": match.cost, "reward": -match.cost, "risk_cost": match.risk_cost}
        if math.isnan(seen.risk_cost) and not math.isnan(match.risk_cost):
            own["risk_cost"] = match.cost  # the reward shows it, though not its terminal part
        value = own[name] if name in own else seen.extra[problem.extra_costs.index(name)]
        reached = self._steps.next_state[rows] if len(rows) else np.array([seen.state])
        pays = (reached != NOWHERE) & (end_mask(problem)[reached] | (not is_endless(problem)))
        terminal = is_last * pays * total.discount * total.terminal[reached]
        listed = total.amount[rows]
        if math.isnan(value):
            self._hidden.add(name)
            options = listed + terminal if len(rows) else np.array([-math.inf, math.inf])
        elif len(rows):
            # A float32's rounding must not carry a total over a level.
            exact = np.where(np.float32(listed) == np.float32(value), listed, value)
            options = exact + (terminal[0] if is_added else terminal)  # as the match took it off
        else:
            options = value + terminal * (not is_added)
        return options.min(), options.max(), _differs(value, listed)


def _differs(value: float, listed: Array) -> bool:
    return not (math.isnan(value) or any(is_same(value, amount) for amount in listed.tolist()))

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
from riskdp_gym.evaluation.exact.question import Question
from riskdp_gym.evaluation.exact.remainders import discounted
from riskdp_gym.evaluation.running.following import Seen
from riskdp_gym.evaluation.running.observing import Episode
from riskdp_gym.limits.conditions import states_where
from riskdp_gym.limits.text import Limit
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

    def __init__(self, question: Question, tracker: Tracker, episodes: int) -> None:
        self._problem = problem = question.problem
        self._steps = steps_of(problem)
        self._limits: tuple[Limit | None, ...] = (None, *(question.limits or [None]))
        self._inside = [
            states_where(problem, limit.subject) if limit and limit.kind == "visit" else None
            for limit in self._limits
        ]
        terminal = np.array([problem.terminal_cost, problem.terminal_risk_cost])
        subjects = ["cost" if limit.kind == "visit" else limit.subject for limit in question.limits]
        names = ["cost", *(subjects or ["risk_cost"])]
        self._totals = [total_of(problem, name, self._steps, terminal) for name in names]
        self._names, self._hidden, self._tracker = names, set[str](), tracker
        is_visit = [inside is not None for inside in self._inside]
        self._discounts = np.where(is_visit, 1.0, [total.discount for total in self._totals])
        self._step = functools.lru_cache(100_000)(self._read)
        self._remainder = functools.cache(self._remainder_after)
        self._endless_remainder = functools.cache(self._remainder_for_ever)
        self._readings = (False, True) if pays_at_end(problem) else (False,)
        self._ranges = np.zeros((episodes, len(self._readings), 2, len(names)))
        self._surprises = np.zeros((episodes, len(self._readings)), bool)
        self._misfits = np.zeros((len(self._readings), 2), bool)
        self._differs = np.zeros(len(names), bool)
        self.follows_model = np.zeros((episodes, len(names)), bool)  # was cut, and did so far
        self.is_cut, self.start = np.zeros(episodes, bool), np.zeros(episodes, np.int64)
        self.sizes = np.zeros((episodes, len(names)))  # of the amounts in each total, summed
        self.episodes = self.steps = 0

    def add(self, episode: Episode) -> None:
        number, self.episodes = self.episodes, self.episodes + 1
        seen, length = [own for own, _ in episode.steps], len(episode.steps)
        self.steps, self.is_cut[number] = self.steps + length, episode.is_cut
        self.start[number] = episode.start
        has_last = bool(seen) and not episode.is_cut
        steps = [self._step(own, False, False) for own in seen[: length - has_last]]
        start = [inside is not None and inside[episode.start] for inside in self._inside]
        weights = discounted(np.ones(1), self._discounts ** np.arange(length + 1)[:, None, None])
        amounts = np.reshape([own.amounts for own in steps], (-1, 2, len(start)))
        self._ranges[number] = start + (amounts * weights[: len(steps)]).sum(axis=0)
        self.sizes[number] = _sizes(amounts * weights[: len(steps)]).sum(axis=0)
        self._surprises[number] = any(own.is_surprise for own in steps)
        differs = np.any([own.differs for own in steps], axis=0)
        self._differs |= differs
        if episode.is_cut:
            self._ranges[number] += self._remainder(length)
            self.follows_model[number] = ~differs
        if has_last and self._goes_on_for_ever(seen[-1]):
            self._ranges[number] += self._endless_remainder(length)
        for reading, is_added in enumerate(self._readings * has_last):
            last = self._step(seen[-1], True, is_added)
            self._ranges[number, reading] += last.amounts * weights[len(steps)]
            self.sizes[number] += _sizes(last.amounts * weights[len(steps)]) / len(self._readings)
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
        for limit, total in zip(self._limits, self._totals, strict=True):
            h, amounts = total.discount, np.append(total.amount, [*total.terminal, 0])
            weight = left if h == 1 else h**steps * (1 - h**left) / (1 - h)
            if limit and limit.is_chance:
                ends.append([0 if limit.kind == "visit" else -math.inf, math.inf])
            else:
                ends.append([weight * end if end else 0 for end in (amounts.min(), amounts.max())])
        return np.array(ends).T

    def _goes_on_for_ever(self, last: Seen) -> bool:
        """Whether an episode with no horizon was left off, since its later stages weigh little."""
        is_over = last.terminated or last.state == NOWHERE or end_mask(self._problem)[last.state]
        return is_endless(self._problem) and not is_over

    def _remainder_for_ever(self, steps: int) -> Array:
        """[low or high, column]: a chance has no discount, so those stages can still decide it."""
        ends = np.zeros((2, len(self._limits)))
        for column, (limit, total) in enumerate(zip(self._limits, self._totals, strict=True)):
            if limit and limit.kind == "visit":
                ends[1, column] = 1
            elif limit and limit.kind == "total":
                weight = total.discount**steps / (1 - total.discount or 1e-300)
                largest = max(total.amount.max(), -total.amount.min()) or 1.0
                ends[:, column] = -weight * largest, weight * largest
        return ends

    def _read(self, seen: Seen, is_last: bool, is_added: bool) -> _Step:
        match = self._tracker.match(*seen[:5], with_terminal=is_added, extra=seen.extra)
        rows = self._steps.outcome_start[seen.pair] + np.array(match.slots, np.int64)
        columns = np.array(
            [
                (*self._entry(inside, seen, rows), False)
                if inside is not None
                else self._amount(column, seen, match, rows, is_last, is_added)
                for column, inside in enumerate(self._inside)
            ],
            float,
        ).T
        is_other_risk = _differs(match.risk_cost, self._steps.risk_cost[rows])
        misfits = match.is_noisy, bool(len(rows)) and is_other_risk
        return _Step(columns[:2], columns[2] > 0, match.is_surprise, misfits)

    def _entry(self, inside: Array, seen: Seen, rows: Array) -> tuple[float, float]:
        """Whether the step surely entered one of these states, and whether it may have."""
        enters, is_known = inside[self._steps.next_state[rows]], seen.state != NOWHERE
        # A step to an unknown state fits any ending, but shows none that it could have named.
        is_hidden = self._tracker.is_unnamed[self._steps.next_state[rows]]
        is_named_ending = not is_known and not is_hidden.all()
        all_enter = bool(len(rows) and enters.all()) and not is_named_ending
        sure = all_enter or bool(is_known and inside[seen.state])
        return sure, sure or bool(enters.any()) or is_named_ending or not (is_known or len(rows))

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
            # An amount that matches the model's is the model's. Otherwise a float32, or six printed
            # digits, could carry a total over a level.
            shown = listed + is_added * terminal
            seen_whole = value + is_added * terminal[0]
            matches = [is_same(seen_whole, amount) for amount in shown.tolist()]
            exact = np.where(matches, listed, value)
            options = exact + (terminal[0] if is_added else terminal)  # as the match took it off
        else:
            options = value + terminal * (not is_added)
        return options.min(), options.max(), _differs(value, listed)


def _sizes(amounts: Array) -> Array:
    """From [..., low or high, column]. An amount that is not known at all adds nothing."""
    return np.abs(np.where(np.isfinite(amounts), amounts, 0.0)).min(axis=-2)


def _differs(value: float, listed: Array) -> bool:
    return not (math.isnan(value) or any(is_same(value, amount) for amount in listed.tolist()))

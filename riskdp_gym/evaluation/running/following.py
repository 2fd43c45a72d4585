"""Following a real system, step by step. The controller, the shield and validation all use this."""

import functools
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.envs.tracker import NOWHERE, Match, Tracker
from riskdp_gym.evaluation.policies.base import Decisions, MemoryPolicy
from riskdp_gym.evaluation.policies.next_memory import candidate_places, next_nodes
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, outcomes_of
from riskdp_gym.model.horizon import next_stage, pays_at_end
from riskdp_gym.support.checks import Array

_REMEMBERED = 200_000  # of each kind of look-up


class Seen(NamedTuple):
    """One step of a real system. `pair` is the model's."""

    pair: int
    state: int  # that was reached, or NOWHERE if the model lacks it
    cost: float
    risk_cost: float  # NaN if it was not observed, as is each of `extra`
    terminated: bool
    extra: tuple[float, ...]


class Followed(NamedTuple):
    """What the model makes of one step."""

    match: Match
    is_surprise: bool  # the model's guarantee does not cover it
    is_last: bool  # it reached the horizon or an end state, or it terminated


class Follower:
    """Keeps the stage and the state, and matches each step with the model's outcomes.

    `unnamed` is as for `Tracker`.
    """

    def __init__(self, problem: RiskMDP, unnamed: Array) -> None:
        self.problem = problem
        self.tracker = Tracker(problem, unnamed)
        self.stage, self.state = 0, NOWHERE
        self._stage_step, self._horizon = next_stage(problem, 0), problem.horizon
        self._remember()

    def begin(self, state: int) -> None:
        self.stage, self.state = 0, state

    def follow(self, *seen: Any) -> Followed:
        """Move on by one step, which is given by the fields of `Seen`."""
        followed = self._followed(self.stage + self._stage_step == self._horizon, *seen)
        self.stage += self._stage_step
        self.state = seen[1]
        return followed

    def preview(self, seen: Seen) -> Followed:
        """What `follow` would give, without moving."""
        return self._followed(self.stage + self._stage_step == self._horizon, *seen)

    def _match(self, is_at_horizon: bool, *fields: Any) -> Followed:
        pair, state, cost, risk_cost, terminated, extra = fields
        step = pair, state, cost, risk_cost, bool(terminated)
        is_in_end = state != NOWHERE and end_mask(self.problem)[state]
        is_last = bool(is_at_horizon or terminated or is_in_end)
        if pair < 0:  # It began in a state that the model lacks, which was a surprise already.
            return Followed(Match((), (), False, False, cost, risk_cost), False, is_last)
        match = self.tracker.match(*step, extra=extra)
        is_surprise = match.is_surprise
        if is_surprise and is_last and pays_at_end(self.problem):
            # The system may have added the terminal costs to its last step.
            is_surprise = self.tracker.match(*step, with_terminal=True).is_surprise
        return Followed(match, is_surprise, is_last)

    def _remember(self) -> None:
        """A step is then a few look-ups."""
        self._followed = functools.lru_cache(_REMEMBERED)(self._match)

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if not hasattr(item, "cache_info")}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._remember()


class _Options(NamedTuple):
    """What a policy may do at one node."""

    decisions: Decisions
    pairs: list[int]
    controls: list[int]
    thresholds: Array  # A uniform number picks the choice between two of these.


class _Move(NamedTuple):
    place: int
    budget_index: int
    is_unsure: bool


class PolicyFollower(Follower):
    """Also keeps a policy's memory, and picks its controls.

    Attributes:
        place, budget_index: the memory.
        choice: which of the node's decisions is running, or None if none is.
        is_unsure: the last step fitted several outcomes that the limits tell apart.
    """

    def __init__(self, policy: MemoryPolicy, unnamed: Array) -> None:
        self.policy = policy
        self.place = self.budget_index = 0
        self.choice: int | None = None
        self.is_unsure = False
        super().__init__(policy.problem, unnamed)

    def begin(self, state: int) -> None:
        super().begin(state)
        self.place, self.budget_index, _ = self.start(state)
        self.choice = None

    def choose(self, rng: np.random.Generator) -> None:
        """Pick the next control. A coin is tossed only where there are several."""
        thresholds = self.options().thresholds
        self.choice = int(thresholds.searchsorted(rng.random())) if len(thresholds) else 0

    def options(self) -> _Options:
        return self._options(self.stage, self.place, self.budget_index)

    @property
    def pair(self) -> int:
        assert self.choice is not None
        return self.options().pairs[self.choice]

    @property
    def control(self) -> int:
        assert self.choice is not None
        return self.options().controls[self.choice]

    def follow(self, *seen: Any) -> Followed:
        node, choice = (self.stage, self.place, self.budget_index), self.choice
        followed = super().follow(*seen)
        self.choice = None
        if self.state != NOWHERE and not followed.is_last:
            move = self._move(*node, choice, followed.match.slots, self.state)
            self.place, self.budget_index, self.is_unsure = move
        return followed

    def assume(self, state: int) -> None:
        """After a step to an unknown state, go on from `state` with the least budget."""
        self.state = state
        self.place = self.policy.places.nearest(self.stage, self.place, state)
        self.budget_index = 0

    def _ask(self, stage: int, place: int, index: int) -> _Options:
        decisions = self.policy.decide(stage, np.array([place]), np.array([index]))
        controls = outcomes_of(self.problem).pair_control[decisions.pair]
        thresholds = np.cumsum(decisions.weight)[:-1]
        return _Options(decisions, decisions.pair.tolist(), controls.tolist(), thresholds)

    def _find_move(
        self, stage: int, place: int, index: int, choice: int, slots: tuple[int, ...], state: int
    ) -> _Move:
        places, decisions = self.policy.places, self._options(stage, place, index).decisions
        before, chosen, fitting = np.array([place]), np.array([choice]), np.array([slots or (-1,)])
        reached = next_nodes(places, stage, before, decisions, chosen, fitting, np.array([state]))
        is_unsure = False
        if len(slots) > 1:
            candidates = candidate_places(places, stage, before, decisions.pair[chosen], fitting)
            is_unsure = len(np.unique(candidates)) > 1
        return _Move(reached.place.item(), reached.budget_index.item(), is_unsure)

    def _remember(self) -> None:
        super()._remember()
        cached = functools.lru_cache(_REMEMBERED)
        self.start = cached(self.policy.start)
        self._options, self._move = cached(self._ask), cached(self._find_move)

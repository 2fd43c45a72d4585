"""Running a policy on the system that the problem describes."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.budgets.rounding import require_feasible
from riskdp_gym.envs.tracker import NOWHERE, Match
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.question import Policy
from riskdp_gym.evaluation.policies.base import MemoryPolicy
from riskdp_gym.evaluation.policies.in_env import EnvPolicy
from riskdp_gym.evaluation.running import snapshots
from riskdp_gym.evaluation.running.following import PolicyFollower, Seen
from riskdp_gym.evaluation.running.rollouts import seeded
from riskdp_gym.model.dynamics import (
    end_mask,
    has_binned_risk_costs,
    outcomes_of,
    require_known_from,
)
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.model.settings import state_number
from riskdp_gym.model.user_values import find_state, user_controls
from riskdp_gym.support.checks import one_of, real_number, require_known
from riskdp_gym.support.notes import note

_CONTINUE = "on_surprise='continue' counts that and goes on"


class Controller:
    """Keeps the stage and the policy's memory, so that the policy can drive the original system.

    Call `reset`, apply the control that it returns, and report each result to `step`. Results are
    matched with the model's outcomes as by `validate`. A controller can be pickled, and `snapshot`
    gives where it stands as plain JSON.

    The controller of a solution, `found.controller()`, takes and returns your own states and
    controls. One that is made here, from an environment, takes and returns positions. Its actions
    pass the same test and projection as in `env`.

    Args:
        env, policy: one of our environments and a policy for it, as for `evaluate`.
        seed: matters only for a randomised policy.
        on_surprise: what to do when a step reaches a state that the model does not list for it, or
            has a larger risk cost. The guarantee does not cover that. "raise" stops with an error,
            and "continue" counts it and goes on with the least budget.

    Attributes:
        surprises: how many there have been, in all episodes.

    Raises:
        InputError: the policy does not fit `env`, or `env` has a wrapper whose effect is unknown or
            draws its budget from a range.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        policy: Policy,
        seed: int | None = None,
        *,
        on_surprise: str = "raise",
    ) -> None:
        self._prepare(EnvPolicy(env, policy), seed, on_surprise)

    def _prepare(self, policy: MemoryPolicy, seed: int | None, on_surprise: str) -> None:
        self._raises = one_of(on_surprise, "on_surprise", ("raise", "continue")) == "raise"
        self._policy, self._problem = policy, policy.problem
        self._follower = PolicyFollower(policy, added_end_mask(self._problem))
        self._follower.begin(int(self._problem.start_states[0]))
        self._node = self._present_node()  # at which the last control was chosen
        self._rng = seeded(seed)
        self._noted: set[str] = set()
        self.surprises = 0

    @property
    def budget(self) -> float:
        """The budget now enforced. It is NaN for a solution that keeps none."""
        return self._policy.shown_budget(*self._node)

    @property
    def control_label(self) -> str | None:
        """The label of the control last returned, or None if no episode is running."""
        position = self._control_position()
        return None if position is None else self._problem.control_labels[position]

    @property
    def control(self) -> Any:
        """That control as your own value, where the problem knows it, and otherwise its label."""
        position = self._control_position()
        return None if position is None else self._problem.control_values[position]

    @property
    def memory(self) -> dict[str, Any]:
        """What a policy within limits remembers now, as in the columns of its policy table."""
        stage, place, _ = self._node
        columns = self._policy.places.columns(stage, np.array([place]))
        return {name: cells.item() for name, cells in columns.items()}

    def reset(self, state: Any) -> Any:
        """Begin an episode.

        Args:
            state: where the system is: one of your own states, or a label. To a controller that was
                made from an environment, a whole number is always a position.

        Returns:
            The first control, or None in an end state. A controller that was made from an
            environment returns its position.

        Raises:
            InfeasibleBudgetError: the budget is below the least risk from `state`.
            InputError: the state is unknown. Or the policy is for limits, which hold only from the
                problem's own starts, and this is another. With `on_surprise="continue"`, each of
                these is counted as a surprise instead.
        """
        problem, number = self._problem, self._number(state, may_be_unknown=not self._raises)
        if number == NOWHERE:
            self._follower.begin(int(problem.initial_distribution.argmax()))
            self._go_on_from(self._follower.state, state)
            self.surprises += 1
            return self._act()
        if not problem.initial_distribution[number]:
            require_known_from(problem, [number])
        if not self._follower.start(number).is_covered:
            if self._raises:
                self._refuse_start(number)
            self.surprises += 1
        self._follower.begin(number)
        return self._act()

    def step(
        self,
        state: Any,
        reward: float,
        terminated: bool = False,
        risk_cost: float | None = None,
        extra_costs: Mapping[str, float] | None = None,
    ) -> Any:
        """Report what the last control led to, and get the next.

        Args:
            state: the state reached, as for `reset`.
            reward: minus the step's cost. It tells apart outcomes that reach one state with one
                risk cost. Where noise hides which it was, the least of their next budgets holds.
            terminated: the system has ended the episode.
            risk_cost: the step's, if it was observed.
            extra_costs: those of the step that were observed, by name.

        Returns:
            The next control, as for `reset`. It is None when the episode is over: at the horizon,
            in an end state, or on `terminated`.

        Raises:
            InputError: no episode is running, or the step is a surprise and `on_surprise` is
                "raise". It is counted, and the controller stays where it was. A surprise on an
                episode's last step is only counted.
        """
        follower = self._follower
        if follower.choice is None:
            raise InputError("no episode is running; call reset(state) first")
        is_last = bool(terminated) or follower.stage + 1 == self._problem.horizon
        number = self._number(state, may_be_unknown=is_last or not self._raises)
        seen = self._seen(number, reward, bool(terminated), risk_cost, extra_costs or {})
        match, is_surprise, is_last = follower.preview(seen)
        self.surprises += is_surprise
        if is_surprise and self._raises and not is_last:
            raise InputError(self._surprise(number, match))

        before = follower.state
        follower.follow(*seen)
        if is_last:
            return None
        if number == NOWHERE:
            self._go_on_from(self._likeliest_after(seen.pair, before), state)
        elif follower.is_unsure:
            self._note_once(
                "unsure",
                "this step fits several outcomes that the limits tell apart, so the least headroom "
                "is taken; the limits are sure to hold only if you report risk_cost and "
                "extra_costs",
            )
        return self._act()

    def snapshot(self) -> dict[str, Any]:
        """Where the controller stands, with the state of its coin.

        Returns:
            Plain JSON data, with all that `restore` needs to go on.
        """
        position = snapshots.Position(*self._node, self._follower.choice, self.surprises, self._rng)
        return snapshots.snapshot_of(position, self._digest)

    def restore(self, saved: Mapping[str, Any]) -> Any:
        """Go on from a snapshot, which another process may have taken.

        Args:
            saved: what `snapshot` returned, perhaps by way of JSON.

        Returns:
            The control that was running then, as for `reset`, or None between episodes.

        Raises:
            InputError: the snapshot is of another policy, or is damaged. Nothing changes then.
        """
        position = snapshots.position_from(saved, self._digest)
        stage, place, index, choice = position[:4]
        places = self._policy.places
        if stage >= decision_stages(self._problem) or place >= len(places):
            raise snapshots.damaged("the policy has no such stage or place")
        if index >= self._policy.list_size(stage, place):
            raise snapshots.damaged("the policy has no such budget")
        if choice is not None:
            decisions = self._policy.decide(stage, np.array([place]), np.array([index]))
            if choice >= len(decisions.pair):
                raise snapshots.damaged("the policy has no such choice")
        follower = self._follower
        follower.stage, follower.place, follower.budget_index = self._node = stage, place, index
        follower.state, follower.choice = int(places.state(np.array(place))), choice
        self.surprises, self._rng = position.surprises, position.rng
        return self._answer()

    @functools.cached_property
    def _digest(self) -> str:
        return snapshots.digest_of(self._policy)

    def _number(self, state: Any, may_be_unknown: bool) -> int:
        try:
            return self._find(state)
        except InputError:
            if not may_be_unknown:
                raise
            return NOWHERE

    def _find(self, state: Any) -> int:
        problem = self._problem
        if isinstance(state, numbers.Integral) and find_state(problem, state) not in (None, state):
            self._note_once(
                "positions",
                f"this controller takes the whole number {state} as a position, and not as the "
                f"state labelled {state}, which is another; the controller of a solution, "
                "found.controller(), takes and returns your own states and controls",
            )
        if isinstance(state, str | numbers.Integral):
            return state_number(state, problem.state_labels, "state")
        return problem.state_number(state)

    def _answer(self) -> Any:
        return self._control_position()

    def _control_position(self) -> int | None:
        return None if self._follower.choice is None else self._follower.control

    def _present_node(self) -> tuple[int, int, int]:
        return self._follower.stage, self._follower.place, self._follower.budget_index

    def _act(self) -> Any:
        self._node = self._present_node()
        if not end_mask(self._problem)[self._follower.state]:
            self._follower.choose(self._rng)
        return self._answer()

    def _seen(
        self, state: int, reward: Any, terminated: bool, risk_cost: Any, extras: Mapping[str, Any]
    ) -> Seen:
        names = self._problem.extra_costs
        require_known(extras, names, "extra_costs")
        cost = 0.0 - real_number(reward, "reward")
        risk_cost = math.nan if risk_cost is None else _amount(risk_cost, "risk_cost")
        extra = tuple(_amount(extras[name], name) if name in extras else math.nan for name in names)
        return Seen(self._follower.pair, state, cost, risk_cost, terminated, extra)

    def _likeliest_after(self, pair: int, before: int) -> int:
        """Of the states in which the episode goes on; with none, the one that it was in."""
        outcomes = outcomes_of(self._problem)
        reached, chances = (column[outcomes.of_pair(pair)] for column in outcomes.columns()[:2])
        is_over = (end_mask(self._problem) | added_end_mask(self._problem))[reached]
        if is_over.all():
            return before
        return int(np.bincount(reached[~is_over], chances[~is_over]).argmax())

    def _go_on_from(self, assumed: int, reported: Any) -> None:
        self._follower.assume(assumed)
        self._note_once(
            "unknown",
            f"the problem has no state {reported!r}, so its guarantee does not apply. The "
            f"controller acts as in state {self._problem.state_labels[assumed]}, the likeliest "
            "one, with the least budget. Further such states are only counted, in surprises",
        )

    def _refuse_start(self, state: int) -> None:
        if not self._policy.places.limits:
            require_feasible(self._problem, self._policy.budget, [state])
        raise InputError(
            f"state {self._problem.state_labels[state]} is not a start of the problem, so the "
            "limits need not hold from there; solve from that start, or give on_surprise='continue'"
        )

    def _surprise(self, state: int, match: Match) -> str:
        labels = self._problem.state_labels
        step = (
            f"from state {labels[self._follower.state]} under control {self.control_label} to "
            f"state {labels[state]}"
        )
        if match.slots:
            step += f" with risk cost {match.risk_cost:.10g}"
        if match.slots and has_binned_risk_costs(self._problem):
            step += ", above every reading in its log"
        return f"the problem has no outcome {step}, so its guarantee does not apply; {_CONTINUE}"

    def _note_once(self, topic: str, message: str) -> None:
        if topic not in self._noted:
            self._noted.add(topic)
            note(message)


class ValueController(Controller):
    """The controller of a solution. It takes and returns the user's own values, never positions."""

    def __init__(self, policy: MemoryPolicy, seed: int | None, on_surprise: str) -> None:
        self._prepare(policy, seed, on_surprise)
        if any(control is None for control in user_controls(policy.problem)):
            note("None is a control here, so an episode is over only when control_label is None")

    @property
    def control(self) -> Any:
        position = self._control_position()
        return None if position is None else user_controls(self._problem)[position]

    def _find(self, state: Any) -> int:
        number = find_state(self._problem, state)
        return self._problem.state_number(state) if number is None else number

    def _answer(self) -> Any:
        return self.control


def _amount(given: Any, name: str) -> float:
    """Safe-RL environments often give a truth value."""
    return real_number(float(given) if isinstance(given, bool | np.bool_) else given, name)

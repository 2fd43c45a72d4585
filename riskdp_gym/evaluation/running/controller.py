"""Running a policy on the system that the problem describes."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.tracker import NOWHERE, Match, Tracker, next_index
from riskdp_gym.errors import InfeasibleBudgetError, InputError
from riskdp_gym.evaluation.exact.policy import BatchPolicy
from riskdp_gym.evaluation.running.rollouts import seeded
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.model.dynamics import (
    end_mask,
    has_binned_risk_costs,
    outcomes_of,
    require_known_from,
)
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.model.horizon import next_stage
from riskdp_gym.model.settings import state_number
from riskdp_gym.support.checks import one_of, real_number, require_known
from riskdp_gym.support.notes import note


class Controller:
    """Keeps the stage and the budget, so that a policy for `env` can drive the original system.

    Call `reset`, apply the control that it returns, and report each result to `step`. Actions pass
    the same test and projection as in `env`, and results are matched as by `validate`. For a
    policy within limits it keeps their memory too, so states are always the original problem's.

    Args:
        env, policy: as for `evaluate`.
        seed: matters only for a randomised policy.
        on_surprise: what to do when a step reaches a state that the model does not list for it, or
            has a larger risk cost. The budget's guarantee does not cover that. "raise" stops with
            an error, and "continue" goes on as `validate` does.

    Attributes:
        surprises: how many there have been, in all episodes.

    Raises:
        InputError: the policy does not fit `env`, or `env` has a wrapper whose effect is unknown or
            draws its budget from a range.
    """

    def __init__(
        self, env: Any, policy: Any, seed: int | None = None, *, on_surprise: str = "raise"
    ) -> None:
        interface = Interface(env)
        self._core, self._policy = interface.core, BatchPolicy(interface, policy)
        self._raises = one_of(on_surprise, "on_surprise", ("raise", "continue")) == "raise"
        self._origin = origin_of(self._core.problem)
        self._problem, self._is_unsure = self._origin.problem, False
        self._tracker = Tracker(self._problem, added_end_mask(self._problem))
        self._rng = seeded(seed)
        self._observation = self._core.starts[0]
        self._pending: tuple[int, list[int]] | None = None  # the running pair, and its next budgets
        self.surprises = 0

    @property
    def budget(self) -> float:
        """The budget now enforced."""
        return float(self._core.budgets(self._observation))

    @property
    def control_label(self) -> str | None:
        """The label of the control last returned, or None if no episode is running."""
        return self._pending and self._problem.control_labels[self._control(self._pending[0])]

    @property
    def control(self) -> Any:
        """That control as it was given to `from_function`, and otherwise its label."""
        return self._pending and self._problem.control_values[self._control(self._pending[0])]

    @property
    def memory(self) -> dict[str, Any]:
        """What a policy within limits remembers now, as in the columns of its policy table."""
        stage, own = self._observation[0], self._observation[1:2]
        return {name: cells.item() for name, cells in self._origin.columns(stage, own).items()}

    def reset(self, state: Any) -> int | None:
        """Begin an episode.

        Args:
            state: where the system is: a number, a label, or a state of `from_function`. A whole
                number is always a position; `problem.state_number` finds that of your own.

        Returns:
            The position of the first control, or None in an end state. `control` is the control
            itself.

        Raises:
            InfeasibleBudgetError: the budget is below the least risk from `state`. With
                `on_surprise="continue"`, that is a surprise, and the least risk is kept instead.
            InputError: the state is unknown. Or the policy is for limits, which hold only from the
                problem's own starts, and this is another; that too is a surprise.
        """
        state = self._number(state)
        own, is_covered = self._origin.start(state)
        if not is_covered:
            require_known_from(self._problem, [state])
        try:
            if is_covered:
                return self._act(*self._core.start_observation(own))
        except InfeasibleBudgetError:
            if self._raises:
                raise
        if self._raises:
            raise InputError(
                f"state {self._problem.state_labels[state]} is not a start of the problem, so the "
                "limits need not hold from there; solve from that start, or give "
                "on_surprise='continue'"
            )
        self.surprises += 1
        return self._act(0, own, 0)

    def step(
        self,
        state: Any,
        reward: float,
        terminated: bool = False,
        risk_cost: float | None = None,
        extra_costs: Mapping[str, float] | None = None,
    ) -> int | None:
        """Report what the last control led to, and get the next.

        Args:
            state: the state reached, as for `reset`.
            reward: minus the step's cost. It tells apart outcomes that reach one state with one
                risk cost. Where noise hides which it was, the least of their next budgets holds.
            terminated: the system has ended the episode.
            risk_cost: the step's, if it was observed.
            extra_costs: those of the step that were observed, by name.

        Returns:
            The position of the next control, or None when the episode is over: at the horizon, in
            an end state, or on `terminated`.

        Raises:
            InputError: no episode is running, or the step is a surprise and `on_surprise` is
                "raise". One on an episode's last step is only counted.
        """
        if self._pending is None:
            raise InputError("no episode is running; call reset(state) first")
        problem, (own_pair, indices) = self._problem, self._pending
        pair = int(self._origin.pair(own_pair))
        stage = next_stage(problem, self._observation[0])
        is_last = bool(terminated) or stage == problem.horizon
        try:
            state = self._number(state)
        except InputError:
            if not is_last:
                raise
            state = NOWHERE
        cost = 0.0 - real_number(reward, "reward")
        danger = math.nan if risk_cost is None else _amount(risk_cost, "risk_cost")
        seen = pair, state, cost, danger, bool(terminated)
        require_known(given := extra_costs or {}, problem.extra_costs, "extra_costs")
        extra = [
            _amount(given[name], name) if name in given else math.nan
            for name in problem.extra_costs
        ]
        match = self._tracker.match(*seen, extra=extra)
        if is_last or end_mask(problem)[state]:
            # The system may or may not have added the terminal costs.
            self.surprises += match.is_surprise and self._tracker.match(*seen, True).is_surprise
            self._pending = None
            return None
        self.surprises += match.is_surprise
        if match.is_surprise and self._raises:
            raise InputError(self._surprise(pair, state, match))
        own, slots = self._origin.onward(stage, self._observation[1], own_pair, match.slots, state)
        if len(slots) < len(match.slots) and not self._is_unsure:
            self._is_unsure = True
            note(
                "this step fits several outcomes that the limits tell apart, so the least headroom "
                "is taken; the limits are sure to hold only if you report risk_cost and extra_costs"
            )
        return self._act(stage, own, next_index(slots, indices))

    def _surprise(self, pair: int, state: int, match: Match) -> str:
        problem, before = self._problem, self._origin.state(self._observation[1])
        control = problem.control_labels[outcomes_of(problem).pair_control[pair]]
        return (
            f"the problem has no outcome from state {problem.state_labels[before]} "
            f"under control {control} to state {problem.state_labels[state]}"
            + f" with risk cost {match.risk_cost:.10g}" * bool(match.slots)
            + ", above every reading in its log"
            * (has_binned_risk_costs(problem) and bool(match.slots))
            + ", so its guarantee does not apply; on_surprise='continue' counts that and goes on"
        )

    def _number(self, state: Any) -> int:
        if isinstance(state, str | numbers.Integral):
            return state_number(state, self._problem.state_labels, "state")
        return self._problem.state_number(state)

    def _control(self, own_pair: int) -> int:
        return int(outcomes_of(self._core.problem).pair_control[own_pair])

    def _act(self, stage: int, state: int, index: int) -> int | None:
        observation = np.array([[stage, state, index]])
        if end_mask(self._core.problem)[state]:
            self._observation, self._pending = observation[0], None
            return None
        actions = self._policy.draw(observation, self._rng)
        steps, ran = self._core.step(observation, actions, np.zeros(1))
        pair = int(steps["pair"][0])
        self._observation, self._pending = observation[0], (pair, ran[0, 1:].tolist())
        return self._control(pair)


def _amount(given: Any, name: str) -> float:
    """Safe-RL environments often give a truth value."""
    return real_number(float(given) if isinstance(given, bool | np.bool_) else given, name)

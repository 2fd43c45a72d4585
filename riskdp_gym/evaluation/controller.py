"""Running a policy on the system that the problem describes."""

from typing import Any

import numpy as np

from riskdp_gym.envs.interface import Interface
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policy import BatchPolicy
from riskdp_gym.evaluation.rollouts import seeded
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import next_stage
from riskdp_gym.model.settings import state_number
from riskdp_gym.support.checks import Array, real_number


class Controller:
    """Keeps the stage and the budget, so that a policy for `env` can drive the original system.

    Call `reset`, apply the control that it returns, and report each result to `step`. Actions pass
    the same test and repair as in `env`.

    Args:
        env, policy: as for `evaluate`.
        seed: matters only for a randomised policy.

    Raises:
        InputError: the policy does not fit `env`, or `env` has a wrapper whose effect is unknown or
            draws its budget from a range.
    """

    def __init__(self, env: Any, policy: Any, seed: int | None = None) -> None:
        interface = Interface(env)
        self._core, self._policy = interface.core, BatchPolicy(interface, policy)
        self._rng = seeded(seed)
        self._observation = self._core.starts[0]
        self._pending: tuple[int, Array] | None = None  # the pair that is running, and its slots

    @property
    def budget(self) -> float:
        """The budget now enforced."""
        return float(self._core.budgets(self._observation))

    @property
    def control_label(self) -> str | None:
        """The label of the control last returned, or None if no episode is running."""
        problem = self._core.problem
        return (
            self._pending
            and problem.control_labels[outcomes_of(problem).pair_control[self._pending[0]]]
        )

    def reset(self, state: int | str) -> int | None:
        """Begin an episode.

        Args:
            state: where the system is, as a number or a label.

        Returns:
            The number of the first control.

        Raises:
            InfeasibleBudgetError: the budget is below the least risk from `state`.
            InputError: the state is unknown.
        """
        return self._act(self._core.start_observation(self._number(state)))

    def step(
        self,
        state: int | str,
        reward: float,
        terminated: bool = False,
        risk_cost: float | None = None,
    ) -> int | None:
        """Report what the last control led to, and get the next.

        Args:
            state: the state reached, as a number or a label.
            reward: minus the step's cost. It tells apart outcomes that reach one state.
            terminated: the system has ended the episode.
            risk_cost: tells apart outcomes whose rewards are equal too.

        Returns:
            The number of the next control, or None when the episode is over.

        Raises:
            InputError: no episode is running, the problem has no such outcome, or several outcomes
                match and have different next budgets.
        """
        if self._pending is None:
            raise InputError("no episode is running; call reset(state) first")
        problem, (pair, slots) = self._core.problem, self._pending
        stage = next_stage(problem, self._observation[0])
        if terminated or stage == problem.horizon:
            self._pending = None
            return None
        outcomes = outcomes_of(problem)
        own = outcomes.of_pair(pair)
        state = self._number(state)
        matches = outcomes.next_state[own] == state
        matches &= _nearest(outcomes.cost[own], -real_number(reward, "reward"), matches)
        if risk_cost is not None:
            matches &= _nearest(
                outcomes.risk_cost[own], real_number(risk_cost, "risk_cost"), matches
            )
        indices = set(slots[: len(matches)][matches].tolist())
        if len(indices) != 1:
            place = (
                f"from state {problem.state_labels[self._observation[1]]} under control "
                f"{problem.control_labels[outcomes.pair_control[pair]]} to state "
                f"{problem.state_labels[state]} with reward {reward}"
            )
            if indices:
                raise InputError(f"several outcomes lead {place}; pass risk_cost to tell which")
            raise InputError(f"the problem has no outcome {place}, so its guarantee does not apply")
        return self._act(np.array([stage, state, indices.pop()]))

    def _number(self, state: int | str) -> int:
        return state_number(state, self._core.problem.state_labels, "state")

    def _act(self, observation: Array) -> int:
        actions = self._policy.draw(observation[None], self._rng)
        steps, ran = self._core.step(observation[None], actions, np.zeros(1))
        pair = int(steps["pair"][0])
        self._observation, self._pending = observation, (pair, ran[0, 1:])
        return int(outcomes_of(self._core.problem).pair_control[pair])


def _nearest(values: Array, seen: float, among: Array) -> Array:
    """The closest of `values`, if it is `seen` up to the rounding of a float32 reward."""
    distance = np.where(among, np.abs(values - seen), np.inf)
    return (distance == distance.min()) & (distance <= 1e-6 * np.maximum(abs(seen), np.abs(values)))

"""A policy as a table of controls, and the table of an agent."""

import itertools
from collections.abc import Callable, Sized
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from riskdp_gym.envs.numbering import Numbering
from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.envs.spaces import whole_numbers
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import Array, float_array, listed


class TablePolicy:
    """A policy for `riskdp_gym/Plain-v0`, or for `ControlOnly`, that ignores the budget.

    Args:
        table: controls as `table[stage][state]`, or probabilities as
            `table[stage][state][control]`. With no horizon it has one stage.
        seed: for drawing from the probabilities.

    Attributes:
        table: the table, as an array.

    Raises:
        InputError: the table has neither shape, or a control is not a whole number.

    Examples:
        >>> policy = rg.TablePolicy([[0, 1], [1, 0]])
        >>> int(policy.predict([0, 1])[0])
        1
    """

    def __init__(self, table: Any, seed: int = 0) -> None:
        self.table = float_array(table, "the table").copy()
        if self.table.ndim == 2:
            self.table = whole_numbers(table, "a table of controls")
        elif self.table.ndim == 3:
            self.action_probabilities = self._look_up
        else:
            raise InputError(
                "a table is controls [stage][state], or probabilities for each control"
            )
        self._rng = np.random.default_rng(seed)

    @classmethod
    def of(cls, agent: Any, problem: RiskMDP) -> Self:
        """The table of an agent that observes the original environment's state alone.

        Where the problem's labels are whole numbers, they are the agent's observations and
        actions. An observation with several parts holds the problem's variables. A function for a
        problem of `from_function` takes and gives your own states and controls. Otherwise they are
        positions.

        Args:
            agent: a stable-baselines3 model, which is asked with `deterministic=True`, or a
                function from an observation to an action.
            problem: the model of that environment.

        Returns:
            A policy that does the same at every stage.

        Raises:
            InputError: `agent` is neither, or takes an action that the problem does not have.
        """
        require_problem(problem)
        spaces = (getattr(agent, name, None) for name in ("observation_space", "action_space"))
        return cls(table_of(agent, problem, Numbering(problem, *spaces)))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Choose a control, with stable-baselines3's signature.

        Args:
            observation: (stage, state), or a batch of them. A budget index after those is ignored.
            state, episode_start: not used.
            deterministic: from probabilities, take the likeliest control.

        Returns:
            The control or controls, and None.

        Raises:
            InputError: the observation is not two or three whole numbers.
        """
        entry = self._look_up(observation)
        if self.table.ndim == 2:
            return entry, None
        return pick_controls(entry, None if deterministic else self._rng), None

    def _look_up(self, observation: Any) -> Array:
        observed = whole_numbers(observation, "a table's observation (stage, state)")
        if observed.shape[-1:] not in ((2,), (3,)):
            raise InputError(
                f"a table's observation is (stage, state), not of shape {observed.shape}; step it "
                "without observation wrappers"
            )
        return self.table[np.minimum(observed[..., 0], len(self.table) - 1), observed[..., 1]]


def table_of(agent: Any, problem: RiskMDP, numbering: Numbering) -> Array:
    """[stage, state]: the control of an agent that observes and acts as `numbering` says."""
    shape = decision_stages(problem), problem.n_states
    if isinstance(agent, TablePolicy):
        table = agent.table if agent.table.ndim == 2 else agent.table.argmax(axis=2)
        if table.shape != shape or not 0 <= table.min() <= table.max() < problem.n_controls:
            raise InputError(f"the table must hold the problem's controls [stage][state], {shape}")
        return table.copy()
    if not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"agent must be a model with predict, or a function of the observation; got {agent!r}"
        )
    if (own := getattr(agent, "observation_space", None)) and own != (numbering.space or own):
        raise InputError(f"the agent observes {own}, but the environment gives {numbering.space}")
    stages = shape[0] if numbering.has_stage else 1
    table = np.tile([problem.controls(x)[0] for x in range(shape[1])], (stages, 1))
    ask, states = _asking(agent, problem, numbering), ~(numbering.unnamed | end_mask(problem))
    for stage, state in itertools.product(range(stages), np.flatnonzero(states).tolist()):
        table[stage, state] = ask(stage, state)
    return np.tile(table, (shape[0] // stages, 1))


def _asking(agent: Any, problem: RiskMDP, numbering: Numbering) -> Callable[[int, int], int]:
    """From a stage and a state to the agent's control."""
    controls, normalise = {u: i for i, u in enumerate(numbering.actions)}, normaliser_of(agent)
    values, parts = problem.state_values, problem.variables
    is_free = numbering.space is None and not hasattr(agent, "predict")

    def ask(stage: int, state: int) -> int:
        if is_free and values is not problem.state_labels:
            return problem.control_number(agent(values[state]))
        seen = numbering.observation(state, stage)
        if is_free and list(parts) == [f"state_{i}" for i in range(len(parts) or 1)]:
            seen = tuple(int(own[state]) for own in parts.values())
        if hasattr(agent, "predict"):
            answer, memory = agent.predict(normalise(seen), deterministic=True)
            require_no_memory(memory)
        else:
            answer = agent(seen)
        action = whole_numbers(answer, "the agent's action").ravel().tolist()
        if len(action) != 1 or action[0] not in controls:
            raise InputError(
                f"in state {problem.state_labels[state]} the agent takes the action {answer!r}, "
                f"which the problem does not have; it has {listed(list(controls))}"
            )
        return controls[action[0]]

    return ask


def require_no_memory(memory: Any) -> None:
    if memory is not None and (not isinstance(memory, Sized) or len(memory)):
        raise InputError(f"the policy has memory, so it cannot be unrolled; {PLAIN_ROLLOUTS}")


def pick_controls(probabilities: Array, rng: np.random.Generator | None) -> Array:
    """Draw from each row, or with no `rng` take its likeliest control."""
    if rng is None:
        return probabilities.argmax(axis=-1)
    return (probabilities / rng.exponential(size=probabilities.shape)).argmax(axis=-1)


def normaliser_of(policy: Any) -> Callable[[Any], Any]:
    """What stable-baselines3's `VecNormalize` did to a model's observations in training."""
    model = getattr(policy, "trained_model", policy)
    if hasattr(model, "get_vec_normalize_env"):
        if (normaliser := model.get_vec_normalize_env()) is not None:
            return normaliser.normalize_obs
        # A saved model keeps its last observations, but not the statistics that made them.
        last, space = vars(model).get("_last_obs"), model.observation_space
        is_box = isinstance(space, Box) and last is not None
        if is_box and not ((space.low <= last) & (last <= space.high)).all():
            raise InputError(
                "the model was trained on normalised observations, and was loaded without their "
                "statistics; pass env=VecNormalize.load(...) to its load"
            )
    return lambda observations: observations

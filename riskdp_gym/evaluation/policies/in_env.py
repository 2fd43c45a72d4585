"""A policy that observes one of our environments, through whatever wrappers that has."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from riskdp_gym.budgets.grid import Grid
from riskdp_gym.budgets.rounding import budget_index
from riskdp_gym.envs.interface import Interface
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policies.base import Decisions, MemoryPolicy, Requirement
from riskdp_gym.evaluation.policies.tables import TablePolicy, normaliser_of, require_no_memory
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.places import Places
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, outcomes_of
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.model.mdp import same_dynamics
from riskdp_gym.risk.base import SUM_TOLERANCE
from riskdp_gym.support.checks import Array, float_array

_BATCH = 4096


class Choices(NamedTuple):
    """The actions that may be drawn, sorted by the observation that they answer."""

    node: Array
    probability: Array
    action: Array  # for the augmented MDP


class EnvPolicy(MemoryPolicy):
    """What a policy's actions become in an environment, after its test and any projection.

    The environment's states are the places. With `lifts`, those of an extended problem are traced
    back to the user's states; without, the extended problem is taken as it is.
    """

    is_quick = False

    def __init__(self, env: Any, policy: Any, lifts: bool = True) -> None:
        self._arguments = env, policy, lifts
        interface = Interface(env)
        self._core = interface.core
        self._policy = BatchPolicy(interface, policy)
        self.budget = self._core.budget
        places = places_of(self._core.problem) if lifts else Places(self._core.problem)
        budget = None if places.limits else self.budget
        super().__init__(places, Requirement(places.limits, budget))

    def __reduce__(self) -> tuple[Any, ...]:
        return EnvPolicy, self._arguments

    def not_lifted(self) -> "EnvPolicy":
        env, policy, _ = self._arguments
        return EnvPolicy(env, policy, lifts=False)

    def first_index(self, place: int) -> int:
        core = self._core
        if not core.constrained:
            return 0
        return int(budget_index(core.problem, core.grid.budgets(place), core.budget, place, 0))

    def decide(self, stage: int, place: Array, index: Array) -> Decisions:
        observations = _observations(stage, place, index)
        node, weight, action = self._policy.choices(observations)
        steps, ran = self._core.step(observations[node], action, np.zeros(len(node)))
        pair = steps["pair"]
        if self.places.limits:  # A place lists its pairs in the order of its state's.
            slot = pair - outcomes_of(self._core.problem).pairs_at(stage)[place[node]]
            pair = outcomes_of(self.problem).pairs_at(stage)[self.places.state(place[node])] + slot
        return Decisions(node, weight, pair, steps["projected"], ran[:, 1:])

    def budgets(self, stage: int, place: Array, index: Array) -> Array:
        if not self._core.constrained:
            return super().budgets(stage, place, index)
        return self._core.budgets(_observations(stage, place, index))

    def shown_budget(self, stage: int, place: int, index: int) -> float:
        """As the environment lists it. In the plain MDP, that is the least risk."""
        return float(self._core.budgets(np.array([stage, place, index])))

    def list_size(self, stage: int, place: int) -> int:
        return int(self._core.grid.sizes[stage, place])

    def first_answers(self) -> Choices:
        """What the policy does at the starts. It must say the same whenever it is asked."""
        starts = self._core.starts
        running = starts[~end_mask(self._core.problem)[starts[:, 1]]]
        return self._policy.choices(running if len(running) else starts)


def _observations(stage: int, place: Array, index: Array) -> Array:
    return np.column_stack([np.full(len(place), stage), place, index])


class BatchPolicy:
    """Checks that a policy fits an environment, and asks it about batches of observations."""

    def __init__(self, interface: Interface, policy: Any) -> None:
        if isinstance(policy, np.ndarray | list):
            policy = TablePolicy(policy)
        _check_fit(interface, policy)
        self._interface, self._is_table = interface, isinstance(policy, TablePolicy)
        self._normalise = normaliser_of(policy)
        self._randomised = hasattr(policy, "action_probabilities")
        self._ask = policy.action_probabilities if self._randomised else policy.predict
        self._masked = (
            interface.has_masks and "action_masks" in inspect.signature(self._ask).parameters
        )

    def choices(self, observations: Array) -> Choices:
        batches = []
        for first in range(0, len(observations), _BATCH):
            batch = observations[first : first + _BATCH]
            node, probability, action = self._answer(batch)
            action = np.asarray(self._interface.decode(batch[node], action))
            batches.append((first + node, probability, action))
        return Choices(*map(np.concatenate, zip(*batches, strict=True)))

    def _answer(self, batch: Array) -> tuple[Array, Array, Array]:
        # A table is by stage and state, however the wrappers show them.
        seen = batch[:, :2] if self._is_table else self._normalise(self._interface.encode(batch))
        count = len(batch)
        masks = {"action_masks": self._interface.masks(batch)} if self._masked else {}
        if not self._randomised:
            answer = self._ask(seen, deterministic=True, **masks)
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise InputError("predict must return (actions, state), as in stable-baselines3")
            require_no_memory(answer[1])
            action = np.asarray(answer[0])
            if action.shape != (shape := (count, *(self._interface.action_space.shape or ()))):
                raise InputError(
                    f"predict was given a batch of {count} observations, and must return an action "
                    f"for each, in the shape {shape}, not {action.shape}"
                )
            return np.arange(count), np.ones(count), action

        answer = self._ask(seen, **masks)
        actions, weights = answer if isinstance(answer, tuple) else (None, answer)
        weights, space = float_array(weights, "action probabilities"), self._interface.action_space
        if actions is None and isinstance(space, Discrete):
            actions = np.tile(np.arange(space.n), (count, 1))
        if weights.ndim != 2 or len(weights) != count or np.shape(actions)[:2] != weights.shape:
            raise InputError(
                "action_probabilities must return (actions [batch, k, ...], probabilities "
                "[batch, k]), or for a Discrete action just probabilities [batch, action]"
            )
        valid = (weights >= 0).all(axis=1) & (np.abs(weights.sum(axis=1) - 1) <= SUM_TOLERANCE)
        if not valid.all():
            raise InputError(
                f"at the observation {batch[~valid][0].tolist()}, the action probabilities "
                f"{weights[~valid][0].tolist()} are not a distribution"
            )
        node, k = np.nonzero(weights)
        return node, weights[node, k] / weights.sum(axis=1)[node], np.asarray(actions)[node, k]


def _check_fit(interface: Interface, policy: Any) -> None:
    core = interface.core
    core.require_one_budget()
    if not hasattr(policy, "predict") and not hasattr(policy, "action_probabilities"):
        raise InputError(
            f"a policy needs a predict method, as in stable-baselines3; got {policy!r}"
        )
    problem, grid = getattr(policy, "problem", None), getattr(policy, "grid", None)
    if isinstance(problem, RiskMDP) and not same_dynamics(problem, core.problem):
        raise InputError(
            f"the plan was made for another problem: {problem!r}, with its own outcomes, while the "
            f"environment has {core.problem!r}"
        )
    if isinstance(grid, Grid) and grid != core.grid:
        raise InputError(
            "the plan was made for another grid; make riskdp_gym/RiskConstrained-v0 with "
            "grid=plan.grid"
        )
    if hasattr(policy, "check_start"):
        starts = core.problem.start_states
        strangers = starts[problem.initial_distribution[starts] == 0] if problem else starts
        policy.check_start([*strangers, *starts][0], core.budget)
    for name in ("observation_space", "action_space"):
        expected, given = getattr(policy, name, None), getattr(interface, name)
        if expected is not None and expected != given:
            raise InputError(
                f"the policy's {name} is {expected}, but the environment's is {given}; use the "
                "grid and the wrappers that the policy was made for"
            )
    if isinstance(policy, TablePolicy):
        shape = (decision_stages(core.problem), core.problem.n_states)
        if policy.table.shape[:2] != shape:
            raise InputError(f"the table must be [stage][state], {shape}, not {policy.table.shape}")
        if not isinstance(interface.action_space, Discrete):
            raise InputError(
                "a table of controls sets no budgets; run it on riskdp_gym/Plain-v0 to "
                "see its true risk, or on ControlOnly(env) to hold it to the budget"
            )

"""A trained agent as a table of its decisions, which needs none of the code that trained it."""

from typing import Any, Self

import gymnasium as gym
import numpy as np

from riskdp_gym.budgets.grid import Grid, grid_of, lists_of
from riskdp_gym.envs.env import plain_grid
from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.spaces import observed_rows, whole_numbers
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.question import on_problem
from riskdp_gym.evaluation.policies.base import MemoryPolicy
from riskdp_gym.evaluation.policies.in_env import BatchPolicy, EnvPolicy
from riskdp_gym.evaluation.policies.tables import pick_controls
from riskdp_gym.io.files import FilePath
from riskdp_gym.io.stored.archive import Archive, read_archive, write_archive
from riskdp_gym.io.stored.npz import problem_from_archive, problem_to_archive
from riskdp_gym.io.stored.versions import version_for
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.risk.base import SUM_TOLERANCE
from riskdp_gym.support.checks import Array, real_number, require_memory

_KIND, _VERSION = "agent", 3


class StoredAgent:
    """What a policy does at every stage, state and grid budget, after its wrappers.

    Make one with `of` or `load`. It is a policy for the environment that `make_env` gives.

    Args:
        problem, grid, budget: the attributes below.
        action, weight: for each budget of the grid, the actions that may be drawn and their
            probabilities.

    Attributes:
        problem: the one that it was trained on.
        grid: the environment's budgets, or None for the plain MDP.
        budget: the environment's budget.
    """

    def __init__(
        self, problem: RiskMDP, grid: Grid | None, budget: float, action: Array, weight: Array
    ) -> None:
        self.problem, self.grid, self.budget = problem, grid, real_number(budget, "budget")
        self._lists = grid or plain_grid(problem)
        self._action, self._weight = action, weight  # [point, choice, slot] and [point, choice]
        self._rng = np.random.default_rng(0)
        if weight.shape[1] > 1:
            self.action_probabilities = self._look_up

    @classmethod
    def of(cls, env: Any, policy: Any) -> Self:
        """Ask a policy about every observation.

        Args:
            env, policy: as for `rg.evaluate`.

        Returns:
            An agent that `rg.evaluate` cannot tell from that policy, at any budget.

        Raises:
            InputError: the policy cannot be unrolled, as with one that has memory.
            TooLargeError: the table would not fit in memory.
        """
        interface = Interface(env)
        asked, core = BatchPolicy(interface, policy), interface.core
        problem, sizes = core.problem, core.grid.sizes
        slots, points = 1 + problem.max_outcomes, int(sizes.sum())
        require_memory(60.0 * slots * points, f"a table of {points:,} decisions", "regions")
        lists = np.repeat(np.arange(sizes.size), sizes.ravel())
        index = np.arange(points) - lists_of(core.grid).first.ravel()[lists]
        observations = np.column_stack([*np.divmod(lists, problem.n_states), index])
        node, probability, chosen = asked.choices(
            observations[: sizes[: decision_stages(problem)].sum()]
        )
        choice = np.arange(len(node)) - np.searchsorted(node, node)
        weight = np.zeros((points, choice.max() + 1))
        weight[:, 0], weight[node, choice] = 1, probability
        action = np.zeros((*weight.shape, slots), np.int32)
        action[node, choice] = whole_numbers(chosen, "an action").clip(-1, 2**31 - 1)
        return cls(problem, core.grid if core.constrained else None, core.budget, action, weight)

    def make_env(self, budget: float | None = None, **settings: Any) -> Any:
        """The environment to run it in, which needs no wrappers.

        Args:
            budget: by default, the one that it was stored with.
            **settings: further arguments of the environment, such as `initial_state`.

        Returns:
            A Gymnasium environment.

        Raises:
            InfeasibleBudgetError: the agent has a grid, and `budget` is below the least risk.
            InputError: a setting is bad, or does not fit the agent's grid.
        """
        settings = {"problem": self.problem} | settings
        settings["budget"] = self.budget if budget is None else budget
        if self.grid is None:
            return gym.make("riskdp_gym/Plain-v0", **settings)
        return gym.make("riskdp_gym/RiskConstrained-v0", grid=self.grid, **settings)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Choose an action, with stable-baselines3's signature.

        Args:
            observation: one, or a batch.
            state, episode_start: not used.
            deterministic: if the agent is randomised, take its likeliest action.

        Returns:
            The action or actions, and None.

        Raises:
            InputError: the observation is not one of the environment that `make_env` gives.
        """
        rows = self._rows(observation)
        choice = pick_controls(self._weight[rows], None if deterministic else self._rng)
        return self._for_env(self._action[rows, choice]), None

    def save(self, path: FilePath) -> None:
        """Write the agent with its problem and grid, atomically and without pickle.

        Args:
            path: the file, by custom an `.npz`.

        Raises:
            InputError: the file cannot be written.
        """
        stored = problem_to_archive(self.problem)
        arrays = stored.arrays | {"agent_action": self._action, "agent_weight": self._weight}
        if self.grid is not None:
            arrays |= {"grid_sizes": self.grid.sizes, "grid_budgets": lists_of(self.grid).budget}
        header = stored.header | {"budget": self.budget, "constrained": self.grid is not None}
        # Versions 2 and 3 hold what versions 4 and 5 of a problem add.
        version = max(version_for(self.problem) - 2, 1)
        write_archive(path, _KIND, version, Archive(header, arrays))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read an agent.

        Args:
            path: a file from `save`, or from `compare` with `keep_agents`.

        Returns:
            The agent.

        Raises:
            InputError: the file is missing, damaged, of another kind or from a later release.
        """
        with read_archive(path, _KIND, _VERSION) as stored:
            problem = problem_from_archive(stored)
            grid, sizes = None, plain_grid(problem).sizes
            if stored.field("constrained"):
                sizes = stored.array("grid_sizes", "i", sizes.shape)
                budgets = stored.array("grid_budgets", "f", (int(sizes.sum()),))
                grid = grid_of(problem, sizes, budgets)
            weight = stored.array("agent_weight", "f")
            shape = int(sizes.sum()), *weight.shape[-1:], 1 + problem.max_outcomes
            action = stored.array("agent_action", "i", shape)
            if weight.shape != shape[:2] or not (
                (weight >= 0).all() and (abs(weight.sum(axis=1) - 1) <= SUM_TOLERANCE).all()
            ):
                raise InputError("the file is damaged: its probabilities are no distributions")
            return cls(problem, grid, stored.field("budget"), action, weight)

    def _look_up(self, observation: Any) -> tuple[Array, Array]:
        rows = self._rows(observation)
        return self._for_env(self._action[rows]), self._weight[rows]

    def _rows(self, observation: Any) -> Array:
        observed = whole_numbers(observation, "an observation")
        if self.grid is None:
            if observed.shape[-1:] != (2,):
                raise InputError("this agent is for the plain MDP; run it in agent.make_env()")
            observed = np.concatenate([observed, np.zeros_like(observed[..., :1])], axis=-1)
        return observed_rows(self._lists, observed)

    def _for_env(self, action: Array) -> Array:
        return (action[..., 0] if self.grid is None else action).astype(np.int64)


@on_problem.register
def _as_memory_policy(agent: StoredAgent, problem: RiskMDP, budget: float | None) -> MemoryPolicy:
    return EnvPolicy(agent.make_env(), agent)

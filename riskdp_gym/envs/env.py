"""The Gymnasium environments."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.grid import Grid, choose_grid
from riskdp_gym.envs import spaces
from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.envs.transition import PROJECTED, new_steps
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.problems import ProblemSource, load_problem
from riskdp_gym.support.checks import Array, index_below, one_of

Step = tuple[Array, float, bool, bool, dict[str, Any]]


def augment(
    problem: ProblemSource = "paper",
    budget: float | None = None,
    grid: Grid | None = None,
    regions: int | None = None,
    span: str | None = None,
    on_infeasible: str = "project",
    **settings: Any,
) -> AugmentedMDP:
    """The augmented MDP that an environment's arguments describe."""
    loaded = load_problem(problem, **settings)
    return AugmentedMDP(loaded, choose_grid(loaded, grid, regions, span), budget, on_infeasible)


class TabularEnv(gym.Env[Array, Any]):
    """One episode at a time in an `AugmentedMDP`."""

    metadata: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, core: AugmentedMDP, render_mode: str | None) -> None:
        if render_mode is not None:
            one_of(render_mode, "render_mode", self.metadata["render_modes"])
        self.render_mode = render_mode
        self._core = core
        self._current = np.array([[-1, 0, 0]])  # a batch of one observation; stage -1 before reset
        self._uniform, self._steps = np.zeros(1), new_steps(1)
        self._last_pair = -1

    @property
    def problem(self) -> RiskMDP:
        return self._core.problem

    @property
    def budget(self) -> float:
        """The budget at the start, as it was asked for."""
        return self._core.budget

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        for option in options or ():
            one_of(option, "reset option", ("state",))
        if options:
            state = index_below(options["state"], "state", self.problem.n_states)
            self._current[0] = self._core.start_observation(state)
        elif len(self._core.starts) == 1:
            self._current[:] = self._core.starts
        else:
            self._current[:] = self._core.draw_starts(self.np_random, 1)
        self._last_pair = -1
        _, state, index = self._current[0].tolist()
        grid = self._core.grid
        budget = grid._budgets.item(grid._start.item(state) + index)
        return self._current[0].copy(), {"cost": 0.0, "budget": budget, "projected": False}

    def step(self, action: Any) -> Step:
        current, horizon = self._running(), self._core.problem.horizon
        self._uniform[0] = self.np_random.random()
        steps, _ = self._core.step(current, (action,), self._uniform, self._steps)
        indices, (cost, risk_cost, budget) = steps.indices[0].tolist(), steps.amounts[0].tolist()
        current[0] = observation = steps.indices[0, :3].copy()
        self._last_pair = indices[3]
        info = {"cost": risk_cost, "budget": budget, "projected": indices[PROJECTED] == 1}
        return observation, 0.0 - cost, indices[0] == horizon, False, info

    def render(self) -> Any:
        from riskdp_gym.envs import rendering  # Pillow loads only for those who draw

        if self.render_mode is None:
            return None
        if self._current[0, 0] < 0:
            raise gym.error.ResetNeeded("call reset() before render()")
        scene = rendering.scene_of(self._core, self._current[0], self._last_pair)
        return (rendering.as_text if self.render_mode == "ansi" else rendering.as_image)(scene)

    def _running(self) -> Array:
        if not 0 <= self._current.item(0) < self._core.problem.horizon:
            raise gym.error.ResetNeeded("no episode is running; call reset() before step()")
        return self._current


class RiskConstrainedEnv(TabularEnv):
    """The augmented MDP, in which no action can break the risk constraint.

    ## Observation space
    `MultiDiscrete`: (stage, state, index of the budget in the grid of that stage and state).

    ## Action space
    `MultiDiscrete`: a control, then for each of its outcomes an index into the next stage's grid at
    that outcome's state. An index past a grid means its top, and unused slots are ignored.

    ## Rewards
    Minus the cost. The last step also pays the terminal cost, and ends with `terminated`.

    ## Information
    `cost` is the *risk* cost, as safe-RL libraries expect; `budget` is the grid budget now
    enforced; `projected` tells whether the action was repaired.

    ## Arguments
    - `problem`: a `RiskMDP`, a built-in name or a file. Further keywords are its settings.
    - `budget`: by default, the middle of the range in which budget buys cost.
    - `grid`, or `regions` and `span` for a uniform one. Learners should get `span="wide"`.
    - `on_infeasible`: `"project"` repairs an infeasible action; `"raise"` explains the breach.

    `reset(options={"state": x})` starts in state x.
    """

    def __init__(
        self,
        problem: ProblemSource = "paper",
        budget: float | None = None,
        *,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(augment(problem, budget, **options), render_mode)
        self.observation_space = spaces.observation_space(self.problem, self.grid)
        self.action_space = spaces.action_space(self.problem, self.grid)

    @property
    def grid(self) -> Grid:
        return self._core.grid


class PlainEnv(TabularEnv):
    """The plain MDP, which enforces nothing: for policies that may break the constraint.

    ## Observation space
    `MultiDiscrete`: (stage, state).

    ## Action space
    `Discrete`: the control. An inadmissible one is treated as `on_infeasible` says.

    ## Rewards, information and arguments
    As for `RiskConstrainedEnv`, but with no grid, and no `budget` in the information. The `budget`
    argument is only the threshold that `validate` takes by default.
    """

    def __init__(
        self,
        problem: ProblemSource = "paper",
        budget: float | None = None,
        *,
        on_infeasible: str = "project",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        loaded = load_problem(problem, **settings)
        least = extremes_of(loaded).least_risk
        grid = Grid._from_flat(loaded, np.ones(least.shape, np.int64), least.flatten())
        super().__init__(AugmentedMDP(loaded, grid, budget, on_infeasible, False), render_mode)
        self.observation_space = MultiDiscrete([loaded.horizon + 1, loaded.n_states])
        self.action_space = Discrete(loaded.n_controls)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        del info["budget"]
        return observation[:2], info

    def step(self, action: Any) -> Step:
        observation, *rest, info = super().step(self._decode(self._current, [action])[0])
        del info["budget"]
        return observation[:2], *rest, info  # type: ignore[return-value]

    def _encode(self, observations: Array) -> Array:
        return observations[:, :2]

    def _decode(self, observations: Array, actions: Any) -> Array:
        return control_actions(self.problem, actions, len(observations))


def control_actions(problem: RiskMDP, controls: Any, copies: int) -> Array:
    """Actions with these controls and the least budgets."""
    numbers = spaces.whole_numbers(controls, "a control")
    if numbers.size != copies:
        raise InputError(
            f"an action here is one control, not an array of shape {numbers.shape[1:]}"
        )
    actions = np.zeros((copies, 1 + problem.max_outcomes), np.int64)
    actions[:, 0] = numbers.ravel()
    return actions

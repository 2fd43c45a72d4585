"""Problems from Gymnasium environments that list their transitions in `P`."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from riskdp_gym.errors import InputError, RiskDPWarning
from riskdp_gym.model import RiskMDP
from riskdp_gym.risk.schedule import Risk
from riskdp_gym.support.checks import whole_number

_CHANGING_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, gym.RewardWrapper)


def from_gymnasium(
    env: gym.Env[Any, Any],
    *,
    horizon: int,
    risk: Risk,
    risk_cost: Callable[[int, int, int, float, bool], float] | None = None,
    initial_state: Any = None,
) -> RiskMDP:
    """The problem of a toy-text environment such as FrozenLake, CliffWalking or Taxi.

    Cost is minus the reward. `risk_cost(state, action, next_state, reward, terminated)` gives the
    risk cost, which by default is the cost. States and controls keep their numbers, and a
    `terminated` transition leads to one added state, `end`, which is absorbing and costs nothing.
    """
    base = _described_by_table(env, whole_number(horizon, "horizon"))
    if risk_cost is not None and not callable(risk_cost):
        raise InputError(
            "risk_cost must be a function of (state, action, next_state, reward, terminated)"
        )
    end, n_controls = int(base.observation_space.n), int(base.action_space.n)
    rows: list[tuple[Any, ...]] = [(end, control, end, 1, 0, 0) for control in range(n_controls)]
    for state, controls in _items(base.P):
        for control, outcomes in _items(controls):
            for probability, reached, reward, terminated in outcomes:
                if probability == 0:
                    continue
                if not 0 <= reached < end:
                    raise InputError(f"P[{state}][{control}] leads to the unknown state {reached}")
                step = state, control, int(reached), reward, bool(terminated)
                danger = -reward if risk_cost is None else risk_cost(*step)
                next_state = end if terminated else reached
                rows.append((state, control, next_state, probability, -reward, danger))
    if initial_state is None:
        if not hasattr(base, "initial_state_distrib"):
            raise InputError(
                f"{type(base).__name__} has no initial_state_distrib; give initial_state"
            )
        initial_state = base.initial_state_distrib
    if np.shape(initial_state) == (end,):
        initial_state = np.append(initial_state, 0)
    return RiskMDP(
        list(zip(*rows, strict=True)),
        horizon=horizon,
        risk=risk,
        initial_state=initial_state,
        state_labels=[*range(end), "end"],
        layout=_layout(base, end),
    )


def _described_by_table(env: Any, horizon: int) -> Any:
    if not isinstance(env, gym.Env):
        raise InputError(f"env must be a Gymnasium environment, as gym.make gives, not {env!r}")
    base: Any = env.unwrapped
    name, spaces = type(base).__name__, (base.observation_space, base.action_space)
    if not hasattr(base, "P") or not all(isinstance(s, gym.spaces.Discrete) for s in spaces):
        raise InputError(
            f"{name} has no transition table P over Discrete states and actions; write its model "
            "as arrays or as a table instead"
        )
    if getattr(base, "fickle_passenger", False):
        raise InputError(
            f"{name} with fickle_passenger=True changes the destination in a way that its table P "
            "does not describe; use fickle_passenger=False"
        )
    while isinstance(env, gym.Wrapper):
        if isinstance(env, _CHANGING_WRAPPERS):
            raise InputError(
                f"the wrapper {type(env).__name__} changes what the table P describes; pass "
                "env.unwrapped to import the environment without it"
            )
        if isinstance(env, gym.wrappers.TimeLimit) and env._max_episode_steps < horizon:
            warnings.warn(
                f"{name} is cut off after {env._max_episode_steps} steps, but the problem runs "
                f"for the whole horizon of {horizon}",
                RiskDPWarning,
                stacklevel=3,
            )
        env = env.env
    return base


def _items(table: Any) -> Any:
    return table.items() if hasattr(table, "items") else enumerate(table)


def _layout(base: Any, cells: int) -> list[str] | None:
    if getattr(getattr(base, "desc", None), "size", None) == cells:
        return [b"".join(row).decode() for row in base.desc]
    if getattr(getattr(base, "_cliff", None), "size", None) == cells:
        rows = ["".join("C" if cliff else "." for cliff in row) for row in base._cliff]
        return [*rows[:-1], "S" + rows[-1][1:-1] + "G"]
    return None

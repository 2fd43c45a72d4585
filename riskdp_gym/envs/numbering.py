"""What another environment, or its agent, calls each state and control."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from riskdp_gym.envs.tracker import NOWHERE, final_mask
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.horizon import table_stages
from riskdp_gym.model.rounding_errors import MOST_ERROR
from riskdp_gym.support.checks import Array, listed
from riskdp_gym.support.observations import (
    finite_amount,
    key_of,
    observation_of,
    parts_of,
    require_discrete,
)


class Numbering:
    """Between a problem and an environment with these spaces. None stands for some `Discrete`.

    An observation with several parts is the state whose variables have those values: by name if
    the parts have the variables' names, and otherwise in order. The plain MDP's is (stage, state).

    Attributes:
        keys: for each state, its observation's number or parts. None for a final state that the
            environment cannot show.
        actions: for each control.
    """

    def __init__(self, problem: RiskMDP, observed: Any = None, acting: Any = None) -> None:
        require_discrete(observed, acting)
        self.space, self._is_number = observed, isinstance(observed, spaces.Discrete | None)
        self.has_stage = observed == spaces.MultiDiscrete([table_stages(problem), problem.n_states])
        self.keys: Sequence[Any] = range(problem.n_states)
        self.actions: Sequence[Any] = range(problem.n_controls)
        if self._is_number:
            self.keys = _numbers(problem.state_labels, observed, final_mask(problem).tolist())
        elif not self.has_stage:
            self.keys = _by_variables(problem, list(parts_of(observed)))
        if not self.has_stage:
            self.actions = _numbers(problem.control_labels, acting, [False] * problem.n_controls)
        self._states = {key: x for x, key in enumerate(self.keys) if key is not None}

    @property
    def unnamed(self) -> Array:
        return np.array([key is None for key in self.keys])

    def state(self, observation: Any) -> int:
        """`NOWHERE` if the problem has none such."""
        if self.has_stage:
            return int(observation[1])
        key = int(observation) if self._is_number else key_of(self.space, observation)
        return self._states.get(key, NOWHERE)

    def observation(self, state: int, stage: int = 0) -> Any:
        if self.has_stage:
            return np.array([stage, state])
        key = self.keys[state]
        return key if self._is_number else observation_of(self.space, [*key])


def amounts_of(
    problem: RiskMDP, reward: Any, info: Mapping[str, Any]
) -> tuple[float, float, tuple[float, ...]]:
    """A step's cost, risk cost and extra costs. What `info` does not give is NaN."""
    cost, risk_cost = 0.0 - finite_amount(reward, "the reward"), _amount_in(info, "cost")
    names = problem.extra_costs
    return cost, risk_cost, tuple(_amount_in(info, name) for name in names) if names else ()


def _amount_in(info: Mapping[str, Any], name: str) -> float:
    given = info.get(name)
    return math.nan if given is None else finite_amount(given, f"info[{name!r}]")


def _by_variables(problem: RiskMDP, parts: list[str]) -> list[Hashable]:
    names = parts if set(parts) <= set(problem.variables) else list(problem.variables)
    columns = [problem.variables[name] for name in names]
    if len(names) != len(parts) or any(own.dtype.kind == "U" for own in columns):
        raise InputError(
            f"an observation has the parts {listed(parts)}, so the problem needs a number for "
            f"each as its variables, and it has {listed(names) or 'none'}; from_gymnasium with "
            "samples= makes such a problem"
        )
    rows = np.column_stack(columns).astype(float)
    whole = np.rint(rows)  # 2.9999999999999996 is the observation 3, which `int` would cut to 2
    rows = np.where(np.isclose(rows, whole, rtol=MOST_ERROR, atol=0), whole, rows)
    return [None if np.isnan(row).any() else tuple(map(int, row)) for row in rows]


def _numbers(labels: Sequence[str], space: Any, is_final: list[bool]) -> list[int | None]:
    """The labels, if they are whole numbers that the `Discrete` space has, or else the positions.

    So a problem that was counted from a log in which one number never occurs still lines up.
    """
    within = range(-(2**62), 2**62) if space is None else range(space.start, space.start + space.n)
    spelled = [int(label) if re.fullmatch(r"0|-?[1-9][0-9]*", label) else None for label in labels]
    numbers = [own if own is not None and own in within else None for own in spelled]
    is_complete = all(
        final or own is not None for own, final in zip(numbers, is_final, strict=True)
    )
    if is_complete and any(own not in (None, x) for x, own in enumerate(numbers)):
        return numbers
    is_added = [space is None and is_complete and own is None for own in numbers]
    return [
        None if final and (added or x not in within) else x
        for x, (final, added) in enumerate(zip(is_final, is_added, strict=True))
    ]

"""Observations that are made of whole numbers, and a name for each of those."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from riskdp_gym.errors import InputError

_ARRAYS = (spaces.MultiDiscrete, spaces.MultiBinary, spaces.Box)


def require_discrete(observed: Any, acting: Any) -> None:
    if not isinstance(acting, spaces.Discrete | None) or not _is_discrete(observed):
        raise InputError(
            "the environment needs Discrete actions, and observations that are Discrete, or a "
            f"Tuple, Dict or array of whole numbers; it has {acting} and {observed}. Wrap it so "
            "that it rounds them"
        )


def parts_of(space: Any, name: str = "state") -> dict[str, None]:
    """A name for each whole number in an observation, in order."""
    if isinstance(space, spaces.Discrete):
        return {name: None}
    if isinstance(space, _ARRAYS):
        count = int(np.prod(space.shape))
        return dict.fromkeys(f"{name}_{i}" if count > 1 else name for i in range(count))
    if isinstance(space, spaces.Tuple):
        inner = [(f"{name}_{i}", own) for i, own in enumerate(space)]
    else:
        inner = [(f"{name}_{key}".removeprefix("state_"), own) for key, own in space.items()]
    return {part: None for key, own in inner for part in parts_of(own, key)}


def key_of(space: Any, observation: Any) -> tuple[int, ...]:
    """The whole numbers of an observation, in the order of `parts_of`."""
    if isinstance(space, spaces.Discrete):
        return (int(observation),)
    if isinstance(space, _ARRAYS):
        return tuple(np.asarray(observation, np.int64).ravel().tolist())
    keys = space.keys() if isinstance(space, Mapping) else range(len(space))
    return tuple(part for key in keys for part in key_of(space[key], observation[key]))


def observation_of(space: Any, parts: list[int]) -> Any:
    """The inverse of `key_of`. It uses `parts` up."""
    if isinstance(space, spaces.Discrete):
        return parts.pop(0)
    if isinstance(space, _ARRAYS):
        taken = [parts.pop(0) for _ in range(int(np.prod(space.shape)))]
        return np.array(taken, space.dtype).reshape(space.shape)
    if isinstance(space, spaces.Tuple):
        return tuple(observation_of(own, parts) for own in space)
    return {key: observation_of(own, parts) for key, own in space.items()}


def shared_observation(space: Any, key: list[int]) -> Any:
    """An observation that many callers will be given, so its arrays are read-only."""

    def lock(part: Any) -> None:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
        elif isinstance(part, tuple | dict):
            for inner in part.values() if isinstance(part, dict) else part:
                lock(inner)

    observation = observation_of(space, list(key))
    lock(observation)
    return observation


def finite_amount(value: Any, name: str) -> float:
    """A reward or a cost as an environment gives it, which may be a truth value or an array."""
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number, not {value!r}")


def _is_discrete(space: Any) -> bool:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return all(map(_is_discrete, space.values() if isinstance(space, Mapping) else space))
    is_whole = isinstance(space, _ARRAYS) and np.dtype(space.dtype).kind in "iub"
    return is_whole or isinstance(space, spaces.Discrete | None)

"""The table of built-in problems. An entry gets a name, an environment id and a listing."""

import inspect
from collections.abc import Callable
from typing import Any

from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import real_number

Builder = Callable[..., RiskMDP]

BUILT_IN: dict[str, Builder] = {}


def built_in(build: Builder) -> Builder:
    """Register a function. Its arguments are the settings, and its docstring the description."""
    BUILT_IN[build.__name__.replace("_", "-")] = build
    return build


def default_settings(name: str) -> dict[str, Any]:
    return {key: item.default for key, item in inspect.signature(BUILT_IN[name]).parameters.items()}


def chance(value: object, name: str) -> float:
    if not 0 <= real_number(value, name) <= 1:
        raise InputError(f"{name} must be a probability from 0 to 1, not {value}")
    return real_number(value, name)

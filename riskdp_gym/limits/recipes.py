"""The memories of some limits as plain data for a file, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

from riskdp_gym.limits.memory import Headroom, Memory, memory_of
from riskdp_gym.limits.text import parse_limits
from riskdp_gym.model import RiskMDP


def recipe_of(memories: Sequence[Memory]) -> dict[str, Any]:
    """With the problem, what `memories_from` makes the same memories from."""
    return {
        "texts": [memory.limit.text for memory in memories],
        "units": [memory.unit for memory in memories],
    }


def memories_from(problem: RiskMDP, recipe: Mapping[str, Any]) -> list[Memory]:
    """The inverse of `recipe_of`. Their levels move exactly as they did when they were stored."""
    memories = [memory_of(problem, limit) for limit in parse_limits(recipe["texts"])]
    return [
        memory.rounded(float(unit)) if isinstance(memory, Headroom) else memory
        for memory, unit in zip(memories, recipe["units"], strict=True)
    ]

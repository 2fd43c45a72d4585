"""The memories of some limits as plain data for a file, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

from riskdp_gym.limits.conditions import states_where
from riskdp_gym.limits.listed import listed_memory
from riskdp_gym.limits.memory import Headroom, Memory, Visited, memory_of
from riskdp_gym.limits.text import Limit, parse_limits
from riskdp_gym.limits.version4 import is_version4, version4_memory
from riskdp_gym.model import RiskMDP

MOVES = "moves"
"""The key that says by which rules the memories move. A reader of version 4 would pass over
it, so a recipe that has it needs a file of version 5. One without it has the moves of version 4."""

_PRESENT_MOVES = 2


def recipe_of(memories: Sequence[Memory]) -> dict[str, Any]:
    """With the problem, what `memories_from` makes the same memories from.

    The unit is 0 where a memory has no lattice.
    """
    recipe: dict[str, Any] = {
        "texts": [memory.limit.text for memory in memories],
        "units": [memory.unit for memory in memories],
    }
    if not all(map(_moves_as_in_version4, memories)):
        recipe[MOVES] = _PRESENT_MOVES
    return recipe


def memories_from(problem: RiskMDP, recipe: Mapping[str, Any]) -> list[Memory]:
    """The inverse of `recipe_of`. Their levels move exactly as they did when they were stored."""
    if MOVES in recipe and recipe[MOVES] != _PRESENT_MOVES:
        raise ValueError(f"no memory has the moves {recipe[MOVES]!r}")
    memories = []
    for limit, unit in zip(parse_limits(recipe["texts"]), recipe["units"], strict=True):
        memory = memory_of(problem, limit)
        if MOVES not in recipe and _is_on_totals(limit):
            memory = version4_memory(problem, limit, float(unit))
        elif MOVES not in recipe and isinstance(memory, Visited):
            memory.inside = states_where(problem, limit.subject, as_written=False)
        elif isinstance(memory, Headroom):
            memory = _with_unit(memory, float(unit))
        memories.append(memory)
    return memories


def _moves_as_in_version4(memory: Memory) -> bool:
    if isinstance(memory, Visited):
        before = states_where(memory.problem, memory.limit.subject, as_written=False)
        return bool((memory.inside == before).all())
    return is_version4(memory) or not _is_on_totals(memory.limit)


def _is_on_totals(limit: Limit) -> bool:
    return limit.kind in ("cvar", "total")


def _with_unit(memory: Headroom, unit: float) -> Memory:
    if unit:
        return memory.rounded(unit)
    listed = listed_memory(memory.problem, memory.limit)
    if listed is None:
        raise ValueError("their totals are too many to be listed")
    return listed

"""Where a controller stands, as plain JSON, so that another process can go on from there."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import graph_of
from riskdp_gym.evaluation.exact.question import Question
from riskdp_gym.evaluation.exact.world import model_world
from riskdp_gym.evaluation.policies.base import MemoryPolicy
from riskdp_gym.io.files import require_version
from riskdp_gym.support.checks import Array

_FORMAT, _VERSION = "riskdp-gym controller", 1
_COUNTS = ("stage", "place", "budget_index", "surprises")


class Position(NamedTuple):
    """All that a controller needs besides its policy."""

    stage: int
    place: int
    budget_index: int
    choice: int | None  # None between episodes
    surprises: int
    rng: np.random.Generator


def digest_of(policy: MemoryPolicy) -> str:
    """The same for a policy and for its copy from a file, and different for any other policy."""
    problem, places = policy.problem, policy.places
    memories = [(memory.limit.text, memory.unit) for memory in places.memories]
    about = problem.state_labels, problem.control_labels, str(problem.horizon), memories
    digest = hashlib.sha256(json.dumps(about).encode())
    for table in [*places.tables(), *(policy.tables() or _reachable_decisions(policy))]:
        digest.update(repr(table.shape).encode())
        for part in np.array_split(table.ravel(), table.size // 1_000_000 + 1):
            digest.update(part.astype("<f8").tobytes())
    return digest.hexdigest()[:32]


def _reachable_decisions(policy: MemoryPolicy) -> Iterator[Array]:
    problem = policy.problem
    for layer in graph_of(Question(policy, problem, model_world(problem), (), None)).layers:
        budgets = np.nan_to_num(layer.budget)
        # A network's probabilities differ in their last digits between machines.
        yield from (layer.place, budgets, layer.pair, layer.child, layer.weight.round(4))


def snapshot_of(position: Position, digest: str) -> dict[str, Any]:
    coin = position.rng.bit_generator.state["state"]
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "policy": digest,
        **{name: int(getattr(position, name)) for name in _COUNTS},
        "choice": position.choice,
        # These are text, since many readers of JSON would round numbers of 128 bits.
        "coin": [hex(coin["state"]), hex(coin["inc"])],
    }


def position_from(saved: Mapping[str, Any], digest: str) -> Position:
    """The inverse of `snapshot_of`. The caller checks the position against its policy."""
    if not isinstance(saved, Mapping) or saved.get("format") != _FORMAT:
        raise InputError(
            "this is not a controller's snapshot; give the dict that snapshot() returned, or "
            "json.loads of its text"
        )
    saved = {name: _whole_if_it_is(value) for name, value in saved.items()}
    require_version(saved.get("version"), _VERSION)
    if saved.get("policy") != digest:
        raise InputError(
            "this snapshot is of another policy, so its memory means nothing here; load the "
            "solution that it was taken from"
        )
    for name in (*_COUNTS, "choice"):
        value = saved.get(name, "missing")
        is_count = type(value) is int and value >= 0
        if not (is_count or (name == "choice" and value is None)):
            raise damaged(f"its {name} is {value!r}")
    counts = {name: saved[name] for name in _COUNTS}
    return Position(**counts, choice=saved["choice"], rng=_coin(saved.get("coin")))


def _whole_if_it_is(value: Any) -> Any:
    """Some stores of JSON give every number back as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def damaged(cause: str) -> InputError:
    return InputError(f"the snapshot is damaged: {cause}")


def _coin(saved: Any) -> np.random.Generator:
    generator = np.random.PCG64(0)
    try:
        state, increment = (int(text, 16) for text in saved)
        generator.state = {**generator.state, "state": {"state": state, "inc": increment}}  # type: ignore[typeddict-item]
    except (OverflowError, TypeError, ValueError):
        raise damaged(f"its coin is {saved!r}") from None
    return np.random.Generator(generator)

"""Stopping a search through states without end, and naming the variable that grows."""

import numbers
from collections.abc import Sequence
from typing import Any, NoReturn

from riskdp_gym.errors import TooLargeError
from riskdp_gym.io.functions.variables import values_by_name
from riskdp_gym.model.values import fields_of, key_of
from riskdp_gym.support.checks import require_memory, whole_number

# Each of the first three takes a few seconds to reach. `max_states` replaces them all.
DEFAULT_STATES = 100_000
_ENDLESS_OUTCOMES = 500_000  # with no horizon, no variable may still grow after this many
_GROWTH_IN_WORDS = 200  # of one state, beyond ten times the size of the start
_BYTES_PER_OUTCOME = 400.0  # while the problem is put together
_LARGER = "If the model is merely large, give from_function a larger max_states="


class Watch:
    def __init__(self, states: list[Any], max_states: int | None, is_endless: bool) -> None:
        self._states, self._is_stated, self._is_endless = states, max_states is not None, is_endless
        self.most_states = (
            DEFAULT_STATES if max_states is None else whole_number(max_states, "max_states")
        )
        self._next_look = _ENDLESS_OUTCOMES

    def after_state(self, outcomes: int) -> None:
        if len(self._states) > self.most_states:
            self._refuse(
                f"more than {self.most_states:,} states can be reached", _counts(self._states)
            )
        if outcomes >= self._next_look:
            self._next_look *= 2
            what = f"a problem with over {outcomes:,} outcomes"
            require_memory(_BYTES_PER_OUTCOME * outcomes, what, "the horizon, or its states")
            if self._is_endless and not self._is_stated:
                counts = _counts(self._states)
                if any(is_growing for *_, is_growing in counts):
                    self._refuse(f"{len(self._states):,} states have been reached so far", counts)

    def after_stage(self, stage: int) -> None:
        """A history, or a number that doubles, would fill the memory with few states."""
        if self._is_stated or (stage > 32 and stage % 32):
            return
        first, last = self._states[0], self._states[-1]
        if _words(key_of(last)) > _GROWTH_IN_WORDS + 10 * _words(key_of(first)):
            fields = fields_of(last) or {"state": last}
            name = max(fields, key=lambda name: _words(key_of(fields[name], True)))
            raise TooLargeError(
                f"the states seem to have no end: the variable {name!r} has grown longer and "
                f"longer over {stage + 1:,} steps. Cap it, or keep only what the future depends "
                f"on. {_LARGER}"
            )

    def _refuse(self, fact: str, counts: list[tuple[str, set[Any], bool]]) -> NoReturn:
        growing = [own for own in counts if own[2]]
        shown = "; ".join(_described(name, seen) for name, seen, _ in (growing or counts)[:3])
        if not growing:
            raise TooLargeError(f"{fact}, though no variable grows any more: {shown}. {_LARGER}")
        has_fractions = any(isinstance(own, float) and own % 1 for own in growing[0][1])
        cure = "Round it to a few values" if has_fractions else "Cap it, as in min(value, 100)"
        raise TooLargeError(
            f"{fact}, and the variable {growing[0][0]!r} keeps growing: {shown}. {cure}, or end "
            f"episodes with ends=. {_LARGER}"
        )


def _counts(states: Sequence[Any]) -> list[tuple[str, set[Any], bool]]:
    """Each variable's values, and whether the later states added some. The richest comes first."""
    counts = []
    for name, values in values_by_name(states).items():
        keys = [key_of(value, True) for value in values]
        early, seen = set(keys[: len(keys) // 2]) - {None}, set(keys) - {None}
        counts.append((name, seen, len(seen) > len(early)))
    return sorted(counts, key=lambda own: -len(own[1]))


def _described(name: str, seen: set[Any]) -> str:
    amounts: list[Any] = [own for own in seen if isinstance(own, numbers.Real)]
    amounts = [own for own in amounts if abs(own) < 1e300]
    span = f", from {float(min(amounts)):.6g} to {float(max(amounts)):.6g}" if amounts else ""
    return f"{name} has taken {len(seen):,} values{span}"


def _words(key: Any) -> int:
    """Roughly, the machine words that it fills."""
    if isinstance(key, tuple | frozenset):
        return sum(map(_words, key))
    if isinstance(key, numbers.Rational):
        return 1 + (int(key.numerator).bit_length() + int(key.denominator).bit_length()) // 64
    return 1 + len(key) // 8 if isinstance(key, str | bytes) else 1

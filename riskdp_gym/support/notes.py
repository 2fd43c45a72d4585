"""Notes to the user, and holding them back for work that the user did not ask to hear about."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

from riskdp_gym.errors import RiskDPWarning

_PACKAGES = ("riskdp_gym.", "planners.")


class _Holder(NamedTuple):
    kind: type[RiskDPWarning]
    held: list[RiskDPWarning]


_holders: ContextVar[tuple[_Holder, ...]] = ContextVar("holders", default=())


def note(message: str, kind: type[RiskDPWarning] = RiskDPWarning) -> None:
    """Warn, pointing at the first caller outside this project."""
    for holder in reversed(_holders.get()):
        if issubclass(kind, holder.kind):
            holder.held.append(kind(message))
            return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextlib.contextmanager
def held_notes(kind: type[RiskDPWarning] = RiskDPWarning) -> Iterator[list[RiskDPWarning]]:
    """Collect this thread's notes of one kind in a list, instead of giving them.

    `warnings.catch_warnings` cannot do this job. It swaps the filters of the whole process, so
    threads that leave it in another order than they entered can switch notes off for good.
    """
    holder = _Holder(kind, [])
    token = _holders.set((*_holders.get(), holder))
    try:
        yield holder.held
    finally:
        _holders.reset(token)

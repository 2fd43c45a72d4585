"""What to say when no policy keeps the limits."""

import math
from collections.abc import Sequence

import numpy as np

from planners.dp.mixing.columns import ANY, Columns
from planners.dp.mixing.lattices import with_levels
from planners.dp.mixing.waiting import with_waiting
from riskdp_gym.errors import InfeasibleBudgetError
from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.memory import Memory, memory_of
from riskdp_gym.model.horizon import is_undiscounted

# A rounded best value gets finer lattices: so many, until its range is this share of it, and while
# they have no more outcomes than are quick to search.
_NARROWINGS, _NARROW, _QUICK = 5, 0.01, 200_000


def infeasible(memories: Sequence[Memory], levels: int) -> InfeasibleBudgetError:
    """For limits that a bound with these `levels` has proved infeasible."""
    is_among_ending = is_undiscounted(memories[0].problem)
    policy = "policy that ends" if is_among_ending else "policy"
    best = "; for ".join(
        f"{memory.limit.statistic} is {_best_alone(memory, levels)}" for memory in memories
    )
    if len(memories) == 1:
        opening, each, kept = "the limit is infeasible", "The", "the limit"
    else:
        opening, each, kept = "the limits are infeasible", "Taken alone, the", "the limits"
    message = (
        f"{opening}: {_cause(memories, levels, policy)}. {each} best that any {policy} can reach "
        f"for {best}"
    )
    if is_among_ending and _waiting_keeps(memories, levels):
        message += (
            ". With no horizon and no discount, only policies that end are allowed. One that may "
            f"never end keeps {kept}; give a horizon to allow that"
        )
    return InfeasibleBudgetError(message)


def _cause(memories: Sequence[Memory], levels: int, policy: str) -> str:
    """The limits that cannot be kept alone, or else a few that cannot be kept together."""
    alone = [
        memory for memory in memories if len(memories) == 1 or _is_infeasible([memory], levels)
    ]
    if alone:
        return f"no {policy} keeps " + ", nor ".join(memory.limit.text for memory in alone)
    conflict = list(memories)
    for memory in memories:
        rest = [other for other in conflict if other is not memory]
        if len(rest) > 1 and _is_infeasible(rest, levels):
            conflict = rest
    return " and ".join(memory.limit.text for memory in conflict) + " conflict"


def _waiting_keeps(memories: Sequence[Memory], levels: int) -> bool:
    """Whether a policy that need not end is sure to keep all the limits."""
    waiting = with_waiting(memories)
    return waiting is not None and _columns(waiting, levels, against=True).generate(ANY) is not None


def _columns(memories: Sequence[Memory], levels: int, against: bool) -> Columns:
    return Columns(Extension(memories[0].problem, with_levels(memories, levels, against)))


def _is_infeasible(memories: Sequence[Memory], levels: int) -> bool:
    columns = _columns(memories, levels, against=False)
    columns.generate(ANY)
    return bool(columns.floor.min() == math.inf)


def _best_alone(memory: Memory, levels: int) -> str:
    limit, work = memory.limit, 0

    def best(against: bool) -> float:
        """Times the limit's sign."""
        nonlocal work
        columns = _columns([memory], levels, against)
        work = len(columns.extension.links.next_state)
        columns.add(np.array([0.0, 1.0]))
        return float(columns.figures[-1].values[:, 1].min())

    reached = best(True)
    for _ in range(_NARROWINGS):
        if limit.kind == "cvar":  # its thresholds end at its bound, and the best may lie beyond
            memory = memory_of(memory.problem, limit._replace(bound=limit.sign * reached))
        reached, floor = min(reached, best(True)), best(False)
        if reached - floor <= _NARROW * abs(reached) or work > _QUICK:
            break
        levels *= 4
    ends = sorted({float(f"{limit.sign * end:.9g}") for end in (reached, floor)})
    if len(ends) == 1:
        return limit.spelled(ends[0], 9)
    return f"between {limit.spelled(ends[0], 9)} and {limit.spelled(ends[1], 9)}"

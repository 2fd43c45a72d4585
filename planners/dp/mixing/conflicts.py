"""What to say when no policy keeps the limits."""

import math
from collections.abc import Sequence

import numpy as np

from planners.dp.mixing.columns import ANY, Columns
from planners.dp.mixing.lattices import with_levels
from riskdp_gym.errors import InfeasibleBudgetError
from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.memory import Memory, memory_of

# A rounded best value gets finer lattices: so many, until its range is this share of it, and while
# they have no more outcomes than are quick to search.
_NARROWINGS, _NARROW, _QUICK = 5, 0.01, 200_000


def infeasible(memories: Sequence[Memory], levels: int) -> InfeasibleBudgetError:
    """For limits that a bound with these `levels` has proved infeasible."""
    alone = [own for own in memories if len(memories) == 1 or _is_infeasible([own], levels)]
    if alone:
        cause = "no policy keeps " + ", nor ".join(own.limit.text for own in alone)
    else:
        conflict = list(memories)
        for own in memories:
            rest = [other for other in conflict if other is not own]
            conflict = rest if len(rest) > 1 and _is_infeasible(rest, levels) else conflict
        cause = " and ".join(own.limit.text for own in conflict) + " conflict"
    best = "; ".join(f"{own.limit.statistic} is {_best_alone(own, levels)}" for own in memories)
    each = "Taken alone, the" if len(memories) > 1 else "The"
    return InfeasibleBudgetError(
        f"the limit{'s are' if len(memories) > 1 else ' is'} infeasible: {cause}. {each} best that "
        f"any policy can reach for {best.replace('; ', '; for ')}"
    )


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
        return float(columns.budgets[0] + columns.add(np.array([0.0, 1.0]))[:, 1].min())

    reached = best(True)
    for _ in range(_NARROWINGS):
        if limit.kind == "cvar":  # its thresholds end at its bound, and the best may lie beyond
            memory = memory_of(memory.problem, limit._replace(bound=limit.sign * reached))
        reached, floor = min(reached, best(True)), best(False)
        if reached - floor <= _NARROW * abs(reached) or work > _QUICK:
            break
        levels *= 4
    ends = sorted({float(f"{limit.sign * own:.9g}") for own in (reached, floor)})
    return "between " * (len(ends) > 1) + " and ".join(limit.spelled(own, 9) for own in ends)

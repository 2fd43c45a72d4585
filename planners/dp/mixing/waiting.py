"""With no horizon and no discount: the same limits, if a policy were allowed never to end.

Only policies that end are searched. One that circles for ever where no limit is charged may keep
limits which all of those break. A control that stops there, in an end state of its own, stands
for that circling.
"""

from collections.abc import Sequence

import numpy as np

from riskdp_gym import RiskMDP
from riskdp_gym.limits.memory import Memory, Visited, memory_of
from riskdp_gym.limits.totals import total_of
from riskdp_gym.model.dynamics import outcomes_of, resting_mask
from riskdp_gym.model.undiscounted import looping_pairs
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import held_notes


def with_waiting(memories: Sequence[Memory]) -> list[Memory] | None:
    """The limits on a problem with that control, or None if no policy can circle for free."""
    problem = memories[0].problem
    if not len(waiting := _can_circle(memories)):
        return None
    rows, count = outcomes_of(problem).rows(), len(waiting)
    is_running = ~resting_mask(problem)[rows.state]

    def with_stops(column: Array, value: Array | float) -> Array:
        return np.append(column[is_running], np.broadcast_to(value, count))

    # Each limit gets a column or a variable of its own, so that no name can clash.
    limits, columns, variables = [], {}, {}
    for number, memory in enumerate(memories):
        name = f"limit_{number}"
        if isinstance(memory, Visited):
            variables[name] = np.append(memory.inside, False).astype(int)
            limits.append(memory.limit._replace(subject=f"{name} == 1"))
        else:
            columns[name] = with_stops(total_of(problem, memory.limit.subject).amount, 0.0)
            limits.append(memory.limit._replace(subject=name))
    stopped, nothing = problem.n_states, np.zeros(is_running.sum() + count)
    steps = (
        with_stops(rows.state, waiting),
        with_stops(rows.control, problem.n_controls),
        with_stops(rows.next_state, stopped),
        with_stops(rows.probability, 1.0),
        nothing,
        nothing,
    )
    with held_notes():  # They would be about this problem, which the user never sees.
        wider = RiskMDP(
            steps,
            horizon=problem.horizon,
            risk="expectation",
            initial_state=np.append(problem.initial_distribution, 0.0),
            end_states=[*np.flatnonzero(resting_mask(problem)).tolist(), stopped],
            variables=variables,
            extra_costs=columns,
        )
        return [memory_of(wider, limit) for limit in limits]


def _can_circle(memories: Sequence[Memory]) -> Array:
    """The states from which a policy can go on for ever, and change no limit's statistic."""
    problem = memories[0].problem
    outcomes = outcomes_of(problem)
    rows = outcomes.rows()
    is_free = ~resting_mask(problem)[rows.state]
    for memory in memories:
        if isinstance(memory, Visited):
            is_free &= memory.inside[rows.state] == memory.inside[rows.next_state]
        else:
            is_free &= total_of(problem, memory.limit.subject).amount == 0
    stays = looping_pairs(outcomes, np.logical_and.reduceat(is_free, outcomes.outcome_start[:-1]))
    return np.unique(outcomes.pair_states()[stays])

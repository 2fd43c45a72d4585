"""Where outcomes come from: the model for which a policy was made, or another problem."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from riskdp_gym.envs.tracker import NOWHERE, Tracker, final_mask
from riskdp_gym.errors import InputError
from riskdp_gym.limits.conditions import states_where
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import (
    end_mask,
    horizon_costs,
    outcomes_of,
    outcomes_within,
    steps_of,
)
from riskdp_gym.model.ends import absorbed, added_end_mask, charged, idle_states
from riskdp_gym.model.horizon import pays_at_end
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support.checks import Array, listed
from riskdp_gym.support.notes import note

Follow = Callable[[int, int], list[tuple[tuple[int, ...], bool]]]
"""From the model's pair and the world's, to the tracker's slots and surprise for each outcome."""


class World(NamedTuple):
    """The possible outcomes, with the model's numbers for states and controls.

    It may have end states beyond the model's states.
    """

    outcomes: Outcomes
    horizon_costs: Array  # [cost or risk cost, state]
    is_end: Array  # [state]
    starts: Array  # states
    start_law: Array  # the probability of each; one of 0 is not judged
    labels: tuple[str, ...]  # of the states
    follow: Follow | None = None  # None in the model itself
    remarks: tuple[str, ...] = ()
    where: Callable[[str], Array] | None = None  # which states meet a condition; else the model's
    further_costs: Mapping[str, Array] = MappingProxyType({})  # extra costs that the model lacks


def model_world(problem: RiskMDP) -> World:
    starts = problem.start_states, problem.initial_distribution[problem.start_states]
    ends = horizon_costs(problem), end_mask(problem)
    return World(outcomes_of(problem), *ends, *starts, problem.state_labels)


def problem_world(model: RiskMDP, other: RiskMDP) -> World:
    """Another problem's outcomes, starts, ends and terminal costs, matched by label.

    An episode also ends where the model says so, as it does at the model's horizon.
    """
    known, last = set(model.state_labels), other.n_states - 1
    if (added_end_mask(other) & final_mask(other))[last] and other.state_labels[last] not in known:
        other = other.replace(
            end_states=[*other.end_states, last]
        )  # an import's episodes wait there
    added = [label for x in other.end_states if (label := other.state_labels[x]) not in known]
    labels = (*model.state_labels, *added)
    state = _numbers(other.state_labels, labels, "state")
    control = _numbers(other.control_labels, model.control_labels, "control")
    if (other.discount, other.risk_discount) not in ((1, 1), (model.discount, model.risk_discount)):
        note("the world's discounts are not used: the policy is judged by the model's")
    terminal = np.zeros((2, len(labels)))
    terminal[:, state] = other.terminal_cost, other.terminal_risk_cost
    if not terminal.any() and pays_at_end(model):
        note("the model has terminal costs and the world has none, so none are charged")

    is_end, own = np.pad(end_mask(model), (0, len(added))), outcomes_within(other, model.horizon)
    goes_on = is_end[state] & ~end_mask(other) & ~idle_states(own)
    is_end[state] |= end_mask(other)
    steps = _renumbered(absorbed(own, is_end[state]), state, control, len(labels))
    extra = dict(zip(other.extra_costs, steps.extra.T, strict=True))
    unknown = np.full(len(steps.cost), np.nan)
    columns = [
        np.empty((len(unknown), 0)),
        *(extra.get(name, unknown) for name in model.extra_costs),
    ]
    steps = steps._replace(extra=np.column_stack(columns))
    on_entry = is_end * np.array([[model.discount], [model.risk_discount]]) * terminal
    tracker = Tracker(model, ~np.isin(np.arange(model.n_states), state))

    listed_steps = steps_of(model)

    def follow(pair: int, world_pair: int) -> list[tuple[tuple[int, ...], bool]]:
        rows, listed_rows = steps.of_pair(world_pair), listed_steps.of_pair(pair)
        reached = steps.next_state[rows].tolist()
        # Most worlds change only probabilities. A next state then names its outcome.
        if (
            reached == listed_steps.next_state[listed_rows].tolist()
            and len(set(reached)) == len(reached)
            and steps.risk_cost[rows].tolist() == listed_steps.risk_cost[listed_rows].tolist()
            and not is_end[reached].any()
        ):
            return [((slot,), False) for slot in range(len(reached))]
        return [matched(pair, outcome) for outcome in range(rows.start, rows.stop)]

    def matched(pair: int, outcome: int) -> tuple[tuple[int, ...], bool]:
        reached, _, cost, risk_cost = (column.item(outcome) for column in steps.columns())
        named = reached if reached < model.n_states else NOWHERE
        seen = pair, named, cost, risk_cost, is_end.item(reached)
        match = tracker.match(*seen, extra=steps.extra[outcome])
        return match.slots, match.is_surprise

    def where(condition: str) -> Array:
        """By the world's own variables, and by the model's if it has none such."""
        inside = np.zeros(len(labels), bool)
        try:
            inside[state] = states_where(other, condition)
        except InputError as error:
            if added:
                raise InputError(
                    f"the world has the end state {listed(added, 3)}, which the model lacks, and "
                    f"cannot tell whether it meets {condition!r}: {error}"
                ) from None
            return states_where(model, condition)
        return inside

    further = {name: column for name, column in extra.items() if name not in model.extra_costs}
    starts, law = state[other.start_states], other.initial_distribution[other.start_states]
    remarks = (*start_remark(model, starts, labels), *end_remark(model, state[goes_on]))
    ends = np.where(is_end, 0.0, terminal), is_end
    return World(
        charged(steps, *on_entry), *ends, starts, law, labels, follow, remarks, where, further
    )


def start_remark(model: RiskMDP, starts: Array, labels: tuple[str, ...]) -> list[str]:
    if set(starts.tolist()) == set(model.start_states.tolist()):
        return []
    own, other = (listed([labels[x] for x in some], 3) for some in (model.start_states, starts))
    return [f"The world starts in state {other}, and the model in state {own}."]


def end_remark(model: RiskMDP, states: Array) -> list[str]:
    """For the model's end states in which the world goes on."""
    names = listed([model.state_labels[x] for x in states], 3)
    return [f"The world goes on in the end state {names}; that part is not judged."] * bool(names)


def _renumbered(own: Outcomes, state: Array, control: Array, n_states: int) -> Outcomes:
    tables = np.repeat(np.arange(len(own.pair_start)), np.ptp(own.pair_start, axis=1))
    keys = control[own.pair_control], state[own.pair_states()], tables
    order = np.lexsort(keys)
    start = np.append(0, np.cumsum(np.diff(own.outcome_start)[order]))
    rows = own.of_pairs(order)[2]
    counts = np.zeros((len(own.pair_start), n_states), np.int64)
    np.add.at(counts, (tables, keys[1]), 1)
    pair_start = own.pair_start[:, :1] + np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    next_state, *amounts = (column[rows] for column in own.by_outcome())
    return Outcomes(own.stage_table, pair_start, keys[0][order], start, state[next_state], *amounts)


def _numbers(labels: tuple[str, ...], known: tuple[str, ...], kind: str) -> Array:
    numbers = {label: number for number, label in enumerate(known)}
    if unknown := [label for label in labels if label not in numbers]:
        raise InputError(f"the world has the {kind} {listed(unknown, 5)}, which the model lacks")
    return np.array([numbers[label] for label in labels])

"""Where outcomes come from, when that is not the model for which a policy was made."""

from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of, outcomes_within
from riskdp_gym.model.horizon import pays_at_end
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support.checks import Array, listed, note

UNLISTED = -1
"""In place of a slot: the model's pair cannot reach this state, so it has no next budget."""

_SAME = 1e-6  # costs this close are equal: rewards often come as float32


class World(NamedTuple):
    """The possible outcomes, with the model's numbers for states and controls."""

    outcomes: Outcomes
    terminal_cost: Array
    terminal_risk_cost: Array


class Steps(NamedTuple):
    """Observed steps, as columns. `pair` is the model's."""

    pair: Array
    next_state: Array
    cost: Array
    risk_cost: Array
    times: Array


def model_world(problem: RiskMDP) -> World:
    return World(outcomes_of(problem), problem.terminal_cost, problem.terminal_risk_cost)


def match(
    own: Outcomes, pair: int, next_state: Array, cost: Array, risk_cost: Array
) -> tuple[Array, Array]:
    """For each outcome given, the model's slot with its next state and the nearest costs.

    Also gives whether the outcome is that very one. A risk cost of NaN matches any.
    """
    states, _, costs, risk_costs = (column[own.of_pair(pair)] for column in own.columns())
    is_same = next_state[:, None] == states
    distance = np.where(is_same, 0.0, np.inf)
    for seen, known in ((cost[:, None], costs), (risk_cost[:, None], risk_costs)):
        apart = np.nan_to_num(np.abs(seen - known))
        distance += apart
        is_same &= apart <= _SAME * np.fmax(np.abs(seen), np.abs(known))
    slot = np.where(np.isfinite(distance).any(axis=1), distance.argmin(axis=1), UNLISTED)
    return slot, is_same.any(axis=1)


def problem_world(model: RiskMDP, other: RiskMDP) -> World:
    """Another problem's outcomes and terminal costs. States and controls are matched by label."""
    state = _numbers(other.state_labels, model.state_labels, "state")
    control = _numbers(other.control_labels, model.control_labels, "control")
    if (other.discount, other.risk_discount) not in ((1, 1), (model.discount, model.risk_discount)):
        note("the world's discounts are not used: the policy is judged by the model's")
    own = outcomes_within(other, model.horizon)
    tables = np.repeat(np.arange(len(own.pair_start)), np.ptp(own.pair_start, axis=1))
    keys = control[own.pair_control], state[own.pair_states()], tables
    order, widths = np.lexsort(keys), np.diff(own.outcome_start)
    start = np.append(0, np.cumsum(widths[order]))
    rows = np.arange(start[-1]) + np.repeat(own.outcome_start[order] - start[:-1], widths[order])
    counts = np.zeros((len(own.pair_start), model.n_states), np.int64)
    np.add.at(counts, (tables, keys[1]), 1)
    pair_start = own.pair_start[:, :1] + np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    columns = (
        state[own.next_state[rows]],
        own.probability[rows],
        own.cost[rows],
        own.risk_cost[rows],
    )
    terminal = np.zeros((2, model.n_states))
    terminal[:, state] = other.terminal_cost, other.terminal_risk_cost
    if not terminal.any() and pays_at_end(model):
        note("the model has terminal costs and the world has none, so none are charged")
    return World(Outcomes(own.stage_table, pair_start, keys[0][order], start, *columns), *terminal)


def observed_world(model: RiskMDP, steps: Steps) -> tuple[World, Array]:
    """The model's outcomes together with any others observed, whose probabilities are unknown.

    Also gives how often each was observed.
    """
    own = outcomes_of(model)
    counts, is_new = np.zeros(len(own.cost), np.int64), np.zeros(len(steps.pair), bool)
    order = np.argsort(steps.pair, kind="stable")
    pairs, first = np.unique(steps.pair[order], return_index=True)
    for pair, rows in zip(pairs.tolist(), np.split(order, first[1:]), strict=False):
        slot, is_same = match(
            own, pair, steps.next_state[rows], steps.cost[rows], steps.risk_cost[rows]
        )
        np.add.at(counts, own.outcome_start[pair] + slot[is_same], steps.times[rows[is_same]])
        is_new[rows] = ~is_same
    widths = np.diff(own.outcome_start)
    known = (
        np.repeat(np.arange(len(widths)), widths),
        own.next_state,
        own.cost,
        own.risk_cost,
        counts,
    )
    joined = Steps(*(np.append(old, new[is_new]) for old, new in zip(known, steps, strict=True)))
    order = np.argsort(joined.pair, kind="stable")
    pair, next_state, cost, risk_cost, count = (column[order] for column in joined)
    outcomes = own._replace(
        outcome_start=np.searchsorted(pair, np.arange(len(widths) + 1)),
        next_state=next_state,
        probability=np.full(len(pair), np.nan),
        cost=cost,
        risk_cost=risk_cost,
    )
    return model_world(model)._replace(outcomes=outcomes), count


def _numbers(labels: tuple[str, ...], known: tuple[str, ...], kind: str) -> Array:
    numbers = {label: number for number, label in enumerate(known)}
    if unknown := [label for label in labels if label not in numbers]:
        raise InputError(f"the world has the {kind} {listed(unknown, 5)}, which the model lacks")
    return np.array([numbers[label] for label in labels])

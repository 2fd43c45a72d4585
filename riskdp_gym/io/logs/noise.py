"""Noisy amounts, made into a few outcomes. A plan would take each reading for a signal."""

from typing import Any

import numpy as np

from riskdp_gym.io.logs.last_steps import numbered
from riskdp_gym.model.estimate import noisy_names
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

_MOST_EXACT_VALUES = 24  # of one move; hourly prices are exact, and rounded readings show more
_BINS = 12  # more overstate the risk less, and make planning slower
_OVERRULING = "; noisy=False (--noisy none) keeps every value"


def denoised(
    move: Array, cost: Array, risk_cost: Array, noisy: Any
) -> tuple[Array, Array, tuple[str, ...]]:
    """The amounts that the steps are counted with, and the names of the noisy columns.

    Steps of one `move` agree in their state, control and next state.
    """
    names = _guessed(move, cost, risk_cost) if noisy is None else stated(noisy)
    if names and np.array_equal(cost, risk_cost):
        names = ("reward",)
    elif "reward" in names:  # only another word for the cost here
        names = noisy_names(["cost", *set(names) - {"reward"}])
    advice = _OVERRULING * (noisy is None)
    if {"risk_cost", "reward"} & set(names):
        seen, risk_cost = risk_cost, _binned(move, risk_cost)
        note(
            f"the risk costs are noisy, so those of each state, control and next state were put "
            f"into at most {_BINS} bins. Each counts as the largest value in its bin, which "
            f"overstates them by {(risk_cost - seen).mean():.3g} a step on average. About "
            f"{100 * (move.max() + 1) / len(move):.2g}% of new steps may pass the top bin, as "
            f"surprises, at which a Controller stops unless it is told to go on{advice}"
        )
    if {"cost", "reward"} & set(names):
        outcome = numbered(move, risk_cost)
        first = cost[np.unique(outcome, return_index=True)[1]][outcome]  # equal ones stay exact
        cost = first + (np.bincount(outcome, cost - first) / np.bincount(outcome))[outcome]
        note(f"the costs are noisy, so each outcome has the mean of those observed{advice}")
    return cost, risk_cost, names


def stated(noisy: Any) -> tuple[str, ...]:
    if isinstance(noisy, bool | np.bool_):
        return ("cost", "risk_cost") if noisy else ()
    return noisy_names(noisy)


def _guessed(move: Array, cost: Array, risk_cost: Array) -> tuple[str, ...]:
    def has_many(amount: Array, group: Array) -> bool:
        first = np.unique(numbered(group, amount), return_index=True)[1]
        return bool(np.bincount(group[first]).max() > _MOST_EXACT_VALUES)

    many = has_many(cost, move), has_many(risk_cost, move)
    if all(many):  # two noisy columns would each explain the other
        return "cost", "risk_cost"
    if many[0] and has_many(cost, numbered(move, risk_cost)):
        return ("cost",)
    return ("risk_cost",) if many[1] and has_many(risk_cost, numbered(move, cost)) else ()


def _binned(move: Array, amount: Array) -> Array:
    """Each amount, raised to the upper edge of its bin. So no monotone measure is understated."""
    raised, order = amount.copy(), np.argsort(move, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(move[order])) + 1):
        if len(rows) > _BINS:
            edges = _edges(*np.unique(amount[rows], return_counts=True))
            raised[rows] = edges[np.searchsorted(edges, amount[rows])]
    return raised


def _edges(values: Array, times: Array) -> Array:
    """Split greedily where that saves most, with more weight on the upper tail.

    Quantiles would serve a bell curve, but not a rare failure beside many zeros.
    """
    if len(values) <= _BINS:
        return values
    weight_up_to = np.append(0, 1 - np.sqrt(1 - np.cumsum(times) / times.sum()))
    edges, places = np.array([-1, len(values) - 1]), np.arange(len(values))
    for _ in range(_BINS - 1):
        above = np.searchsorted(edges, places)
        weight = weight_up_to[1:] - weight_up_to[edges[above - 1] + 1]
        edges = np.union1d(edges, [np.argmax(weight * (values[edges[above]] - values))])
    return values[edges[1:]]

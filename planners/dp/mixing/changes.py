"""A deterministic policy in place of the best mixture.

Start from one of the mixture's policies. What another control at one (stage, state) does to the
totals is known exactly, and the effects of several nearly add. So a beam search picks a few that
bring every limit just within its bound at little cost. The result is evaluated exactly, and the
search goes on from there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planners.dp.mixing.columns import Columns, Mixture
from planners.dp.mixing.passes import Changes, weighted
from riskdp_gym.model.outcomes import run_starts
from riskdp_gym.support.checks import Array

_CHOICES = 4  # of thresholds; a deterministic policy may do best under another than the mixture's
_ROUNDS = 25  # from one policy; each takes about two passes
_RAISES = 8  # of the penalty, fourfold each, while the search is stuck beyond a limit
_CANDIDATES, _WIDTH = 150, 128  # changes of each kind that a beam looks at, and its width
_DUST = 200  # a change that is this many times smaller than what is left to gain can wait
_LAST_DIGITS = 1e-3  # of the tolerance: the most by which a changed policy may pass a limit


class _Merit(NamedTuple):
    """The cost, with a penalty for each unit of excess that is above the limit's price."""

    prices: Array
    penalty: Array
    floor: float

    def of(self, values: Array) -> Array:
        return values[..., 0] + weighted(values[..., 1:].clip(0), self.penalty)


def without_coin(columns: Columns, share: float) -> None:
    """Improve `columns.single`, until it is within its slack of the best mixture."""
    assert columns.best is not None
    enough = columns.best.cost + columns.slack(columns.best.cost, share)
    untried, mixture = np.ones(len(columns.floor), bool), columns.best
    for turn in range(_CHOICES):
        if _single_cost(columns) <= enough:
            return
        if turn and not (mixture := columns.generate(share, untried)):  # type: ignore[assignment]
            return
        untried[mixture.choice] = False
        for policy in mixture.policies:
            if _single_cost(columns) > max(enough, mixture.cost):
                _descend(columns, mixture, policy, enough)


def _single_cost(columns: Columns) -> float:
    return columns.single.cost if columns.single else np.inf


def _descend(columns: Columns, mixture: Mixture, policy: Array, enough: float) -> None:
    passes, choice = columns.passes, mixture.choice
    prices, start = columns.prices[choice], columns.start(choice)
    spread = np.ptp(columns.values[:, choice, 1:], axis=0)
    typical = columns.slack(mixture.cost, 1) / np.where(spread > 0, spread, 1)
    merit = _Merit(prices, 2 * np.maximum(prices, 0.1 * typical), columns.floor[choice])

    def judged(own: Array) -> list[tuple[Array, Array, Array]]:
        if (totals := passes.totals(own)) is None:
            return []
        values = columns.values_of(totals[0], choice, _LAST_DIGITS)
        if (values[1:] <= 0).all():
            columns.offer(Mixture(float(values[0]), choice, [own], np.ones(1)))
        return [(own, totals, values)]

    ((policy, totals, values),), raises = judged(policy), 0
    for _ in range(_ROUNDS):
        changes, now = passes.changes(policy, totals, start), merit.of(values)
        found = [(policy, totals, values)]
        # Changes can be so fine that they fill a limit to its last digit, so aim just inside.
        for chosen in _proposals(changes, values + np.append(0, columns.tolerance), merit):
            if _single_cost(columns) <= enough:
                return
            changed = policy.copy()
            changed.flat[changes.place[chosen]] = changes.pair[chosen]
            found = [min(found + judged(changed), key=lambda own: float(merit.of(own[2])))]
        policy, totals, values = found[0]
        if now - merit.of(values) <= 0.01 * (now - merit.floor):
            if (values[1:] <= 0).all() or (raises := raises + 1) > _RAISES:
                return
            merit = merit._replace(penalty=4 * merit.penalty)


def _least(key: Array) -> Array:
    """The places of the `_CANDIDATES` least keys. Of equal ones, the first are taken."""
    if len(key) <= _CANDIDATES:
        return np.arange(len(key))
    # A stable sort is slow, so it gets only the keys that can be among them.
    near = np.flatnonzero(key <= np.sort(key)[_CANDIDATES - 1])
    return near[np.argsort(key[near], kind="stable")[:_CANDIDATES]]


def _proposals(changes: Changes, values: Array, merit: _Merit) -> Iterator[Array]:
    """Sets of changes that should lower the merit."""
    effect, now = changes.effect, merit.of(values)
    left = now - merit.floor
    loss = effect[:, 0] + weighted(effect[:, 1:], merit.prices)  # what it wastes, by the bound
    size = weighted(np.abs(effect[:, 1:]), merit.penalty) + (-loss).clip(0)
    if not len(useful := np.flatnonzero((loss < left) & (size > 0))):
        return
    gain = now - merit.of(values + effect[useful])
    waste = loss[useful] / size[useful] + (size[useful] < left / _DUST)
    net_waste = np.where(gain > 0, waste - gain / size[useful], np.inf)
    picked = useful[np.unique([_least(key) for key in (waste, net_waste, -gain)])]
    if gain.max() > 0:
        yield useful[[gain.argmax()]]

    # One change at most for each place, and the places with the largest first.
    first = run_starts(changes.place[picked])
    places = np.split(np.arange(len(picked)), first[1:])
    beam, taken = values[None], np.zeros((1, len(picked) + 1), bool)
    for i in np.argsort(-np.maximum.reduceat(size[picked], first), kind="stable"):
        options = np.append(len(picked), places[i])
        steps = np.vstack([0 * values, effect[picked[places[i]]]])
        wider = (beam[:, None] + steps).reshape(-1, len(values))
        kept = np.unique(merit.of(wider), return_index=True)[1][:_WIDTH]
        beam, taken = wider[kept], taken[kept // len(options)]
        taken[np.arange(len(kept)), options[kept % len(options)]] = True
    within = np.flatnonzero((beam[:, 1:] <= 0).all(axis=1))
    for i in dict.fromkeys([0, *within[:2].tolist(), *within[-1:].tolist()]):
        if taken[i, :-1].any():
            yield picked[taken[i, :-1]]

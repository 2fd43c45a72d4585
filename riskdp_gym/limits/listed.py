"""A total, remembered exactly as its place in a list of all that can occur.

No lattice holds discounted totals, or amounts of very different sizes, and a rounded total cannot
show that it just meets a level. A problem with a horizon and few totals needs no lattice.

Each total is kept with the size of the amounts in it, which decides what rounding is forgiven.
The two are the real and the imaginary part of one number, so that NumPy sorts and finds them.
"""

import collections

import numpy as np

from riskdp_gym.limits.base import Charged, Memory
from riskdp_gym.limits.rounding import TOTAL_ROUNDING, allowance, passes
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import Total, total_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of, resting_mask
from riskdp_gym.model.horizon import decision_stages, is_endless
from riskdp_gym.model.outcomes import ranges, run_starts
from riskdp_gym.support.checks import Array

# Stored files list their totals again, so these three may only be loosened.
_MOST_TOTALS = 5_000
_MOST_STEPS = 200_000  # that are followed to list them
_LEAST_WEIGHT = 1e-100  # of a stage; below it, a discounted amount might become 0

_CANCELLED = 0.1 * TOTAL_ROUNDING  # of a total's size: a CVaR's totals are lowered by so much


class Listed(Memory):
    """The level names a threshold and the total so far. An episode is charged when it ends.

    Totals are in the money of stage 0. Level 0 has the least threshold and the greatest total.
    """

    varies_by_stage = True

    def __init__(
        self, problem: RiskMDP, limit: Limit, total: Total, totals: Array, finals: Array
    ) -> None:
        self.problem, self.limit, self._total = problem, limit, total
        self.discount, self.gains = 1.0, 0.0
        self.heading = f"headroom of {limit.subject}"
        self._totals, self._weights = totals, _weights(problem, total)
        self._is_resting = resting_mask(problem)
        self._thresholds = np.array([limit.level])
        if limit.kind == "cvar":  # Its best threshold is a final total, and not above its bound.
            candidates = np.unique(_lowered(finals))
            useful = np.count_nonzero(candidates <= limit.sign * limit.bound + allowance(limit))
            self._thresholds = candidates[: max(useful, 1)]
        self.size = len(self._thresholds) * len(totals)
        self._cells: dict[int, Array] = {}

    def thresholds(self) -> Array:
        return np.arange(len(self._thresholds))

    def start(self, state: Array, threshold: Array) -> Charged:
        nothing = np.zeros(np.shape(state), complex)
        charge = np.where(self._is_resting[state], self._charge(threshold, nothing), 0.0)
        if self.limit.kind == "cvar":
            charge = charge + self._thresholds[threshold]
        return self._level(threshold, nothing), charge

    def step(self, stage: int, state: Array, level: Array, outcome: Array) -> Charged:
        threshold, before = self._parts(level)
        after = _added(before, self._weights[stage] * self._total.amount[outcome])
        reached = outcomes_of(self.problem).next_state[outcome]
        ends = self._is_resting[reached] & ~self._is_resting[state]
        return self._level(threshold, after), np.where(ends, self._charge(threshold, after), 0.0)

    def finish(self, state: Array, level: Array) -> Array:
        threshold, before = self._parts(level)
        after = _added(before, self._weights[-1] * self._total.terminal[state])
        return np.where(self._is_resting[state], 0.0, self._charge(threshold, after))

    def shown(self, stage: int, state: Array, level: Array) -> Array:
        """The headroom, in the money of that stage. Levels that look alike are numbered, since a
        reader of a policy table finds its rows by these cells.
        """
        if stage not in self._cells:
            threshold, total = self._parts(np.arange(self.size))
            headrooms = (self._thresholds[threshold] - total.real) / self._weights[stage]
            seen, cells = collections.Counter[float](), list[float | str]()
            for headroom in headrooms.tolist():
                cell = float(f"{headroom:.12g}")
                seen[cell] += 1
                cells.append(cell if seen[cell] == 1 else f"{cell:.12g} ({seen[cell]})")
            self._cells[stage] = np.array(cells, object)
        return self._cells[stage][level]

    def _level(self, threshold: Array, total: Array) -> Array:
        """A total that the model cannot reach from its start takes the next greater one's level."""
        last = len(self._totals) - 1
        place = np.minimum(np.searchsorted(self._totals, total), last)
        return threshold * len(self._totals) + last - place

    def _parts(self, level: Array) -> tuple[Array, Array]:
        """The number of the threshold, and the total."""
        threshold, rank = np.divmod(level, len(self._totals))
        return threshold, self._totals[len(self._totals) - 1 - rank]

    def _charge(self, threshold: Array, final: Array) -> Array:
        limit = self.limit
        if limit.kind == "cvar":
            return np.maximum(_lowered(final) - self._thresholds[threshold], 0) / limit.tail
        return float(limit.sign) * passes(limit, final.real, final.imag)


def listed_memory(problem: RiskMDP, limit: Limit) -> Listed | None:
    """For a CVaR or the chance of a total. None with no horizon, or with too many totals."""
    if is_endless(problem):
        return None
    total = total_of(problem, limit.subject)
    if limit.kind == "cvar":
        total = total.times(limit.sign)
    outcomes, weights = outcomes_of(problem), _weights(problem, total)
    if weights[-1] < _LEAST_WEIGHT:
        return None

    state = problem.start_states
    so_far = np.zeros(len(state), complex)
    totals, steps = so_far[:1], 0
    for stage in range(decision_stages(problem)):
        first = outcomes.outcome_start[outcomes.pairs_at(stage)]
        count = first[state + 1] - first[state]
        steps += int(count.sum())
        if steps > _MOST_STEPS:
            return None
        outcome = ranges(first[state], count)
        so_far = _added(np.repeat(so_far, count), weights[stage] * total.amount[outcome])
        if len(np.unique(so_far.real)) > _MOST_TOTALS:  # This is far quicker than the next step.
            return None
        state, so_far = _distinct(outcomes.next_state[outcome], so_far)
        totals = np.union1d(totals, so_far)
        if len(totals) > _MOST_TOTALS:
            return None
    finals = _added(so_far, weights[-1] * total.terminal[state])
    return Listed(problem, limit, total, totals, finals)


def _weights(problem: RiskMDP, total: Total) -> Array:
    """[stage]: what its amounts count for. Products, unlike powers, agree on every processor."""
    return np.cumprod(np.append(1.0, np.full(decision_stages(problem), total.discount)))


def _added(total: Array, amount: Array) -> Array:
    return total + (amount + 1j * np.abs(amount))


def _lowered(total: Array) -> Array:
    """The total, less the rounding error of the amounts that cancelled in it."""
    return total.real - _CANCELLED * (total.imag - np.abs(total.real))


def _distinct(state: Array, total: Array) -> tuple[Array, Array]:
    order = np.lexsort((total.imag, total.real, state))
    first = order[run_starts(state[order], total[order])]
    return state[first], total[first]

"""A column's total, made fit to be remembered: it only grows, if possible on a lattice."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.limits.conditions import offered
from riskdp_gym.limits.rounding import TOTAL_ROUNDING
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import horizon_costs, outcomes_of, per_problem, resting_mask
from riskdp_gym.model.horizon import decision_stages, is_endless, is_undiscounted, stages_until
from riskdp_gym.model.named import OWN_COLUMNS
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array
from riskdp_gym.support.paths import distances

NEARLY_WHOLE = 0.5 * TOTAL_ROUNDING
"""An amount counts as a whole number of units if it misses one by at most this share of itself.
A total then moves by half of what the limits forgive, and no amount ever becomes 0."""

_MOST_UNITS = 1_000_000  # in the least amount; a finer lattice could not be searched
_MOST_SWEEPS = 10_000


class Total(NamedTuple):
    """What is summed along an episode."""

    amount: Array  # [outcome]
    terminal: Array  # [state]: paid at the horizon
    discount: float

    def times(self, sign: int) -> "Total":
        """Its sign is 1 or -1. A large column is copied only if it must change."""
        return self if sign == 1 else Total(0.0 - self.amount, 0.0 - self.terminal, self.discount)

    def sizes(self) -> "Total":
        """The total of the sizes of the amounts, by which rounding is forgiven."""
        return Total(np.abs(self.amount), np.abs(self.terminal), self.discount)

    def least(self) -> float:
        return float(min(self.amount.min(), self.terminal.min()))


def total_of(
    problem: RiskMDP, name: str, outcomes: Outcomes | None = None, terminal: Array | None = None
) -> Total:
    """A column by its name. The amounts are the problem's own, unless a world's are given."""
    outcomes = outcomes_of(problem) if outcomes is None else outcomes
    terminal = horizon_costs(problem) if terminal is None else terminal
    if name == "risk_cost":
        return Total(outcomes.risk_cost, terminal[1], problem.risk_discount)
    if name in OWN_COLUMNS:
        cost = Total(outcomes.cost, terminal[0], problem.discount)
        return cost if name == "cost" else cost.times(-1)
    if name not in problem.extra_costs:
        names = offered(name, [*OWN_COLUMNS, *problem.extra_costs])
        hint = "; a variable goes in a chance, as in chance(x == 0)" * (name in problem.variables)
        raise InputError(f"no column is named {name!r}; the columns are {names}{hint}")
    amount = np.ascontiguousarray(outcomes.extra[:, problem.extra_costs.index(name)])
    return Total(amount, 0 * terminal[0], problem.discount)


class Reachable(NamedTuple):
    """What some policy can reach from the start, at some stage."""

    outcome: Array  # a mask
    state: Array


@per_problem
def reachable(problem: RiskMDP) -> Reachable:
    rows = outcomes_of(problem).rows()
    is_reached = np.isfinite(distances(rows.state, rows.next_state, problem.initial_distribution))
    return Reachable(outcome=is_reached[rows.state], state=is_reached)


def reachable_amounts(problem: RiskMDP, total: Total) -> Array:
    """All that an episode could add to the total, on a step or at the horizon."""
    is_reached = reachable(problem)
    return np.append(total.amount[is_reached.outcome], total.terminal[is_reached.state])


def without_unreachable_gains(problem: RiskMDP, total: Total) -> Total:
    """With 0 for each negative amount that no episode meets, so that it needs no floor."""
    is_reached = reachable(problem)
    amount = np.where(is_reached.outcome, total.amount, total.amount.clip(0))
    terminal = np.where(is_reached.state, total.terminal, total.terminal.clip(0))
    return Total(amount, terminal, total.discount)


def least_remaining(problem: RiskMDP, total: Total) -> Array | None:
    """[stage, state]: a floor L under what any path has yet to add. None if 0 is one.

    Then amount + discount * L(next) - L(here) is never negative, and those sum to the total less
    L(start). So a total that has passed a level stays beyond it.
    """
    if total.least() >= 0:
        return None
    outcomes, h = outcomes_of(problem), total.discount

    def back_up(stage: int, later: Array) -> Array:
        first = outcomes.outcome_start[outcomes.pairs_at(stage)]
        rows = slice(first[0], first[-1])
        onward = total.amount[rows] + h * later[outcomes.next_state[rows]]
        return np.minimum.reduceat(onward, first[:-1] - first[0])

    if not is_endless(problem):
        floors = [total.terminal]
        for stage in reversed(range(decision_stages(problem))):
            floors.append(back_up(stage, floors[-1]))
        return np.array(floors[::-1])
    if not is_undiscounted(problem):  # it rises, so every sweep gives a valid floor
        floor = np.where(resting_mask(problem), 0.0, total.least() / (1 - h))
        for _ in range(min(stages_until(problem, 1e-3), _MOST_SWEEPS)):
            floor = back_up(0, floor)
        return floor[None]
    floor = np.zeros(problem.n_states)
    for _ in range(min(problem.n_states + 1, _MOST_SWEEPS)):
        if ((lower := np.minimum(back_up(0, floor), 0)) >= floor + 1e-12 * floor).all():
            return floor[None]
        floor = lower
    raise InputError(
        "a loop can take the total away from the limit for ever, so no finite memory of it is "
        "enough; give a horizon, or limit its mean"
    )


def least_mean(problem: RiskMDP, total: Total) -> float:
    """Of any policy, from the start. There must be a horizon."""
    outcomes, later = outcomes_of(problem), total.terminal
    for stage in reversed(range(decision_stages(problem))):
        pairs = outcomes.pairs_at(stage)
        first = outcomes.outcome_start[pairs[0] : pairs[-1] + 1]
        rows = slice(first[0], first[-1])
        onward = total.amount[rows] + total.discount * later[outcomes.next_state[rows]]
        means = np.add.reduceat(outcomes.probability[rows] * onward, first[:-1] - first[0])
        later = np.minimum.reduceat(means, pairs[:-1] - pairs[0])
    return float(portable.dot(problem.initial_distribution, later))


def common_unit(amounts: Array) -> float | None:
    """The largest unit of which all these positive amounts are multiples, or None."""
    ratios = amounts / amounts.min()
    parts = 1
    while True:
        units = parts * ratios
        # This is a little stricter than `snapped`, which must agree after its own rounding.
        is_off = np.abs(units - np.rint(units)) > 0.99 * NEARLY_WHOLE * units
        if not is_off.any():
            return float(amounts.min() / parts)
        denominator = Fraction(ratios[is_off][0]).limit_denominator(_MOST_UNITS).denominator
        if parts % denominator == 0:
            return None
        parts = math.lcm(parts, denominator)
        if parts > _MOST_UNITS:
            return None


def snapped(units: Array | float, beside: float = 0.0) -> Array:
    """The same numbers, made whole where only rounding keeps them from it.

    Args:
        units: amounts, divided by a unit.
        beside: the size, in units, of other terms that went into them and cancelled.
    """
    whole = np.rint(units)
    return np.where(np.abs(units - whole) <= NEARLY_WHOLE * (np.abs(units) + beside), whole, units)

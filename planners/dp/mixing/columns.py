"""Column generation: the best mixture of policies within the limits, and a bound below all.

A small linear programme mixes the policies found so far. Its prices go into one pass, which gives
the next policy, and the bound min(cost + prices * excess), where an *excess* is a limit's value
less its bound. That pass bounds every choice of CVaR thresholds at once. A mixture keeps to one
choice, since CVaR is concave in mixtures.
"""

from typing import NamedTuple

import numpy as np

from planners.dp.mixing.passes import passes_of, weighted
from riskdp_gym.limits.extension import Extension
from riskdp_gym.limits.rounding import TOTAL_ROUNDING, allowance
from riskdp_gym.support.checks import Array

ROUNDING = 1e-11  # of a sum, as a share of its terms
LAST_DIGITS = 2e-14  # of a sum's terms: what floating point alone can do to it
ANY = 1.0  # as the share for `generate`: any mixture will do

_SOLVED = 1e-10  # how far the linear programme may miss a row
_INSIDE = 0.1  # of those two: a mixture aims so far within a limit, that rounding leaves it there
_MOST_PASSES = 600
MOST_FORGIVEN = 0.9  # of what the limits forgive; the rest is for the error of another evaluation
_WIDEST_ROW = 1e6  # the ratio of a row's entries that the linear programme is asked to tell apart


class Mixture(NamedTuple):
    """Within the limits. With one policy it is deterministic."""

    cost: float
    choice: int  # of thresholds
    policies: list[Array]
    shares: Array


class Figures(NamedTuple):
    """Of a policy, for each choice of thresholds or for one."""

    values: Array  # [..., column]: the cost, and each limit's statistic times its sign
    met: Array  # [..., limit]: the expected size of the charges, where they can cancel


class Columns:
    """The policies found so far, and what they prove.

    Attributes:
        bounds, allowance: each limit's bound times its sign, and what it forgives by its own size.
        budgets: what the search aims at: the bounds, unless no policy keeps them exactly.
        tolerance: by how much a policy may pass each of them, if no terms cancel.
        values: [policy, choice, column]: the cost and each excess, or 0 for one that is forgiven.
        floor: the bound for each choice of thresholds, and inf where none can be feasible.
    """

    def __init__(self, extension: Extension) -> None:
        self.extension, self.passes = extension, passes_of(extension)
        problem, limits = extension.problem, [memory.limit for memory in extension.memories]
        self.start_law = problem.initial_distribution[problem.start_states]
        self.bounds = np.array([limit.sign * limit.bound for limit in limits])
        self.allowance = np.array([allowance(limit) for limit in limits])
        self.budgets, self.tolerance = self.bounds, ROUNDING * np.abs(self.bounds)
        # [choice, limit]. A CVaR's threshold may be negative, and then its charges cancel it.
        is_cvar = np.array([limit.kind == "cvar" for limit in limits])
        self._offset = self._start_mean((-extension.constants).clip(0)) * is_cvar
        self.floor = np.full(len(extension.thresholds), -np.inf)
        self.prices = np.zeros((len(self.floor), len(limits)))  # which gave each floor
        self.policies: list[Array] = []
        self.figures: list[Figures] = []
        self.values = np.empty((0, len(self.floor), 1 + len(limits)))
        self.best: Mixture | None = None
        self.single: Mixture | None = None  # the best with one policy
        self.first_cost = np.inf  # of the first that was feasible
        self._is_stretched = False
        self.least_cost = float(self.add(np.eye(1 + len(limits))[0])[0, 0])

    def add(self, weights: Array) -> Array:
        """One pass. Returns its policy's `values`."""
        policy, totals = self.passes.best(weights)
        figures = self.figures_of(totals)
        self._raise_floor(figures, weights)
        return self._keep(policy, figures)

    def _raise_floor(self, figures: Figures, weights: Array) -> None:
        """By the figures of the policy that is best for these weights."""
        cost, statistics = figures.values[:, 0], figures.values[:, 1:]
        cancelled = TOTAL_ROUNDING * (figures.met + self._offset)
        if weights[0]:
            # A price can be so high that the last digits of an excess would lift the bound.
            excess = statistics - self.budgets - cancelled - TOTAL_ROUNDING * np.abs(self.budgets)
            floor = cost + weighted(excess, weights[1:])
            is_higher = floor > self.floor
            self.floor[is_higher], self.prices[is_higher] = floor[is_higher], weights[1:]
        else:
            excess = statistics - self.bounds - cancelled - self.allowance
            self.floor[weighted(excess, weights[1:]) > 0] = np.inf

    def _keep(self, policy: Array, figures: Figures) -> Array:
        values = self._excesses(figures, slice(None))
        self.policies.append(policy)
        self.figures.append(figures)
        self.values = np.concatenate([self.values, values[None]])
        costs = np.where((values[:, 1:] <= 0).all(axis=1), values[:, 0], np.inf)
        self.offer(Mixture(float(costs.min()), int(costs.argmin()), [policy], np.ones(1)))
        return values

    def figures_of(self, totals: Array, choice: int | slice = slice(None)) -> Figures:
        """From a policy's totals by state at stage 0."""
        by_start, columns = totals[self.extension.starts[choice]], 1 + len(self.budgets)
        by_start[..., 1:columns] += self.extension.constants[choice]
        means = self._start_mean(by_start)
        met = np.zeros_like(means[..., 1:columns])
        met[..., self.passes.cancelling] = means[..., columns:]
        return Figures(means[..., :columns], met)

    def _start_mean(self, by_start: Array) -> Array:
        """Of [..., start, column]."""
        return (by_start * self.start_law[:, None]).sum(axis=-2)

    def values_of(
        self, totals: Array, choice: int | slice = slice(None), share: float = 1.0
    ) -> Array:
        """From the totals by state at stage 0, to the cost and each limit's excess. One within
        that share of the tolerance, or within the rounding of terms that cancel, is 0.
        """
        return self._excesses(self.figures_of(totals, choice), choice, share)

    def _excesses(self, figures: Figures, choice: int | slice, share: float = 1.0) -> Array:
        values = figures.values - np.append(0, self.budgets)
        forgiven = share * self.tolerance + self._cancelled(figures.met, choice)
        # Room below a limit is real, however much has cancelled, and a mixture may need it.
        is_rounding = (values[..., 1:] <= forgiven) & (values[..., 1:] >= -share * self.tolerance)
        values[..., 1:][is_rounding] = 0
        return values

    def _cancelled(self, met: Array, choice: int | slice) -> Array:
        """What a policy is forgiven for the terms that cancel under it."""
        return MOST_FORGIVEN * TOTAL_ROUNDING * met + LAST_DIGITS * self._offset[choice]

    def start(self, choice: int) -> Array:
        """[state]: the law of the first."""
        return np.bincount(self.extension.starts[choice], self.start_law, len(self.extension.key))

    def offer(self, found: Mixture) -> None:
        if found.cost < (self.best.cost if self.best else np.inf):
            self.best, self.first_cost = found, self.first_cost if self.best else found.cost
        if len(found.policies) == 1 and found.cost < (self.single.cost if self.single else np.inf):
            self.single = found

    def slack(self, cost: float, share: float) -> float:
        """That share of what the limits add to `cost`, or its rounding."""
        return max(share * (cost - self.least_cost), ROUNDING * abs(cost))

    def generate(self, share: float, among: Array | None = None) -> Mixture | None:
        """Until the best mixture of these choices is within its `slack` of their floor."""
        best = self._generate(share, among)
        if self.best is None and self._stretch():
            best = self._generate(share, among)
        return best

    def _stretch(self) -> bool:
        """Move the budgets out by what the limits forgive. False if that cannot help.

        This comes last, so that a policy passes a bound by that much only if none keeps it.
        """
        if self._is_stretched or self.floor.min() == np.inf or not self.allowance.any():
            return False
        self._is_stretched = True
        self.budgets = self.bounds + MOST_FORGIVEN * self.allowance
        self.floor[self.floor < np.inf] = self.least_cost
        known = list(zip(self.policies, self.figures, strict=True))
        self.policies, self.figures, self.values = [], [], self.values[:0]
        for policy, figures in known:
            self._keep(policy, figures)
        return True

    def _generate(self, share: float, among: Array | None) -> Mixture | None:
        is_open = np.ones(len(self.floor), bool) if among is None else among.copy()
        best = self.best if among is None else None
        if len(self.policies) == 1 and not best:
            for safest in np.eye(self.values.shape[2])[1:]:
                self.add(safest)
        while len(self.policies) < _MOST_PASSES:
            is_open &= self.floor < (best.cost - self.slack(best.cost, share) if best else np.inf)
            if not len(choices := np.flatnonzero(is_open)):
                break
            # Of equal floors, the one that some policy comes nearest to meeting.
            choices = choices[self.floor[choices] == self.floor[choices].min()]
            choice = int(choices[self.values[:, choices, 1:].max(axis=2).min(axis=0).argmin()])
            found, weights = self._mixed(choice)
            if found and found.cost < (best.cost if best else np.inf):
                self.offer(best := found)
            if found and self.floor[choice] >= found.cost - self.slack(found.cost, share):
                is_open[choice] = False
                continue
            known = self.values[:, choice]
            scores = weighted(known, weights)
            noise = 0.1 * ROUNDING * weighted(np.abs(known[scores.argmin()]), weights)
            if weighted(self.add(weights)[choice], weights) >= scores.min() - noise:
                is_open[choice] = False
        return best if among is not None else self.best

    def _mixed(self, choice: int) -> tuple[Mixture | None, Array]:
        """The cheapest mixture and its prices. If there is none, the weights of the excesses that
        come nearest to proving it, with none on the cost.
        """
        cost, excess = self.values[:, choice, 0], self.values[:, choice, 1:]
        room = np.maximum(np.abs(excess.min(axis=0)), np.abs(excess).max(axis=0) / _WIDEST_ROW)
        room[room == 0], span = 1, np.ptp(cost) or 1.0
        rows, total = (excess / room).T, np.ones((1, len(cost)))
        statistics = np.array([figures.values[choice, 1:] for figures in self.figures])
        met = np.array([figures.met[choice] for figures in self.figures])
        last_digits = self.tolerance + ROUNDING * (met.min(axis=0) + self._offset[choice])
        inside = np.minimum(_INSIDE * last_digits / room, _INSIDE * _SOLVED)
        inside = inside[:, None] * (rows.min(axis=1, keepdims=True) < 0)
        # There may be no room inside. And the solver may accept a mixture just beyond a limit.
        for margin, may_pass in ((inside, False), (0, True), (1e-9, True)):
            if not (solved := _programme((cost - cost.min()) / span, rows + margin, total)):
                break
            shares, weights = solved[0] / solved[0].sum(), np.append(1, solved[1] * span / room)
            beyond = weighted((statistics - self.budgets).T, shares)
            forgiven = self.tolerance + self._cancelled(weighted(met.T, shares), choice)
            is_inside = (weighted(excess.T, shares) <= 0).all()
            if (beyond <= forgiven).all() and (is_inside or may_pass):
                used = np.flatnonzero(shares)[np.argsort(-shares[shares > 0], kind="stable")]
                policies = [self.policies[i] for i in used]
                mean_cost = float(weighted(cost, shares))
                return Mixture(mean_cost, choice, policies, shares[used]), weights
        # The last unknown is the largest excess, plus 2 so that it is positive.
        rows = np.column_stack([rows + 2, -np.ones(len(rows))])
        solved = _programme(np.append(0 * cost, 1), rows, np.pad(total, ((0, 0), (0, 1))))
        return None, np.append(0, (solved[1] if solved else 1) / room)


def _programme(cost: Array, rows: Array, total: Array) -> tuple[Array, Array] | None:
    """The least cost @ x with rows @ x <= 0 and total @ x = 1: x >= 0, and the rows' prices."""
    from scipy.optimize import linprog

    options = {"primal_feasibility_tolerance": _SOLVED, "dual_feasibility_tolerance": _SOLVED}
    found = linprog(cost, rows, np.zeros(len(rows)), total, [1], method="highs-ds", options=options)
    return (found.x.clip(0), (-found.ineqlin.marginals).clip(0)) if found.status == 0 else None

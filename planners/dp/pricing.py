"""Under the expectation, risk has one price everywhere, so no lists of budgets are needed.

Plain dynamic programming on cost + price * risk gives a Markov policy, and its value W. No policy
within a budget costs less than W - price * budget, even with a coin. With unequal discounts, the
price moves by risk_discount / discount at each stage.
"""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np

from planners.dp.bellman import Bellman
from planners.dp.bound.convex import Convex, slack_of
from planners.dp.bound.prices import typical_price
from planners.dp.markov import Policy, end_policies
from planners.dp.threads import Queue, claim
from riskdp_gym.budgets.expected import improve, policy_totals
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import horizon_costs, is_expectation, pair_span
from riskdp_gym.model.horizon import decision_stages, is_endless
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support import portable
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.compiled import inlined, kernel
from riskdp_gym.support.deadline import check_time

_LARGE_STAGE = 100_000  # outcomes; below this, handing a stage to threads costs more than it saves
_ONE_CALL = 5_000_000  # outcomes between two looks at the clock and at Ctrl-C
_BLOCKS_PER_THREAD = 8


def has_one_price(problem: RiskMDP) -> bool:
    """Whether some Markov policy, with no horizon a stationary one, is best at every price."""
    is_stationary = not is_endless(problem) or problem.discount == problem.risk_discount
    return is_expectation(problem) and is_stationary


class Model(NamedTuple):
    """All that the expectation needs of a problem."""

    outcomes: Outcomes
    cost: Array  # [pair]: the mean
    risk_cost: Array
    discount: float
    risk_discount: float


class _Pass(NamedTuple):
    first: int  # stage
    end: int
    blocks: int  # of states, to share among threads
    price: Array  # [stage], or empty to follow `pair`
    pair: Array  # [stage, state]
    totals: Array  # [stage % len(totals), state, cost or risk]


class Pricing:
    """The best policy at each price so far. `prices` rise from 0, so the `policies`' risks fall."""

    def __init__(self, bellman: Bellman) -> None:
        self.bellman, self.problem = bellman, bellman.problem
        outcomes, g, h = bellman.dynamics[:3]
        means = outcomes.pair_means(outcomes.cost), outcomes.pair_means(outcomes.risk_cost)
        self.model = Model(outcomes, *means, g, h)
        self.safest, cheapest = end_policies(self.problem)
        self.prices, self.policies = [0.0], [cheapest]

    @functools.cached_property
    def _drift(self) -> Array:
        """For each stage, the factor by which a price has moved since stage 0."""
        stages = np.arange(decision_stages(self.problem))
        log_ratio = math.log(self.model.risk_discount / self.model.discount)
        return portable.exp(np.clip(stages * log_ratio, -300, 300))

    def add(self, price: float) -> Policy:
        place = bisect.bisect(self.prices, price)
        if is_endless(self.problem):
            neighbours = [*self.policies, self.safest][place - 1 : place + 1]
            near = min(neighbours, key=lambda own: float((own.cost + price * own.risk).sum()))
            policy = self._iterated(price, near)
        else:
            stages = decision_stages(self.problem)
            size = stages * self.problem.n_states
            require_memory(4.0 * size, "a policy for each price", "the horizon")
            pair = np.empty((stages, self.problem.n_states), np.int32)
            first = self._induct(price * self._drift, pair, 2)[0]
            policy = Policy(pair, *first.T[:, None].copy())
        self.prices.insert(place, price)
        self.policies.insert(place, policy)
        return policy

    def add_steepest(self, states: Array) -> None:
        """So high a price that it bounds the cost of the least risk, which scales the gap.

        A higher one would lose more than a thousandth of that range to the tolerance.
        """
        extremes, typical = self.bellman.extremes, typical_price(self.bellman.extremes, states)
        slack = slack_of(self.problem, 0, states, extremes.least_risk[0, states]).sum()
        drop = (extremes.safest_cost[0] - extremes.least_cost[0])[states].sum()
        self.add(float(np.clip(1e-3 * drop / (slack + 1e-300), typical, 1e12 * typical)))

    def trace(self, states: Array, error: float, most: int) -> None:
        """Add prices until W is within `error` of its chords at these states, or has `most`."""
        while len(self.prices) < most:
            price = np.array(self.prices)[:, None]
            cost, risk = (np.array([own[i][0, states] for own in self.policies]) for i in (1, 2))
            with np.errstate(all="ignore"):
                corner = np.diff(cost, axis=0) / -np.diff(risk, axis=0)
                before, after = corner - price[:-1], price[1:] - corner
                loss = -np.diff(risk, axis=0) * before * after / (before + after)
            loss[~(np.minimum(before, after) > 1e-9 * corner)] = 0
            if not loss.max() > error:
                return
            self.add(float(corner.flat[loss.argmax()]))

    def convex(self, states: Array) -> Convex:
        """W at stage 0."""
        least_cost, least_risk = (
            own[0, states] for own in (self.policies[0].cost, self.safest.risk)
        )
        rows = [
            own.cost[0, states] - least_cost + price * (own.risk[0, states] - least_risk)
            for price, own in zip(self.prices, self.policies, strict=True)
        ]
        return Convex(np.array(self.prices), states, np.column_stack(rows))

    def totals(self, policy: Policy) -> Array:
        """[stage, state, cost or risk], with no horizon for the one stage."""
        if is_endless(self.problem):
            return np.stack(policy[1:], axis=-1)
        stages = decision_stages(self.problem)
        return self._induct(np.empty(0), policy.pair[:stages].astype(np.int32), stages + 1)

    def _iterated(self, price: float, policy: Policy) -> Policy:
        problem, model, pair = self.problem, self.model, policy.pair[0].copy()
        mean = model.cost + price * model.risk_cost
        size = np.abs(model.cost) + price * np.abs(model.risk_cost)
        seen, (cost, risk) = set(), (policy.cost[0], policy.risk[0])
        while improve(problem, pair, cost + price * risk, mean, size, model.discount):
            cost, risk = (policy_totals(problem, pair, own, model.discount) for own in model[1:3])
            self.bellman.advance()
            if pair.tobytes() in seen:  # rounding could make equal policies beat each other in turn
                break
            seen.add(pair.tobytes())
        return Policy(pair[None], cost[None], risk[None])

    def _induct(self, price: Array, pair: Array, rows: int) -> Array:
        """The totals of the last `rows` stages to be worked out."""
        outcomes, threads, (stages, states) = self.model.outcomes, self.bellman.threads, pair.shape
        totals = np.empty((rows, states, 2))
        totals[stages % rows] = horizon_costs(self.problem).T
        work = (
            len(outcomes.cost)
            // (len(outcomes.pair_start) if len(price) else len(outcomes.pair_control) // states)
            + 1
        )
        is_shared = work > _LARGE_STAGE and threads.count > 1
        step = 1 if is_shared else max(_ONE_CALL // work, 1)
        blocks = _BLOCKS_PER_THREAD * threads.count if is_shared else 1
        for end in range(stages, 0, -step):
            check_time()
            task = _Pass(max(end - step, 0), end, blocks, price, pair, totals)
            threads.run(_back_up, blocks, (self.model, task), int, None if is_shared else 0)
            self.bellman.advance(end - task.first)
        return totals


@kernel
def _back_up(queue: Queue, model: Model, task: _Pass, _: int) -> None:
    outcomes, states, rows = model.outcomes, task.pair.shape[1], len(task.totals)
    while True:
        block = claim(queue, task.blocks)
        if block < 0:
            return
        for stage in range(task.end - 1, task.first - 1, -1):
            here, after = task.totals[stage % rows], task.totals[(stage + 1) % rows]
            price = task.price[stage] if len(task.price) else 0.0
            for x in range(block * states // task.blocks, (block + 1) * states // task.blocks):
                first, end = pair_span(outcomes, stage, x)
                if not len(task.price):
                    first, end = task.pair[stage, x], task.pair[stage, x] + 1
                best, best_cost, best_risk = first, np.inf, 0.0
                for a in range(first, end):
                    cost, risk = pair_totals(model, a, after)
                    if cost - best_cost < price * (best_risk - risk):
                        best, best_cost, best_risk = a, cost, risk
                task.pair[stage, x], here[x, 0], here[x, 1] = best, best_cost, best_risk


@inlined
def pair_totals(model: Model, pair: int, after: Array) -> tuple[float, float]:
    """Its cost and risk, given those of the next states. Unsigned indices spare Numba a check."""
    outcomes, cost, risk = model.outcomes, 0.0, 0.0
    start = outcomes.outcome_start
    for o in range(np.uint64(start[pair]), np.uint64(start[pair + 1])):
        y, p = np.uint64(outcomes.next_state[o]), outcomes.probability[o]
        cost, risk = cost + p * after[y, 0], risk + p * after[y, 1]
    cost, risk = model.discount * cost, model.risk_discount * risk
    return model.cost[pair] + cost, model.risk_cost[pair] + risk

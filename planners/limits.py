"""The search within limits: extend the problem, search it, and lift the policy back."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from planners.dp.certificate import Certificate, certify
from planners.dp.gaps import cost_range, gap_share, start_value
from planners.dp.mixing.changes import without_coin
from planners.dp.mixing.columns import ANY, Columns
from planners.dp.mixing.conflicts import infeasible
from planners.dp.mixing.lattices import Lattices
from planners.dp.mixing.policies import as_policy
from planners.dp.plan import Plan
from planners.dp.search.stopping import STALLED
from planners.dp.stops import Cause, Stop, TimeLimit, missed_gaps_untold
from planners.limits_policy import LimitsPolicy, detached, from_budget_plan
from planners.solution import Solution
from riskdp_gym import InputError, RiskMDP, TooLargeError
from riskdp_gym.budgets.rounding import is_attainable
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.limit_values import LimitValue, limit_value
from riskdp_gym.evaluation.exact.recursions import expected_cost
from riskdp_gym.evaluation.policies.base import Requirement
from riskdp_gym.limits.memory import Memory, Visited, memory_of
from riskdp_gym.limits.text import Limit
from riskdp_gym.limits.totals import reachable
from riskdp_gym.model.dynamics import is_expectation, outcomes_of
from riskdp_gym.model.ends import added_end_mask
from riskdp_gym.support.checks import listed
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import note

# Shares of the target. Prices and changes are cheap, and a finer lattice is dear.
_PRICES, _ROUNDED_PRICES, _CHANGES, _LATTICE = 1e-3, 0.03, 0.03, 0.7
# Shares of `seconds`, at which each kind of work ends. The rest is for making the policy.
_PRICES_END, _CHANGES_END, _DENTS_END = 0.6, 0.75, 0.9


def memories_for(problem: RiskMDP, limits: Sequence[Limit]) -> list[Memory]:
    """What each limit must remember, on the same problem under the expectation."""
    if not is_expectation(problem):
        problem = problem.replace(risk="expectation")
    memories = [memory_of(problem, limit) for limit in limits]
    for memory in memories:
        if isinstance(memory, Visited):
            _check_reached(problem, memory)
    return memories


def is_budget(memories: Sequence[Memory]) -> bool:
    """Whether the limits are a budget under the expectation, by another name."""
    (first, *others), problem = memories, memories[0].problem
    statistic = first.limit.kind, first.limit.subject, first.limit.sign
    return statistic == ("mean", "risk_cost", 1) and not others and len(problem.start_states) == 1


def solve_limits(
    memories: list[Memory], target: float, randomised: bool, allowed: TimeLimit
) -> Solution:
    """The caller tells the user if the gap was missed."""
    search = _Search(memories, target, allowed)
    search.find_mixture()
    if randomised:
        return search.solution(randomised)
    if is_budget(memories) and (found := search.as_budget()):
        return found
    search.drop_coin()
    return search.solution(randomised)


def with_budget_plan(
    memory: Memory, found: Certificate, target: float, allowed: TimeLimit
) -> Solution:
    """A plan that was made at a confidence, with the figures of the limit that it stands for.

    Like the plan's own bound, they are for the problem that charges thin pairs more risk.
    """
    charged = found.bound.problem
    search = _Search(memories_for(charged, [memory.limit]), target, allowed)
    search.find_mixture()
    search.widen_scale(cost_range(charged, found.bound))
    policy = from_budget_plan(found.plan, memory)
    solution = search.figures(policy, *_exact_values(policy))
    return dataclasses.replace(solution, confidence=found.confidence)


def _check_reached(problem: RiskMDP, memory: Visited) -> None:
    rows, condition = outcomes_of(problem).rows(), memory.limit.subject
    is_reached = reachable(problem).state
    if added_end_mask(problem).any():  # an import leads there, and not to the state reported
        goes_on = np.bincount(rows.state, rows.next_state < problem.n_states - 1) > 0
        if len(hidden := np.flatnonzero((memory.inside & ~is_reached & ~goes_on)[:-1])):
            raise InputError(
                f"the condition {condition!r} names states that the problem never enters, since "
                "steps that terminate lead to 'end'; give from_gymnasium "
                f"end_states=[{listed(hidden.tolist())}]"
            )
    if not (memory.inside & is_reached).any():
        note(f"no state meets the condition {condition!r} and can be reached, so its chance is 0")


class _Search:
    def __init__(self, memories: list[Memory], target: float, allowed: TimeLimit) -> None:
        self._memories, self._target, self._allowed = memories, target, allowed
        self._began = time.monotonic()
        self._stop: Stop | None = None
        self._cost_range = 0.0  # the most that the limits can cost, where that is known
        self._columns: Columns  # of the best lattice so far
        self._floor = -math.inf

    def find_mixture(self) -> None:
        """On finer and finer lattices, until rounding the totals loses little."""
        lattices, tried = Lattices(self._memories), list[Columns]()
        with self._until(_DENTS_END):
            try:
                for plan, bound in lattices:
                    share = self._target * (_PRICES if lattices.is_exact else _ROUNDED_PRICES)
                    with self._once_found(tried):
                        tried.append(own := Columns(plan()))
                        self._generate(own, ANY, is_bound=lattices.is_exact)
                    with self._once_found(tried):
                        self._generate(own, share, is_bound=lattices.is_exact)
                        if not lattices.is_exact:
                            self._generate(Columns(bound()), share, is_bound=True)
                    tried = [min(tried, key=_cost_of)]
                    if self._floor == math.inf or self._gap(tried[0]) <= _LATTICE * self._target:
                        break
                else:
                    self._stop = None if lattices.is_exact else Stop(Cause.WORK, lattices.TOO_FINE)
            except TooLargeError as error:
                if not tried:
                    raise
                words = f"a finer lattice for the totals does not fit: {error}"
                self._stop = Stop(Cause.MEMORY, words)
        if not any(own.best for own in tried):
            if self._floor == math.inf:
                raise infeasible(self._memories, lattices.levels)
            raise _not_found(self._stop)
        self._columns = min(tried, key=_cost_of)

    def _once_found(self, tried: list[Columns]) -> contextlib.AbstractContextManager[None]:
        """Keep part of the time for the later phases, once there is a policy to improve."""
        is_found = any(own.best for own in tried)
        return time_limit(self._left(_PRICES_END if is_found else _DENTS_END))

    def _generate(self, columns: Columns, share: float, is_bound: bool) -> None:
        try:
            columns.generate(share)
        finally:
            if is_bound:
                self._floor = max(self._floor, float(columns.floor.min()))

    def drop_coin(self) -> None:
        with self._until(_CHANGES_END):
            without_coin(self._columns, _CHANGES * self._target)

    def as_budget(self) -> Solution | None:
        """The plan for the same budget, so that both forms of the question get one policy.

        It is None at the very edge, where the two kinds forgive rounding differently.
        """
        (memory,), problem = self._memories, self._memories[0].problem
        if not is_attainable(problem, memory.limit.bound, problem.start_states[0]):
            return None
        found = self._certify(problem, memory.limit.bound)
        self.widen_scale(cost_range(problem, found.bound))
        return self._if_kept(from_budget_plan(found.plan, memory))

    def widen_scale(self, span: float) -> None:
        """Take the gap as a share of this range of costs, as the same budget's is."""
        self._cost_range = span

    def solution(self, randomised: bool) -> Solution:
        columns, coin = self._columns, _cost_of(self._columns)
        mixture = columns.best if randomised or not columns.single else columns.single
        assert mixture is not None
        extended, table = as_policy(columns, mixture, randomised or len(mixture.policies) > 1)
        if isinstance(table, Plan) and self._gap(columns, mixture.cost, coin) > self._target:
            better = self._through_dents(table)
            if better is not table and (found := self._if_kept(detached(extended, better))):
                return found
        policy = detached(extended, table)
        return self.figures(policy, *_exact_values(policy))

    def _if_kept(self, policy: LimitsPolicy) -> Solution | None:
        """For a plan. Its budget forgives rounding at every stage, and a limit only once."""
        cost, values = _exact_values(policy)
        return self.figures(policy, cost, values) if values[0].holds() else None

    def figures(self, policy: LimitsPolicy, cost: float, values: list[LimitValue]) -> Solution:
        """The solution for a policy with this exact cost and these values."""
        columns, coin = self._columns, _cost_of(self._columns)
        assert columns.best is not None
        # Only rounding in the search can break a limit.
        if any(value.holds() is False for value in values):
            raise _not_found(self._stop)
        gap, coin_saves = self._gap(columns, cost), self._gap(columns, cost, coin)
        by_coin = Stop(Cause.COIN, f"a randomised policy costs {coin:.7g}")
        stop = self._stop or (by_coin if 2 * coin_saves > gap else STALLED)
        is_missed = gap > self._target
        return Solution(
            cost=cost,
            lower_bound=min(max(self._floor, columns.least_cost), cost),
            gap=gap,
            least_cost=columns.least_cost,
            values=tuple(value.safe_end for value in values),
            prices=tuple(columns.prices[columns.best.choice].tolist()),
            stopped=stop.at_gap(gap) if is_missed else None,
            coin_cost=coin if coin_saves > max(self._target, 1e-7) else None,
            confidence=None,
            _tables=policy,
            _cause=stop.cause if is_missed else None,
        )

    def _through_dents(self, plan: Plan) -> Plan:
        """With one limit, the general planner applies. Its budget remembers more than the state."""
        budget = plan.budget
        assert budget is not None
        if self._left(_DENTS_END) == 0:
            return plan
        found = self._certify(plan.problem, budget)
        return min(plan, found.plan, key=lambda candidate: start_value(candidate, budget))

    def _certify(self, problem: RiskMDP, budget: float) -> Certificate:
        allowed = self._allowed._replace(seconds=self._left(_DENTS_END))
        with missed_gaps_untold():
            found = certify(problem, self._target, budget, allowed, progress=False)
        if self._left(_DENTS_END) == 0:
            self._stop = self._allowed.reached()
        return found

    def _gap(
        self, columns: Columns, cost: float | None = None, floor: float | None = None
    ) -> float:
        if (cost := _cost_of(columns) if cost is None else cost) == math.inf:
            return math.inf
        least = columns.least_cost
        floor = max(self._floor, least) if floor is None else floor
        span = max(max(columns.first_cost, cost) - least, self._cost_range)
        return gap_share(cost, min(floor, cost), least, span)

    def _left(self, share: float) -> float | None:
        if self._allowed.seconds is None:
            return None
        return max(share * self._allowed.seconds - (time.monotonic() - self._began), 0.0)

    @contextlib.contextmanager
    def _until(self, share: float) -> Iterator[None]:
        try:
            with time_limit(self._left(share)):
                yield
        except OutOfTime:
            self._stop = self._allowed.reached()


def _exact_values(policy: LimitsPolicy) -> tuple[float, list[LimitValue]]:
    """Its cost and each limit's value, by the evaluator and not by the search's own account."""
    limits = policy.places.limits
    graph = unroll(policy.places.problem, policy.running(Requirement(limits)))  # type: ignore[arg-type]
    return expected_cost(graph, graph.true_law), [limit_value(graph, limit) for limit in limits]


def _not_found(stop: Stop | None) -> InputError:
    reason = stop.words if stop else "they are at the very edge of what is possible"
    is_late = stop is not None and stop.cause is Cause.TIME
    advice = "give more seconds" if is_late else "round the amounts to a common unit"
    return InputError(
        f"no policy within the limits was found, but none of them is proved infeasible: {reason}. "
        f"Loosen a limit a little, or {advice}"
    )


def _cost_of(columns: Columns) -> float:
    return columns.best.cost if columns.best else np.inf

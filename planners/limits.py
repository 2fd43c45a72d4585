"""Limits on the whole episode: extend the problem, search it, and lift the policy back."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from planners.confidence import for_limits, note_limits, require_counts
from planners.dp.certificate import (
    Interrupted,
    of_all_trials,
    require_aims,
    shares_of,
    solve_to_gap,
)
from planners.dp.gaps import gap_share, start_value
from planners.dp.mixing.changes import without_coin
from planners.dp.mixing.columns import ANY, Columns
from planners.dp.mixing.conflicts import infeasible
from planners.dp.mixing.lattices import Lattices
from planners.dp.mixing.policies import as_policy
from planners.dp.plan import Plan
from planners.dp.search.stopping import DEFAULT_TARGET
from planners.dp.stops import missed_gaps_untold, note_missed_gap
from planners.solution import Solution, environment_for
from riskdp_gym import InputError, RiskMDP, TooLargeError, evaluate
from riskdp_gym.limits.memory import Memory, Visited, memory_of
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.limits.text import parse_limits
from riskdp_gym.model.dynamics import is_expectation, outcomes_of
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import listed
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import held_notes, note
from riskdp_gym.support.paths import distances
from riskdp_gym.support.progress import Progress

# Shares of the target. Prices and changes are cheap, and a finer lattice is dear.
_PRICES, _ROUNDED_PRICES, _CHANGES, _LATTICE = 1e-3, 0.03, 0.03, 0.7
# Shares of `seconds`, at which each kind of work ends. The rest is for making the policy.
_PRICES_END, _CHANGES_END, _DENTS_END = 0.6, 0.75, 0.9


def solve_within(
    problem: RiskMDP,
    limits: Sequence[str] | str,
    target: float = DEFAULT_TARGET,
    randomised: bool = False,
    seconds: float | None = None,
    *,
    confidence: float | None = None,
    progress: bool = True,
) -> Solution:
    """The cheapest policy that keeps some limits, with a lower bound that shows how near it is.

    A limit is on the whole episode, and over the start distribution as a whole. The problem's own
    risk measure plays no part.

        mean(energy) <= 40                      the expected total of a column
        chance(level == 0) <= 2%                of ever being in such a state
        chance(total(risk_cost) > 10) <= 5%     that a total passes a level
        cvar(risk_cost, 0.05) <= 6              the mean of the worst 5% of totals

    Args:
        problem: what to solve.
        limits: texts such as those. Each may have >= in place of <=. A column is `cost`, `reward`,
            `risk_cost` or an extra cost.
        target: the gap to reach; 0.01 is 1%.
        randomised: allow a policy that tosses a coin, which can be cheaper.
        seconds: return the best policy so far after about this long.
        confidence: for a problem that was counted from steps, the chance with which all limits are
            to hold in the real system, such as 0.95. It is approximate. Without one, a note says
            how likely a breach is.
        progress: report a long search on standard error.

    Returns:
        The policy, for which every limit holds, and its figures. A note says if the target was
        missed, or if only a randomised policy was found.

    Raises:
        InfeasibleBudgetError: no policy keeps the limits. The message gives the best value of each
            alone, and which ones conflict. Or none keeps them with `confidence`, and it gives
            limits that would do.
        InputError: a limit cannot be read or does not suit the problem, or no policy was found
            although one may exist. Or there is a `confidence`, but no counts.
        TooLargeError: the states with their memory would not fit.

    Examples:
        >>> found = planners.solve_within(rg.load_problem("paper"), "cvar(risk_cost, 0.1) <= 1.6")
        >>> found.values[0] <= 1.6, found.cost >= found.lower_bound
        (True, True)
    """
    require_problem(problem)
    require_aims(target, seconds)
    memories = _memories(problem, limits)
    with Progress("Planning within limits", shown=progress):
        if confidence is None:
            found = _solved(memories, target, randomised, seconds)
            note_limits(found, memories, seconds)
        else:
            found = _at_confidence(memories, target, randomised, seconds, confidence)
    if found.randomised and not randomised:
        note("no deterministic policy within the limits was found, so this one is randomised")
    note_missed_gap(target, found.stopped)
    return found


def _solved(
    memories: list[Memory], target: float, randomised: bool, seconds: float | None
) -> Solution:
    search = _Search(memories, target, seconds)
    search.find_mixture()
    if not randomised:
        search.drop_coin()
    return search.solution(randomised)


def _at_confidence(
    memories: list[Memory], target: float, randomised: bool, seconds: float | None, level: float
) -> Solution:
    require_counts(memories[0].problem, level)
    share = shares_of(seconds)

    def solve(problem: RiskMDP, limits: Sequence[str]) -> Solution:
        with held_notes():  # given once already
            return _solved(_memories(problem, limits), target, randomised, next(share))

    try:
        found, report = for_limits(memories, level, target, solve)
    except Interrupted:  # its plan has not been judged
        raise KeyboardInterrupt from None
    return dataclasses.replace(
        found, stopped=of_all_trials(found.stopped, seconds), confidence=report
    )


def _memories(problem: RiskMDP, limits: Any) -> list[Memory]:
    if origin_of(problem).limits:
        raise InputError("this problem was made for limits already; give all with the original one")
    if not is_expectation(problem):
        problem = problem.replace(risk="expectation")
    memories = [memory_of(problem, limit) for limit in parse_limits(limits)]
    for own in memories:
        if isinstance(own, Visited):
            _check_reached(problem, own)
    return memories


def _check_reached(problem: RiskMDP, memory: Visited) -> None:
    rows, condition = outcomes_of(problem).rows(), memory.limit.subject
    is_reached = np.isfinite(distances(rows.state, rows.next_state, problem.initial_distribution))
    if problem.state_labels[-1] == "end":  # an import leads there, and not to the state reported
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
    def __init__(self, memories: list[Memory], target: float, seconds: float | None) -> None:
        self._memories, self._target, self._seconds = memories, target, seconds
        self._began, self._reason = time.monotonic(), ""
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
                    self._reason = "" if lattices.is_exact else lattices.TOO_FINE
            except TooLargeError as error:
                if not tried:
                    raise
                self._reason = f"a finer lattice for the totals does not fit: {error}"
        if not any(own.best for own in tried):
            if self._floor == math.inf:
                raise infeasible(self._memories, lattices.levels)
            raise not_found(self._reason)
        self._columns = min(tried, key=_cost_of)

    def _once_found(self, tried: list[Columns]) -> contextlib.AbstractContextManager[None]:
        """Until there is a policy, no later work needs time."""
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

    def solution(self, randomised: bool) -> Solution:
        columns, coin = self._columns, _cost_of(self._columns)
        mixture = columns.best if randomised or not columns.single else columns.single
        assert mixture is not None and columns.best is not None
        problem, policy = as_policy(columns, mixture, randomised or len(mixture.policies) > 1)
        if isinstance(policy, Plan) and self._gap(columns, mixture.cost, coin) > self._target:
            policy = self._through_dents(policy)
        env = environment_for(problem, policy)
        exact = evaluate(env, policy)
        floor = min(max(self._floor, columns.least_cost), exact.cost)
        gap, coin_saves = self._gap(columns, exact.cost), self._gap(columns, exact.cost, coin)
        is_dearer = coin_saves > max(self._target, 1e-7)
        reason = self._reason or (
            f"a randomised policy costs {coin:.7g}"
            if 2 * coin_saves > gap
            else "more work no longer pays"
        )
        return Solution(
            exact.cost,
            floor,
            gap,
            columns.least_cost,
            exact.limits,
            tuple(columns.prices[columns.best.choice].tolist()),
            env,
            policy,
            f"stopped at a gap of {gap:.3%}: {reason}" if gap > self._target else None,
            coin if is_dearer else None,
        )

    def _through_dents(self, plan: Plan) -> Plan:
        """With one limit, the general planner applies. Its budget remembers more than the state."""
        assert plan.budget is not None
        if (left := self._left(_DENTS_END)) == 0:
            return plan
        with missed_gaps_untold():
            found = solve_to_gap(
                plan.problem, self._target, plan.budget, seconds=left, progress=False
            )
        return min(plan, found.plan, key=lambda own: start_value(own, plan.budget or 0.0))

    def _gap(
        self, columns: Columns, cost: float | None = None, floor: float | None = None
    ) -> float:
        if (cost := _cost_of(columns) if cost is None else cost) == math.inf:
            return math.inf
        least = columns.least_cost
        floor = max(self._floor, least) if floor is None else floor
        return gap_share(cost, min(floor, cost), least, max(columns.first_cost, cost) - least)

    def _left(self, share: float) -> float | None:
        if self._seconds is None:
            return None
        return max(share * self._seconds - (time.monotonic() - self._began), 0.0)

    @contextlib.contextmanager
    def _until(self, share: float) -> Iterator[None]:
        try:
            with time_limit(self._left(share)):
                yield
        except OutOfTime:
            self._reason = f"the time limit of {self._seconds:g} s was reached"


def not_found(reason: str) -> InputError:
    advice = "give more seconds" if "time" in reason else "round the amounts to a common unit"
    return InputError(
        "no policy within the limits was found, but none of them is proved infeasible: "
        f"{reason or 'they are at the very edge of what is possible'}. Loosen a limit a little, "
        f"or {advice}"
    )


def _cost_of(columns: Columns) -> float:
    return columns.best.cost if columns.best else np.inf

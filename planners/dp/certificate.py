"""A plan with a certified gap, improved until that is small enough."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.confidence_report import Confidence
from planners.dp.backup.stage import node_limits
from planners.dp.bellman import bellman_operator
from planners.dp.bound.lower import LowerBound, StepFloor
from planners.dp.gaps import Standing, coin_cost, start_value
from planners.dp.markov import markov_plan
from planners.dp.plan import Plan, first_curves, made_for
from planners.dp.search import expectation, stopping
from planners.dp.search.doubling import doubling, quietly
from planners.dp.search.passes import search_nodes
from planners.dp.search.rounds import Rounds, Search
from planners.dp.solve import solve_adaptive, solve_exact
from planners.dp.stops import Cause, SearchNote, Stop, TimeLimit
from riskdp_gym.budgets.advice import as_worst_case
from riskdp_gym.budgets.extremes import budget_range
from riskdp_gym.errors import InputError, RiskDPWarning, TooLargeError
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import decision_stages, is_endless, is_undiscounted
from riskdp_gym.support.checks import real_number, require_known, whole_number
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import note
from riskdp_gym.support.progress import say

FIRST_POINTS, MAX_POINTS = 100, 3_200

_FEW_POLICIES = 100_000
_QUIET_SECONDS = 0.5


@dataclass(frozen=True)
class Certificate:
    """A plan, with a proof of how near it is to the optimum. `solve_to_gap` makes these.

    Printing one gives a report in words.

    Attributes:
        plan: the best that was found.
        bound: costs that no deterministic policy beats.
        gap: their distance, as `planners.gap` gives it.
        stopped: None, or why the target was missed.
        coin_cost: what a randomised policy within the budget costs, if one is known that saves more
            than the target; otherwise None.
        confidence: what planning at a confidence did, or None. With one, `bound`, `gap` and
            `coin_cost` are for `plan.budget`. Where some pairs have few steps, they are for a
            problem that charges those pairs more risk, `bound.problem`.
    """

    plan: Plan
    bound: LowerBound
    gap: float
    stopped: str | None
    coin_cost: float | None = None
    confidence: Confidence | None = None

    def __str__(self) -> str:
        text = f"Over all budgets, the plan's median gap is {self.gap:.2%}."
        if (budget := self.plan.budget) is not None:
            cost = start_value(self.plan, budget)
            text = f"Within a budget of {budget:.7g}, the plan costs {cost:.7g} on average, "
            text += f"with a gap of {self.gap:.2%}."
        if self.stopped:
            text += f" The search {self.stopped}."
        return f"{text}\n{self.confidence}" if self.confidence else text


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best `certificate` found before it."""

    def __init__(self, certificate: Certificate) -> None:
        super().__init__()
        self.certificate = certificate


def certify(
    problem: RiskMDP,
    target: float,
    budget: float | None,
    allowed: TimeLimit,
    solver: Callable[..., Plan] | None = None,
    first_points: int | None = None,
    max_points: int | None = None,
    **options: Any,
) -> Certificate:
    """The search of `solve_to_gap`. The caller tells the user if the gap was missed."""
    standing = Standing(problem, budget)
    if advice := as_worst_case(problem, budget):
        note(advice, SearchNote)
    caught: list[RiskDPWarning] = []
    if solver is None and first_points is None and max_points is None:
        require_known(options, ("node_limit", "threads", "progress"), "solve_to_gap")
        search = _own_search(standing, target, options)
    else:
        most = MAX_POINTS if max_points is None else whole_number(max_points, "max_points", 2)
        first = FIRST_POINTS if first_points is None else whole_number(first_points, "first_points")
        search = doubling(
            standing, solver or solve_adaptive, min(first, most), most, options, caught
        )

    try:
        with contextlib.closing(search), time_limit(allowed.seconds):
            reason = _follow(search, standing, target, options.get("progress", True))
    except OutOfTime:
        reason = allowed.reached()
        if standing.plan is None:
            standing.take(markov_plan(problem))
    except TooLargeError as error:
        if standing.plan is None:
            raise
        reason = Stop(Cause.MEMORY, f"a finer grid does not fit: {error}")
    except KeyboardInterrupt:
        if standing.plan is None:
            raise
        reason = Stop(Cause.INTERRUPTED, "it was interrupted")
        raise Interrupted(_certify(standing, budget, target, reason)) from None
    certificate = _certify(standing, budget, target, reason)
    for message in caught:
        note(str(message), type(message))
    return certificate


def require_aims(target: float, seconds: float | None) -> None:
    if not 0 <= real_number(target, "the gap") < 1:
        raise InputError(f"the gap must be a share below 1, such as 0.01 or 1%, not {target:g}")
    if seconds is not None and not real_number(seconds, "seconds") > 0:
        raise InputError(f"seconds must be above 0, not {seconds:g}")


def _follow(search: Search, standing: Standing, target: float, progress: bool) -> Stop:
    began = time.monotonic()
    # Over a frontier the median alone would let half of the budgets be poor.
    while standing.plan is None or np.quantile(standing.gaps, 0.9) > target:
        try:
            improved = standing.take(next(search))
        except StopIteration as end:
            return end.value
        elapsed = time.monotonic() - began
        if improved and progress and standing.plan and elapsed > _QUIET_SECONDS:
            mean = "mean " * (len(standing.budgets) > 1)
            say(
                f"After {elapsed:.1f} s: {mean}cost {standing.mean_cost:.7g}, {mean}bound "
                f"{standing.mean_bound:.7g}, {mean}gap {standing.mean_gap:.2%}"
            )
    return stopping.STALLED


def _certify(standing: Standing, budget: float | None, target: float, reason: Stop) -> Certificate:
    assert standing.plan is not None
    gap = float(np.median(standing.gaps))
    stopped = reason.at_gap(gap) if gap > target else None
    coin = None if budget is None else coin_cost(standing.plan, standing.budgets[0], standing.coins)
    if coin is not None and standing.mean_cost - coin <= max(target, 1e-7) * standing.scale:
        coin = None
    if stopped and coin is not None:
        stopped += f". A randomised policy costs {coin:.7g}"
    return Certificate(made_for(standing.plan, budget), standing.bound, gap, stopped, coin)


def _own_search(standing: Standing, target: float, options: dict[str, Any]) -> Search:
    problem = standing.problem
    if _has_few_policies(problem):
        plan, _ = quietly(solve_exact, problem, _FEW_POLICIES, **options)
        yield plan
        if plan.exact:
            yield LowerBound(problem, [StepFloor(problem, first_curves(plan))])
            return stopping.STALLED
    if standing.budgets.min() >= budget_range(problem)[1]:
        yield markov_plan(problem)  # the cheapest policy is within the budget
    limits = node_limits(
        search_nodes(problem) if options.get("node_limit") is None else options["node_limit"]
    )
    settings = limits, options.get("threads"), options.get("progress", True)
    with bellman_operator(problem, "Planning", *settings) as bellman:
        if expectation.suits(standing):
            yield from expectation.PriceSearch(bellman, standing, target)
        if is_undiscounted(problem):
            return stopping.DENT
        return (yield from Rounds(bellman, standing, target).search())


def _has_few_policies(problem: RiskMDP) -> bool:
    """Whether the exact frontiers are sure to be small and quick."""
    if is_endless(problem):
        return False
    count, total = np.ones(problem.n_states), 0.0
    for stage in reversed(range(decision_stages(problem))):
        outcomes = outcomes_of(problem).at(stage)
        with np.errstate(over="ignore"):  # A product that overflows is rightly too many.
            by_pair = np.multiply.reduceat(count[outcomes.next_state], outcomes.outcome_start[:-1])
        count = np.add.reduceat(by_pair.clip(max=_FEW_POLICIES), outcomes.pairs_at(0)[:-1])
        total += count.sum() + 500  # a stage has an overhead of its own
        if total > _FEW_POLICIES:
            return False
    return True

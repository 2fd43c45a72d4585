"""The one result of planning: a policy that keeps a requirement, with its figures and its words."""

import dataclasses
import functools
import math
from typing import Any, Self

import gymnasium as gym

from planners import solution_file
from planners.confidence_report import Confidence
from planners.dp.certificate import Certificate
from planners.dp.gaps import start_value
from planners.dp.plan import Plan, as_memory_policy
from planners.dp.stops import Cause
from planners.limits_policy import LimitsPolicy, environment_for
from riskdp_gym import (
    Controller,
    InputError,
    RiskMDP,
    Simulation,
    TablePolicy,
    Validation,
    simulate,
    validate,
)
from riskdp_gym.budgets.extremes import least_cost
from riskdp_gym.evaluation.exact.question import on_problem
from riskdp_gym.evaluation.policies.base import MemoryPolicy, Requirement
from riskdp_gym.evaluation.running.controller import ValueController
from riskdp_gym.io.files import FilePath
from riskdp_gym.limits.text import Limit, parse_limits


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A policy that keeps a budget or some limits, with a proof of how near it is to the optimum.

    `solve_within` and `Solution.load` make these. Printing one gives a report in words. It is also
    a policy for `rg.evaluate`, `rg.validate`, `rg.simulate` and `rg.trace`, beside your problem.

    Attributes:
        cost: the policy's exact expected cost.
        lower_bound: no policy within the limits costs less, even with a coin. Within a budget, no
            deterministic policy does.
        gap: their distance, as a share of the most that the requirement can cost.
        least_cost: that of the cheapest policy with no requirement.
        values: for each limit, the policy's value. It is exact, or errs against the policy.
        prices: for each limit, the cost that the best randomised policy saves for each unit by
            which the limit is loosened. The unit of a chance is 1, not 1%.
        stopped: None, or why the target was missed.
        coin_cost: what a randomised policy costs, if that saves more than the target; else None.
        confidence: what planning at a confidence did, or None. With one, `budget` or `limits` is
            the tighter requirement, and the bound allows for bad outcomes that thin data may have
            missed. For most limits, `problem` then has those outcomes too.
    """

    cost: float
    lower_bound: float
    gap: float
    least_cost: float
    values: tuple[float, ...]
    prices: tuple[float, ...]
    stopped: str | None
    coin_cost: float | None
    confidence: Confidence | None
    _tables: Plan | LimitsPolicy = dataclasses.field(repr=False)
    _cause: Cause | None = dataclasses.field(default=None, repr=False)

    @property
    def problem(self) -> RiskMDP:
        """Your own, whose states have no memory. For limits, its measure is the expectation."""
        tables = self._tables
        return tables.problem if isinstance(tables, Plan) else tables.places.problem

    @property
    def limits(self) -> tuple[str, ...]:
        """The texts of those that the policy was made for. For a budget there are none."""
        return tuple(limit.text for limit in self._limits)

    @property
    def budget(self) -> float | None:
        """The one that the policy was made for, or None if it was made for limits."""
        return self._tables.budget if isinstance(self._tables, Plan) else None

    @property
    def randomised(self) -> bool:
        """Whether the policy tosses a coin."""
        return not isinstance(self._tables, Plan) and self._tables.is_randomised

    @property
    def env(self) -> Any:
        """The Gymnasium environment of `policy`, which is made on first use.

        For limits, its states are the problem's, each with a memory, and its table can be large.
        With one limit, a horizon and no coin, it enforces the limit; otherwise it is a plain one.
        """
        return self._in_environment[0]

    @property
    def policy(self) -> Any:
        """The policy on `env`, with `predict`. A randomised one needs `deterministic=False`."""
        return self._in_environment[1]

    def validate(
        self,
        episodes: int = 100_000,
        seed: int | None = 0,
        confidence: float = 0.95,
        budget: float | None = None,
        *,
        margin: float = 0.0,
        world: Any = None,
        limits: Any = None,
    ) -> Validation:
        """Check the requirement that was asked for, in the model or in a world.

        Args:
            episodes, seed, confidence, margin, world: as for `rg.validate`.
            budget, limits: another requirement to judge the policy by. A solution for limits keeps
                no risk measure, so it takes no budget.

        Returns:
            The estimates and the verdict, which print as a report.

        Raises:
            InputError: as for `rg.validate`.
        """
        if budget is not None and self.limits:
            raise InputError(
                "this solution was made for limits, and does not know your risk measure; to judge "
                "a nested budget, call rg.validate(problem, found, budget=...)"
            )
        sampling = episodes, seed, confidence, budget
        return validate(self.problem, self, *sampling, margin=margin, world=world, limits=limits)

    def simulate(self, episodes: int = 1000, seed: int | None = 0) -> Simulation:
        """Roll the policy out in the model.

        Args:
            episodes, seed: as for `rg.simulate`.

        Returns:
            Each episode's totals.

        Raises:
            InputError: `episodes` is below 1, or `seed` is negative.
        """
        return simulate(self.problem, self, episodes, seed)

    def controller(self, seed: int | None = None, *, on_surprise: str = "raise") -> Controller:
        """The policy as a controller for the real system.

        Args:
            seed, on_surprise: as for `rg.Controller`.

        Returns:
            A new controller. Its `reset` and `step` take your own states, and return your own
            controls. A whole number is the state of that value, and never a position.

        Raises:
            InputError: `seed` is negative, or `on_surprise` is unknown.

        Examples:
            >>> found = planners.solve_within(rg.load_problem("pump"), budget=12)
            >>> found.controller().reset("good")
            'run'
        """
        return ValueController(_as_memory_policy(self), seed, on_surprise)

    def save(self, path: FilePath) -> None:
        """Write the policy with its problem and its figures, atomically and without pickle.

        Args:
            path: the file.

        Raises:
            InputError: the file cannot be written.
        """
        figures = {name: getattr(self, name) for name in solution_file.FIGURES}
        solution_file.write_solution(path, solution_file.Stored(self._tables, figures, self._cause))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a solution.

        Args:
            path: a file from `save`, or from `riskdp solve --out` with limits, or with a budget
                and no grid of your own.

        Returns:
            The solution.

        Raises:
            InputError: the file is missing, damaged, of another kind or from a later release.
        """
        if not isinstance(found := load_plan(path), cls):
            raise InputError(f"{path} holds a plan, with no bound or other figures; use Plan.load")
        return found

    def __str__(self) -> str:
        lines = [summary(self)]
        for limit, value, price in zip(self._limits, self.values, self.prices, strict=True):
            lines.append(
                f"  {limit.text}: it is {limit.spelled(value)}, and {spelled_price(limit, price)}."
            )
        lines += [shortfall(self), str(self.confidence or "")]
        return "\n".join(filter(None, lines))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def _limits(self) -> tuple[Limit, ...]:
        return () if isinstance(self._tables, Plan) else self._tables.places.limits

    @functools.cached_property
    def _in_environment(self) -> tuple[gym.Env[Any, Any], Plan | TablePolicy]:
        tables = self._tables
        if isinstance(tables, Plan):
            return environment_for(tables.problem, tables), tables
        problem, policy = tables.on_extended_problem()
        return environment_for(problem, policy), policy


@on_problem.register
def _as_memory_policy(found: Solution, *unused: Any) -> MemoryPolicy:
    """Its requirement is what was asked for, also where it was planned for a tighter one."""
    if isinstance(found._tables, Plan):
        return as_memory_policy(found._tables, found.problem)
    limits = parse_limits(found.confidence.asked) if found.confidence else found._limits
    return found._tables.running(Requirement(limits))


def solution_of(certificate: Certificate) -> Solution:
    """For the budget that its plan was made for."""
    plan, bound = certificate.plan, certificate.bound
    assert plan.budget is not None
    found = plan_solution(plan, start_value(bound, plan.budget), certificate.gap)
    return dataclasses.replace(
        found,
        stopped=certificate.stopped,
        coin_cost=certificate.coin_cost,
        confidence=certificate.confidence,
        # A certificate that missed its gap tells of any cheaper coin itself.
        _cause=Cause.COIN if certificate.stopped and certificate.coin_cost is not None else None,
    )


def plan_solution(plan: Plan, lower_bound: float = math.nan, gap: float = math.nan) -> Solution:
    """The same for a plan that no search made. It may have no bound."""
    assert plan.budget is not None
    cost = start_value(plan, plan.budget)
    return Solution(
        cost, lower_bound, gap, least_cost(plan.problem), (), (), None, None, None, plan
    )


def load_plan(path: FilePath) -> Plan | Solution:
    """Whichever of the two the file holds."""
    policy, figures, cause = solution_file.read_solution(path)
    if figures is None:
        assert isinstance(policy, Plan)
        return policy
    return Solution(**figures, _tables=policy, _cause=cause)


def summary(found: Solution, is_charged: bool = False) -> str:
    """The cost beside its bound. `is_charged` if that is for higher risk costs in thin pairs."""
    if found.budget is None:
        policy = "randomised policy" if found.randomised else "policy"
        limits = "limits" if len(found.limits) > 1 else "limit"
        return (
            f"The {policy} costs {found.cost:.7g} on average. No policy within the {limits} costs "
            f"less than {found.lower_bound:.7g}, a gap of {found.gap:.2%}. With no limit, the "
            f"least cost is {found.least_cost:.7g}."
        )
    cost = f"Within a budget of {found.budget:.7g}, the plan costs {found.cost:.7g} on average"
    if math.isnan(found.lower_bound):
        return f"{cost}."
    charges = ", once pairs with few steps are charged more risk," if is_charged else ""
    excess = found.cost - found.lower_bound if found.gap else 0
    return (
        f"{cost}, and{charges} no deterministic policy costs less than {found.lower_bound:.7g}. "
        f"They differ by {excess:.3g}, a gap of {found.gap:.2%}."
    )


def spelled_price(limit: Limit, price: float) -> str:
    if not price:
        return "loosening it would save nothing"
    if limit.is_chance:
        return f"loosening it saves {price / 100:.4g} per percentage point"
    return f"loosening it saves {price:.4g} per unit"


def shortfall(found: Solution) -> str:
    """Why the target was missed, and what a coin would save."""
    sentences = [f"The search {found.stopped}."] if found.stopped else []
    if found.coin_cost is not None and found._cause is not Cause.COIN:
        sentences.append(f"A randomised policy costs {found.coin_cost:.7g}.")
    if found.coin_cost is not None and found.limits:
        sentences.append("randomised=True (--randomised) allows one.")
    return " ".join(sentences)

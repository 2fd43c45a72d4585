"""A policy within limits: its figures, its words and its file."""

import dataclasses
import os
from typing import Any, Self

import gymnasium as gym
import numpy as np

from planners.confidence import Confidence
from planners.dp.plan import KIND, Plan, plan_from_archive, plan_to_archive
from riskdp_gym import InputError, RiskMDP, TablePolicy
from riskdp_gym.io.stored.archive import Archive, read_archive, write_archive
from riskdp_gym.io.stored.npz import problem_from_archive, problem_to_archive
from riskdp_gym.io.stored.versions import PROBLEM_VERSION, version_for
from riskdp_gym.limits.origin import origin_of
from riskdp_gym.limits.text import Limit
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.risk.base import SUM_TOLERANCE

_NUMBERS = ("cost", "lower_bound", "gap", "least_cost")


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A policy that keeps every limit, with a proof of how near it is to the optimum.

    `solve_within` and `Solution.load` make these. Printing one gives a report in words.

    Attributes:
        cost: the policy's exact expected cost.
        lower_bound: no policy within the limits costs less, even with a coin.
        gap: their distance, as a share of the most that the limits can cost.
        least_cost: that of the cheapest policy with no limit.
        values: for each limit, the policy's value. It is exact, or rounded against the policy.
        prices: for each limit, the cost that the best randomised policy saves for each unit by
            which the limit is loosened. The unit of a chance is 1, not 1%.
        env, policy: for `evaluate`, `simulate`, `validate`, `Controller` and `save_policy_table`.
            The environment's states are the problem's, each with a memory. With one limit, a
            horizon and no coin, it enforces the limit; otherwise it is a plain one.
        stopped: None, or why the target was missed.
        coin_cost: what a randomised policy costs, if that saves more than the target; else None.
        confidence: what planning at a confidence did, or None. With one, `limits` are the tighter
            ones, and `problem` also gives each pair a little chance of the worst outcome that was
            seen. All figures here are for those.
    """

    cost: float
    lower_bound: float
    gap: float
    least_cost: float
    values: tuple[float, ...]
    prices: tuple[float, ...]
    env: Any = dataclasses.field(repr=False)
    policy: Any = dataclasses.field(repr=False)
    stopped: str | None = None
    coin_cost: float | None = None
    confidence: Confidence | None = None

    @property
    def problem(self) -> RiskMDP:
        """The original one, whose states have no memory."""
        return origin_of(self.env.unwrapped.problem).problem

    @property
    def limits(self) -> tuple[str, ...]:
        """Their texts."""
        return tuple(limit.text for limit in limits_of(self.env))

    @property
    def randomised(self) -> bool:
        """Whether the policy tosses a coin. Then `predict` needs `deterministic=False`."""
        return hasattr(self.policy, "action_probabilities")

    def __str__(self) -> str:
        lines = [
            f"  {limit.text}: it is {limit.spelled(value)}, and {spelled_price(limit, price)}."
            for limit, value, price in zip(
                limits_of(self.env), self.values, self.prices, strict=True
            )
        ]
        more = shortfall(self), str(self.confidence or "")
        return "\n".join([summary(self), *lines, *filter(None, more)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy with its problem, limits and figures, atomically and without pickle.

        Args:
            path: the file.

        Raises:
            InputError: the file cannot be written.
        """
        problem = self.env.unwrapped.problem
        if isinstance(self.policy, Plan):
            stored = plan_to_archive(self.policy)
        else:
            stored = problem_to_archive(problem)
            stored.arrays["plan_table"] = self.policy.table
        names = *_NUMBERS, "values", "prices", "stopped", "coin_cost"
        figures = {name: getattr(self, name) for name in names}
        if self.confidence:
            figures["confidence"] = dataclasses.asdict(self.confidence)
        header = stored.header | {"solution": figures}
        write_archive(path, KIND, version_for(problem), Archive(header, stored.arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a solution.

        Args:
            path: a file from `save`, or from `riskdp solve --limit TEXT --out`.

        Returns:
            The solution, with its environment and policy.

        Raises:
            InputError: the file is missing, damaged, of another kind or from a later release.
        """
        if not isinstance(found := load_plan(path), cls):
            raise InputError(f"{path} holds a plan for a budget, not limits; use Plan.load")
        return found


def load_plan(path: str | os.PathLike[str]) -> Plan | Solution:
    """Whichever of the two the file holds."""
    with read_archive(path, KIND, PROBLEM_VERSION) as stored:
        if "solution" not in stored.header:
            return plan_from_archive(stored)
        policy: Plan | TablePolicy
        if "plan_table" in stored.arrays:
            problem = problem_from_archive(stored)
            policy = _stored_table(stored.arrays["plan_table"], problem)
        else:
            policy = plan_from_archive(stored)
            problem = policy.problem
        try:
            own = stored.header["solution"]
            figures: dict[str, Any] = {name: float(own[name]) for name in _NUMBERS}
            for name in ("values", "prices"):
                pairs = zip(own[name], origin_of(problem).limits, strict=True)
                figures[name] = tuple(float(number) for number, _ in pairs)
            figures["coin_cost"] = None if own["coin_cost"] is None else float(own["coin_cost"])
            if not isinstance(figures.setdefault("stopped", own["stopped"]), str | None):
                raise TypeError
            if "confidence" in own:
                figures["confidence"] = _stored_confidence(**own["confidence"])
        except (KeyError, TypeError, ValueError):
            raise InputError("the file is damaged: its figures do not fit its limits") from None
        return Solution(**figures, env=environment_for(problem, policy), policy=policy)


def _stored_confidence(
    level: Any, asked: Any, planned: Any, breach_chance: Any, extra_cost: Any, most_needed: Any
) -> Confidence:
    asked, planned, most_needed = (tuple(map(str, own)) for own in (asked, planned, most_needed))
    numbers = float(breach_chance), float(extra_cost)
    return Confidence(float(level), asked, planned, *numbers, most_needed)


def _stored_table(table: Any, problem: RiskMDP) -> TablePolicy:
    shape = decision_stages(problem), problem.n_states, problem.n_controls
    if table.dtype.kind == "f" and table.shape == shape:
        is_sound = bool(np.all(np.abs(table.sum(axis=2) - 1) <= SUM_TOLERANCE))
    else:
        is_whole = table.dtype.kind in "iu" and table.shape == shape[:2]
        is_sound = is_whole and table.max() < problem.n_controls
    if not is_sound or np.any(table < 0):
        raise InputError("the file is damaged: its table of controls is misshapen or out of range")
    return TablePolicy(table)


def environment_for(problem: RiskMDP, policy: Plan | TablePolicy, **more: Any) -> Any:
    if isinstance(policy, Plan):
        more = {"budget": policy.budget, "grid": policy.grid} | more
        return gym.make("riskdp_gym/RiskConstrained-v0", problem=problem, **more)
    return gym.make("riskdp_gym/Plain-v0", problem=problem, **more)


def limits_of(env: Any) -> tuple[Limit, ...]:
    return origin_of(env.unwrapped.problem).limits


def summary(found: Solution) -> str:
    return (
        f"The {'randomised ' * found.randomised}policy costs {found.cost:.7g} on average. No "
        f"policy within the limit{'s' * (len(found.values) > 1)} costs less than "
        f"{found.lower_bound:.7g}, a gap of {found.gap:.2%}. With no limit, the least cost is "
        f"{found.least_cost:.7g}."
    )


def spelled_price(limit: Limit, price: float) -> str:
    if not price:
        return "loosening it would save nothing"
    if limit.is_chance:
        return f"loosening it saves {price / 100:.4g} per percentage point"
    return f"loosening it saves {price:.4g} per unit"


def shortfall(found: Solution) -> str:
    text = f"The search {found.stopped}." * bool(found.stopped)
    if found.coin_cost is None:
        return text
    if "randomised" not in text:
        text += f" A randomised policy costs {found.coin_cost:.7g}."
    return f"{text} randomised=True (--randomised) allows one.".strip()

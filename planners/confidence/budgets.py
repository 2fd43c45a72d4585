"""Tightening a nested budget: plan for a lower one, with more risk charged to thin pairs."""

import dataclasses
import math
from typing import Any

from planners.confidence import Bounds, NextTime
from planners.confidence.caution import with_charges
from planners.confidence.trials import Trial, budget_trial, cheapest, nearness, search
from planners.confidence_report import Confidence
from planners.dp.certificate import Certificate, certify
from planners.dp.gaps import start_value
from planners.dp.lifting import lifted
from planners.dp.plan import made_to_keep
from riskdp_gym import InputError, RiskMDP, budget_range
from riskdp_gym.model.dynamics import measures_of
from riskdp_gym.risk import WorstCase
from riskdp_gym.support.checks import Array, real_number

NO_END = "under the measure worst the rarest outcome counts in full, and no data can rule one out"
_LITTLE = 0.25  # of the doubt about a plan


@dataclasses.dataclass
class LowerBudget:
    """A `Tightening`. `options` are those of `solve_to_gap`."""

    problem: RiskMDP
    budget: Any
    target: float
    options: dict[str, Any]

    def asked(self) -> Bounds:
        if self.budget is None or math.isinf(real_number(self.budget, "budget")):
            raise InputError(
                "a confidence is that of keeping one finite budget, so give one (--budget)"
            )
        if is_worst_case(self.problem):
            raise InputError(f"{NO_END}, so there is no confidence; use a tail, such as cvar:0.05")
        return self._stated(float(self.budget))

    def plain(self, level: float, next_time: NextTime) -> Trial:
        least = budget_range(self.problem)[0]
        return self._trial(self.problem, max(self.budget, least), level, next_time)

    def is_enough(self, plain: Trial, level: float) -> bool:
        return cheapest([plain], level) is not None

    def trials(self, plain: Trial, feared: Array, level: float, next_time: NextTime) -> list[Trial]:
        charged = with_charges(self.problem, feared)
        least = budget_range(charged)[0]
        most_cut = self.budget - least

        def attempt(cut: float) -> Trial:
            lower = least if cut == most_cut else max(self.budget - cut, least)
            return self._trial(charged, lower, level, next_time)

        # The plain plan can stand for the first trial, unless the charges would change it much.
        doubt = plain.needs.by_pair
        is_alike = charged is self.problem or doubt[feared > 0].sum() < _LITTLE * doubt.sum()
        known = [plain] if is_alike else []
        return search(attempt, level, most_cut, nearness(self.problem, self.target), known)

    def planned(self, trial: Trial) -> Bounds:
        return self._stated(trial.found.plan.budget)

    def loosened(self, nearest: Trial, level: float) -> Bounds:
        return self._stated(_rounded_up(self.budget + nearest.shortfall(level)))

    def result(self, trial: Trial, report: Confidence) -> Certificate:
        plan = made_to_keep(lifted(trial.found.plan, self.problem), float(self.budget))
        return dataclasses.replace(trial.found, plan=plan, confidence=report)

    def _stated(self, budget: float) -> Bounds:
        return budget

    def _trial(self, charged: RiskMDP, lower: float, level: float, next_time: NextTime) -> Trial:
        quiet: dict[str, Any] = self.options | {"progress": False}
        found = certify(charged, self.target, lower, next_time(), **quiet)
        cost = start_value(found.plan, lower)
        return budget_trial(found, cost, self.problem, self.budget, level)


@dataclasses.dataclass
class LowerMean(LowerBudget):
    """The same for a limit that is a budget by another name. It is reported as a limit."""

    text: str

    def _stated(self, budget: float) -> Bounds:
        if budget == self.budget:
            return (self.text,)
        # Rounded up, so that the plan keeps the limit as it is printed.
        return (f"mean(risk_cost) <= {_rounded_up(budget, digits=6):.6g}",)


def is_worst_case(problem: RiskMDP) -> bool:
    return any(isinstance(measure, WorstCase) for measure in measures_of(problem))


def _rounded_up(budget: float, digits: int = 4) -> float:
    """So that it still serves as printed."""
    unit = math.pow(10, math.floor(math.log10(abs(budget) or 1)) + 1 - digits)
    return unit * math.ceil(budget / unit)

"""The result of a validation, and its words."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskdp_gym.evaluation.exact.values import Evaluation, spelled_limit, spelled_range
from riskdp_gym.limits.text import parse_limit
from riskdp_gym.support.checks import counted, listed


class Terms(NamedTuple):
    """How a validation samples, and what it takes as proof."""

    episodes: int
    confidence: float
    margin: float
    rng: np.random.Generator


def worst_verdict(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=("satisfied", "inconclusive", "violated").index)


@dataclass(frozen=True)
class LimitCheck:
    """What a `Validation` found for one limit.

    Attributes:
        limit: its text.
        estimate, interval: of its statistic. All limits' intervals hold together at `confidence`.
        verdict: by Monte Carlo alone: "satisfied", "violated" or "inconclusive".
        exact: its value from the probabilities, or None for a simulator or a log. Where that is
            known only within a range, this is the end that is worse for the limit.
        holds: whether that value keeps the limit. It is None if there is none, or if the range
            holds the limit's bound; the samples then decide.
        exact_range: the low and the high end of that range. They are equal where it is exact.
    """

    limit: str
    estimate: float
    interval: tuple[float, float]
    verdict: str
    exact: float | None = None
    holds: bool | None = None
    exact_range: tuple[float, float] | None = None

    def __str__(self) -> str:
        limit = parse_limit(self.limit)
        low, high = (limit.spelled(end, 4) for end in self.interval)
        sampled = f"it is from {low} to {high}"
        if self.exact is None:
            return f"{self.limit} is {self.verdict}: {sampled}."
        ends = self.exact_range or (self.exact, self.exact)
        if self.holds is None and self.verdict != "inconclusive":
            known = f"the probabilities put it at {spelled_range(limit, *ends)}"
            return f"{self.limit} is {self.verdict}: {known}, and by Monte Carlo {sampled}."
        return f"{spelled_limit(limit, ends, self.holds)}; by Monte Carlo {sampled}."


@dataclass(frozen=True)
class Validation:
    """Estimates of the cost and the nested risk, each with an interval at `confidence`.

    `validate` makes these. Printing one gives a report in words.

    Attributes:
        cost, cost_interval: the estimate of the expected cost, and its low and high ends.
        risk, risk_interval: the same for the nested risk.
        budget, confidence, margin: what the verdict was judged by.
        verdict: by Monte Carlo alone. "satisfied" if the risk interval is within `budget` plus
            `margin`, and any `unlisted_chance` is at most 1 - `confidence`; otherwise "violated" if
            the interval is above `budget`, and else "inconclusive".
        exact: the values from the probabilities, or None for a log or a simulator.
        exact_within_budget: whether the exact risk keeps `budget`; None if it is unknown.
        breached: the exact values break the requirement by more than `margin`. Where there are
            none, or they leave it open, the verdict is "violated".
        source: what was sampled: "model", "problem", "simulator" or "log".
        episodes, steps: how many episodes were rolled out, and how many steps they or a log gave.
        topped_up, least_samples, direct_draws: how many (state, control) pairs were also sampled
            directly, to how many samples each, and how many draws that took in all.
        unknown_outcomes: the outcomes that the policy can meet and the model lacks, in words.
        most_needed: for a log or a simulator, the pairs whose data would narrow the interval most.
        approximate_risk_interval: for those too, a narrower one from models that are drawn from
            the counts. It has no guarantee, and plays no part in the verdict.
        unlisted_chance: for those too, the most that the data allow for the chance that an episode
            meets an outcome that the model lacks. With no horizon, a log's is discounted. It is
            None if such an outcome was seen, or if the probabilities are known.
        remarks: sentences on how the world differs from the model, as in its starts or by noise.
        limits: a `LimitCheck` for each limit that was judged. Then `verdict` is the worst of
            theirs, and `risk`, `risk_interval` and `budget` are those of the first.
    """

    cost: float
    cost_interval: tuple[float, float]
    risk: float
    risk_interval: tuple[float, float]
    verdict: str
    budget: float
    confidence: float
    episodes: int
    exact: Evaluation | None
    exact_within_budget: bool | None
    topped_up: int
    least_samples: int
    margin: float = 0.0
    breached: bool = False
    source: str = "model"
    steps: int = 0
    direct_draws: int = 0
    unknown_outcomes: tuple[str, ...] = ()
    most_needed: tuple[str, ...] = ()
    approximate_risk_interval: tuple[float, float] | None = None
    unlisted_chance: float | None = None
    remarks: tuple[str, ...] = ()
    limits: tuple[LimitCheck, ...] = ()

    def __str__(self) -> str:
        """A line with the verdict, one with what bears on it, and one on the sampling."""
        if self.limits:
            verdict, *bearing, sampling = self._of_limits()
            lines = [[verdict], [*bearing, self._unknown(), *self.remarks], [sampling]]
        else:
            verdict, *confirmed = filter(None, [self._exact(), self._sampled()])
            bearing = [*confirmed, self._unknown(), self._advice(), *self.remarks]
            lines = [[verdict], bearing, [self._approximate(), self._samples()]]
        return "\n".join(" ".join(filter(None, line)) for line in lines if any(line))

    def _of_limits(self) -> list[str]:
        """The lead, a sentence for each limit, any advice, and a sentence on the sampling."""
        sure = f"with {100 * self.confidence:g}% confidence"
        sampled = f"{self.episodes:,} episodes"
        if self.source == "log":
            sampled = f"{self.steps:,} logged steps"
        advice = ""
        if self.verdict == "inconclusive" and self.exact is None:
            advice = self._lacking_evidence() or (
                "More episodes narrow the intervals, but a value at its limit needs a margin."
            )
        sampling = f"The intervals are from {sampled}, and hold together {sure}."
        return [self._limits_lead(sure), *map(str, self.limits), advice, sampling]

    def _limits_lead(self, sure: str) -> str:
        """The exact values decide where they can, and the samples decide the rest."""
        by_values = "by the exact values"
        if self.source == "problem":
            by_values += " in this world"
        if self.exact_within_budget is False and self.breached:
            return f"Violated, {by_values}."
        if left_open := [check.verdict for check in self.limits if check.holds is None]:
            return f"{worst_verdict(left_open).capitalize()}, {sure}."
        if self.exact_within_budget:
            return f"Satisfied, {by_values}."
        return f"Within the margin, {by_values}." if self.margin else f"Violated, {by_values}."

    def _exact(self) -> str:
        if self.exact is None:
            return ""
        where = " in this world" if self.source == "problem" else ""
        word, side = ("Satisfied", "within") if self.exact_within_budget else ("Violated", "above")
        if not (self.exact_within_budget or self.breached):
            word = "Within the margin"
        risk = f"the exact nested risk is {self.exact.risk:.6g}{where}"
        return f"{word}: {risk}, {side} the budget of {self.budget:.6g}."

    def _sampled(self) -> str:
        (low, high), sure = self.risk_interval, f"with {100 * self.confidence:g}% confidence"
        limit = f"the budget of {self.budget:.6g}" if self.exact is None else "the budget"
        lead = self.verdict.capitalize()
        if self.exact is not None:
            lead = (
                "Monte Carlo cannot tell"
                if self.verdict == "inconclusive"
                else "Monte Carlo agrees"
            )
        if self.verdict == "violated":
            return f"{lead}: {sure}, the nested risk is at least {low:.6g}, above {limit}."
        if self.verdict == "satisfied":
            limit += f" plus the margin of {self.margin:.3g}" * (self.margin > 0)
            if self.unlisted_chance is not None:
                limit += (
                    ", unless the world has outcomes that the model lacks, which an episode meets "
                    f"with a chance of at most {percent(self.unlisted_chance)}"
                )
            return f"{lead}: {sure}, the nested risk is at most {high:.6g}, within {limit}."
        return f"{lead}: {sure}, the nested risk is {spelled_interval(low, high)}, against {limit}."

    def _unknown(self) -> str:
        if not (count := len(self.unknown_outcomes)):
            return ""
        names = "; ".join(self.unknown_outcomes[:3]) + "; and others" * (count > 3)
        return (
            f"The policy meets {count:,} outcome{'s' * (count > 1)} that the model lacks: {names}."
        )

    def _advice(self) -> str:
        if self.verdict != "inconclusive":
            return ""
        if lacking := self._lacking_evidence():
            return lacking
        excess = 1.01 * (self.risk_interval[1] - self.budget)
        if excess <= self.margin:  # a remark says what withholds the verdict
            return ""
        if excess == math.inf:
            return "The model's totals have no bound, so one unlisted outcome could add any risk."
        text = f"A margin of {excess:.3g} would settle it"
        if self.exact is not None:
            return f"{text}; no sample can tell a risk from a budget that it nearly equals."
        where = f", most of all for {listed(self.most_needed, 3)}" * bool(self.most_needed)
        return f"{text}, or more data{where}."

    def _lacking_evidence(self) -> str:
        if self.unknown_outcomes and self.exact is None:
            kept = "a limit" if self.limits else "the budget"
            return f"Others may exist, so no sample can show {kept} kept: add them to the model."
        if (self.unlisted_chance or 0) > 1 - self.confidence:
            where = f", most of all with {listed(self.most_needed, 3)}" if self.most_needed else ""
            return (
                "The data are too thin to show that the model lists every outcome: an episode may "
                f"meet another with a chance of up to {percent(self.unlisted_chance or 0)}, and "
                f"a verdict allows {100 * (1 - self.confidence):.3g}%. "
                f"Collect more episodes{where}."
            )
        return ""

    def _approximate(self) -> str:
        if self.approximate_risk_interval is None:
            return ""
        low, high = self.approximate_risk_interval
        return f"An approximate interval, which has no guarantee, is {low:.6g} to {high:.6g}."

    def _samples(self) -> str:
        if self.source == "log":
            return f"The log gave {self.steps:,} steps."
        text = f"The samples were {self.steps:,} steps of {self.episodes:,} rollouts"
        if self.source == "simulator":
            return text + (
                ", which is the limit." if self.margin and self.verdict == "inconclusive" else "."
            )
        return (
            f"{text}, and direct draws of the outcomes of "
            f"{counted(self.topped_up, '(state, control) pair')}."
        )


def spelled_interval(low: float, high: float, lead: str = "from ") -> str:
    """Ends that six digits cannot tell apart are given as a middle and a spread."""
    if f"{low:.6g}" != f"{high:.6g}":
        return f"{lead}{low:.6g} to {high:.6g}"
    return f"{(low + high) / 2:.6g}" + f" +/- {(high - low) / 2:.1g}" * (high > low)


def percent(chance: float) -> str:
    """With two digits, rounded up, since it is a bound."""
    unit = 10.0 ** (math.floor(math.log10(chance)) - 1) if chance else 1.0
    return f"{100 * unit * math.ceil(chance / unit - 1e-9):g}%"

"""The result of a validation, and its words."""

from dataclasses import dataclass

from riskdp_gym.evaluation.exact import Evaluation
from riskdp_gym.support.checks import listed


@dataclass(frozen=True)
class Validation:
    """Estimates of the cost and the nested risk, each with an interval at `confidence`.

    `validate` makes these. Printing one gives a report in words.

    Attributes:
        cost, cost_interval: the estimate of the expected cost, and its low and high ends.
        risk, risk_interval: the same for the nested risk.
        budget, confidence, margin: what the verdict was judged by.
        verdict: by Monte Carlo alone. "satisfied" if the risk interval is within `budget` plus
            `margin`; otherwise "violated" if it is above `budget`, and else "inconclusive".
        exact: the values from the probabilities, or None for a log or a simulator.
        exact_within_budget: whether the exact risk keeps `budget`; None if it is unknown.
        breached: the verdict is "violated", or the exact risk is above `budget` plus `margin`.
        source: what was sampled: "model", "problem", "simulator" or "log".
        episodes, steps: how many episodes were rolled out, and how many steps they or a log gave.
        topped_up, least_samples, direct_draws: how many (state, control) pairs were also sampled
            directly, to how many samples each, and how many draws that took in all.
        unknown_outcomes: the outcomes that the policy can meet and the model lacks, in words.
        most_needed: for a log or a simulator, the pairs whose data would narrow the interval most.
        approximate_risk_interval: for those too, a narrower one by the bootstrap, or None if a pair
            has under 100 samples. It has no guarantee, and plays no part in the verdict.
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

    def __str__(self) -> str:
        parts = self._exact(), self._sampled(), self._unknown(), self._advice()
        return " ".join(filter(None, [*parts, self._approximate(), self._samples()]))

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
            return f"{lead}: {sure}, the nested risk is at most {high:.6g}, within {limit}."
        return f"{lead}: {sure}, the nested risk is from {low:.6g} to {high:.6g}, against {limit}."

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
        if self.unknown_outcomes and self.exact is None:
            return "Others may exist, so no sample can show the budget kept: add them to the model."
        excess = 1.01 * (self.risk_interval[1] - self.budget)
        text = f"A margin of {excess:.3g} would settle it"
        if self.exact is not None:
            return f"{text}; no sample can tell a risk from a budget that it nearly equals."
        return f"{text}, or more data, most of all for {listed(self.most_needed, 3)}."

    def _approximate(self) -> str:
        if self.approximate_risk_interval is None:
            return ""
        low, high = self.approximate_risk_interval
        return (
            f"An approximate interval, which has no guarantee and ignores outcomes never seen, is "
            f"{low:.6g} to {high:.6g}."
        )

    def _samples(self) -> str:
        if self.source == "log":
            return f"The log gave {self.steps:,} steps."
        text = f"The samples were {self.steps:,} steps of {self.episodes:,} rollouts"
        if self.source == "simulator":
            return text + (
                ", which is the limit." if self.margin and self.verdict == "inconclusive" else "."
            )
        return (
            f"{text}, and {self.direct_draws:.3g} direct draws, which took {self.topped_up:,} "
            f"(state, control) pairs to the limit of {self.least_samples:.0e} samples each."
        )

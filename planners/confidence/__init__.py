"""Planning at a confidence is planning at a lower budget.

A plan that spends its whole budget in a counted model breaks it in the real system about half of
the time. So evaluate the plan in a few hundred models drawn from the counts, and lower the budget
until enough of them keep the user's. A plan says little about other budgets than its own, so each
trial plans anew. Limits are tightened in the same way, all by one number.

The planner is passed in, since its front door calls this.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from planners.confidence.caution import feared_steps, with_charges, with_unseen
from planners.confidence.trials import (
    Trial,
    budget_excess,
    budget_trial,
    cheapest,
    graph_of,
    limits_trial,
    search,
)
from riskdp_gym import InfeasibleBudgetError, InputError, RiskMDP, TooLargeError, budget_range
from riskdp_gym.budgets.extremes import least_cost, middle_budget
from riskdp_gym.evaluation.validation.posterior import counts_in
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.text import Limit
from riskdp_gym.model.dynamics import counts_of, measures_of
from riskdp_gym.risk import WorstCase
from riskdp_gym.support.checks import Array, listed, real_number
from riskdp_gym.support.deadline import OutOfTime, time_limit
from riskdp_gym.support.notes import note

_HIGHEST = 0.999  # more would take too many draws, and rest on the prior alone
_CAUTIONS = 1.0, 0.25, 0.0  # shares of the feared steps; the next is tried if one was too much
_LOOSENINGS = 1, 2, 4, 16, 64  # units by which limits are loosened, to find some that would do
_LITTLE = 0.25  # of the doubt about a plan
_NAMED_PAIRS = 5
_ADVICE = "give confidence=0.95 (solve --confidence)"
_NO_END = "under the measure worst the rarest outcome counts in full, and no data can rule one out"


@dataclasses.dataclass(frozen=True)
class Confidence:
    """What planning at a confidence did. It is approximate. Printing one gives a report in words.

    Attributes:
        level: the confidence that was asked for.
        asked: the budget, or the texts of the limits, that should hold in the real system.
        planned: the lower budget, or the tighter limits, that the policy was made for.
        breach_chance: the share of the drawn models in which the policy breaks what was `asked`.
        extra_cost: its expected cost, less that of planning with no confidence.
        most_needed: the (state, control) pairs whose data would lower that cost most.
    """

    level: float
    asked: float | tuple[str, ...]
    planned: float | tuple[str, ...]
    breach_chance: float
    extra_cost: float
    most_needed: tuple[str, ...]

    def __str__(self) -> str:
        asked, planned = map(_spelled, (self.asked, self.planned))
        where = f" More data would help most for {listed(self.most_needed[:3])}."
        return (
            f"To keep {asked} in the real system with {100 * self.level:g}% confidence, the policy "
            f"was made for {planned}. That adds {self.extra_cost:.4g} to its cost."
            f"{where * bool(self.most_needed)} The confidence is approximate: it comes from models "
            f"drawn from the counts, and the policy fails in {self.breach_chance:.1%} of them."
        )


def for_budget(
    problem: RiskMDP,
    budget: float,
    level: float,
    target: float,
    solve: Callable[[RiskMDP, float], tuple[Any, float]],
) -> tuple[Any, Confidence]:
    """`solve` gives a certificate and its cost. The one returned may be for higher risk costs."""
    if _is_worst_case(problem):
        raise InputError(f"{_NO_END}, so there is no confidence; use a tail, such as cvar:0.05")
    least = budget_range(problem)[0]
    plain = budget_trial(*solve(problem, max(budget, least)), problem, budget, level)

    def trials(feared: Array) -> list[Trial]:
        charged = with_charges(problem, feared)
        least = budget_range(charged)[0]

        def attempt(cut: float) -> Trial:
            found = solve(charged, least if cut == budget - least else max(budget - cut, least))
            return budget_trial(*found, problem, budget, level)

        # The plain plan can stand for the first trial, unless the charges would change it much.
        doubt = plain.needs.by_pair
        known = [plain] * bool(charged is problem or doubt @ (feared > 0) < _LITTLE * doubt.sum())
        return search(attempt, level, budget - least, _nearness(problem, target), known)

    best, tried = plain, [plain]
    if cheapest(tried, level) is None:
        best, tried = _best(problem, level, trials)
    if best is None:
        nearest = min(tried, key=lambda own: own.shortfall(level))
        enough = _rounded_up(budget + nearest.shortfall(level))
        raise _out_of_reach(level, budget, enough, nearest)
    return best.found, _report(best, plain, level, budget, best.found.plan.budget)


def for_limits(
    memories: Sequence[Memory],
    level: float,
    target: float,
    solve: Callable[[RiskMDP, Sequence[str]], Any],
) -> tuple[Any, Confidence]:
    """`solve` gives a solution. All limits are to hold together."""
    problem, limits = memories[0].problem, [own.limit for own in memories]
    asked, bounds = tuple(own.text for own in limits), _signed_bounds(memories)
    found = solve(problem, asked)
    plain, units = limits_trial(found, 0.0, counts_in(problem), bounds, None, level)

    def trials(feared: Array) -> list[Trial]:
        wider, counts = with_unseen(problem, memories, feared)

        def attempt(cut: float) -> Trial | None:
            try:
                found = solve(wider, _texts(limits, bounds - cut * units) if cut else asked)
            except TooLargeError:
                raise
            except InputError:  # these limits are infeasible, or at the very edge
                return None
            return limits_trial(found, cut, counts, bounds, units, level)[0]

        if known := next(filter(None, (attempt(-cut) for cut in (0, *_LOOSENINGS))), None):
            most = math.inf if known.cut == 0 else 0.0
            return search(attempt, level, most, _nearness(problem, target), [known])
        return []

    best, tried = _best(problem, level, trials)
    if best is None:
        nearest = min(tried or [plain], key=lambda own: own.shortfall(level))
        # Another search takes other steps, so it needs some room.
        cut = nearest.shortfall(level) + 0.1 * abs(nearest.shortfall(level) + nearest.reach)
        raise _out_of_reach(level, asked, _texts(limits, bounds + cut * units), nearest)
    return best.found, _report(best, plain, level, asked, best.found.limits)


def _best(
    problem: RiskMDP, level: float, trials: Callable[[Array], list[Trial]]
) -> tuple[Any, list[Trial]]:
    """Caution is too much if it leaves no policy, or one that needs no cut."""
    feared, tried = feared_steps(problem, level), []
    for caution in _CAUTIONS:
        tried += trials(caution * feared)
        if ((best := cheapest(tried, level)) and best.cut > 0) or not feared.any():
            break
    return best, tried


def _nearness(problem: RiskMDP, target: float) -> Callable[[float, float], bool]:
    least = least_cost(problem)
    return lambda cost, lower: cost - lower <= target * min(cost - least, abs(cost))


def require_counts(problem: RiskMDP, level: float) -> None:
    if not 0.5 <= real_number(level, "confidence") <= _HIGHEST:
        raise InputError(f"confidence must be from 0.5 to {_HIGHEST}, such as 0.95, not {level}")
    if not _has_counts(problem):
        raise InputError(
            "a confidence needs to know how many steps each probability rests on, and this problem "
            "has no counts; make it with from_log (--from-log) or from_gymnasium(samples=), or "
            "leave the confidence out"
        )


def _has_counts(problem: RiskMDP) -> bool:
    return (counts := counts_of(problem)) is not None and bool(counts.any())


def _is_worst_case(problem: RiskMDP) -> bool:
    return any(isinstance(measure, WorstCase) for measure in measures_of(problem))


def note_budget(plan: Any, seconds: float | None, advice: str = _ADVICE) -> None:
    """For a plan that was made with no confidence."""
    problem, budget = plan.problem, plan.budget
    if not _has_counts(problem):
        return
    own = middle_budget(problem) if budget is None else budget
    what = f"the plan breaks {'a' if budget is None else 'its'} budget of {own:.6g}"
    if _is_worst_case(problem):
        note(f"the probabilities were counted from steps, and {_NO_END}")
    elif own < math.inf:
        _note(what, seconds, lambda: budget_excess(graph_of(plan, own), own, None), advice, True)


def note_limits(found: Any, memories: Sequence[Memory], seconds: float | None) -> None:
    problem, bounds = memories[0].problem, _signed_bounds(memories)
    if not _has_counts(problem):
        return

    def excess() -> Array:
        return limits_trial(found, 0.0, counts_in(problem), bounds, None, None)[0].excess

    _note("the policy breaks a limit", seconds, excess, _ADVICE)


def _note(
    what: str, seconds: float | None, excess: Callable[[], Array], advice: str, sized: bool = False
) -> None:
    try:
        with time_limit(None if seconds is None else max(0.2 * seconds, 0.5)):
            share = float(np.mean((drawn := excess()) > 0))
        chance = f"of up to about {share:.0%}" if share >= 0.02 else "below 2%"
        if sized and share > 0.05:
            chance += f", and one time in twenty by over {np.quantile(drawn, 0.95):.2g}"
    except (OutOfTime, TooLargeError):
        chance = "that is often a half"
    note(
        f"the probabilities were counted from steps, so in the real system {what} with a chance "
        f"{chance}; to plan for that, {advice}"
    )


def _report(best: Trial, plain: Trial, level: float, asked: Any, planned: Any) -> Confidence:
    """The plain policy's pairs count too: they include those that were avoided for thin data."""
    names = _most_needed([best] if best is plain else [best, plain])
    chance = float(np.mean(best.excess > 0))
    return Confidence(float(level), asked, planned, chance, best.cost - plain.cost, names)


def _most_needed(trials: Sequence[Trial]) -> tuple[str, ...]:
    needs = collections.Counter[str]()
    for trial in trials:
        needs.update(trial.needs.by_name())
    return tuple(name for name, _ in needs.most_common(_NAMED_PAIRS))


def _out_of_reach(level: float, asked: Any, enough: Any, nearest: Trial) -> InfeasibleBudgetError:
    names = _most_needed([nearest])[:3]
    where = f", most of all for {listed(names)}" * bool(names)
    return InfeasibleBudgetError(
        f"on these counts, no policy was found that keeps {_spelled(asked)} with {100 * level:g}% "
        f"confidence. One would keep {_spelled(enough)}. Or lower the confidence, or collect more "
        f"data{where}"
    )


def _signed_bounds(memories: Sequence[Memory]) -> Array:
    return np.array([own.limit.sign * own.limit.bound for own in memories])


def _texts(limits: Sequence[Limit], signed_bounds: Array) -> tuple[str, ...]:
    texts = []
    for limit, signed in zip(limits, signed_bounds.tolist(), strict=True):
        bound = min(max(limit.sign * signed, 0), 1) if limit.is_chance else limit.sign * signed
        texts.append(f"{limit.statistic} {'<=' if limit.sign > 0 else '>='} {limit.spelled(bound)}")
    return tuple(texts)


def _rounded_up(budget: float) -> float:
    """To four digits, so that it still serves as printed."""
    unit = 10.0 ** (math.floor(math.log10(abs(budget) or 1)) - 3)
    return unit * math.ceil(budget / unit)


def _spelled(bounds: float | Sequence[str]) -> str:
    return f"a budget of {bounds:.6g}" if isinstance(bounds, float) else " and ".join(bounds)

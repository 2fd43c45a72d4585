"""The extended problem, and the way back from it to the states that the user knows."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from riskdp_gym.errors import InputError, TooLargeError
from riskdp_gym.limits.extension import NEVER, Extension
from riskdp_gym.limits.places import LimitPlaces, Occurrence, Places
from riskdp_gym.limits.recipes import memories_from, recipe_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.derived import DerivedProblem
from riskdp_gym.model.dynamics import steps_of
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.model.outcomes import Outcomes, ranges
from riskdp_gym.support.checks import Array, read_only


class Origin(NamedTuple):
    """The way back from an extended problem."""

    places: LimitPlaces  # what its states stand for
    recipe: dict[str, Any]  # with the original problem, what `from_recipe` makes it from


class ExtendedProblem(DerivedProblem):
    """An extended problem paired with its way back, for code that is handed only the problem."""

    __slots__ = ("_origin",)

    _origin: Origin

    def __init__(self, origin: Origin, steps: Outcomes, **settings: Any) -> None:
        places = origin.places
        super().__init__(places.problem, steps, places.state(np.arange(len(places))), **settings)
        object.__setattr__(self, "_origin", origin)

    def replace(self, **settings: Any) -> NoReturn:
        raise InputError(
            "this problem was made for limits, which hold only with its present settings; "
            "change the original problem, and solve again"
        )

    def __getstate__(self) -> tuple[Any, ...]:
        return super().__getstate__(), self._origin

    def __setstate__(self, fields: Any) -> None:
        inherited, origin = fields
        super().__setstate__(inherited)
        object.__setattr__(self, "_origin", origin)


def origin_of(problem: RiskMDP) -> Origin | None:
    """None unless the problem was extended for limits."""
    return problem._origin if isinstance(problem, ExtendedProblem) else None


def places_of(problem: RiskMDP) -> Places:
    """What a problem's states stand for: themselves, unless it was extended for limits."""
    origin = origin_of(problem)
    return origin.places if origin else Places(problem)


def extended_problem(extension: Extension, shift: Array | None = None) -> RiskMDP:
    """It starts with the first choice of thresholds. Its risk costs are the charges of an enforced
    limit, and otherwise the original ones.
    """
    problem, links, state = extension.problem, extension.links, extension.state
    steps, width = steps_of(problem), np.diff(links.outcome_start)
    outcome = ranges(steps.outcome_start[extension.pair], width)
    cost, risk_cost = steps.cost[outcome], steps.risk_cost[outcome]
    idle = links.outcome_start[links.pair_start[:, :-1][extension.since == NEVER]]
    cost[idle] = risk_cost[idle] = 0
    terminal, discount = problem.terminal_risk_cost[state], problem.risk_discount
    if extension.is_enforced:
        risk_cost, discount = extension.charge.copy(), extension.discounts[1]
        terminal = extension.finals[:, 1] * (not is_endless(problem))
    if shift is not None:
        first = links.outcome_start[links.pairs_at(0)]
        begin, end = first[extension.starts[0]], first[extension.starts[0] + 1]
        risk_cost[ranges(begin, end - begin)] += np.repeat(shift, end - begin)
    amounts = cost, risk_cost + 0.0, np.empty((len(cost), 0))
    start = np.zeros(len(state))
    start[extension.starts[0]] = problem.initial_distribution[problem.start_states]
    return ExtendedProblem(
        _origin_for(extension, shift),
        Outcomes(*links[:6], *map(read_only, amounts)),
        state_labels=_labels(extension),
        initial_distribution=start,
        terminal_risk_cost=terminal + 0.0,
        risk_discount=float(discount),
    )


def _origin_for(extension: Extension, shift: Array | None) -> Origin:
    """With the one limit enforced, `shift` is charged on the first step from each start."""
    thresholds = extension.thresholds[0].tolist()
    occurrence = Occurrence(extension.links.stage_table, extension.since)
    places = LimitPlaces(
        extension.problem, extension.memories, thresholds, extension.key, occurrence
    )
    recipe = {
        **recipe_of(extension.memories),
        "thresholds": thresholds,
        "shift": None if shift is None else shift.tolist(),
        "enforced": extension.is_enforced,
        "states": len(extension.key),
    }
    return Origin(places, recipe)


def _labels(extension: Extension) -> tuple[str, ...]:
    names, pairs = extension.problem.state_labels, zip(extension.memories, extension.levels())  # noqa: B905
    if not (levels := [own.tolist() for memory, own in pairs if memory.heading]):
        return names
    form = "{} [memory " + ", ".join(["{}"] * len(levels)) + "]"
    return tuple(map(form.format, map(names.__getitem__, extension.state.tolist()), *levels))


def from_recipe(problem: RiskMDP, recipe: Any) -> RiskMDP:
    """The extended problem whose `Origin` has this recipe."""
    try:
        memories = memories_from(problem, recipe)
        shift = None if recipe["shift"] is None else np.array(recipe["shift"], float)
        extension = Extension(problem, memories, recipe["thresholds"], recipe["enforced"])
        if len(extension.key) != recipe["states"]:
            raise ValueError("they give another number of states")
        return extended_problem(extension, shift)
    except TooLargeError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"the file is damaged: its limits do not fit ({error})") from None

"""A solution's file: the user's problem, the policy's tables and the figures.

Version 4 held only solutions for limits, and the extended problem had to be built to read one.
Version 5 adds the places, so that it need not be, and solutions for a budget.
"""

import dataclasses
import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from planners.confidence_report import Confidence
from planners.dp.plan import KIND, Plan, plan_from_archive, plan_to_archive
from planners.dp.stops import Cause
from planners.limits_policy import LimitsPolicy, PlanTables, detached
from riskdp_gym import InputError, RiskMDP, TablePolicy
from riskdp_gym.evaluation.policies.budgeted import BudgetTables
from riskdp_gym.io.files import FilePath
from riskdp_gym.io.stored.archive import Archive, read_archive, write_archive
from riskdp_gym.io.stored.npz import problem_from_archive, problem_to_archive
from riskdp_gym.limits.origin import places_of
from riskdp_gym.limits.places import LimitPlaces, Occurrence
from riskdp_gym.limits.recipes import memories_from
from riskdp_gym.model.horizon import decision_stages, table_stages
from riskdp_gym.risk.base import SUM_TOLERANCE
from riskdp_gym.support.checks import Array, real_number

_VERSION = 5
_NUMBERS = ("cost", "lower_bound", "gap", "least_cost")
FIGURES = (*_NUMBERS, "values", "prices", "stopped", "coin_cost", "confidence")


class Stored(NamedTuple):
    policy: Plan | LimitsPolicy
    figures: dict[str, Any] | None  # None for a plan that was saved alone
    cause: Cause | None = None  # of the stop, if there was one


def write_solution(path: FilePath, stored: Stored) -> None:
    assert stored.figures is not None
    policy, figures = stored.policy, dict(stored.figures)
    archive = plan_to_archive(policy) if isinstance(policy, Plan) else _limits_archive(policy)
    if confidence := figures.pop("confidence"):
        figures["confidence"] = dataclasses.asdict(confidence)
    figures["cause"] = stored.cause and stored.cause.value
    write_archive(
        path, KIND, _VERSION, archive._replace(header=archive.header | {"solution": figures})
    )


def read_solution(path: FilePath) -> Stored:
    with read_archive(path, KIND, _VERSION) as archive:
        if "solution" not in archive.header:
            return Stored(plan_from_archive(archive), None)
        policy = _limits_policy(archive) if "places" in archive.header else _built_policy(archive)
        count = 0 if isinstance(policy, Plan) else len(policy.places.limits)
        try:
            saved = archive.header["solution"]
            return Stored(policy, _figures(saved, count), _cause(saved))
        except (KeyError, TypeError, ValueError):
            raise InputError("the file is damaged: its figures do not fit its limits") from None


def _limits_archive(policy: LimitsPolicy) -> Archive:
    """It has all that version 4 had, so `Plan.load` can still open one that holds a plan."""
    places, controls = policy.places, policy.controls
    header, arrays = problem_to_archive(places.problem)
    arrays |= {"place_keys": places.key, "place_rows": places.occurrence.stage_row}
    arrays["place_since"] = places.occurrence.since
    if isinstance(controls, PlanTables):
        header |= {"exact": controls.exact, "budget": controls.budget, "focused": controls.focused}
        header["weighted_tolerance"] = True
        arrays |= {"grid_sizes": controls.lists.sizes, "grid_budgets": controls.lists.budgets}
        arrays |= {"plan_cost": controls.cost, "plan_action": controls.lists.action}
        arrays["plan_first_index"] = controls.first_index
    else:
        arrays["plan_table"] = controls
    header |= {"limits": policy.recipe, "places": _checksum(policy.recipe, arrays)}
    return Archive(header, arrays)


def _checksum(recipe: Any, arrays: dict[str, Array]) -> str:
    """Of the parts that only building the extended problem could check against each other."""
    digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode())
    for name in ("place_keys", "place_rows", "place_since", "plan_first_index"):
        if name in arrays and arrays[name].dtype.kind == "i":
            digest.update(repr(arrays[name].shape).encode() + arrays[name].astype("<i8").tobytes())
    return digest.hexdigest()[:32]


def _limits_policy(archive: Archive) -> LimitsPolicy:
    recipe, key = archive.field("limits"), archive.array("place_keys", "i")
    rows, since = archive.array("place_rows", "i"), archive.array("place_since", "i")
    if archive.field("places") != _checksum(recipe, archive.arrays):
        raise InputError("the file is damaged: its limits do not fit what its policy remembers")
    of_problem = {name: value for name, value in archive.header.items() if name != "limits"}
    problem = problem_from_archive(archive._replace(header=of_problem))
    occurrence = Occurrence(rows, since.astype(np.int32))
    places = LimitPlaces(
        problem, memories_from(problem, recipe), recipe["thresholds"], key, occurrence
    )
    if "plan_table" in archive.arrays:
        return LimitsPolicy(places, recipe, _table(archive, problem, len(places)))
    return LimitsPolicy(places, recipe, _plan_tables(archive, places))


def _built_policy(archive: Archive) -> Plan | LimitsPolicy:
    """A plan for a budget; or from version 4, a policy on the extended problem."""
    if "plan_table" in archive.arrays:
        problem = problem_from_archive(archive)
        if not places_of(problem).limits:
            raise InputError("the file is damaged: it has a table of controls, but no limits")
        return detached(problem, TablePolicy(_table(archive, problem, problem.n_states)))
    plan = plan_from_archive(archive)
    if plan.budget is None:
        raise InputError("the file is damaged: its plan has no budget")
    return detached(plan.problem, plan) if places_of(plan.problem).limits else plan


def _table(archive: Archive, problem: RiskMDP, places: int) -> Array:
    table = archive.arrays["plan_table"]
    shape = decision_stages(problem), places, problem.n_controls
    if table.dtype.kind == "f" and table.shape == shape:
        is_sound = bool(np.all(np.abs(table.sum(axis=2) - 1) <= SUM_TOLERANCE))
    else:
        is_whole = table.dtype.kind in "iu" and table.shape == shape[:2]
        is_sound = is_whole and table.max() < problem.n_controls
    if not is_sound or np.any(table < 0):
        raise InputError("the file is damaged: its table of controls is misshapen or out of range")
    return table


def _plan_tables(archive: Archive, places: LimitPlaces) -> PlanTables:
    problem = places.problem
    sizes = archive.array("grid_sizes", "i", (table_stages(problem), len(places)))
    points = int(sizes.sum())
    action = archive.array("plan_action", "u", (points, 1 + problem.max_outcomes))
    first_index = archive.array("plan_first_index", "i", problem.start_states.shape)
    if sizes.min() < 1 or action[:, 0].max() >= problem.n_controls:
        raise InputError("the file is damaged: its budgets or actions are out of range")
    return PlanTables(
        lists=BudgetTables(sizes, archive.array("grid_budgets", "f", (points,)), action),
        cost=archive.array("plan_cost", "f", (points,)),
        budget=real_number(archive.field("budget"), "budget"),
        first_index=first_index,
        exact=bool(archive.field("exact")),
        focused=bool(archive.field("focused")),
    )


def _figures(saved: Any, limits: int) -> dict[str, Any]:
    figures: dict[str, Any] = {name: float(saved[name]) for name in _NUMBERS}
    for name in ("values", "prices"):
        figures[name] = tuple(map(float, saved[name]))
        if len(figures[name]) != limits:
            raise ValueError(name)
    figures["coin_cost"] = None if saved["coin_cost"] is None else float(saved["coin_cost"])
    if not isinstance(saved["stopped"], str | None):
        raise TypeError("stopped")
    figures["stopped"] = saved["stopped"]
    figures["confidence"] = _confidence(**saved["confidence"]) if "confidence" in saved else None
    return figures


def _cause(saved: Any) -> Cause | None:
    if "cause" in saved:
        return saved["cause"] and Cause(saved["cause"])
    # Version 4 kept only the words.
    return saved["stopped"] and (Cause.COIN if "randomised" in saved["stopped"] else Cause.WORK)


def _confidence(
    level: Any, asked: Any, planned: Any, breach_chance: Any, extra_cost: Any, most_needed: Any
) -> Confidence:
    def bounds(saved: Any) -> float | tuple[str, ...]:
        return tuple(map(str, saved)) if isinstance(saved, list) else float(saved)

    numbers = float(breach_chance), float(extra_cost)
    names = tuple(map(str, most_needed))
    return Confidence(float(level), bounds(asked), bounds(planned), *numbers, names)

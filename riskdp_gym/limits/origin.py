"""The extended problem, and the way back from it to the states that the user knows."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from riskdp_gym.errors import InputError, TooLargeError
from riskdp_gym.limits.extension import NEVER, Extension
from riskdp_gym.limits.memory import Memory
from riskdp_gym.limits.recipes import memories_from, recipe_of
from riskdp_gym.limits.text import Limit
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.derived import DerivedProblem
from riskdp_gym.model.dynamics import steps_of
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.model.outcomes import Outcomes, ranges
from riskdp_gym.support.checks import Array, read_only


class Origin:
    """What a problem's own states and pairs stand for: themselves, unless it is extended."""

    limits: tuple[Limit, ...] = ()
    memories: Sequence[Memory] = ()

    def __init__(self, problem: RiskMDP) -> None:
        self.problem = problem

    def state(self, own: Array) -> Array:
        """Numbers beyond the last state, which a world may have, stay beyond it."""
        return own

    def pair(self, own: Any) -> Any:
        return own

    def start(self, state: int) -> tuple[int, bool]:
        """The own state in which to start, and whether the guarantee covers that start."""
        return state, True

    def onward(
        self, stage: int, own: int, pair: int, slots: Sequence[int], state: int
    ) -> tuple[int, Sequence[int]]:
        """The own state at `stage` after a step from `own` by the own `pair`, which reached `state`
        as one of `slots`; and those of them that lead there.
        """
        return state, slots

    def columns(self, stage: int, own: Array) -> dict[str, Array]:
        """The memory, for a table."""
        return {}


class Extended(Origin):
    """With the one limit enforced, `shift` is charged on the first step from each start."""

    def __init__(self, extension: Extension, shift: Array | None) -> None:
        self.problem, self.extension, self.shift = extension.problem, extension, shift
        self.memories = extension.memories
        self.limits = tuple(memory.limit for memory in self.memories)
        self._starts = dict(zip(self.problem.start_states.tolist(), extension.starts[0].tolist()))  # noqa: B905

    def state(self, own: Array) -> Array:
        known = self.extension.state
        beyond = own - len(known)
        return np.where(beyond < 0, known[np.minimum(own, len(known) - 1)], beyond + known[-1] + 1)

    def pair(self, own: Any) -> Any:
        return np.where(own < 0, own, self.extension.pair[own])[()]

    def start(self, state: int) -> tuple[int, bool]:
        if state in self._starts:
            return self._starts[state], True
        return self._nearest(0, None, state), False

    def onward(
        self, stage: int, own: int, pair: int, slots: Sequence[int], state: int
    ) -> tuple[int, Sequence[int]]:
        links, known = self.extension.links, self.extension.state
        reached = [links.next_state.item(links.outcome_start.item(pair) + j) for j in slots]
        if not (fitting := [y for y in reached if known.item(y) == state]):
            return self._nearest(stage, own, state), ()
        least = min(fitting)  # the least headroom
        return least, [j for j, y in zip(slots, reached, strict=True) if y == least]

    def _nearest(self, stage: int, before: int | None, state: int) -> int:
        """Of the memories that can occur with `state`, the one most like that of `before`."""
        extension, beyond = self.extension, state - self.problem.n_states
        if beyond >= 0:
            return len(extension.key) + beyond
        own = np.arange(*np.searchsorted(extension.state, [state, state + 1]))
        if stage < self.problem.horizon:
            own = own[extension.since[extension.table_at(stage), own] <= stage]
        old = extension.levels(np.array(0) if before is None else extension.key[before])
        distance = sum(
            np.abs(level - memory.carried(np.array(state), was)) / memory.size
            for memory, level, was in zip(
                extension.memories, extension.levels(extension.key[own]), old, strict=True
            )
        )
        return int(own[np.argmin(distance)])

    def columns(self, stage: int, own: Array) -> dict[str, Array]:
        extension, columns = self.extension, dict[str, Array]()
        distinct, place = np.unique(own, return_inverse=True)
        levels = extension.levels(extension.key[distinct])
        for number, (memory, level) in enumerate(zip(extension.memories, levels, strict=True), 1):
            if memory.heading:
                name = memory.heading + f" (limit {number})" * (memory.heading in columns)
                columns[name] = memory.shown(stage, extension.state[distinct], level)[place]
        return columns

    def recipe(self) -> dict[str, Any]:
        """With the original problem, what `from_recipe` makes the extended one from."""
        return {
            **recipe_of(self.memories),
            "thresholds": self.extension.thresholds[0].tolist(),
            "shift": None if self.shift is None else self.shift.tolist(),
            "enforced": self.extension.is_enforced,
            "states": len(self.extension.key),
        }


class ExtendedProblem(DerivedProblem):
    """An extended problem paired with its way back, for code that is handed only the problem."""

    __slots__ = ("_origin",)

    _origin: Extended

    def __init__(self, origin: Extended, steps: Outcomes, **settings: Any) -> None:
        super().__init__(origin.problem, steps, origin.extension.state, **settings)
        object.__setattr__(self, "_origin", origin)

    def replace(self, **settings: Any) -> NoReturn:
        raise InputError(
            "this problem was made for limits, which hold only with its present settings; "
            "change the original problem, and solve again"
        )

    def __getstate__(self) -> tuple[Any, ...]:
        return super().__getstate__(), self._origin

    def __setstate__(self, fields: tuple[Any, ...]) -> None:
        inherited, origin = fields
        super().__setstate__(inherited)
        object.__setattr__(self, "_origin", origin)


def origin_of(problem: RiskMDP) -> Origin:
    return problem._origin if isinstance(problem, ExtendedProblem) else Origin(problem)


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
        Extended(extension, shift),
        Outcomes(*links[:6], *map(read_only, amounts)),
        state_labels=_labels(extension),
        initial_distribution=start,
        terminal_risk_cost=terminal + 0.0,
        risk_discount=float(discount),
    )


def _labels(extension: Extension) -> tuple[str, ...]:
    names, pairs = extension.problem.state_labels, zip(extension.memories, extension.levels())  # noqa: B905
    if not (levels := [own.tolist() for memory, own in pairs if memory.heading]):
        return names
    form = "{} [memory " + ", ".join(["{}"] * len(levels)) + "]"
    return tuple(map(form.format, map(names.__getitem__, extension.state.tolist()), *levels))


def from_recipe(problem: RiskMDP, recipe: Any) -> RiskMDP:
    """The inverse of `Extended.recipe`."""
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

"""A problem as data: fields that are set once, and that alone are compared and pickled."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

from riskdp_gym.model.earlier_pickles import from_earlier_pickle
from riskdp_gym.model.named import same_variables
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.model.parts import Parts
from riskdp_gym.model.settled import Settled
from riskdp_gym.support.checks import Array, read_only


class FrozenProblem:
    """The base of `RiskMDP`. Its fields are its parts, and what follows from them.

    `_cache` is no field: it starts empty, is never copied, and only `per_problem` touches it. It
    hangs on the problem because some results, such as a plan, refer back to the problem. In a
    table of weak keys they would keep it alive for ever.
    """

    __slots__ = ("__weakref__", "_cache", "_parts", "_settled")

    _parts: Parts
    _settled: Settled
    _cache: dict[Callable[..., Any], Any]

    def __init__(self, parts: Parts, settled: Settled) -> None:
        object.__setattr__(self, "_parts", parts)
        object.__setattr__(self, "_settled", settled)
        object.__setattr__(self, "_cache", {})

    @classmethod
    def _from_parts(cls, parts: Parts, settled: Settled) -> Self:
        """For parts that have been checked already."""
        problem = object.__new__(cls)
        FrozenProblem.__init__(problem, parts, settled)
        return problem

    @property
    def horizon(self) -> int | float:
        return self._parts.horizon

    @property
    def discount(self) -> float:
        return self._parts.discount

    @property
    def risk_discount(self) -> float:
        return self._parts.risk_discount

    @property
    def state_labels(self) -> tuple[str, ...]:
        return self._parts.state_labels

    @property
    def control_labels(self) -> tuple[str, ...]:
        return self._parts.control_labels

    @property
    def n_states(self) -> int:
        return len(self._parts.state_labels)

    @property
    def n_controls(self) -> int:
        return len(self._parts.control_labels)

    @property
    def initial_distribution(self) -> Array:
        return self._parts.initial_distribution

    @property
    def start_states(self) -> Array:
        return self._parts.start_states

    @property
    def end_states(self) -> Array:
        return self._parts.end_states

    @property
    def terminal_cost(self) -> Array:
        return self._parts.terminal_cost

    @property
    def terminal_risk_cost(self) -> Array:
        return self._parts.terminal_risk_cost

    @property
    def layout(self) -> tuple[str, ...] | None:
        return self._parts.layout

    @property
    def extra_costs(self) -> tuple[str, ...]:
        return self._parts.extra_costs

    @property
    def _outcomes(self) -> Outcomes:
        return self._settled.outcomes

    @property
    def _is_end(self) -> Array:
        return self._settled.is_end

    @property
    def _is_trap(self) -> Array:
        return self._settled.is_trap

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenProblem) or not same_dynamics(self, other):
            return False
        arrays = "initial_distribution", "end_states", "terminal_cost", "terminal_risk_cost"
        return (
            all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
            and self.state_labels == other.state_labels
            and self.control_labels == other.control_labels
            and self.layout == other.layout
            and same_variables(self._parts.variables, other._parts.variables)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, self.n_states, len(self._outcomes.cost)))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a RiskMDP is immutable; use replace() to change its settings")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        # The cache stays behind, since it holds addresses that only this process knows.
        return self._parts, self._settled

    def __setstate__(self, fields: tuple[Any, ...] | dict[str, Any]) -> None:
        parts, settled = fields if isinstance(fields, tuple) else from_earlier_pickle(fields)
        _lock_arrays((*vars(parts).values(), *parts.variables.values(), parts.schedule.index))
        _lock_arrays(settled)
        FrozenProblem.__init__(self, parts, settled)


def _lock_arrays(fields: tuple[Any, ...]) -> None:
    """Arrays come out of a pickle writeable."""
    for field in fields:
        if isinstance(field, np.ndarray):
            read_only(field)
        elif hasattr(field, "_fields"):
            _lock_arrays(field)


def contents_of(problem: FrozenProblem) -> tuple[Parts, Settled]:
    """All of a problem's fields."""
    return problem._parts, problem._settled


def same_dynamics(one: FrozenProblem, other: FrozenProblem) -> bool:
    """Whether two problems differ at most in starts, labels, variables and counts."""

    def numbers(problem: FrozenProblem) -> tuple[Any, ...]:
        sizes = problem.horizon, problem.n_controls
        discounts = problem.discount, problem.risk_discount
        return *sizes, *discounts, problem._settled.horizon_costs, *problem._outcomes

    return one is other or (
        one._parts.schedule == other._parts.schedule
        and one.extra_costs == other.extra_costs
        and all(map(np.array_equal, numbers(one), numbers(other)))
    )


Problem = TypeVar("Problem", bound=FrozenProblem)
Result = TypeVar("Result")


def per_problem(derive: Callable[[Problem], Result]) -> Callable[[Problem], Result]:
    """Compute the result once for each problem, and keep it for as long as that problem lives."""

    @functools.wraps(derive)
    def cached(problem: Problem) -> Result:
        cache = problem._cache
        if derive not in cache:
            cache[derive] = derive(problem)
        return cache[derive]

    return cached

"""Budget grids."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from riskdp_gym.budgets.extremes import budget_range, extremes_of
from riskdp_gym.budgets.feasibility import TIE, TOLERANCE, risk_limits
from riskdp_gym.errors import InfeasibleBudgetError, InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import (
    Array,
    float_array,
    index_below,
    one_of,
    read_only,
    real_number,
    require_memory,
    whole_number,
)

DEFAULT_REGIONS = 100
SPANS = ("tight", "wide", "full")


class Grid:
    """A rising list of budgets for each stage (0 to the horizon) and state.

    Every list starts at the least achievable risk: the guarantee rests on that. A budget rounds
    down to the list, and saturates above its top. `budgets[stage][state]` gives the lists.
    """

    _start: Array  # where the list of (stage, state) begins, at stage * n_states + state
    _budgets: Array
    _shape: tuple[int, int]

    def __init__(self, problem: RiskMDP, budgets: Sequence[Sequence[Any]]) -> None:
        least = extremes_of(problem).least_risk
        if [len(stage) for stage in budgets] != [problem.n_states] * len(least):
            raise InputError(
                f"a grid needs budgets[stage][state] for stages 0 to {problem.horizon} and "
                f"{problem.n_states} states"
            )
        rows = [float_array(row, "each list of budgets") for stage in budgets for row in stage]
        if any(row.ndim != 1 for row in rows):
            raise InputError("budgets[stage][state] must be a list of numbers")
        self._set(problem, np.array([len(row) for row in rows]), np.concatenate(rows))

    @classmethod
    def uniform(cls, problem: RiskMDP, regions: int = DEFAULT_REGIONS, span: str = "tight") -> Self:
        """`regions` + 1 evenly spaced budgets, or one where the ends coincide.

        The top is the least risk among cost-optimal policies (`tight`), the largest risk of any
        policy (`wide`), or the stages left times the largest risk cost (`full`, as in the paper).
        """
        return cls._spanning(problem, regions, span, lambda: np.linspace(0, 1, regions + 1))

    @classmethod
    def random(
        cls, problem: RiskMDP, regions: int = DEFAULT_REGIONS, span: str = "tight", seed: int = 0
    ) -> Self:
        """Both ends as for `uniform`, and `regions` - 1 budgets drawn uniformly between them."""
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))

        def shares() -> Array:
            inner = np.sort(rng.random((problem.n_states, regions - 1)))
            return np.pad(inner, ((0, 0), (1, 1)))

        return cls._spanning(problem, regions, span, shares)

    def budgets(self, state: int, stage: int = 0) -> Array:
        row = self._row(state, stage)
        return self._budgets[self._start[row] : self._start[row + 1]]

    @property
    def sizes(self) -> Array:
        """The number of budgets, as a table [stage, state]."""
        return np.diff(self._start).reshape(self._shape)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Grid)
            and self._shape == other._shape
            and np.array_equal(self._start, other._start)
            # Another machine's exp and pow may differ in the last bit.
            and np.allclose(self._budgets, other._budgets, rtol=1e-14, atol=0)
        )

    def __hash__(self) -> int:
        return hash((self._shape, len(self._budgets)))

    def __repr__(self) -> str:
        return f"Grid({len(self._budgets):,} budgets, at most {self.sizes.max():,} in a list)"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._start, self._budgets = read_only(self._start), read_only(self._budgets)

    def _row(self, state: int, stage: int) -> int:
        stages, states = self._shape
        return index_below(stage, "stage", stages) * states + index_below(state, "state", states)

    def _stage(self, stage: int) -> tuple[Array, Array]:
        """Where each state's list begins, and the lists joined."""
        start = self._start[stage * self._shape[1] :][: self._shape[1] + 1]
        return start - start[0], self._budgets[start[0] : start[-1]]

    @classmethod
    def _from_flat(cls, problem: RiskMDP, sizes: Array, budgets: Array) -> Self:
        """From the lists joined stage by stage. Takes `budgets` over."""
        grid = cls.__new__(cls)
        grid._set(problem, sizes.ravel(), budgets)
        return grid

    @classmethod
    def _spanning(
        cls, problem: RiskMDP, regions: int, span: str, shares: Callable[[], Array]
    ) -> Self:
        points = count_points(problem, regions, span)
        require_memory(18.0 * points, f"a grid of {points:,} budgets", "regions")
        sizes, budgets = [], []
        for least, top in zip(extremes_of(problem).least_risk, _top(problem, span), strict=True):
            wide = top > least
            size = np.ones(len(least), dtype=np.int64)
            table = least[wide, None]
            if wide.any():
                table = table + (top - least)[wide, None] * _rows(shares(), wide)
                table[:, -1] = top[wide]
            rising = np.diff(table, prepend=-np.inf) > 0
            size[wide] = rising.sum(axis=1)
            joined = np.repeat(least, size)
            joined[np.repeat(wide, size)] = table[rising]
            sizes.append(size)
            budgets.append(joined)
        return cls._from_flat(problem, np.array(sizes), np.concatenate(budgets))

    def _set(self, problem: RiskMDP, sizes: Array, budgets: Array) -> None:
        least = extremes_of(problem).least_risk
        self._shape = (least.shape[0], least.shape[1])
        self._start = read_only(np.append(0, np.cumsum(sizes, dtype=np.int64)))
        self._budgets = budgets
        if sizes.min() < 1:
            raise InputError(
                f"{self._place(problem, sizes.argmin())}: the list of budgets is empty"
            )
        self._check_first_budgets(problem, TOLERANCE)
        budgets[self._start[:-1]] = least.ravel()
        rising = np.append(True, budgets[1:] > budgets[:-1])
        rising[self._start[:-1]] = True
        if not (valid := rising & np.isfinite(budgets)).all():
            row = np.searchsorted(self._start, valid.argmin(), side="right") - 1
            raise InputError(f"{self._place(problem, row)}: the budgets must be finite and rising")
        self._budgets = read_only(budgets)

    def _check_first_budgets(self, problem: RiskMDP, tolerance: float) -> None:
        extremes = extremes_of(problem)
        least, first = extremes.least_risk.ravel(), self._budgets[self._start[:-1]]
        near = np.abs(first - least) <= tolerance * np.maximum(abs(least), extremes.scale.ravel())
        if not near.all():
            row = near.argmin()
            raise InputError(
                f"{self._place(problem, row)}: the grid starts at {first[row]}, but must start at "
                f"this problem's least risk there, {least[row]}"
            )

    def _place(self, problem: RiskMDP, row: Any) -> str:
        stage, state = divmod(int(row), problem.n_states)
        return f"stage {stage}, state {problem.state_labels[state]}"


def choose_grid(problem: RiskMDP, grid: Grid | None, regions: int | None, span: str | None) -> Grid:
    """`grid`, checked against the problem, or else a uniform one."""
    if grid is None:
        return Grid.uniform(problem, *uniform_settings(regions, span))
    if regions is not None or span is not None:
        raise InputError("give either grid, or regions and span, not both")
    if not isinstance(grid, Grid):
        raise InputError(
            f"grid must be a Grid, such as plan.grid or Grid.random(...), not {grid!r}"
        )
    if grid._shape != (problem.horizon + 1, problem.n_states):
        raise InputError(
            f"the grid was made for a horizon of {grid._shape[0] - 1} and {grid._shape[1]} states, "
            f"but the problem has {problem.horizon} and {problem.n_states}"
        )
    grid._check_first_budgets(problem, TIE)
    return grid


def uniform_settings(regions: int | None, span: str | None) -> tuple[int, str]:
    return DEFAULT_REGIONS if regions is None else regions, "tight" if span is None else span


def count_points(problem: RiskMDP, regions: int, span: str) -> int:
    """The size of a uniform or random grid, without building it."""
    wide = _top(problem, span) > extremes_of(problem).least_risk
    return wide.size + int(wide.sum()) * whole_number(regions, "regions")


def budget_index(problem: RiskMDP, budgets: Array, budget: Any, state: int, stage: int) -> Any:
    """Where a budget, or each of an array, rounds down to in `budgets`; -1 if it is infeasible."""
    if not isinstance(budget, np.ndarray):
        budget = max(real_number(budget, "budget"), -1e300)
    limit = risk_limits(budget, extremes_of(problem).scale[stage, state])
    return np.searchsorted(budgets, limit, side="right") - 1


def require_feasible(problem: RiskMDP, budget: float) -> None:
    least_risk = extremes_of(problem).least_risk
    for state in problem.start_states:
        if budget_index(problem, least_risk[0, state : state + 1], budget, state, 0) < 0:
            starts = problem.start_states
            label = problem.state_labels[starts[least_risk[0, starts].argmax()]]
            raise InfeasibleBudgetError(
                f"the budget {budget} is infeasible: the least risk that any policy achieves from "
                f"state {label} is {budget_range(problem)[0]:.12g}"
            )


def _rows(shares: Array, chosen: Array) -> Array:
    return shares if shares.ndim == 1 else shares[chosen]


def _top(problem: RiskMDP, span: str) -> Array:
    extremes = extremes_of(problem)
    if one_of(span, "span", SPANS) == "tight":
        return extremes.cheapest_risk
    if span == "wide":
        return extremes.largest_risk
    stages_left = np.arange(problem.horizon, -1, -1)[:, None]
    top = stages_left * problem._outcomes.risk_cost.max() + problem.terminal_risk_cost.max()
    return np.where(top - extremes.least_risk > TIE * abs(top), top, extremes.least_risk)

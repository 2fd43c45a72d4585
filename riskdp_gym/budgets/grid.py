"""Budget grids."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from riskdp_gym.budgets.extremes import extremes_of
from riskdp_gym.budgets.feasibility import TIE, TOLERANCE
from riskdp_gym.budgets.spans import spread
from riskdp_gym.errors import InputError
from riskdp_gym.model import RiskMDP
from riskdp_gym.support.checks import (
    Array,
    float_array,
    index_below,
    read_only,
    whole_number,
)

DEFAULT_REGIONS = 100


class Lists(NamedTuple):
    """A grid for Python and kernels: (stage, state) has budget[first[stage, state]:end[...]]."""

    first: Array
    end: Array
    budget: Array

    def at(self, stage: int) -> tuple[Array, Array]:
        """Where each state's list begins within one stage, and that stage's lists joined."""
        start = np.append(self.first[stage], self.end[stage, -1])
        return start - start[0], self.budget[self.of_stage(stage)]

    def of_stage(self, stage: int) -> slice:
        return slice(self.first[stage, 0], self.end[stage, -1])

    def of_state(self, state: int, stage: int) -> slice:
        stages, states = self.first.shape
        stage = index_below(stage, "stage", stages if stages > 1 else np.inf)  # endless: any is 0
        here = min(stage, stages - 1), index_below(state, "state", states)
        return slice(self.first[here], self.end[here])


class Grid:
    """A rising list of budgets for each stage (0 to the horizon) and state.

    Every list starts at the least achievable risk: the guarantee rests on that. A budget rounds
    down to the list, and saturates above its top. With no horizon there is only stage 0, whose
    lists serve for ever. Most grids come from `Grid.uniform` or from a plan's `grid`.

    Args:
        problem: what the grid is for.
        budgets: the lists, as `budgets[stage][state]`.

    Raises:
        InputError: a list is missing, empty, not finite and rising, or does not start at the least
            risk.
    """

    _lists: Lists

    def __init__(self, problem: RiskMDP, budgets: Sequence[Sequence[Any]]) -> None:
        least = extremes_of(problem).least_risk
        if [len(stage) for stage in budgets] != [problem.n_states] * len(least):
            raise InputError(
                f"a grid needs budgets[stage][state] for stages 0 to {len(least) - 1} and "
                f"{problem.n_states} states"
            )
        rows = [float_array(row, "each list of budgets") for stage in budgets for row in stage]
        if any(row.ndim != 1 for row in rows):
            raise InputError("budgets[stage][state] must be a list of numbers")
        sizes = np.reshape([len(row) for row in rows], least.shape)
        self._lists = _checked(problem, sizes, np.concatenate(rows))

    @classmethod
    def uniform(
        cls, problem: RiskMDP, regions: int = DEFAULT_REGIONS, span: str = "tight"
    ) -> "Grid":
        """A grid of evenly spaced budgets.

        Args:
            problem: what the grid is for.
            regions: each list has `regions` + 1 budgets, or one where its ends coincide.
            span: where each list ends. "tight" is the least risk among cost-optimal policies, and
                "wide" the largest risk of any policy. "full" is the stages left times the largest
                risk cost, as in the paper.

        Returns:
            The grid.

        Raises:
            InputError: `regions` is not a whole number of at least 1, or `span` is unknown.
            TooLargeError: the grid would not fit in memory.

        Examples:
            >>> grid = rg.Grid.uniform(rg.load_problem("paper"), regions=4)
            >>> len(grid.budgets(state=0))
            5
        """
        lists = spread(problem, regions, span, lambda: np.linspace(0, 1, regions + 1))
        return grid_of(problem, *lists)

    @classmethod
    def random(
        cls, problem: RiskMDP, regions: int = DEFAULT_REGIONS, span: str = "tight", seed: int = 0
    ) -> "Grid":
        """A grid with the ends of `uniform`, and budgets drawn uniformly between them.

        Args:
            problem, span: as for `uniform`.
            regions: each list has `regions` - 1 drawn budgets.
            seed: for the draws.

        Returns:
            The grid.

        Raises:
            InputError: as for `uniform`, or `seed` is not a whole number of at least 0.
            TooLargeError: the grid would not fit in memory.
        """
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))

        def shares() -> Array:
            inner = np.sort(rng.random((problem.n_states, regions - 1)))
            return np.pad(inner, ((0, 0), (1, 1)))

        return grid_of(problem, *spread(problem, regions, span, shares))

    def budgets(self, state: int, stage: int = 0) -> Array:
        """One list of the grid.

        Args:
            state: the state's number.
            stage: from 0 to the horizon. With no horizon, every stage has the same lists.

        Returns:
            The rising budgets, as a read-only array.

        Raises:
            InputError: `state` or `stage` is out of range.
        """
        return self._lists.budget[self._lists.of_state(state, stage)]

    @property
    def sizes(self) -> Array:
        """The number of budgets, as a table [stage, state]."""
        return self._lists.end - self._lists.first

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Grid)
            and np.array_equal(self._lists.end, other._lists.end)
            # Another machine's exp and pow may differ in the last bit.
            and np.allclose(self._lists.budget, other._lists.budget, rtol=1e-14, atol=0)
        )

    def __hash__(self) -> int:
        return hash((self._lists.end.shape, len(self._lists.budget)))

    def __repr__(self) -> str:
        return f"Grid({len(self._lists.budget):,} budgets, at most {self.sizes.max():,} in a list)"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._lists = Lists(*map(read_only, fields["_lists"]))


def lists_of(grid: Grid) -> Lists:
    return grid._lists


def grid_of(problem: RiskMDP, sizes: Array, budgets: Array) -> Grid:
    """From the sizes [stage, state], and the lists joined in that order. Takes `budgets` over."""
    grid = Grid.__new__(Grid)
    grid._lists = _checked(problem, sizes, budgets)
    return grid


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
    stages, states = grid._lists.first.shape
    if (stages, states) != extremes_of(problem).least_risk.shape:
        raise InputError(
            f"the grid was made for a horizon of {stages - 1 or np.inf} and {states} states, "
            f"but the problem has {problem.horizon} and {problem.n_states}"
        )
    _check_first_budgets(problem, grid._lists, TIE)
    return grid


def uniform_settings(regions: int | None, span: str | None) -> tuple[int, str]:
    return DEFAULT_REGIONS if regions is None else regions, "tight" if span is None else span


def _checked(problem: RiskMDP, sizes: Array, budgets: Array) -> Lists:
    if sizes.min() < 1:
        raise InputError(f"{_place(problem, sizes.argmin())}: the list of budgets is empty")
    start = read_only(np.append(0, np.cumsum(sizes, dtype=np.int64)))
    lists = Lists(start[:-1].reshape(sizes.shape), start[1:].reshape(sizes.shape), budgets)
    _check_first_budgets(problem, lists, TOLERANCE)
    budgets[lists.first] = extremes_of(problem).least_risk
    rising = np.append(True, budgets[1:] > budgets[:-1])
    rising[lists.first] = True
    if not (valid := rising & np.isfinite(budgets)).all():
        row = np.searchsorted(start, valid.argmin(), side="right") - 1
        raise InputError(f"{_place(problem, row)}: the budgets must be finite and rising")
    return lists._replace(budget=read_only(budgets))


def _check_first_budgets(problem: RiskMDP, lists: Lists, tolerance: float) -> None:
    extremes = extremes_of(problem)
    least, first = extremes.least_risk, lists.budget[lists.first]
    near = np.abs(first - least) <= tolerance * np.maximum(abs(least), extremes.scale)
    if not near.all():
        row = near.argmin()
        raise InputError(
            f"{_place(problem, row)}: the grid starts at {first.flat[row]}, but must start at "
            f"this problem's least risk there, {least.flat[row]}"
        )


def _place(problem: RiskMDP, row: Any) -> str:
    stage, state = divmod(int(row), problem.n_states)
    return f"stage {stage}, state {problem.state_labels[state]}"

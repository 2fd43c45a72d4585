"""The true optimum, and what stands between it and an agent."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from planners.comparing.agents import Setup, wrapped
from planners.dp.gaps import cost_range, start_value
from planners.dp.solve import solve
from planners.dp.stops import missed_gaps_untold
from planners.solution import Solution
from planners.to_gap import solve_to_gap
from riskdp_gym import InputError, RiskMDP, WorkLimitWarning
from riskdp_gym.evaluation.exact.graph import unroll
from riskdp_gym.evaluation.exact.recursions import least_cost_values, start_mean
from riskdp_gym.model.horizon import decision_stages
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import held_notes

ROUNDING = 1e-9
"""Costs that differ by less than this share of their size are equal."""

_MOST_CHOICES = 3_000_000


class Reference(NamedTuple):
    """The certified plan's cost, the bound below it, and the range of costs over all budgets."""

    best_cost: float
    lower_bound: float
    cost_range: float

    def with_cost(self, cost: float) -> "Reference":
        """After another policy within the budget was found, which may be cheaper."""
        best = min(self.best_cost, cost)
        return Reference(best, min(self.lower_bound, best), self.cost_range)


def reference_of(
    problem: RiskMDP, budget: float, within: Solution | None, progress: bool
) -> Reference:
    """`within` is the solution for a limit, if `problem` enforces one."""
    with missed_gaps_untold():  # the comparison shows the bound beside the cost
        found = solve_to_gap(problem, budget=budget, progress=progress)
    best, span = start_value(found.plan, budget), cost_range(problem, found.bound)
    if span <= ROUNDING * abs(best):  # the bound for a budget that costs nothing may be flat
        with held_notes(WorkLimitWarning):
            span = cost_range(problem, solve(problem, 1, progress=progress))
        span = span if span > ROUNDING * abs(best) else 0.0
    if within:  # its bound covers every threshold and allotment
        return Reference(best, within.lower_bound, span).with_cost(within.cost)
    return Reference(best, min(start_value(found.bound, budget), best), span)


def best_under(setup: Setup, wrappers: Sequence[Any]) -> float | None:
    """The least cost that the wrapped actions can express, or None if they cannot be listed.

    What observation wrappers hide is not counted.
    """
    try:
        env = wrapped(setup.constrained(), wrappers)
        while isinstance(env, gym.ObservationWrapper):
            env = env.env
        space = env.action_space
        if not isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            return None
        sizes = np.atleast_1d(space.n if isinstance(space, gym.spaces.Discrete) else space.nvec)
        if (
            sizes.prod(dtype=float)
            * env.unwrapped.grid.sizes[: decision_stages(setup.problem)].sum()
            > _MOST_CHOICES
        ):
            return None
        actions = np.array(list(itertools.product(*map(range, sizes)))) + space.start
        graph = unroll(env, _EveryAction(actions.reshape(-1, *(space.shape or ()))))
    except InputError:
        return None  # the agent's own row says what is wrong with its wrappers
    return start_mean(graph, least_cost_values(graph))


class _EveryAction:
    """Unrolling this reaches all that any policy can."""

    def __init__(self, actions: Array) -> None:
        self._actions = actions

    def action_probabilities(self, observations: Array) -> tuple[Array, Array]:
        shape = (len(observations), *self._actions.shape)
        return np.broadcast_to(self._actions, shape), np.full(shape[:2], 1 / shape[1])

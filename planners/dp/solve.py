"""Planning on each kind of grid."""

import functools
from collections.abc import Callable

import numpy as np

from planners.dp import stationary
from planners.dp.backup.stage import AMPLE_NODES, TOKEN_NODES, node_limits
from planners.dp.bellman import Bellman, bellman_operator
from planners.dp.curves import Curves, make_curves, owners, starts
from planners.dp.merging import merge
from planners.dp.plan import Plan
from planners.dp.refine import Probes, Tracer, even_tracer, trace
from planners.dp.stage_plans import StagePlan, join_stages, stage_plan, terminal_stage
from planners.dp.stationary import MAX_ITERATIONS
from planners.dp.thinning import thin
from riskdp_gym.budgets.grid import Grid, choose_grid, lists_of, uniform_settings
from riskdp_gym.budgets.spans import count_points
from riskdp_gym.errors import InputError, TooLargeError, WorkLimitWarning
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import horizon_costs
from riskdp_gym.model.horizon import decision_stages, is_endless, require_time_limit
from riskdp_gym.model.mdp import require_problem
from riskdp_gym.support.checks import Array, require_memory, whole_number
from riskdp_gym.support.notes import note

DEFAULT_POINTS = 400
MAX_EXACT_POINTS = 5_000

_FREE_LOOPS = "it could loop for ever; solve_to_gap (with no grid options) needs neither"
_PLACING_ROUNDS = 8
_SETTLING_STAGES = 10
"""Further than this from the horizon, the best actions change little from stage to stage."""


def solve(
    problem: RiskMDP,
    regions: int | None = None,
    span: str | None = None,
    *,
    grid: Grid | None = None,
    node_limit: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    max_iterations: int = MAX_ITERATIONS,
) -> Plan:
    """The cheapest policy on a budget grid, for every stage, state and budget.

    Args:
        problem: what to solve.
        regions, span: the uniform grid, as for `Grid.uniform`; 100 and "tight" by default.
        grid: any grid, in place of those.
        node_limit: the most boxes that one backup may search. By default it is ample where a
            proof is within reach and small elsewhere. If it is reached, the plan is feasible
            but not `exact`, and a warning says so.
        threads: by default one for each core, or NUMBA_NUM_THREADS. Results do not depend on it.
        progress: report on standard error if the solve takes more than a moment.
        max_iterations: with no horizon, the most rounds of policy iteration. If they do not
            converge, the plan is likewise feasible but not `exact`, with a warning.

    Returns:
        The plan.

    Raises:
        InputError: `grid` is for another problem, or comes with `regions` or `span`.
        TooLargeError: the plan would not fit in memory.
    """
    require_problem(problem)
    require_time_limit(problem, "planning on a grid", _FREE_LOOPS)
    with bellman_operator(
        problem, "Planning", node_limits(node_limit), threads, progress
    ) as bellman:
        if grid is None:
            points = count_points(problem, *uniform_settings(regions, span))
            _require_plan_fits(problem, points, "regions")
        grid = choose_grid(problem, grid, regions, span)
        lists = lists_of(grid)
        _require_plan_fits(problem, len(lists.budget), "the grid's number of budgets")
        if is_endless(problem):
            guess = stationary.straight_guess(problem, *lists.at(0))
            return _iterated(bellman, guess, None, max_iterations, node_limit)

        def on_the_grid(stage: int, following: StagePlan) -> StagePlan:
            start, budget = lists.at(stage)
            is_far = problem.horizon - stage > _SETTLING_STAGES
            alike = is_far and np.array_equal(start, following.curves.start)
            hint = following.action if alike else None
            found = bellman(stage, start, budget, following.curves, hint)
            return StagePlan(make_curves(start, budget, found.cost), found.action, found.proved)

        cost, unproved = np.empty(len(lists.budget)), 0
        index_type = np.min_scalar_type(max(problem.n_controls, grid.sizes.max()))
        action = np.zeros((len(cost), 1 + problem.max_outcomes), index_type)
        cost[lists.of_stage(-1)] = np.repeat(horizon_costs(problem)[0], grid.sizes[-1])
        for stage, part in bellman.induct(terminal_stage(problem), on_the_grid):
            here = lists.of_stage(stage)
            cost[here], action[here] = part.curves.cost, part.action
            unproved += int((~part.proved).sum())
    _warn_if_unproved(problem, unproved, node_limit)
    return Plan(problem, grid, cost, action, exact=not unproved)


def solve_adaptive(
    problem: RiskMDP,
    points: int = DEFAULT_POINTS,
    *,
    node_limit: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    max_iterations: int = MAX_ITERATIONS,
) -> Plan:
    """As `solve`, on budgets that are put where the cost drops.

    Each budget is the risk that its action really has, so none is lost to rounding.

    Args:
        problem: what to solve.
        points: the most budgets in one list.
        node_limit, threads, progress, max_iterations: as for `solve`.

    Returns:
        The plan.

    Raises:
        TooLargeError: the plan would not fit in memory.
        InputError: `points` is not a whole number of at least 2.
    """
    require_problem(problem)
    require_time_limit(problem, "planning on a grid", _FREE_LOOPS)
    points = whole_number(points, "points", least=2)
    # The lists are held twice while they are joined.
    _require_plan_fits(problem, 2 * count_points(problem, points, "tight"), "points")

    if not is_endless(problem):
        return _solve_on_steps(
            problem, functools.partial(_best_steps, points), node_limit, threads, progress
        )
    rounds = min(whole_number(max_iterations, "max_iterations"), _PLACING_ROUNDS)
    with bellman_operator(
        problem, "Planning", node_limits(node_limit), threads, progress
    ) as bellman:
        plan = adaptive_stationary(bellman, points, rounds)
        return _iterated(bellman, *plan[:2], max_iterations, node_limit)


def adaptive_stationary(bellman: Bellman, points: int, rounds: int = _PLACING_ROUNDS) -> StagePlan:
    """With no horizon the actions point into their own lists, which are placed and then frozen."""
    problem = bellman.problem

    def improved(values: Curves) -> StagePlan:
        found = stationary.iterate(bellman, stationary.exact_backup(bellman), values, None, rounds)
        return merge(problem, [stationary.tightened(bellman, *found.plan[:2])])[0]

    even = lists_of(Grid.uniform(problem, points - 1)).at(0)
    first = improved(stationary.straight_guess(problem, *even))
    steps = _best_steps(points, bellman, 0, first.curves)[0]
    return improved(make_curves(starts(steps.state, problem.n_states), steps.budget, steps.cost))


def _best_steps(
    points: int, bellman: Bellman, stage: int, following: Curves
) -> tuple[Probes, Tracer]:
    tracer = trace(bellman, stage, following, points)
    steps = tracer.frontier()
    keep = thin(starts(steps.state, len(tracer.proved)), steps.budget, steps.cost, points)
    return steps.take(keep), tracer


def solve_exact(
    problem: RiskMDP,
    max_points: int = MAX_EXACT_POINTS,
    *,
    node_limit: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Plan:
    """As `solve`, with no rounding: the grid is the steps of the true frontier.

    Args:
        problem: what to solve. It needs a finite horizon.
        max_points: the most steps in one frontier. They can multiply at every stage.
        node_limit, threads, progress: as for `solve`.

    Returns:
        The plan, which is the true optimum if it is `exact`.

    Raises:
        InputError: the problem has no horizon.
        TooLargeError: a frontier has more than `max_points` steps.
    """
    require_problem(problem)
    if is_endless(problem):
        raise InputError(
            "with no horizon the true frontier can have infinitely many steps, so there is no "
            "exact grid; use solve_to_gap (leave out --grid), which says how near its plan is"
        )
    max_points = whole_number(max_points, "max_points")

    def all_steps(bellman: Bellman, stage: int, following: Curves) -> tuple[Probes, Tracer]:
        tracer = even_tracer(bellman, stage, following, 64)
        while tracer.steps.max() <= max_points and tracer.refine(np.inf, 2 * max_points + 32):
            pass
        if tracer.steps.max() > max_points:
            raise TooLargeError(
                f"the exact frontier of stage {stage}, state "
                f"{problem.state_labels[tracer.steps.argmax()]} has more than {max_points:,} "
                "steps; use an adaptive grid (solve_adaptive, --grid adaptive), shorten the "
                "horizon, or raise max_points (--max-points)"
            )
        return tracer.frontier(), tracer

    return _solve_on_steps(problem, all_steps, node_limit, threads, progress)


def _iterated(
    bellman: Bellman,
    values: Curves,
    action: Array | None,
    max_iterations: int,
    node_limit: int | None,
) -> Plan:
    problem, rounds = bellman.problem, whole_number(max_iterations, "max_iterations")
    backup = stationary.exact_backup(bellman)
    (values, action, proved), converged = stationary.iterate(
        bellman, backup, values, action, rounds
    )
    if converged:
        _warn_if_unproved(problem, int((~proved).sum()), node_limit)
    else:
        note(
            f"policy iteration had not converged after {rounds:,} rounds. The plan keeps its "
            "budget, but may not be the cheapest on its grid; raise max_iterations",
            WorkLimitWarning,
        )
    return join_stages(problem, [stage_plan(owners(values.start), *values[1:], action, proved)])


def _solve_on_steps(
    problem: RiskMDP,
    find_steps: Callable[[Bellman, int, Curves], tuple[Probes, Tracer]],
    node_limit: int | None,
    threads: int | None,
    progress: bool,
) -> Plan:
    def on_its_steps(stage: int, following: StagePlan) -> StagePlan:
        steps, tracer = find_steps(bellman, stage, following.curves)
        return stage_plan(steps.state, steps.budget, steps.cost, steps.action, tracer.proved)

    parts = [terminal_stage(problem)]
    with bellman_operator(
        problem, "Planning", node_limits(node_limit), threads, progress
    ) as bellman:
        parts += [part for _, part in bellman.induct(parts[0], on_its_steps)]
    _warn_if_unproved(problem, sum(int((~part.proved).sum()) for part in parts), node_limit)
    return join_stages(problem, parts[::-1])


def _require_plan_fits(problem: RiskMDP, points: int, setting: str) -> None:
    slots = 1 + problem.max_outcomes
    stored = points * (26.0 + 2 * slots)
    one_stage = (
        points / decision_stages(problem) * (150.0 + (100 if is_endless(problem) else 12) * slots)
    )
    what = f"a plan of {points:,} budgets with up to {problem.max_outcomes} outcomes each"
    require_memory(stored + one_stage, what, f"{setting} or the horizon")


def _warn_if_unproved(problem: RiskMDP, unproved: int, node_limit: int | None) -> None:
    if unproved:
        limit = f"by default {AMPLE_NODES:,}, or {TOKEN_NODES} where a proof is out of reach"
        note(
            f"{unproved:,} of {decision_stages(problem) * problem.n_states:,} backups stopped at "
            "the work limit. The plan keeps its budget, but is not proved the cheapest on its "
            "grid; the lower bound shows how much it could lose. To search further, raise "
            f"node_limit (--node-limit), which is {limit if node_limit is None else node_limit}",
            WorkLimitWarning,
        )

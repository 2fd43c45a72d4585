"""The backups of one stage."""

from typing import NamedTuple

import numpy as np

from planners.dp.backup.incumbents import Incumbents, settle
from planners.dp.backup.menu import Menu, Staircases, load_menu, new_staircases
from planners.dp.backup.polish import polish
from planners.dp.backup.search import Boxes, new_boxes, search
from planners.dp.backup.seeds import is_worst_case, seed
from planners.dp.backup.walker import Walker, new_walker
from planners.dp.curves import Curves
from planners.dp.threads import Queue, Threads, claim
from riskdp_gym.budgets.feasibility import risk_limit
from riskdp_gym.model.dynamics import Dynamics, measure_at, pair_span
from riskdp_gym.support.checks import Array, read_only, whole_number
from riskdp_gym.support.compiled import inlined, kernel, source_inlined

AMPLE_NODES = 3_000_000
TOKEN_NODES = 200
PROVABLE_POINTS = 3e12
"""By default a backup gets ample nodes if no control has more points than this, and otherwise a
token number: there a proof is out of reach, and the seeds decide the quality."""

_FEW_POINTS = 1e7


class Answers(NamedTuple):
    """For each budget asked about, the best action found, as in `Incumbents`."""

    cost: Array
    risk: Array
    floor: Array  # no feasible action costs less
    tie: Array
    action: Array
    proved: Array  # [state]: every action is optimal


class _Task(NamedTuple):
    stage: int
    start: Array  # state x asks about budget[start[x]:start[x + 1]], in rising order
    budget: Array
    following: Curves
    hint: Array  # an action to start from for each budget, or no rows
    node_limit: int  # where a proof is within reach
    wide_node_limit: int
    sweeps: bool | None  # None unless some measure has a threshold


class _Workspace(NamedTuple):
    stairs: Staircases
    walker: Walker
    boxes: Boxes
    limit: Array


def node_limits(node_limit: int | None, ample: int = AMPLE_NODES) -> tuple[int, int]:
    """The limits for backups within reach of a proof, and for wider ones."""
    if node_limit is None:
        return ample, TOKEN_NODES
    limit = min(whole_number(node_limit, "node_limit", least=0), 2**62)
    return limit, limit


def back_up(
    dynamics: Dynamics,
    stage: int,
    asked: tuple[Array, Array],
    following: Curves,
    hint: Array | None,
    limits: tuple[int, int],
    width: int,
    threads: Threads,
) -> Answers:
    """Run the backups of all states. `width` is the most outcomes that a control has."""
    start, budget = map(read_only, asked)
    cost, risk, floor, tie = (np.empty(len(budget)) for _ in range(4))
    action = np.empty((len(budget), 1 + width), np.int32)
    answers = Answers(cost, risk, floor, tie, action, np.ones(len(start) - 1, dtype=bool))
    least_density, most_density = dynamics.numbers.T[:2]
    sweeps = True if (least_density < most_density).any() else None
    hint = action[:0] if hint is None else hint
    task = _Task(stage, start, budget, following, hint, *limits, sweeps)
    steps, budgets = int(np.diff(following.start).max()), int(np.diff(start).max())

    def new_workspace() -> _Workspace:
        stairs, walker = new_staircases(width, steps), new_walker(width, budgets)
        return _Workspace(stairs, walker, new_boxes(width, steps), np.empty(budgets))

    threads.run(_backup_states, len(start) - 1, (dynamics, task, answers), new_workspace)
    return answers


@kernel
def _backup_states(
    queue: Queue, dynamics: Dynamics, task: _Task, answers: Answers, workspace: _Workspace
) -> None:
    while True:
        state = claim(queue, len(answers.proved))
        if state < 0:
            return
        first, end = task.start[state], task.start[state + 1]
        if first == end:
            continue
        best = Incumbents(
            workspace.limit[: end - first],
            answers.cost[first:end],
            answers.risk[first:end],
            answers.floor[first:end],
            answers.tie[first:end],
            answers.action[first:end],
        )
        for t in range(end - first):
            best.cost[t], best.floor[t], best.tie[t] = np.inf, np.inf, 0.0
            best.limit[t] = risk_limit(task.budget[first + t])
        _backup_state(dynamics, task, state, best, workspace, queue.stop)
        for t in range(end - first):
            if best.floor[t] + best.tie[t] < best.cost[t]:
                answers.proved[state] = False
            best.floor[t] = min(best.floor[t], best.cost[t])
        settle(best)


@source_inlined
def _backup_state(
    dynamics: Dynamics,
    task: _Task,
    state: int,
    best: Incumbents,
    workspace: _Workspace,
    stop: Array,
) -> None:
    """Seed with every control before searching any, so that each search starts with the best."""
    first_pair, end = pair_span(dynamics.outcomes, task.stage, state)
    measure = measure_at(dynamics, task.stage, state)
    hint, most_points = task.hint[task.start[state] : task.start[state + 1]], 0.0
    # Before a short and ample search, a hint does as well as the walks.
    trusted = len(hint) > 0 and task.node_limit >= AMPLE_NODES
    for pair in range(first_pair, end):
        menu = load_menu(dynamics, pair, measure, task.following, workspace.stairs)
        points = _count_points(menu)
        most_points, trusted = max(most_points, points), trusted and points <= _FEW_POINTS
        polish(best, menu, workspace.walker, hint, stop)
        seed(best, menu, workspace.walker, not trusted, task.sweeps, stop)

    settle(best)
    nodes_left = task.node_limit if most_points <= PROVABLE_POINTS else task.wide_node_limit
    for pair in range(first_pair, end):
        menu = load_menu(dynamics, pair, measure, task.following, workspace.stairs)
        if not is_worst_case(menu):  # there the seeds are exact
            if not trusted:
                polish(best, menu, workspace.walker, best.action, stop)
            nodes_left = search(best, menu, workspace.boxes, nodes_left, stop)


@inlined
def _count_points(menu: Menu) -> float:
    points = 1.0
    for j in range(menu.n):
        points *= menu.stairs.size[j]
    return points

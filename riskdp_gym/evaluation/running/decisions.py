"""A policy in the user's words: every decision that it can reach, and how often."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.graph import Graph, unroll
from riskdp_gym.evaluation.exact.question import Policy, Setting
from riskdp_gym.evaluation.exact.recursions import visits
from riskdp_gym.io.files import FilePath
from riskdp_gym.io.tables.writer import write_rows
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, steps_of
from riskdp_gym.model.horizon import is_endless, next_stage, pays_at_end
from riskdp_gym.model.mdp import TERMINAL
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

_HUGE = 1_000_000  # rows: about what a spreadsheet can open
_BYTES_PER_ROW = 110


def save_policy_table(env: Setting, policy: Policy, path: FilePath) -> None:
    """Write every reachable decision as CSV, so that another program can run the policy.

    There is a row for each outcome of each reachable (stage, state, budget). A row's `next budget`
    is, character for character, a `budget` of the next stage, unless the row has `terminated` in an
    end state. A note comes first if the table will have over a million rows. With no horizon every
    stage is 0, `start` marks the rows to begin with, and `visits` is the expected discounted number
    of visits. A policy within limits has a column for each thing that it remembers, and one for its
    next value. One that tosses a coin has the `control probability`.

    Args:
        env, policy: as for `evaluate`. The environment's budget and start decide what is reachable.
        path: the file. One that ends in `.xlsx` is a workbook.

    Raises:
        InputError: `evaluate` would refuse `env` or `policy`, or the file cannot be written.
    """
    graph = in_own_terms(unroll(env, policy), env, "a policy table")
    problem, rows = graph.problem, graph.edges
    if rows > _HUGE:
        note(
            f"the policy table will have {rows:,} rows ({rows * _BYTES_PER_ROW / 1e6:,.0f} MB), "
            "more than a spreadsheet opens; a larger gap or a coarser grid gives fewer"
        )
    stages = _columns(graph)
    first = next(stages)
    lines = itertools.chain.from_iterable(
        zip(*(column.tolist() for column in own.values()), strict=True)
        for own in itertools.chain([first], stages)
    )
    write_rows(path, lines, list(first), problem.state_labels + problem.control_labels)


def _columns(graph: Graph) -> Iterator[dict[str, Array]]:
    """For each stage, with a row for each outcome before the end."""
    problem, outcomes = graph.problem, steps_of(graph.problem)
    states, controls = (
        np.array(own, object) for own in (problem.state_labels, problem.control_labels)
    )
    next_budgets = [*(layer.budget for layer in graph.layers), graph.final_budget][1:]
    next_places = [*(layer.place for layer in graph.layers), graph.final_place][1:]
    has_coin = bool(graph.places.limits) and any((each.weight < 1).any() for each in graph.layers)
    has_budgets = ~np.isnan(graph.final_budget[0])
    for stage, chosen in enumerate(visits(graph, outcomes.probability)):
        layer = graph.layers[stage]
        edges = np.flatnonzero(graph.is_running(layer)[layer.choice])
        choice, outcome = layer.choice[edges], layer.outcome[edges]
        node, reached = layer.node[choice], outcomes.next_state[outcome]
        columns = {
            "stage": np.full(len(edges), stage),
            "state": states[layer.state[node]],
            "budget": blank_unless(has_budgets, layer.budget[node]),
            "visits": chosen[choice],
            "control": controls[outcomes.pair_control[layer.pair[choice]]],
            "next state": states[reached],
            "probability": outcomes.probability[outcome],
            "cost": outcomes.cost[outcome],
            "risk cost": outcomes.risk_cost[outcome],
            "next budget": blank_unless(has_budgets, next_budgets[stage][layer.child[edges]]),
        }
        after = graph.places.columns(
            next_stage(problem, stage), next_places[stage][layer.child[edges]]
        )
        for name, cells in graph.places.columns(stage, layer.place[node]).items():
            columns |= {
                name: cells,
                f"next {name}": blank_unless(~graph.world.is_end[reached], after[name]),
            }
        if has_coin:
            columns["control probability"] = layer.weight[choice]
        for name, amounts in zip(problem.extra_costs, outcomes.extra.T, strict=True):
            columns[name + " (extra cost)" * (name in columns)] = amounts[outcome]
        if pays_at_end(problem):
            is_last = graph.world.is_end[reached] | (stage == problem.horizon - 1)
            for name in TERMINAL:
                paid = getattr(problem, name)[reached]
                columns[name.replace("_", " ")] = blank_unless(is_last, paid)
        if graph.world.is_end.any():
            columns["terminated"] = graph.world.is_end[reached]
        if is_endless(problem):
            columns["start"] = node < len(graph.world.starts)
        yield columns


def in_own_terms(graph: Graph, setting: Setting, what: str) -> Graph:
    """For output that names outcomes: the graph, with the problem whose outcomes it has."""
    if graph.world.follow is None:
        return graph
    assert isinstance(setting, RiskMDP)
    names = [
        (each.state_labels, each.control_labels, each.extra_costs)
        for each in (graph.problem, setting)
    ]
    has_same_ends = np.array_equal(graph.world.is_end, end_mask(setting))
    has_same_rows = np.array_equal(
        graph.world.outcomes.outcome_start, steps_of(setting).outcome_start
    )
    if names[0] != names[1] or not (has_same_ends and has_same_rows):
        raise InputError(
            f"{what} needs a problem with the states, controls and ends of the one that the policy "
            "was made for, in their order; give that one, found.problem"
        )
    return graph._replace(problem=setting)


def blank_unless(is_shown: Any, values: Array) -> Array:
    """As cells of a table."""
    return np.where(is_shown, values, np.array(None))

"""Episodes, step by step."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskdp_gym.evaluation.exact.graph import Graph, graph_of
from riskdp_gym.evaluation.exact.question import Limits, Policy, Setting, question_of
from riskdp_gym.evaluation.running.decisions import blank_unless, in_own_terms
from riskdp_gym.evaluation.running.rollouts import Simulation, note_late_visits, roll_out, seeded
from riskdp_gym.io.files import FilePath
from riskdp_gym.io.tables.writer import write_rows
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, steps_of
from riskdp_gym.model.horizon import is_endless, is_undiscounted, pays_at_end, stages_until
from riskdp_gym.model.mdp import TERMINAL
from riskdp_gym.support.checks import Array, require_memory, whole_number

TRACE_COLUMNS = (
    "episode", "stage", "state", "budget", "control",
    "cost", "risk cost", "next state", "next budget",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Traces:
    """Episodes as tables [episode, stage].

    Attributes:
        problem: where they ran.
        states, budgets: before each stage, and after the last. A budget is NaN on the plain MDP.
        controls: what ran, after any projection.
        costs, risk_costs: as `env.step` gives them: not discounted, and with the terminal costs
            in the last stage.
        totals: each episode's discounted totals.
        outcomes: which row of `problem.outcomes(state, control, stage)` occurred.
        observed: the states as the environment numbers them. With limits, those have a memory too.

    After an episode has entered an end state it stays there, with the control -1 and costs of 0.
    """

    problem: RiskMDP
    states: Array
    budgets: Array
    controls: Array
    costs: Array
    risk_costs: Array
    totals: Simulation
    outcomes: Array | None = None
    observed: Array | None = None

    @property
    def lengths(self) -> Array:
        """The number of steps of each episode."""
        return (self.controls >= 0).sum(axis=1)

    def rows(self, episodes: int | None = None) -> Iterator[tuple[Any, ...]]:
        """The steps, with states and controls by label.

        Args:
            episodes: give only this many of the first. By default, all.

        Yields:
            A tuple for each step, in the first nine columns of `save`.
        """
        states, controls = self.problem.state_labels, self.problem.control_labels
        for episode in range(len(self.states))[:episodes]:
            path = [states[x] for x in self.states[episode]]
            budgets = [None if b != b else b for b in self.budgets[episode].tolist()]
            applied = [controls[u] for u in self.controls[episode] if u >= 0]
            amounts = self.costs[episode].tolist(), self.risk_costs[episode].tolist()
            steps = zip(path, budgets, applied, *amounts, path[1:], budgets[1:], strict=False)
            yield from ((episode, stage, *step) for stage, step in enumerate(steps))

    def save(self, path: FilePath) -> None:
        """Write a CSV file, or a workbook if the name ends in `.xlsx`, with a row for each step.

        The columns are episode, stage, state, budget, control, cost, risk cost, next state and next
        budget. A problem with end states adds `terminated`. One with terminal costs adds the parts
        that its costs are made of: step cost, step risk cost, terminal cost and terminal risk cost.

        Args:
            path: the file.

        Raises:
            InputError: the file cannot be written.
        """
        labels = self.problem.state_labels + self.problem.control_labels
        more = self._further_columns()
        columns = zip(*(column[self.controls >= 0] for column in more.values()), strict=True)
        rows = (row + own for row, own in zip(self.rows(), columns, strict=True))
        write_rows(path, rows if more else self.rows(), (*TRACE_COLUMNS, *more), labels)

    def _further_columns(self) -> dict[str, Array]:
        problem, reached, columns = self.problem, self.states[:, 1:], {}
        is_last = end_mask(problem)[reached]
        if end_mask(problem).any():
            columns["terminated"] = is_last
        if pays_at_end(problem) and self.outcomes is not None:
            own, stage = steps_of(problem), np.indices(reached.shape)[1]
            pair = own.find_pairs(stage, self.states[:, :-1], self.controls)
            met = own.outcome_start[pair.clip(0)] + self.outcomes
            columns |= {"step cost": own.cost[met], "step risk cost": own.risk_cost[met]}
            pays = is_last | (stage + 1 == problem.horizon)
            for name in TERMINAL:
                columns[name.replace("_", " ")] = blank_unless(
                    pays, getattr(problem, name)[reached]
                )
        return {name: column.astype(object) for name, column in columns.items()}


def trace(
    env: Setting,
    policy: Policy,
    episodes: int = 1000,
    seed: int | None = 0,
    *,
    limits: Limits | None = None,
    budget: float | None = None,
) -> Traces:
    """Roll a policy out, and keep every step.

    Args:
        env, policy, limits, budget: as for `evaluate`. With no horizon, episodes last as long as
            those of `env`, or as the longest of them if all end sooner. For a problem, they last
            until the later stages weigh a millionth.
        episodes: how many.
        seed: with equal `episodes` and `seed`, the totals are those of `simulate`.

    Returns:
        The episodes.

    Raises:
        InputError: `evaluate` would refuse `env` or `policy`, `episodes` is below 1, or `seed` is
            negative.
        TooLargeError: the steps would not fit in memory.
    """
    episodes, rng = whole_number(episodes, "episodes"), seeded(seed)
    graph = in_own_terms(graph_of(question_of(env, policy, limits, budget)), env, "a trace")
    length = None
    if not isinstance(env, RiskMDP) and is_endless(graph.problem):
        limit = env.get_wrapper_attr("episode_length")
        length = None if limit == np.inf else limit
    return trace_graph(graph, episodes, rng, length)


def trace_graph(
    graph: Graph, episodes: int, rng: np.random.Generator, length: int | None
) -> Traces:
    """With no horizon, episodes are cut after `length` steps, if that is given."""
    problem, outcomes = graph.problem, graph.world.outcomes
    if not is_undiscounted(problem):
        steps = length or stages_until(problem)
        what = f"tracing {episodes:,} episodes of {steps:,} steps"
        require_memory(100.0 * episodes * steps, what, "episodes")
    path: list[Array] = []
    rollouts = roll_out(graph, episodes, rng, length, path)
    note_late_visits(graph, rollouts)
    stages = []
    for layer, edge in zip(graph.path(len(path)), path, strict=True):
        choice, outcome = layer.choice[edge], layer.outcome[edge]
        node, control = layer.node[choice], outcomes.pair_control[layer.pair[choice]]
        control = np.where(graph.is_running(layer)[choice], control, -1)
        stages.append(
            (
                layer.state[node],
                layer.budget[node],
                control,
                outcome,
                edge - layer.edge_start[choice],
                layer.place[node],
            )
        )
    states, budgets, controls, met, slots, places = map(np.column_stack, zip(*stages, strict=True))
    costs, risk_costs = outcomes.cost[met], outcomes.risk_cost[met]
    last = graph.layers[-1].child[path[-1]]
    if not is_endless(problem):
        cost, risk_cost = graph.world.horizon_costs[:, graph.final_state[last]]
        costs[:, -1] += problem.discount * cost
        risk_costs[:, -1] += problem.risk_discount * risk_cost
    states = np.column_stack([states, graph.final_state[last]])
    budgets = np.column_stack([budgets, graph.final_budget[last]])
    places = np.column_stack([places, graph.final_place[last]])
    return Traces(
        problem, states, budgets, controls, costs, risk_costs, rollouts.simulation, slots, places
    )

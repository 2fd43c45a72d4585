"""A policy unrolled into the augmented states that it can reach. All policies look alike here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.budgets.feasibility import TOLERANCE, lenient_amounts, needed_budgets
from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policy import BatchPolicy
from riskdp_gym.evaluation.world import UNLISTED, World, match, model_world
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import Dynamics, dynamics_of, measure_at, outcomes_of
from riskdp_gym.risk.native import rho
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.compiled import kernel


class Layer(NamedTuple):
    """One stage. A node has choices (actions that may be drawn), and a choice has edges."""

    state: Array  # [node]
    budget: Array  # [node]; NaN where none is enforced
    node: Array  # [choice]
    weight: Array  # [choice]: its probability, given the node
    pair: Array  # [choice]
    repaired: Array  # [choice]
    edge_start: Array  # [choice + 1]
    choice: Array  # [edge]
    outcome: Array  # [edge]
    child: Array  # [edge]: a node of the next stage


EdgeLaw = Callable[[Layer, Array], Array]
"""Gives the probability of each edge of a layer, knowing the z = d + h r' at its end."""


class Graph(NamedTuple):
    """The first layer's nodes are the start states. Pairs and outcomes are the world's."""

    problem: RiskMDP
    world: World
    budget: float
    layers: list[Layer]
    final_state: Array
    final_budget: Array
    lacking: Array  # the outcomes that the policy can meet and the model lacks

    def uncertain_pairs(self) -> Array:
        """The pairs that the policy uses, and that have several outcomes."""
        pairs = np.unique(np.concatenate([layer.pair for layer in self.layers]))
        return pairs[np.diff(self.world.outcomes.outcome_start)[pairs] > 1]

    def true_law(self, layer: Layer, z: Array) -> Array:
        return self.world.outcomes.probability[layer.outcome]


def unroll(env: Any, policy: Any, world: World | None = None) -> Graph:
    """Outcomes come from `world`, or else from the environment's own problem."""
    interface = Interface(env)
    batch_policy, core = BatchPolicy(interface, policy), interface.core
    observations, layers, widest = core.starts, [], int(core.grid.sizes.max())
    matching = None if world is None else _Matching(core.problem, world)
    first_answer = batch_policy.choices(core.starts)
    for stage in range(core.problem.horizon):
        layer, keys = _expand(core, batch_policy, observations, widest, matching)
        layers.append(layer)
        observations = np.column_stack([np.full(len(keys), stage + 1), *np.divmod(keys, widest)])
    if not all(map(np.array_equal, first_answer, batch_policy.choices(core.starts))):
        raise InputError(
            "asked twice about the start, the policy gave two answers. If it is randomised, give "
            f"it action_probabilities; {PLAIN_ROLLOUTS}"
        )
    lacking = np.array(sorted(matching.lacking if matching else ()), np.int64)
    final = observations[:, 1], _budgets(core, observations)
    return Graph(
        core.problem, world or model_world(core.problem), core.budget, layers, *final, lacking
    )


def _budgets(core: AugmentedMDP, observations: Array) -> Array:
    return core.budgets(observations) if core.constrained else np.full(len(observations), np.nan)


class _Matching:
    """Which of an action's next budgets each of the world's outcomes gets."""

    def __init__(self, problem: RiskMDP, world: World) -> None:
        self._problem, self.outcomes = problem, world.outcomes
        self.lacking: set[int] = set()

    def __call__(self, stage: int, state: Array, own_pair: Array) -> tuple[Array, Array]:
        """The world's pair for each of the model's, and a slot for each outcome of those."""
        own, outcomes = outcomes_of(self._problem), self.outcomes
        pair = outcomes.find_pairs(stage, state, own.pair_control[own_pair])
        if (pair < 0).any():
            x, u = state[pair.argmin()], own.pair_control[own_pair[pair.argmin()]]
            raise InputError(
                f"at stage {stage} the policy applies control {self._problem.control_labels[u]} in "
                f"state {self._problem.state_labels[x]}, for which the world has no outcomes"
            )
        slots = np.zeros(len(outcomes.cost), np.int64)
        for choice in np.unique(own_pair, return_index=True)[1]:
            rows = outcomes.of_pair(pair[choice])
            seen = outcomes.next_state[rows], outcomes.cost[rows], outcomes.risk_cost[rows]
            slots[rows], is_same = match(own, own_pair[choice], *seen)
            self.lacking.update((rows.start + np.flatnonzero(~is_same)).tolist())
        return pair, slots


def _expand(
    core: AugmentedMDP,
    policy: BatchPolicy,
    observations: Array,
    widest: int,
    matching: _Matching | None,
) -> tuple[Layer, Array]:
    outcomes, state = outcomes_of(core.problem), observations[:, 1]
    node, weight, action = policy.choices(observations)
    steps, ran = core.step(observations[node], action, np.zeros(len(node)))
    pair, repaired = steps["pair"].copy(), steps["repaired"].copy()
    if matching:
        outcomes, (pair, slots) = matching.outcomes, matching(observations[0, 0], state[node], pair)
    first = outcomes.outcome_start[pair]
    widths = outcomes.outcome_start[pair + 1] - first
    require_memory(100.0 * widths.sum(), "unrolling the policy", "the number of budgets")
    edge_start = np.append(0, np.cumsum(widths))
    choice = np.repeat(np.arange(len(pair)), widths)
    slot = np.arange(len(choice)) - edge_start[choice]
    outcome = first[choice] + slot
    slot = slots[outcome] if matching else slot
    # At a state for which it has no budget, the policy goes on from the least risk.
    index = np.where(slot == UNLISTED, 0, ran[choice, 1 + slot])
    keys, child = np.unique(outcomes.next_state[outcome] * widest + index, return_inverse=True)
    edges = edge_start, choice, outcome, child
    return Layer(state, _budgets(core, observations), node, weight, pair, repaired, *edges), keys


def visits(graph: Graph, law: Array) -> list[Array]:
    """For each stage, the probability of each choice, when `law` gives those of the outcomes."""
    reach, chosen = graph.problem.initial_distribution[graph.problem.start_states], []
    for layer in graph.layers:
        chosen.append(reach[layer.node] * layer.weight)
        reach = np.bincount(layer.child, chosen[-1][layer.choice] * law[layer.outcome])
    return chosen


def expected_cost(graph: Graph, edge_law: EdgeLaw) -> float:
    """The mean of the discounted total, over the start states too."""
    problem, value = graph.problem, graph.world.terminal_cost[graph.final_state]
    for layer in reversed(graph.layers):
        onward = graph.world.outcomes.cost[layer.outcome] + problem.discount * value[layer.child]
        terms = np.bincount(layer.choice, edge_law(layer, onward) * onward)
        value = np.bincount(layer.node, layer.weight * terms)
    return float(problem.initial_distribution[problem.start_states] @ value)


def nested_risk(graph: Graph, edge_law: EdgeLaw, tolerant: bool = False) -> float:
    """The largest nested risk over the start states.

    A policy's own coin is averaged over: the measure covers only the outcomes. With `tolerant`,
    each stage gets the tolerance of the feasibility test, so the result is the least budget on
    which the environment could run this policy.
    """
    problem, outcomes = graph.problem, graph.world.outcomes
    value = graph.world.terminal_risk_cost[graph.final_state]
    packed, scratch = np.empty((2, 2, np.diff(outcomes.outcome_start).max()))
    for stage in reversed(range(problem.horizon)):
        layer = graph.layers[stage]
        risk_cost = outcomes.risk_cost[layer.outcome]
        if tolerant:
            risk_cost, value = lenient_amounts(risk_cost), lenient_amounts(value)
        z = risk_cost + problem.risk_discount * value[layer.child]
        risk, state = np.empty(len(layer.node)), layer.state[layer.node]
        edges = layer.edge_start, z, edge_law(layer, z)
        _risks(dynamics_of(problem), stage, state, edges, risk, packed, scratch[0])
        value = np.bincount(layer.node, layer.weight * (needed_budgets(risk) if tolerant else risk))
    return float(value.max())


def is_within(graph: Graph, edge_law: EdgeLaw, risk: float, budget: float) -> bool:
    """Whether the nested `risk` keeps `budget`, with a tolerance at each stage and the start."""
    stages, (outcomes, _, terminal) = graph.problem.horizon + 1, graph.world
    largest = stages * max(np.abs(outcomes.risk_cost).max(), np.abs(terminal).max())
    if not 0 < risk - budget <= 10 * stages * TOLERANCE * largest:  # no tolerance could decide it
        return risk <= budget
    return bool(needed_budgets(np.array(nested_risk(graph, edge_law, tolerant=True))) <= budget)


@kernel
def _risks(
    dynamics: Dynamics,
    stage: int,
    state: Array,
    edges: tuple[Array, Array, Array],
    risk: Array,
    packed: Array,
    xi: Array,
) -> None:
    start, z, p = edges
    for choice in range(len(risk)):
        count = 0
        for edge in range(start[choice], start[choice + 1]):
            if p[edge] > 0:  # an estimated law may rule outcomes out
                packed[0, count], packed[1, count] = z[edge], p[edge]
                count += 1
        measure = measure_at(dynamics, stage, state[choice])
        risk[choice] = rho(measure, packed[0], packed[1], count, xi)

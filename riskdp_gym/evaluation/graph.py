"""A policy unrolled into the augmented states that it can reach. All policies look alike here."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.policy import BatchPolicy
from riskdp_gym.evaluation.world import UNLISTED, World, match, model_world
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.model.horizon import decision_stages, is_endless
from riskdp_gym.support.checks import Array, require_memory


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
    """The first nodes are the start states. Pairs and outcomes are the world's.

    With no horizon there is one layer, whose children are its own nodes, and so are the final ones.
    """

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

    def path(self, stages: int) -> list[Layer]:
        """The layer of each of the first `stages`."""
        return self.layers * stages if is_endless(self.problem) else self.layers[:stages]

    def true_law(self, layer: Layer, z: Array) -> Array:
        return self.world.outcomes.probability[layer.outcome]


def unroll(env: Any, policy: Any, world: World | None = None) -> Graph:
    """Outcomes come from `world`, or else from the environment's own problem."""
    interface = Interface(env)
    batch_policy, core = BatchPolicy(interface, policy), interface.core
    matching = None if world is None else _Matching(core.problem, world)
    first_answer = batch_policy.choices(core.starts)
    expand = functools.partial(_expand, core, batch_policy, matching)
    layers, observations = (_until_closed if is_endless(core.problem) else _by_stage)(core, expand)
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


_Expansion = Callable[[Array], tuple[Layer, Array]]
"""From observations to their layer, and the observations that its children stand for."""


def _by_stage(core: AugmentedMDP, expand: _Expansion) -> tuple[list[Layer], Array]:
    observations, layers = core.starts, []
    for _ in range(decision_stages(core.problem)):
        layer, observations = expand(observations)
        layers.append(layer)
    return layers, observations


def _until_closed(core: AugmentedMDP, expand: _Expansion) -> tuple[list[Layer], Array]:
    """Expand each observation once, as it is first reached, and join the parts into one layer."""
    lists, fresh, parts, seen = core.rules.lists, core.starts, [], []
    number, nodes, choices, edges = np.full(len(lists.budget), -1), 0, 0, 0
    number[lists.first[0, fresh[:, 1]] + fresh[:, 2]] = np.arange(len(fresh))
    while len(fresh):
        seen.append(fresh)
        part, reached = expand(fresh)
        point = lists.first[0, reached[:, 1]] + reached[:, 2]
        is_new = number[point] < 0
        number[point[is_new]] = nodes + len(fresh) + np.arange(is_new.sum())
        shifted = {"node": part.node + nodes, "edge_start": part.edge_start[1:] + edges}
        shifted |= {"choice": part.choice + choices, "child": number[point][part.child]}
        parts.append(part._replace(**shifted))
        nodes, choices, edges = (
            nodes + len(fresh),
            choices + len(part.node),
            edges + len(part.child),
        )
        require_memory(200.0 * edges, "unrolling the policy", "the number of budgets")
        fresh = reached[is_new]
    layer = Layer(*map(np.concatenate, zip(*parts, strict=True)))
    return [layer._replace(edge_start=np.append(0, layer.edge_start))], np.concatenate(seen)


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
    matching: _Matching | None,
    observations: Array,
) -> tuple[Layer, Array]:
    outcomes, state = outcomes_of(core.problem), observations[:, 1]
    node, weight, action = policy.choices(observations)
    steps, ran = core.step(observations[node], action, np.zeros(len(node)))
    pair, repaired = steps["pair"].copy(), steps["repaired"].copy()
    if matching:
        outcomes, (pair, slots) = matching.outcomes, matching(observations[0, 0], state[node], pair)
    widths = outcomes.outcome_start[pair + 1] - outcomes.outcome_start[pair]
    require_memory(100.0 * widths.sum(), "unrolling the policy", "the number of budgets")
    edge_start, (choice, slot, outcome) = np.append(0, np.cumsum(widths)), outcomes.of_pairs(pair)
    slot = slots[outcome] if matching else slot
    # At a state for which it has no budget, the policy goes on from the least risk.
    index = np.where(slot == UNLISTED, 0, ran[choice, 1 + slot])
    widest = int(index.max()) + 1
    keys, child = np.unique(outcomes.next_state[outcome] * widest + index, return_inverse=True)
    edges = edge_start, choice, outcome, child
    reached = np.column_stack([np.full(len(keys), steps["stage"][0]), *np.divmod(keys, widest)])
    return Layer(state, _budgets(core, observations), node, weight, pair, repaired, *edges), reached

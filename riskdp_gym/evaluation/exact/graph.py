"""A policy unrolled into the nodes that it can reach. All policies look alike here."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.layers import Expander, Layer, Nodes
from riskdp_gym.evaluation.exact.question import Policy, Question, Setting, question_of
from riskdp_gym.evaluation.exact.world import World
from riskdp_gym.evaluation.policies.in_env import EnvPolicy
from riskdp_gym.limits.places import Places
from riskdp_gym.limits.text import Limit
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.horizon import decision_stages, is_endless, is_undiscounted
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.paths import distances

_KEPT_EDGES = 1_000_000
"""So many are stored, at some 30 bytes each. Those of later stages are made anew for each pass."""

EdgeLaw = Callable[[Layer, Array], Array]
"""Gives the probability of each edge of a layer, knowing the z = d + h r' at its end."""


class Graph(NamedTuple):
    """The first nodes are the world's starts, and pairs and outcomes are the world's too.

    With no horizon there is one layer, whose children are its own nodes, and so are the final ones.
    """

    problem: RiskMDP
    world: World
    limits: tuple[Limit, ...]  # by which it is judged
    budget: float  # with which the policy starts
    places: Places
    layers: Sequence[Layer]
    final_state: Array
    final_budget: Array
    final_place: Array
    lacking: Array  # the outcomes that the policy can meet and the model lacks
    edges: int  # in all layers
    has_projections: bool

    def uncertain_pairs(self) -> Array:
        """The pairs that the policy uses, and that have several outcomes."""
        pairs = np.unique(np.concatenate([layer.pair for layer in self.layers]))
        return pairs[np.diff(self.world.outcomes.outcome_start)[pairs] > 1]

    def path(self, stages: int) -> Iterator[Layer]:
        """The layer of each of the first `stages`."""
        if is_endless(self.problem):
            return itertools.repeat(self.layers[0], stages)
        return itertools.islice(self.layers, stages)

    def is_running(self, layer: Layer) -> Array:
        """[choice]: False once the episode is over."""
        return ~self.world.is_end[layer.state[layer.node]]

    def stuck_state(self, is_possible: Array | None = None) -> int | None:
        """With no horizon, a state from which no path of possible outcomes leads to an end."""
        (layer,) = self.layers
        edges = slice(None) if is_possible is None else is_possible[layer.outcome]
        links = layer.child[edges], layer.node[layer.choice[edges]]
        stuck = np.flatnonzero(np.isinf(distances(*links, self.world.is_end[layer.state])))
        return int(layer.state[stuck[0]]) if len(stuck) else None

    def true_law(self, layer: Layer, z: Array) -> Array:
        return self.world.outcomes.probability[layer.outcome]

    def edge_chances(self, layer: Layer) -> Array:
        """[edge]: the probability of its choice and its outcome together."""
        return layer.weight[layer.choice] * self.world.outcomes.probability[layer.outcome]


def unroll(setting: Setting, policy: Policy, world: World | None = None) -> Graph:
    """For the arguments of `evaluate`. Outcomes come from `world`, if there is one."""
    return graph_of(question_of(setting, policy), world)


def graph_of(question: Question, world: World | None = None) -> Graph:
    """Outcomes come from `world`, or else from the question's own."""
    policy, problem, world = question.policy, question.problem, world or question.world
    firsts = [policy.start(state) for state in world.starts.tolist()]
    starts = Nodes(*np.array([(first.place, first.budget_index) for first in firsts]).T.copy())
    first_answers = policy.first_answers() if isinstance(policy, EnvPolicy) else None
    expander = Expander(policy, world)
    unrolling = _until_closed if is_endless(problem) else _by_stage
    layers, final, edges = unrolling(expander, starts)
    if isinstance(policy, EnvPolicy):
        _require_same_answers(first_answers, policy.first_answers())
    graph = Graph(
        problem=problem,
        world=world,
        limits=question.limits,
        budget=policy.budget,
        places=policy.places,
        layers=layers,
        final_state=policy.places.state(final.place),
        final_budget=expander.budgets(0 if is_endless(problem) else len(layers), final),
        final_place=final.place,
        lacking=np.array(sorted(expander.lacking), np.int64),
        edges=edges,
        has_projections=expander.has_projections,
    )
    if is_undiscounted(problem) and (state := graph.stuck_state()) is not None:
        raise InputError(
            f"the policy does not end: it can reach state {world.labels[state]}, and from there it "
            "never enters an end state. With no horizon and no discount, only a policy that ends "
            "with probability 1 has a cost and a risk"
        )
    return graph


def _require_same_answers(before: Any, after: Any) -> None:
    if not all(map(np.array_equal, before, after)):
        raise InputError(
            "asked twice about the start, the policy gave two answers. If it is randomised, give "
            f"it action_probabilities; {PLAIN_ROLLOUTS}"
        )


class _Unrolled(NamedTuple):
    layers: Sequence[Layer]
    final: Nodes
    edges: int


class _Layers(Sequence[Layer]):
    """A layer for each stage. Where only its nodes were kept, it is expanded when asked for."""

    def __init__(self, expander: Expander, stages: list[Layer | Nodes]) -> None:
        self._expander, self._stages = expander, stages

    def __len__(self) -> int:
        return len(self._stages)

    def __getitem__(self, stage: int) -> Layer:  # type: ignore[override]
        kept = self._stages[stage]
        if isinstance(kept, Layer):
            return kept
        return self._expander.expand(stage % len(self), kept)[0]


def _by_stage(expander: Expander, starts: Nodes) -> _Unrolled:
    nodes, edges = starts, 0
    stages: list[Layer | Nodes] = []
    for stage in range(decision_stages(expander.policy.problem)):
        layer, children = expander.expand(stage, nodes)
        edges += len(layer.child)
        stages.append(nodes if expander.is_quick and edges > _KEPT_EDGES else layer)
        nodes = children
    return _Unrolled(_Layers(expander, stages), nodes, edges)


def _until_closed(expander: Expander, starts: Nodes) -> _Unrolled:
    """Expand each node once, as it is first reached, and join the parts into one layer."""
    numbers = {node: number for number, node in enumerate(starts.as_numbers())}
    fresh, parts, seen = starts, [], []
    nodes = choices = edges = 0
    while len(fresh.place):
        seen.append(fresh)
        part, reached = expander.expand(0, fresh)
        known = len(numbers)
        number = np.array([numbers.setdefault(node, len(numbers)) for node in reached.as_numbers()])
        shifted = part._replace(
            node=part.node + nodes,
            edge_start=part.edge_start[1:] + edges,
            choice=part.choice + choices,
            child=number[part.child],
        )
        parts.append(shifted)
        nodes += len(fresh.place)
        choices += len(part.node)
        edges += len(part.child)
        require_memory(200.0 * edges, "unrolling the policy", "the number of budgets")
        fresh = reached.take(number >= known)
    layer = Layer(*map(np.concatenate, zip(*parts, strict=True)))
    layer = layer._replace(edge_start=np.append(0, layer.edge_start))
    return _Unrolled([layer], Nodes(*map(np.concatenate, zip(*seen, strict=True))), edges)

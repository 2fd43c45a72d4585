"""A policy unrolled into the augmented states that it can reach. All policies look alike here."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.envs.core import AugmentedMDP
from riskdp_gym.envs.interface import Interface
from riskdp_gym.envs.replica import PLAIN_ROLLOUTS
from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.policy import BatchPolicy
from riskdp_gym.evaluation.exact.world import World, model_world
from riskdp_gym.limits.origin import Origin, origin_of
from riskdp_gym.model import RiskMDP
from riskdp_gym.model.dynamics import end_mask, outcomes_of
from riskdp_gym.model.horizon import decision_stages, is_endless, is_undiscounted, next_stage
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.deadline import check_time
from riskdp_gym.support.paths import distances


class Layer(NamedTuple):
    """One stage. A node has choices (actions that may be drawn), and a choice has edges."""

    state: Array  # [node]
    budget: Array  # [node]; NaN where none is enforced
    node: Array  # [choice]
    weight: Array  # [choice]: its probability, given the node
    pair: Array  # [choice]
    projected: Array  # [choice]
    edge_start: Array  # [choice + 1]
    choice: Array  # [edge]
    outcome: Array  # [edge]
    child: Array  # [edge]: a node of the next stage
    own: Array  # [node]: its state in the environment, which may have a memory too

    def node_start(self) -> Array:
        """[node + 1]: where the edges of each begin."""
        return self.edge_start[np.searchsorted(self.node, np.arange(len(self.state) + 1))]


EdgeLaw = Callable[[Layer, Array], Array]
"""Gives the probability of each edge of a layer, knowing the z = d + h r' at its end."""


class Graph(NamedTuple):
    """The first nodes are the world's starts, and pairs and outcomes are the world's too.

    With no horizon there is one layer, whose children are its own nodes, and so are the final ones.
    For a policy with limits, the problem and the states are the original ones.
    """

    problem: RiskMDP
    world: World
    budget: float
    layers: list[Layer]
    final_state: Array
    final_budget: Array
    lacking: Array  # the outcomes that the policy can meet and the model lacks
    origin: Origin
    final_own: Array

    def uncertain_pairs(self) -> Array:
        """The pairs that the policy uses, and that have several outcomes."""
        pairs = np.unique(np.concatenate([layer.pair for layer in self.layers]))
        return pairs[np.diff(self.world.outcomes.outcome_start)[pairs] > 1]

    def path(self, stages: int) -> Iterable[Layer]:
        """The layer of each of the first `stages`."""
        if is_endless(self.problem):
            return itertools.repeat(self.layers[0], stages)
        return self.layers[:stages]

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


def unroll(env: Any, policy: Any, world: World | None = None, lifts: bool = True) -> Graph:
    """Outcomes come from `world`, or else from the environment's own problem. Unless it `lifts`, an
    extended problem is taken as it is.
    """
    interface = Interface(env)
    batch_policy, core = BatchPolicy(interface, policy), interface.core
    origin = origin_of(core.problem) if lifts else Origin(core.problem)
    world = world or model_world(origin.problem)
    starts = np.array([[0, *start_in(core, origin, state)] for state in world.starts.tolist()])
    asked = core.starts[~end_mask(core.problem)[core.starts[:, 1]]]
    unroller = _Unroller(core, batch_policy, world, origin)
    first_answer = batch_policy.choices(asked)
    if is_endless(core.problem):
        layers, observations = _until_closed(core, starts, unroller.expand, len(world.is_end))
    else:
        layers, observations = _by_stage(core, starts, unroller.expand)
    if not all(map(np.array_equal, first_answer, batch_policy.choices(asked))):
        raise InputError(
            "asked twice about the start, the policy gave two answers. If it is randomised, give "
            f"it action_probabilities; {PLAIN_ROLLOUTS}"
        )
    final = origin.state(observations[:, 1]), _budgets(core, observations)
    lacking = np.array(sorted(unroller.lacking), np.int64)
    graph = Graph(
        origin.problem, world, core.budget, layers, *final, lacking, origin, observations[:, 1]
    )
    if is_undiscounted(core.problem) and (state := graph.stuck_state()) is not None:
        raise InputError(
            f"the policy does not end: it can reach state {world.labels[state]}, and from there it "
            "never enters an end state. With no horizon and no discount, only a policy that ends "
            "with probability 1 has a cost and a risk"
        )
    return graph


def start_in(core: AugmentedMDP, origin: Origin, state: int) -> tuple[int, int]:
    """The environment's state and budget index, in a world that starts in this original state."""
    own, is_covered = origin.start(state)
    return own, core.start_index(own) if is_covered else 0


_Expansion = Callable[[Array], tuple[Layer, Array]]
"""From observations to their layer, and the observations that its children stand for."""


def _by_stage(core: AugmentedMDP, starts: Array, expand: _Expansion) -> tuple[list[Layer], Array]:
    observations, layers = starts, []
    for _ in range(decision_stages(core.problem)):
        layer, observations = expand(observations)
        layers.append(layer)
    return layers, observations


def _until_closed(
    core: AugmentedMDP, starts: Array, expand: _Expansion, n_states: int
) -> tuple[list[Layer], Array]:
    """Expand each observation once, as it is first reached, and join the parts into one layer."""
    lists, fresh, parts, seen = core.rules.lists, starts, [], []
    # A state that only the world has gets one point.
    first = np.append(lists.first[0], len(lists.budget) + np.arange(n_states))
    number, nodes, choices, edges = np.full(len(lists.budget) + n_states, -1), 0, 0, 0
    number[first[fresh[:, 1]] + fresh[:, 2]] = np.arange(len(fresh))
    while len(fresh):
        seen.append(fresh)
        part, reached = expand(fresh)
        point = first[reached[:, 1]] + reached[:, 2]
        is_new = number[point] < 0
        number[point[is_new]] = nodes + len(fresh) + np.arange(is_new.sum())
        shifted = {"node": part.node + nodes, "edge_start": part.edge_start[1:] + edges}
        shifted |= {"choice": part.choice + choices, "child": number[point][part.child]}
        parts.append(part._replace(**shifted))
        nodes = nodes + len(fresh)
        choices = choices + len(part.node)
        edges = edges + len(part.child)
        require_memory(200.0 * edges, "unrolling the policy", "the number of budgets")
        fresh = reached[is_new]
    layer = Layer(*map(np.concatenate, zip(*parts, strict=True)))
    return [layer._replace(edge_start=np.append(0, layer.edge_start))], np.concatenate(seen)


def _budgets(core: AugmentedMDP, observations: Array) -> Array:
    """NaN where none is enforced, as in a state that only the world has."""
    budgets = np.full(len(observations), np.nan)
    is_known = core.constrained & (observations[:, 1] < core.problem.n_states)
    budgets[is_known] = core.budgets(observations[is_known])
    return budgets


_Onward = tuple[int, Sequence[int]]
"""After one of the world's outcomes: the environment's state, and the slots that it may be."""


class _Unroller:
    """Expands observations. In an end state the policy is not asked."""

    def __init__(
        self, core: AugmentedMDP, policy: BatchPolicy, world: World, origin: Origin
    ) -> None:
        self._core, self._policy, self._world, self._origin = core, policy, world, origin
        self._slots: dict[tuple[int, int], list[tuple[int, ...]]] = {}
        self.lacking: set[int] = set()

    def expand(self, observations: Array) -> tuple[Layer, Array]:
        check_time()
        outcomes, (stage, own) = self._world.outcomes, observations[:, :2].T
        state, after = self._origin.state(own), next_stage(self._core.problem, stage[0])
        node, weight, own_pair, projected, indices = self._choices(observations)
        pair = self._world_pairs(stage[0], state[node], self._origin.pair(own_pair))
        widths = outcomes.outcome_start[pair + 1] - outcomes.outcome_start[pair]
        require_memory(100.0 * widths.sum(), "unrolling the policy", "the number of budgets")
        choice, slot, outcome = outcomes.of_pairs(pair)
        if self._world.follow is None:
            links = outcomes_of(self._core.problem)
            reached = links.next_state[links.outcome_start[own_pair.clip(0)][choice] + slot]
            index = indices[choice, slot]
        else:
            choices = own[node], own_pair, pair
            reached, index = self._followed(after, choices, indices, choice, slot)
        reached = np.where(own_pair[choice] < 0, own[node[choice]], reached)
        index[self._world.is_end[outcomes.next_state[outcome]]] = 0
        widest = int(index.max()) + 1
        keys, child = np.unique(reached * widest + index, return_inverse=True)
        nodes = state, _budgets(self._core, observations)
        edges = np.append(0, np.cumsum(widths)), choice, outcome, child
        layer = Layer(*nodes, node, weight, pair, projected, *edges, own)
        return layer, np.column_stack([np.full(len(keys), after), *np.divmod(keys, widest)])

    def _choices(self, observations: Array) -> tuple[Array, ...]:
        """Columns of node, weight, the model's pair (-1 after the end), projected, next budgets."""
        is_over = self._world.is_end[self._origin.state(observations[:, 1])]
        over, running = np.flatnonzero(is_over), np.flatnonzero(~is_over)
        indices = np.zeros((len(over), self._core.problem.max_outcomes), np.int64)
        parts = [(over, np.ones(len(over)), np.full(len(over), -1), over < 0, indices)]
        if len(running):
            node, weight, action = self._policy.choices(observations[running])
            steps, ran = self._core.step(observations[running[node]], action, np.zeros(len(node)))
            parts.append((running[node], weight, steps["pair"], steps["projected"], ran[:, 1:]))
        columns = tuple(map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(columns[0], kind="stable") if len(over) else slice(None)
        return tuple(column[order] for column in columns)

    def _world_pairs(self, stage: int, state: Array, own_pair: Array) -> Array:
        problem, outcomes = self._origin.problem, self._world.outcomes
        first = outcomes.pairs_at(stage)
        if self._world.follow is None:
            return np.where(own_pair < 0, first[state], own_pair)
        control = outcomes_of(problem).pair_control[own_pair]
        pair = outcomes.at(stage).find_pairs(0, state, control)
        if (is_missing := (pair < 0) & (own_pair >= 0)).any():
            x, u = state[is_missing][0], control[is_missing][0]
            raise InputError(
                f"at stage {stage} the policy applies control {problem.control_labels[u]} in "
                f"state {problem.state_labels[x]}, for which the world has no outcomes"
            )
        return np.where(own_pair < 0, first[state], first[0] + pair)

    def _followed(
        self, after: int, choices: tuple[Array, ...], indices: Array, choice: Array, slot: Array
    ) -> tuple[Array, Array]:
        """Each edge's next state in the environment, and its budget index, as `next_index`
        gives it for one.
        """
        _, own_pair, pair = choices
        _, first, kind = np.unique(own_pair * (pair.max() + 1) + pair, True, True)
        lists = [self._onward(after, *(column.item(i) for column in choices)) for i in first]
        row = np.cumsum([0, *map(len, lists)])[kind[choice]] + slot
        reached = np.array([own for some in lists for own, _ in some])
        slots = [[*own] or [-1] for some in lists for _, own in some]  # the last column will hold 0
        most = max(map(len, slots))
        table = np.array([own + own[:1] * (most - len(own)) for own in slots])
        asked = np.pad(indices, ((0, 0), (0, 1)))
        return reached[row], asked[choice[:, None], table[row]].min(axis=1)

    def _onward(self, after: int, own: int, own_pair: int, pair: int) -> list[_Onward]:
        outcomes, origin = self._world.outcomes, self._origin
        states = outcomes.next_state[outcomes.of_pair(pair)].tolist()
        found = zip(self._slots_of(int(origin.pair(own_pair)), pair), states, strict=True)
        return [origin.onward(after, own, own_pair, slots, state) for slots, state in found]

    def _slots_of(self, own_pair: int, pair: int) -> list[tuple[int, ...]]:
        follow, start = self._world.follow, self._world.outcomes.outcome_start
        if own_pair < 0 or follow is None:
            return [()] * (start[pair + 1] - start[pair])
        if (own_pair, pair) not in self._slots:
            found = {o: follow(own_pair, o) for o in range(start[pair], start[pair + 1])}
            self.lacking.update(o for o, (_, is_surprise) in found.items() if is_surprise)
            self._slots[own_pair, pair] = [slots for slots, _ in found.values()]
        return self._slots[own_pair, pair]

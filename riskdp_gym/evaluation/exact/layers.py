"""One stage of an unrolled policy: from its nodes to its choices, edges and next nodes."""

from typing import NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.evaluation.exact.world import World
from riskdp_gym.evaluation.policies.base import Decisions, MemoryPolicy, drawn_decisions, pairs_in
from riskdp_gym.evaluation.policies.next_memory import Nodes, next_nodes
from riskdp_gym.model.dynamics import outcomes_of
from riskdp_gym.support.checks import Array, require_memory
from riskdp_gym.support.deadline import check_time

_OVER = -1  # in the place of the model's pair, once the episode has ended


class Layer(NamedTuple):
    """One stage. A node has choices (actions that may be drawn), and a choice has edges."""

    state: Array  # [node]
    place: Array  # [node]: its state with what limits remember
    budget: Array  # [node]; NaN where none is enforced
    node: Array  # [choice]
    weight: Array  # [choice]: its probability, given the node
    pair: Array  # [choice]
    projected: Array  # [choice]
    edge_start: Array  # [choice + 1]
    choice: Array  # [edge]
    outcome: Array  # [edge]
    child: Array  # [edge]: a node of the next stage

    def node_start(self) -> Array:
        """[node + 1]: where the edges of each begin."""
        return self.edge_start[np.searchsorted(self.node, np.arange(len(self.state) + 1))]


class Expander:
    """Expands a policy's nodes in a world. In an end state the policy is not asked.

    Attributes:
        lacking: the world's outcomes that were met so far, and that the model does not have.
        has_projections: an environment has replaced some action.
        is_quick: expanding a stage again costs about as much as a pass over its edges.
    """

    def __init__(self, policy: MemoryPolicy, world: World) -> None:
        self.policy, self._world = policy, world
        self._has_memory = bool(policy.places.limits) or not np.isnan(policy.budget)
        self._slots: dict[tuple[int, int], Array] = {}
        self._checked_pairs = np.zeros(len(world.outcomes.pair_control), bool)
        self.lacking: set[int] = set()
        self.has_projections = False
        self.is_quick = policy.is_quick and (world.follow is None or not self._has_memory)

    def expand(self, stage: int, nodes: Nodes) -> tuple[Layer, Nodes]:
        """The layer of these nodes, and the nodes that its children stand for."""
        check_time()
        outcomes, state = self._world.outcomes, self.policy.places.state(nodes.place)
        decisions = self._decisions(stage, nodes, state)
        self.has_projections |= bool(decisions.projected.any())
        pair = self._world_pairs(stage, state[decisions.node], decisions.pair)
        widths = outcomes.outcome_start[pair + 1] - outcomes.outcome_start[pair]
        require_memory(100.0 * widths.sum(), "unrolling the policy", "the number of budgets")
        choice, slot, outcome = outcomes.of_pairs(pair)

        next_state = outcomes.next_state[outcome]
        if not self._has_memory:
            self._find_lacking(decisions.pair, pair)
            reached = Nodes(next_state, np.zeros_like(next_state))
        elif self._world.follow is None:
            reached = self._in_model(stage, nodes, decisions, choice, slot, outcome)
        else:
            reached = self._in_world(stage, nodes, decisions, pair, choice, slot, next_state)
        reached.budget_index[self._world.is_end[next_state]] = 0
        children, child = _distinct(reached)
        layer = Layer(
            state=state,
            place=nodes.place,
            budget=self.budgets(stage, nodes),
            node=decisions.node,
            weight=decisions.weight,
            pair=pair,
            projected=decisions.projected,
            edge_start=np.append(0, np.cumsum(widths)),
            choice=choice,
            outcome=outcome,
            child=child,
        )
        return layer, children

    def budgets(self, stage: int, nodes: Nodes) -> Array:
        """NaN where none is enforced, as in a state that only the world has."""
        budgets = np.full(len(nodes.place), np.nan)
        is_known = nodes.place < len(self.policy.places)
        budgets[is_known] = self.policy.budgets(stage, *nodes.take(is_known))
        return budgets

    def _decisions(self, stage: int, nodes: Nodes, state: Array) -> Decisions:
        is_over = self._world.is_end[state]
        if not is_over.any():
            return self.policy.decide(stage, *nodes)
        over, running = np.flatnonzero(is_over), np.flatnonzero(~is_over)
        waiting = drawn_decisions(over, np.ones(len(over)), np.full(len(over), _OVER))
        if not len(running):
            return waiting
        asked = self.policy.decide(stage, *nodes.take(running))
        asked = asked._replace(node=running[asked.node])
        no_budgets = np.zeros((len(over), asked.next_index.shape[1]), asked.next_index.dtype)
        both = zip(waiting._replace(next_index=no_budgets), asked, strict=True)
        joined = Decisions(*map(np.concatenate, both))
        order = np.argsort(joined.node, kind="stable")
        return Decisions(*(column[order] for column in joined))

    def _world_pairs(self, stage: int, state: Array, model_pair: Array) -> Array:
        problem, outcomes = self.policy.problem, self._world.outcomes
        pair = model_pair
        if self._world.follow is not None:
            control = outcomes_of(problem).pair_control[model_pair]
            pair = pairs_in(outcomes, stage, state, control)
            if (is_missing := (pair < 0) & (model_pair != _OVER)).any():
                x, u = state[is_missing][0], control[is_missing][0]
                raise InputError(
                    f"at stage {stage} the policy applies control {problem.control_labels[u]} in "
                    f"state {problem.state_labels[x]}, for which the world has no outcomes"
                )
        return np.where(model_pair == _OVER, outcomes.pairs_at(stage)[state], pair)

    def _in_model(
        self,
        stage: int,
        nodes: Nodes,
        decisions: Decisions,
        choice: Array,
        slot: Array,
        outcome: Array,
    ) -> Nodes:
        """The node after each edge, where the outcomes are the model's own."""
        place = self.policy.places.after(stage, nodes.place[decisions.node[choice]], outcome)
        if not decisions.next_index.shape[1]:
            return Nodes(place, np.zeros_like(place))
        return Nodes(place, decisions.next_index[choice, slot].astype(np.int64))

    def _in_world(
        self,
        stage: int,
        nodes: Nodes,
        decisions: Decisions,
        pair: Array,
        choice: Array,
        slot: Array,
        next_state: Array,
    ) -> Nodes:
        """The same where each outcome must first be matched with the model's, as a real one is."""
        place = nodes.place[decisions.node[choice]]
        reached = Nodes(place, np.zeros_like(place))
        if not len(edges := np.flatnonzero(decisions.pair[choice] != _OVER)):
            return reached
        slots = self._slot_table(decisions.pair, pair, choice[edges], slot[edges])
        moved = next_nodes(
            self.policy.places,
            stage,
            place[edges],
            decisions,
            choice[edges],
            slots,
            next_state[edges],
        )
        reached.place[edges], reached.budget_index[edges] = moved
        return reached

    def _slot_table(self, model_pair: Array, pair: Array, choice: Array, slot: Array) -> Array:
        """[edge, candidate]: the model's slots that it may have been, padded with -1."""
        _, first, kind = np.unique(model_pair * (pair.max() + 1) + pair, True, True)
        tables = [self._slots_of(model_pair.item(i), pair.item(i)) for i in first]
        begins = np.cumsum([0, *map(len, tables)])
        joined = np.full((begins[-1], max(table.shape[1] for table in tables)), -1)
        for begin, table in zip(begins.tolist(), tables, strict=False):
            joined[begin : begin + len(table), : table.shape[1]] = table
        return joined[begins[kind[choice]] + slot]

    def _slots_of(self, model_pair: int, pair: int) -> Array:
        if model_pair == _OVER:
            return np.empty((0, 1), np.int64)
        if (model_pair, pair) not in self._slots:
            found = self._matched(model_pair, pair)
            table = np.full((len(found), max(1, *map(len, found))), -1)
            for row, slots in zip(table, found, strict=True):
                row[: len(slots)] = slots
            self._slots[model_pair, pair] = table
        return self._slots[model_pair, pair]

    def _find_lacking(self, model_pair: Array, pair: Array) -> None:
        """A policy with no memory needs no matching, but the user should hear of these."""
        if self._world.follow is None:
            return
        for choice in np.flatnonzero((model_pair != _OVER) & ~self._checked_pairs[pair]).tolist():
            self._matched(model_pair.item(choice), pair.item(choice))
        self._checked_pairs[pair] = True

    def _matched(self, model_pair: int, pair: int) -> list[tuple[int, ...]]:
        """For each outcome of the world's pair, the model's slots that it may have been."""
        assert self._world.follow is not None
        matches = self._world.follow(model_pair, pair)
        first = self._world.outcomes.outcome_start.item(pair)
        self.lacking.update(first + j for j, (_, is_surprise) in enumerate(matches) if is_surprise)
        return [slots for slots, _ in matches]


def _distinct(reached: Nodes) -> tuple[Nodes, Array]:
    """The distinct nodes in rising order, and which of them each one is."""
    widest = int(reached.budget_index.max()) + 1
    key = reached.place * widest + reached.budget_index
    if (span := int(key.max()) + 1) > 8 * len(key):
        keys, child = np.unique(key, return_inverse=True)
    else:  # Marking the keys is quicker than sorting them.
        is_reached = np.zeros(span, bool)
        is_reached[key] = True
        keys, child = np.flatnonzero(is_reached), (np.cumsum(is_reached) - 1)[key]
    return Nodes(*np.divmod(keys, widest)), child

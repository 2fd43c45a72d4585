"""How often a policy makes each choice, and what explains the control that it takes."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from planners.report.scales import Scale, of_values, of_words
from riskdp_gym import InputError, RiskMDP
from riskdp_gym.envs.tracker import final_mask
from riskdp_gym.evaluation.exact.graph import Graph
from riskdp_gym.evaluation.exact.recursions import visits
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support.checks import Array, one_of

_SAMPLE = 50_000  # choices on which axes are compared; more would only break near ties
_MOST_PAIRED = 8  # columns among which every pair is tried
_MEMORIES = ("headroom", "visited")  # how the names of memory columns begin


class Occupancy:
    """The choices that the policy makes before the end, as columns.

    Attributes:
        weight: the probability of each; with no horizon, its discounted sum over the stages.
        has_choice: whether its state offers another control.
        memories, names: those of the memory columns, and of all that can be an axis.
    """

    def __init__(self, graph: Graph) -> None:
        self.problem, outcomes = graph.problem, graph.world.outcomes
        running, parts = ~final_mask(self.problem), []
        layers = zip(graph.layers, visits(graph, outcomes.probability), strict=True)
        for stage, (layer, chosen) in enumerate(layers):
            kept = np.flatnonzero((chosen > 0) & running[layer.state[layer.node]])
            node = layer.node[kept]
            state = layer.state[node]
            has_choice = np.diff(outcomes.pairs_at(stage))[state] > 1
            control, stages = outcomes.pair_control[layer.pair[kept]], np.full(len(kept), stage)
            own = chosen[kept], control, state, has_choice, layer.weight[kept] < 1 - 1e-9
            memory = graph.places.columns(stage, layer.place[node])
            parts.append((*own, stages, layer.budget[node], *memory.values()))
        columns = list(map(np.concatenate, zip(*parts, strict=True)))
        self.weight, self.control, self.state, self.has_choice, self.is_drawn = columns[:5]
        self.memories, self.variables = list(memory), _variables(self.problem)
        self._columns = dict(zip(["stage", "budget", *memory], columns[5:], strict=True))
        if is_endless(self.problem):
            del self._columns["stage"]
        if np.isnan(graph.layers[0].budget).all():
            del self._columns["budget"]
        # Of axes that explain equally much, the earlier is chosen.
        names = [*self.variables, *self._columns, "state"]
        self.names = sorted(names, key=lambda name: name != "stage")
        self._scales: dict[str, Scale] = {}

    def scale(self, name: str) -> Scale:
        if name not in self._scales:
            if name == "state":
                labels = np.array(self.problem.state_labels, object)
                self._scales[name] = of_words(name, self.state, labels, self.weight)
            else:
                own = self.variables.get(name)
                values = self._columns[name] if own is None else own[self.state]
                title = "budget left" if name == "budget" else name
                self._scales[name] = of_values(title, values, self.weight)
        return self._scales[name]

    def resolve(self, given: str) -> str:
        """The full name of an axis. A memory column goes by its beginning too."""
        if given in self.names:
            return given
        short = [own for own in self.memories if given and own.startswith(str(given))]
        if len(short := self.memories if given == "memory" else short) == 1:
            return short[0]
        if short:
            return self.best(short, 1)[0]
        return one_of(given, "axis", self.names)

    def unexplained(self, names: Sequence[str]) -> float:
        """The chance that two visits to one cell take different controls: the Gini impurity."""
        rows, weight = self._sample
        key = np.zeros(len(rows), np.int64)
        for name in names:
            own = self.state[rows] if name == "state" else self.scale(name).cell[rows] + 1
            key = key * (own.max() + 1) + own
        cell = np.unique(key, return_inverse=True)[1]
        use = np.unique(cell * self.problem.n_controls + self.control[rows], return_inverse=True)[1]
        agreeing = np.bincount(use, weight)[use] / np.bincount(cell, weight)[cell]
        return round(float(1 - weight @ agreeing / weight.sum()), 9)

    def best(self, options: Sequence[str], count: int, given: Sequence[str] = ()) -> list[str]:
        """The `count` options that, with those `given`, leave least unexplained."""
        if len(options) > _MOST_PAIRED:
            options = sorted(options, key=lambda own: self.unexplained([*given, own]))
        sets = itertools.combinations(options[:_MOST_PAIRED], min(count, len(options)))
        return list(min(sets, key=lambda own: self.unexplained([*given, *own])))

    def left_out(self, shown: Sequence[str]) -> str:
        """In words, what best explains the choices that differ within a cell."""
        others = [own for own in self.names if own not in shown]
        before = self.unexplained(shown)
        # The state says all that its variables do, and explains less to a reader.
        for options in ([own for own in others if own != "state"], others):
            best = self.best(options, 1, shown)
            if self.unexplained([*shown, *best]) < 0.9 * before:
                return best[0]
        if self.is_drawn.any():
            return "a coin"
        binned = [own for own in shown if self.scale(own).is_binned]
        return f"exact {binned[0]}" if binned else "several things"

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """Choices and their weights: all, or some at even steps of the cumulative weight."""
        if len(self.weight) <= _SAMPLE:
            return np.arange(len(self.weight)), self.weight
        total = np.cumsum(self.weight)
        marks = (np.arange(_SAMPLE) + 0.5) * total[-1] / _SAMPLE
        return np.unique(np.searchsorted(total, marks), return_counts=True)


def require_axes(problem: RiskMDP, names: Sequence[str]) -> None:
    """Refuse, before planning, the names that no policy for this problem could have."""
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError(f"a policy map has two different axes, not {', '.join(names)}")
    known = [*["stage"] * (not is_endless(problem)), *_variables(problem), "budget", "state"]
    for name in names:
        if not name.startswith(_MEMORIES):
            one_of(name, "axis", [*known, "memory"])


def _variables(problem: RiskMDP) -> dict[str, Array]:
    taken = "stage", "budget", "state"
    return {name + " (variable)" * (name in taken): own for name, own in problem.variables.items()}

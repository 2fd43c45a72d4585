"""What a validation says about single pairs and outcomes."""

import numpy as np

from riskdp_gym.evaluation.graph import EdgeLaw, Graph, Layer
from riskdp_gym.evaluation.recursions import nested_risk, visits
from riskdp_gym.support.checks import Array

_NAMED_PAIRS = 10


def most_needed(graph: Graph, counts: Array, lowest: EdgeLaw, highest: EdgeLaw) -> tuple[str, ...]:
    """Ranked by how often a pair is used, times how far its plausible laws move the mean of z."""
    outcomes = graph.world.outcomes
    widths, totals = (
        np.diff(outcomes.outcome_start),
        np.add.reduceat(counts, outcomes.outcome_start[:-1]),
    )
    chosen = visits(graph, (counts + 0.5) / np.repeat(totals + 0.5 * widths, widths))
    need, moves = np.zeros(len(widths)), {}

    def recording(layer: Layer, z: Array) -> Array:
        law = highest(layer, z)
        moves[id(layer)] = np.bincount(layer.choice, (law - lowest(layer, z)) * z)
        return law

    nested_risk(graph, recording)
    for layer, own in zip(graph.layers, chosen, strict=True):
        np.add.at(need, layer.pair, own * moves[id(layer)])
    ranked = np.argsort(-need, kind="stable")[: min(_NAMED_PAIRS, int((need > 0).sum()))]
    return tuple(f"{_pair_name(graph, pair)} ({totals[pair]:,} steps)" for pair in ranked)


def _pair_name(graph: Graph, pair: int) -> str:
    problem, outcomes = graph.problem, graph.world.outcomes
    table = np.searchsorted(outcomes.pair_start[:, 0], pair, side="right") - 1
    state = np.searchsorted(outcomes.pair_start[table], pair, side="right") - 1
    when = f" at stage {np.argmax(outcomes.stage_table == table)}" * (len(outcomes.pair_start) > 1)
    control = problem.control_labels[outcomes.pair_control[pair]]
    return f"control {control} in state {problem.state_labels[state]}{when}"


def outcome_name(graph: Graph, outcome: int, how_often: str) -> str:
    outcomes = graph.world.outcomes
    pair = int(np.searchsorted(outcomes.outcome_start, outcome, side="right")) - 1
    state, _, cost, risk_cost = (column[outcome] for column in outcomes.columns())
    return (
        f"{_pair_name(graph, pair)} leads to {graph.problem.state_labels[state]} at cost "
        f"{cost:.6g} and risk cost {risk_cost:.6g} ({how_often})"
    )

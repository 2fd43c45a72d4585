"""What a validation says about single pairs and outcomes."""

import numpy as np

from riskdp_gym.evaluation.exact.graph import EdgeLaw, Graph, Layer
from riskdp_gym.evaluation.exact.recursions import nested_risk
from riskdp_gym.evaluation.validation.evidence import expected_visits
from riskdp_gym.evaluation.validation.tally import Tally
from riskdp_gym.model.horizon import is_endless
from riskdp_gym.support.checks import Array

_NAMED_PAIRS = 10


def most_needed(
    graph: Graph, tally: Tally, laws: tuple[EdgeLaw, EdgeLaw], lacks_evidence: bool
) -> tuple[str, ...]:
    """Ranked by how often a pair is used, times how far its plausible laws move the mean of z.

    Where the verdict `lacks_evidence`, its visits for each observed step count as much.
    """
    (lowest, highest), used = laws, expected_visits(graph, tally)
    totals = graph.world.outcomes.pair_sums(tally.counts)
    moves, uses = np.zeros((2, len(totals)))

    def recording(layer: Layer, z: Array) -> Array:
        law = highest(layer, z)
        if is_endless(graph.problem):  # Only the last pass, at the fixed point, counts.
            moves[:] = 0
        np.add.at(moves, layer.pair, np.bincount(layer.choice, (law - lowest(layer, z)) * z))
        return law

    nested_risk(graph, recording)
    for layer in graph.layers:
        np.add.at(uses, layer.pair, 1)
    parts = used * moves / uses.clip(1), lacks_evidence * used / (totals + 1)
    need = sum(part / (part.max() or 1) for part in parts)
    ranked = np.argsort(-need, kind="stable")[: min(_NAMED_PAIRS, np.count_nonzero(need > 0))]
    return tuple(f"{pair_name(graph, pair)} ({totals[pair]:,} steps)" for pair in ranked)


def pair_name(graph: Graph, pair: int) -> str:
    problem, outcomes = graph.problem, graph.world.outcomes
    table = outcomes.table_of(pair)
    state = np.searchsorted(outcomes.pair_start[table], pair, side="right") - 1
    when = f" at stage {np.argmax(outcomes.stage_table == table)}" * (len(outcomes.pair_start) > 1)
    control = problem.control_labels[outcomes.pair_control[pair]]
    return f"control {control} in state {problem.state_labels[state]}{when}"


def outcome_name(graph: Graph, outcome: int, reached: int) -> str:
    outcomes = graph.world.outcomes
    pair = outcomes.pair_of(outcome)
    return (
        f"{pair_name(graph, pair)} leads to {graph.world.labels[reached]} at cost "
        f"{outcomes.cost[outcome]:.6g} and risk cost {outcomes.risk_cost[outcome]:.6g}"
    )


def lacking_outcomes(graph: Graph) -> tuple[str, ...]:
    """In a world whose probabilities are known."""
    outcomes = graph.world.outcomes
    return tuple(
        f"{outcome_name(graph, o, outcomes.next_state[o])} "
        f"(probability {outcomes.probability[o]:.3g})"
        for o in graph.lacking
    )


def noise_remarks(graph: Graph, tally: Tally) -> list[str]:
    """What noise on the costs did to the outcomes that the policy can meet."""
    met = np.unique(np.concatenate([layer.outcome for layer in graph.layers]))
    remarks = []
    if tally.cost_error[met].any():
        remarks.append("The costs differ from the model's, so their interval is approximate.")
    if len(hidden := met[tally.is_hidden[met]]):
        pair = graph.world.outcomes.pair_of(hidden[tally.counts[hidden].argmax()])
        remarks.append(
            f"Some steps do not show their risk cost, as with {pair_name(graph, pair)}, so the "
            "interval allows for every outcome that fits. Give it as info['cost'], or in a column."
        )
    return remarks

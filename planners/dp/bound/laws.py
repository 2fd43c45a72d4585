"""Pairs that share a law, and so share the work of a backup.

Two pairs share a law if their measures, next states and probabilities agree, and their risk costs
differ by a constant. Their frontiers are then one curve, shifted: costs count only by their mean.
"""

from typing import NamedTuple

import numpy as np

from riskdp_gym.model.dynamics import Dynamics
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support.checks import Array, read_only


class Laws(NamedTuple):
    """The laws of one stage, whose pairs are numbered from 0."""

    pair: Array  # [law]: its first pair
    state: Array  # [law]: that pair's state
    slot: Array  # [law + 1]: the outcomes of all earlier laws
    of_pair: Array
    pair_state: Array
    mean_cost: Array  # [pair]
    shift: Array  # [pair]: its risk costs are at least those of its law plus this


class StageLaws:
    """Each stage's own dynamics and laws, found once for all stages that have the same."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._known: dict[tuple[int, bytes], tuple[Dynamics, Laws]] = {}

    def __getitem__(self, stage: int) -> tuple[Dynamics, Laws]:
        outcomes, index = self._dynamics.outcomes, self._dynamics.measure_index
        measures = index[min(stage, len(index) - 1)]
        key = int(outcomes.pairs_at(stage)[0]), measures.tobytes()
        if key not in self._known:
            own = Outcomes(*map(read_only, outcomes.at(stage)))
            self._known[key] = self._dynamics._replace(outcomes=own), _find_laws(own, measures)
        return self._known[key]


def _find_laws(outcomes: Outcomes, measures: Array) -> Laws:
    first, widths = outcomes.outcome_start[:-1], np.diff(outcomes.outcome_start)
    state, d = outcomes.pair_states(), outcomes.risk_cost
    spread = d - np.repeat(d[first], widths)
    # Constants added to risk costs leave rounding behind, which must not tell laws apart.
    digits, exponent = np.frexp(np.where(np.abs(spread) > 1e-12 * np.abs(d), spread, 0.0))
    columns = outcomes.next_state, outcomes.probability, np.ldexp(digits.round(9), exponent)
    text = np.column_stack(columns).tobytes()
    ends = (24 * outcomes.outcome_start).tolist()
    measure = measures[np.minimum(state, len(measures) - 1)].tolist()
    numbers: dict[tuple[int, bytes], int] = {}
    of_pair = np.array(
        [
            numbers.setdefault((own, text[begin:end]), len(numbers))
            for own, begin, end in zip(measure, ends, ends[1:], strict=False)
        ]
    )
    pair = np.unique(of_pair, return_index=True)[1]
    twin = np.arange(len(d)) + np.repeat(first[pair[of_pair]] - first, widths)
    shift = np.minimum.reduceat(d - d[twin], first)
    slot = np.append(0, np.cumsum(widths[pair]))
    return Laws(pair, state[pair], slot, of_pair, state, outcomes.pair_means(outcomes.cost), shift)

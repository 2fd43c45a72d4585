"""What a problem that was counted from steps remembers of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from riskdp_gym.errors import InputError
from riskdp_gym.model.outcomes import OutcomeRows
from riskdp_gym.model.stages import ANY_STAGE, StageData, StagedRows
from riskdp_gym.support.checks import Array, float_array, listed, read_only
from riskdp_gym.support.notes import note

NOISY_COLUMNS = ("cost", "risk_cost", "reward")

_SAME_SHARE = 1e-6  # a spreadsheet may have rounded the probabilities


class Estimate(NamedTuple):
    """An outcome's count is its probability times the steps of its pair.

    A noisy `cost` is the mean of those observed. A noisy `risk_cost` is the upper edge of a bin,
    which reaches down to the next lower one of the same pair and next state. `reward` stands for
    both, where they were one column.
    """

    totals: Array  # [pair of all the data]; 0 if it was not estimated
    noisy: tuple[str, ...]

    def counts(self, data: StageData, staged: StagedRows) -> Array:
        """For `data.rows()`."""
        rows = OutcomeRows(*staged.rows)
        pair = _pairs(data, rows, staged.stage)
        return np.rint(rows.probability * self.totals[pair] * (pair >= 0)).astype(np.int64)


def estimate_of(
    staged: StagedRows, data: StageData, states: Sequence[str], controls: Sequence[str]
) -> Estimate | None:
    """From the checked rows that `data` were assembled from."""
    noisy = noisy_names(staged.noisy)
    if staged.counts is None and not noisy:
        return None
    rows = OutcomeRows(*staged.rows)
    counts = 0.0 * rows.state if staged.counts is None else float_array(staged.counts, "counts")
    is_whole = (counts >= 0) & (counts < 2**53) & (counts == np.floor(counts))
    if counts.shape != rows.state.shape or not is_whole.all():
        raise InputError(
            f"the counts must be a whole number from 0 up for each of {len(rows.state)} outcomes"
        )
    stage = 0 * rows.state if staged.stage is None else staged.stage
    keys = np.column_stack([stage, rows.state, rows.control])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    total = np.bincount(group, counts)[group]
    is_off = np.abs(counts - total * rows.probability) > _SAME_SHARE * total
    if is_off.any():
        edited = zip(rows.state[is_off], rows.control[is_off], strict=True)
        names = list(dict.fromkeys(f"{controls[u]} in {states[x]}" for x, u in edited))
        note(
            f"the probabilities of {listed(names, 5)} are not the shares of their counts, so they "
            "are taken as known, and those counts were dropped"
        )
        total[np.isin(group, group[is_off])] = 0
    # Stages whose shares happen to agree have one table, which is as sure as the thinnest of them.
    pair, totals = (
        _pairs(data, rows, staged.stage),
        np.full(len(data.outcomes.pair_control), np.inf),
    )
    np.minimum.at(totals, pair[pair >= 0], total[pair >= 0])
    return Estimate(read_only(np.where(totals < np.inf, totals, 0).astype(np.int64)), noisy)


def noisy_names(given: Any) -> tuple[str, ...]:
    names = list(given) if isinstance(given, list | tuple | set) else [given]
    names = ["_".join(name.lower().split()) if isinstance(name, str) else None for name in names]
    if not set(names) <= set(NOISY_COLUMNS):
        raise InputError(f"noisy columns can be {', '.join(NOISY_COLUMNS)}, not {given!r}")
    return tuple(name for name in NOISY_COLUMNS if name in names)


def _pairs(data: StageData, rows: OutcomeRows, stage: Array | None) -> Array:
    """The pair of each row, or -1."""
    given = data.outcomes
    if stage is None:
        return given.find_pairs(0, rows.state, rows.control)
    count = len(given.stage_table)
    tables = np.append(given.stage_table, max(data.later, 0))
    stage = np.where(stage == ANY_STAGE, count, stage)
    return given._replace(stage_table=tables).find_pairs(stage, rows.state, rows.control)

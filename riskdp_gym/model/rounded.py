"""Probabilities that miss a sum of 1 only because they were rounded to a few digits."""

import math
from collections.abc import Sequence

import numpy as np

from riskdp_gym.model.outcomes import OutcomeRows
from riskdp_gym.risk.base import SUM_TOLERANCE
from riskdp_gym.support.checks import Array
from riskdp_gym.support.notes import note

MOST_OFF = 0.01 + 1e-12


def unrounded(
    rows: OutcomeRows, stage: Array | None, states: Sequence[str], controls: Sequence[str]
) -> OutcomeRows:
    """Scale such pairs to 1, with a note: three times 0.333, but not 0.8 and 0.199."""
    key = rows.state * len(controls) + rows.control
    key = (
        key if stage is None else np.unique(stage, return_inverse=True)[1] * (np.ptp(key) + 1) + key
    )
    pair, p = np.unique(key, return_inverse=True)[1], rows.probability
    total = np.bincount(pair, p)
    with np.errstate(all="ignore"):
        off = np.abs(total - 1)
        if not ((off > SUM_TOLERANCE) & (off <= MOST_OFF)).any():
            return rows
        half_unit, count = np.zeros(len(total)), np.bincount(pair, p > 0)
        for digits in range(5, 1, -1):
            fits = np.bincount(pair, np.abs(p - p.round(digits)) > 1e-12) == 0
            half_unit[fits] = 0.5 * math.pow(10, -digits)
    is_rounded = (off > SUM_TOLERANCE) & (off <= MOST_OFF) & (off < count * half_unit - 1e-12)
    is_rounded = is_rounded[pair] & (rows.state >= 0) & (rows.state < len(states))
    is_rounded &= (rows.control >= 0) & (rows.control < len(controls))
    if is_rounded.any():
        row, others = is_rounded.argmax(), len(np.unique(pair[is_rounded])) - 1
        note(
            f"state {states[rows.state[row]]}, control {controls[rows.control[row]]}: the "
            f"probabilities sum to {total[pair[row]]:.6g}, which rounding explains, so they were "
            "scaled to sum to 1" + f", as were those of {others:,} more pairs" * (others > 0)
        )
    return rows._replace(probability=p / np.where(is_rounded, total[pair], 1))

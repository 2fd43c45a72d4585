"""Statistics of the episodes' totals."""

import numpy as np

from riskdp_gym import CVaR
from riskdp_gym.support.checks import Array

QUANTILES, TAIL = (0.05, 0.25, 0.5, 0.75, 0.95), 0.05


def tail_mean(totals: Array) -> float:
    """The CVaR of the totals."""
    return CVaR(TAIL).value(totals, np.full(len(totals), 1 / len(totals)))


def summarise(totals: Array) -> dict[str, float]:
    levels = zip(QUANTILES, np.quantile(totals, QUANTILES).tolist(), strict=True)
    quantiles = {f"quantile_{100 * level:g}": value for level, value in levels}
    return {"mean": float(totals.mean()), **quantiles, "cvar_5": tail_mean(totals)}

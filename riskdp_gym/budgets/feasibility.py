"""The one feasibility test, shared by the planner, the environment and the evaluator.

An action is feasible when rho(d + r') <= risk_limit(budget, risk_scale(...)). The tolerance comes
from the numbers in that test alone, and not from r', so lowering r' never makes an action fail.
"""

import numpy as np

from riskdp_gym.model.dynamics import outcome_span
from riskdp_gym.model.outcomes import Outcomes
from riskdp_gym.support.checks import Array
from riskdp_gym.support.compiled import inlined

TOLERANCE = 1e-9
"""How far a risk may pass its budget at one stage, relative to the magnitudes in the test."""

TIE = 1e-12
"""Sums that differ by less than this share of their terms' magnitudes count as equal."""


@inlined
def risk_scale(outcomes: Outcomes, pair: int, next_least_risk: Array) -> float:
    """The size of the terms in a pair's risk, which can far exceed the risk when they cancel."""
    first, count = outcome_span(outcomes, pair)
    scale = 0.0
    for o in range(first, first + count):
        terms = abs(outcomes.risk_cost[o]) + abs(next_least_risk[outcomes.next_state[o]])
        scale += outcomes.probability[o] * terms
    return scale


@inlined
def risk_limit(budget: float, scale: float) -> float:
    """The largest risk that counts as within `budget`."""
    return budget + TOLERANCE * np.maximum(abs(budget), scale)


risk_limits = risk_limit.py_func  # type: ignore[attr-defined]
"""The same function, for Python and its arrays."""

"""Lemma III.1 of the paper, on the compiled backup itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riskdp_gym as rg
from planners.dp.backup.stage import node_limits
from planners.dp.bellman import bellman_operator
from planners.dp.curves import make_curves
from riskdp_gym.budgets.grid import lists_of
from tests.support import MEASURES, small_problem


@pytest.mark.parametrize("risk", MEASURES)
@given(seed=st.integers(0, 10_000), shift=st.floats(-10, 10))
def test_the_operator_is_monotone_shifts_and_does_not_expand(risk, seed, shift):
    problem, rng = small_problem(seed, risk), np.random.default_rng(seed)
    grid = rg.Grid.uniform(problem, 12, "wide")
    start, budget = lists_of(grid).at(1)

    def falling():
        return np.concatenate([np.sort(rng.normal(size=size))[::-1] for size in np.diff(start)])

    with bellman_operator(problem, "", node_limits(None), 1, False) as bellman:

        def apply(values):
            return bellman(0, *lists_of(grid).at(0), make_curves(start, budget, values)).cost

        one, other = falling(), falling()
        assert (apply(np.minimum(one, other)) <= apply(one) + 1e-10).all()
        assert apply(one + shift) == pytest.approx(apply(one) + shift, abs=1e-10)
        assert np.abs(apply(one) - apply(other)).max() <= np.abs(one - other).max() + 1e-10

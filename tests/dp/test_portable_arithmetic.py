"""The stand-ins for NumPy's and BLAS's functions give what those give, up to rounding."""

import numpy as np
import pytest

from planners.dp.search.occupancy import Occupancy
from riskdp_gym.support import portable


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "sinh", "cbrt"])
@pytest.mark.parametrize("shape", [(0,), (50,), (4, 3)])
def test_elementary_functions(name, shape):
    values = np.random.default_rng(0).uniform(1e-9, 30, shape).T
    expected = getattr(np, name)(values)
    np.testing.assert_allclose(getattr(portable, name)(values), expected, rtol=1e-14, strict=True)


def test_power_broadcasts_and_gives_floats():
    powers = portable.power([2, 3], np.arange(-1, 2)[:, None])
    np.testing.assert_allclose(powers, [[1 / 2, 1 / 3], [1, 1], [2, 3]], rtol=1e-15)


@pytest.mark.parametrize(
    "shapes", [(3, 3), ((3, 3), 3), (3, (3, 3)), ((2, 3, 3), 3), (3, (2, 3, 3)), (0, 0)]
)
def test_dot(shapes):
    rng = np.random.default_rng(0)
    left, right = (rng.random(shape) for shape in shapes)
    np.testing.assert_allclose(portable.dot(left, right), left @ right, rtol=1e-14, strict=True)


def test_visits_count_in_nearby_bins_and_keep_their_mass():
    occupancy = Occupancy(np.array([True, True]))
    # The second state is visited in its first bin and in its last.
    occupancy.add(np.array([1, 1]), np.array([0.0, 1.0]), np.array([0.25, 0.5]))
    unvisited, visited = occupancy.masses(everywhere=0.0)
    weights = (1 + np.arange(len(visited)) ** 2 / 2) ** -1.5
    weights /= weights.sum()
    assert not unvisited.any()
    np.testing.assert_allclose(visited, 0.25 * weights + 0.5 * weights[::-1], rtol=1e-13)

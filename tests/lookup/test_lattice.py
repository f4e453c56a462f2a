import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linprog

from gridhelm.lookup.lattice import Lattice

rising = st.lists(st.integers(-50, 50), min_size=2, max_size=4, unique=True).map(sorted)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(rising, min_size=1, max_size=5), st.data())
def test_weights_are_convex_and_agree_with_scipy_on_a_sum_of_curves(axes, data):
    point = [data.draw(st.floats(values[0], values[-1])) for values in axes]
    lattice = Lattice(axes)
    nodes, weights = lattice.simplex(point)
    coordinates = lattice.coordinates()
    assert len(nodes) <= len(axes) + 1
    assert weights.min() > 0
    assert weights @ coordinates[nodes] == pytest.approx(point, abs=1e-6)
    # Simplex and multilinear interpolation coincide where a function has no cross terms.
    values = np.sin(coordinates).sum(axis=1)
    peer = RegularGridInterpolator(axes, values.reshape([len(axis) for axis in axes]))
    assert weights @ values[nodes] == pytest.approx(peer([point])[0], abs=1e-6)


def test_the_simplex_is_the_one_that_a_linear_program_finds():
    # Kuhn's triangulation gives the convex envelope of a submodular function.
    lattice = Lattice([[0, 1]] * 4)
    corners = lattice.coordinates()
    values = np.sqrt(corners @ [1, 2, 3, 4])
    for point in np.random.default_rng(1).random((10, 4)):
        envelope = linprog(values, A_eq=np.vstack([corners.T, np.ones(16)]), b_eq=[*point, 1])
        nodes, weights = lattice.simplex(point)
        assert weights @ values[nodes] == pytest.approx(envelope.fun)


def test_a_point_just_outside_is_extrapolated_and_one_far_outside_is_not():
    lattice = Lattice([[0, 10, 20], [0, 1]])
    nodes, weights = lattice.simplex([21, -0.1])
    assert weights @ lattice.coordinates()[nodes] == pytest.approx([21, -0.1])
    assert lattice.simplex([24, 0.5]) is None
    assert lattice.simplex([np.nan, 0.5]) is None

from fractions import Fraction

import numba
import numpy as np
import pytest
import rational
from hypothesis import given
from hypothesis import strategies as st
from support import lattice

from dtl_dist.numerics.geometry.determinants import quick_sphere, quick_volumes
from dtl_dist.numerics.geometry.exact import determinant, dim_of
from dtl_dist.numerics.geometry.ordering import curve_order, distinct_sites


@numba.njit
def evaluate(corners, query):
    exact = determinant(corners[1:], corners[0], 1e-11), determinant(corners, query, 1e-11)
    return exact, quick_volumes(corners, corners[0]), quick_sphere(corners, query)


def assert_exact(points):
    dim_of(points)
    p, rows = points.shape[1], tuple(map(tuple, points.tolist()))
    exact, (volumes, volume_doubt), sphere = evaluate(rows[:-1], rows[-1])
    integers, scale = rational.as_integers(points)
    truths = (
        Fraction(rational.volume(integers[:-1]), scale**p),
        Fraction(rational.power(integers[:-1], integers[-1]), scale ** (p + 2)),
    )
    for (mantissa, exponent), (estimate, squared_error), truth in zip(
        exact, [(volumes[0], volume_doubt), sphere], truths, strict=True
    ):
        assert abs(Fraction(mantissa) * Fraction(2) ** exponent - truth) <= abs(truth) / 10**10
        if np.isfinite([estimate, squared_error]).all():
            assert (Fraction(estimate) - truth) ** 2 <= Fraction(squared_error)


@pytest.mark.parametrize("p", [1, 2, 3, 5])
@given(data=st.data())
def test_any_finite_coordinates(p, data):
    numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-3, 3).map(float)
    assert_exact(np.reshape(data.draw(st.lists(numbers, min_size=p * (p + 2), max_size=p * (p + 2))), (-1, p)))


@pytest.mark.parametrize("p", [2, 3, 5])
@pytest.mark.parametrize(("step", "offset"), [(1, 0), (2**20 + 1, 0), (0.1, 0), (0.01, 5e6), (1e-160, 0), (1e70, 1)])
def test_ties_and_near_ties(p, step, offset):
    rng = np.random.default_rng(p)
    for _ in range(60):
        points = rng.integers(1, 3, (p + 2, p)) * float(step) + offset
        assert_exact(points)
        points[rng.integers(p + 2), 0] *= 1 + 2.0**-52
        assert_exact(points)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 6])
def test_the_curve_moves_one_cell_at_a_time(p):
    cells = lattice(*[8 if p < 5 else 4] * p)
    assert (np.abs(np.diff(cells[curve_order(cells)], axis=0)).sum(axis=1) == 1).all()


@given(st.lists(st.tuples(*[st.sampled_from([0.0, 1e-300, 1e-20, 2e-20, 1.0, -1e300])] * 2), min_size=1, max_size=200))
def test_distinct_sites_group_rows_in_order(rows):
    points = np.array(rows)
    sites, order, starts = distinct_sites(points)
    assert len(sites) == len(set(rows))
    for site, group in zip(sites, np.split(order, starts[1:-1]), strict=True):
        assert group.tolist() == np.flatnonzero((points == site).all(axis=1)).tolist()

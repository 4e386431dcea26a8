"""What cutting lines costs, counted in bytes and in searches, and its limits."""

import tracemalloc

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import uniform

import dtl_dist as dtl
from dtl_dist.errors import TooLargeError
from dtl_dist.numerics.geometry.lines.near import PointIndex
from dtl_dist.numerics.geometry.nearest import SiteTree


def stack(count):
    return [[(0, a), (1, a)] for a in (np.arange(count) + 0.5) / count]


@given(st.integers(0, 10**6))
def test_an_index_that_grows_finds_the_nearest_of_all_its_points(seed):
    rng = np.random.default_rng(seed)
    index = PointIndex(np.empty((0, 2)))
    for size in rng.integers(3, 4 ** rng.integers(1, 6, 8)):
        index.add(rng.random((size, 2)))
    queries = rng.random((20, 2))
    np.testing.assert_array_equal(index.within(queries, np.inf, 3), np.argsort(cdist(queries, index.points))[:, :3])


def test_nine_million_crossings_are_refused_before_they_are_listed():
    X = uniform(200)
    lines = shapely.linestrings(np.concatenate([stack(3000), np.flip(stack(3000), axis=2)]))
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match="as they cross so often"):
            dtl.DTLRegressor(lam=0).fit(X, X[:, 0], breaklines=lines)
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


def test_a_stack_of_lines_takes_searches_in_proportion_to_its_vertices(monkeypatch):
    X = uniform(200)
    searches = []
    improve = SiteTree.improve

    def counted(tree, queries, *others):
        searches.append(len(queries))
        improve(tree, queries, *others)

    monkeypatch.setattr(SiteTree, "improve", counted)
    each = []
    for count in (50, 200):
        searches.clear()
        mesh = dtl.DTLRegressor(lam=0).fit(X, X[:, 0], breaklines=shapely.linestrings(stack(count))).mesh_
        each.append(sum(searches) / len(mesh.points))
    assert each[1] < 2 * each[0]

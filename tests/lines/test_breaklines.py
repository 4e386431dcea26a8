"""Breaklines, against the lines as they were drawn, the true ground, and the exact check of the mesh."""

import pickle
import warnings

import dask.config
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import LineString, Point, Polygon
from support import by_site, lattice, rmse, same_mesh, shuffled, uniform
from terrains import awkward_lines

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError, TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore::dtl_dist.errors.DataWarning")
CREST = np.array([[0.35, 0.0], [0.6, 1.0]])


def across(X):
    return X[:, 0] - 0.35 - 0.25 * X[:, 1]


def bank(X):
    return 5 + 0.5 * X[:, 1] + np.where(across(X) < 0, 0.3 * across(X), -4 * across(X))


def noisy_bank(seed, count=500):
    X = uniform(count, 2, seed)
    return X, bank(X) + 0.03 * np.random.default_rng(seed).standard_normal(count)


def with_heights(places, heights):
    return LineString(np.column_stack([places, np.broadcast_to(heights, len(places))]))


def disc(radius, height, centre=(0.5, 0.5)):
    return shapely.force_3d(Point(centre).buffer(radius), height)


def lake_with_island(count=3000):
    X = uniform(count, 2, 3)
    radius = np.hypot(*(X - 0.5).T)
    ground = 2 + np.where(radius < 0.1, 8 * (0.1 - radius), 4 * np.maximum(radius - 0.3, 0))
    lake = Polygon(disc(0.3, 2).exterior, [disc(0.1, 2).exterior])
    return X, ground + 0.02 * np.random.default_rng(0).standard_normal(count), lake


def assert_edges_cover(mesh, shapes, hull, tolerance):
    """Every place on a line is on an edge that lies along the lines. One without heights ends at the hull."""
    drawn = shapely.multilinestrings([each.boundary if each.area else each for each in shapes])
    points, simplices = np.asarray(mesh.points), np.asarray(mesh.simplices)
    is_on = shapely.distance(shapely.points(points), drawn) <= tolerance
    edges = np.concatenate([simplices[:, pair] for pair in ([0, 1], [1, 2], [2, 0])])
    ends = points[edges[is_on[edges].all(axis=1)]]
    along = shapely.multilinestrings(ends[shapely.distance(shapely.points(ends.mean(axis=1)), drawn) <= tolerance])
    used = [each if each.has_z else each.intersection(hull) for each in shapes]
    places = shapely.points(shapely.get_coordinates(shapely.segmentize(used, drawn.length / 1500)))
    assert shapely.distance(places, along).max() <= 2 * tolerance


@pytest.mark.parametrize("seed", [11, 12, 13])
def test_a_bank_is_exact_on_its_line_and_far_better_near_it(seed):
    X, y = noisy_bank(seed)
    queries = 0.03 + 0.94 * uniform(20_000, 2, 99)
    queries = queries[np.abs(across(queries)) < 0.03]
    on_line = CREST[0] + np.linspace(0, 1, 333)[:, None] * (CREST[1] - CREST[0])
    without = rmse(dtl.DTLRegressor().fit(X, y).predict(queries), bank(queries))

    held = dtl.DTLRegressor().fit(X, y, breaklines=with_heights(CREST, bank(CREST)))
    np.testing.assert_allclose(held.predict(on_line), bank(on_line), rtol=0, atol=1e-12)
    assert rmse(held.predict(queries), bank(queries)) < 0.5 * without
    free = dtl.DTLRegressor().fit(X, y, breaklines=[LineString(CREST)])
    assert rmse(free.predict(queries), bank(queries)) < 0.5 * without


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"lam": 30}, {"loss": "absolute"}, {"rescale": True}])
def test_a_lake_is_flat_and_its_island_stands(options):
    X, y, lake = lake_with_island()
    flooded = shapely.contains_xy(lake, *X.T).sum()
    with pytest.warns(DataWarning, match=f"{flooded} readings are displaced"):
        model = dtl.DTLRegressor(tile_size=700, **options).fit(X, y, breaklines=lake)
    queries = uniform(5000, 2, 4)
    water = queries[shapely.contains_xy(lake, *queries.T)]
    np.testing.assert_allclose(model.predict(water), 2, rtol=0, atol=1e-12)
    np.testing.assert_allclose(model.gradient(water), 0, atol=1e-9)
    assert model.predict([[0.5, 0.5]])[0] > 2.55


def test_neither_the_penalty_nor_a_patch_reaches_across_a_line():
    X = uniform(3000, 2, 1)
    y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1])
    line = with_heights(np.array([[0.5, -0.1], [0.5, 1.1]]), 0.0)
    model = dtl.DTLRegressor(lam=5, interpolation="smooth").fit(X, y, breaklines=line)
    queries = np.column_stack([np.linspace(0.45, 0.5, 500), uniform(500, 1)[:, 0] * 0.8 + 0.1])
    before = model.predict(queries)
    altered = pickle.loads(pickle.dumps(model))
    tiles = altered._model.tiles
    arrays = tiles.read_many(["psi", "observed", "creased"], 0)
    tiles.write(0, arrays | {"psi": arrays["psi"] + 9 * (tiles.read("points", 0)[:, :1] > 0.5)})
    np.testing.assert_array_equal(altered.predict(queries), before)
    assert not np.allclose(altered.predict(1 - queries), model.predict(1 - queries))

    options = {"lam": 0.5, "curvature": "paper", "max_iter": 300, "tol": 0}
    left = [dtl.DTLRegressor(**options).fit(X, side * X[:, 0], breaklines=line) for side in (0 * y, X[:, 0] > 0.5)]
    assert np.abs(left[1].predict(queries)).max() < 0.01


@pytest.mark.slow
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 5e6]))
def test_awkward_lines_are_edges_of_an_exact_mesh_on_any_tiles(seed, is_lattice, origin):
    rng = np.random.default_rng(seed)
    X = lattice(21, 21) / 20 if is_lattice else rng.random((400, 2))
    drawn = awkward_lines(rng, X)
    y = X[:, 0] - 2 * X[:, 1] + 0.05 * rng.standard_normal(len(X))
    shapes = [
        with_heights(origin + 100 * each, each[:, 0] - 2 * each[:, 1])
        if rng.random() < 0.5
        else LineString(origin + 100 * each)
        for each in drawn
    ]
    X = origin + 100 * X
    options = {"lam": 2, "max_iter": 20, "tol": 1e9}
    one = dtl.DTLRegressor(**options).fit(X, y, breaklines=shapes)
    one.mesh_.validate()
    assert_edges_cover(one.mesh_, shapes, shapely.multipoints(X).convex_hull, 1e-3 if origin else 1e-5)
    many = dtl.DTLRegressor(tile_size=150, **options).fit(*shuffled(X, y), breaklines=shapely.reverse(shapes[::-1]))
    assert same_mesh(one.mesh_, many.mesh_)
    np.testing.assert_array_equal(by_site(one), by_site(many))


def test_a_default_fit_has_the_same_bits_on_a_cluster_of_many_tiles(client, tmp_path):
    X, y, lake = lake_with_island(5000)
    lines = [lake, LineString([[0, 0.1], [1, 0.15]]), with_heights(np.array([[0.05, 0.9], [0.9, 0.95]]), [3, 3.2])]
    queries = 1.2 * uniform(3000, 2, 8) - 0.1
    many = dtl.DTLRegressor(tile_size=600, store=tmp_path / "model", client=client, outside="extrapolate")
    many.fit(*shuffled(X, y), breaklines=lines).mesh_.validate()
    with dask.config.set(scheduler="sync"), client.as_current():
        one = dtl.DTLRegressor(outside="extrapolate", n_jobs=1).fit(X, y, breaklines=lines)
    np.testing.assert_array_equal(many.predict(queries, return_std=True), one.predict(queries, return_std=True))
    np.testing.assert_array_equal(many.gradient(queries), one.gradient(queries))


def test_a_line_without_heights_takes_them_from_the_readings_at_lam_0():
    X = uniform(800, 2, 2)
    model = dtl.DTLRegressor(lam=0).fit(X, bank(X), breaklines=LineString(CREST))
    np.testing.assert_allclose(model.predict(X), bank(X), atol=1e-12)
    on_line = CREST[0] + np.linspace(0.1, 0.9, 50)[:, None] * (CREST[1] - CREST[0])
    assert np.abs(model.predict(on_line) - bank(on_line)).max() < 0.02


def test_a_line_may_pass_within_rounding_of_a_site_at_the_cost_of_few_vertices():
    X = np.vstack([uniform(400), [[0.3, 0.5 + 1e-12], [0.6, 0.5 + 1e-16]]])
    lines = [
        LineString([[0, 0.5], [1, 0.5]]),
        LineString([[0.013, 0.2], [0.9, 0.2]]),
        LineString([[0, 0.200001], [1, 0.200001]]),
    ]
    assert len(dtl.DTLRegressor(lam=0).fit(X, X[:, 0], breaklines=lines).mesh_.points) < len(X) + 250


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (
            [LineString([[0, 0, 1], [1, 1, 1]]), LineString([[0, 1, 2], [1, 0, 2]])],
            r"heights, 1 and 2, at \(0.5, 0.5\)",
        ),
        ([disc(0.3, 1), LineString([[0.4, 0.5, 2], [0.6, 0.5, 2]])], "different heights, 1 and 2"),
        ([Point(0.5, 0.5)], "holds points"),
        ([], "no line and no polygon"),
        ([[0, 0], [1, 1]], "Shapely's lines"),
        (LineString([[0.5, 0.5], [0.5, 0.5]]), "no length"),
        ("absent.gpkg", "does not exist"),
    ],
)
def test_bad_lines_are_refused_with_their_cause(lines, words):
    with pytest.raises(InputError, match=words):
        dtl.DTLRegressor().fit(*noisy_bank(0), breaklines=lines)


def test_models_that_cannot_have_lines_and_lines_that_add_too_much_are_refused():
    X, y = noisy_bank(0)
    line = with_heights(CREST, 1.0)
    with pytest.raises(InputError, match="2-D model, and this one has 3"):
        dtl.DTLRegressor().fit(uniform(500, 3), y, breaklines=line)
    with pytest.raises(InputError, match="for one target"):
        dtl.DTLRegressor().fit(X, X, breaklines=line)
    with pytest.raises(InputError, match="for regression"):
        dtl.DTLClassifier().fit(X, y > 5, breaklines=line)
    for limit in (10, 24):  # before the pieces are split, and then
        with dask.config.set({"dtl.most-line-vertices": limit}), pytest.raises(TooLargeError, match=r"over \d+.*\(0\."):
            dtl.DTLRegressor().fit(X, y, breaklines=line)


def test_far_lines_are_left_out_and_a_sea_is_cut_short():
    X, y = noisy_bank(0)
    with pytest.warns(DataWarning, match="miss the sites"):
        assert len(dtl.DTLRegressor(lam=0).fit(X, y, breaklines=disc(1, 0, (9, 9))).mesh_.points) == len(X)
    sea = shapely.force_3d(shapely.box(0.8, -1e4, 1e4, 1e4), 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = dtl.DTLRegressor(lam=0).fit(X, y, breaklines=[sea, disc(1, 0, (-9, 9))])
    assert any("1 breaklines are far" in str(each.message) for each in caught)
    assert np.abs(model.mesh_.points).max() < 2
    np.testing.assert_allclose(model.predict([[0.9, 0.5], [1.5, -0.5]]), 1, atol=1e-12)

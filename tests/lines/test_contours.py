"""Contours, against the ground that they were cut from and against SciPy's cubic."""

import geopandas as gpd
import numpy as np
import pytest
import scipy.interpolate
import scipy.stats
import shapely
import yaml
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter, map_coordinates
from shapely import LineString
from support import lattice, rmse, uniform
from terrains import contours_of, random_ground

import dtl_dist as dtl
from dtl_dist.errors import DataWarning
from dtl_dist.numerics.kriging.leeway import truncated_mean

QUERIES = 6 + 187 * uniform(4000, 2, 7)


@pytest.fixture
def fit_layers(tmp_path, dtl_command):
    """Fits z from some frames and flags, in the order of a command line."""

    def fit(*words, status=0):
        arguments = list(words)
        for i, word in enumerate(words):
            if isinstance(word, gpd.GeoDataFrame):
                arguments[i] = tmp_path / f"{i}.gpkg"
                word.to_file(arguments[i], layer="only")
        inputs = next((i for i, word in enumerate(words) if isinstance(word, str)), len(words))
        store = tmp_path / f"model{len(list(tmp_path.glob('model*')))}"
        printed = dtl_command("fit", *arguments[:inputs], store, "--target", "z", *arguments[inputs:], status=status)
        return printed.err if status else dtl.load(store)

    return fit


def jacksboro():
    return get_sample_data("jacksboro_fault_dem.npz")["elevation"][:200, 200:400].astype(float)


def smooth(seed):
    cells = gaussian_filter(np.random.default_rng(seed).normal(size=(200, 200)), 12)
    return cells * 100 / np.ptp(cells)


def waves(seed):
    return 300 + 40 * random_ground(np.random.default_rng(seed), 4)(lattice(200, 200) / 200).reshape(200, 200)


def truth(cells, queries=QUERIES):
    return map_coordinates(cells.T, queries.T, order=1)


def spots(X, z):
    return gpd.GeoDataFrame({"z": z}, geometry=shapely.points(X), crs=32633)


def cover(model, queries, heights):
    values, std = model.predict(queries, return_std=True)
    return np.mean(np.abs(values - heights) < 1.96 * std)


@pytest.mark.parametrize(
    ("ground", "interval", "tolerance"),
    [(jacksboro, 80, 0), (jacksboro, 40, 1), (lambda: smooth(41), 10, 0), (lambda: waves(42), 10, 0.1)],
)
def test_contours_beat_scipys_cubic_and_their_bars_cover(ground, interval, tolerance, fit_layers):
    cells = ground()
    layer = contours_of(cells, interval, tolerance)
    model = fit_layers(layer)
    vertices, owners = shapely.get_coordinates(layer.geometry, return_index=True)
    cubic = scipy.interpolate.griddata(vertices, layer.z.to_numpy()[owners], QUERIES, method="cubic")
    queries = QUERIES[np.isfinite(cubic)]
    assert rmse(model.predict(queries), truth(cells, queries)) < rmse(cubic[np.isfinite(cubic)], truth(cells, queries))
    assert 0.9 <= cover(model, queries, truth(cells, queries)) <= 0.99


def test_the_surface_stays_between_the_levels_and_has_them_on_the_lines(fit_layers):
    cells = jacksboro()[:90, :90]
    layer = contours_of(cells, 60)
    model = fit_layers(layer, "--tile-size", 500)
    queries = 5 + 79 * uniform(20_000)
    below = np.floor((truth(cells, queries) - 0.5) / 60) * 60 + 0.5
    is_clear = (
        np.abs(truth(cells, queries) - below - 30) < 24
    )  # a contour is a chord in each cell, and the truth curves
    assert (np.abs(model.predict(queries) - below - 30)[is_clear] < 30 + 1e-9).all()
    on_lines = shapely.get_coordinates(shapely.line_interpolate_point(layer.geometry, 0.4321, normalized=True))
    np.testing.assert_allclose(model.predict(on_lines), layer.z, rtol=0, atol=1e-6)

    differences = [(model.predict(queries + 1e-6 * e) - model.predict(queries - 1e-6 * e)) / 2e-6 for e in np.eye(2)]
    assert np.quantile(np.abs(model.gradient(queries) - np.transpose(differences)), 0.999) < 1e-3
    one = fit_layers(layer[::-1].set_geometry(layer.geometry.reverse()))
    np.testing.assert_array_equal(one.predict(queries, return_std=True), model.predict(queries, return_std=True))


@pytest.mark.parametrize("levels", [range(110, 200, 10), [110, 120], [110, 120, 140, 190]])
def test_a_valley_floor_stays_within_one_interval(levels, fit_layers):
    north = np.arange(0, 2001, 20.0)
    sides = [(z, side * (400 + (z - 105) / 0.3) + 40 * np.sin(north / 150)) for z in levels for side in (-1, 1)]
    lines = [LineString(np.column_stack([east, north])) for _, east in sides]
    model = fit_layers(gpd.GeoDataFrame({"z": [z for z, _ in sides]}, geometry=lines, crs=32633))
    floor = uniform(2000) * [680, 1600] + [-340, 200]
    assert model.predict(floor).min() > 100 and model.predict(floor).max() <= 110
    assert cover(model, floor, 105) > 0.85 and model.predict(floor, return_std=True)[1].max() < 5
    model.set_params(outside="extrapolate")
    beyond = model.predict(np.array([[0, -300], [0, 2300], [1200, 1000]]))
    assert beyond.min() >= 100 and beyond.max() <= 2 * levels[-1] - levels[-2]


def test_contours_are_contours_wherever_they_are_given(fit_layers):
    def hill(X):
        return 52 * (1 - ((X / [500, 400]) ** 2).sum(axis=1))

    angles = np.radians(np.r_[np.arange(0, 180), np.arange(180, 361, 20)])  # sparse on one half
    ring = np.column_stack([500 * np.cos(angles), 400 * np.sin(angles)])
    levels = np.arange(0, 46, 5)
    layer = gpd.GeoDataFrame(
        {"z": levels}, geometry=[LineString(ring * np.sqrt(1 - z / 52)) for z in levels], crs=32633
    )
    X = 80 * uniform(6) - 40
    vertices, owners = shapely.get_coordinates(layer.geometry, return_index=True)
    queries = 1000 * uniform(8000) - 500
    queries = queries[hill(queries) > 3]
    models = [
        fit_layers(layer),
        fit_layers(spots(X, hill(X)), layer),
        fit_layers(spots(X, hill(X)), "--breaklines", layer),
        dtl.DTLRegressor().fit(vertices, levels[owners], breaklines=shapely.force_3d(layer.geometry, levels)),
    ]
    for model in models:
        heights = model.predict(queries)
        assert rmse(heights, hill(queries)) < 0.7
        assert np.mean(np.abs(heights - 5 * np.round(heights / 5)) < 0.25) < 0.13  # a tenth, with no terraces
        assert 49 < model.predict([[0, 0]])[0] < 54
    assert rmse(models[1].predict(queries), models[2].predict(queries)) < 0.05  # a ring's first vertex is two rows


def test_the_bars_cover_beside_many_spot_heights(fit_layers):
    cells, X = waves(43), 199 * uniform(2500)
    layer, points = contours_of(cells, 10, 0.1), spots(X, truth(cells, X))
    for model in (fit_layers(points, layer), fit_layers(points, "--breaklines", layer)):
        assert 0.9 <= cover(model, QUERIES, truth(cells)) <= 0.99


def test_a_mesh_stage_keeps_the_contours_and_smooth_ground_its_smoothness(fit_layers, tmp_path):
    cells = smooth(44)
    layer = contours_of(cells, 10)
    direct = fit_layers(layer).predict(QUERIES)
    stages = {
        "mesh": {"input": "0.gpkg", "store": "mesh"},
        "fit": {"input": "0.gpkg", "target": "z", "mesh": "mesh", "store": "staged"},
    }
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(stages))
    dtl.run_pipeline(tmp_path / "job.yaml")
    np.testing.assert_array_equal(dtl.load(tmp_path / "staged").predict(QUERIES), direct)
    vertices, owners = shapely.get_coordinates(layer.geometry, return_index=True)
    as_points = dtl.DTLRegressor().fit(vertices, layer.z.to_numpy()[owners]).predict(QUERIES)
    assert rmse(direct, truth(cells)) < 1.05 * rmse(as_points, truth(cells))


def test_contours_offshore_are_used():
    X = uniform(5000) * [100, 1000]
    lines = [LineString([(x, 0, (100 - x) / 40), (x, 1000, (100 - x) / 40)]) for x in (180, 300, 500, 900)]
    y = (100 - X[:, 0]) / 40 + np.random.default_rng(0).normal(0, 0.05, 5000)
    found = dtl.DTLRegressor().fit(X, y, breaklines=lines).predict([[500, 500], [900, 500], [700, 500]])
    assert (np.abs(found - [-10, -20, -15]) < [1e-9, 1e-9, 1]).all()


def test_the_level_edges_of_terraces_crease():
    def steps(X):
        return 3.0 * np.digitize(X[:, 0], [30, 60])

    X, queries = 100 * uniform(4000), 5 + 90 * uniform(4000, 2, 1)
    queries = queries[np.abs(queries[:, 0] % 30 - 15) < 14.9]
    lines = [LineString([(x, 0, z), (x, 100, z)]) for x, z in ((29.95, 0), (30.05, 3), (59.95, 3), (60.05, 6))]
    model = dtl.DTLRegressor().fit(X, steps(X) + np.random.default_rng(0).normal(0, 0.03, 4000), breaklines=lines)
    assert rmse(model.predict(queries), steps(queries)) < 0.02


def test_contours_that_cross_get_their_mean_there():
    lines = [LineString([(0, a, z), (100, b, z)]) for a, b, z in ((10, 10, 1), (40, 60, 2), (60, 40, 3), (90, 90, 4))]
    X = np.array([[0, 0], [100, 0], [0, 100], [100, 100.0]])
    with pytest.warns(
        DataWarning, match=r"contours of different levels cross or meet at 1 vertices, such as \(50, 50\)"
    ):
        model = dtl.DTLRegressor().fit(X, [0.5, 0.5, 4.5, 4.5], breaklines=lines)
    assert model.predict([[50, 50]])[0] == pytest.approx(2.5)


def test_contours_that_would_need_a_billion_vertices_are_refused(fit_layers):
    levels = (np.arange(20_000) + 0.5) / 20_000
    layer = gpd.GeoDataFrame({"z": levels}, geometry=shapely.linestrings([[(0, z), (1, z)] for z in levels]), crs=32633)
    assert "over 5,000,000 vertices" in fit_layers(layer, "--dry-run", status=2)


def test_the_mean_in_a_band_is_scipys():
    rng = np.random.default_rng(0)
    means, std, low = rng.normal(0, 5, 2000), 10 ** rng.uniform(-1, 1, 2000), -rng.uniform(0, 3, 2000)
    high = low + rng.uniform(0.1, 5, 2000)
    expected = scipy.stats.truncnorm.mean((low - means) / std, (high - means) / std, means, std)
    np.testing.assert_allclose(truncated_mean(means, std, low, high), expected, rtol=0, atol=1e-7)
    np.testing.assert_array_equal(truncated_mean(means, 0 * std, low, high), np.clip(means, low, high))


def test_level_lines_do_not_bound_ground_far_from_them():
    def ground(X):
        return 0.1 * X[:, 0] + 8 * np.sin(X[:, 1] / 6) * np.sin(np.maximum(X[:, 0] - 30, 0) / 9) ** 2

    X, queries = 100 * uniform(500), uniform(2000, 2, 1) * [55, 90] + [40, 5]
    lines = [LineString([(x, 0, x / 10), (x, 100, x / 10)]) for x in (10, 10.5, 11)]
    errors = [
        rmse(dtl.DTLRegressor().fit(X, ground(X), breaklines=each).predict(queries), ground(queries))
        for each in (lines, None)
    ]
    assert errors[0] < 1.3 * errors[1]


def test_the_foot_and_the_top_of_a_wall_among_few_readings_are_no_contours():
    X, queries = 100 * uniform(60), 15 + 70 * uniform(2000, 2, 1)
    queries = queries[np.abs(queries[:, 0] - 50) > 0.2]
    lines = [LineString([(x, y, z) for y in range(0, 101, 2)]) for x, z in ((49.9, 10), (50.1, 13))]
    model = dtl.DTLRegressor().fit(X, 10 + 3.0 * (X[:, 0] > 50), breaklines=lines)
    assert rmse(model.predict(queries), 10 + 3.0 * (queries[:, 0] > 50)) < 0.01


def fit_among(cells, interval, lines=(), **options):
    """Fits contours, whose vertices are the readings, with some lines that have no heights."""
    layer = contours_of(cells, interval, 0.05)
    vertices, owners = shapely.get_coordinates(layer.geometry, return_index=True)
    lines = [*shapely.force_3d(layer.geometry, layer.z), *lines]
    return dtl.DTLRegressor().fit(vertices, layer.z.to_numpy()[owners], breaklines=lines, **options)


def test_a_stream_runs_evenly_from_one_contour_to_the_next():
    north, east = np.mgrid[:200, :200]
    cells, stream = 0.25 * north + 0.6 * np.abs(east - 100), np.linspace([100, 5], [100, 160], 100)
    errors = [
        rmse(fit_among(cells, 10, lines).predict(stream), truth(cells, stream))
        for lines in ([LineString([(100, 0), (100, 199)])], [])
    ]
    assert errors[0] < 0.1 * errors[1]


def test_fences_across_contours_do_no_harm():
    cells, fences = smooth(45), shapely.linestrings(5 + 190 * uniform(18, 2, 3).reshape(6, 3, 2))
    with pytest.warns(DataWarning, match=r"only where it follows a valley or a ridge.*% of their length is left out"):
        found = fit_among(cells, 10, fences).predict(QUERIES)
    assert rmse(found, truth(cells)) < 1.1 * rmse(fit_among(cells, 10).predict(QUERIES), truth(cells))


def test_a_lake_among_contours_is_between_their_levels():
    cells = 0.4 * np.hypot(*(np.mgrid[:200, :200] - 100))
    found = fit_among(cells, 10, water=shapely.Point(100, 100).buffer(38)).predict([[100, 100], [130, 100], [90, 70]])
    assert np.ptp(found) < 1e-9 and 12 < found[0] < 19  # the contours beside its shore are at 10.5 and 20.5


def test_a_gentle_slope_beside_rough_hills_has_no_terraces():
    east = np.arange(200)
    cells = 0.5 * east + (jacksboro() - 500) * np.clip((60 - east) / 60, 0, 1)
    slopes = fit_among(cells, 10).gradient(uniform(2000) * [80, 160] + [100, 20])[:, 0]
    assert np.quantile(np.abs(slopes - 0.5), 0.95) < 0.2

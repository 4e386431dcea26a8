"""Inputs on which other triangulators and interpolators fail, each with one tile and with many."""

import logging
import math

import dask.array as da
import numpy as np
import pytest
import rational
from scipy.spatial import cKDTree
from support import canonical, lattice, noisy, same_mesh, shuffled, uniform, wave

import dtl_dist as dtl
from dtl_dist.errors import DataWarning
from dtl_dist.stages.meshing import stitch
from dtl_dist.stages.prediction.surfaces import tile


@pytest.fixture(params=[1, 12], ids=["one tile", "many tiles"])
def tiles(request):
    """The tile size for some points."""
    return lambda X: max(2, len(X) // request.param)


def interpolator(X, y, tiles, **options):
    return dtl.DTLRegressor(lam=0, tile_size=tiles(X), **options).fit(X, y)


def rotated(side, angle):
    return lattice(side, side) @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def room(count):
    along, wall = np.arange(count) * 0.001 - count * 0.0005, np.full(count, count * 0.0005)
    return np.vstack(
        [np.column_stack(pair) for pair in ((along, -wall), (wall, along), (-along, wall), (-wall, -along))]
    )


def survey(count):
    return np.random.default_rng(0).integers(0, 50_000, (count, 2)) * 0.01 + [500_000, 5_400_000]


def islands(count):
    return np.vstack([uniform(count), uniform(count, seed=1) + [3, 0]])


def lake(count):
    X = uniform(count)
    return X[np.linalg.norm(X - 0.5, axis=1) > 0.3]


def crowd(count):
    return np.vstack([0.3 + 0.01 * uniform(count - count // 100), uniform(count // 100, seed=1)])


RIM = lattice(5, 5)[(lattice(5, 5) % 4 == 0).any(axis=1)]
GEOMETRY = {
    "survey": survey(3000),
    "rim": RIM,
    "grid": lattice(30, 30) * 0.1,
    "3x3x2": lattice(3, 3, 2),
    "3-D lattice": lattice(7, 6, 5) * 0.1,
    "4-D lattice": lattice(3, 3, 3, 3),
    "barely rotated": rotated(40, 1e-9),
    "rotated": rotated(40, 0.01),
    "room": room(400),
    "nearly a line": np.array([[0, 0], [1, 1e-10], [2, 0], [1, 1]]),
    "islands": islands(300),
    "lake": lake(800),
    "crowd": crowd(1500),
    "thin": uniform(500, 3) * [50_000, 50_000, 100],
}


@pytest.mark.parametrize("name", GEOMETRY)
def test_exact_for_any_order_and_tile_size(name):
    X = GEOMETRY[name]
    mesh = dtl.triangulate(X)
    rational.check(mesh, X)
    for tile_size in (16, max(2, len(X) // 7)):
        assert same_mesh(mesh, dtl.triangulate(shuffled(X), tile_size))


@pytest.mark.slow
def test_centimetre_lattice_far_from_the_origin(tiles):
    X = survey(200_000)
    y, queries = wave(X / 100), survey(5000) + 0.003
    model, again = interpolator(X, y, tiles), dtl.DTLRegressor(lam=0).fit(*shuffled(X, y))
    model.mesh_.validate()
    assert np.array_equal(np.unique(model.mesh_.points, axis=0), np.unique(X, axis=0))
    assert same_mesh(model.mesh_, again.mesh_) and np.array_equal(model.predict(queries), again.predict(queries))


def test_shuffled_rim_predicts_the_same(tiles):
    y, queries = wave(RIM), np.vstack([4 * uniform(200), lattice(9, 9) / 2])
    first, second = interpolator(RIM, y, tiles), dtl.DTLRegressor(lam=0).fit(*shuffled(RIM, y))
    assert np.array_equal(first.predict(queries), second.predict(queries))
    assert np.array_equal(first.gradient(queries), second.gradient(queries))


def test_a_crop_of_a_grid_has_the_same_diagonals(tiles):
    X = lattice(30, 30) * 0.1
    crop = X[((X > 0.75) & (X < 2.05)).all(axis=1)]
    whole, part = (dtl.triangulate(points, tiles(points)) for points in (X, crop))
    known = {simplex.tobytes() for simplex in canonical(whole.points, whole.simplices)}
    assert all(simplex.tobytes() in known for simplex in canonical(part.points, part.simplices))


@pytest.mark.parametrize("sides", [(3, 3, 2), (9, 8, 7), (4, 4, 3, 3)])
def test_lattice_volumes_add_up(sides, tiles):
    X = lattice(*sides)
    assert rational.check(dtl.triangulate(X, tiles(X)), X) == math.factorial(len(sides)) * math.prod(
        s - 1 for s in sides
    )


@pytest.mark.parametrize("angle", [1e-9, 0.01])
def test_rotated_grid(angle, tiles):
    X = rotated(500, angle)
    y = wave(X / 500)
    model = dtl.DTLRegressor(lam=1, max_iter=20, tol=1, tile_size=tiles(X)).fit(X, y)
    model.mesh_.validate()
    queries = np.vstack([X[::7], 0.5 * (X[:499] + X[1:500]), 0.5 * (X[:-500:500] + X[500::500])])
    assert np.isfinite(model.gradient(queries)).all() and np.isfinite(model.curvature_).all()
    assert np.abs(model.predict(X) - y).max() < 0.01
    assert y.min() - 0.01 < model.predict(queries).min() and model.predict(queries).max() < y.max() + 0.01


def test_walls_of_a_room(tiles):
    X = room(25_000)
    mesh = dtl.triangulate(X, tiles(X))
    mesh.validate()
    assert len(mesh.simplices) == len(X) - 2


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.arange(50.0)[:, None] * [1, 2], "lie on a line.*column 1"),
        (uniform(50, 1) * [0.3, 0.7] + [0.1, 9], "lie on a line.*column 1"),
        (uniform(50) @ [[1, 0, 0.3], [0, 1, 0.7]], "lie on a plane.*column 2"),
        (uniform(50, 3) * [1, 0, 1], "column 1 .* is constant"),
        (uniform(2), "too few points.*at least 3"),
        (np.tile(uniform(3, 3), (9, 1)), "too few points.*only 3"),
        (np.empty((0, 2)), "too few points"),
        (uniform(50, 65), "too many dimensions"),
        (np.insert(uniform(50), 17, [0, np.nan], axis=0), "NaN or infinity in row 17"),
        (np.insert(uniform(50), 41, [np.inf, 0], axis=0), "NaN or infinity in row 41"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_bad_input_is_named_before_a_store_is_touched(X, message, lazy, tiles, tmp_path):
    with pytest.raises(ValueError, match=message):
        interpolator(da.from_array(X, chunks=7) if lazy else X, np.ones(len(X)), tiles, store=tmp_path / "a" / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("y", "weight", "message"),
    [
        (np.ones(9), None, "X has 10 rows but y has 9"),
        (np.ones(10), np.ones(3), "sample_weight has 3"),
        (np.r_[np.ones(9), np.nan], None, "y contains NaN or infinity in row 9"),
        (np.ones(10), np.r_[1, -1, np.ones(8)], "negative in row 1"),
    ],
)
def test_bad_targets(y, weight, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        dtl.DTLRegressor(store=tmp_path / "model").fit(uniform(10), y, weight)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["survey", "barely rotated", "3-D lattice", "room"])
def test_training_sites_give_psi_itself(name, tiles):
    X = GEOMETRY[name]
    model = dtl.DTLRegressor(lam=1, outside="nan", max_edge=1e-9, tol=0.1, tile_size=tiles(X)).fit(
        X, uniform(len(X))[:, 0]
    )
    assert model.contains(X).all() and np.array_equal(model.predict(model.mesh_.points), model.psi_)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_hull_is_closed(offset, tiles):
    X, y, t = np.array([[0, 0], [0, 0.008], [3, -2]]) + offset, np.array([1.0, 2, 3]), np.linspace(0, 1, 1001)
    model = interpolator(X, y, tiles, outside="nan")
    for a, b in ((0, 1), (1, 2), (2, 0)):
        np.testing.assert_allclose(
            model.predict(X[a] + t[:, None] * (X[b] - X[a])),
            y[a] + t * (y[b] - y[a]),
            atol=1e-5 if offset else 1e-10,
        )
    assert not model.contains([[offset - 1e-6, offset + 0.004]]).any()


@pytest.mark.parametrize(("policy", "expected"), [("all", 4), ("first", 3), ("last", 2), ("min", 2), ("max", 7)])
def test_repeated_sites_in_different_chunks(policy, expected, tiles):
    X, y = noisy(300)
    X[[150, 299]], y[[0, 150, 299]] = X[0], [3, 7, 2]
    with pytest.warns(DataWarning, match="2 rows repeat"):
        model = interpolator(da.from_array(X, chunks=50), y, tiles, duplicates=policy)
    assert len(model.mesh_.points) == 298 and model.predict(X[:1]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="repeated in 3 rows"):
        interpolator(X, y, tiles, duplicates="error")


@pytest.mark.parametrize(
    ("X", "void", "land"), [(islands(2000), [2, 0.5], [3.5, 0.5]), (lake(5000), [0.5, 0.5], [0.1, 0.5])]
)
def test_max_edge_blanks_a_bridge(X, void, land, tiles):
    model = interpolator(X, X[:, 0], tiles)
    np.testing.assert_allclose(model.predict([void, land]), [void[0], land[0]])
    np.testing.assert_allclose(model.set_params(max_edge=0.15).predict([void, land]), [np.nan, land[0]])


def test_a_crowd_gets_balanced_tiles(tiles):
    X = crowd(100_000)
    model, queries = (
        interpolator(X, X @ [2, 3], tiles),
        np.vstack([X[:20_000] + 1e-7, 0.2 + 0.6 * uniform(20_000)]),
    )
    counts = model._model.layout.counts["vertex"]
    assert max(counts) < 1.3 * min(counts)
    np.testing.assert_allclose(model.predict(queries), queries @ [2, 3])


def test_a_huge_grid_that_is_mostly_outside(tiles):
    X = uniform(20_000) - 0.5
    X = X[np.linalg.norm(X, axis=1) < 0.5]
    grid = interpolator(X, wave(X), tiles).grid(0.002, [-5, -5, 5, 5])["prediction"]
    assert grid.size == 25_000_000
    corner = grid[:1024:16, :1024:16]
    queries = np.stack(np.meshgrid(corner["x0"], corner["x1"]), axis=-1)
    assert np.array_equal(corner.values, wave(X)[cKDTree(X).query(queries)[1]])


def test_a_thin_cloud_finishes_with_progress_and_a_hint(tiles, caplog, capsys):
    X, y = noisy(4000, 3)
    with pytest.warns(DataWarning, match="rescale"), caplog.at_level(logging.INFO, "dtl_dist"):
        model = dtl.DTLRegressor(lam=1, tile_size=tiles(X)).fit(X * [50_000, 50_000, 100], y)
    model.mesh_.validate()
    assert (
        "triangulate" in capsys.readouterr().err
        and np.abs(model.psi_ - wave(model.mesh_.points / [50_000, 50_000, 100])).max() < 1
    )


def test_many_fields_share_one_triangulation_and_one_location(tiles, monkeypatch):
    calls = []
    for module, name in ((stitch, "mesh_tile"), (tile, "locate")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, name=name: calls.append(name) or f(*a))
    X, slopes, queries = uniform(600), uniform(2, 1000), 0.2 + 0.6 * uniform(300, seed=1)
    model = interpolator(X, X @ slopes, tiles)
    np.testing.assert_allclose(model.predict(queries), queries @ slopes)
    assert 0 < calls.count("locate") <= calls.count("mesh_tile") == len(model._model.layout.tiles)


def test_nan_in_a_query_keeps_its_row(tiles):
    X = uniform(200)
    model, queries = interpolator(X, X[:, 0], tiles), [[0.4, 0.5], [np.nan, 0.5], [0.6, 0.5], [0.5, np.inf]]
    np.testing.assert_allclose(model.predict(queries), [0.4, np.nan, 0.6, np.nan])
    assert model.contains(queries).tolist() == [True, False, True, False]

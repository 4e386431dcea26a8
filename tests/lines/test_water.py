"""Water, against the levels and the banks that made the readings."""

import json

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import LineString, Point, box, force_3d
from support import by_site, shuffled, uniform, write_table
from terrains import random_ground

import dtl_dist as dtl
from dtl_dist.errors import DataWarning, InputError

FIT = "--target", "z", "--crs", "EPSG:32633", "--quiet"


def within(area, count=1500):
    low, high = np.reshape(area.bounds, (2, 2))
    queries = low + (high - low) * uniform(count, 2, 9)
    return queries[shapely.contains_xy(area, *queries.T)]


def basin(*waters, count=4000):
    """Ground that rises from each of some (area, level). Returns on the water are too low."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 400, (count, 2))
    distances = np.array([shapely.distance(shapely.points(X), area) for area, _ in waters])
    y = np.array([level for _, level in waters])[distances.argmin(axis=0)] + 0.1 * distances.min(axis=0)
    return X, y + rng.normal(0, 0.03, count) - 0.5 * (distances.min(axis=0) == 0)


def test_a_lake_gets_its_level_from_its_shore_and_info_counts_it(tmp_path, dtl_command):
    lakes = [Point(120, 120).buffer(60), box(260, 260, 500, 500)]
    X, y = basin((lakes[0], 100), (lakes[1], 103))
    gpd.GeoDataFrame({"z": [np.nan, 103]}, geometry=lakes, crs=32633).to_crs(3857).to_file(
        tmp_path / "w.gpkg", layer="a"
    )
    gpd.GeoDataFrame(geometry=[box(0, 300, 50, 350)], crs=32633).to_file(tmp_path / "w.gpkg", layer="houses")
    water = "--water", tmp_path / "w.gpkg", "--water-layer", "a"
    dtl_command("fit", write_table(tmp_path / "s.csv", X, y), tmp_path / "m", *FIT, *water, "--tile-size", 700)
    model = dtl.load(tmp_path / "m")
    found = model.predict(within(lakes[0]))
    assert np.ptp(found) < 1e-9 and 99.85 < found[0] < 100.02
    np.testing.assert_allclose(model.predict(within(lakes[1])), 103, rtol=0, atol=1e-9)
    facts = json.loads(dtl_command("info", tmp_path / "m", "--json").out)["breaklines"]
    flooded = shapely.contains_xy(shapely.union_all(lakes), *X.T).sum()
    assert (facts["lakes"], facts["found_levels"], facts["displaced_rows"]) == (2, 1, flooded)
    assert "1 levels found from the shore" in dtl_command("info", tmp_path / "m").out
    dtl_command("check", tmp_path / "m")


@pytest.mark.parametrize(("has_heights", "tolerance"), [(True, 0.01), (False, 0.2)])
def test_a_river_follows_its_banks(has_heights, tolerance):
    def valley(X):
        return 100 - 0.01 * X[:, 0] + 0.2 * np.maximum(np.abs(X[:, 1] - 200) - 25, 0)

    rng = np.random.default_rng(0)
    X = rng.uniform(0, 400, (6000, 2))
    y = valley(X) + rng.normal(0, 0.05, 6000) + (np.abs(X[:, 1] - 200) < 25) * rng.normal(-0.3, 0.3, 6000)
    river = shapely.Polygon([(-900, 175, 109), (400, 175, 96), (400, 225, 96), (-900, 225, 109)])
    ford = LineString([(150, 100), (150, 300)])
    with pytest.warns(DataWarning, match=f"{(np.abs(X[:, 1] - 200) < 25).sum()} readings are displaced"):
        model = dtl.DTLRegressor().fit(X, y, None, ford, river if has_heights else shapely.force_2d(river))
    queries = within(box(20, 176, 380, 224))
    errors = np.abs(model.predict(queries) - valley(queries))
    assert errors[np.abs(queries[:, 0] - 150) > 15].max() < tolerance and errors.max() < 0.2


@pytest.mark.parametrize("has_heights", [True, False])
def test_pools_that_touch_at_a_dam_get_a_step(has_heights):
    pools = [box(40, 150, 200, 250), box(200, 180, 360, 220)]
    X, y = basin((pools[0], 55), (pools[1], 50))
    given = force_3d(pools, [55, 50]) if has_heights else pools
    model = dtl.DTLRegressor().fit(X, y, water=given)
    for pool, level in zip(pools, (55, 50), strict=True):
        found = model.predict(within(pool.buffer(-0.2)))
        assert np.ptp(found) < 1e-9 and abs(found[0] - level) < (1e-9 if has_heights else 0.5)
    again = dtl.DTLRegressor(tile_size=900).fit(*shuffled(X, y), water=shapely.reverse(given[::-1]))
    np.testing.assert_array_equal(by_site(again), by_site(model))


def test_the_pieces_of_one_lake_share_a_level_with_the_stream_that_enters_it():
    lake = box(100, 100, 300, 300)
    pieces = [box(100, 100, 200, 300), box(200, 100, 300, 300), box(150, 150, 180, 180), box(200, 100, 300, 300)]
    model = dtl.DTLRegressor().fit(*basin((lake, 7)), breaklines=LineString([(0, 0), (250, 220)]), water=pieces)
    found = model.predict(within(lake, 20_000))
    assert np.ptp(found) < 1e-9 and abs(found[0] - 7) < 0.15


@pytest.mark.parametrize("role", ["breaklines", "water"])
def test_a_shoreline_that_would_displace_the_soundings_is_an_error(role):
    X = 400 * uniform(1000) - 200
    depths = 20 * (1 - (X**2).sum(axis=1) / 300**2)
    shore = force_3d(Point(0, 0).buffer(300), 0)
    with pytest.raises(InputError, match="1,000 of the 1,000 readings.*give its rings as lines"):
        dtl.DTLRegressor().fit(X, depths, **{role: shore})
    assert abs(dtl.DTLRegressor().fit(X, depths, breaklines=shore.boundary).predict([[0, 0]])[0] - 20) < 0.05


def test_water_must_be_an_area():
    with pytest.raises(InputError, match="holds no polygon"):
        dtl.DTLRegressor().fit(uniform(50), np.arange(50), water=LineString([(0, 0), (1, 1)]))


def test_steep_and_rough_banks_do_not_sink_a_pond():
    pond, rng = Point(200, 200).buffer(60), np.random.default_rng(4)
    X = rng.uniform(0, 400, (4000, 2))
    X = X[~shapely.contains_xy(pond, *X.T)]
    y = 100 + 0.5 * shapely.distance(shapely.points(X), pond) * np.exp(0.5 * random_ground(rng, 40, 2)(X / 400))
    assert abs(dtl.DTLRegressor().fit(X, y, water=pond).predict([[200, 200]])[0] - 100) < 0.1


@pytest.mark.parametrize("count", [150, 400])
def test_a_lake_in_a_small_set_is_flat_when_bars_are_asked_for(count):
    lake = Point(200, 200).buffer(70)
    X, y = basin((lake, 100), count=count)
    y += np.random.default_rng(1).normal(0, 0.5, count)
    model = dtl.DTLRegressor().fit(X, y, water=force_3d(lake, 100))
    queries = np.vstack([within(lake), 400 * uniform(500)])
    values, _ = model.predict(queries, return_std=True)
    np.testing.assert_allclose(values, model.predict(queries), rtol=0, atol=1e-9)
    np.testing.assert_allclose(values[:-500], 100, rtol=0, atol=1e-9)


def test_a_river_in_parts_falls_as_one():
    X = 400 * uniform(6000)
    y = 100 - 0.01 * X[:, 0] + 0.2 * np.maximum(np.abs(X[:, 1] - 200) - 15, 0)
    y += np.random.default_rng(0).normal(0, 0.03, 6000)
    model = dtl.DTLRegressor().fit(X, y, water=[box(x, 185, x + 80, 215) for x in range(0, 400, 80)])
    queries = within(box(20, 186, 380, 214))
    assert np.abs(model.predict(queries) - (100 - 0.01 * queries[:, 0])).max() < 0.15


def test_a_line_with_heights_takes_the_level_of_water_and_says_so():
    lake = box(100, 100, 300, 300)
    bridge = LineString([(150, 150, 9), (250, 250, 9.5)])
    with pytest.warns(DataWarning, match="vertices of lines are on water, and take its level"):
        model = dtl.DTLRegressor().fit(*basin((lake, 7)), breaklines=bridge, water=lake)
    assert abs(model.predict([[200, 200]])[0] - 7) < 0.15


def test_water_that_would_displace_one_of_two_targets_is_an_error():
    lake = box(100, 100, 300, 300)
    X, y = basin((lake, 7))
    depths = np.where(shapely.contains_xy(lake, *X.T), 3.0, np.nan)
    with pytest.raises(InputError, match="readings are on water"):
        dtl.DTLRegressor().fit(X, np.column_stack([y, depths]), water=lake)


def test_water_with_no_area_is_counted():
    lake, sliver = box(100, 100, 300, 300), shapely.Polygon([(10, 10), (20, 20), (30, 30)])
    with pytest.warns(DataWarning, match="1 polygons of water with no area"):
        dtl.DTLRegressor().fit(*basin((lake, 7)), water=[lake, sliver])


@pytest.mark.parametrize("again", ["--breaklines", "--water"])
def test_a_stored_mesh_keeps_the_kind_of_line_that_is_not_given_again(again, tmp_path, dtl_command):
    lake = box(100, 100, 300, 300)
    table = write_table(tmp_path / "s.csv", *basin((lake, 7), count=1500))
    files = {"--breaklines": tmp_path / "b.gpkg", "--water": tmp_path / "w.gpkg"}
    for path, shape in zip(files.values(), (LineString([(50, 20, 16), (50, 380, 16.5)]), lake), strict=True):
        gpd.GeoDataFrame(geometry=[shape], crs=32633).to_file(path)
    dtl_command("fit", table, tmp_path / "first", *FIT, *(word for pair in files.items() for word in pair))
    dtl_command("fit", table, tmp_path / "second", *FIT, "--mesh", tmp_path / "first", again, files[again])
    first, second = (dtl.load(tmp_path / name).predict(400 * uniform(500, 2, 3)) for name in ("first", "second"))
    np.testing.assert_array_equal(second, first)

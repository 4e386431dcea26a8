"""Ground and lines that the tests of breaklines, water and contours share."""

import contourpy
import geopandas as gpd
import numpy as np
import shapely


def random_ground(rng, wavenumber, roughness=6):
    """A function on the unit square, with a variance of about 1. The lower the roughness, the more short waves."""
    waves = rng.normal(size=(60, 2)) * wavenumber / np.sqrt(rng.chisquare(roughness, (60, 1)) / roughness)
    phases = rng.uniform(0, 2 * np.pi, 60)
    return lambda X: np.cos(X @ waves.T + phases).sum(axis=-1) / np.sqrt(30)


def contours_of(cells, interval, tolerance=0):
    """The contours of a raster, in units of its cells, with their levels in a column z."""
    traced = contourpy.contour_generator(z=cells)
    levels = np.arange(np.floor(cells.min() / interval) * interval + 0.5, cells.max(), interval)
    found = [(level, shapely.LineString(line).simplify(tolerance)) for level in levels for line in traced.lines(level)]
    return gpd.GeoDataFrame(found, columns=["z", "geometry"], crs=32633)


def awkward_lines(rng, X):
    """Lines that cross, touch, overlap, repeat, meet at sharp angles, pass through sites and leave the hull."""
    a, (b, c) = rng.random(2), rng.uniform(-0.2, 1.2, (2, 2))
    sites = X[rng.choice(len(X), 3, replace=False)]
    apex = rng.uniform(0.2, 0.8, 2)
    angles = rng.uniform(0, 6) + np.cumsum(10.0 ** rng.uniform(-4, -0.5, 4))
    fan = [[apex, apex + rng.uniform(0.1, 0.5) * np.array([np.cos(t), np.sin(t)])] for t in angles]
    gap = 10.0 ** rng.uniform(-15, -2)
    kinds = [
        [[a, b], [b, a], [a, b]],
        [[a, b], [0.8 * a + 0.2 * b, 1.1 * b - 0.1 * a]],
        [[a, b], [0.7 * a + 0.3 * b, c]],
        [[a, b], [a + gap, 0.9 * b + 0.1 * a + gap]],
        [[a, b], [a + [0, 0.002], b - [0, 0.001]], [a + [0.003, 0], b - [0.004, 0]]],
        [sites, [sites[0], 1.2 * sites[1] - 0.2 * sites[0] + gap]],
        [[[-0.1, sites[0, 1]], [1.1, sites[0, 1]]], [[0, 0], [1, 1]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]],
        [rng.random((6, 2))],
        fan,
    ]
    chosen = [line for kind in rng.choice(len(kinds), 3, replace=False) for line in kinds[kind]]
    return [np.array(line, float) for line in [*chosen, [apex, c]]]

"""Contours of known ground, beside SciPy's cubic on their vertices:  python benchmarks/contours.py"""

import tempfile
from pathlib import Path

import contourpy
import geopandas
import numpy as np
import shapely
from cases import jacksboro
from measure import row
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import dtl_dist as dtl
from dtl_dist.cli import main

SEEDS = range(700, 706)


def smooth(seed, width):
    """White noise that is blurred over so many cells, with a range of 100."""
    cells = gaussian_filter(np.random.default_rng(seed).normal(size=(200, 200)), width)
    return 265 + 100 * (cells - cells.min()) / np.ptp(cells)


def scores(ground, interval, tolerance):
    """Our RMSE over the cubic's, and our cover, at the cells inside the hull. Lines are simplified to so many cells."""
    traced = contourpy.contour_generator(z=ground)
    found = [(level, line) for level in np.arange(265.5, ground.max(), interval) for line in traced.lines(level)]
    levels = np.array([level for level, _ in found])
    lines = shapely.simplify([shapely.LineString(line) for _, line in found], tolerance)
    cells = np.indices(ground.shape)[::-1].reshape(2, -1).T.astype(float)
    with tempfile.TemporaryDirectory() as name:
        layer, store = str(Path(name, "contours.gpkg")), str(Path(name, "model"))
        geopandas.GeoDataFrame({"height": levels}, geometry=lines, crs=32616).to_file(layer)
        main(["fit", layer, store, "--target", "height", "--quiet"])
        ours, std = dtl.load(store).predict(cells, return_std=True)
    vertices, owners = shapely.get_coordinates(lines, return_index=True)
    cubic = griddata(vertices, levels[owners], cells, method="cubic")
    errors = (np.array([ours, cubic]) - ground.ravel())[:, np.isfinite(cubic)]
    rmse = np.sqrt(np.mean(errors**2, axis=1))
    return rmse[0] / rmse[1], 100 * np.mean(np.abs(errors[0]) < 1.96 * std[np.isfinite(cubic)])


if __name__ == "__main__":
    row("Contours", "RMSE over the cubic's", "Cover, %")
    row(*["---"] * 3)
    for interval, tolerance in ((25, 0), (60, 0), (120, 0), (60, 1)):
        ratio, cover = scores(jacksboro(), interval, tolerance)
        case = f"Jacksboro, every {interval} m" + (", simplified to a cell" if tolerance else "")
        row(case, f"{ratio:.2f}", f"{cover:.1f}")
    for width, interval in ((6, 10), (12, 10), (12, 20)):
        ratios, covers = np.transpose([scores(smooth(seed, width), interval, 0) for seed in SEEDS])
        case = f"Six fields that are smooth over {width} cells, in {100 // interval} levels"
        row(case, f"{ratios.min():.2f} to {ratios.max():.2f}", f"{covers.min():.1f} to {covers.max():.1f}")

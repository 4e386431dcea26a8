"""Contours of the Jacksboro elevation model, beside SciPy's cubic on their vertices:  python benchmarks/contours.py"""

import tempfile
from pathlib import Path

import contourpy
import geopandas
import numpy as np
import shapely
from cases import jacksboro
from measure import row
from scipy.interpolate import griddata

import dtl_dist as dtl
from dtl_dist.cli import main


def errors(ground, interval, tolerance):
    """The RMSE of each at the cells inside the hull. The lines are simplified to within so many cells."""
    traced = contourpy.contour_generator(z=ground)
    found = [(level, line) for level in np.arange(265.5, ground.max(), interval) for line in traced.lines(level)]
    levels = np.array([level for level, _ in found])
    lines = shapely.simplify([shapely.LineString(line) for _, line in found], tolerance)
    cells = np.indices(ground.shape)[::-1].reshape(2, -1).T.astype(float)
    with tempfile.TemporaryDirectory() as name:
        layer, store = str(Path(name, "contours.gpkg")), str(Path(name, "model"))
        geopandas.GeoDataFrame({"height": levels}, geometry=lines, crs=32616).to_file(layer)
        main(["fit", layer, store, "--target", "height", "--quiet"])
        ours = dtl.load(store).predict(cells)
    vertices, owners = shapely.get_coordinates(lines, return_index=True)
    cubic = griddata(vertices, levels[owners], cells, method="cubic")
    return [np.sqrt(np.mean((each - ground.ravel())[np.isfinite(cubic)] ** 2)) for each in (ours, cubic)]


if __name__ == "__main__":
    row("Contours", "DTL", "Cubic", "DTL / cubic")
    row(*["---"] * 4)
    for interval, tolerance in ((25, 0), (60, 0), (120, 0), (60, 1)):
        ours, cubic = errors(jacksboro(), interval, tolerance)
        case = f"Every {interval} m" + (", simplified to a cell" if tolerance else "")
        row(case, f"{ours:.3g}", f"{cubic:.3g}", f"{ours / cubic:.2f}")

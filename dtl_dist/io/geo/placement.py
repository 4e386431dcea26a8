"""One coordinate system for all the files of a fit."""

from collections.abc import Iterable, Sequence

from pyproj import CRS

from dtl_dist.errors import InputError, warn
from dtl_dist.io.geo import crs as systems
from dtl_dist.io.geo.axes import Georeference


def ranked(wkts: Iterable[str]) -> list[str]:
    """Return the distinct systems. The one that says most about heights leads, whatever the order of the files."""
    return sorted(set(wkts), key=lambda wkt: (-systems.detail(CRS(wkt)), wkt))


def some_of(paths: Sequence[str]) -> str:
    others = f" and {len(paths) - 3:,} more files" if len(paths) > 3 else ""
    return ", ".join(paths[:3]) + others


def warn_about_problems(stated: dict[str, Georeference]) -> None:
    paths_of: dict[str, list[str]] = {}
    for path, reference in stated.items():
        if reference.problem:
            paths_of.setdefault(reference.problem, []).append(path)
    for problem, paths in paths_of.items():
        warn(f"{some_of(paths)}: {problem}; name the coordinate system with --crs")


def common_crs(stated: dict[str, Georeference], given: str | None) -> str | None:
    """Return the WKT for a fit, from what each file states and from ``--crs``, which always wins."""
    first_path: dict[str, str] = {}
    for path, reference in stated.items():
        if reference.crs:
            first_path.setdefault(reference.crs, path)
    distinct = ranked(first_path)
    conflict = None
    for wkt in distinct[1:]:
        if not systems.same_system(CRS(distinct[0]), CRS(wkt)):
            both = [f"{first_path[each]} is in {systems.describe(CRS(each))}" for each in (distinct[0], wkt)]
            conflict = f"the files have different coordinate systems: {both[0]}, but {both[1]}"
    if given is not None:
        chosen = systems.parse_crs(given)
        if conflict:
            warn(f"{conflict}. As --crs says, all are taken to be in {systems.describe(chosen)}")
        return chosen.to_wkt()
    if conflict:
        raise InputError(f"{conflict}. Reproject them, or if a label is wrong, name the right system with --crs")
    warn_about_problems(stated)
    if not distinct:
        return None
    leader = CRS(distinct[0])
    without_heights = {wkt for wkt in distinct if systems.detail(leader) and not systems.detail(CRS(wkt))}
    for what, lacking in (("coordinate system (CRS)", {None}), ("vertical system", without_heights)):
        paths = [path for path, reference in stated.items() if reference.crs in lacking]
        if paths:
            warn(
                f"{some_of(paths)}: no {what} is stated, so that of {first_path[distinct[0]]} is assumed, "
                f"{systems.describe(leader)}; --crs names one for all"
            )
    return distinct[0]

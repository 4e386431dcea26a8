"""Hand a GeoPackage, a shapefile or GeoJSON to GDAL, wherever it is, and choose its layer."""

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dtl_dist.errors import InputError, require
from dtl_dist.store.location import Location, file_system

_MAIN_FILES = (".shp", ".gpkg", ".geojson")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_ZIP = b"PK\x03\x04"
_MISREAD = re.compile(r"[!;?\t\r\n]")  # pyogrio parses a path as a URL, where these have a meaning


def _members(archive: zipfile.ZipFile, suffixes: tuple[str, ...]) -> list[str]:
    return [name for name in archive.namelist() if name.lower().endswith(suffixes) and "__MACOSX" not in name]


def is_vector(path: str, magic: bytes) -> bool:
    """Tell from a file's first bytes whether it is a GeoPackage, a shapefile or GeoJSON, or a zip of such."""
    if magic.startswith(_ZIP):
        with Location(path).open() as file:
            return bool(_members(zipfile.ZipFile(file), _MAIN_FILES))
    if magic.lstrip(b"\xef\xbb\xbf \t\r\n\x1e").startswith(b"{"):
        return b'"Feature' in Location(path).read(0, 1 << 16) or path.lower().endswith(".geojson")
    return magic.startswith((b"SQLite format 3", b"\0\0\x27\x0a"))


def _plain_name(name: str) -> str:
    stem, suffix = os.path.splitext(_MISREAD.sub("_", name))
    return stem + suffix.lower()


def part_beside(path: str, suffix: str) -> str | None:
    """Return the file with this one's stem and that suffix, in small letters or in capitals, if there is one."""
    stem = os.path.splitext(path)[0]
    return next((stem + each for each in (suffix, suffix.upper()) if Location(stem + each).is_file()), None)


def _unpack(path: str, folder: str) -> list[str]:
    """Unpack a zip, and return its main files. Those of several folders get the folder in their name."""
    with Location(path).open(ahead=1 << 23) as file, zipfile.ZipFile(file) as archive:
        members = _members(archive, _MAIN_FILES + _SHAPEFILE_PARTS)
        is_flat = len({os.path.dirname(name) for name in members}) == 1
        for name in members:
            flat = _plain_name(os.path.basename(name) if is_flat else name.replace("/", "_"))
            with archive.open(name) as packed, open(os.path.join(folder, flat), "wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
    return [os.path.join(folder, name) for name in sorted(os.listdir(folder)) if name.endswith(_MAIN_FILES)]


def _gather(path: str, folder: str) -> list[str]:
    """Link or fetch the file, and the parts of a shapefile. Returns the main file."""
    parts = [part_beside(path, suffix) for suffix in _SHAPEFILE_PARTS] if path.lower().endswith(".shp") else []
    for part in filter(None, [path, *parts]):
        target = os.path.join(folder, _plain_name(os.path.basename(part)))
        if Location(part).is_local:
            os.symlink(part, target)
        else:
            fs, inner = file_system(part)
            fs.get_file(inner, target)
    return [os.path.join(folder, _plain_name(os.path.basename(path)))]


@contextmanager
def on_this_machine(path: str) -> Iterator[str]:
    """Yield a local path that GDAL opens: a file, or a folder of the shapefiles in a zip."""
    with tempfile.TemporaryDirectory(prefix="dtl-") as folder:
        if Location(path).is_file() and Location(path).read(0, len(_ZIP)) == _ZIP:
            files = _unpack(path, folder)
        else:
            files = [path] if Location(path).is_local and not _MISREAD.search(path) else _gather(path, folder)
        shapefiles = [file for file in files if file.lower().endswith(".shp")]
        for file in shapefiles:
            if part_beside(file, ".shx") is None:
                raise InputError(f"{path}: the shapefile's index, {os.path.basename(file)[:-4]}.shx, is missing")
        if len(files) != 1 and len(shapefiles) < max(len(files), 1):
            raise InputError(f"{path} must hold one GeoPackage, one GeoJSON file, or shapefiles; unpack it")
        yield files[0] if len(files) == 1 else folder


def choose_layer(local: str, path: str, wanted: str | None, kinds: Sequence[str], flag: str) -> str:
    """Find the ``wanted`` layer, or else the only one of the first of these kinds, such as "Point", that any has."""
    layers = {str(name): kind or "no geometry" for name, kind in require("pyogrio", "vector").list_layers(local)}
    listed = ", ".join(f"{name} ({kind})" for name, kind in layers.items()) or "none"
    if wanted is not None:
        names = [wanted] if wanted in layers else [name for name in layers if name.casefold() == wanted.casefold()]
        if len(names) != 1 or layers[names[0]] == "no geometry":
            raise InputError(f"{path} has no layer {wanted!r} with a geometry; its layers are {listed}")
        return names[0]
    for word in (*kinds, "Unknown|Geometry"):
        names = [name for name, kind in layers.items() if re.search(word, kind)]
        if len(names) == 1:
            return names[0]
        if names:
            raise InputError(f"{path} has the layers {listed}; choose one with {flag}")
    words = " or ".join(f"{kind.lower().removesuffix('string')}s" for kind in kinds)
    raise InputError(f"{path} has no layer of {words}; its layers are {listed}")

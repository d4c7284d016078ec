"""Reading the polygons of a vector file: GeoJSON by ourselves, and other formats through pyogrio."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fbmreg.errors import InputError
from fbmreg.io.archives import Member, file_named, files_in
from fbmreg.io.limits import MOST_LIST_BYTES
from fbmreg.io.paths import on_disk
from fbmreg.io.text import read_json

Polygon = list[np.ndarray]  # rings shaped (2, points), the outer one first

_GEOJSON = (".geojson", ".json")
_OTHERS = (".shp", ".shp.zip", ".shz", ".fgb", ".kml", ".kmz", ".gml")
_SHAPEFILE_PARTS = (".shx", ".prj", ".dbf", ".cpg")
_REMEDY = "give GeoJSON of polygons"
_WKB_POLYGON, _WKB_COLLECTIONS = 3, (6, 7)


def is_vector(path: str) -> bool:
    """A GeoPackage may hold a raster instead."""
    name = path.lower()
    if name.endswith(".gpkg") and Path(path).is_file():
        try:
            return bool(_layers(path))
        except InputError:
            return False
    return name.endswith((*_GEOJSON, *_OTHERS)) or bool(_packed_vectors(path))


def vector_files(path: str) -> list[Path]:
    """The file itself, and the other parts of a Shapefile."""
    file = Path(on_disk(path) or path)
    suffixes = [each for part in _SHAPEFILE_PARTS for each in (part, part.upper())] * (file.suffix.lower() == ".shp")
    return [file, *filter(Path.is_file, map(file.with_suffix, suffixes))]


def read_polygons(path: str) -> tuple[list[Polygon], str | None]:
    """The polygons, and the CRS if the file names one."""
    if path.lower().endswith(_GEOJSON):
        return _read_geojson(Path(path))
    name = _unpacked_name(path)
    layers = _layers(name)
    # Google Earth makes a layer of each folder of one drawing. Sentinel-2's GML has none if there is no cloud.
    if len(layers) != 1 and not name.lower().endswith((".kml", ".gml") if not layers else ".kml"):
        raise InputError(f"{path}: holds {len(layers)} layers of shapes; save the mask's layer to a file of its own")
    shapes: list[Polygon] = []
    crs = None
    for layer in layers:
        with _through_pyogrio(path) as pyogrio:
            about, _, geometries, _ = pyogrio.raw.read(name, layer=layer, columns=[], force_2d=True, **_options(name))
        crs = about["crs"]
        for geometry in filter(None, geometries):
            _add_wkb(path, geometry, 0, shapes)
    return shapes, crs


def _packed_vectors(path: str) -> list[Member]:
    """Those in an archive, unless it holds a raster."""
    archive = file_named(path)
    files = files_in(archive, 4) if isinstance(archive, Member) and archive.is_dir() else []
    if not path.lower().endswith(".kmz") and any(each.suffix.lower() in (".tif", ".tiff", ".jp2") for each in files):
        return []
    return [each for each in files if isinstance(each, Member) and each.name.lower().endswith(_OTHERS)]


def _unpacked_name(path: str) -> str:
    """Of the one vector file in an archive, whatever folder it lies in."""
    if not (packed := _packed_vectors(path)):
        return path
    if len(packed) > 1:
        raise InputError(f"{path}: holds {packed[0].name} and {packed[1].name}; name one, as {packed[0]}")
    for part in packed[0].parent.iterdir():
        if part.stem == packed[0].stem and part.is_file():
            part.require_sound()
    return str(packed[0])


def _options(name: str) -> dict[str, str]:
    """GDAL would leave a .gfs file beside a GML, and fetch the schema that it names."""
    return {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"} if name.lower().endswith(".gml") else {}


def _layers(path: str) -> list[str]:
    """Those that may hold polygons, or else all that hold shapes."""
    with _through_pyogrio(path) as pyogrio:
        if options := _options(path):  # which only this way of opening takes
            with suppress(pyogrio.errors.DataLayerError, IndexError):
                return [pyogrio.read_info(path, **options)["layer_name"]]
            return []
        kinds = {name: kind for name, kind in pyogrio.list_layers(path) if kind}
    return [name for name, kind in kinds.items() if "Point" not in kind and "Line" not in kind] or list(kinds)


@contextmanager
def _through_pyogrio(path: str) -> Iterator[Any]:
    import pyogrio.errors
    import pyogrio.raw

    try:
        with warnings.catch_warnings(action="ignore"):
            yield pyogrio
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{path}: its shapes cannot be read ({cause}); check the path and its other files") from None


def _add_wkb(path: str, wkb: bytes, at: int, shapes: list[Polygon]) -> int:
    """Add the polygons of the geometry that starts at a byte, and return where it ends."""
    order = "<" if wkb[at] else ">"
    (kind, count), at, rings = struct.unpack_from(f"{order}II", wkb, at + 1), at + 9, []
    if kind != _WKB_POLYGON and kind not in _WKB_COLLECTIONS:
        raise InputError(f"{path}: holds points or lines, which have no area; give polygons")
    for _ in range(count):
        if kind in _WKB_COLLECTIONS:
            at = _add_wkb(path, wkb, at, shapes)
            continue
        (points,) = struct.unpack_from(f"{order}I", wkb, at)
        rings.append(np.frombuffer(wkb, f"{order}f8", 2 * points, at + 4).reshape(-1, 2).T.astype(float))
        at += 4 + 16 * points
    if rings and rings[0].shape[1] > 3:
        shapes.append([ring for ring in rings if ring.shape[1] > 3])
    return at


def _read_geojson(path: Path) -> tuple[list[Polygon], str | None]:
    """Only files from before RFC 7946 name a CRS."""
    content = read_json(path, MOST_LIST_BYTES, _REMEDY, fallback="latin-1")
    try:
        shapes = [[_ring(ring) for ring in rings] for rings in _polygons(path, content) if rings]
        return shapes, str(content["crs"]["properties"]["name"]) if content.get("crs") else None
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{path}: is not sound GeoJSON; {_REMEDY}, each of three [x, y] positions or more") from None


def _polygons(path: Path, part: Any) -> Iterator[Any]:
    kind = part["type"].strip().lower()
    if kind in ("featurecollection", "geometrycollection"):
        for each in part["features" if kind == "featurecollection" else "geometries"]:
            yield from _polygons(path, each)
    elif kind == "feature":
        yield from () if part["geometry"] is None else _polygons(path, part["geometry"])
    elif kind in ("polygon", "multipolygon"):
        yield from [part["coordinates"]] if kind == "polygon" else part["coordinates"]
    elif kind.removeprefix("multi") in ("point", "linestring"):
        raise InputError(f"{path}: holds a {part['type']}, which has no area; {_REMEDY}")
    else:
        raise InputError(f"{path}: holds the unknown type {part['type'][:40]!r}; {_REMEDY}")


def _ring(positions: Any) -> np.ndarray:
    ring = np.array([position[:2] for position in positions], float)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not (np.abs(ring) < 1e9).all():
        raise ValueError("not a ring")
    return np.concatenate([ring, ring[:1]]).T

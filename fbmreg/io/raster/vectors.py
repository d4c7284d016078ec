"""Reading the polygons of a vector file, through pyogrio and Shapely."""

import json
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
from fbmreg.io.text import read_text

Polygon = list[np.ndarray]  # rings shaped (2, points), the outer one first

_GEOJSON = (".geojson", ".json")
_OTHERS = (".shp", ".shp.zip", ".shz", ".fgb", ".kml", ".kmz", ".gml")
_SHAPEFILE_PARTS = (".shx", ".prj", ".dbf", ".cpg")
_FARTHEST = 1e9  # that a coordinate can be, in any CRS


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
    """The polygons, and the CRS if the file has one. GeoJSON that names none is in longitude and latitude."""
    if path.lower().endswith(_GEOJSON):
        return _read_geojson(path)
    name = _unpacked_name(path)
    layers = _layers(name)
    # Google Earth makes a layer of each folder of one drawing. Sentinel-2's GML has none if there is no cloud.
    if len(layers) != 1 and not name.lower().endswith((".kml", ".gml") if not layers else ".kml"):
        raise InputError(f"{path}: holds {len(layers)} layers of shapes; save the mask's layer to a file of its own")
    shapes: list[Polygon] = []
    crs = None
    for layer in layers:
        polygons, crs = _read_layer(path, name, layer=layer, **_options(name))
        shapes += polygons
    return shapes, crs


def _read_geojson(path: str) -> tuple[list[Polygon], str | None]:
    """GDAL would leave out a geometry that it cannot parse, without a word. Only files before RFC 7946 name a CRS."""
    import shapely.errors
    import shapely.geometry

    text = read_text(Path(path), MOST_LIST_BYTES)
    try:
        content = json.loads(text)
        geometries = filter(None, (each.get("geometry", each) for each in content.get("features", [content])))
        with np.errstate(invalid="ignore"):
            parts = [shapely.geometry.shape(each | {"type": each["type"].strip()}) for each in geometries]
        crs = str(content["crs"]["properties"]["name"]) if content.get("crs") else None
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ):
        raise InputError(f"{path}: is not sound GeoJSON; give polygons of three [x, y] positions or more") from None
    return _polygons(path, np.array(parts, object)), crs


def _read_layer(path: str, source: str, **options: str) -> tuple[list[Polygon], str | None]:
    import shapely

    with _through_pyogrio(path) as pyogrio:
        about, _, stored, _ = pyogrio.raw.read(source, columns=[], force_2d=True, **options)
    return _polygons(path, shapely.from_wkb(stored, on_invalid="fix")), about["crs"]


def _polygons(path: str, parts: Any) -> list[Polygon]:
    """Of an array of Shapely's geometries."""
    import shapely

    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():  # collections may hold collections
        parts = shapely.get_parts(parts)
    parts = [each for each in parts if each is not None and not each.is_empty]
    for each in parts:
        if each.geom_type != "Polygon":
            raise InputError(f"{path}: holds a {each.geom_type}, which has no area; give polygons")
    if not (np.abs(shapely.get_coordinates(parts)) < _FARTHEST).all():
        raise InputError(f"{path}: has coordinates that are no place; correct them")
    return [[shapely.get_coordinates(ring).T for ring in shapely.get_rings(each)] for each in parts]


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
        cause = " ".join(str(error).split()).partition(";")[0].rstrip(".")
        raise InputError(
            f"{path}: its shapes cannot be read ({cause}); check that it and its other files are whole"
        ) from None

"""A file's grid, from its transform, its control points, its RPCs or its geolocation arrays."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
from pydantic import ValidationError
from pyproj.exceptions import ProjError
from rasterio.errors import RasterioError

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.rpc import Rpc
from fbmreg.geometry.swath import Swath
from fbmreg.io.paths import on_disk, starting_from
from fbmreg.io.raster.band_info import number_in
from fbmreg.io.raster.netcdf import transform_of
from fbmreg.io.raster.swaths import grid_of_coordinates, on_earth, spans_an_area, thinned

SWATH_TAGS = "FBMREG"  # the domain in which a GeoTIFF of ours holds a swath's offsets

_RPC_NODES = 9  # a side
_FINEST_CUT = 0.1  # of a pixel of the scene. A finer step is in degrees
_SAME_FOOTPRINT = 0.1  # of the image's side
_LINES = 64  # of coordinates, that are kept from one read
_YES = ("YES", "TRUE", "ON", "1")


def read_grid(path: str, dataset: rasterio.DatasetReader) -> Grid:
    if not dataset.tags(ns="RPC"):
        return _stated_grid(path, dataset)
    if has_derived_grid(dataset):
        return _from_rpcs(path, dataset)
    grid = _stated_grid(path, dataset)
    with suppress(InputError, ProjError):  # the file is placed without them
        by_rpcs = _from_rpcs(path, dataset)
        if grid.crs and _have_one_footprint(grid, by_rpcs):
            return grid.model_copy(update={"rpc": by_rpcs.rpc})
    return grid


def _have_one_footprint(grid: Grid, by_rpcs: Grid) -> bool:
    """A cropped or warped raster often keeps RPCs that are no longer its own. Height moves all corners alike."""
    corners = grid.box.lattice(2).reshape(2, -1)
    misses = carry(corners, by_rpcs, grid) - corners
    return bool(np.abs(misses - misses.mean(1, keepdims=True)).max() < _SAME_FOOTPRINT * max(grid.box.shape))


def _stated_grid(path: str, dataset: rasterio.DatasetReader) -> Grid:
    width, height, (gcps, gcp_crs) = dataset.width, dataset.height, dataset.gcps
    # A file with only control points or RPCs, or with nothing, reports the identity.
    if not dataset.transform.is_identity:
        if not np.isfinite(dataset.transform[:6]).all() or dataset.transform.is_degenerate:
            raise InputError(f"{path}: its transform has no area; repair or remove its georeferencing")
        return Grid(width=width, height=height, crs=_crs_text(dataset.crs), transform=transform_of(path, dataset))
    if has_derived_grid(dataset):
        return _from_geolocation(path, dataset)
    if not gcps:
        return Grid(width=width, height=height)
    points = np.array([(gcp.col, gcp.row, gcp.x, gcp.y) for gcp in gcps])
    if not spans_an_area(points):
        raise InputError(f"{path}: its control points lie on one line; give it at least three that do not")
    return Grid(width=width, height=height, crs=_crs_text(gcp_crs), gcps=points.tolist(), swath=_own_swath(dataset))


def _own_swath(dataset: rasterio.DatasetReader) -> Swath | None:
    """That which we wrote beside the control points, unless another program has cut the raster since."""
    with suppress(KeyError, ValidationError):
        swath = Swath.model_validate_json(dataset.tags(ns=SWATH_TAGS)["swath"])
        spare = dataset.shape - np.multiply(swath.shape, swath.step[::-1])
        return swath if (np.abs(spare) < swath.step[::-1]).all() else None
    return None


def has_derived_grid(dataset: rasterio.DatasetReader) -> bool:
    """Whether only RPCs or geolocation arrays place it."""
    is_bare = dataset.transform.is_identity and not dataset.gcps[0]
    return is_cut_with_rpcs(dataset) or (is_bare and bool(dataset.tags(ns="RPC") or geolocation_files(dataset)))


def is_cut_with_rpcs(dataset: rasterio.DatasetReader) -> bool:
    """Whether its transform leads to the pixels of the whole scene that its RPCs speak of, as OTB and CARS write it."""
    a, b, c, d, e, f = dataset.transform[:6]
    if dataset.crs or dataset.transform.is_identity or b or d or not (abs(e) == a >= _FINEST_CUT):
        return False
    tags = dataset.tags(ns="RPC")
    for axis, corner in (("SAMP", c), ("LINE", abs(f))):  # map coordinates lie far outside the scene
        middle, reach = (
            number_in(tags.get(f"{axis}_{part}", "").strip().partition(" ")[0]) for part in ("OFF", "SCALE")
        )
        if middle is None or reach is None or not abs(corner - middle) < 2 * abs(reach):
            return False
    return True


def geolocation_files(dataset: rasterio.DatasetReader) -> list[str]:
    """GDAL's names of the arrays of x and of y, if the dataset has them."""
    tags, folder = dataset.tags(ns="GEOLOCATION"), Path(on_disk(dataset.name) or ".").parent
    names = [tags[key] for key in ("X_DATASET", "Y_DATASET") if key in tags]
    are_beside = tags.get("X_DATASET_RELATIVE_TO_SOURCE", "").upper() in _YES
    found = [starting_from(folder, name) if are_beside or not on_disk(name) else name for name in names]
    return found if len(found) == 2 else []


def _from_geolocation(path: str, dataset: rasterio.DatasetReader) -> Grid:
    tags, unusable = dataset.tags(ns="GEOLOCATION"), f"{path}: its geolocation arrays"
    try:
        bands = [int(tags.get(f"{axis}_BAND", 1)) for axis in "XY"]
        (x, y), stride = _coordinates(geolocation_files(dataset), bands)
        coordinates = np.array((y, x) if tags.get("SWAP_XY", "").upper() in _YES else (x, y))
        centre = 0.5 * (tags.get("GEOREFERENCING_CONVENTION", "").upper() == "PIXEL_CENTER")
        step = np.array([float(tags.get(f"{axis}_STEP", 1)) for axis in ("PIXEL", "LINE")])
        col, row = [float(tags.get(f"{axis}_OFFSET", 0)) for axis in ("PIXEL", "LINE")] + centre * step
        crs = rasterio.crs.CRS.from_user_input(tags.get("SRS") or "EPSG:4326")
        coordinates = on_earth(coordinates) if crs.is_geographic else coordinates
        grid = grid_of_coordinates(Box.of(dataset.shape), coordinates, _crs_text(crs), (col, row), step * stride)
    except (RasterioError, ValueError, IndexError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{unusable} cannot be read ({cause}); put them back, or remove the tags") from None
    if grid is None:
        raise InputError(f"{unusable} do not place it on the ground; repair or remove them")
    return grid


def _coordinates(names: list[str], bands: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """x and y, with NaN where there are none; and the strides between them, which are over 1 if they are many."""
    with rasterio.open(names[0]) as x, rasterio.open(names[1]) as y:
        arrays = list(zip((x, y), bands, strict=True))
        if x.height > 1:
            return thinned(lambda m, n: np.array([_every(m, n, *each) for each in arrays]), x.shape)
        across, down = (_every(1, 1, *each)[0] for each in arrays)  # a list of each, for a regular grid
    return thinned(lambda m, n: np.array(np.meshgrid(across[::n], down[::m])), (down.size, across.size))


def _every(rows: int, cols: int, array: rasterio.DatasetReader, band: int) -> np.ndarray:
    windows = (((top, top + _LINES * rows), (0, array.width)) for top in range(0, array.height, _LINES * rows))
    stored = np.ma.concatenate([array.read(band, window=each, masked=True)[::rows, ::cols].copy() for each in windows])
    values: np.ndarray = stored.astype(stored.dtype if stored.dtype.kind == "f" else float).filled(np.nan)
    return values * array.scales[band - 1] + array.offsets[band - 1]


def _from_rpcs(path: str, dataset: rasterio.DatasetReader) -> Grid:
    pixel, _, col, _, row_step, row = dataset.transform[:6] if is_cut_with_rpcs(dataset) else (1, 0, 0, 0, 1, 0)
    corner = (col, abs(row) if row_step < 0 else row)  # the step is negative only so that a viewer shows it upright
    return grid_of_rpcs(path, Box.of(dataset.shape), dataset.tags(ns="RPC"), corner, pixel)


def grid_of_rpcs(
    path: str, box: Box, tags: Mapping[str, str], corner: tuple[float, float] = (0, 0), pixel: float = 1
) -> Grid:
    """From GDAL's tags, with control points that say what the RPCs do of level ground at their middle height.

    The image has its `corner`, and pixels of this side, in the pixels that the RPCs speak of.
    """
    remedy = "repair or remove them"
    words = {key.lower(): text.split() for key, text in tags.items()}
    try:  # a single number may be followed by its unit
        rpc = Rpc.model_validate({key: each if "coeff" in key else "".join(each[:1]) for key, each in words.items()})
    except ValidationError as error:
        problem = error.errors()[0]
        cause = f"{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ')}"
        raise InputError(f"{path}: its RPCs cannot be read ({cause}); {remedy}") from None
    if (corner, pixel) != ((0, 0), 1):
        rpc = rpc.part(np.divide(corner, pixel), pixel)
    pixels = box.lattice(_RPC_NODES).reshape(2, -1)
    lon_lat = rpc.locate(pixels, rpc.height_off)
    points = np.concatenate([pixels, lon_lat]).T
    if not (np.abs(lon_lat[1]) <= 90).all() or not spans_an_area(points) or rpc.has_pole(lon_lat, rpc.height_off):
        raise InputError(f"{path}: its RPCs do not place it on the ground; {remedy}")
    return Grid(width=box.right, height=box.bottom, crs="EPSG:4326", gcps=points.tolist(), rpc=rpc)


def _crs_text(crs: rasterio.crs.CRS | None) -> str | None:
    if not crs:
        return None
    code = crs.to_epsg(confidence_threshold=100)
    return f"EPSG:{code}" if code else crs.to_wkt()

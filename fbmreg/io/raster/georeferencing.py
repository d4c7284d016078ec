"""A file's grid, from its transform, its control points, its RPCs or its geolocation arrays."""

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
from fbmreg.geometry.transforms import Polynomial
from fbmreg.io.paths import on_disk, starting_from

_RPC_NODES, _SWATH_NODES = 9, 17  # a side
_AFFINE_PX = 0.01
_SAME_FOOTPRINT = 0.1  # of the image's side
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
        return Grid(width=width, height=height, crs=_crs_text(dataset.crs), transform=dataset.transform[:6])
    if has_derived_grid(dataset):
        return _from_geolocation(path, dataset)
    if not gcps:
        return Grid(width=width, height=height)
    points = np.array([(gcp.col, gcp.row, gcp.x, gcp.y) for gcp in gcps])
    if not _spans_an_area(points):
        raise InputError(f"{path}: its control points lie on one line; give it at least three that do not")
    return Grid(width=width, height=height, crs=_crs_text(gcp_crs), gcps=points.tolist())


def has_derived_grid(dataset: rasterio.DatasetReader) -> bool:
    """Whether only RPCs or geolocation arrays place it."""
    is_bare = dataset.transform.is_identity and not dataset.gcps[0]
    return is_bare and bool(dataset.tags(ns="RPC") or geolocation_files(dataset))


def geolocation_files(dataset: rasterio.DatasetReader) -> list[str]:
    """GDAL's names of the arrays of x and of y, if the dataset has them."""
    tags, folder = dataset.tags(ns="GEOLOCATION"), Path(on_disk(dataset.name) or ".").parent
    names = [tags[key] for key in ("X_DATASET", "Y_DATASET") if key in tags]
    are_beside = tags.get("X_DATASET_RELATIVE_TO_SOURCE", "").upper() in _YES
    found = [starting_from(folder, name) if are_beside or not on_disk(name) else name for name in names]
    return found if len(found) == 2 else []


def grid_through(box: Box, points: np.ndarray, crs: str | None) -> Grid | None:
    """The grid that (n, 4) columns, rows, x and y give: a transform if one fits them. None if they span no area."""
    points = points[np.isfinite(points).all(1)]
    if len(points) < 3 or not _spans_an_area(points):
        return None
    pixels, positions = points.T[:2], points.T[2:]
    fitted = Polynomial.through(pixels, positions, 1)
    if np.abs(fitted.inverse(positions) - pixels).max() > _AFFINE_PX:
        return Grid(width=box.right, height=box.bottom, crs=crs, gcps=points.tolist())
    # Rounding must not leave a north-up grid slightly rotated.
    linear = fitted.coefficients[:, 1:] / fitted.unit
    linear[np.abs(linear) < 1e-9 * np.abs(linear).max()] = 0
    matrix = np.column_stack([linear, fitted(np.zeros(2))])
    return Grid(width=box.right, height=box.bottom, crs=crs, transform=matrix.ravel().tolist())


def spread_indices(count: int) -> np.ndarray:
    """Enough indices, from the first to the last, to stand for a smooth array of coordinates."""
    return np.unique(np.linspace(0, count - 1, _SWATH_NODES).round().astype(int))


def _from_geolocation(path: str, dataset: rasterio.DatasetReader) -> Grid:
    tags, unusable = dataset.tags(ns="GEOLOCATION"), f"{path}: its geolocation arrays"
    try:
        names = geolocation_files(dataset)
        arrays = [_coordinates(name, int(tags.get(f"{axis}_BAND", 1))) for name, axis in zip(names, "XY", strict=True)]
        (x, cols, rows), (y, other_cols, _) = arrays
        if len(rows) == 1:  # a list of each, for a regular grid
            (x, y), rows = np.meshgrid(x[0], y[0]), other_cols
        centre = 0.5 * (tags.get("GEOREFERENCING_CONVENTION", "").upper() == "PIXEL_CENTER")
        pixels = [
            float(tags.get(f"{axis}_OFFSET", 0)) + (indices + centre) * float(tags.get(f"{axis}_STEP", 1))
            for axis, indices in (("PIXEL", cols), ("LINE", rows))
        ]
        x, y = (y, x) if tags.get("SWAP_XY", "").upper() in _YES else (x, y)
        crs = rasterio.crs.CRS.from_user_input(tags.get("SRS") or "EPSG:4326")
        if crs.is_geographic:  # untagged fill
            x = np.where((np.abs(x) <= 360) & (np.abs(y) <= 90), x, np.nan)
        points = np.reshape([*np.meshgrid(*pixels), x, y], (4, -1)).T
    except (RasterioError, ValueError, IndexError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{unusable} cannot be read ({cause}); put them back, or remove the tags") from None
    if (grid := grid_through(Box.of(dataset.shape), points, _crs_text(crs))) is None:
        raise InputError(f"{unusable} do not place it on the ground; repair or remove them")
    return grid


def _coordinates(name: str, band: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A lattice of an array's values, NaN where it has none, and the lattice's columns and rows."""
    with rasterio.open(name) as array:
        cols, rows = spread_indices(array.width), spread_indices(array.height)
        lines = [array.read(band, window=((row, row + 1), (0, array.width)), masked=True)[0, cols] for row in rows]
        values: np.ndarray = np.ma.filled(np.ma.array(lines, float), np.nan)
        return values * array.scales[band - 1] + array.offsets[band - 1], cols, rows


def _from_rpcs(path: str, dataset: rasterio.DatasetReader) -> Grid:
    """With control points that say what the RPCs do of level ground at their middle height."""
    remedy = "repair or remove them"
    words = {key.lower(): text.split() for key, text in dataset.tags(ns="RPC").items()}
    try:  # a single number may be followed by its unit
        rpc = Rpc.model_validate({key: each if "coeff" in key else "".join(each[:1]) for key, each in words.items()})
    except ValidationError as error:
        problem = error.errors()[0]
        cause = f"{str(problem['loc'][0]).upper()}: {problem['msg'].removeprefix('Value error, ')}"
        raise InputError(f"{path}: its RPCs cannot be read ({cause}); {remedy}") from None
    pixels = Box.of(dataset.shape).lattice(_RPC_NODES).reshape(2, -1)
    lon_lat = rpc.locate(pixels, rpc.height_off)
    points = np.concatenate([pixels, lon_lat]).T
    if not (np.abs(lon_lat[1]) <= 90).all() or not _spans_an_area(points) or rpc.has_pole(lon_lat, rpc.height_off):
        raise InputError(f"{path}: its RPCs do not place it on the ground; {remedy}")
    return Grid(width=dataset.width, height=dataset.height, crs="EPSG:4326", gcps=points.tolist(), rpc=rpc)


def _spans_an_area(points: np.ndarray) -> bool:
    ranks = (np.linalg.matrix_rank(part - part[0]) for part in np.hsplit(points, 2))
    return np.isfinite(points).all() and all(rank == 2 for rank in ranks)


def _crs_text(crs: rasterio.crs.CRS | None) -> str | None:
    if not crs:
        return None
    code = crs.to_epsg(confidence_threshold=100)
    return f"EPSG:{code}" if code else crs.to_wkt()

"""A file's grid, from its transform, its control points or its RPCs."""

from __future__ import annotations

import warnings

import numpy as np
import rasterio
from rasterio.transform import RPCTransformer

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box

_RPC_NODES = 9  # a side


def read_grid(path: str, dataset: rasterio.DatasetReader) -> Grid:
    width, height, (gcps, gcp_crs) = dataset.width, dataset.height, dataset.gcps
    # A file with only control points or RPCs, or with nothing, reports the identity.
    if not dataset.transform.is_identity:
        if not np.isfinite(dataset.transform[:6]).all() or dataset.transform.is_degenerate:
            raise InputError(f"{path}: its transform has no area; repair or remove its georeferencing")
        return Grid(width=width, height=height, crs=_crs_text(dataset.crs), transform=dataset.transform[:6])
    if has_only_rpcs(dataset):
        return Grid(width=width, height=height, crs="EPSG:4326", gcps=_from_rpcs(path, dataset).tolist())
    if not gcps:
        return Grid(width=width, height=height)
    points = np.array([(gcp.col, gcp.row, gcp.x, gcp.y) for gcp in gcps])
    if not _spans_an_area(points):
        raise InputError(f"{path}: its control points lie on one line; give it at least three that do not")
    return Grid(width=width, height=height, crs=_crs_text(gcp_crs), gcps=points.tolist())


def has_only_rpcs(dataset: rasterio.DatasetReader) -> bool:
    return dataset.transform.is_identity and not dataset.gcps[0] and bool(dataset.tags(ns="RPC"))


def _from_rpcs(path: str, dataset: rasterio.DatasetReader) -> np.ndarray:
    """Control points that say what the RPCs do of level ground at their middle height."""
    cols, rows = Box.of(dataset.shape).lattice(_RPC_NODES).reshape(2, -1)
    try:
        with warnings.catch_warnings(), RPCTransformer(dataset.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-4) as model:
            warnings.simplefilter("ignore")
            positions = model.xy(rows, cols, np.full(len(rows), dataset.rpcs.height_off), offset="ul")
        points = np.column_stack([cols, rows, *positions])
    except Exception:  # rasterio lets GDAL's own errors through, and those of parsing the numbers
        points = np.full((1, 4), np.nan)
    if not _spans_an_area(points):
        raise InputError(f"{path}: its RPCs do not place it on the ground; repair or remove them")
    return points


def _spans_an_area(points: np.ndarray) -> bool:
    return np.isfinite(points).all() and all(
        np.linalg.matrix_rank(part - part[0]) == 2 for part in np.hsplit(points, 2)
    )


def _crs_text(crs: rasterio.crs.CRS | None) -> str | None:
    if not crs:
        return None
    code = crs.to_epsg(confidence_threshold=100)
    return f"EPSG:{code}" if code else crs.to_wkt()

"""The grid of an image whose pixels, or a lattice of them, each have coordinates."""

import itertools
import math
from collections.abc import Callable

import cv2
import numpy as np

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, along, centres
from fbmreg.geometry.swath import MOST_NODES, Swath
from fbmreg.geometry.transforms import Polynomial, jacobian

_CONTROL_POINTS = 17  # a side
_CLOSE_PX = 0.01  # a transform, or else a polynomial, that misses by no more stands for the coordinates
_FARTHEST = 0.25  # of the image's side; a coordinate that lies farther off the polynomial is fill
_MOST_NOISE = 4  # standard deviations; a larger step is true, as from one scan to the next
_LEAST_REVERSALS = 1e-3  # share of the steps along an axis, where scans overlap
_ROWS = 64  # at a time


def grid_of_coordinates(
    box: Box,
    coordinates: np.ndarray,
    crs: str | None,
    origin: tuple[float, float] = (0.5, 0.5),
    step: float | np.ndarray = 1,
) -> Grid | None:
    """A transform if one fits. Else control points, with the `Swath` that their polynomial leaves, if it leaves any.

    Args:
        box: The image's pixels.
        coordinates: x and y, shaped (2, rows, cols), in the type that they were stored in. NaN where there are none.
        crs: Theirs.
        origin: The (column, row) of the first. By default each pixel's centre has coordinates.
        step: In pixels, from one to the next along columns and rows.

    Returns:
        None if they span no area.
    """
    kept, strides = thinned(lambda rows, cols: coordinates[:, ::rows, ::cols], coordinates.shape[1:])
    first = np.array(origin)
    steps = np.broadcast_to(step, 2).astype(float)
    is_known = np.isfinite(coordinates).all(0)
    rows, cols = (np.flatnonzero(is_known.any(axis)) for axis in (1, 0))
    if min(len(rows), len(cols)) < 2:
        return None
    nodes = np.array(np.meshgrid(cols[spread_indices(len(cols))], rows[spread_indices(len(rows))]))
    points = np.concatenate([along(first, nodes) + nodes * along(steps, nodes), coordinates[:, nodes[1], nodes[0]]])
    points = points.reshape(4, -1).T
    if (grid := grid_through(box, points, crs)) is None or min(kept.shape[1:]) < 2:
        return grid
    curved = Grid(width=box.right, height=box.bottom, crs=crs, gcps=points[np.isfinite(points).all(1)].tolist())
    offsets = _offsets(curved, kept, first, steps * strides)
    if offsets is None:
        return grid
    return curved.model_copy(update={"swath": Swath.of(first, steps * strides, offsets)})


def thinned(read: Callable[[int, int], np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """As many of an array's coordinates as a `Swath` has room for, and their strides along columns and rows.

    `read(m, n)` gives x and y of every mth row and nth column. Where scans overlap, each of their lines is kept.
    """
    thins = np.ones(2, bool)
    if math.prod(shape) > MOST_NODES:
        sparse = [-(-side // _CONTROL_POINTS) for side in shape]
        thins[0] = not _steps_back(read(1, sparse[1]))
        thins[1] = not thins[0] or not _steps_back(read(sparse[0], 1).swapaxes(1, 2))
    every = (np.where(thins, stride, 1) for stride in itertools.count(1))
    rows, cols = next(each for each in every if np.prod(-(-np.array(shape) // each)) <= MOST_NODES).tolist()
    return read(rows, cols), np.array([cols, rows])


def _steps_back(coordinates: np.ndarray) -> bool:
    steps = np.diff(coordinates, axis=1)
    return bool(np.mean(np.sum(steps[:, 1:] * steps[:, :-1], 0) < 0) > _LEAST_REVERSALS)


def grid_through(box: Box, points: np.ndarray, crs: str | None) -> Grid | None:
    """The grid that (n, 4) columns, rows, x and y give: a transform if one fits them. None if they span no area."""
    points = points[np.isfinite(points).all(1)]
    if len(points) < 3 or not spans_an_area(points):
        return None
    pixels, positions = points.T[:2], points.T[2:]
    fitted = Polynomial.through(pixels, positions, 1)
    if np.abs(fitted.inverse(positions) - pixels).max() > _CLOSE_PX:
        return Grid(width=box.right, height=box.bottom, crs=crs, gcps=points.tolist())
    # Rounding must not leave a north-up grid slightly rotated.
    linear = fitted.coefficients[:, 1:] / fitted.unit
    linear[np.abs(linear) < 1e-9 * np.abs(linear).max()] = 0
    matrix = np.column_stack([linear, fitted(np.zeros(2))])
    return Grid(width=box.right, height=box.bottom, crs=crs, transform=matrix.ravel().tolist())


def spread_indices(count: int) -> np.ndarray:
    """Enough indices, from the first to the last, to stand for a smooth array of coordinates."""
    return np.unique(np.linspace(0, count - 1, _CONTROL_POINTS).round().astype(int))


def spans_an_area(points: np.ndarray) -> bool:
    ranks = (np.linalg.matrix_rank(part - part[0]) for part in np.hsplit(points, 2))
    return np.isfinite(points).all() and all(rank == 2 for rank in ranks)


def on_earth(lon_lat: np.ndarray) -> np.ndarray:
    """With NaN for the fill, which products seldom tag."""
    return np.where((np.abs(lon_lat[0]) <= 360) & (np.abs(lon_lat[1]) <= 90), lon_lat, np.nan)


def _offsets(grid: Grid, coordinates: np.ndarray, origin: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """From the nodes to their straightened positions. None if they are no more than the coordinates' rounding."""
    to_map = grid.to_map()
    near = to_map(grid.box.middle)
    offsets = np.zeros(coordinates.shape, np.float32)
    for box in Box.of(coordinates.shape).tiles(_ROWS, 16 * _ROWS):
        part = slice(None), *box.slices_in(Box.of(coordinates.shape))
        pixels = (centres(box) - 0.5) * step[:, None, None] + origin[:, None, None]
        wanted = coordinates[part].astype(float)
        wanted[0] = grid.unwrapped(wanted[0], near[0])
        to_pixels = np.linalg.inv(jacobian(to_map, pixels.mean((1, 2))))
        for _ in range(8):
            move = np.tensordot(to_pixels, wanted - to_map(pixels + offsets[part]), 1)
            offsets[part] += np.clip(move, -grid.box.right - grid.box.bottom, grid.box.right + grid.box.bottom)
            if not (np.abs(move) > _CLOSE_PX).any():
                break
    is_missing = ~(np.abs(offsets).max(0) < _FARTHEST * max(grid.box.shape))
    if is_missing.all():
        return None
    if is_missing.any():
        from scipy import ndimage

        offsets = offsets[:, *ndimage.distance_transform_edt(is_missing, return_distances=False, return_indices=True)]
    # Single precision holds a longitude to about a metre.
    spacing = np.spacing(np.abs(near).astype(np.result_type(coordinates.dtype, np.float32)))
    noise_px = float(np.linalg.norm(np.linalg.inv(jacobian(to_map, grid.box.middle)) * spacing)) / math.sqrt(12)
    if np.abs(offsets).max() < _CLOSE_PX + 3 * noise_px:
        return None
    if (blur := noise_px / (2 * math.sqrt(math.pi) * _CLOSE_PX)) > 0.5:
        blurred = np.array([cv2.GaussianBlur(each, (0, 0), min(blur, 8)) for each in offsets])
        return np.where(np.abs(blurred - offsets) < _MOST_NOISE * noise_px, blurred, offsets)
    return offsets

"""Resampling with kernels that displace nothing: the weights of each sum to one, and their first moment is zero."""

import math
from functools import cache

import numpy as np

from fbmreg._runtime.compiled import kernel, per_pixel
from fbmreg.geometry.warping.cubic_sum import four_by_four

_RADII = {"nearest": 1, "bilinear": 1, "cubic": 2, "lanczos": 3}
_FLOAT_GAP = 1e-6  # GDAL takes a float within half this share of the nodata value for it
_PHASES = 4096  # positions are rounded to this fraction of a pixel
_AT_ONCE = 1024  # positions, whose places then stay in the processor's cache


def margin(method: str, stretch: float) -> int:
    """Source pixels that the kernel reaches on each side."""
    return math.ceil(_RADII[method] * stretch)


def resample(
    values: np.ndarray,
    valid: np.ndarray,
    indices: np.ndarray,
    method: str,
    stretch: float = 1.0,
    first: tuple[float, float] = (0.0, 0.0),
) -> tuple[np.ndarray, np.ndarray]:
    """Bands (count, rows, cols) at (2, ...) fractional indices, in their own type, and where the result is valid.

    An output pixel is valid where the nearest source pixel is. Invalid pixels never enter a sum: beside them, the
    result is linear in the valid ones. `stretch` widens the kernel where the output is coarser than the source.
    `first` is the index of the first row and column, if they do not count from zero.
    """
    shape = (len(values), *indices.shape[1:])
    if method == "nearest":
        nearest = np.floor(np.nan_to_num(indices.reshape(2, -1) - np.array(first)[:, None], nan=-1) + 0.5)
        inside = ((nearest >= 0) & (nearest < np.array(values.shape[1:])[:, None])).all(0)
        rows, cols = (nearest * inside).astype(np.intp)
        return values[:, rows, cols].reshape(shape), (valid[:, rows, cols] & inside).reshape(shape)
    source = values.astype(np.result_type(values.dtype, np.float32), order="C")
    if not valid.all():
        source[~valid] = np.nan
    rows, cols = (np.ascontiguousarray(each, float).ravel() for each in indices)
    weights = _weights(method, stretch)
    result = _convolve(source, rows, cols, first, weights, weights.astype(source.dtype)).reshape(shape)
    if (missing := np.isnan(result)).any():
        result[missing] = 0
    return _to_type(result, values.dtype), ~missing


def mark_missing(values: np.ndarray, valid: np.ndarray, fill: float | None) -> np.ndarray:
    """Put the fill where values are not valid, and move a valid one that equals it just off it."""
    mark = values.dtype.type(fill or 0)
    if fill is not None and math.isfinite(fill):
        inwards = 1 if fill <= 0 else -1
        if values.dtype.kind != "f":
            values[values == mark] = int(mark) + inwards
        elif not float(values.min(initial=np.inf)) > fill + (gap := _gap(fill, values.dtype)):
            values[(values > np.float64(fill - gap)) & (values < np.float64(fill + gap))] = fill + inwards * gap
    if not valid.all():
        np.copyto(values, mark, where=~valid)
    return values


def _gap(fill: float, dtype: np.dtype) -> float:
    return max(_FLOAT_GAP * abs(fill), float(np.finfo(dtype).tiny))


def _to_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The kernel overshoots at edges, which must saturate and not wrap round."""
    if dtype.kind == "f":
        return np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max, out=values).astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.clip(np.rint(values, out=values), limits.min, highest, out=values).astype(dtype)


@cache
def _weights(method: str, stretch: float) -> np.ndarray:
    """Shaped (phases + 1, taps); the first tap is `margin` − 1 pixels before the position."""
    reach = margin(method, stretch)
    offsets = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    x = np.abs(offsets) / stretch
    if method == "cubic":  # Keys's, with a = −½
        weights = np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    else:
        weights = 1 - x if method == "bilinear" else np.sinc(x) * np.sinc(x / 3)
    weights = np.where(x < _RADII[method], weights, 0)
    weights /= weights.sum(1, keepdims=True)
    # Lanczos, and any stretched kernel, would shift the image by up to 0.02 px. A slight tilt undoes that.
    window = np.maximum(1 - np.abs(offsets) / reach, 1e-9)
    tilt = window * (offsets - np.average(offsets, 1, window, keepdims=True))
    return weights - tilt * ((weights * offsets).sum(1) / (tilt * offsets).sum(1))[:, None]


@per_pixel
def _beside_gap(band: np.ndarray, row: float, col: float) -> float:
    rows, cols = band.shape
    nearest_row, nearest_col = math.floor(row + 0.5), math.floor(col + 0.5)
    if not (0 <= nearest_row < rows and 0 <= nearest_col < cols) or math.isnan(band[nearest_row, nearest_col]):
        return np.nan
    summed = weight = down = right = 0.0
    for r in range(max(math.floor(row), 0), min(math.floor(row) + 2, rows)):
        for c in range(max(math.floor(col), 0), min(math.floor(col) + 2, cols)):
            if not math.isnan(band[r, c]):
                share = (1 - abs(r - row)) * (1 - abs(c - col))
                summed += share * band[r, c]
                weight += share
                down += share * (row - r)
                right += share * (col - c)
    # With a pixel missing, the mean belongs to a position off to one side. The local slope carries it back.
    summed += down * _slope(band, nearest_row, nearest_col, 1, 0) + right * _slope(band, nearest_row, nearest_col, 0, 1)
    return summed / weight


@per_pixel
def _slope(band: np.ndarray, row: int, col: int, down: int, right: int) -> float:
    """The mean step between valid pixels along one axis, around a pixel; zero if there is none."""
    summed, count = 0.0, 0
    for r in range(max(row - 1, 0), min(row + 2, band.shape[0]) - down):
        for c in range(max(col - 1, 0), min(col + 2, band.shape[1]) - right):
            step = band[r + down, c + right] - band[r, c]
            if not math.isnan(step):
                summed += step
                count += 1
    return summed / max(count, 1)


@per_pixel
def _summed(band: np.ndarray, top: int, left: int, weights: np.ndarray, down: np.uint64, across: np.uint64) -> float:
    value = 0.0
    for r in range(weights.shape[1]):
        line = 0.0
        for c in range(weights.shape[1]):
            line += weights[across, c] * band[np.uint64(top + r), np.uint64(left + c)]
        value += weights[down, r] * line
    return value


@per_pixel
def _locate(
    rows: np.ndarray,
    cols: np.ndarray,
    first: tuple[float, float],
    shape: tuple[int, int],
    taps: int,
    places: np.ndarray,
) -> None:
    """For each position: where its square starts, or −1 if that is not all inside, and its two phases."""
    before = taps // 2 - 1
    for point in range(len(rows)):
        row, col = rows[point] - first[0] - before, cols[point] - first[1] - before
        is_inside = (row >= 0) & (row < shape[0] - taps + 1) & (col >= 0) & (col < shape[1] - taps + 1)
        row, col = row if is_inside else 0.0, col if is_inside else 0.0
        top, left = np.floor(row), np.floor(col)
        places[0, point] = top * shape[1] + left if is_inside else -1.0
        places[1, point], places[2, point] = (row - top) * _PHASES + 0.5, (col - left) * _PHASES + 0.5


@per_pixel
def _sum_squares(band: np.ndarray, places: np.ndarray, weights: np.ndarray, rounded: np.ndarray, to: np.ndarray) -> int:
    """Returns how many sums are NaN. Each loop is kept short, as it runs for every pixel that is written."""
    if weights.shape[1] == 4 and min(band.shape) >= 4:
        for point in range(len(to)):
            value = four_by_four(band, max(places[0, point], 0), rounded, places[1, point], places[2, point])
            to[point] = value if places[0, point] >= 0 else np.float32(np.nan)
    else:
        for point in range(len(to)):
            start, down, across = places[0, point], np.uint64(places[1, point]), np.uint64(places[2, point])
            top, left = divmod(start, band.shape[1])
            to[point] = _summed(band, top, left, weights, down, across) if start >= 0 else np.nan
    missing = 0
    for point in range(len(to)):
        missing += math.isnan(to[point])
    return missing


@kernel
def _convolve(
    source: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    first: tuple[float, float],
    weights: np.ndarray,
    rounded: np.ndarray,
) -> np.ndarray:
    """`rounded` are the weights in the source's type."""
    count, height, width = source.shape
    result, places = np.empty((count, len(rows)), source.dtype), np.empty((3, _AT_ONCE), np.int64)
    for start in range(0, len(rows), _AT_ONCE):
        end = min(start + _AT_ONCE, len(rows))
        _locate(rows[start:end], cols[start:end], first, (height, width), weights.shape[1], places)
        for index in range(count):
            if not _sum_squares(source[index], places, weights, rounded, result[index, start:end]):
                continue
            for point in range(start, end):
                row, col = rows[point] - first[0], cols[point] - first[1]
                if math.isnan(result[index, point]) and -1 < row < height and -1 < col < width:
                    result[index, point] = _beside_gap(source[index], row, col)
    return result

"""Reading rasters: their grid, and their pixels with what is missing marked."""

import logging
import math
import os
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.env import get_gdal_config
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from fbmreg.errors import InputError
from fbmreg.geometry.pixels import Box
from fbmreg.io.addresses import WEB, copy_in_memory, not_fetched
from fbmreg.io.archives import ARCHIVE, damaged_archive, gdal_name, is_archive, member_named
from fbmreg.io.limits import FIRST_PAUSE_S, RETRIES, SILENCE_S, require_block_size
from fbmreg.io.paths import is_remote, on_disk
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.georeferencing import read_grid
from fbmreg.io.raster.remote import forget_if_replaced
from fbmreg.records.text import is_utf8
from fbmreg.redaction import redacted

_CACHE_BYTES = 256_000_000  # GDAL's default is a share of the machine's memory
_SPARE_BYTES, _MOST_CACHE_BYTES = 64_000_000, 600_000_000
_reserved: list[int] = []
_SAMPLE_SIDE, _THINNED_SIDE = 64, 1024
_NO_PARTS = re.compile("Range downloading not supported|response code: 206")  # the server mishandles byte ranges
# Unless the user has set them. GDAL about doubles the pause after each refusal, and gives up a transfer that stalls.
_PATIENCE = {
    "GDAL_HTTP_MAX_RETRY": RETRIES,
    "GDAL_HTTP_RETRY_DELAY": FIRST_PAUSE_S,
    "GDAL_HTTP_CONNECTTIMEOUT": SILENCE_S,
    "GDAL_HTTP_LOW_SPEED_TIME": SILENCE_S,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
}


def _without_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = redacted(record.getMessage()), ()
    return True


# GDAL's warnings name the address that it was fetching, and reach the log of a program that uses our library.
for _name in ("rasterio._env", "rasterio._err"):
    logging.getLogger(_name).addFilter(_without_secrets)


class Raster:
    """An open file that several threads may read."""

    def __init__(self, path: str, dataset: rasterio.DatasetReader) -> None:
        self.path, self.dataset, self._lock = path, dataset, threading.Lock()
        self.grid = read_grid(path, dataset)
        self.part = self.grid.box  # what may be read; of a mosaic, only the surroundings of the other image
        self.described: dict[int, BandInfo] = {}  # by index, what is known of the bands beyond GDAL's own view
        self.latest_sample: Any = None  # a `BandSample`
        self.tags = [() if tag is None else (tag,) for tag in dataset.nodatavals]
        # GDAL heeds alpha only as the last of two or four bands of 8 or 16 bits, and only without a nodata tag.
        alphas = [band for band, kind in enumerate(dataset.colorinterp[1:], 2) if kind == ColorInterp.alpha]
        self.alpha = alphas[0] if alphas else None
        self._has_mask_band = any(flags in ([], [MaskFlags.per_dataset]) for flags in dataset.mask_flag_enums)

    @property
    def is_interleaved(self) -> bool:
        return self.dataset.interleaving in (Interleaving.pixel, Interleaving.line)

    @property
    def is_masked(self) -> bool:
        return self._has_mask_band or self.alpha is not None

    def read(self, bands: Sequence[int], box: Box, fill: Sequence[float] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Values (bands, rows, cols) of a box inside the raster, and which are neither masked nor one of `fill`."""
        with self._reading():
            values = self._pixels(bands, box)
            masks = [self.dataset.read_masks(list(bands), window=window_of(box))] if self._has_mask_band else []
            masks += [self._pixels([self.alpha], box)] if self.alpha else []
        values = self._in_order(values)
        valid = np.isfinite(values) if values.dtype.kind == "f" else np.ones(values.shape, bool)
        for mark in {mark for mark in fill if fits(mark, values.dtype)}:
            valid &= values != values.dtype.type(mark)
        for mask in masks:
            valid &= mask > 0
        return values, valid

    def read_values(self, bands: Sequence[int], box: Box) -> np.ndarray:
        """The values alone."""
        with self._reading():
            return self._pixels(bands, box)

    @staticmethod
    def thinned_shape(box: Box) -> tuple[int, ...]:
        return tuple(min(side, _THINNED_SIDE) for side in box.shape)

    def thinned(self, band: int, box: Box | None = None, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Evenly spread pixels of a box, or of all that may be read: by default up to 1024 a side."""
        box = box or self.part
        with self._reading():
            return self.dataset.read(band, window=window_of(box), out_shape=shape or self.thinned_shape(box))

    def require_whole(self) -> None:
        """Fail now if the file was cut short, which loses the first pixel or the last of its first band or its last."""
        if self.dataset.driver == "ENVI" and _is_short_envi(self.dataset):  # GDAL would read zeros
            raise InputError(f"{self.path}: is shorter than its header says; it may be cut short, so fetch it again")
        for position in self.part.lattice(2).reshape(2, -1).T[[0, -1]]:
            for band in {1, self.dataset.count}:
                self.read([band], Box.around(position, 1).within(self.part))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except RasterioError as error:
            cause = _one_line(error.__cause__ or error)
            raise InputError(
                f"{self.path}: its pixels cannot be read ({cause}); it may be cut short, so fetch it again"
            ) from None

    def _pixels(self, bands: Sequence[int], box: Box) -> np.ndarray:
        return self.dataset.read(list(bands), window=window_of(box))

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        """With each band's pixels together. Other threads may read meanwhile."""
        return values

    def windows(self, band: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Nine small windows spread over the band: the values of each, and which of them are valid."""
        middles = ((self.part.lattice(3) + self.part.middle[:, None, None] / 2) / 1.5).reshape(2, -1)
        parts = [self.read([band], Box.around(at, _SAMPLE_SIDE / 2).within(self.part)) for at in middles.T]
        return [(values[0], valid[0]) for values, valid in parts]

    def samples(self, band: int) -> np.ndarray:
        """The valid values in those windows."""
        return np.concatenate([values[valid] for values, valid in self.windows(band)])

    def is_blank(self, band: int) -> bool:
        return np.unique(self.samples(band)).size <= 2


def _is_short_envi(dataset: rasterio.DatasetReader) -> bool:
    data, header = Path(dataset.files[0]), {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    if not data.is_file() or header.get("file_compression", "0") != "0":
        return False
    offset = header.get("header_offset", "")
    size = math.prod(dataset.shape) * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    return data.stat().st_size < size + (int(offset) if offset.isdecimal() else 0)


def window_of(box: Box) -> Window:
    return Window(box.left, box.top, *box.shape[::-1])


def fits(value: float, dtype: np.dtype) -> bool:
    """Whether the type can hold the value."""
    if dtype.kind == "f":
        return not np.isfinite(value) or abs(value) <= float(np.finfo(dtype).max)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def equal_to(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    least = values.min() if len(marks) > 2 and values.size else math.nan  # fill mostly lies below the data
    for mark in set(marks):
        if fits(mark, values.dtype) and not values.dtype.type(mark) < least:
            found |= values == values.dtype.type(mark)
    return found


@contextmanager
def quiet_gdal(**options: object) -> Iterator[None]:
    # GDAL would leave a .properties file beside each compressed archive of the user's.
    options |= {"GDAL_CACHEMAX": max([_CACHE_BYTES, *_reserved]), "CPL_VSIL_GZIP_WRITE_PROPERTIES": False}
    options |= {key: str(value) for key, value in _PATIENCE.items() if get_gdal_config(key) is None}
    with rasterio.Env(**options), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def decoding_once(*rasters: Raster) -> Iterator[None]:
    """Let GDAL keep one band of each raster decoded for as long as the block lasts, if memory allows."""
    wanted = _SPARE_BYTES + sum(each.part.area * np.dtype(each.dataset.dtypes[0]).itemsize for each in rasters)
    _reserved.append(wanted := wanted if wanted < _MOST_CACHE_BYTES else 0)
    try:
        with quiet_gdal():
            yield
    finally:
        _reserved.remove(wanted)


@contextmanager
def open_raster(path: str, header_only: bool = False) -> Iterator[Raster]:
    """Open a raster for as long as the block lasts.

    Args:
        path: Any name that GDAL reads.
        header_only: No pixels will be read, so a file in an archive need not be compared with its checksum.

    Yields:
        The raster, which several threads may read.

    Raises:
        InputError: It is missing, damaged, complex-valued, or has no bands of its own.
    """
    with quiet_gdal(), _open_afresh(path) as dataset:
        own = [] if header_only else dataset.files if member_named(path) else dataset.files[:1]
        for member in filter(None, map(member_named, own)):
            member.require_sound()
        if not dataset.count:
            parts = dataset.subdatasets
            remedy = f"name one of its parts, such as {parts[0]}" if parts else "check the path"
            raise InputError(f"{path}: has no bands of its own; {remedy}")
        if any(name.startswith("complex") for name in dataset.dtypes):
            raise InputError(f"{path}: holds complex numbers; convert it to amplitude first")
        together = dataset.count if dataset.driver == "GTiff" and dataset.interleaving == Interleaving.pixel else 1
        require_block_size(path, math.prod(dataset.block_shapes[0]) * together)
        try:
            raster = Raster(path, dataset)
        except (UnicodeError, CRSError) as error:
            raise InputError(f"{path}: its header cannot be read ({_one_line(error)}); repair it") from None
        yield raster


def _open_afresh(path: str) -> rasterio.DatasetReader:
    if is_remote(path):
        forget_if_replaced(path)
    return _open(path)


def _open(path: str) -> rasterio.DatasetReader:
    if not is_utf8(path):
        raise InputError(f"{path}: its name is not UTF-8, which GDAL needs; rename it")
    name = gdal_name(path)
    try:
        return rasterio.open(name)
    except (RasterioError, ValueError) as error:
        if os.path.isdir(path) or is_archive(path):  # noqa: PTH112
            raise InputError(f"{path}: holds no product or raster that we know; name a raster in it") from None
        if on_disk(path) is None and not is_remote(path):
            raise InputError(f"{path}: no such file; check the path") from None
        if ARCHIVE.search(file := on_disk(path) or "") and not is_archive(file):
            raise damaged_archive(file, "it is no zip or tar") from None
        if _is_hdf4(on_disk(path)):
            raise InputError(
                f"{path}: is HDF4, of which only Hyperion L1R is read; convert the band to GeoTIFF with the "
                "gdal_translate of a GDAL that has HDF4"
            ) from None
        if name == path and WEB.match(path.removeprefix("/vsicurl/")) and _NO_PARTS.search(str(error)):
            copy_in_memory(path)
            return _open(path)
        if "HTTP" in str(error) or "CURL" in str(error):
            raise not_fetched(path, _one_line(error)) from None
        raise InputError(
            f"{path}: not a raster that can be read ({_one_line(error)}); give a GeoTIFF or the like"
        ) from None


def _is_hdf4(file: str | None) -> bool:
    with suppress(OSError):
        if file:
            with Path(file).open("rb") as opened:
                return opened.read(4) == b"\x0e\x03\x13\x01"
    return False


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".")

"""Reading rasters: their grid, and their pixels with what is missing marked."""

from __future__ import annotations

import hashlib
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from fbmreg.errors import InputError
from fbmreg.geometry import Box
from fbmreg.grid import Grid

USUAL_FILL = (0, -9999, -32768)  # products often leave the nodata tag unset

_CACHE_BYTES = 256_000_000  # GDAL's default is a share of the machine's memory
_SIDECARS = (".aux.xml", ".ovr")  # a viewer may add these at any time
_SAMPLE_SIDE = 64


class Raster:
    """An open file that several threads may read."""

    def __init__(self, path: str, dataset: rasterio.DatasetReader) -> None:
        self.path, self.dataset, self._lock = path, dataset, threading.Lock()
        self.grid = _grid(path, dataset)
        self._masked = bool({MaskFlags.per_dataset, MaskFlags.alpha} & set(dataset.mask_flag_enums[0]))

    @property
    def files(self) -> list[str]:
        return [self.path, *self.dataset.files]

    def read(self, bands: Sequence[int], box: Box, fill: Sequence[float] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Values (bands, rows, cols) of a box inside the raster, and which are neither masked nor one of `fill`."""
        try:
            with self._lock:
                values = self._pixels(bands, box)
                mask = self.dataset.read_masks(1, window=window_of(box)) if self._masked else None
        except RasterioError as error:
            cause = _one_line(error.__cause__ or error)
            raise InputError(
                f"{self.path}: its pixels cannot be read ({cause}); it may be cut short, so fetch it again"
            ) from None
        valid = np.isfinite(values)
        for value in fill:
            if fits(value, values.dtype):
                valid &= values != values.dtype.type(value)
        return values, valid if mask is None else valid & (mask > 0)

    def _pixels(self, bands: Sequence[int], box: Box) -> np.ndarray:
        return self.dataset.read(list(bands), window=window_of(box))

    def samples(self, band: int) -> np.ndarray:
        """The valid values in nine small windows spread over the band."""
        middles = ((self.grid.box.lattice(3) + self.grid.box.middle[:, None, None] / 2) / 1.5).reshape(2, -1)
        parts = [self.read([band], Box.around(at, _SAMPLE_SIDE / 2).within(self.grid.box)) for at in middles.T]
        return np.concatenate([values[valid] for values, valid in parts])

    def is_blank(self, band: int) -> bool:
        return np.unique(self.samples(band)).size <= 2

    def fingerprint(self) -> str:
        """Of the files' bytes; of sampled pixels where they are not plain files, as inside an archive."""
        digest = hashlib.sha256(self.grid.model_dump_json(exclude={"crs"}).encode())
        paths = [Path(name) for name in self.dataset.files if not name.endswith(_SIDECARS)]
        if not paths or not all(path.is_file() for path in paths):
            paths = []
            digest.update(self.samples(1).tobytes())
        for path in paths:
            digest.update(file_digest(path))
        return "sha256:" + digest.hexdigest()


@dataclass(frozen=True)
class Band:
    """One band of a raster, as an `Image`."""

    raster: Raster
    index: int
    fill: tuple[float, ...]

    @classmethod
    def for_matching(cls, raster: Raster, index: int, nodata: float | None) -> Band:
        """Unless told the fill, leave out every usual one: to lose a few real pixels harms no match."""
        tagged = raster.dataset.nodatavals[index - 1]
        guessed = USUAL_FILL if tagged is None else (tagged, *USUAL_FILL)
        return cls(raster, index, guessed if nodata is None else (nodata,))

    @property
    def box(self) -> Box:
        return self.raster.grid.box

    def read(self, box: Box) -> np.ndarray:
        result, inside = np.full(box.shape, np.nan, np.float32), box.within(self.box)
        if inside.area:
            values, valid = self.raster.read([self.index], inside, self.fill)
            if values.dtype.kind == "f":
                valid &= (
                    np.abs(values) < np.float32(1e30) if values.itemsize > 2 else valid
                )  # the lowest float is a fill too
            np.copyto(result[inside.slices_in(box)], values[0], "unsafe", valid[0])
        return result


def window_of(box: Box) -> Window:
    return Window(box.left, box.top, *box.shape[::-1])


def file_digest(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its permissions") from None


def fits(value: float, dtype: np.dtype) -> bool:
    """Whether the type can hold the value."""
    if dtype.kind == "f":
        return not np.isfinite(value) or abs(value) <= float(np.finfo(dtype).max)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


@contextmanager
def quiet_gdal(**options: object) -> Iterator[None]:
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, **options), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def open_raster(path: str) -> Iterator[Raster]:
    with quiet_gdal():
        try:
            dataset = rasterio.open(path)
        except (RasterioError, UnicodeError) as error:
            if Path(path).is_dir():
                raise InputError(f"{path}: holds no product that we know; give a band file in it") from None
            if not Path(path).exists() and not path.startswith("/vsi") and ":" not in path:
                raise InputError(f"{path}: no such file; check the path") from None
            raise InputError(
                f"{path}: not a raster that can be read ({_one_line(error)}); give a GeoTIFF or the like"
            ) from None
        with dataset:
            if not dataset.count:
                inside = (
                    f"name one of its parts, such as {dataset.subdatasets[0]}"
                    if dataset.subdatasets
                    else "check the path"
                )
                raise InputError(f"{path}: has no bands of its own; {inside}")
            if any(name.startswith("complex") for name in dataset.dtypes):
                raise InputError(f"{path}: holds complex numbers; convert it to amplitude first")
            yield Raster(path, dataset)


def _grid(path: str, dataset: rasterio.DatasetReader) -> Grid:
    width, height, (gcps, gcp_crs) = dataset.width, dataset.height, dataset.gcps
    # A file with only control points, or with nothing, reports the identity.
    if not dataset.transform.is_identity:
        if not np.isfinite(dataset.transform[:6]).all() or dataset.transform.is_degenerate:
            raise InputError(f"{path}: its transform has no area; repair or remove its georeferencing")
        return Grid(width=width, height=height, crs=_crs_text(dataset.crs), transform=dataset.transform[:6])
    if not gcps:
        return Grid(width=width, height=height)
    points = np.array([(gcp.col, gcp.row, gcp.x, gcp.y) for gcp in gcps])
    if not np.isfinite(points).all() or any(np.linalg.matrix_rank(part - part[0]) < 2 for part in np.hsplit(points, 2)):
        raise InputError(f"{path}: its control points lie on one line; give it at least three that do not")
    return Grid(width=width, height=height, crs=_crs_text(gcp_crs), gcps=points.tolist())


def _crs_text(crs: rasterio.crs.CRS | None) -> str | None:
    if not crs:
        return None
    code = crs.to_epsg(confidence_threshold=100)
    return f"EPSG:{code}" if code else crs.to_wkt()


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".")

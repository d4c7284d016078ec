"""Generated EMIT products, laid out as the mission's are."""

from collections.abc import Callable, Sequence
from pathlib import Path

import cv2
import h5py
import numpy as np
import rasterio

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, Transform, centres, to_index
from fbmreg.geometry.warping.resampling import resample
from fbmreg.simulation.scenes import fractal, similarity
from studies import large

NAME = "EMIT_L2A_{}_001_20230615T181921_2316612_003.nc"
FULL_SIZE = (1280, 1242, 285)  # lines, samples and bands

_LINES = 32  # written at a time


def write_emit(
    folder: Path,
    lines_of: Callable[[slice], np.ndarray],
    lon_lat: np.ndarray,
    wavelengths: Sequence[float],
    bad: Sequence[int] = (),
    cloud: np.ndarray | None = None,
) -> Path:
    """The reflectance's file, and with `cloud` its mask's. `lines_of` gives (lines, samples, bands) of some lines."""
    shape = lon_lat.shape[1:]
    for layer in ("RFL", "MASK")[: 1 + (cloud is not None)]:
        with h5py.File(folder / NAME.format(layer), "w") as file:
            file.attrs["time_coverage_start"] = np.bytes_("2023-06-15T18:19:21+0000")
            file["location/lon"], file["location/lat"] = lon_lat
            if layer == "MASK":  # its sixth and seventh layers are aerosol and water vapour
                file["mask"] = np.dstack([cloud, *np.zeros((4, *shape)), *np.ones((2, *shape)), cloud]).astype("f4")
                continue
            cube = file.create_dataset("reflectance", (*shape, len(wavelengths)), "f4")
            cube.attrs["_FillValue"] = np.float32([-9999])
            for first in range(0, shape[0], _LINES):
                cube[first : first + _LINES] = lines_of(slice(first, first + _LINES))
            file["sensor_band_parameters/wavelengths"] = np.float32(wavelengths)
            file["sensor_band_parameters/fwhm"] = np.full(len(wavelengths), 8.5, "f4")
            file["sensor_band_parameters/good_wavelengths"] = ~np.isin(np.arange(len(wavelengths)), bad) * np.uint8(1)
    return folder / NAME.format("RFL")


def write_full_scene(folder: Path, rng: np.random.Generator) -> tuple[Path, Path, np.ndarray]:
    """A reference at 30 m, a swath at 60 m on a heading of 38°, and the reference's pixel for each of the swath's.

    The platform rolls, and relief displaces the pixels. The coordinates allow for both, but are some pixels off.
    """
    lines, samples, bands = FULL_SIZE
    pair = large.write_pair(folder, 3700, 3700)
    with rasterio.open(pair / "moving.tif") as later:
        grid = Grid(width=later.width, height=later.height, crs=str(later.crs), transform=later.transform[:6])
        ground = cv2.GaussianBlur(later.read(1).astype(np.float32), (0, 0), 0.85)[None]
    box = Box(0, 0, samples, lines)
    pixels = centres(box)
    pixels[0] += 1.5 * np.sin(pixels[1] / 23) + fractal(box.shape, 0.9, rng) * (pixels[0] / samples - 0.5)
    stated = similarity(box, 38, 2, tuple(grid.box.middle - box.middle))(pixels)
    error: Transform = similarity(grid.box, 0.02, 1, (5.3, -3.6))
    truth = error(stated)
    at = to_index(truth - np.reshape(large.SHIFT, (2, 1, 1)), grid.box)
    seen = resample(ground, np.isfinite(ground), at, "lanczos")[0][0, ..., None] / 4e4
    gains = rng.uniform(0.3, 1, bands).astype("f4")
    wavelengths = np.linspace(381, 2493, bands)
    bad = np.flatnonzero((np.abs(wavelengths - 1380) < 60) | (np.abs(wavelengths - 1870) < 95))

    def lines_of(some: slice) -> np.ndarray:
        values = seen[some] * gains + 2e-4 * rng.standard_normal((*seen[some].shape[:2], bands), "f4")
        values[..., bad] = -0.01
        return values

    scene = write_emit(folder, lines_of, grid.to_lon_lat(stated), wavelengths, bad, np.zeros(box.shape))
    return pair / "reference.tif", scene, truth

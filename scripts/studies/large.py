"""Inputs of any size for timing, written a window at a time."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from scipy import fft

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.io.outputs import geotiff
from fbmreg.io.raster.datasets import window_of

SHIFT = (2.3, -1.75)  # from a moving pixel to its place in the reference

_PERIODS = (997, 1009, 1013, 1019, 1021, 1031)  # primes, so that their sum never repeats
_SHARED = 4  # of these layers both images show; the others change


def _layer(period: int, seed: int, shift: tuple[float, float]) -> np.ndarray:
    """Periodic fBm under a sensor's blur, with noise of its own."""
    down, across = fft.fftfreq(period)[:, None], fft.rfftfreq(period)
    squared = down**2 + across**2
    spectrum = (squared + 1e-4) ** -0.8 * np.exp(-5 * squared + 2j * np.pi * (across * shift[0] + down * shift[1]))
    ground = fft.irfft2(fft.rfft2(np.random.default_rng(seed).standard_normal((period,) * 2)) * spectrum, (period,) * 2)
    noise = np.random.default_rng([seed, any(shift)]).standard_normal(ground.shape)
    return (300 * ground / ground.std() + 8 * noise).astype(np.float32)


def write_pair(folder: Path, width: int, height: int, shared: int = _SHARED) -> Path:
    """With no `shared` layers, the two are unrelated."""
    folder.mkdir()
    grid = Grid(width=width, height=height, crs="EPSG:32633", transform=(30, 0, 200_000, 0, -30, 5_000_000))
    for name, shift in (("reference", (0, 0)), ("moving", SHIFT)):
        layers = [_layer(period, n + 10 * (n >= shared and any(shift)), shift) for n, period in enumerate(_PERIODS)]
        with geotiff.create(folder / f"{name}.tif", grid, 1, "uint16", None, {}, 2) as target:
            for box in grid.box.tiles(256, width):
                rows, cols = np.arange(box.top, box.bottom), np.arange(width)
                values = 8000 + sum(each.take(rows, 0, mode="wrap").take(cols, 1, mode="wrap") for each in layers)
                target.write(values.astype(np.uint16), 1, window=window_of(box))
    return folder


def as_jpeg_2000(pair: Path, folder: Path) -> Path:
    """The pair as Sentinel-2 stores a band: lossless, in tiles of 1024 pixels, with five resolution levels."""
    folder.mkdir()
    options = {"reversible": "yes", "quality": 100, "blockxsize": 1024, "blockysize": 1024, "resolutions": 5}
    for name in ("reference", "moving"):
        rasterio.shutil.copy(pair / f"{name}.tif", folder / f"{name}.jp2", driver="JP2OpenJPEG", **options)
    return folder


def write_cube(path: Path, like: Path, bands: int, interleave: str, aside_from: int | None = None) -> Path:
    """One band again and again, each time with another gain and fresh noise. Some may lie a pixel aside."""
    rng = np.random.default_rng(0)
    with rasterio.open(like) as source:
        profile, band, (gcps, crs) = source.profile, source.read(1), source.gcps
    profile |= {"count": bands, "interleave": interleave}
    profile |= {"gcps": gcps, "crs": crs, "transform": None} if gcps else {}
    with rasterio.open(path, "w", **profile) as target:
        gains = rng.uniform(0.3, 1, (bands, 1, 1))
        for box in Box.of(band.shape).tiles(256, 256):
            values = gains * band[box.slices_in(Box.of(band.shape))]
            if aside_from:
                values[aside_from:] = np.roll(values[aside_from:], 1, 2)
            target.write((values + rng.normal(0, 10, values.shape)).astype(band.dtype), window=window_of(box))
    return path

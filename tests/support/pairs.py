"""Files with known truth, for the tests."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from click.testing import CliRunner
from scipy import ndimage

import fbmreg
from fbmreg.cli import main
from fbmreg.geometry.pixels import Box, Transform, centres, to_index
from fbmreg.simulation.scenes import similarity, simulate_scene

ROOT = Path(__file__).parents[2]
SHAPE = (256, 288)
BOX = Box.of(SHAPE)
CRS = "EPSG:32633"
GRID = rasterio.Affine(30, 0, 400_000, 0, -30, 5_000_000)
TURNED = similarity(BOX, 17, 1.025, (12.3, -7.6))
SHIFTED = similarity(BOX, shift=(3.3, -2.25))


def jitter(points):
    return SHIFTED(points) + np.array([0.7 * np.sin(points[1] / 25), 0.4 * np.cos(points[0] / 40 - points[1] / 60)])


@dataclass
class Pair:
    reference: Path
    moving: Path
    truth: Transform

    def error(self, solution):
        """RMS, in reference pixels, over the overlap."""
        points = centres(solution.moving.grid.box)[:, ::4, ::4]
        points = points[:, solution.reference.grid.box.holds(self.truth(points))]
        return float(np.sqrt(np.mean(np.sum((solution.mapping.build().forward(points) - self.truth(points)) ** 2, 0))))


def write(path, values, tags=None, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    profile = {"driver": "GTiff", "crs": CRS, "transform": GRID} | profile
    with rasterio.open(path, "w", count=count, height=height, width=width, dtype=values.dtype, **profile) as dataset:
        dataset.write(values)
        if tags:
            dataset.update_tags(**tags)
    return path


def read(path, band=1):
    with rasterio.open(path) as dataset:
        return dataset.read(band)


def counts(values):
    """Sixteen bits, with an untagged fill of 0."""
    return np.nan_to_num(values).round().astype(np.uint16)


def make_pair(folder, truth, *, shape=SHAPE, seed=0, edit=lambda values: values, header=None, **scene):
    reference, moving = simulate_scene(shape, truth, np.random.default_rng(seed), **scene)
    return write_pair(folder, reference, edit(moving), truth, header)


def write_pair(folder, reference, moving, truth, header=None):
    first = write(folder / "reference.tif", counts(reference))
    return Pair(first, write(folder / "moving.tif", counts(moving), **(header or {})), truth)


def seen_through(values, truth, shape=None):
    """A real image as a moving one that `truth` maps onto it. Zero is fill."""
    indices = to_index(truth(centres(Box.of(shape or values.shape))), Box.of(values.shape))
    fill = ndimage.map_coordinates(ndimage.maximum_filter(values == 0, 7).astype(float), indices, order=1, cval=1)
    return np.where(fill > 0, np.nan, ndimage.map_coordinates(values.astype(float), indices, mode="mirror").clip(1))


def run(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def quickly(pair, **settings):
    """Register into `out` beside the moving file, from few fragments."""
    return fbmreg.register(pair.reference, pair.moving, pair.moving.parent / "out", max_fragments=120, **settings)


def refusal(*arguments):
    """The one line that a command fails with, having exited 1."""
    failed = run(*arguments)
    assert (failed.exit_code, failed.stdout, failed.stderr.count("\n")) == (1, "", 1)
    return failed.stderr

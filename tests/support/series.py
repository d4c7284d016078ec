"""A series of dates with known motion."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import rasterio

from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.motion import came_from
from fbmreg.simulation.scenes import similarity
from fbmreg.simulation.series import simulate_series
from tests.support.pairs import GRID, counts, write

START = date(2021, 3, 1)
NAMES = ("east", "north", "std_east", "std_north")


@dataclass
class Series:
    files: list
    days: list
    moved: object  # from a day and reference pixels to how far that ground has gone

    def truth(self, positions):
        """(2, dates, ...)."""
        return np.stack([self.moved(day, positions) for day in self.days], 1)


def make_series(folder, box, days, moved, *, seed=0, header=lambda error: error, profile=None, **ground):
    """Each date's header is a little off, but for that of day 0."""
    rng = np.random.default_rng(seed)
    errors = [header(similarity(box, shift=rng.normal(0, 1.5, 2) * bool(day))) for day in days]
    truths = [came_from(lambda at, day=day: moved(day, at), error) for day, error in zip(days, errors, strict=True)]
    paths = [folder / f"scene_{START + timedelta(day):%Y%m%d}.tif" for day in days]
    for path, image in zip(paths, simulate_series(box.shape, truths, rng, **ground), strict=True):
        write(path, counts(image), **(profile or {}))
    return Series(paths, days, moved)


def read_history(folder):
    """As GDAL reads it: each cell's middle, and (2, dates, rows, cols) displacements and errors, in pixels."""
    values = []
    for name in NAMES:
        with rasterio.open(f"netcdf:{folder / 'series.nc'}:{name}") as cube:
            positions = np.array(~GRID @ cube.transform @ centres(Box.of(cube.shape)))
            values.append(cube.read() / GRID.a)
    return positions, np.array([values[0], -values[1]]), np.array(values[2:])

"""Hills, and a camera that looks at them from one point. All positions are in pixels of the reference."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.pixels import Box, Transform, along
from fbmreg.geometry.rpc import Rpc
from fbmreg.simulation.scenes import fractal

MEAN_HEIGHT_M = 1500.0
_HILLS_HURST, _HILLS_BLUR_CELLS = 0.9, 1.5
_ORBIT_M = 600e3
_FRAME_FIELD_DEG = 40  # across the image's longer side


def hills(box: Box, relief_m: float, rng: np.random.Generator, step: int = 1) -> Heights:
    """Fractal heights with this standard deviation, at every `step` pixels."""
    shape = math.ceil(box.shape[0] / step), math.ceil(box.shape[1] / step)
    values = ndimage.gaussian_filter(fractal(shape, _HILLS_HURST, rng), _HILLS_BLUR_CELLS, mode="wrap")
    return Heights((MEAN_HEIGHT_M + relief_m * values / values.std()).astype(np.float32), box, step)


@dataclass(frozen=True)
class Viewpoint:
    """Where a camera is, seen from the middle of a north-up reference at the mean height.

    Attributes:
        grid: The reference's. Its pixels are square, and in metres.
        look_deg: Off nadir.
        azimuth_deg: The direction in which the camera looks, clockwise from north.
        distance_m: Its height above the mean. Infinite for parallel rays.
    """

    grid: Grid
    look_deg: float
    azimuth_deg: float
    distance_m: float

    @classmethod
    def of(cls, kind: str, grid: Grid, look_deg: float, azimuth_deg: float) -> Viewpoint:
        """A satellite for "rpc", an aircraft for "frame", and otherwise parallel rays."""
        aircraft_m = max(grid.box.shape) * _pixel_m(grid) / 2 / math.tan(math.radians(_FRAME_FIELD_DEG / 2))
        return cls(grid, look_deg, azimuth_deg, {"rpc": _ORBIT_M, "frame": aircraft_m}.get(kind, math.inf))

    def passing(self, level: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """Where the rays through these pixels at the mean height pass other heights."""
        azimuth = math.radians(self.azimuth_deg)
        away = (
            math.tan(math.radians(self.look_deg))
            / _pixel_m(self.grid)
            * np.array([math.sin(azimuth), -math.cos(azimuth)])
        )
        outwards = (level - along(self.grid.box.middle, level)) / self.distance_m
        return level - (heights - MEAN_HEIGHT_M) * (along(away, level) + outwards)

    def ground(self, level: np.ndarray, heights: Heights) -> np.ndarray:
        """The ground that those rays meet first."""
        return self.passing(level, heights.where_met(lambda height: self.passing(level, height)))

    def rpc(self, image: Box, to_level: Transform, heights: Heights) -> Rpc:
        """Of an image whose pixels `to_level` takes to the reference's at the mean height."""
        pixels = np.tile(image.lattice(15).reshape(2, -1), 5)
        layers = np.repeat(np.linspace(heights.limits[0] - 100, heights.limits[1] + 300, 5), pixels.shape[1] // 5)
        lon_lat = self.grid.to_lon_lat(self.passing(to_level(pixels), layers))
        assert lon_lat is not None
        return Rpc.through(lon_lat, layers, pixels)


def _pixel_m(grid: Grid) -> float:
    assert grid.transform is not None
    return grid.transform[0]

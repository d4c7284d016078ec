"""The RPCs that come nearest to a registration's whole mapping, for `fbmreg export`."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.rpc import Rpc
from fbmreg.geometry.transforms import Polynomial
from fbmreg.results.registration import Registration

_PIXELS = 3000
_HEIGHTS = 5
_SPARE_M = 200  # above and below the ground, for other DEMs


class FittedRpc(NamedTuple):
    """RPCs, and by how many of the raster's own pixels they miss the mapping on the ground."""

    rpc: Rpc
    rms_px: float
    largest_px: float


def corrected_rpc(found: Registration, box: Box, to_moving: Polynomial, stage_path: Path) -> FittedRpc:
    """For a raster of this size, whose pixels `to_moving` takes to the moving image's."""
    relief = found.mapping.relief
    if relief is None or relief.raw != "moving":
        # Without heights, the correction holds the parallax of the scene's unknown mean height.
        cause = "was made without heights" if relief is None else "gives the camera to the reference"
        raise InputError(f"{stage_path}: {cause}, so RPCs cannot be corrected; register the raw image with --dem")
    # No two lie on one row, so that they meet every phase of any jitter.
    numbers = np.arange(_PIXELS) + 0.5
    pixels = np.array([numbers * GOLDEN % 1 * box.right, numbers / _PIXELS * box.bottom])

    def to_lon_lat(reference: np.ndarray) -> np.ndarray:
        lon_lat = found.reference.grid.to_lon_lat(reference)
        assert lon_lat is not None  # relief needs a reference that is on the Earth
        return lon_lat

    def at_height(height: float) -> np.ndarray:
        flat = replace(relief.heights, values=np.full((1, 1), height, np.float32), voids=None)
        return to_lon_lat(replace(found.mapping, relief=replace(relief, heights=flat)).forward(to_moving(pixels)))

    low, high = relief.heights.limits
    heights = np.linspace(low - _SPARE_M, high + _SPARE_M, _HEIGHTS).round()
    ground = np.concatenate([at_height(height) for height in heights], 1)
    rpc = Rpc.through(ground, np.repeat(heights, _PIXELS), np.tile(pixels, _HEIGHTS), found.moving.grid.rpc)
    seen = found.mapping.forward(to_moving(pixels))
    misses = np.hypot(*(rpc.project(to_lon_lat(seen), relief.heights.at(seen)) - pixels))
    return FittedRpc(rpc, float(np.sqrt(np.mean(misses**2))), float(misses.max()))

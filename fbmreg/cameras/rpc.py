"""A camera that is given by RPCs, as the lines of sight that they draw on the map-projected image."""

import numpy as np

from fbmreg.geometry.grid import Grid, reproject
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.rays import Rays
from fbmreg.geometry.rpc import Rpc
from fbmreg.geometry.transforms import Polynomial

_NODES = 15  # a side
_EXACT_PX = 5e-4
_HIGHEST_DEGREE = 7
_LEAST_SPAN_M = 200


def on_map(rpc: Rpc, raw: np.ndarray, height: np.ndarray | float, mapped: Grid) -> np.ndarray:
    """Where the rays of raw pixels (2, ...) pass a height, in pixels of the map-projected image."""
    return mapped.from_map(reproject(rpc.locate(raw, height), "EPSG:4326", mapped.crs))


def level_placement(rpc: Rpc, box: Box, height: float, mapped: Grid, is_to_raw: bool) -> Polynomial | None:
    """From the raw image's pixels to the other's, or back, for ground at one height. None if there is no such map.

    It is only of the second degree, so that it stays tame far outside the scene. The rays make up what it misses.
    """
    raw = box.lattice(_NODES)
    ground = on_map(rpc, raw, height, mapped)
    if not np.isfinite(ground).all():
        return None
    return Polynomial.through(ground, raw, 2) if is_to_raw else Polynomial.through(raw, ground, 2)


def between_rpcs(source: Rpc, box: Box, target: Rpc) -> Polynomial | None:
    """From the pixels of one band of a scene to those of another. They look the same way, so one height serves."""
    pixels = box.lattice(_NODES)
    carried = target.project(source.locate(pixels, target.height_off), target.height_off)
    return Polynomial.through(pixels, carried, 3) if np.isfinite(carried).all() else None


def rays_of(rpc: Rpc, raw: np.ndarray, level: np.ndarray, mapped: Grid, heights: Heights) -> Rays | None:
    """The rays of a lattice of raw pixels, named by their level pixels. None if the RPCs do not give them all.

    A ray is straight, and a parabola follows it over the Earth's curve to well under a millimetre.
    """
    low, high = heights.limits
    nodes = ((low + high) / 2 + np.array([-0.5, 0, 0.5]) * max(high - low, _LEAST_SPAN_M)).tolist()
    passes = [on_map(rpc, raw, height, mapped) for height in nodes]
    if not np.isfinite([level, *passes]).all():
        return None
    for degree in range(1, _HIGHEST_DEGREE + 1):
        rays = Rays.through("rpc", level, nodes, passes, degree)
        misses = [rays.from_level(level, height) - each for height, each in zip(nodes, passes, strict=True)]
        if np.abs(misses).max() < _EXACT_PX:
            break
    return rays.describing(Box.around(passes[1]), heights.mean, heights.metres)

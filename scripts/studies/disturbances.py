"""Pairs of real ground in which something moved, or was enlarged, each with its true mapping."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from fbmreg.geometry.pixels import Box, centres, to_index

KINDS = ("seam", "tongue", "block", "cloud", "enlargement")
SHARES = (0.02, 0.6)  # of the image, drawn evenly in the logarithm
SIZES_PX = (0.7, 40)  # of the displacement, likewise
NARROWEST_PX = 30  # of a tongue, or beyond a seam: two fragments, as anything narrower may escape


def draw_size(limits: tuple[float, float], rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(limits))))


def _direction(rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def ground_motion(kind: str, frame: Box, share: float, size_px: float, rng: np.random.Generator) -> np.ndarray:
    """(2, rows, cols): how far the ground under each pixel has gone."""
    pixels, normal = centres(frame), _direction(rng)
    tangent, way = np.array([-normal[1], normal[0]]), _direction(rng)
    offsets = pixels - (rng.uniform(0.15, 0.85, 2) * frame.shape[::-1])[:, None, None]
    across, along = np.tensordot(normal, offsets, 1), np.tensordot(tangent, offsets, 1)
    if kind == "seam":
        strength = across > min(np.quantile(across, 1 - share), across.max() - 1.5 * NARROWEST_PX)  # less the rim
    elif kind == "block":
        distance = np.maximum(np.abs(across), np.abs(along) * rng.uniform(0.5, 2))
        strength = distance < np.quantile(distance, share)
    else:  # a winding tongue that flows along itself, fastest in the middle
        across = np.abs(across + rng.uniform(0, 20) * np.sin(along / 80))
        half_width = max(np.quantile(across, share), NARROWEST_PX / 2)
        strength, way = np.clip(1 - (across / half_width) ** rng.choice([2, 4]), 0, None), tangent
    return size_px * way[:, None, None] * strength


def drifting_cloud(frame: Box, share: float, size_px: float, rng: np.random.Generator) -> tuple[Callable, np.ndarray]:
    """A function from reference pixels to the cloud's opacity and texture there, and how far the cloud drifts."""
    sky = frame.grown(100)

    def fractal(sizes: tuple[float, ...]) -> np.ndarray:
        field = sum(size**1.6 * ndimage.gaussian_filter(rng.standard_normal(sky.shape), size) for size in sizes)
        return field / field.std()

    vapour, texture = fractal((2, 6, rng.uniform(8, 40))), fractal((0.8, 2, 5))
    opacity = np.clip((vapour - np.quantile(vapour[frame.slices_in(sky)], 1 - share)) * 5, 0, 1)

    def at(positions: np.ndarray) -> list[np.ndarray]:
        return [ndimage.map_coordinates(each, to_index(positions, sky), mode="nearest") for each in (opacity, texture)]

    return at, size_px * _direction(rng)


def enlarged(values: np.ndarray, factor: float, order: int) -> np.ndarray:
    """On a grid that is `factor` times as fine, from the same corner."""
    finer = Box.of(tuple(int(side * factor) for side in values.shape))
    indices = to_index(centres(finer) / factor, Box.of(values.shape))
    missing = ndimage.map_coordinates(ndimage.maximum_filter(np.isnan(values), 5), indices, order=0, mode="nearest")
    filled = np.nan_to_num(values, nan=np.nanmean(values))
    return np.where(missing, np.nan, ndimage.map_coordinates(filled, indices, order=order, mode="nearest"))

"""Seeded products with a known error, and their references. Both show real ground, which has changed in the product."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.scenes import similarity
from studies import crops, disturbances

KINDS = ("perfect", "shifted", "jitter", "modules", "bad DEM", "seam", "glacier", "cloud")
SIDES = (380, 520)


def own_error(kind: str, frame: Box, rng: np.random.Generator) -> np.ndarray:
    """(2, rows, cols): from each pixel of the product to where its ground lies. The product's error is the reverse."""
    pixels = centres(frame)
    if kind == "perfect":
        return np.zeros_like(pixels)
    error = similarity(frame, rng.normal(0, 0.02), 1 + rng.normal(0, 2e-4), rng.normal(0, 1.5, 2))(pixels) - pixels
    track = np.radians(rng.uniform(-15, 15))
    across, along = np.tensordot([[np.cos(track), np.sin(track)], [-np.sin(track), np.cos(track)]], pixels, 1)
    way = rng.standard_normal((2, 1, 1))
    size = way / np.hypot(*way) * disturbances.draw_size((0.1, 0.8), rng)
    if kind == "jitter":
        return error + size * np.sin(2 * np.pi * along / disturbances.draw_size((40, 160), rng) + rng.uniform(0, 7))
    if kind == "modules":
        return error + size * ((across + rng.uniform(0, 100)) // rng.uniform(100, 200) % 2)
    if kind == "bad DEM":
        heights = ndimage.gaussian_filter(rng.standard_normal(frame.shape), rng.uniform(8, 30))
        return error + size * heights / heights.std()
    if kind == "seam":
        return error + disturbances.ground_motion(kind, frame, rng.uniform(0.12, 0.35), rng.uniform(1, 6), rng)
    return error


def draw(imagery: Path, kind: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reference, the product, and its `own_error`, which is NaN beyond the overlap."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    names = [
        crops.PLACES[place][rng.integers(len(crops.PLACES[place]))]
        for place in rng.choice(list(crops.PLACES), 2, replace=False)
    ]
    source, other = (crops.load(imagery, *name) for name in names)
    frame = Box.of(tuple(np.minimum(rng.integers(*SIDES, 2), source.shape).tolist()))
    box, error = crops.draw_box(source, frame.shape, rng), own_error(kind, frame, rng)
    seen = centres(frame) + error
    if kind == "glacier":
        seen = seen + disturbances.ground_motion("tongue", frame, rng.uniform(0.1, 0.35), rng.uniform(1.5, 10), rng)
    reference, product = source[box.slices_in(Box.of(source.shape))], crops.crop(source, box, lambda _: seen)
    change = crops.crop(other, crops.draw_box(other, frame.shape, rng), lambda pixels: pixels)
    contrast, correlation = np.nanstd(np.diff(reference)) / np.nanstd(np.diff(change)), rng.uniform(0.6, 0.95)
    change = contrast * np.nan_to_num(change - np.nanmean(change))
    product = product + np.sqrt(1 / correlation**2 - 1) * change
    low, high = np.nanpercentile(reference, [2, 98])
    if kind == "cloud":
        cloud, drift = disturbances.drifting_cloud(frame, rng.uniform(0.1, 0.4), rng.uniform(2, 10), rng)
        layers = cloud(centres(frame)), cloud(seen + drift[:, None, None])
        reference, product = (
            values + opacity * (high + (high - low) * (1 + 0.3 * texture) - values)
            for values, (opacity, texture) in zip((reference, product), layers, strict=True)
        )
    reference, product = (each + rng.normal(0, 0.005 * (high - low), each.shape) for each in (reference, product))
    is_shared = np.isfinite(product) & np.isfinite(reference) & frame.holds(centres(frame) + error)
    return reference, product, np.where(is_shared, error, np.nan)

"""Images of several bands. Each band is a mixture of a few fractal grounds, as a spectrum is of a few materials'."""

from collections.abc import Sequence

import numpy as np

from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.simulation.scenes import FINER, fractal, photographed

_HURST = 0.65


def blend(count: int, grounds: int = 2) -> np.ndarray:
    """(count, grounds): the mixtures of bands that pass evenly from all of the first ground to all of the last."""
    return np.maximum(1 - np.abs(np.linspace(0, grounds - 1, count)[:, None] - np.arange(grounds)), 0)


def simulate_cubes(
    shape: tuple[int, int],
    truths: Sequence[Transform],
    mixtures: np.ndarray,
    rng: np.random.Generator,
    *,
    correlation: float = 0.9,
    noise: float = 8.0,
    cloud: tuple[float, Sequence[Transform]] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a clear reference whose bands lie on each other, and a moving image whose bands need not.

    Args:
        shape: (rows, columns) of both.
        truths: For each band, from its pixels in the moving image to the reference's, shaped (2, ...).
        mixtures: (bands, grounds): how much of each ground each band shows.
        rng: Draws the grounds and the noise.
        correlation: Between each ground as the two images show it. The grounds change independently.
        noise: σ_SI of the moving image, in counts.
        cloud: The share of the moving image that cloud hides, and for each band where that cloud lies, as `truths` do.

    Returns:
        The two images in counts, each (bands, rows, columns).
    """
    pixels, fine = centres(Box.of(shape)), (shape[0] * FINER, shape[1] * FINER)
    grounds, changes = (np.array([fractal(fine, _HURST, rng) for _ in mixtures.T]) for _ in range(2))
    later = correlation * grounds + np.sqrt(1 - correlation**2) * changes
    reference, moving = [], []
    for truth, mixture in zip(truths, mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True), strict=True):
        reference.append(photographed(np.tensordot(mixture, grounds, 1), pixels, rng))
        moving.append(photographed(np.tensordot(mixture, later, 1), truth(pixels), rng, noise=(noise, 0.25)))
    if cloud:
        depth, tops = fractal(fine, 1.5, rng), 6 + fractal(fine, _HURST, rng)
        opacity = np.clip((depth - np.quantile(depth, 1 - cloud[0])) / 0.15 + 0.5, 0, 1)
        for band, drifted in zip(moving, cloud[1], strict=True):
            hidden = photographed(opacity, drifted(pixels), rng, noise=(0, 0), level=(100, 1)) - 100
            band += hidden * (photographed(tops, drifted(pixels), rng) - band)
    return np.array(reference), np.array(moving)

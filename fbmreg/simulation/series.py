"""Many dates of one fractal ground, as a sensor sees it."""

from collections.abc import Iterable, Iterator

import numpy as np

from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.simulation.scenes import FINER, fractal, photographed


def simulate_series(
    shape: tuple[int, int],
    truths: Iterable[Transform],
    rng: np.random.Generator,
    *,
    correlation: float = 0.95,
    forgets: bool = False,
    hurst: float = 0.65,
) -> Iterator[np.ndarray]:
    """Draw an image for each date, in counts.

    Args:
        shape: (rows, columns) of every image.
        truths: For each date, from its pixels to where that ground lay at the start, shaped (2, ...).
        rng: Draws the ground and the noise.
        correlation: Of each date's ground with the one ground that all dates share.
        forgets: Whether each date changes the last one's ground instead, so that only near dates are alike.
        hurst: The ground's Hurst exponent.
    """
    fine = shape[0] * FINER, shape[1] * FINER
    ground = fractal(fine, hurst, rng)
    for truth in truths:
        changed = correlation * ground + np.sqrt(1 - correlation**2) * fractal(fine, hurst, rng)
        ground = changed if forgets else ground
        yield photographed(changed, truth(centres(Box.of(shape))), rng)

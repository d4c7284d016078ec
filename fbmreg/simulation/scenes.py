"""Pairs of whole images of fractal ground, seen by a sensor that blurs and adds noise."""

import numpy as np
from scipy import fft, ndimage

from fbmreg.geometry.pixels import Box, Transform, centres, to_index
from fbmreg.geometry.transforms import Polynomial

FINER = 3  # ground samples to a pixel, so that the pixels alias as a sensor's do
_PSF_PX = 0.5
_NOISE, _LEVEL = (8.0, 0.25), (5000.0, 800.0)


def similarity(box: Box, degrees: float = 0, scale: float = 1, shift: tuple[float, float] = (0, 0)) -> Polynomial:
    """A rotation and a scaling about the middle of the box, then a shift."""
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    linear = np.array([[cos, -sin], [sin, cos]])
    return Polynomial.affine(np.column_stack([linear, box.middle + shift - linear @ box.middle]))


def simulate_scene(
    shape: tuple[int, int],
    truth: Transform,
    rng: np.random.Generator,
    *,
    moving_shape: tuple[int, int] | None = None,
    pixel: float | None = None,
    hurst: float = 0.65,
    correlation: float = 0.9,
    noise: tuple[float, float] = _NOISE,
    level: tuple[float, float] = _LEVEL,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a reference and a moving image of one fractal ground, each blurred by a sensor and with Eq. 10's noise.

    Args:
        shape: (rows, columns) of the reference.
        truth: From moving to reference pixels, shaped (2, ...).
        rng: Draws the ground and the noise.
        moving_shape: That of the moving image; by default the reference's.
        pixel: The side of its pixel, in the reference's; by default that of its first.
        hurst: The ground's Hurst exponent.
        correlation: Between the ground as the two images show it.
        noise: σ_SI and σ_SD, in counts.
        level: The mean and the standard deviation of the counts.

    Returns:
        The two images, in counts. The moving one is NaN beyond the reference.
    """
    box, ground_shape = Box.of(shape), (shape[0] * FINER, shape[1] * FINER)
    ground = fractal(ground_shape, hurst, rng)
    later = correlation * ground + np.sqrt(1 - correlation**2) * fractal(ground_shape, hurst, rng)
    moving_box = Box.of(moving_shape or shape)
    positions = truth(centres(moving_box))
    pixel = pixel or np.hypot(*(positions[:, 0, 1] - positions[:, 0, 0]))
    reference = photographed(ground, centres(box), rng, 1.0, noise, level)
    return reference, np.where(box.holds(positions), photographed(later, positions, rng, pixel, noise, level), np.nan)


def photographed(
    ground: np.ndarray,
    points: np.ndarray,
    rng: np.random.Generator,
    pixel: float = 1.0,
    noise: tuple[float, float] = _NOISE,
    level: tuple[float, float] = _LEVEL,
) -> np.ndarray:
    """The counts of a sensor at reference pixels (2, ...) of a periodic ground. The rest is as for `simulate_scene`."""
    blurred = ndimage.gaussian_filter(ground, _PSF_PX * FINER * pixel, mode="wrap")
    indices = to_index(points * FINER, Box.of(ground.shape))
    counts = np.maximum(level[0] + level[1] * ndimage.map_coordinates(blurred, indices, order=3, mode="grid-wrap"), 100)
    return counts + rng.standard_normal(counts.shape) * np.sqrt(noise[0] ** 2 + counts * noise[1] ** 2)


def fractal(shape: tuple[int, int], hurst: float, rng: np.random.Generator) -> np.ndarray:
    """Periodic ground of unit variance with fBm's spectrum, levelled off beyond about a hundred pixels."""
    squared = np.add.outer(fft.fftfreq(shape[0]) ** 2, fft.rfftfreq(shape[1]) ** 2)
    amplitude = (squared + (100 * FINER) ** -2.0) ** (-(hurst + 1) / 2)
    ground = fft.irfft2(fft.rfft2(rng.standard_normal(shape)) * amplitude, shape)
    return (ground - ground.mean()) / ground.std()

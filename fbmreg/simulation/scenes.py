"""Fragments and scenes whose true geometry is known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from fbmreg.estimators.mlfbm.dense import DenseModel
from fbmreg.estimators.pair import RADIANS, Rst, centred_coordinates
from fbmreg.geometry.pixels import Box, Polynomial, Transform, centres, to_index

_FINER = 3  # ground samples to a pixel, so that the pixels alias as a sensor's do
_PSF_PX = 0.5


@dataclass(frozen=True)
class FragmentCase:
    """A pair of fBm fragments, named as the arguments of `crlb`. The defaults are the paper's first test point."""

    amplitude: tuple[float, float] = (5, 5)
    hurst: float = 0.65
    correlation: float = 0.95
    rst: Rst = (0.25, 0.25, 17, 1.025)
    noise_std: tuple[float, float] = (1, 1)
    sizes: tuple[int, int] = (23, 15)
    blur_px: tuple[float, float] = (0, 0)

    def draw(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Endless (reference, moving) pairs with exactly the model's covariance."""
        first, second = ((side, side) for side in self.sizes)
        points = (centred_coordinates(shape).reshape(2, -1) for shape in (first, second))
        model = DenseModel(next(points), next(points), (self.noise_std[0] ** 2, self.noise_std[1] ** 2), self.blur_px)
        parameters = np.array([*self.amplitude, self.hurst, self.correlation, *(self.rst * RADIANS)])
        factor = np.linalg.cholesky(model.covariance(parameters))
        while True:
            reference, moving = np.split(factor @ rng.standard_normal(len(factor)), model.counts[:1])
            yield reference.reshape(first), moving.reshape(second)


_BASE = FragmentCase()
PAPER_TEST_POINTS = (
    _BASE,
    replace(_BASE, correlation=0.5),
    replace(_BASE, sizes=(17, 9)),
    replace(_BASE, amplitude=(5, 1)),
    replace(_BASE, hurst=0.35),
    *(
        replace(_BASE, rst=rst)
        for rst in ((0.5, 0.5, 0, 1), (0.5, 0, 0, 1), (0, 0, 5, 1), (0, 0, 0, 0.8), (0, 0, 0, 1))
    ),
)


def similarity(box: Box, degrees: float = 0, scale: float = 1, shift: tuple[float, float] = (0, 0)) -> Polynomial:
    """A turn and a scaling about the middle of the box, then a shift."""
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    linear = np.array([[cos, -sin], [sin, cos]])
    return Polynomial.affine(np.column_stack([linear, box.middle + shift - linear @ box.middle]))


def simulate_scene(
    shape: tuple[int, int],
    truth: Transform,
    rng: np.random.Generator,
    *,
    moving_shape: tuple[int, int] | None = None,
    hurst: float = 0.65,
    correlation: float = 0.9,
    noise: tuple[float, float] = (8.0, 0.25),
    level: tuple[float, float] = (5000, 800),
) -> tuple[np.ndarray, np.ndarray]:
    """A reference and a moving image in counts, whose pixels `truth` maps into the reference. NaN off the ground.

    The ground changes between the two by `correlation`. Both are blurred by a sensor, and carry Eq. 10's noise.
    `level` is the mean and the standard deviation of the counts.
    """
    box, ground_shape = Box.of(shape), (shape[0] * _FINER, shape[1] * _FINER)
    ground = _fractal(ground_shape, hurst, rng)
    later = correlation * ground + np.sqrt(1 - correlation**2) * _fractal(ground_shape, hurst, rng)
    moving_box = Box.of(moving_shape or shape)
    places = truth(centres(moving_box))
    pixel = np.hypot(*(places[:, 0, 1] - places[:, 0, 0]))
    images = []
    for source, points, size in ((ground, centres(box), 1.0), (later, places, pixel)):
        blurred = ndimage.gaussian_filter(source, _PSF_PX * _FINER * size, mode="wrap")
        seen = ndimage.map_coordinates(
            blurred, to_index(points * _FINER, Box.of(ground_shape)), order=3, mode="grid-wrap"
        )
        counts = np.maximum(level[0] + level[1] * seen, 100)
        counts += rng.standard_normal(counts.shape) * np.sqrt(noise[0] ** 2 + counts * noise[1] ** 2)
        images.append(np.where(box.holds(points), counts, np.nan))
    return images[0], images[1]


def _fractal(shape: tuple[int, int], hurst: float, rng: np.random.Generator) -> np.ndarray:
    """Periodic ground of unit variance with fBm's spectrum, levelled off beyond about a hundred pixels."""
    squared = np.add.outer(fft.fftfreq(shape[0]) ** 2, fft.rfftfreq(shape[1]) ** 2)
    amplitude = (squared + (100 * _FINER) ** -2.0) ** (-(hurst + 1) / 2)
    ground = fft.irfft2(fft.rfft2(rng.standard_normal(shape)) * amplitude, shape)
    return (ground - ground.mean()) / ground.std()

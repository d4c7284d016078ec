"""Pairs of fragments drawn from the fBm model itself, and the paper's ten test points (Table 1)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.estimators.mlfbm.dense import DenseModel
from fbmreg.estimators.pair import RADIANS, Rst, centred_coordinates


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

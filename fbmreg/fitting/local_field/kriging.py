"""The expected value of a Gaussian process anywhere, given noisy samples, and the variance that is left.

Each small patch of positions is predicted from the samples nearest to it, so the cost grows only as their number.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fbmreg.fitting.local_field.process import Process, split
from fbmreg.fitting.neighbours import nearest

_PATCH, _SAMPLES = 64, 256
_MANY, _SAMPLES_OF_MANY = 40_000, 144  # the cost of a patch grows as the cube of its samples
_AT_ONCE = 4096
_MOST_KEPT = 48  # inverses, of half a megabyte each


@dataclass(frozen=True)
class Kriging:
    process: Process
    positions: np.ndarray
    values: np.ndarray
    noise: np.ndarray  # variances, before the process's own factor

    def held_out(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sample less its prediction from those with other labels, and the variance of that prediction."""
        residuals, variances = np.empty((2, len(self.values)))
        for number, (patch, samples) in enumerate(self._patches):
            inverse = self._inverse(number)
            own = np.isin(labels[samples], labels[patch])
            left = np.linalg.inv(inverse[np.ix_(own, own)] * np.equal.outer(*[labels[samples[own]]] * 2))
            order = np.searchsorted(samples[own], patch)
            residuals[patch] = (left @ inverse[own] @ self.values[samples])[order]
            variances[patch] = np.diag(left)[order] - self._noise[patch]
        return residuals, np.clip(variances, 0, self.process.variance)

    def mean(self, positions: np.ndarray) -> np.ndarray:
        result = np.empty(positions.shape[1])
        for asked, number, covariance in self._queries(positions):
            if number not in self._weights:
                self._inverse(number)
            result[asked] = covariance @ self._weights[number]
        return result

    def variances(self, positions: np.ndarray) -> np.ndarray:
        """The mean's error has two parts: the samples' noise, and the displacement that they do not reveal."""
        result = np.empty((2, positions.shape[1]))
        for asked, number, covariance in self._queries(positions):
            samples, weights = self._patches[number][1], covariance @ self._inverse(number)
            result[0, asked] = weights**2 @ self._noise[samples]
            result[1, asked] = self.process.variance - np.sum(weights * covariance, 1) - result[0, asked]
        return np.maximum(result, 0)

    @cached_property
    def _scaled(self) -> np.ndarray:
        return self.process.metric @ self.positions

    @cached_property
    def _noise(self) -> np.ndarray:
        return self.noise * math.exp(self.process.log_noise)

    @cached_property
    def _patches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each patch's own samples, and those that it is predicted from, in rising order."""
        count = len(self.values)
        patches = split(self._scaled, _PATCH if count > 1.5 * _SAMPLES else count)
        middles = np.array([self._scaled[:, patch].mean(1) for patch in patches]).T
        around = nearest(self._scaled, middles, min(_SAMPLES, count) if count < _MANY else _SAMPLES_OF_MANY)
        return [(patch, np.union1d(patch, near)) for patch, near in zip(patches, around, strict=True)]

    @cached_property
    def _inverses(self) -> dict[int, np.ndarray]:
        return {}

    @cached_property
    def _weights(self) -> dict[int, np.ndarray]:
        """Each patch's inverse times its values, which is all that the mean needs."""
        return {}

    def _inverse(self, number: int) -> np.ndarray:
        """Of the covariance of a patch's samples. Each query asks again, so as many are kept as memory allows."""
        if number in self._inverses:
            return self._inverses[number]
        samples = self._patches[number][1]
        positions = self._scaled[:, samples]
        covariance = self.process.covariance(positions, positions)
        covariance[np.diag_indices(len(samples))] += self._noise[samples] + 1e-10 * self.process.variance
        upper = lapack.dpotri(lapack.dpotrf(covariance.T, overwrite_a=True)[0], overwrite_c=True)[0]
        inverse = upper + upper.T
        inverse[np.diag_indices(len(samples))] /= 2
        self._weights[number] = inverse @ self.values[samples]
        if len(self._inverses) < _MOST_KEPT:
            self._inverses[number] = inverse
        return inverse

    def _queries(self, positions: np.ndarray) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        scaled, owners = self.process.metric @ positions, np.empty(len(self.values), int)
        for number, (patch, _) in enumerate(self._patches):
            owners[patch] = number
        owners = owners[nearest(self._scaled, scaled, 1)[:, 0]]
        order = np.argsort(owners, kind="stable")
        numbers, firsts = np.unique(owners[order], return_index=True)
        for number, wanted in zip(numbers.tolist(), np.split(order, firsts)[1:], strict=True):
            samples = self._patches[number][1]
            for asked in np.array_split(wanted, math.ceil(len(wanted) / _AT_ONCE)):
                yield asked, number, self.process.covariance(scaled[:, asked], self._scaled[:, samples])

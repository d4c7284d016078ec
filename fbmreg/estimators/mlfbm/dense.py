"""The covariance of a fragment pair (Eq. 2 and 3), its derivatives, and the Fisher information (Eq. 7).

The eight parameters are σ_RI, σ_TI, H, k, Δt, Δs, α (radians) and Δr. Blur c turns d^2H into (d² + c²)^H.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

REFERENCE_AMPLITUDE, MOVING_AMPLITUDE, HURST, CORRELATION, DT, DS, ALPHA, DR = range(8)


@dataclass(frozen=True)
class DenseModel:
    reference_points: np.ndarray  # (2, n): the (t, s) of each pixel
    moving_points: np.ndarray  # (2, m): the (u, v) of each pixel
    noise_variance: tuple[float, float]
    blur_px: tuple[float, float] = (0.0, 0.0)

    @property
    def counts(self) -> list[int]:
        return [self.reference_points.shape[1], self.moving_points.shape[1]]

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        """Of all reference pixels and then all moving ones, each less its fragment's noise-free central value."""
        first, second, hurst, correlation = parameters[:4]
        cross = correlation * first * second * parameters[DR] ** hurst * _pin(self._cross_terms(parameters)[1] ** hurst)
        reference, moving = (_pin((squared**hurst)[which]) for squared, which in self._own_squares)
        matrix = np.block([[first**2 * reference, cross], [cross.T, second**2 * moving]])
        matrix[np.diag_indices_from(matrix)] += np.repeat(self.noise_variance, self.counts)
        return matrix

    def derivatives(self, parameters: np.ndarray) -> np.ndarray:
        """The derivative of the covariance by each parameter, shaped (8, n + m, n + m)."""
        size = sum(self.counts)
        result = np.zeros((8, size, size))
        for parameter, rows, cols, block in self.derivative_blocks(parameters):
            result[parameter, rows, cols], result[parameter, cols, rows] = block, block.T
        return result

    def derivative_blocks(self, parameters: np.ndarray) -> Iterator[tuple[int, slice, slice, np.ndarray]]:
        """(parameter, rows, columns, values) of each part on or above the diagonal that is not zero."""
        first, second, hurst, correlation = parameters[:4]
        parts = slice(self.counts[0]), slice(self.counts[0], None)
        for image, (squared, which) in enumerate(self._own_squares):
            part, power = parts[image], squared**hurst
            yield image, part, part, _pin((2 * parameters[image] * power)[which])
            yield HURST, part, part, _pin((parameters[image] ** 2 * power * _log(squared))[which])

        gaps, squared = self._cross_terms(parameters)
        scale, power = parameters[DR], squared**hurst
        unit, strength = scale**hurst * _pin(power), correlation * first * second
        cross = {}
        cross[REFERENCE_AMPLITUDE] = correlation * second * unit
        cross[MOVING_AMPLITUDE] = correlation * first * unit
        cross[HURST] = strength * (np.log(scale) * unit + scale**hurst * _pin(power * _log(squared)))
        cross[CORRELATION] = first * second * unit
        # Where two pixels coincide the unblurred model has a cusp; its symmetric derivative is zero.
        slope = strength * scale**hurst * hurst * np.divide(power, squared, where=squared > 1e-20, out=0 * power)
        for parameter, motion in zip((DT, DS, ALPHA, DR), self._motions(parameters), strict=True):
            cross[parameter] = _pin(2 * slope * (gaps[0] * motion[0] + gaps[1] * motion[1]))
        cross[DR] += strength * hurst / scale * unit - self.blur_px[1] ** 2 / scale**3 * _pin(slope)
        for parameter, block in cross.items():
            yield parameter, *parts, block

    def information(self, parameters: np.ndarray) -> np.ndarray:
        """Eq. 7."""
        products = invert(self.covariance(parameters)) @ self.derivatives(parameters)
        return 0.5 * products.reshape(8, -1) @ products.transpose(0, 2, 1).reshape(8, -1).T

    @cached_property
    def _own_squares(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The distinct d² + c² within each fragment, and which one each two points have. The origin is point 0."""
        both = _with_origin(self.reference_points), _with_origin(self.moving_points)
        squares = (((points[:, :, None] - points[:, None]) ** 2).sum(0) for points in both)
        return [
            np.unique(each + blur**2, return_inverse=True) for each, blur in zip(squares, self.blur_px, strict=True)
        ]

    def _moved(self, parameters: np.ndarray) -> np.ndarray:
        """The moving origin and pixels in reference coordinates."""
        return inverse_linear_part(parameters[DT:]) @ (_with_origin(self.moving_points) - parameters[DT : DS + 1, None])

    def _motions(self, parameters: np.ndarray) -> list[np.ndarray]:
        moved, matrix = self._moved(parameters), inverse_linear_part(parameters[DT:])
        return [-matrix[:, :1], -matrix[:, 1:], np.array([-moved[1], moved[0]]), -moved / parameters[DR]]

    def _cross_terms(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self._moved(parameters)[:, None, :] - _with_origin(self.reference_points)[:, :, None]
        blur_squared = (self.blur_px[0] ** 2 + (self.blur_px[1] / parameters[DR]) ** 2) / 2
        return gaps, gaps[0] ** 2 + gaps[1] ** 2 + blur_squared


def inverse_linear_part(rst: np.ndarray) -> np.ndarray:
    """The linear part of the inverse of Eq. 1, with α in radians."""
    cos, sin = np.cos(rst[2]), np.sin(rst[2])
    return np.array([[cos, -sin], [sin, cos]]) / rst[3]


def invert(covariance: np.ndarray) -> np.ndarray:
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    half = linalg.lapack.dpotri(factor, lower=True)[0]
    half[np.diag_indices_from(half)] /= 2
    return half + half.T


def _with_origin(points: np.ndarray) -> np.ndarray:
    return np.hstack([np.zeros((2, 1)), points])


def _pin(structure: np.ndarray) -> np.ndarray:
    """From a structure function whose first row and column are the origins, to the covariance of increments."""
    result = structure[1:, :1] - structure[1:, 1:]
    result += structure[:1, 1:] - structure[0, 0]
    result *= 0.5
    return result


def _log(squared: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(squared, 1e-300))

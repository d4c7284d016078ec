"""Smooth maps of the plane: polynomials, their derivatives, and their rotation and scale."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbmreg.geometry.pixels import Box, Transform, along, centres, from_index

_MOST_SIDE = 2048  # that is interpolated at a time: the weights grow as its square
_STAND_IN_DEGREE = 4
_HORIZON = 1e-3


def jacobian(transform: Transform, points: np.ndarray, step: float = 1.0) -> np.ndarray:
    """Central differences, shaped (..., 2, 2)."""
    steps = [along(axis, points) * step / 2 for axis in np.eye(2)]
    columns = [(transform(points + half) - transform(points - half)) / step for half in steps]
    return np.moveaxis(np.stack(columns, -1), 0, -2)


def pixel_size(transform: Transform, point: np.ndarray) -> float:
    """The side that the transform gives to the pixel at one point."""
    return math.sqrt(abs(np.linalg.det(jacobian(transform, point))))


def at_centres(transform: Transform, box: Box, step: int) -> np.ndarray:
    """`transform(centres(box))` for a smooth transform, evaluated every `step` pixels and cubic between."""
    if step == 1:
        return transform(centres(box))
    if max(box.shape) > _MOST_SIDE:
        result = np.empty((2, *box.shape))
        for part in box.tiles(_MOST_SIDE, _MOST_SIDE):
            result[:, *part.slices_in(box)] = at_centres(transform, part, step)
        return result
    nodes = [np.arange(-1, math.ceil(side / step) + 2) * step for side in box.shape]
    rows, cols = (
        _lagrange(np.abs(np.arange(side)[:, None] - at) / step) for side, at in zip(box.shape, nodes, strict=True)
    )
    values = transform(from_index(np.array(np.meshgrid(*nodes, indexing="ij")), box))
    return rows @ values @ cols.T if np.isfinite(values).all() else transform(centres(box))


def _lagrange(x: np.ndarray) -> np.ndarray:
    """The weight of a node `x` steps away, in the cubic through the nearest four."""
    return np.where(x < 1, (1 + x) / 2, (3 - x) / 6) * (1 - x) * (2 - x) * (x < 2)


def monomials(unit: np.ndarray, degree: int) -> np.ndarray:
    """1, x, y, x², xy, y², ... along the first axis."""
    terms = np.ones(((degree + 1) * (degree + 2) // 2, *unit.shape[1:]))
    for order in range(1, degree + 1):
        first = order * (order + 1) // 2
        terms[first : first + order] = terms[first - order : first] * unit[0]
        terms[first + order] = terms[first - 1] * unit[1]
    return terms


@dataclass(frozen=True)
class Polynomial:
    """A smooth map of the plane: `coefficients` (2, terms) times the monomials of (point − origin) / unit.

    With a `perspective` (g, h) it is a homography: of the first degree, and divided by 1 + g·x + h·y.
    """

    origin: tuple[float, float]
    unit: float
    coefficients: np.ndarray
    perspective: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        # One layout, so that a polynomial read from a file rounds exactly as the one that was fitted.
        object.__setattr__(self, "coefficients", np.ascontiguousarray(self.coefficients))

    @classmethod
    def affine(cls, matrix: np.ndarray) -> Polynomial:
        """From a 2×3 or 3×3 matrix that acts on (x, y, 1)."""
        return cls((0.0, 0.0), 1.0, np.asarray(matrix, float)[:2, [2, 0, 1]])

    @classmethod
    def through(cls, source: np.ndarray, target: np.ndarray, degree: int) -> Polynomial:
        """The least-squares fit."""
        source, target = source.reshape(2, -1), target.reshape(2, -1)
        origin, unit = source.mean(1), float(np.ptp(source, axis=1).max() / 2) or 1.0
        terms = monomials((source - origin[:, None]) / unit, degree)
        return cls((float(origin[0]), float(origin[1])), unit, np.linalg.lstsq(terms.T, target.T)[0].T)

    @classmethod
    def homography(cls, matrix: np.ndarray, origin: tuple[float, float], unit: float) -> Polynomial:
        """From a 3×3 matrix that acts on (1, x, y) about this origin. Its first row is the divisor."""
        return cls(origin, unit, matrix[1:] / matrix[0, 0], (matrix[0, 1] / matrix[0, 0], matrix[0, 2] / matrix[0, 0]))

    @property
    def degree(self) -> int:
        """Of a homography, that of a polynomial which can stand in for it."""
        return _STAND_IN_DEGREE if self.perspective else self._own_degree

    @property
    def _matrix(self) -> np.ndarray:
        return np.vstack([[1, *(self.perspective or (0, 0))], self.coefficients])

    @property
    def _own_degree(self) -> int:
        return (math.isqrt(8 * self.coefficients.shape[1] + 1) - 3) // 2

    def __call__(self, points: np.ndarray) -> np.ndarray:
        terms = monomials((points - along(self.origin, points)) / self.unit, self._own_degree)
        flat = terms.reshape(len(terms), -1)
        return (_divided(self._matrix @ flat) if self.perspective else self.coefficients @ flat).reshape(points.shape)

    def then(self, second: Polynomial) -> Polynomial:
        """This map, followed by another. It is exact if one of the two is affine, or both are homographies."""
        if (self.perspective or second.perspective) and self._own_degree == second._own_degree == 1:
            into = np.array([[second.unit, 0, 0], [-second.origin[0], 1, 0], [-second.origin[1], 0, 1]])
            frame = self if self.perspective else second  # as an affine's origin may lie beyond the horizon
            middle = np.array(self.origin) if self.perspective else self.inverse(np.array(second.origin))
            about = np.eye(3) * frame.unit / self.unit
            about[:, 0] = 1, *(middle - self.origin) / self.unit
            return Polynomial.homography(
                second._matrix @ into @ self._matrix @ about, tuple(middle.tolist()), frame.unit
            )
        if second.degree > 1:
            nodes = self.inverse(Box(-1, -1, 1, 1).lattice(21) * second.unit + np.reshape(second.origin, (2, 1, 1)))
            return Polynomial.through(nodes, second(self(nodes)), max(self.degree, second.degree))
        coefficients = second.coefficients[:, 1:] / second.unit @ self.coefficients
        coefficients[:, 0] = second(self.coefficients[:, 0])
        return Polynomial(self.origin, self.unit, coefficients)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Newton's method from the linear part; NaN where it does not converge."""
        if self.perspective:
            unit = _divided(np.tensordot(np.linalg.inv(self._matrix), monomials(points, 1), 1))
            return unit * self.unit + along(self.origin, points)
        (x, a, b), (y, c, d) = self.coefficients[:, :3]
        across, down, scale = points[0] - x, points[1] - y, self.unit / (a * d - b * c)
        found = np.array([d * across - b * down, a * down - c * across]) * scale + along(self.origin, points)
        if self.degree == 1:
            return found
        with np.errstate(all="ignore"):
            for _ in range(20):
                slope, miss = jacobian(self, found, 1e-4 * self.unit), points - self(found)
                (a, b), (c, d) = np.moveaxis(slope, (-2, -1), (0, 1))
                step = np.array([d * miss[0] - b * miss[1], a * miss[1] - c * miss[0]]) / (a * d - b * c)
                found, moving = found + step, np.abs(step).max(0) > 1e-7 * self.unit
                if not moving.any():
                    break
        return np.where(moving, np.nan, found)


def _divided(homogeneous: np.ndarray) -> np.ndarray:
    """NaN on and beyond the horizon, where the divisor is no longer positive."""
    return homogeneous[1:] / np.where(homogeneous[0] > _HORIZON, homogeneous[0], np.nan)


IDENTITY = Polynomial.affine(np.eye(3))


class Decomposition(NamedTuple):
    rotation_deg: float  # clockwise on the screen
    scale: tuple[float, float]  # along columns and rows; the first is negative for a mirror image
    shear: float


def decompose(linear: np.ndarray) -> Decomposition:
    """RQ decomposition: linear = [[sx, shear·sy], [0, sy]] · rotation."""
    angle = math.atan2(linear[1, 0], linear[1, 1])
    cos, sin = math.cos(angle), math.sin(angle)
    upper = linear @ np.array([[cos, sin], [-sin, cos]])
    return Decomposition(
        math.degrees(angle), (float(upper[0, 0]), float(upper[1, 1])), float(upper[0, 1] / upper[1, 1])
    )

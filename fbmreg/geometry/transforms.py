"""Smooth maps of the plane: polynomials and homographies, their derivatives, and their rotation and scale."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fbmreg.geometry.pixels import Box, Transform, along, centres, from_index
from fbmreg.geometry.steps import Chain

_MIXED_DEGREE = 4  # follows a homography and a curved polynomial together, which are neither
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
    nodes = [np.arange(-1, math.ceil(side / step) + 2) * step for side in box.shape]
    values = transform(from_index(np.array(np.meshgrid(*nodes, indexing="ij")), box))
    if not box.area or not np.isfinite(values).all():
        return transform(centres(box))
    weights = _lagrange(np.abs(np.arange(step)[:, None] / step - np.arange(-1, 3)))
    lines = (sliding_window_view(values, 4, -1) @ weights.T).reshape(*values.shape[:-1], -1)[..., : box.shape[1]]
    result = weights @ sliding_window_view(lines, 4, -2).swapaxes(-1, -2)
    return result.reshape(*values.shape[:-2], -1, box.shape[1])[..., : box.shape[0], :]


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
class PlaneMap(ABC):
    """A smooth map of the plane, and a `Step`. `coefficients` multiply the monomials of (point − origin) / unit."""

    origin: tuple[float, float]
    unit: float
    coefficients: np.ndarray  # (2, terms)

    smooth_px = math.inf

    def __post_init__(self) -> None:
        # One layout, so that a map read from a file rounds exactly as the one that was fitted.
        object.__setattr__(self, "coefficients", np.ascontiguousarray(self.coefficients))

    @property
    @abstractmethod
    def model(self) -> str:
        """The kind of map that it is: "affine", "polynomial" or "homography"."""

    @property
    @abstractmethod
    def matrix(self) -> np.ndarray:
        """3×3, on (1, x, y) about its origin; the first row gives the divisor. A curved polynomial has none."""

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def inverse(self, points: np.ndarray) -> np.ndarray:
        """NaN where there is none."""

    @abstractmethod
    def refitted(self, source: np.ndarray, target: np.ndarray) -> PlaneMap:
        """The map of its own kind that best takes these points to those."""

    @property
    def smooth(self) -> PlaneMap:
        """Without what changes from pixel to pixel, which only a swath's placement has."""
        return self

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return self(before.forward(moving))

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return before.back(self.inverse(reference))

    def as_affine(self) -> np.ndarray:
        """The 2×3 matrix on (x, y, 1), of a map that is affine."""
        return np.column_stack([jacobian(self, np.zeros(2)), self(np.zeros(2))])

    def stored(self) -> dict[str, Any]:
        col, row = self.coefficients.tolist()
        return {"origin": self.origin, "unit": self.unit, "col": col, "row": row}

    def then(self, second: PlaneMap) -> PlaneMap:
        """This map, followed by another. It is exact if one of the two is affine, or both are homographies."""
        models = {self.model, second.model}
        if "homography" in models and "polynomial" not in models:
            return _projective_product(self, second)
        if second.model == "affine":
            coefficients = second.coefficients[:, 1:] / second.unit @ self.coefficients
            coefficients[:, 0] = second(self.coefficients[:, 0])
            return Polynomial(self.origin, self.unit, coefficients)
        nodes = self.inverse(Box(-1, -1, 1, 1).lattice(21) * second.unit + np.reshape(second.origin, (2, 1, 1)))
        degree = max(each.degree if isinstance(each, Polynomial) else _MIXED_DEGREE for each in (self, second))
        return Polynomial.through(nodes, second(self(nodes)), degree)

    def _terms(self, points: np.ndarray, degree: int) -> np.ndarray:
        terms = monomials((points - along(self.origin, points)) / self.unit, degree)
        return terms.reshape(len(terms), -1)


@dataclass(frozen=True)
class Polynomial(PlaneMap):
    @classmethod
    def affine(cls, matrix: np.ndarray) -> Polynomial:
        """From a 2×3 or 3×3 matrix that acts on (x, y, 1)."""
        return cls((0.0, 0.0), 1.0, np.asarray(matrix, float)[:2, [2, 0, 1]])

    @classmethod
    def shift(cls, by: np.ndarray) -> Polynomial:
        """From a (column, row)."""
        return cls.affine(np.column_stack([np.eye(2), by]))

    @classmethod
    def through(cls, source: np.ndarray, target: np.ndarray, degree: int) -> Polynomial:
        """The least-squares fit."""
        source = source.reshape(2, -1)
        target = target.reshape(2, -1)
        origin = source.mean(1)
        unit = float(np.ptp(source, axis=1).max() / 2) or 1.0
        terms = monomials((source - origin[:, None]) / unit, degree)
        return cls((float(origin[0]), float(origin[1])), unit, np.linalg.lstsq(terms.T, target.T)[0].T)

    @property
    def degree(self) -> int:
        return (math.isqrt(8 * self.coefficients.shape[1] + 1) - 3) // 2

    @property
    def model(self) -> str:
        return "affine" if self.degree == 1 else "polynomial"

    @property
    def matrix(self) -> np.ndarray:
        return np.vstack([[1, 0, 0], self.coefficients])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (self.coefficients @ self._terms(points, self.degree)).reshape(points.shape)

    def refitted(self, source: np.ndarray, target: np.ndarray) -> Polynomial:
        return Polynomial.through(source, target, self.degree)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Newton's method from the linear part, on all points at once; NaN where it does not converge."""
        (x, a, b), (y, c, d) = self.coefficients[:, :3]
        across = points[0] - x
        down = points[1] - y
        scale = self.unit / (a * d - b * c)
        found = np.array([d * across - b * down, a * down - c * across]) * scale + along(self.origin, points)
        if self.degree == 1:
            return found
        with np.errstate(all="ignore"):
            for _ in range(20):
                slope = jacobian(self, found, 1e-4 * self.unit)
                miss = points - self(found)
                (a, b), (c, d) = np.moveaxis(slope, (-2, -1), (0, 1))
                step = np.array([d * miss[0] - b * miss[1], a * miss[1] - c * miss[0]]) / (a * d - b * c)
                found = found + step
                moving = np.abs(step).max(0) > 1e-7 * self.unit
                if not moving.any():
                    break
        return np.where(moving, np.nan, found)


@dataclass(frozen=True)
class Homography(PlaneMap):
    """The view of a plane from any angle: an affine, divided by 1 + g·x + h·y."""

    perspective: tuple[float, float]  # (g, h)

    @classmethod
    def of(cls, matrix: np.ndarray, origin: tuple[float, float], unit: float) -> Homography:
        """From a `matrix` at any scale."""
        return cls(origin, unit, matrix[1:] / matrix[0, 0], (matrix[0, 1] / matrix[0, 0], matrix[0, 2] / matrix[0, 0]))

    @classmethod
    def through(cls, source: np.ndarray, target: np.ndarray, origin: np.ndarray, unit: float) -> Homography:
        """By the direct linear transformation, through those of the (2, n) points that have a target."""
        is_known = np.isfinite(target[0])
        terms = monomials((source[:, is_known] - origin[:, None]) / unit, 1)
        centre = target[:, is_known].mean(1, keepdims=True)
        centred = target[:, is_known] - centre
        rows = np.concatenate([np.kron(np.eye(2), terms.T), -(centred[..., None] * terms[1:].T).reshape(-1, 2)], 1)
        found = np.linalg.lstsq(rows, centred.ravel())[0]
        divisor = np.array([1, *found[6:]])
        return cls.of(np.vstack([divisor, found[:6].reshape(2, 3) + centre * divisor]), tuple(origin.tolist()), unit)

    @property
    def model(self) -> str:
        return "homography"

    @property
    def matrix(self) -> np.ndarray:
        return np.vstack([[1, *self.perspective], self.coefficients])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return _divided(self.matrix @ self._terms(points, 1)).reshape(points.shape)

    def refitted(self, source: np.ndarray, target: np.ndarray) -> Homography:
        return Homography.through(source.reshape(2, -1), target.reshape(2, -1), np.array(self.origin), self.unit)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        unit = _divided(np.tensordot(np.linalg.inv(self.matrix), monomials(points, 1), 1))
        return unit * self.unit + along(self.origin, points)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"perspective": self.perspective}


def _projective_product(first: PlaneMap, second: PlaneMap) -> Homography:
    """About the origin of the one that is a homography, as an affine's may lie beyond the horizon."""
    frame = first if isinstance(first, Homography) else second
    middle = np.array(first.origin) if frame is first else first.inverse(np.array(second.origin))
    about = np.eye(3) * frame.unit / first.unit
    about[:, 0] = 1, *(middle - first.origin) / first.unit
    into = np.array([[second.unit, 0, 0], [-second.origin[0], 1, 0], [-second.origin[1], 0, 1]])
    return Homography.of(second.matrix @ into @ first.matrix @ about, tuple(middle.tolist()), frame.unit)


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
    cos = math.cos(angle)
    sin = math.sin(angle)
    upper = linear @ np.array([[cos, sin], [-sin, cos]])
    scale = float(upper[0, 0]), float(upper[1, 1])
    return Decomposition(math.degrees(angle), scale, float(upper[0, 1] / upper[1, 1]))

"""Corrections that are linear in their parameters, and their fit to points with covariances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Homography, PlaneMap, Polynomial, monomials
from fbmreg.tiepoints import TiePoints

_DEGREES = {"shift": 1, "similarity": 1, "affine": 1, "homography": 1, "polynomial": 2}
GLOBAL_MODELS = tuple(_DEGREES)  # the simplest first


@dataclass(frozen=True)
class Model:
    """target = source + design(source) · parameters, over a part of the reference.

    A homography is not linear in its parameters. They are small changes to `about`, which must be near the answer.
    """

    name: str
    region: Box
    about: Homography | None = None

    @classmethod
    def near(cls, name: str, region: Box, correction: PlaneMap) -> Model:
        """The model, ready to be fitted where a correction is about right."""
        model = cls(name, region)
        if name != "homography":
            return model
        nodes = region.lattice(7).reshape(2, -1)
        return replace(model, about=Homography.through(nodes, correction(nodes), region.middle, model._unit))

    def start(self, source: np.ndarray) -> np.ndarray:
        """The targets where all parameters are zero."""
        return self.about(source) if self.about else source

    @property
    def size(self) -> int:
        return 8 if self.about else len(self._basis)

    @property
    def least_points(self) -> int:
        return self.size // 2

    def design(self, source: np.ndarray) -> np.ndarray:
        """Shaped (points, 2, parameters)."""
        terms = monomials((source - self.region.middle[:, None]) / self._unit, _DEGREES[self.name])
        design = np.einsum("pat,tn->nap", self._basis, terms)
        if self.about is None:
            return design
        divisor = 1 + np.array(self.about.perspective) @ terms[1:]
        centred = (self.about(source) - self.about.coefficients[:, :1]) / self._unit
        tilts = -centred.T[..., None] * terms[1:].T[:, None]
        return np.concatenate([design, tilts], 2) / divisor[:, None, None]

    def correction(self, parameters: np.ndarray) -> PlaneMap:
        coefficients = np.tensordot(parameters[: len(self._basis)], self._basis, 1)
        middle = self.region.middle
        if about := self.about:
            tilt = parameters[6:] / self._unit
            coefficients[:, 1:] += about.coefficients[:, :1] * tilt  # which tilts it about its middle
            perspective = tuple((about.perspective + tilt).tolist())
            return replace(about, coefficients=about.coefficients + coefficients, perspective=perspective)
        coefficients[:, :3] += np.column_stack([middle, self._unit * np.eye(2)])
        return Polynomial((float(middle[0]), float(middle[1])), self._unit, coefficients)

    @property
    def _unit(self) -> float:
        return max(*self.region.shape, 2) / 2

    @property
    def _basis(self) -> np.ndarray:
        """The polynomial coefficients that each parameter stands for."""
        terms = 6 if _DEGREES[self.name] == 2 else 3
        every = np.eye(2 * terms).reshape(-1, 2, terms)
        if self.name == "shift":
            return every[[0, 3]]
        if self.name == "similarity":
            return np.array([every[0], every[3], every[1] + every[5], every[4] - every[2]])
        return every


@dataclass(frozen=True)
class System:
    """Points as equations in a model's parameters, whitened so that each has unit covariance."""

    design: np.ndarray  # (points, 2, parameters)
    observed: np.ndarray  # (points, 2)

    @classmethod
    def of(cls, model: Model, source: np.ndarray, target: np.ndarray, covariance: np.ndarray) -> System:
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        return cls(whitening @ model.design(source), (whitening @ (target - model.start(source)).T[..., None])[..., 0])

    @classmethod
    def of_points(cls, model: Model, points: TiePoints) -> System:
        """The equations that take tie points from where the headers put them to where they were matched."""
        return cls.of(model, points.placed, points.reference, points.covariance)

    def observing(self, observed: np.ndarray) -> System:
        return System(self.design, observed)

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        return self.observed - self.design @ parameters

    def distances(self, parameters: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances: Q of Eq. 12, for the two shifts."""
        return (self.residuals(parameters) ** 2).sum(-1)

    def normal(self, weights: np.ndarray) -> np.ndarray:
        flat = self.design.reshape(-1, self.design.shape[-1])
        return flat.T @ (flat * np.repeat(weights, 2)[:, None])

    def solve(self, weights: np.ndarray) -> np.ndarray:
        right = np.einsum("nap,na->p", self.design, self.observed * weights[:, None])
        return np.linalg.lstsq(self.normal(weights), right)[0]

"""How heights lean an image whose camera no metadata gives: the kind of camera that the tie points support."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fbmreg.cameras.frame import leaning
from fbmreg.cameras.push_broom import PushBroom
from fbmreg.fitting.calibration import MEDIAN_Q, Q99, STUDENT_DEGREES, student_costs
from fbmreg.fitting.holdout import advantage, scene_blocks
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.neighbours import nearest
from fbmreg.fitting.robust import LEAST_FACTOR
from fbmreg.fitting.selection import POINTS_FOR_POLYNOMIAL
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.relief import Camera, Relief
from fbmreg.geometry.transforms import Polynomial, jacobian
from fbmreg.tiepoints import TiePoints

_MOST_POINTS = 3000
_STEPS, _REWEIGHTINGS = 3, 8
_NUDGE = 1e-4
# A parameter of 1 is the tangent of an angle that is as wide as cameras commonly look. It is also the prior's width,
# which counts only over ground too flat to show a lean.
_USUAL_TANGENT = 0.5
_MOST_PARAMETER = 4
_NEAREST_CAMERA = 0.7  # the most that the relief may be of a frame camera's height
_ALONG_AXIS = 2.5  # times farther that a neighbour may lie along one axis than across it
_MOST_SHARED = 0.98  # or nothing would be left to fix the shift


@dataclass(frozen=True)
class Lean:
    """A fitted camera.

    Attributes:
        relief: With that camera.
        variances: From pixels (2, n) of the map-projected image, to what the camera's error adds there on each axis,
            in square reference pixels.
    """

    relief: Relief
    variances: Transform


@dataclass(frozen=True)
class _Trial:
    """One kind of camera, fitted together with a smooth correction. The camera's parameters come last."""

    camera: Camera
    system: System
    parameters: np.ndarray
    weights: np.ndarray

    @property
    def distances(self) -> np.ndarray:
        return self.system.distances(self.parameters)


def is_to_be_fitted(mapping: Mapping) -> bool:
    """Whether the mapping's camera comes from the tie points."""
    return mapping.relief is not None and mapping.relief.guess is not None


def fit_lean(mapping: Mapping, points: TiePoints, fragment_px: float) -> Lean:
    """Choose among no relief, a push-broom, parallel rays and a frame camera. Each must earn its parameters.

    Args:
        mapping: That the points were matched from. Its camera `is_to_be_fitted`.
        points: Those that are worth believing.
        fragment_px: The side of a fragment, in moving pixels.
    """
    relief = mapping.relief
    assert relief is not None and isinstance(relief.guess, PushBroom)
    broom = relief.guess
    points = points[:: math.ceil(len(points) / _MOST_POINTS)]
    seen = _Seen.of(mapping, relief, points, fragment_px)
    image = Box.around(relief.mapped(points.moving, points.reference), 1)
    per_metre = _USUAL_TANGENT / math.sqrt(abs(np.linalg.det(relief.heights.metres)))
    per_pixel = 2 * per_metre / max(image.shape)
    kinds: list[Callable[[np.ndarray], Camera]] = [
        lambda _: leaning("none", image, relief.heights, np.zeros(2)),
        lambda at: replace(broom, look_deg=math.degrees(math.atan(_USUAL_TANGENT * at[0]))),
        lambda at: leaning("parallel", image, relief.heights, per_metre * at),
        lambda at: leaning("frame", image, relief.heights, per_metre * at[:2], per_pixel * at[2]),
    ]
    most_spread = _NEAREST_CAMERA / np.abs(np.subtract(relief.heights.limits, relief.heights.mean)).max() / per_pixel
    limits = np.array([[-1, -1, 0], [1, 1, min(most_spread / _MOST_PARAMETER, 1)]]) * _MOST_PARAMETER
    seen = seen.without_what_neighbours_share(seen.fit(kinds[-1], *limits))
    trials = [seen.fit(kind, *limits[:, :size]) for size, kind in enumerate(kinds)]
    scale = min(_scale(each.distances) for each in trials)
    costs = [student_costs(each.distances / scale) for each in trials]
    best = 0
    for size in range(1, len(trials)):
        # A gain of z² has a standard error of 2z, and more where neighbours share their errors.
        gain = np.sum(costs[best] - costs[size])
        if gain > Q99 and 2 * advantage(costs[size], costs[best], points.clusters) > math.sqrt(Q99):
            best = size
    camera = trials[best].camera
    if isinstance(camera, PushBroom):
        camera = replace(camera, look_deg=round(camera.look_deg, 3))
    size = max(best, 2)  # a lean that did not show may be there all the same, in any direction
    return Lean(replace(relief, camera=camera), seen.variances(trials[size], size, image, per_metre, per_pixel))


@dataclass(frozen=True)
class _Seen:
    """Tie points as they would have been matched if each fragment were flat, at the mean of its heights."""

    mapping: Mapping
    relief: Relief
    points: TiePoints
    heights: np.ndarray
    shared: sparse.csr_array | None = None  # (n, n): the part of each point's error that its neighbours' predict

    @classmethod
    def of(cls, mapping: Mapping, relief: Relief, points: TiePoints, fragment_px: float) -> _Seen:
        """A fragment is displaced by its mean height, which on rough ground is not that of its middle."""
        side = fragment_px * (mapping.pixel_size(points.moving.mean(1)) if relief.raw == "moving" else 1)
        offsets = Box(-2, -2, 2, 2).lattice(5).reshape(2, 1, -1) * side / 5
        heights = relief.heights.at(relief.mapped(points.moving, points.reference)[..., None] + offsets).mean(1)
        ends = list(relief.removed(points.moving, points.reference))
        ends[relief.end] = relief.camera.from_level(ends[relief.end], heights)
        return cls(mapping, relief, replace(points, moving=ends[0], reference=ends[1]), heights)

    def without_what_neighbours_share(self, trial: _Trial) -> _Seen:
        """Jitter and a lens's distortion would pass for the lean of whatever hills they fall on.

        Each error is predicted from its neighbours' along rows and along columns, and only the rest is fitted
        (Cochrane and Orcutt, 1949). Errors that are independent predict nothing, and then nothing changes.
        """
        from scipy.optimize import nnls  # slow to import, and only a lean needs it

        count = len(self.points)
        if count < POINTS_FOR_POLYNOMIAL:
            return self
        whitened = trial.system.residuals(trial.parameters)
        errors = (np.linalg.cholesky(self.points.covariance) @ whitened[..., None])[..., 0]
        errors = np.clip(errors, *np.quantile(errors, [0.05, 0.95], 0))
        trust = trial.weights / self.points.variances.sum(0)
        means = []
        for stretch in np.array([[[1], [_ALONG_AXIS]], [[_ALONG_AXIS], [1]]]):
            near = nearest(stretch * self.points.moving, stretch * self.points.moving, 3)[:, 1:]
            shares = trust[near] / trust[near].sum(1, keepdims=True)
            means.append(sparse.csr_array((shares.ravel(), near.ravel(), 2 * np.arange(count + 1)), (count, count)))
        factors = nnls(np.transpose([(each @ errors).ravel() for each in means]), errors.ravel())[0]
        factors *= _MOST_SHARED / max(factors.sum(), _MOST_SHARED)
        return replace(self, shared=factors[0] * means[0] + factors[1] * means[1])

    def fit(self, kind: Callable[[np.ndarray], Camera], lowest: np.ndarray, highest: np.ndarray) -> _Trial:
        """By Gauss–Newton steps from no lean, with Student's weights."""
        size = len(lowest)
        own = np.zeros(size)
        weights = np.ones(len(self.points))
        whitening = np.linalg.inv(np.linalg.cholesky(self.points.covariance))
        for _ in range(_STEPS if size else 1):
            source, misses = self._misses(kind(own))
            slopes = [(misses - self._misses(kind(own + nudge))[1]).T / _NUDGE for nudge in _NUDGE * np.eye(size)]
            # A bend of the whole image must not be taken for the lean of its high ground.
            smooth = Model("polynomial" if len(weights) >= POINTS_FOR_POLYNOMIAL else "affine", Box.around(source))
            design = np.dstack([smooth.design(source), *slopes])
            observed = misses.T + design[..., smooth.size :] @ own
            if self.shared is not None:
                design = design - (self.shared @ design.reshape(len(design), -1)).reshape(design.shape)
                observed = observed - self.shared @ observed
            system = System(whitening @ design, (whitening @ observed[..., None])[..., 0])
            for _ in range(_REWEIGHTINGS):
                right = np.einsum("nap,na->p", system.design, system.observed * weights[:, None])
                parameters = np.linalg.lstsq(_normal(system, weights, size), right)[0]
                distances = system.distances(parameters)
                weights = (STUDENT_DEGREES + 2) / (STUDENT_DEGREES * _scale(distances) + distances)
            own = np.clip(parameters[smooth.size :], lowest, highest)
        parameters[smooth.size :] = own
        return _Trial(kind(own), system, parameters, weights)

    def variances(self, trial: _Trial, size: int, image: Box, per_metre: float, per_pixel: float) -> Transform:
        """Of parallel rays or a frame camera. The correction makes good the part of a lean that is affine."""
        inverse = np.linalg.pinv(_normal(trial.system, trial.weights, size))
        scores = np.einsum("nap,na->np", trial.system.design, trial.system.residuals(trial.parameters))
        blocks = scene_blocks(self.points.moving, np.ones(len(self.points), bool))
        sums = np.equal.outer(np.unique(blocks), blocks) @ (scores * trial.weights[:, None]) @ inverse
        covariance = max((each[-size:, -size:] for each in (inverse, sums.T @ sums)), key=np.trace)
        heights = self.relief.heights
        used = self.relief.mapped(self.points.moving, self.points.reference)
        is_reference = self.relief.raw == "moving"
        to_reference = np.eye(2) if is_reference else jacobian(self.mapping.smooth.forward, image.middle)

        def effects(mapped: np.ndarray) -> list[np.ndarray]:
            rise = heights.at(mapped) - heights.mean
            each = [*(per_metre * np.eye(2)[..., None] * rise), per_pixel * (mapped - image.middle[:, None]) * rise]
            return [to_reference @ effect for effect in each[:size]]

        trends = [Polynomial.through(used, effect, 1) for effect in effects(used)]

        def variances(mapped: np.ndarray) -> np.ndarray:
            left = np.array([effect - trend(mapped) for effect, trend in zip(effects(mapped), trends, strict=True)])
            return np.einsum("pan,pq,qan->an", left, covariance, left)

        return variances

    def _misses(self, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """The points as they are placed under this camera, and how far the present correction then misses them."""
        moving, target = replace(self.relief, camera=camera).removed(
            self.points.moving, self.points.reference, self.heights
        )
        source = self.mapping.placement(moving)
        return source, target - self.mapping.correction(source)


def _scale(distances: np.ndarray) -> float:
    return max(float(np.median(distances)) / MEDIAN_Q, LEAST_FACTOR**2)


def _normal(system: System, weights: np.ndarray, size: int) -> np.ndarray:
    """With the prior on the last `size` parameters."""
    count = system.design.shape[-1]
    return system.normal(weights) + np.diag(np.arange(count) >= count - size)

"""The one finder of layers (Wang and Adelson, 1994): the sets of points that move as one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.fitting.calibration import LEAST_POINTS
from fbmreg.fitting.header_prior import shear_px
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import ransac
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial
from fbmreg.tiepoints import Status, TiePoints

# `scripts/benchmark pairs-disturbed` measures what these let through.
LEAST_TOLERANCE_PX = 0.08  # of the coarser image: within it ground counts as rigid, however small its noise
FITTED = 2  # in tolerances: ground this near to a layer is fitted with it, and its scatter is in the claim
FRINGE = 5  # in tolerances: nearer ground shades into a layer, and farther ground lies beyond an edge
_LAYERS = 3  # of each kind that are looked for


@dataclass(frozen=True)
class Layer:
    """Ground that moves as one. Lengths are in reference pixels, and shares are of all the points.

    Attributes:
        correction: From where the headers put its ground to where the reference has it.
        points: Its members.
        share: Of those.
        rough_share: Of those that lie on it as far as their own errors can tell, however large those are.
        fringe: The share that shades into it, as ice does into the middle of its flow.
        extent: The area that its members span, over that of all the points.
        offset_px: The RMS of its correction, over all the points.
        shear_px: The same for the part of that which is no shift, rotation or scale.
        trend_px: The same for the affine that fits its members and its fringe together.
        tolerance_px: How far a member may lie from the correction.
    """

    correction: PlaneMap
    points: TiePoints
    share: float
    rough_share: float
    fringe: float
    extent: float
    offset_px: float
    shear_px: float
    trend_px: float
    tolerance_px: float

    @classmethod
    def of(cls, correction: PlaneMap, points: TiePoints, tolerance_px: float) -> Layer:
        """The layer of the points that a correction fits."""
        corrected = correction(points.placed)
        misses = np.hypot(*(points.reference - corrected))
        errors = np.sqrt(points.variances.sum(0))
        # A shear margin passes through every displacement on its way, and so through the headers' too.
        is_measured = points.status != Status.OUTLIER
        members = is_measured & (misses < tolerance_px) & (errors < FITTED * tolerance_px)
        is_near = is_measured & (misses <= max(FRINGE * tolerance_px, misses[is_measured].min()))
        trend = Polynomial.through(points.placed[:, is_near], points.reference[:, is_near], 1)
        return cls(
            correction,
            points[members],
            share=members.mean(),
            rough_share=np.mean(misses < np.maximum(tolerance_px, FITTED * np.minimum(errors, FRINGE * tolerance_px))),
            fringe=np.mean(is_near & (misses > np.maximum(tolerance_px, FITTED * errors))),
            extent=_spanned(points.reference[:, members]) / _spanned(points.reference),
            offset_px=rms((corrected - points.placed) ** 2),
            shear_px=shear_px(points.placed, corrected),
            trend_px=shear_px(points.placed[:, is_near], trend(points.placed[:, is_near])),
            tolerance_px=tolerance_px,
        )

    @property
    def rigidity(self) -> float:
        """Near 1 for rock, about 0.6 for the crests of a wave, and less for a part of an even flow."""
        return (self.share + 1e-12) / (self.share + self.fringe + 1e-12)

    def distance_to(self, other: Layer) -> float:
        """The median distance between the two corrections, at its own points."""
        placed = self.points.placed
        return float(np.median(np.hypot(*(self.correction(placed) - other.correction(placed)))))


def find_layers(points: TiePoints, start: PlaneMap, tolerance_px: float, rng: np.random.Generator) -> list[Layer]:
    """Every layer that may be the still ground. Several may describe the same motion.

    Args:
        points: Evenly spread over the ground, with `placed`, `reference` and `covariance`, and rid of relief.
        start: A correction that fits much of the ground, which may be ice. It may be curved.
        tolerance_px: How far a member may lie from its layer, in reference pixels.
        rng: Draws RANSAC's samples.
    """
    least = min(LEAST_POINTS, len(points) / 2)
    layers = []
    for correction in _corrections(points, start, tolerance_px, rng):
        layer = Layer.of(correction, points, tolerance_px)
        if len(layer.points) >= least:
            layers.append(layer)
        if len(points) - len(layer.points) < least:  # too few are left for another
            break
    return layers


def _corrections(points: TiePoints, start: PlaneMap, tolerance: float, rng: np.random.Generator) -> Iterator[PlaneMap]:
    yield from _shifted(IDENTITY, points, tolerance)
    yield from _shifted(start, points, tolerance)
    yield from _tilted(points, tolerance, rng)


def _shifted(base: PlaneMap, points: TiePoints, tolerance: float) -> Iterator[PlaneMap]:
    """The correction moved by each of the commonest displacements from it, and by the commonest of the small ones."""
    shifts = (points.reference - base(points.placed)).T
    bins, counts = np.unique(np.round(shifts / tolerance) @ [1, 1j], return_counts=True)
    tree, peaks = cKDTree(shifts), []
    for _ in range(_LAYERS):
        peaks.append(bins[counts.argmax()])
        counts = counts * (np.abs(bins - peaks[-1]) > FRINGE / 2)
    peaks.append(bins[np.argmax(counts / (1 + np.abs(bins * tolerance) ** 2) ** 2)])
    for peak in dict.fromkeys(peaks):
        shift = np.array([peak.real, peak.imag]) * tolerance
        for _ in range(FRINGE):  # up the slope of their density
            near = tree.query_ball_point(shift, tolerance)
            shift = shifts[near].mean(0) if near else shift
        yield base.then(Polynomial.shift(shift))


def _tilted(points: TiePoints, tolerance: float, rng: np.random.Generator) -> Iterator[PlaneMap]:
    """The affines that fit the most ground, each of what the earlier ones left."""
    model, left = Model("affine", Box.around(points.placed)), np.ones(len(points), bool)
    for _ in range(_LAYERS):
        if left.sum() < LEAST_POINTS:
            return
        unit = np.broadcast_to(np.eye(2), (left.sum(), 2, 2))
        system = System.of(model, points.placed[:, left], points.reference[:, left], unit)
        parameters = ransac(system, tolerance**2, rng)[0]
        yield model.correction(parameters)
        left[left] = system.distances(parameters) > (FITTED * tolerance) ** 2


def _spanned(positions: np.ndarray) -> float:
    """In proportion to the area that they span, whether they fill it or lie round it."""
    return math.sqrt(np.linalg.det(np.cov(positions) + np.eye(2))) if positions.shape[1] > 1 else 0.0

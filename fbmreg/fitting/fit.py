"""From tie points to a mapping: which points to believe, the fit, and whether the result could be chance."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg.errors import Refusal, Remedy, WeakMatch
from fbmreg.fitting.ground import GroundMap
from fbmreg.fitting.look_angle import camera_to_estimate, estimate_look_angle
from fbmreg.fitting.models import GLOBAL_MODELS, Model
from fbmreg.fitting.ransac import log10_false_alarms
from fbmreg.fitting.regions import lying_apart
from fbmreg.fitting.robust import fit_robustly
from fbmreg.fitting.selection import POINTS_FOR_POLYNOMIAL, Choice, choose
from fbmreg.fitting.uncertainty import Errors, expected_errors, point_covariance, shared_variance
from fbmreg.fitting.unexplained import unexplained_failures
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import Status, TiePoints

_TRUSTED = -4.0  # log10 of the false alarms to expect
_STEEPEST = 0.9  # slope of the field; at 1 the mapping would fold


@dataclass(frozen=True)
class FitOptions:
    """What to fit, and what the fit must know of how the tie points were matched. Lengths are in reference pixels.

    Attributes:
        model: "auto", "local", or the name of a global model.
        image: The moving image's box, over which a local field is laid.
        search_px: How far each fragment was searched. It sets the odds that points agree by chance.
        pixel_px: The side of the coarser image's pixel.
        lattice_px: The side of the reference's pixel as it was matched.
        pixel_locking: The estimator's pixel-locking bias, as a multiple of the default estimator's.
        moving_ground: The setting. Unless it is "auto", all displaced ground is left out, and no field follows it.
        misplacement_px: An RMS error in the images themselves, which no number of tie points lowers.
    """

    model: str
    image: Box
    search_px: float
    pixel_px: float = 1.0
    lattice_px: int = 1
    pixel_locking: float = 1.0
    moving_ground: str = "auto"
    misplacement_px: float = 0.0


@dataclass(frozen=True)
class MappingFit:
    """A fitted mapping, and the tie points with their final status, residuals and calibrated covariance."""

    options: FitOptions
    mapping: Mapping
    choice: Choice
    points: TiePoints

    @cached_property
    def ground(self) -> GroundMap:
        """Which ground the tie points verified, and which lies apart from the mapping."""
        return GroundMap(self.points, unexplained_failures(self.points), self.options.pixel_px)

    @property
    def residual_rms_px(self) -> float:
        """The inliers' RMS distance from the mapping, in reference pixels."""
        return math.sqrt(np.mean(np.sum(self.points.residuals[:, self.points.inliers] ** 2, 0)))

    def errors_at(self, moving: np.ndarray) -> Errors:
        """The variances of the mapping's error on still ground, at moving pixels (2, n), in square reference pixels."""
        source = self.mapping.sides(moving, self.mapping.forward(moving))[0]
        errors = expected_errors(self.choice, self.mapping.placement.inverse(source), source, self.options.pixel_px)
        shared = shared_variance(self.points, self.choice, errors.structure) + self.options.misplacement_px**2 / 2
        return replace(errors, shared=np.full(source.shape, shared))


def fit_tie_points(points: TiePoints, start: Mapping, options: FitOptions, rng: np.random.Generator) -> MappingFit:
    """Fit a correction to tie points robustly, choose its model, and calibrate its error (§4.4 and Eq. 12).

    Args:
        points: As matching returned them. Those whose status is `INLIER` are used, unless they lie apart together.
        start: The mapping that they were matched from. Its placement and relief are kept, but for a look angle that
            is to be estimated.
        options: The model, and the scales of the matching.
        rng: Draws RANSAC's samples.

    Returns:
        The mapping, which can say its expected error anywhere, and all the points as the fit judged them.

    Raises:
        Refusal: Too few points matched, those that agree could be chance, or they would fold the image.
    """
    usable = points.inliers
    status = points.status.copy()
    own_name = start.correction.model
    if own_name == "polynomial" and usable.sum() < POINTS_FOR_POLYNOMIAL:
        own_name = "affine"
    first_name = options.model if options.model in GLOBAL_MODELS else own_name
    model = Model.near(first_name, Box.around(points.placed), start.correction)

    def refusal(reason: str) -> Refusal:
        fragments = list(zip(*points.moving.tolist(), status, strict=True))
        return WeakMatch(reason, remedies=[Remedy.MASK, Remedy.BAND, Remedy.STABLE], fragments=fragments)

    if usable.sum() < model.least_points + 3:
        raise refusal(f"only {usable.sum()} of {len(points)} fragments could be matched")
    if camera_to_estimate(start):
        start = estimate_look_angle(start, points[usable])
    level = _without_relief(points, start)
    kept = level[usable]
    first = fit_robustly(model, kept, rng, options.pixel_px)
    misses = np.hypot(*(kept.reference - first.correction(kept.placed))) / options.pixel_px
    alarms = log10_false_alarms(misses, (2 * options.search_px + 1) / options.pixel_px, model.least_points)
    if alarms >= _TRUSTED or first.inliers.sum() <= model.least_points:
        status[np.flatnonzero(usable)[~first.inliers]] = Status.OUTLIER
        raise refusal(f"the {first.inliers.sum()} of {len(points)} fragments that agree could be chance")

    if options.model != "local" or options.moving_ground != "auto":
        has_field = options.moving_ground == "auto" or options.model == "local"
        mapped = first.correction(level.placed)
        apart, margin = lying_apart(level, mapped, options.pixel_px, rng, only_with_edge=has_field)
        if (apart | margin).any():
            status[apart] = Status.MOVED
            status[margin] = Status.OUTLIER
            usable = status == Status.INLIER
            kept = level[usable]
            first = fit_robustly(model, kept, rng, options.pixel_px)

    # From the fit, as a match's own fraction of a pixel holds the very error that is to be explained.
    fractions = start.corrected(first.correction).forward(points.moving[:, usable]) / options.lattice_px - 0.5
    sines = options.pixel_locking * kept.coherence * np.sin(2 * np.pi * fractions)
    choice = choose(options.model, first, kept, sines, options.image, options.pixel_px, options.moving_ground)
    status[np.flatnonzero(usable)[~choice.inliers]] = Status.OUTLIER
    mapping = start.corrected(choice.fit.correction, choice.field if choice.name == "local" else None)
    if not mapping.steepest < _STEEPEST:
        raise refusal("the tie points would fold the image over itself")
    local = mapping.field(level.moving) if mapping.field else 0
    residuals = level.reference - mapping.correction(level.placed) - local
    covariance = point_covariance(choice, points.covariance, points.groups)
    judged = replace(points, status=status, covariance=covariance, residuals=residuals)
    return MappingFit(options, mapping, choice, judged)


def _without_relief(points: TiePoints, mapping: Mapping) -> TiePoints:
    """The points as they would lie if all ground were at height zero, which is what a correction maps."""
    placed, reference = mapping.sides(points.moving, points.reference)
    return replace(points, moving=mapping.placement.inverse(placed), placed=placed, reference=reference)

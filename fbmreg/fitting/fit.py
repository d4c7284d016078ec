"""From tie points to a mapping: a rough fit that shows which points agree, and the fit to those that are kept."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.fitting.lean import Lean, fit_lean, is_to_be_fitted
from fbmreg.fitting.models import GLOBAL_MODELS, Model
from fbmreg.fitting.pointing import has_pointing, magnification, pointed
from fbmreg.fitting.robust import RobustFit, fit_robustly
from fbmreg.fitting.selection import POINTS_FOR_POLYNOMIAL, Choice, choose
from fbmreg.fitting.uncertainty import Errors, Witnessed, expected_errors, point_covariance, shared_variance
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import Status, TiePoints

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
        are_overlapping: Whether the fragments overlap. What neighbours share is then noise, and no displacement.
        fragment_px: The side of a fragment, in moving pixels.
        is_survey: Whether more points will follow if these are wavy. No field is then fitted to slight waves.
        witnessed: What the components of several bands show of the error that all points share.
    """

    model: str
    image: Box
    search_px: float
    pixel_px: float = 1.0
    lattice_px: int = 1
    pixel_locking: float = 1.0
    moving_ground: str = "auto"
    misplacement_px: float = 0.0
    are_overlapping: bool = False
    fragment_px: float = 15
    is_survey: bool = False
    witnessed: Witnessed | None = None


@dataclass(frozen=True)
class MappingFit:
    """A fitted mapping, and the tie points with their final status, residuals and calibrated covariance."""

    options: FitOptions
    mapping: Mapping
    choice: Choice
    points: TiePoints
    lean: Lean | None = None

    @property
    def residual_rms_px(self) -> float:
        """The inliers' RMS distance from the mapping, in reference pixels."""
        return math.sqrt(np.mean(np.sum(self.points.residuals[:, self.points.inliers] ** 2, 0)))

    @property
    def error_factor(self) -> float:
        """The inliers' real errors over the estimator's bound, as a median."""
        return float(np.median(np.sqrt(self.choice.factors.prod(0))[self.points.groups[self.points.inliers]]))

    def misplaced(self, rms_px: float) -> "MappingFit":
        """With a further error that no number of tie points lowers, in reference pixels."""
        return replace(
            self, options=replace(self.options, misplacement_px=math.hypot(self.options.misplacement_px, rms_px))
        )

    def errors_at(self, moving: np.ndarray) -> Errors:
        """The variances of the mapping's error on still ground, at moving pixels (2, n), in square reference pixels."""
        reference = self.mapping.forward(moving)
        source = self.mapping.sides(moving, reference)[0]
        errors = expected_errors(self.choice, self.mapping.placement.inverse(source), source, self.options.pixel_px)
        shared = shared_variance(self.points, self.choice, self.options.pixel_px, self.options.witnessed)
        shared += self.options.misplacement_px**2 / 2
        camera = self.lean.variances(self.lean.relief.mapped(moving, reference)) if self.lean else 0
        stretch = magnification(self.mapping, self.points.moving[:, self.points.inliers], moving) ** 2
        sampling, structure = stretch * errors.sampling + camera, stretch * errors.structure
        return Errors(sampling, structure, stretch * errors.bias, stretch * np.full(source.shape, shared))


@dataclass(frozen=True)
class RoughFit:
    """A first global fit.

    Attributes:
        start: The mapping that the points were matched from, with any camera that was fitted.
        points: As they were matched. The fit is to those whose status is `INLIER`.
        level: The same, as they would lie on level ground.
        fit: Of the wanted model if that is global, and else of the start's.
        lean: That camera, and its error.
    """

    start: Mapping
    points: TiePoints
    level: TiePoints
    fit: RobustFit
    lean: Lean | None = None


def fit_roughly(points: TiePoints, start: Mapping, options: FitOptions, rng: np.random.Generator) -> RoughFit | None:
    """Fit a global correction to tie points robustly (§4.4 and Eq. 12).

    Args:
        points: As matching returned them. Those whose status is `INLIER` are used.
        start: The mapping that they were matched from. Its placement and relief are kept, but for a camera that is
            to be fitted.
        options: The model, and the scales of the matching.
        rng: Draws RANSAC's samples.

    Returns:
        None if no more points agree than the model could be put through.
    """
    usable = points.inliers
    own_name = start.correction.model
    if own_name == "polynomial" and usable.sum() < POINTS_FOR_POLYNOMIAL:
        own_name = "affine"
    name = options.model if options.model in GLOBAL_MODELS else own_name
    model = Model.near(name, Box.around(points.placed), start.correction)
    if usable.sum() <= model.least_points + 1:
        return None
    lean = fit_lean(start, points[usable], options.fragment_px) if is_to_be_fitted(start) else None
    if lean:
        start = start.with_relief(lean.relief, Box.around(points.moving))
        model = Model.near(name, model.region, start.correction)
    if has_pointing(start):
        start = pointed(start, _without_relief(points[usable], start), name, rng)
        points = replace(points, placed=start.placement(points.moving))
        model = Model.near(name, model.region, start.correction)
    level = _without_relief(points, start)
    fit = fit_robustly(model, level[usable], rng, options.pixel_px)
    return RoughFit(start, points, level, fit, lean) if fit.inliers.sum() > model.least_points else None


def fit_mapping(rough: RoughFit, options: FitOptions) -> MappingFit | None:
    """Choose the model, and calibrate its error.

    Returns:
        The mapping, which can say its expected error anywhere, and all the points as the fit judged them. None if it
        would fold the image over itself.
    """
    start, points, level = rough.start, rough.points, rough.level
    usable = points.inliers
    kept = level[usable]
    # From the fit, as a match's own fraction of a pixel holds the very error that is to be explained.
    fractions = start.corrected(rough.fit.correction).forward(points.moving[:, usable]) / options.lattice_px - 0.5
    sines = options.pixel_locking * kept.coherence * np.sin(2 * np.pi * fractions)
    ground = options.image, options.pixel_px, options.moving_ground, options.are_overlapping, options.is_survey
    choice = choose(options.model, rough.fit, kept, sines, *ground)
    if has_pointing(start) and choice.name in ("shift", "similarity") and options.model != "shift":
        choice = choose("affine", rough.fit, kept, sines, *ground)  # the pointing was one, and has its error
    status = points.status.copy()
    status[np.flatnonzero(usable)[~choice.inliers]] = Status.OUTLIER
    mapping = start.corrected(choice.fit.correction, choice.field if choice.name == "local" else None)
    if not mapping.steepest < _STEEPEST:
        return None
    local = mapping.field(level.moving) if mapping.field else 0
    residuals = level.reference - mapping.correction(level.placed) - local
    covariance = point_covariance(choice, points.covariance, points.groups)
    judged = replace(points, status=status, covariance=covariance, residuals=residuals)
    return MappingFit(options, mapping, choice, judged, rough.lean)


def _without_relief(points: TiePoints, mapping: Mapping) -> TiePoints:
    """The points as they would lie on level ground, which is what a correction maps."""
    placed, reference = mapping.sides(points.moving, points.reference)
    return replace(points, moving=mapping.placement.inverse(placed), placed=placed, reference=reference)

"""The model for a scene: no more parameters than its tie points earn, against the word of the headers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fbmreg.fitting.calibration import GATE, core_factors, mahalanobis, student_costs, tail_factor
from fbmreg.fitting.header_prior import AffinePosterior
from fbmreg.fitting.holdout import HeldOut, advantage, hold_out, scene_blocks
from fbmreg.fitting.local_field.structure import LEAST_POINTS, Structure, find_structure, neighbour_correlation
from fbmreg.fitting.models import GLOBAL_MODELS, Model
from fbmreg.fitting.neighbours import NEIGHBOURS, neighbours
from fbmreg.fitting.pixel_locking import PixelLocking, estimate_locking, prior_locking
from fbmreg.fitting.robust import FIRST_FACTOR, LEAST_FACTOR, RobustFit, refit
from fbmreg.geometry.field import Field
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import TiePoints

_ADVANTAGE = 2.5  # standard errors by which a curved model, or a field, must predict held-out ground better
_DISPLACED = 0.12  # a correlation between neighbours that pixel locking alone does not reach
_POLYNOMIAL_SHARE = 0.6  # among local displacement, a polynomial must leave this share of an affine's misses at most
# On real pairs, neighbours share a part of their errors (`scripts/measure_constants.py calibration`). A field no
# larger than that is counted in the claimed error, and not followed.
_LEAST_FIELD_PX, _LEAST_FIELD_SHARE = 0.025, 0.5  # its RMS; the share is of a tie point's error
POINTS_FOR_POLYNOMIAL = 30


@dataclass(frozen=True)
class Choice:
    """The chosen model, with all that its expected error is worked out from."""

    name: str
    points: TiePoints  # with the measured pixel-locking bias removed
    fit: RobustFit  # the global part
    held: HeldOut
    affine: tuple[Model, AffinePosterior] | None  # where the global part is simpler than that
    locking: PixelLocking
    is_wavy: bool  # whether neighbours share a part of their residuals
    structure: Structure | None
    field: Field | None  # the structure's expected value, whether the mapping follows it or not
    shortfall: float  # the field's held-out error variance over the predicted one; at least 1
    inliers: np.ndarray
    factors: np.ndarray  # the calibrated error over the bound, by axis and group
    widening: float  # the part of that which heavy tails add
    held_out_px: dict[str, float]  # of each model that was tried


def choose(
    wanted: str,
    first: RobustFit,
    points: TiePoints,
    sines: np.ndarray,
    image: Box,
    pixel_px: float,
    moving_ground: str = "auto",
    are_overlapping: bool = False,
    is_survey: bool = False,
) -> Choice:
    """From a first fit, which is of the wanted model if that is global, and else of the start's degree.

    `sines` are those of the points' fractions of a pixel, and `image` is the moving one. Unless `moving_ground` is
    "auto", no model is chosen that could bend towards it: no field, and no polynomial unless the start is one.
    The last two arguments are as in `FitOptions`.
    """

    displaced = not are_overlapping and neighbour_correlation(first, points, pixel_px) > _DISPLACED
    locking = prior_locking(points, sines) if displaced else estimate_locking(first, points, sines)
    points = replace(points, reference=points.reference - locking.strength * locking.shape)
    blocks = scene_blocks(points.moving, first.inliers)
    fits: dict[str, RobustFit] = {}
    held: dict[str, HeldOut] = {}

    @cache
    def waviness(name: str) -> float:
        return neighbour_correlation(fits[name], points, pixel_px)

    def likeness(name: str) -> float:
        return 0.0 if are_overlapping else waviness(name)

    def try_model(name: str, near: RobustFit) -> None:
        fits[name] = refit(Model.near(name, first.model.region, near.correction), points, first)
        held[name] = hold_out(fits[name], blocks, _redundancy(fits[name], points) if are_overlapping else 1)

    for name in _candidates(wanted, first, moving_ground == "auto" and not are_overlapping):
        try_model(name, first)
    posterior = affine_posterior(fits["affine"], held["affine"], likeness("affine"), pixel_px)
    flat = posterior.best(fits["affine"].model.design(points.placed))
    name = wanted if wanted in fits else _curved(fits, held, blocks, points, waviness) or flat
    if name == "polynomial" != wanted and "homography" not in fits:  # only what is plainly not affine can be oblique
        try_model("homography", fits[name])
        name = _curved(fits, held, blocks, points, waviness) or name
    lower = np.linalg.cholesky(points.covariance)
    misses = {name: (lower @ each.residuals[..., None])[..., 0].T for name, each in held.items()}
    fit, affine = fits[name], (fits["affine"].model, posterior) if fits[name].model.size < 6 else None

    structure, field, shortfall = None, None, 1.0
    alike = likeness(name)
    # Where more points will follow, a field is needed only if it may be strong enough to be followed.
    least_alike = _LEAST_FIELD_SHARE**2 if is_survey else 0
    if alike > least_alike or (wanted == "local" and fit.inliers.sum() >= LEAST_POINTS):
        structure = find_structure(fit, points, pixel_px)
        field, (misses["local"], variances) = structure.field(image), structure.held_out(points.clusters)
        shortfall = _shortfall(structure, misses["local"], variances)
        may_bend = wanted == "auto" and moving_ground == "auto"
        if wanted == "local" or (may_bend and _field_wins(structure, field, misses, name, points, pixel_px)):
            name = "local"
    inliers, factors, widening = _calibrated(fit, structure, points)
    held_out_px = {each: float(np.median(np.hypot(*values[:, inliers]))) for each, values in misses.items()}
    return Choice(
        name=name,
        points=points,
        fit=fit,
        held=held[fit.model.name],
        affine=affine,
        locking=locking,
        is_wavy=alike > 0 or structure is not None,
        structure=structure,
        field=field,
        shortfall=shortfall,
        inliers=inliers,
        factors=factors,
        widening=widening,
        held_out_px=held_out_px,
    )


def _candidates(wanted: str, first: RobustFit, may_bend: bool) -> list[str]:
    if wanted in GLOBAL_MODELS:
        return list(dict.fromkeys([wanted, "affine"]))
    may_bend = first.inliers.sum() >= POINTS_FOR_POLYNOMIAL and (may_bend or first.model.size > 6)
    allowed = {"homography": first.model.name == "homography", "polynomial": may_bend}
    return [name for name in GLOBAL_MODELS if allowed.get(name, True)]


def _redundancy(fit: RobustFit, points: TiePoints) -> float:
    """How many overlapping fragments are worth one by itself, from how alike their residuals are (Conley, 1999)."""
    scores = fit.system.residuals(fit.parameters) * np.sqrt(fit.weights)[:, None]
    shared = np.sum(scores[:, None] * scores[neighbours(points.moving)]) / np.sum(scores**2)
    return float(np.clip(1 + shared, 2, 4))  # each pixel is in four fragments


def affine_posterior(affine: RobustFit, held: HeldOut, likeness: float, pixel_px: float) -> AffinePosterior:
    """Neighbours that share their errors are fewer witnesses than they seem."""
    independent, jackknife = held.covariances
    independent = independent * (1 + NEIGHBOURS * max(likeness, 0))
    # A jackknife of a few blocks is too rough to give a shape, so it gives the size alone.
    excess = np.trace(np.linalg.solve(independent, jackknife)) / affine.model.size
    return AffinePosterior.of(affine.parameters, independent * max(excess, 1), pixel_px)


def _curved(
    fits: dict[str, RobustFit],
    held: dict[str, HeldOut],
    blocks: np.ndarray,
    points: TiePoints,
    waviness: Callable[[str], float],
) -> str | None:
    """The curved model that predicts held-out parts of the scene clearly better than an affine, if one does."""
    tightest = min(fits, key=lambda name: fits[name].factor)
    scale = fits[tightest].group_factors[points.groups] ** 2
    distances = {name: np.sum(each.residuals**2, 1) / scale for name, each in held.items()}
    costs = {name: student_costs(each) for name, each in distances.items()}
    curved = {name: costs.pop(name) for name in ("homography", "polynomial") if name in costs}
    better = [
        name
        for name, each in curved.items()
        if advantage(each, costs["affine"], blocks) > _ADVANTAGE
        and (
            waviness(tightest) < _DISPLACED
            or np.median(distances[name]) < _POLYNOMIAL_SHARE**2 * np.median(distances["affine"])
        )
    ]
    return better[advantage(curved[better[-1]], curved[better[0]], blocks) > _ADVANTAGE / 2] if better else None


def least_field_px(structure: Structure, pixel_px: float) -> float:
    """The RMS of a field that the errors which neighbours share could give, in reference pixels."""
    noise = math.sqrt(np.median(np.trace(structure.covariance[structure.inliers], axis1=1, axis2=2)))
    return max(_LEAST_FIELD_PX * pixel_px, _LEAST_FIELD_SHARE * noise)


def _field_wins(
    structure: Structure,
    field: Field,
    misses: dict[str, np.ndarray],
    global_name: str,
    points: TiePoints,
    pixel_px: float,
) -> bool:
    kept = structure.inliers
    size = math.sqrt(np.mean(np.sum(field(points.moving[:, kept]) ** 2, 0)))
    if size < least_field_px(structure, pixel_px):
        return False
    covariance = structure.covariance + np.diag(np.median(misses["local"][:, kept] ** 2, 1))
    local, other = (student_costs(mahalanobis(misses[name], covariance))[kept] for name in ("local", global_name))
    return advantage(local, other, points.clusters[kept]) > _ADVANTAGE


def _shortfall(structure: Structure, misses: np.ndarray, variances: np.ndarray) -> float:
    """The factor on the field's variance at which held-out clusters miss by as much as is claimed for them."""
    kept = structure.inliers
    own = np.mean(structure.distances[kept])  # what heavy tails alone make of the mean
    for factor in 1.25 ** np.arange(13):
        covariance = structure.covariance[kept] + factor * variances.T[kept, :, None] * np.eye(2)
        if np.mean(np.minimum(mahalanobis(misses[:, kept], covariance), GATE)) < 1.1 * max(own, 2):
            break
    return float(factor)


def _calibrated(fit: RobustFit, structure: Structure | None, points: TiePoints) -> tuple[np.ndarray, np.ndarray, float]:
    """The inliers, and by what the bound must be multiplied on each axis and in each group, and its widening."""
    if structure is None:
        inliers, by_axis, by_group = fit.inliers, np.ones(2), fit.group_factors
        absorbed = inliers.sum() / max(inliers.sum() - fit.model.least_points, 1)
        distances = absorbed * fit.system.distances(fit.parameters)
    else:
        inliers, by_axis, distances = structure.inliers, structure.factors, structure.distances
        by_group = core_factors(distances[inliers], points.groups[inliers], LEAST_FACTOR)[1]
    widening = tail_factor((distances / by_group[points.groups] ** 2)[inliers])
    # A few points that were chosen for their agreement say little of their errors, and the usual ones count too.
    widening *= max(FIRST_FACTOR / fit.factor, 1) ** (fit.model.least_points / inliers.sum())
    return inliers, np.outer(by_axis, by_group) * widening, widening

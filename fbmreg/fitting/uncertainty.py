"""The expected error of a fitted mapping at any position, in reference pixels."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbmreg.fitting.calibration import robust_std
from fbmreg.fitting.holdout import HeldOut
from fbmreg.fitting.pixel_locking import absorbed
from fbmreg.fitting.robust import RobustFit
from fbmreg.fitting.selection import Choice
from fbmreg.geometry.transforms import Polynomial
from fbmreg.tiepoints import Status, TiePoints

_LEAST_BIAS_PX = 0.001
# Under a slight rotation, the fraction of a pixel changes slowly over the scene, and its bias looks like a bend. Up
# to the first RMS a bend is as likely to be that as real, and from the second it is real.
_BIAS_LIKE_PX = (0.04, 0.07)
# Where fragments fail, the ground has changed or is hidden, and what changed (shadows, snow, crops) shifts the other
# fragments alike. One pair shows little of that. Loops through several dates do: `scripts/measure_constants.py loops`.
# Where nearly all fail, it is this share of the part of a tie point's error that is over so many times the bound.
_SHARED = 0.7
_UNCHANGED_FACTOR = 1.5
# Bands and seasons weigh the sides of one edge differently, even where every fragment matches. Then this share of a tie
# point's error is common to all, and gains scatter by over so many of their errors: `scripts/benchmark pairs-related`.
SHARED_BY_UNLIKE, _LIKE_GAINS = 0.25, 2.0
_LEAST_GAIN_ERROR = 0.02  # which resampling leaves


@dataclass(frozen=True)
class Errors:
    """Variances, each shaped (2, positions), that add up."""

    sampling: np.ndarray  # from the noise of the tie points, extrapolation included
    structure: np.ndarray  # displacement that the mapping does not follow
    bias: np.ndarray  # the estimator's
    shared: np.ndarray  # from changes between the images that shift many tie points alike

    @property
    def total(self) -> np.ndarray:
        return self.sampling + self.structure + self.bias + self.shared


class Witnessed(NamedTuple):
    """What the components of a pair's bands say of the error that comes from their showing unlike things.

    Attributes:
        variance: On each axis, from how far they disagree about the mapping.
        comparisons: How many independent ones that rests on.
        unlikeness: That of the first component's fragments.
    """

    variance: float
    comparisons: int
    unlikeness: float


def rms(variances: np.ndarray) -> float:
    return math.sqrt(np.mean(variances.sum(0)))


def circular_error(variances: np.ndarray, share: float) -> float:
    """The distance that this share of all the positions' errors stay under, if each is normal."""
    directions = np.cos((np.arange(16)[:, None] + 0.5) * np.pi / 32) ** 2
    spreads = 2 * (directions * variances[0] + (1 - directions) * variances[1])
    # The logarithm of the share beyond is convex in the squared distance, so Newton's steps rise to the root.
    squared, step = 0.0, math.inf
    while step > 1e-7 * squared:
        beyond = np.exp(-squared / spreads)
        step = math.log(beyond.mean() / (1 - share)) * beyond.sum() / np.sum(beyond / spreads)
        squared += step
    return math.sqrt(squared)


def point_covariance(choice: Choice, bound: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The calibrated covariance of tie points. It includes pixel-locking bias, as they are reported as measured."""
    factors = choice.factors[:, groups].T
    mean_square = choice.locking.strength**2 + choice.locking.variance
    locking = mean_square * np.mean(choice.locking.shape**2 / choice.points.variances)
    return bound * (factors[:, :, None] * factors[:, None, :] + locking)


def expected_errors(choice: Choice, moving: np.ndarray, source: np.ndarray, pixel_px: float) -> Errors:
    """At positions given both as moving pixels and as the headers put them. `pixel_px` is the coarser image's pixel."""
    fit = choice.fit
    sampling, structure = _sampling(fit, choice.held, source), np.zeros(source.shape)
    if choice.affine is not None:
        # A rotation or stretch too small to show may be there all the same, and tells most far from the points.
        model, posterior = choice.affine
        design = model.design(source)
        sampling = np.maximum(sampling, np.sum(design @ posterior.covariance * design, -1).T)
        structure = (design @ (posterior.mean - posterior.simpler[fit.model.name])).T ** 2
    if choice.structure is not None and choice.field is not None:
        noise, unrevealed = choice.shortfall * choice.structure.variances(moving)
        prior = np.array([[axis.process.variance] for axis in choice.structure.axes])
        drift = _carried(fit, choice.structure.drift(fit.model, choice.points.placed), source)
        # Near the points, the field also makes good the error of the global part.
        sampling = noise + np.maximum(sampling, drift) * np.minimum((noise + unrevealed) / prior, 1)
        structure = unrevealed if choice.name == "local" else unrevealed + choice.field(moving) ** 2
    locking = sum(_locking_variance(choice, bias, source) for bias in choice.locking.standard_errors(pixel_px))
    bias = locking + np.full(source.shape, (_LEAST_BIAS_PX * pixel_px) ** 2 / 2)
    bias = bias + _bend_variance(choice, moving, source, pixel_px)
    return Errors(sampling * choice.widening**2, structure, bias, np.zeros(source.shape))


def _bend_variance(choice: Choice, moving: np.ndarray, source: np.ndarray, pixel_px: float) -> np.ndarray | float:
    """Half the square of the mapping's non-affine part, if that is so small that it may be the estimator's bias."""
    if choice.name not in ("local", "homography", "polynomial"):
        return 0.0

    def mapped(moving: np.ndarray, source: np.ndarray) -> np.ndarray:
        return choice.fit.correction(source) + (choice.field(moving) if choice.field and choice.name == "local" else 0)

    used = choice.points[choice.inliers]
    at_points = mapped(used.moving, used.placed)
    affine = Polynomial.through(used.placed, at_points, 1)
    weight = np.interp(rms((at_points - affine(used.placed)) ** 2) / pixel_px, _BIAS_LIKE_PX, (0.5, 0))
    return weight * (mapped(moving, source) - affine(source)) ** 2 if weight else 0.0


def _locking_variance(choice: Choice, bias: np.ndarray, source: np.ndarray) -> np.ndarray | float:
    if choice.name == "local":  # a field follows the bias, and averages none of it out
        return np.average(bias**2, weights=choice.inliers / choice.points.variances)
    return (choice.fit.model.design(source) @ absorbed(bias, choice.fit, choice.points)).T ** 2


def _sampling(fit: RobustFit, held: HeldOut, source: np.ndarray) -> np.ndarray:
    return max((_carried(fit, each, source) for each in held.covariances), key=np.sum)


def _carried(fit: RobustFit, covariance: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The variances that a covariance of the parameters gives to positions."""
    design = fit.model.design(source)
    return np.sum(design @ covariance * design, -1).T


def shared_variance(points: TiePoints, choice: Choice, pixel_px: float, witnessed: Witnessed | None = None) -> float:
    """On each axis, the error that fitted tie points may all share. `pixel_px` is the coarser image's pixel."""
    tried = np.sum(~points.moved & (points.status != Status.NO_TEXTURE))
    failing = 1 - points.inliers.sum() / tried
    used = points[points.inliers]
    unfollowed = choice.field(used.moving) if choice.field and choice.name != "local" else 0
    scatter = np.mean((used.residuals - unfollowed) ** 2)
    unexplained = 1 - (_UNCHANGED_FACTOR / np.median(choice.factors[:, used.groups])) ** 2
    # Two images that are nearly the same have nothing that could differ, whatever their scatter.
    changed = max(np.fmin(unexplained, 2 * (1 - np.median(used.correlation**2))), 0)
    # A field on changed ground may be the changes' own work, up to about the size of a tie point's error.
    followed = np.mean(choice.field(choice.points.moving) ** 2) if choice.field and choice.name == "local" else 0.0
    by_change = _SHARED**2 * changed * failing * (scatter + min(followed, scatter))
    seen = witnessed or Witnessed(0, 0, unlikeness(used, pixel_px))
    # The usual share counts as one comparison, so it gives way as soon as bands can be compared.
    by_unlike = (SHARED_BY_UNLIKE**2 * seen.unlikeness * scatter + seen.comparisons * seen.variance) / (
        1 + seen.comparisons
    )
    return float(max(by_change, by_unlike))


def unlikeness(points: TiePoints, pixel_px: float) -> float:
    """From 0 to 1: the share of the scatter in the fragments' gains, from one image to the other, that is real.

    Noise and unrelated texture in one image leave the gain towards that image the same everywhere. A fragment gives
    its gain, as a share, about as well as its position in pixels.
    """
    with np.errstate(all="ignore"):
        gains = np.log(np.abs(points.correlation) * points.amplitudes / points.amplitudes[::-1])
    if not (known := np.isfinite(gains).all(0)).any():
        return 0.0
    errors = np.sqrt(points.variances.mean(0)[known] / pixel_px**2 + _LEAST_GAIN_ERROR**2)
    spread = min(float(robust_std((each - np.median(each)) / errors)) for each in gains[:, known])
    return 1 - (_LIKE_GAINS / max(spread, _LIKE_GAINS)) ** 2

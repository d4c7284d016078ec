"""One datum for a series: the ground that is still at all its dates, and each date's correction from that ground."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.datum.choice import Datum
from fbmreg.datum.headers import Headers, NoHeaders, ScatteredHeaders, UsualHeaders
from fbmreg.datum.layers import FITTED, FRINGE
from fbmreg.fitting.calibration import LEAST_POINTS, MEDIAN_Q
from fbmreg.fitting.holdout import hold_out, scene_blocks
from fbmreg.fitting.models import GLOBAL_MODELS, Model
from fbmreg.fitting.neighbours import BESIDE, nearest
from fbmreg.fitting.robust import fit_robustly
from fbmreg.fitting.selection import affine_posterior
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial, monomials
from fbmreg.tiepoints import TiePoints

_ALTERNATIONS = 12
_SELECTIONS, _SETTLED = 3, 0.02  # at most so many, until under this share of the still ground changes
_MOVING = -2 * math.log(1e-3)  # the squared trend, in standard errors, that still ground exceeds once in a thousand
_MOST_FITTED, _ROUGHLY_FITTED = 2000, 500  # points


@dataclass(frozen=True)
class Sample:
    """Pieces of ground from all over the reference. Lengths are in its pixels.

    Attributes:
        points: (2, n): where each lay at the reference's date.
        placed: (2, dates, n): where the headers say that it lay at each date.
        variances: (dates, n): of that, on each axis; infinite where it is not known.
        biases: (dates, n): the mean square of its likely bias.
        years: (dates,).
        pixel_px: The side of the coarser image's pixel.
    """

    points: np.ndarray
    placed: np.ndarray
    variances: np.ndarray
    biases: np.ndarray
    years: np.ndarray
    pixel_px: float

    @property
    def weights(self) -> np.ndarray:
        """(dates, n). The reference's own noise is taken to be that of the best other date."""
        weights = 1 / self.variances[1:]
        return np.array([weights.max(0), *weights])

    def trend(self, displacements: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lines through (2, dates, n): their rise over the whole time, its variance, and their values at each date."""
        weights = self.weights + 1e-12
        times = self.years[:, None] / np.ptp(self.years)
        times = times - np.average(times + 0 * weights, 0, weights)
        information = np.sum(weights * times**2, 0)
        rise = np.sum(weights * times * displacements, 1) / information
        middle = np.sum(weights * displacements, 1) / weights.sum(0)
        return rise, 1 / information, middle[:, None] + rise[:, None] * times


@dataclass(frozen=True)
class DateCorrection:
    """From where the headers put a date's ground to where it is, with the covariance of the model's parameters."""

    transform: PlaneMap
    model: Model | None = None
    covariance: np.ndarray | None = None
    header_variance: float = 0.0  # on each axis, where the headers are taken as they are

    def variances(self, placed: np.ndarray) -> np.ndarray:
        """(n,): on each axis."""
        if self.model is None:
            return np.full(placed.shape[1], self.header_variance)
        design = self.model.design(placed)
        return np.sum(design @ self.covariance * design, -1).mean(1)


def trend_of(sample: Sample, is_placed: bool, is_open: bool) -> tuple[TiePoints, Headers]:
    """The motion over the whole time as the matches of one pair, and what the headers' scatter says of their errors.

    Each date is first brought in line with the others by an affine, which tells nothing of what is still. Their
    trend, which averages the noise of all dates, then does. The headers' errors average out of it too.

    Args:
        sample: The ground at all dates.
        is_placed: Whether all images have headers.
        is_open: Whether the user has left it open which ground is still.
    """
    displacements = sample.placed - sample.points[:, None]
    terms = monomials((sample.points - sample.points.mean(1, keepdims=True)) / np.ptp(sample.points), 1)
    affines = np.zeros((len(sample.years), 2, 3))
    is_linked = sample.weights.any(1)
    for step in range(_ALTERNATIONS):
        aligned = displacements - (affines @ terms).swapaxes(0, 1)
        misses = aligned - (sample.trend(aligned)[2] if step else 0)
        for date, weights in enumerate(sample.weights):
            affines[date] += np.linalg.lstsq(terms * weights @ terms.T, terms * weights @ misses[:, date].T)[0].T
    times = sample.years[is_linked] / np.ptp(sample.years)
    lines = np.polyfit(times, affines[is_linked].reshape(len(times), -1), 1)
    drift = lines[0].reshape(2, 3)
    departures = affines[is_linked] - (np.vander(times, 2) @ lines).reshape(-1, 2, 3)
    rise, variances, _ = sample.trend(displacements - (affines @ terms).swapaxes(0, 1))
    moved = sample.points + rise + drift @ terms
    covariance = variances[:, None, None] * np.eye(2)
    nodes = TiePoints.at(moved, placed=moved, reference=sample.points, covariance=covariance)
    if not is_placed:
        return nodes, NoHeaders()
    if len(times) < 3:
        return nodes, UsualHeaders.of(nodes, 1, sample.pixel_px, is_open)
    least_variance = float(np.median(variances))
    return nodes, ScatteredHeaders(moved, terms, departures, times, least_variance, sample.pixel_px, is_open)


def still_ground(sample: Sample, datum: Datum, misses: np.ndarray, model: str, seed: int) -> np.ndarray:
    """The points of the datum's layer, less any whose trend shows that they creep."""
    near = nearest(sample.points, sample.points, min(BESIDE + 1, len(misses)))
    in_layer = (misses < FITTED * datum.layer.tolerance_px) & ~(misses > FRINGE * datum.layer.tolerance_px)[near].any(1)
    is_still = in_layer & (misses < datum.layer.tolerance_px) & bool(datum.layer.share)
    for _ in range(_SELECTIONS):
        corrections = date_corrections(sample, is_still, model, seed, _ROUGHLY_FITTED)
        known = replace(
            sample, variances=np.where([[each is not None] for each in corrections], sample.variances, np.inf)
        )
        if not known.weights[:, is_still].any():
            break
        rise, variances, _ = known.trend(displacements_from(known, corrections))
        squares = np.sum(rise**2, 0) / variances
        is_moving = squares > _MOVING * np.median(squares[is_still]) / MEDIAN_Q
        is_moving &= is_moving[near].mean(1) > 1 / 2
        before, is_still = is_still, in_layer & ~is_moving[near].any(1)
        if np.mean(before != is_still) < _SETTLED * is_still.mean():
            break
    return is_still


def displacements_from(sample: Sample, corrections: list[DateCorrection | None]) -> np.ndarray:
    """(2, dates, n). A date with no correction keeps its headers'."""
    dates = zip(corrections, sample.placed.swapaxes(0, 1), strict=True)
    return np.stack([each.transform(placed) if each else placed for each, placed in dates], 1) - sample.points[:, None]


def date_corrections(
    sample: Sample, is_still: np.ndarray, model: str, seed: int, most: int = _MOST_FITTED
) -> list[DateCorrection | None]:
    """For each date, of which the first is the reference's. None where it shows too little of the still ground."""
    dates = range(1, len(sample.years))
    return [DateCorrection(IDENTITY), *(_correction(sample, date, is_still, model, seed, most) for date in dates)]


def _correction(
    sample: Sample, date: int, is_still: np.ndarray, name: str, seed: int, most: int
) -> DateCorrection | None:
    used = np.flatnonzero(is_still & np.isfinite(sample.variances[date]))
    if len(used) < 2 * LEAST_POINTS:
        return None
    used = used[:: math.ceil(len(used) / most)]
    placed, matched = sample.placed[:, date, used], sample.points[:, used]
    covariance = sample.variances[date, used, None, None] * np.eye(2)
    points = TiePoints.at(matched, placed=placed, reference=matched, covariance=covariance)
    start = Polynomial.through(placed, matched, 1)
    model = Model.near(name if name in GLOBAL_MODELS else "affine", Box.around(placed), start)
    fit = fit_robustly(model, points, np.random.default_rng(seed), sample.pixel_px)
    if fit.inliers.sum() < LEAST_POINTS:
        return None
    held = hold_out(fit, scene_blocks(matched, fit.inliers))
    if name != "auto":
        return DateCorrection(fit.correction, model, max(held.covariances, key=np.trace))
    # As much rotation and stretch as the ground supports against the headers' word, which on a thin strip is none.
    posterior = affine_posterior(fit, held, 0, sample.pixel_px)
    return DateCorrection(model.correction(posterior.mean), model, posterior.covariance)

"""The motion of a series from its datum: every date's displacement and the mean velocity, with calibrated errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.calibration import variance_factor
from fbmreg.datum.choice import Datum, choose_datum
from fbmreg.datum.dates import (
    DateCorrection,
    Sample,
    date_corrections,
    displacements_from,
    still_ground,
    trend_of,
)
from fbmreg.datum.headers import ScatteredHeaders
from fbmreg.datum.stripes import Stripes, Track, find_track, fit_stripes, likely_angles
from fbmreg.evidence.decision import WRONG_LAYER, Evidence
from fbmreg.fitting.calibration import LEAST_POINTS
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.striped_field import MOST_SEARCHED, about_stripes
from fbmreg.pipeline.verdict import evidence_of, require
from fbmreg.pipeline.warnings import about_datum
from fbmreg.records.settings import Settings
from fbmreg.series.following import TrackedSeries
from fbmreg.series.inversion import Inverted
from fbmreg.series.velocity import Velocity, mean_velocity

Result = TypeVar("Result")

_TILE_PX = 1024  # of the reference, whose ground is followed together
_AT_ONCE = 4096  # pieces of ground
_MOST_CALIBRATED = 4000
_VAGUE_PX = 1.5  # the error of a date, or of the whole time, beyond which slow ground is left empty
_MOST_INSPECTED = 12  # dates that are searched for stripes, if only for a warning


class Followed(NamedTuple):
    """Of some pieces of ground, in reference pixels.

    Attributes:
        displacements: (2, dates, n), since the reference's date. NaN where it is not known.
        variances: The same for their variances.
        velocity: Their mean velocity.
        dates: (n,): how many dates that rests on.
        measured: (pairs,): how many of the pieces each pair measured.
        blunders: (pairs,): on how many of those its loops contradict it.
    """

    displacements: np.ndarray
    variances: np.ndarray
    velocity: Velocity
    dates: np.ndarray
    measured: np.ndarray
    blunders: np.ndarray


@dataclass(frozen=True)
class History:
    """A series with its datum.

    Attributes:
        series: Its pairs.
        is_placed: Whether all its images have headers.
        corrections: For each date. None if it shows too little of the still ground.
        stripes: What is removed from each date, if anything.
        factors: (dates,): on each date's variances, so that the still ground lies within them.
        velocity_factor: The same for the velocity's.
        doubt_px: The error over the whole time that comes from not knowing which ground is still.
        still: (2, n): points on the still ground.
        still_velocity: What was measured at those.
        still_share: Of the ground that was measured.
        notices: What a person should know of the datum.
    """

    series: TrackedSeries
    is_placed: bool
    corrections: list[DateCorrection | None]
    stripes: list[Stripes | None]
    factors: np.ndarray
    velocity_factor: float
    doubt_px: float
    still: np.ndarray
    still_velocity: Velocity
    still_share: float
    notices: list[Notice]

    def at(self, points: np.ndarray) -> Followed:
        """Of the ground that lay at these reference pixels (2, n) at its date. They should lie close together."""
        inverted = self.series.follow(points)
        placed = _placed(self.series, inverted, points, self.is_placed)
        displacements = np.zeros(placed.shape)
        added = np.full(placed.shape[1:], 1e6)  # a date with no datum says nothing
        for date, (correction, stripes) in enumerate(zip(self.corrections, self.stripes, strict=True)):
            if correction:
                moved = correction.transform(placed[:, date]) - points
                shifts, variances = stripes.at(points, moved) if stripes else (0, 0)
                displacements[:, date] = correction.transform(placed[:, date] - shifts) - points
                added[date] = correction.variances(placed[:, date]) + variances
        inverted = replace(inverted, unusable=tuple(date for date, each in enumerate(self.corrections) if not each))
        mean, variances = mean_velocity(inverted, displacements, self.factors, added)
        years = self.series.network.years
        doubt = (self.doubt_px / np.ptp(years)) ** 2 / 2
        times = years[:, None] * np.isfinite(inverted.variances)
        biases = np.sum(times * inverted.biases, -2) / (np.sum(times**2, 0) + 1e-12)
        suspected = np.median(inverted.suspected[1:], 0) / np.ptp(years) ** 2
        velocity = Velocity(mean, variances * self.velocity_factor + np.sum(biases**2, 0) + doubt + suspected)
        velocity = velocity.unless_vague(_VAGUE_PX * self.series.pixel_px / np.ptp(years))
        own = inverted.axes[:, None] * self.factors[:, None] * inverted.variances + np.sum(inverted.biases**2, 0)
        variances = own + inverted.suspected + added + doubt * years[:, None] ** 2
        most_error = np.maximum(_VAGUE_PX * self.series.pixel_px, np.hypot(*displacements) / 6)
        is_known = np.broadcast_to(variances.sum(0) < most_error**2, variances.shape)
        return Followed(
            np.where(is_known, displacements, np.nan),
            np.where(is_known, variances, np.nan),
            velocity,
            inverted.is_seen.sum(0),
            np.isfinite(inverted.of_pairs).sum(1),
            inverted.is_blunder.sum(1),
        )


def find_history(
    series: TrackedSeries,
    points: np.ndarray,
    reference: Grid,
    is_placed: bool,
    settings: Settings,
    remove_stripes: bool,
    workers: Workers,
) -> History:
    """Choose the still ground, correct every date by it, and scale the errors to what it shows.

    Args:
        series: The measured pairs.
        points: (2, n) reference pixels, spread over all the ground, or over that which `stable` marks.
        reference: Its grid.
        is_placed: Whether all images have headers.
        settings: The model, the seed, `max_error`, and whether there is a `stable`.
        remove_stripes: Whether to take the satellite's stripes out of each date.
        workers: The threads to work on.

    Raises:
        RegistrationError: No ground is still, or either of two parts may be.
    """
    sample = _sampled(series, points, is_placed, workers)
    require(Evidence(-math.inf if sample.points.shape[1] >= 2 * LEAST_POINTS else math.inf), settings)
    datum, misses, is_still, corrections = _chosen(sample, is_placed, settings)
    tracks, stripes = _stripes(sample, corrections, misses, is_still, reference, remove_stripes)
    added = np.zeros(sample.variances.shape)
    if any(stripes):
        moved = displacements_from(sample, corrections)
        for date, each in enumerate(stripes):
            if each:
                shifts, added[date] = each.at(sample.points, moved[:, date])
                sample.placed[:, date] -= shifts
        datum, _, is_still, corrections = _chosen(sample, is_placed, settings)
    require(evidence_of(datum, settings, sample.pixel_px, has_fit=any(corrections[1:])), settings, datum)
    factors = np.ones(len(corrections))
    for date, moved in enumerate(displacements_from(sample, corrections).swapaxes(0, 1)):
        if date and (correction := corrections[date]):
            used = is_still & np.isfinite(sample.variances[date])
            shared = correction.variances(sample.placed[:, date, used]) + (added + sample.biases)[date, used]
            factors[date] = variance_factor(moved[:, used], sample.variances[None, date, used], shared)
    strongest = max(filter(None, tracks), key=lambda each: (each.is_plain, each.rms_px), default=None)
    notices = [*about_datum(datum, settings), *about_stripes(strongest, remove_stripes)]
    if datum is None and settings.model != "none":
        seen = "all the ground moves on from date to date, by more than the headers scatter"
        notices.append(
            Notice(Code.HEADERS_TAKEN, f"{seen}; so they were taken as they are, and the errors include theirs")
        )
    still = sample.points[:, is_still]
    still = still[:, :: math.ceil(still.shape[1] / _MOST_CALIBRATED) or 1]
    unknown = Velocity(still * np.nan, still * np.nan)
    history = History(series, is_placed, corrections, stripes, factors, 1, 0, still, unknown, is_still.mean(), notices)
    # The error of the reference's own header is the same at every date, so it does not average out.
    doubt_px = datum.error_px if datum else math.sqrt(2 * max(each.header_variance for each in corrections if each))
    return replace(_calibrated(history, workers), doubt_px=doubt_px)


def _calibrated(history: History, workers: Workers) -> History:
    """With the velocities of its still ground, and the factor that their variances need."""
    found = np.empty((2, *history.still.shape))
    for some, velocity in by_tiles("Calibrating", lambda some: history.at(some).velocity, history.still, workers):
        found[..., some] = velocity
    is_known = np.isfinite(found[0, 0])
    mean, variances = found[..., is_known]
    factor = float(variance_factor(mean, variances, np.zeros(is_known.sum())))
    velocity = Velocity(mean, factor * variances)
    return replace(history, velocity_factor=factor, still=history.still[:, is_known], still_velocity=velocity)


def by_tiles(
    label: str, work: Callable[[np.ndarray], Result], points: np.ndarray, workers: Workers
) -> Iterator[tuple[np.ndarray, Result]]:
    """The indices of points that lie close together, and the work's result on those points."""
    labels = np.unique(points // _TILE_PX, axis=1, return_inverse=True)[1].ravel()
    tiles = (np.flatnonzero(labels == label) for label in range(labels.max(initial=-1) + 1))
    groups = [part for each in tiles for part in np.array_split(each, math.ceil(len(each) / _AT_ONCE))]
    return zip(groups, workers.map(label, lambda some: work(points[:, some]), groups), strict=True)


def _placed(series: TrackedSeries, inverted: Inverted, points: np.ndarray, is_placed: bool) -> np.ndarray:
    """(2, dates, n): where the headers put the ground at each date; without headers, where the rough frames do."""
    framed = points[:, None] + inverted.displacements
    if not is_placed:
        return framed
    return np.stack([frame.correction.inverse(framed[:, date]) for date, frame in enumerate(series.frames)], 1)


def _sampled(series: TrackedSeries, points: np.ndarray, is_placed: bool, workers: Workers) -> Sample:
    def followed(some: np.ndarray) -> np.ndarray:
        inverted = series.follow(some)
        return np.array(
            [*_placed(series, inverted, some, is_placed), inverted.variances, np.sum(inverted.biases**2, (0, 1)) / 2]
        )

    found = np.empty((4, len(series.frames), points.shape[1]))
    for some, values in by_tiles("Finding still ground", followed, points, workers):
        found[..., some] = values
    is_known = np.isfinite(found[2, 1:]).any(0)
    found = found[..., is_known]
    return Sample(points[:, is_known], found[:2], found[2], found[3], series.network.years, series.pixel_px)


def _chosen(
    sample: Sample, is_placed: bool, settings: Settings
) -> tuple[Datum | None, np.ndarray, np.ndarray, list[DateCorrection | None]]:
    """The datum, how far each point went from it over the whole time, which are still, and each date's correction.

    There is no datum where the headers are taken as they are.
    """
    header_variance = 0.0
    if settings.model != "none":
        nodes, headers = trend_of(sample, is_placed, settings.are_headers_trusted)
        rng = np.random.default_rng(settings.seed)
        datum = choose_datum(nodes, IDENTITY, headers, sample.pixel_px, rng, may_be_distorted=bool(settings.stable))
        if datum.chance_of_none < WRONG_LAYER or not isinstance(headers, ScatteredHeaders):
            misses = np.hypot(*(nodes.reference - datum.layer.correction(nodes.placed)))
            is_still = still_ground(sample, datum, misses, settings.model, settings.seed)
            return datum, misses, is_still, date_corrections(sample, is_still, settings.model, settings.seed)
        header_variance = headers.variance_of_pair
    count = sample.points.shape[1]
    by_headers = [DateCorrection(IDENTITY, header_variance=header_variance * bool(year)) for year in sample.years]
    return None, np.full(count, np.inf), np.zeros(count, bool), [*by_headers]


def _stripes(
    sample: Sample,
    corrections: list[DateCorrection | None],
    misses: np.ndarray,
    is_still: np.ndarray,
    reference: Grid,
    are_fitted: bool,
) -> tuple[list[Track | None], list[Stripes | None]]:
    """Of each date against the reference, which holds the stripes of both.

    Stripes do not add up over time. So ground whose trend is more than they could give it has moved, however slowly.
    """
    moved = displacements_from(sample, corrections)
    angles = likely_angles(reference, Box.around(sample.points))
    is_known = np.isfinite(sample.variances) & [[each is not None] for each in corrections]
    tracks: list[Track | None] = [None] * len(corrections)
    for date in range(1, len(corrections), 1 if are_fitted else math.ceil(len(corrections) / _MOST_INSPECTED)):
        some = np.flatnonzero(is_known[date] & is_still)
        some = some[:: math.ceil(len(some) / MOST_SEARCHED) or 1]
        tracks[date] = find_track(sample.points[:, some], moved[:, date, some], sample.pixel_px, angles)
    reach_px = math.sqrt(np.mean([each.reach_px**2 if each else 0 for each in tracks[1:]]) / 2)  # of one image
    is_near = is_still | (misses < reach_px * np.ptp(sample.years) / np.linalg.norm(sample.years - sample.years.mean()))
    stripes: list[Stripes | None] = [None] * len(tracks)
    for date, track in enumerate(tracks):
        if track and are_fitted:
            used = is_known[date] & is_near
            known = sample.points[:, used], moved[:, date, used], sample.variances[date, used], is_near[used]
            stripes[date] = fit_stripes(*known, track, sample.pixel_px)
    return tracks, stripes

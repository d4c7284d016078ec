"""The product's error at any of its pixels: the fitted mapping, and what that leaves of its seams and stripes.

A mapping must be smooth, so it takes a large step or a quick jitter for ground that moved. Here they count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.ground import Ground, GroundMap
from fbmreg.field.score import BLOCK
from fbmreg.fitting.calibration import APART_PX, LEAST_POINTS
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.selection import least_field_px
from fbmreg.geolocation.headers import Delivered
from fbmreg.geolocation.lines import Lines, jittering_pieces
from fbmreg.geolocation.patterns import Patterns
from fbmreg.geolocation.profiles import Profiles
from fbmreg.geolocation.samples import Samples, samples_of
from fbmreg.geolocation.seams import Piece, peaks, rigid_pieces
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import grown, pieces_of
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.striped_field import MOST_SEARCHED
from fbmreg.tracking.blocks import stepped_again

# In the coarser image's pixels. The estimator's pull towards whole pixels makes stripes of up to half of this.
_LEAST_PX = 0.02
_PEAK = 4  # times the RMS of an uneven error, which its peaks reach
_FIRST_SAMPLES = 100_000
_MARGIN_CELLS = 4
_NEARLY_ALL = 0.9
_BIAS_PX = 0.05  # the most that the samples have, in pixels as they were matched


@dataclass(frozen=True)
class ErrorField:
    """Errors are in reference pixels, and positions (2, n) in the product's.

    Attributes:
        delivered: Where the product puts the ground.
        mapping: Where the fit does.
        ground: What was verified, and what moved. Seams and jitter count as verified.
        rigid: The large rigid pieces that lie apart from the mapping. Those that are seams count.
        peaks: The pieces that lie apart only as far as the product's uneven error goes. They count.
        profiles: Of the error as it was measured. None if too little was.
        patterns: What those show, in metres.
        stripes: Those patterns in the mapping's misses. None if there are none, and the profiles then follow the
            product's own columns and rows.
        joins_layers: Whether a second layer, which might have been the still ground, counts too.
    """

    delivered: Delivered
    mapping: Mapping
    ground: GroundMap
    rigid: list[Piece]
    peaks: list[Piece]
    profiles: Profiles | None
    patterns: Patterns
    stripes: Profiles | None
    joins_layers: bool

    @property
    def seams(self) -> list[Piece]:
        return [piece for piece in self.rigid if piece.is_counted]

    @property
    def possible_seams(self) -> list[Piece]:
        """Taken to have moved, for want of a straight edge."""
        return [piece for piece in self.rigid if not piece.is_counted]

    def places(self, moving: np.ndarray) -> np.ndarray:
        """The reference pixels at which the ground of these lies."""
        mapped = self.mapping.forward(moving)
        return mapped - self.misses_of(self.seams + self.peaks, mapped) - self.stripes_at(moving)

    def stripes_at(self, moving: np.ndarray) -> np.ndarray:
        return self.stripes.at(moving) if self.stripes else np.zeros_like(moving)

    def misses_of(self, pieces: list[Piece], mapped: np.ndarray) -> np.ndarray:
        """At reference pixels where the mapping puts the ground. Zero beside these pieces."""
        return _misses_of(pieces, self.ground, mapped)


def error_field(claim: Claim, delivered: Delivered, metres: np.ndarray, workers: Workers) -> ErrorField:
    """From an accepted pair, the product's own placement, and the matrix (2, 2) from reference pixels to metres."""
    field, has_track = _from_samples(claim, delivered, metres, *samples_of(claim, _FIRST_SAMPLES))
    cells = claim.displacements.is_measured.size
    if has_track and not any(field.patterns) and cells > 2 * _FIRST_SAMPLES:  # all of a large scene may show steps
        field = _from_samples(claim, delivered, metres, *samples_of(claim, cells))[0]
    if any(field.patterns) and (dense := claim.still.measured.dense):  # a first look finds them, but not their size
        blocks = stepped_again(dense.tracker, dense.blocks, workers)
        field = _from_samples(claim, delivered, metres, *samples_of(claim, cells, blocks))[0]
    return field


def _from_samples(
    claim: Claim, delivered: Delivered, metres: np.ndarray, samples: Samples, side_px: float
) -> tuple[ErrorField, bool]:
    """The field, and whether any direction stood out as a track."""
    scale = claim.fit.mapping.pixel_size(claim.overlap.mean(1))
    pixel_px = claim.fit.options.pixel_px
    matched_px = max(side_px / BLOCK, pixel_px) if claim.still.measured.dense else pixel_px
    lines = Lines(claim.scenes.moving, side_px / scale, matched_px / scale)
    ground = claim.seen
    pieces = pieces_of(ground.has_moved)
    labels = pieces[*ground.misses.cells(samples.mapped)]
    jittering, rigid, bumps = _judged(claim, pieces, jittering_pieces(samples, labels, lines, APART_PX / 2 * pixel_px))
    seams = [piece for piece in rigid if piece.is_counted] + bumps
    counted = [0, *jittering, *(piece.label for piece in seams)]
    is_counted = np.isin(labels, counted)
    if not is_counted.all():  # the foot of a glacier's margin is too slow to lie apart, and would show in the profiles
        is_counted &= ~grown(~np.isin(pieces, counted), _MARGIN_CELLS)[*ground.misses.cells(samples.mapped)]
    samples, is_verified = samples[is_counted], labels[is_counted] == 0
    if is_verified.sum() >= LEAST_POINTS:
        samples = _on_the_fragments(samples, is_verified, _BIAS_PX * matched_px)
    errors = delivered.errors(samples.moving, samples.mapped - samples.misses)
    if not (is_known := np.isfinite(errors).all(0)).all():
        samples, errors = samples[is_known], errors[:, is_known]
    tracks, least_px = lines.tracks(samples, errors), _LEAST_PX * pixel_px
    profiles, patterns = lines.patterns(samples, errors, tracks, metres, least_px)
    in_seams, stripes = _misses_of(seams, ground, samples.mapped), None
    if seams and patterns.wave:  # a seam that is not quite along the lines is no step, and would pass for a wave
        patterns = patterns._replace(wave=lines.patterns(samples, errors - in_seams, tracks, metres, least_px)[1].wave)
    if profiles and any(patterns):
        left = lines.profiles(samples, samples.misses - in_seams, profiles.angle)
        stripes = left and _named_parts(left, patterns)
    kinds = np.where(np.isin(pieces, counted[1:]), np.uint8(Ground.VERIFIED), claim.ground.kinds)
    ground, datum = replace(ground, kinds=kinds), claim.still.parts.datum
    joins = bool(
        datum and datum.rival and np.mean(ground.classify(datum.rival.points.moving) == Ground.VERIFIED) > _NEARLY_ALL
    )
    field = ErrorField(delivered, claim.fit.mapping, ground, rigid, bumps, profiles, patterns, stripes, joins)
    return field, bool(tracks)


def _judged(claim: Claim, pieces: np.ndarray, jittering: np.ndarray) -> tuple[list[int], list[Piece], list[Piece]]:
    """Of the labelled pieces that lie apart: those of jitter, any that may be seams, and the peaks of uneven error."""
    settings = claim.still.measured.settings
    if settings.moving_ground != "auto" or settings.stable:  # the user has said that they moved
        return [], [], []
    others = pieces * ~np.isin(pieces, jittering)
    rigid = list(rigid_pieces(claim.seen, others, claim.displacements, claim.still.parts.is_cloud))
    others *= ~np.isin(others, [piece.label for piece in rigid])
    return jittering.tolist(), rigid, list(peaks(claim.seen, others, _PEAK * _uneven_px(claim.fit)))


def _uneven_px(fit: MappingFit) -> float:
    """The RMS of the displacement that neighbouring tie points share, if that is more than changed ground gives."""
    if (structure := fit.choice.structure) is None:
        return 0.0
    size_px = math.sqrt(sum(axis.process.variance for axis in structure.axes))
    return size_px if size_px > least_field_px(structure, fit.options.pixel_px) else 0.0


def _named_parts(misses: Profiles, patterns: Patterns) -> Profiles:
    along = misses.along.without_noise() if patterns.wave or patterns.along else misses.along.flat()
    return replace(
        misses, along=along, across=misses.across.without_noise() if patterns.across else misses.across.flat()
    )


def _on_the_fragments(samples: Samples, is_verified: np.ndarray, bias_px: float) -> Samples:
    """The fragments have less bias than the samples. But where the two differ by more, a jitter has misled the fit."""
    some = samples[spread_over(is_verified, MOST_SEARCHED)[0]]
    trend = Polynomial.through(some.moving, some.smooth_misses, 1)(samples.moving)
    trend /= 1 + np.mean(np.sum(trend**2, 0)) ** 2 / bias_px**4
    return replace(samples, misses=samples.misses - trend, smooth_misses=samples.smooth_misses - trend)


def _misses_of(pieces: list[Piece], ground: GroundMap, mapped: np.ndarray) -> np.ndarray:
    if not pieces:
        return np.zeros_like(mapped)
    values = np.zeros_like(ground.misses.values)
    for piece in pieces:
        values[:, *piece.cells] = piece.misses
    return values[:, *ground.misses.cells(mapped)].astype(float)

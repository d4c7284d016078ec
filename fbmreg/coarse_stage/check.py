"""The test that a proposed mapping must pass: separate patches, each searched alone, agree on one correction."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import log10_false_alarms, ransac
from fbmreg.geometry.image import LoadedView, View, sample, shrunk
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.orientation import agreement, correlations, edge_orientation, orientation
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import Polynomial, jacobian

_REACH = 10  # all sizes are in pixels of the moving view
_PATCH_RANGE = (14, 32)
_TOLERANCE = 1.5
_PATCHES, _MOST_PATCHES = 96, 160
_FIRST_PATCHES, _UNANIMOUS = 48, 0.95  # if this share of so many agree on an affine, the others are not searched
_PREVIEW_PATCHES, _PREVIEW_AGREE = 20, 15
_PLAIN_PX = 0.5  # from one shift of whole pixels, at every corner
_LEAST_VOTES, _LEAST_SHARE = 20, 1 / 3
_MOST_AGREE, _AS_WIDE = 0.5, 0.5
_SQUARES, _SHARED_GROUND = 64, 0.5
_TRUSTED = -6.0  # log10 of the false alarms to expect
_PROMISING = 0.0
_MOST_DISTORTION = 1.5  # of one axis against the other
# A quadratic must have this factor more agreeing patches than an affine, and so many more again.
_QUADRATIC_GAIN, _QUADRATIC_MARGIN = 1.1, 8


class _Window(NamedTuple):
    """How patches are compared. Their size, reach and tolerance are counted in cells of `pooled` pixels."""

    channels: Callable[[np.ndarray], np.ndarray]
    pooled: int = 1

    def of(self, values: np.ndarray) -> np.ndarray:
        """Without the outermost cells, where there is no gradient."""
        channels = self.channels(values)
        cells = np.array([shrunk(each, self.pooled) for each in channels]) if self.pooled > 1 else channels
        return cells[:, 1:-1, 1:-1]


_BROAD, _FINE, _POOLED = _Window(orientation), _Window(partial(orientation, detail_px=3)), _Window(edge_orientation, 2)


@dataclass(frozen=True)
class Verdict:
    """A mapping as the check improved it, and how strongly the patches support it."""

    mapping: Mapping
    patches: int
    inliers: int
    residual_px: float  # RMS of the inliers, in reference pixels
    log10_false_alarms: float
    # The squares of the moving view in which patches agree; None if they agree wherever they were tried.
    support: frozenset[tuple[int, int]] | None = frozenset()
    is_pooled: bool = False  # whether it took the larger patches that weak likeness needs

    @property
    def trusted(self) -> bool:
        return self.log10_false_alarms < _TRUSTED

    def shares_ground_with(self, other: Verdict) -> bool:
        """Whether the two hold on the same ground, as in a repeating pattern, and not each on its side of a seam."""
        if self.support is None or other.support is None:
            return True
        return len(self.support & other.support) >= _SHARED_GROUND * min(len(self.support), len(other.support))

    @property
    def is_clear(self) -> bool:
        return self.trusted and self.inliers > _MOST_AGREE * self.patches


def _choose_patches(reference: View, moving: View, mapping: Mapping, pooled: int = 1) -> list[Box]:
    """Patches that do not overlap, spread over what the mapping says is common to both images."""
    shared = moving.box.under(reference.part, lambda points: moving.from_image(mapping.inverse(points)))
    area = min(shared.area, reference.box.area * _scale(reference, moving, mapping) ** -2)
    if isinstance(moving, LoadedView):  # an island, or a narrow footprint, needs smaller patches than its box would
        area = min(area, 2 * np.isfinite(moving.values).sum())
    side = pooled * int(np.clip(math.sqrt(area / _PATCHES) / pooled, *_PATCH_RANGE))
    step = max(side, math.ceil(math.sqrt(shared.area / (8 * _MOST_PATCHES))))
    boxes = [Box(*tile[:2], tile.left + side, tile.top + side) for tile in shared.tiles(step, step)]
    middles = np.array([box.middle for box in boxes]).reshape(-1, 2).T
    inside = reference.part.holds(mapping.forward(moving.to_image(middles)))
    return [box for box, kept in zip(boxes, inside, strict=True) if kept]


def check(reference: View, moving: View, mapping: Mapping, rng: np.random.Generator, may_pool: bool = False) -> Verdict:
    """Search separate patches around where the mapping puts them, and fit the correction that most agree on.

    With `may_pool`, larger patches of pooled edges come first. They reach twice as far, and match unlike sensors.
    """
    if not may_pool:
        return _check_pixels(reference, moving, mapping, rng)
    pooled = _follow(reference, moving, mapping, _POOLED, rng)
    sharp = _check_pixels(reference, moving, pooled.mapping if pooled.log10_false_alarms < _PROMISING else mapping, rng)
    # Patches that hold on a part alone may have bent the mapping elsewhere.
    is_sharp_enough = sharp.trusted and sharp.inliers * pooled.patches > _AS_WIDE * pooled.inliers * sharp.patches
    return pooled if pooled.trusted and not is_sharp_enough else sharp


def _check_pixels(reference: View, moving: View, mapping: Mapping, rng: np.random.Generator) -> Verdict:
    # Fine detail alone sees through thin cloud; a blurred or noisy image has none, and needs the broader shapes.
    broad = cache(lambda: _follow(reference, moving, mapping, _BROAD, rng))
    if _is_plain_shift(mapping, moving) and broad().is_clear:
        return broad()
    fine = _follow(reference, moving, mapping, _FINE, rng)
    if _is_plain_shift(fine.mapping, moving):  # then the detail could be a sensor's own pattern
        return broad()
    return fine if fine.is_clear else min(fine, broad(), key=lambda each: each.log10_false_alarms)


def _follow(reference: View, moving: View, mapping: Mapping, window: _Window, rng: np.random.Generator) -> Verdict:
    """Improve the mapping while it gains patches: a proposal may be right only near where it was found."""
    verdict = _check_once(reference, moving, mapping, window, rng)
    for _ in range(3):
        is_hopeless = verdict.log10_false_alarms > _PROMISING
        if is_hopeless or moved(mapping, verdict.mapping, moving) < _TOLERANCE * window.pooled:
            break
        mapping = verdict.mapping
        verdict = _check_once(reference, moving, mapping, window, rng)
    return verdict


def _is_plain_shift(mapping: Mapping, moving: View) -> bool:
    shifts = mapping.forward(corners := moving.part.lattice(2)) - corners
    return bool(np.abs(shifts - shifts[:, :1, :1].round()).max() < _PLAIN_PX)


def offset(reference: View, moving: View, mapping: Mapping, rng: np.random.Generator) -> float:
    """How far from where the mapping puts them many patches agree to be, in pixels of the view; else zero."""
    found = list(_match_patches(reference, moving, mapping, _BROAD, rng))
    positions, matches, _ = np.split(np.reshape(found, (-1, 5)).T, [2, 4])
    if positions.shape[1] < _LEAST_VOTES:
        return 0.0
    shift = np.median(matches - positions, 1, keepdims=True)
    agreeing = np.mean(np.hypot(*(matches - positions - shift)) < 1)
    return float(np.hypot(*shift[:, 0])) if agreeing > _LEAST_SHARE else 0.0


def try_small_shift(reference: View, moving: View, mapping: Mapping, rng: np.random.Generator) -> Mapping | None:
    """A quick preview of the check: the mapping after a small shift, if nearly all of a few patches agree on one."""
    boxes = _choose_patches(reference, moving, mapping)
    drawn = rng.permutation(len(boxes))[:_PREVIEW_PATCHES]
    peaks = [_match_patch(reference, moving, mapping, boxes[at], _BROAD) for at in drawn]
    shifts = np.array([peak[0] for peak in peaks if peak])
    if len(shifts) < _PREVIEW_AGREE:
        return None
    shift, middle = np.median(shifts, 0), moving.part.middle
    if np.sum(np.hypot(*(shifts - shift).T) < _TOLERANCE) < _PREVIEW_AGREE:
        return None
    step = mapping.level.forward(middle + shift * moving.factor) - mapping.level.forward(middle)
    return mapping.corrected(mapping.correction.then(Polynomial.affine(np.column_stack([np.eye(2), step]))))


def moved(before: Mapping, after: Mapping, moving: View) -> float:
    """The most that two mappings differ by, in pixels of the view."""
    points = moving.part.lattice(3)
    return float(np.hypot(*(before.inverse(after.forward(points)) - points)).max()) / moving.factor


def _scale(reference: View, moving: View, mapping: Mapping) -> float:
    """A pixel of the moving view, in pixels of the reference view."""
    return mapping.pixel_size(moving.part.middle) * moving.factor / reference.factor


def plausible(mapping: Mapping, moving: View, most_scale: float) -> bool:
    """Whether a correction is one that a header could be wrong by."""
    linear = jacobian(mapping.correction, mapping.placement(moving.part.middle))
    longer, shorter = np.linalg.svd(linear, compute_uv=False)
    return bool(1 / most_scale < shorter and longer < most_scale and longer < _MOST_DISTORTION * shorter)


def _check_once(reference: View, moving: View, mapping: Mapping, window: _Window, rng: np.random.Generator) -> Verdict:
    peaks = _match_patches(reference, moving, mapping, window, rng)
    found = list(islice(peaks, _FIRST_PATCHES))
    if len(found) == _FIRST_PATCHES and _are_unanimous(np.transpose(found)):
        return replace(_judge(reference, moving, mapping, window, found, rng), support=None)
    return _judge(reference, moving, mapping, window, [*found, *peaks], rng)


def _are_unanimous(columns: np.ndarray) -> bool:
    positions, matches = columns[:2], columns[2:4]
    kept = np.ones(positions.shape[1], bool)
    for most in (2 * _TOLERANCE, _TOLERANCE / 2):
        if kept.mean() >= _UNANIMOUS:
            kept = np.hypot(*(matches - Polynomial.through(positions[:, kept], matches[:, kept], 1)(positions))) < most
    return bool(kept.mean() >= _UNANIMOUS)


def _judge(
    reference: View, moving: View, mapping: Mapping, window: _Window, found: list[list[float]], rng: np.random.Generator
) -> Verdict:
    positions, matches, (heights,) = np.split(np.reshape(found, (-1, 5)).T, [2, 4])
    positions, matches, count = moving.to_image(positions), moving.to_image(matches), len(heights)
    if count < 4:
        return Verdict(mapping, count, 0, math.inf, math.inf)
    source, target = mapping.sides(positions, mapping.forward(matches))
    pixel = _scale(reference, moving, mapping) * reference.factor * window.pooled

    def fit(name: str, start: Mapping) -> Verdict:
        model = Model.near(name, Box.around(source), start.correction)
        system = System.of(model, source, target, np.broadcast_to(pixel**2 * np.eye(2), (count, 2, 2)))
        parameters, inliers = ransac(system, _TOLERANCE**2, rng)
        misses, better = np.sqrt(system.distances(parameters)), mapping.corrected(model.correction(parameters))
        if not inliers.any() or not plausible(better, moving, math.inf):
            return Verdict(mapping, count, 0, math.inf, math.inf)
        alarms = _false_alarms(misses[np.argsort(heights)[::-1]], model)
        side = max(_PATCH_RANGE[1] * moving.factor, math.sqrt(moving.part.area / _SQUARES))
        squares = frozenset(map(tuple, (positions[:, inliers] // side).astype(int).T.tolist()))
        residual_px = pixel * math.sqrt(np.mean(misses[inliers] ** 2))
        return Verdict(better, count, int(inliers.sum()), residual_px, alarms, squares, window.pooled > 1)

    affine = fit("affine", mapping)
    if not affine.trusted or affine.inliers * _QUADRATIC_GAIN > affine.patches:
        return affine
    non_affine = fit("polynomial", mapping)
    has_more = non_affine.inliers > _QUADRATIC_GAIN * affine.inliers + _QUADRATIC_MARGIN
    if not (has_more and _is_one_to_one(non_affine.mapping, moving)):
        return affine
    oblique = fit("homography", non_affine.mapping)
    return oblique if oblique.inliers >= non_affine.inliers else non_affine


def _false_alarms(misses: np.ndarray, model: Model) -> float:
    """Of all patches, or of the clearest, which come first. How clear a chance peak is says nothing of its place."""
    parts = [misses[: len(misses) // share] for share in (1, 2, 4)]
    return math.log10(len(parts)) + min(log10_false_alarms(part, 2 * _REACH - 1, model.least_points) for part in parts)


def _is_one_to_one(mapping: Mapping, moving: View) -> bool:
    points = moving.image.box.lattice(5)
    return bool(np.abs(mapping.level.inverse(mapping.level.forward(points)) - points).max() < 1)


def _match_patches(
    reference: View, moving: View, mapping: Mapping, window: _Window, rng: np.random.Generator
) -> Iterator[list[float]]:
    """Of each patch that has a peak: its middle, the same moved to that peak, and how far the peak stands out."""
    boxes = _choose_patches(reference, moving, mapping, window.pooled)
    shuffled = (boxes[index] for index in rng.permutation(len(boxes)))
    peaks = ((box, _match_patch(reference, moving, mapping, box, window)) for box in shuffled)
    return islice(([*box.middle, *box.middle + peak[0], peak[1]] for box, peak in peaks if peak), _MOST_PATCHES)


def _match_patch(
    reference: View, moving: View, mapping: Mapping, box: Box, window: _Window
) -> tuple[np.ndarray, float] | None:
    """The shift, in the moving view, at which the patch best fits the reference, and how far that stands out."""
    patch = window.of(moving.read(box.grown(window.pooled)))
    if np.count_nonzero(patch[0]) < 0.3 * patch[0].size:
        return None
    positions = reference.from_image(mapping.forward(moving.to_image(centres(box.grown((_REACH + 1) * window.pooled)))))
    around = window.of(sample(reference, positions))
    if np.count_nonzero(around[0]) < 0.3 * around[0].size:
        return None
    scores = agreement(*correlations(around, patch))
    row, col = (int(index) for index in np.unravel_index(scores.argmax(), scores.shape))
    if not (0 < row < 2 * _REACH and 0 < col < 2 * _REACH):
        return None
    peak = np.array([col + _vertex(scores[row, col - 1 : col + 2]), row + _vertex(scores[row - 1 : row + 2, col])])
    return (peak - _REACH) * window.pooled, float(scores[row, col] / scores.mean())


def _vertex(three: np.ndarray) -> float:
    return float(0.5 * (three[2] - three[0]) / (2 * three[1] - three[0] - three[2] + 1e-12))

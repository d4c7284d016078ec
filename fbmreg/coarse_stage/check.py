"""The evidence for a proposed mapping: how many separate patches, each searched alone, agree on one correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from fbmreg.coarse_stage.patches import BROAD, FINE, FINEST, FIRST_PATCHES, MOST_PATCHES, REACH, Window, match_patches
from fbmreg.evidence.chance import chance_of_landing, is_beyond_chance, log10_false_alarms_of_clearest
from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import ransac
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial, jacobian

_MOST_DISTORTION = 1.5  # of one axis against the other
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Support:
    """A mapping as the patches improved it, and how strongly they support it.

    Attributes:
        mapping: From moving to reference pixels.
        window: How the patches were compared.
        positions: (2, patches). Their middles, in moving pixels.
        misses: Each patch's distance from the mapping, in cells of the window.
        cell_px: The side of such a cell, in reference pixels.
        log10_false_alarms: Of their agreement.
    """

    mapping: Mapping
    window: Window = BROAD
    positions: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    misses: np.ndarray = field(default_factory=lambda: np.empty(0))
    cell_px: float = 1.0
    log10_false_alarms: float = math.inf

    @property
    def inliers(self) -> np.ndarray:
        return self.misses < FARTHEST_PX

    @property
    def residual_px(self) -> float:
        """The inliers' RMS distance from the mapping, in reference pixels."""
        return self.cell_px * math.sqrt(np.mean(self.misses[self.inliers] ** 2))

    @property
    def is_trusted(self) -> bool:
        return bool(is_beyond_chance(self.log10_false_alarms))

    @property
    def is_conclusive(self) -> bool:
        """Whether most patches agree, so that no other mapping could gather more."""
        return self.is_trusted and bool(self.inliers.mean() > 1 / 2)

    def move_from(self, mapping: Mapping) -> Polynomial | None:
        """The affine that leads from another mapping to this one, if this holds on ground where that one does not."""
        if not self.is_trusted:
            return None
        source, target = (each.forward(self.positions[:, self.inliers]) for each in (mapping, self.mapping))
        is_apart = np.median(np.hypot(*(target - source))) > 2 * FARTHEST_PX * self.cell_px
        return Polynomial.affine(Polynomial.through(source, target, 1).as_affine()) if is_apart else None


def check(
    reference: View,
    moving: View,
    mapping: Mapping,
    rng: np.random.Generator,
    windows: Sequence[Window] = (BROAD, FINE),
    is_preview: bool = False,
) -> Support:
    """Search separate patches around where a mapping puts them, and fit the correction that most agree on.

    Args:
        reference: A view of the image that stays put.
        moving: A view of the other, at about the same resolution.
        mapping: The proposal, between the images' own pixels.
        rng: Draws the patches and RANSAC's samples.
        windows: The ways to compare patches, which are tried in turn until one is conclusive.
        is_preview: Whether to give up unless the first few patches are conclusive.

    Returns:
        The support in the window that gave the most. A proposal may be right only near where it was found, so the
        patches are searched again for as long as they move it.
    """
    best = Support(mapping)
    for window in windows:
        start = best.mapping if best.log10_false_alarms < 0 else mapping
        for _ in range(_MOST_ROUNDS):
            found = _check_once(reference, moving, start, window, rng, is_preview)
            if found.log10_false_alarms > 0 or moved(start, found.mapping, moving) < FARTHEST_PX * window.pooled:
                break
            start = found.mapping
        # Two images of one sensor can share its fixed pattern, which is fine detail at a shift of whole pixels.
        is_pattern = window in (FINE, FINEST) and _is_whole_shift(found)
        if found.log10_false_alarms < best.log10_false_alarms and not is_pattern:
            best = found
        if best.is_conclusive and not best.window.pooled > 1:
            break
    return best


def moved(before: Mapping, after: Mapping, moving: View) -> float:
    """The most that two mappings differ by, in pixels of the view."""
    moves = moving.part.traced(lambda points: before.inverse(after.forward(points)) - points)
    return float(np.hypot(*moves).max()) / moving.factor if moves.size else math.inf


def plausible(mapping: Mapping, moving: View, most_scale: float) -> bool:
    """Whether a correction is one that a header could be wrong by."""
    linear = jacobian(mapping.correction, mapping.placement.smooth(moving.part.middle))
    longer, shorter = np.linalg.svd(linear, compute_uv=False)
    return bool(1 / most_scale < shorter and longer < most_scale and longer < _MOST_DISTORTION * shorter)


def _is_whole_shift(found: Support) -> bool:
    if not found.inliers.any():
        return False
    positions = found.positions[:, found.inliers]
    shifts = found.mapping.forward(positions) - positions
    return bool(np.abs(shifts - np.median(shifts, 1, keepdims=True).round()).max() < 1 / 2)


def _check_once(
    reference: View, moving: View, mapping: Mapping, window: Window, rng: np.random.Generator, is_preview: bool
) -> Support:
    peaks = islice(match_patches(reference, moving, mapping, window, rng), MOST_PATCHES)
    found = list(islice(peaks, FIRST_PATCHES))
    support = _fit(moving, mapping, window, found, rng)
    is_unanimous = support.is_trusted and (support.misses < FARTHEST_PX / 2).all()
    if is_unanimous or (is_preview and not support.is_conclusive) or not (more := list(peaks)):
        return support
    return _fit(moving, mapping, window, found + more, rng)


def _fit(moving: View, mapping: Mapping, window: Window, found: list[list[float]], rng: np.random.Generator) -> Support:
    """An affine, unless a curved mapping gathers more of the other patches than chance would."""
    columns = np.reshape(sorted(found, key=lambda each: -each[-1]), (-1, 5)).T
    positions = moving.to_image(columns[:2])
    nothing = Support(mapping, window, positions, np.full(len(found), np.inf))
    if len(found) < 4:
        return nothing
    source, target = mapping.sides(positions, mapping.forward(moving.to_image(columns[2:4])))
    cell_px = mapping.pixel_size(moving.part.middle) * moving.factor * window.pooled

    def fit(name: str, start: Mapping) -> Support:
        model = Model.near(name, Box.around(source), start.correction)
        system = System.of(model, source, target, np.broadcast_to(cell_px**2 * np.eye(2), (len(found), 2, 2)))
        parameters, inliers = ransac(system, FARTHEST_PX**2, rng)
        better = mapping.corrected(model.correction(parameters))
        if not inliers.any() or not plausible(better, moving, math.inf) or not _is_one_to_one(better, moving):
            return nothing
        misses = np.sqrt(system.distances(parameters))
        return Support(better, window, positions, misses, cell_px, _false_alarms(misses, model.least_points))

    affine = fit("affine", mapping)
    if not affine.is_trusted or affine.inliers.all():
        return affine
    curved = fit("polynomial", mapping)
    lost = np.sum(affine.inliers & ~curved.inliers)
    if not is_beyond_chance(_false_alarms(curved.misses[~affine.inliers], 3 + lost)):
        return affine
    oblique = fit("homography", curved.mapping)
    return oblique if oblique.inliers.sum() >= curved.inliers.sum() else curved


def _false_alarms(misses: np.ndarray, free: int) -> float:
    return log10_false_alarms_of_clearest(chance_of_landing(misses, (2 * REACH - 1) ** 2), free)


def _is_one_to_one(mapping: Mapping, moving: View) -> bool:
    placed = moving.image.box.traced(mapping.placement)
    return bool((np.abs(mapping.correction.inverse(mapping.correction(placed)) - placed) < 1).all())

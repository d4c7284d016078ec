"""A tracked pair's stripes: finding them on its still ground, and taking them out of its field."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements
from fbmreg.datum.still import Segmented
from fbmreg.datum.stripes import Stripes, Track, find_track, fit_stripes, likely_angles
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import nearest_filled
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, centres
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.dense import DenseField
from fbmreg.tracking.blocks import refitted
from fbmreg.tracking.tile import BlockField

MOST_SEARCHED, MOST_FITTED = 12_000, 100_000  # points
_PASSES = 3
_MOST_TAKEN_UP = 1 / 3  # of a block's variance


class Destriped(NamedTuple):
    """A field without its stripes.

    Attributes:
        field: The dense field.
        variances: (rows, cols): what their removal adds on each axis, in square reference pixels.
        is_still: (rows, cols): the ground that they were fitted to.
    """

    field: DenseField
    variances: np.ndarray
    is_still: np.ndarray


@dataclass(frozen=True)
class StripedField:
    """A field as it lies from its datum.

    Attributes:
        dense: As it was measured.
        displacements: The same, from the datum.
        may_be_still: (rows, cols): the measured blocks, or those of them that the user marked and that lie near it.
        is_marked: Whether the user did.
    """

    dense: DenseField
    displacements: Displacements
    may_be_still: np.ndarray
    is_marked: bool

    @classmethod
    def of(cls, dense: DenseField, parts: Segmented, may_be_still: np.ndarray, is_marked: bool) -> "StripedField":
        field = cls(dense, parts.displacements, may_be_still & ~parts.is_cloud, False)
        if not is_marked:
            return field
        return replace(field, may_be_still=field.may_be_still & (parts.is_still | field._is_near()), is_marked=True)

    @property
    def pixel_px(self) -> int:
        return self.dense.tracker.reference.factor

    def track(self, reference: Grid) -> Track | None:
        points, displacements, _ = self._sample(spread_over(self.may_be_still & self._is_near(), MOST_SEARCHED))
        if not points.size:
            return None
        return find_track(points, displacements, self.pixel_px, likely_angles(reference, Box.around(points)))

    def removed(self, track: Track, workers: Workers) -> Destriped:
        """The blocks without the stripes.

        The field's windows smooth the stripes, and shrink to follow them. So the stripes are taken out of the blocks'
        own evidence, the field is fitted again, and what it still shows of them is added to their next estimate.
        """
        blocks, factor = self.dense.blocks, self.pixel_px
        at = spread_over(self.may_be_still, MOST_FITTED)
        points, displacements, variances = self._sample(at)
        to_datum = displacements - blocks.field[:2, *at] * factor
        for _ in range(_PASSES):
            stripes = fit_stripes(points, displacements, variances, self._is_near(track.reach_px)[*at], track, factor)
            cleaned, added = self._without(stripes, blocks)
            cleaned = refitted(cleaned, workers)
            left = cleaned.field[:, *at].astype(float)
            found = left[:2] * factor + to_datum + stripes.at(points, self.displacements.flow.values[:, *at])[0]
            displacements = np.where(np.isfinite(found), found, displacements)
            variances = np.where(np.isfinite(left[2]), left[2:].mean(0) * factor**2, variances)
        is_sampled, is_still = np.zeros((2, *added.shape), bool)
        is_sampled[*at], is_still[*at] = True, stripes.is_still
        is_still = nearest_filled(is_still[None], is_sampled)[0] & self.may_be_still
        # A fit takes up some of its own data's noise, and carries that to all other ground.
        taken_up = added / (stripes.scale * cleaned.field[2:] * factor**2 + 1e-12)
        cleaned.field[2:] *= 1 - is_still * np.minimum(taken_up, _MOST_TAKEN_UP)
        return Destriped(replace(self.dense, blocks=cleaned), added * ~is_still, is_still)

    def _without(self, stripes: Stripes, blocks: BlockField) -> tuple[BlockField, np.ndarray]:
        factor = self.pixel_px
        displacement = blocks.displacement.copy()
        variances = np.empty(displacement.shape[1:], np.float32)
        for box in self.dense.tracker.blocks.tiles(128, self.dense.tracker.blocks.right):
            part = box.slices_in(self.dense.tracker.blocks)
            shifts, variances[part] = stripes.at(
                self.displacements.flow.pixels(centres(box) - 0.5), self.displacements.flow.values[:, *part]
            )
            displacement[:, *part] -= shifts / factor
        return replace(blocks, displacement=displacement), variances

    def _is_near(self, reach_px: float = 0) -> np.ndarray:
        return (self.displacements.lengths < APART_PX * self.pixel_px + reach_px) | self.is_marked

    def _sample(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of cells (2, n): their reference pixels, their displacements, and the variance of those on each axis."""
        flow = self.displacements.flow
        return (
            flow.pixels(at[::-1]),
            flow.values[:, *at].astype(float),
            self.displacements.variances[:, *at].mean(0, float),
        )


def about_stripes(track: Track | None, were_to_be_removed: bool) -> list[Notice]:
    """A warning if they are plain and were left in, or were to be removed and there are none."""
    if were_to_be_removed:
        return [] if track else [Notice(Code.NO_STRIPES, "the still ground shows no stripes, so none were removed")]
    if not (track and track.is_plain):
        return []
    seen = f"the still ground shows stripes of {track.rms_px:.2g} px RMS"
    cause = "as a satellite's jitter and detector modules leave"
    remedy = "--remove-stripes takes them out, and with them any slow motion that crosses the scene in a straight line"
    return [Notice(Code.STRIPES, f"{seen}, {cause}; {remedy}")]

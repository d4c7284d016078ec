"""A tracked pair's stripes: finding them on its still ground, and taking them out of its field."""

from dataclasses import dataclass, replace

import numpy as np

from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, centres
from fbmreg.notices import Code, Notice
from fbmreg.tracking.evidence import Tracker
from fbmreg.tracking.rounds import BlockField
from fbmreg.tracking.stripes import Track, find_track, fit_stripes, likely_angles

MOST_SEARCHED, MOST_FITTED = 12_000, 100_000  # points


@dataclass(frozen=True)
class StripedField:
    """A field as it lies from its datum.

    Attributes:
        tracker: What measured it.
        field: (4, rows, cols), as a `BlockField` has it.
        may_be_still: (rows, cols): the measured blocks, or those of them that the user marked.
        is_marked: Whether the user did.
    """

    tracker: Tracker
    field: np.ndarray
    may_be_still: np.ndarray
    is_marked: bool

    def track(self, reference: Grid) -> Track | None:
        points, displacements, _ = self._sample(self.may_be_still & self._is_near, MOST_SEARCHED)
        if not points.size:
            return None
        return find_track(
            points, displacements, self.tracker.reference.factor, likely_angles(reference, Box.around(points))
        )

    def removed_from(self, blocks: BlockField, track: Track) -> tuple[BlockField, np.ndarray]:
        """The blocks without the stripes, and the variance (rows, cols) that this adds, in square reference pixels."""
        factor = self.tracker.reference.factor
        is_near = self._is_near[*spread_over(self.may_be_still, MOST_FITTED)]
        stripes = fit_stripes(*self._sample(self.may_be_still, MOST_FITTED), is_near, track, factor)
        field = blocks.field.copy()
        displacement = blocks.evidence.displacement.copy()
        variances = np.empty(field.shape[1:], np.float32)
        for box in self.tracker.blocks.tiles(128, self.tracker.blocks.right):
            part = box.slices_in(self.tracker.blocks)
            shifts, variances[part] = stripes.at(self._in_reference(centres(box)), self.field[:2, *part] * factor)
            field[:2, *part] -= shifts / factor
            displacement[:, *part] -= shifts / factor
        return replace(blocks, field=field, evidence=replace(blocks.evidence, displacement=displacement)), variances

    @property
    def _is_near(self) -> np.ndarray:
        return (np.hypot(*self.field[:2]) < APART_PX) | self.is_marked

    def _in_reference(self, blocks: np.ndarray) -> np.ndarray:
        return self.tracker.reference.to_image(self.tracker.to_pixels(blocks))

    def _sample(self, wanted: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at = spread_over(wanted, most)
        factor = self.tracker.reference.factor
        values = self.field[:, *at].astype(float)
        return self._in_reference(at[::-1] + 0.5), values[:2] * factor, values[2:].mean(0) * factor**2


def about_stripes(track: Track | None, were_to_be_removed: bool) -> list[Notice]:
    """A warning if they are plain and were left in, or were to be removed and there are none."""
    if were_to_be_removed:
        return [] if track else [Notice(Code.NO_STRIPES, "the still ground shows no stripes, so none were removed")]
    if not (track and track.is_plain):
        return []
    seen = f"the still ground shows stripes of {track.rms_px:.2g} px RMS"
    cause = "as a satellite's jitter and detector modules leave"
    return [Notice(Code.STRIPES, f"{seen}, {cause}; --remove-stripes takes them out")]

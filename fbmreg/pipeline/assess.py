"""The claimed error of a fit: over the overlap, and as a map."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg.evidence.ground import Ground, GroundMap
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.uncertainty import Errors, rms
from fbmreg.geometry.coverage import holds_data, valid_positions
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline.unmodelled_relief import filled_variances, unmodelled_variances, unresolved_variances
from fbmreg.records.accuracy import ErrorMap
from fbmreg.results.budget import LEAST_POSITIONS, ErrorBudget, error_map_of
from fbmreg.scenes.scene import Scenes


@dataclass(frozen=True)
class Assessment:
    """The expected error of a fit. Ground that lies apart from the mapping counts, if `moving_ground` is "auto".

    Attributes:
        fit: The fitted mapping.
        ground: What its tie points say of the ground.
        scenes: The two images. Masked ground counts, as the mapping is applied there too.
    """

    fit: MappingFit
    ground: GroundMap
    scenes: Scenes

    @cached_property
    def overlap(self) -> np.ndarray:
        """(2, n) moving pixels, spread evenly over the ground that both images show."""
        reference, mapping = self.scenes.reference.unmasked, self.fit.mapping
        positions = self._positions[:, reference.box.holds(mapping.forward(self._positions))]
        is_shared = self.ground.is_near_a_fragment(positions)  # which lies in both images, so nothing need be read
        is_shared[~is_shared] = holds_data(reference, mapping.forward(positions[:, ~is_shared]))
        positions = positions[:, is_shared]
        return (
            positions if is_shared.sum() >= LEAST_POSITIONS else np.concatenate([positions, self.fit.points.moving], 1)
        )

    @cached_property
    def budget(self) -> ErrorBudget:
        """The parts of the error over the overlap."""
        fit = self.fit
        errors = self._errors_at(self.overlap)
        moved = self._moved_variances(self.overlap)
        moving = self.scenes.moving.unmasked
        footprint = self._positions if self._shared == moving.box else self._written_in(moving.box)
        return ErrorBudget(
            variances=errors.total + moved,
            pixel_m=self.scenes.reference.record.grid.pixel_m(fit.points.reference[:, fit.points.inliers].mean(1)),
            sampling_px=rms(errors.sampling),
            structure_px=rms(errors.structure),
            bias_px=rms(errors.bias),
            shared_px=rms(errors.shared),
            moved_px=rms(moved),
            residual_rms_px=fit.residual_rms_px,
            footprint_rms_px=rms(self._errors_at(footprint).total + self._moved_variances(footprint))
            if footprint.size
            else None,
            moving_share=np.mean(self._kinds == Ground.MOVED),
            unchecked_share=np.mean(self._kinds == Ground.UNCHECKED),
        )

    def error_map(self) -> ErrorMap:
        """The error over the moving image."""

        def variances(nodes: np.ndarray) -> np.ndarray:
            is_placed = np.isfinite(self.fit.mapping.placement(nodes)[0])
            at = nodes[:, is_placed]
            still = self._errors_at(at, np.diff(np.unique(nodes[0])).max()).total * _concentration(self.fit, at)
            found = np.full(nodes.shape, np.nan)
            found[:, is_placed] = still + self._counts_moved * self.ground.cautious_variances(at, self._unseen)
            return found

        return error_map_of(variances, self.scenes.moving.unmasked.box)

    def _errors_at(self, positions: np.ndarray, reach_px: float = 0) -> Errors:
        """A position stands for the pixels within `reach_px`, among which a gap in the DEM is not to be missed."""
        errors = self.fit.errors_at(positions)
        relief = self._unmodelled_relief + unresolved_variances(self.fit, positions)
        relief = relief + filled_variances(self.fit.mapping, positions, reach_px)
        return replace(errors, structure=errors.structure + relief)

    @cached_property
    def _unmodelled_relief(self) -> np.ndarray:
        return unmodelled_variances(self.fit, self.scenes)

    @cached_property
    def _shared(self) -> Box:
        return self.scenes.moving.unmasked.box.under(self.scenes.reference.unmasked.box, self.fit.mapping.inverse)

    @cached_property
    def _positions(self) -> np.ndarray:
        return self._written_in(self._shared)

    def _written_in(self, part: Box) -> np.ndarray:
        """(2, n) moving pixels that hold data, and that the output does not leave empty for want of a place."""
        positions = valid_positions(self.scenes.moving.unmasked, part)
        mapping = self.fit.mapping
        reference = mapping.forward(positions)
        is_placed = np.isfinite(reference[0])
        if relief := mapping.relief:
            is_placed &= relief.are_known(relief.mapped(positions, reference))
        return positions[:, is_placed]

    @cached_property
    def _kinds(self) -> np.ndarray:
        return self.ground.classify(self.overlap)

    @cached_property
    def _unseen(self) -> np.ndarray:
        """Ground that could not be checked is as likely to have moved as the ground that could."""
        checked = self.overlap[:, self._kinds != Ground.UNCHECKED]
        return self.ground.moved_variances(checked).sum(1, keepdims=True) / max(checked.shape[1], 1)

    @property
    def _counts_moved(self) -> bool:
        return self.fit.options.moving_ground == "auto"

    def _moved_variances(self, positions: np.ndarray) -> np.ndarray:
        return self._counts_moved * self.ground.moved_variances(positions, self._unseen)


def _concentration(fit: MappingFit, positions: np.ndarray) -> np.ndarray | float:
    """The field's variance is that of the average position. In and beside a feature that stands out, it is larger."""
    if (field := fit.mapping.field) is None:
        return 1.0
    usual = field(fit.points.moving[:, fit.points.inliers])
    middle = np.median(usual, 1, keepdims=True)
    around = positions[:, None] + np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None] * min(field.step)
    squares = np.sum((field(around) - middle[..., None]) ** 2, 0).max(0)
    return np.maximum(squares / (np.sum((usual - middle) ** 2, 0).mean() + 1e-12), 1)

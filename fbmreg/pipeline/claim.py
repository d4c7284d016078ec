"""A fit as a result: its claimed error over the overlap and as a map, and the ground that lies apart from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import Ground, GroundMap, lying_apart
from fbmreg.evidence.failures import unexplained_failures
from fbmreg.fine_stage.noise import Noise
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.uncertainty import Errors, rms
from fbmreg.geometry.coverage import holds_data, valid_positions
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline.still_ground import StillGround
from fbmreg.pipeline.unmodelled_relief import filled_variances, unmodelled_variances, unresolved_variances
from fbmreg.records.accuracy import ErrorMap, Fit, NoiseRecord
from fbmreg.records.base import rounded
from fbmreg.records.table import Table
from fbmreg.results.budget import LEAST_POSITIONS, ErrorBudget, error_map_of, with_field
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scene, Scenes
from fbmreg.tiepoints import GROUPS, Status, TiePoints

_BEYOND_CLAIM = 3  # times the still ground's error, from which ground counts as moved
_MAP_NODES = 40_000  # of an error map that shows moved ground


@dataclass(frozen=True)
class Claim:
    """The expected error of a fit. Ground that lies apart from the mapping counts, if `moving_ground` is "auto".

    Masked ground counts too, as the mapping is applied there. Lengths are in reference pixels.

    Attributes:
        fit: The mapping of the still ground.
        still: That ground, and all else that was measured.
    """

    fit: MappingFit
    still: StillGround

    @property
    def scenes(self) -> Scenes:
        return self.still.measured.scenes

    @property
    def datum_error_px(self) -> float:
        """The error that comes from not knowing which ground is still."""
        return self.still.parts.datum.error_px if self.still.parts.datum else 0.0

    @cached_property
    def registration(self) -> Registration:
        """With the coarse stage's warnings alone."""
        start = self.still.measured.matched.start
        return Registration(
            reference=self.scenes.reference.record,
            moving=self.scenes.moving.record,
            settings=start.settings,
            mapping=self.fit.mapping,
            coarse=start.coarse,
            notices=start.notices,
            accuracy=self.budget.accuracy(),
            error_map=self._error_map(),
            fit=self._described(),
            table=Table.of(self.points),
        )

    @cached_property
    def displacements(self) -> Displacements:
        """Of all that was measured, from the fitted mapping."""
        return self.still.measured.displacements.from_mapping(self.fit.mapping)

    @cached_property
    def points(self) -> TiePoints:
        """The fit's, with `MOVED` and the field's match for those that lie on moved ground."""
        return self._with_moved(self.fit.points)

    @cached_property
    def unexplained(self) -> np.ndarray:
        """A mask of the points that failed together for no visible reason, where the field found no match either."""
        fragments = self.still.measured.fragments
        if fragments is None or len(fragments.points) != len(self.points):
            return np.zeros(len(self.points), bool)
        return unexplained_failures(self.points) & ~self.seen.was_seen(self.points.moving)

    @cached_property
    def ground(self) -> GroundMap:
        """Clear ground that matches nowhere is taken to have gone about as far as a fragment is wide."""
        if not self.unexplained.any():
            return self.seen
        side_px = self.fit.options.fragment_px * self.still.measured.matcher.pair.moving_px
        return self.seen.with_torn(self.points.moving[:, self.unexplained], side_px / 2, side_px)

    @cached_property
    def budget(self) -> ErrorBudget:
        """The parts of the error over the overlap."""
        fit, moving = self.fit, self.scenes.moving.unmasked
        errors, kinds = self._errors_at(self.overlap), self.ground.classify(self.overlap)
        unchecked_share = np.mean(kinds == Ground.UNCHECKED)
        # Ground that could not be checked is as likely to have moved as the ground that could.
        moved_share, moved = self.ground.mean_squares()
        moved = self._counts_moved * moved[:, None]
        squares = np.where(kinds == Ground.UNCHECKED, moved, self.ground.misses_at(self.overlap) ** 2)
        footprint = self._positions if self._shared == moving.box else self._written_in(moving.box)
        return ErrorBudget(
            variances=errors.total + self._counts_moved * squares,
            pixel_m=self.scenes.reference.record.grid.pixel_m(fit.points.reference[:, fit.points.inliers].mean(1)),
            sampling_px=rms(errors.sampling),
            structure_px=rms(errors.structure),
            bias_px=rms(errors.bias),
            shared_px=rms(errors.shared),
            moved_px=rms(moved),
            residual_rms_px=fit.residual_rms_px,
            footprint_rms_px=rms(self._errors_at(footprint).total + moved) if footprint.size else None,
            moving_share=moved_share * (1 - unchecked_share),
            unchecked_share=unchecked_share,
        )

    @cached_property
    def fit_errors(self) -> ErrorMap:
        """The error over the moving image on still ground, as far as the tie points show it."""
        return self._map_of(self.fit)

    @cached_property
    def seen(self) -> GroundMap:
        """Ground counts as moved where the error of the still ground does not cover how far off it is."""
        displacements, least_px = self.displacements, APART_PX / 2 * self.fit.options.pixel_px
        is_known = self.still.parts.has_moved  # a local field may follow it, but only in part
        has_moved = lying_apart(displacements, least_px, is_known)
        if has_moved.any():
            claimed = displacements.at_cells(self._counted_px, _MAP_NODES)
            has_moved = lying_apart(displacements, np.maximum(least_px, _BEYOND_CLAIM * claimed), is_known)
        return GroundMap.of(displacements, has_moved)

    def _counted_px(self, moving: np.ndarray) -> np.ndarray:
        """The still ground's error at moving pixels (2, n) as the overall claim counts it, which the map may exceed."""
        return self.fit_errors.at(moving) / np.sqrt(_concentration(self.fit, moving))

    def _with_moved(self, points: TiePoints) -> TiePoints:
        is_moved = (self.seen.classify(points.moving) == Ground.MOVED) & ~points.inliers & ~points.moved
        if not is_moved.any():
            return points
        moved = points[is_moved]
        misses = self.seen.misses_at(moved.moving)
        reference = self.fit.mapping.forward(moved.moving) - misses
        variances = np.nan_to_num(self.displacements.variances[:, *self.displacements.flow.cells(reference)], nan=1)
        moved = replace(moved, reference=reference, residuals=-misses, covariance=variances.T[..., None] * np.eye(2))
        return points.with_rows(np.flatnonzero(is_moved), moved).with_status(is_moved, Status.MOVED)

    @cached_property
    def claimed_fit(self) -> MappingFit:
        """Fragments on moved ground are no sign of change. Stripes that leave a field stay in the mapping."""
        track = self.still.track
        stripes_px = track.rms_px if track and self.still.destriped else 0
        return replace(self.fit, points=self.points).misplaced(math.hypot(stripes_px, self.datum_error_px))

    def _error_map(self) -> ErrorMap:
        is_as_fitted = self.points is self.fit.points and not (self.still.destriped or self.datum_error_px)
        errors = self.fit_errors if is_as_fitted else self._map_of(self.claimed_fit)
        if self._counts_moved and self.ground.has_moved.any():
            image = self.scenes.moving.unmasked.box
            errors = with_field(errors, self.ground.cautious_squares(), self.ground.mapping, image, _MAP_NODES)
        return errors.with_ground(self.ground.classify(errors.nodes()))

    def _map_of(self, fit: MappingFit) -> ErrorMap:
        def variances(nodes: np.ndarray) -> np.ndarray:
            is_placed = np.isfinite(fit.mapping.placement(nodes)[0])
            at, found = nodes[:, is_placed], np.full(nodes.shape, np.nan)
            errors = self._errors_at(at, np.diff(np.unique(nodes[0])).max(), fit)
            found[:, is_placed] = errors.total * _concentration(fit, at)
            return found

        return error_map_of(variances, self.scenes.moving.unmasked.box)

    def _errors_at(self, positions: np.ndarray, reach_px: float = 0, fit: MappingFit | None = None) -> Errors:
        """A position stands for the pixels within `reach_px`, among which a gap in the DEM is not to be missed."""
        errors = (fit or self.claimed_fit).errors_at(positions)
        relief = self._unmodelled_relief + unresolved_variances(self.fit, positions)
        relief = relief + filled_variances(self.fit.mapping, positions, reach_px)
        return replace(errors, structure=errors.structure + relief)

    @cached_property
    def _unmodelled_relief(self) -> np.ndarray:
        return unmodelled_variances(self.fit, self.scenes)

    @cached_property
    def overlap(self) -> np.ndarray:
        """(2, n) moving pixels, spread evenly over the ground that both images show."""
        reference, mapping = self.scenes.reference.unmasked, self.fit.mapping
        positions = self._positions[:, reference.box.holds(mapping.forward(self._positions))]
        is_shared = self.ground.was_seen(positions)  # so that nothing need be read there
        is_shared[~is_shared] = holds_data(reference, mapping.forward(positions[:, ~is_shared]))
        if is_shared.sum() < LEAST_POSITIONS:
            return np.concatenate([positions[:, is_shared], self.fit.points.moving], 1)
        return positions[:, is_shared]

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

    @property
    def _counts_moved(self) -> bool:
        return self.fit.options.moving_ground == "auto"

    def _described(self) -> Fit:
        fit, measured = self.fit, self.still.measured
        matcher, by_group = measured.matcher, np.sqrt(fit.choice.factors.prod(0))
        return Fit(
            model=fit.choice.name,
            passes=measured.fragments.passes if measured.fragments else 1,
            estimator=matcher.options.estimator,
            fragment_px=matcher.options.fragment_px,
            fragments=len(fit.points),
            inliers=int(fit.points.inliers.sum()),
            error_factor=rounded(fit.error_factor),
            group_factors=dict(zip(GROUPS, map(rounded, by_group), strict=True)),
            reference_noise=_in_file_units(matcher.noise[0], self.scenes.reference),
            moving_noise=_in_file_units(matcher.noise[1], self.scenes.moving),
            reference_sample_px=measured.matched.samplings[0].pixels,
            moving_sample_px=measured.matched.samplings[1].pixels,
            bands=measured.matched.bands,
            held_out_px={name: rounded(miss) for name, miss in fit.choice.held_out_px.items()},
        )


def _in_file_units(noise: Noise, scene: Scene) -> NoiseRecord:
    gain = 1 if scene.logarithm else scene.unmasked.reading.gain
    return NoiseRecord(
        independent_std=noise.independent_std / gain, dependent_std=noise.dependent_std / math.sqrt(gain)
    )


def _concentration(fit: MappingFit, positions: np.ndarray) -> np.ndarray | float:
    """The field's variance is that of the average position. In and beside a feature that stands out, it is larger."""
    if (field := fit.mapping.field) is None:
        return 1.0
    usual = field(fit.points.moving[:, fit.points.inliers])
    middle = np.median(usual, 1, keepdims=True)
    around = positions[:, None] + np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None] * min(field.step)
    squares = np.sum((field(around) - middle[..., None]) ** 2, 0).max(0)
    return np.maximum(squares / (np.sum((usual - middle) ** 2, 0).mean() + 1e-12), 1)

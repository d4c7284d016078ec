"""The third step: which of the measured ground is still, which lies apart from that, and which is cloud."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import lying_apart
from fbmreg.datum.headers import Headers, NoHeaders, UsualHeaders
from fbmreg.datum.still import Segmented, segment
from fbmreg.datum.stripes import Track
from fbmreg.fitting.calibration import APART_PX
from fbmreg.fitting.pointing import has_pointing
from fbmreg.geometry.filters.masks import nearest_filled
from fbmreg.geometry.flow import bilinear
from fbmreg.geometry.image import LoadedView, View
from fbmreg.pipeline.measure import Measurement, Tracking
from fbmreg.pipeline.striped_field import Destriped, StripedField
from fbmreg.records.tracked import DAYS_A_YEAR
from fbmreg.scenes.masking import STABLE
from fbmreg.tiepoints import TiePoints

_LEVELS_A_SIDE = 700  # the most squares whose brightness is taken
_CLOUD_LASTS = dt.timedelta(hours=1)  # after which it no longer matches itself


@dataclass(frozen=True)
class StillGround:
    """A measurement with its datum.

    Attributes:
        measured: The measurement, without any stripes that were removed.
        parts: Its cells, as still ground, moved ground and cloud.
        track: The direction of the satellite's stripes, if they were looked for and found.
        destriped: What their removal did.
    """

    measured: Measurement
    parts: Segmented
    track: Track | None = None
    destriped: Destriped | None = None


def find_still_ground(measured: Measurement, workers: Workers, tracking: Tracking | None) -> StillGround:
    """Choose the datum of a measurement. Stripes are told from it, and blur it, so without them it is sharpened.

    Args:
        measured: All the ground.
        workers: The threads to work on.
        tracking: Given if the motion itself is wanted. Only then are stripes looked for.
    """
    settings = measured.settings
    is_bright = _as_bright_as_cloud(measured)
    may_be_still = measured.displacements.has_value & _marked_as_stable(measured) & ~is_bright
    if settings.moving_ground == "auto" and measured.fragments and _is_one_layer(measured.displacements):
        return StillGround(measured, Segmented.without_datum(measured.displacements, may_be_still))
    brightness = _Brightness(measured) if _may_show_cloud(measured, tracking) else None

    def segmented(displacements: Displacements, is_striped: bool = False) -> Segmented:
        if settings.model == "none":
            return Segmented.without_datum(displacements.from_mapping(displacements.mapping.uncorrected), may_be_still)
        parts = segment(
            displacements,
            may_be_still,
            np.random.default_rng(settings.seed),
            may_be_distorted=settings.may_be_distorted or bool(settings.stable) or is_striped,
            headers_over=partial(_headers, measured),
            brightness=brightness,
        )
        if not is_bright.any():
            return parts
        is_off = parts.displacements.lengths > (parts.datum.layer.tolerance_px if parts.datum else 0)
        return replace(parts, is_cloud=parts.is_cloud | (is_bright & is_off))

    parts = segmented(measured.displacements)
    if not (tracking and measured.dense):
        return StillGround(measured, parts)
    striped = StripedField.of(measured.dense, parts, may_be_still, is_marked=bool(settings.stable))
    track = striped.track(measured.scenes.reference.record.grid)
    if not (track and tracking.remove_stripes):
        if track and track.is_plain:  # the still ground is then all the stripes, and not the widest of them
            parts = segmented(measured.displacements, is_striped=True)
        return StillGround(measured, parts, track)
    destriped = striped.removed(track, workers)
    cleaned = replace(measured, dense=destriped.field, displacements=destriped.field.displacements)
    return StillGround(cleaned, segmented(cleaned.displacements), track, destriped)


def _is_one_layer(displacements: Displacements) -> bool:
    return not lying_apart(displacements, APART_PX / 2 * displacements.pixel_px).any()


def _headers(measured: Measurement, nodes: TiePoints) -> Headers:
    settings, scenes, mapping = measured.settings, measured.scenes, measured.displacements.mapping
    if not scenes.are_placed or has_pointing(mapping):  # a camera's pointing has been corrected already
        return NoHeaders()
    are_mapped = all(scene.record.grid.transform and not scene.is_raw for scene in (scenes.reference, scenes.moving))
    may_flow = are_mapped and settings.moving_ground == "ignore" and settings.are_headers_trusted
    stored_px = max(mapping.pixel_size(nodes.moving.mean(1)), 1)
    return UsualHeaders.of(nodes, stored_px, measured.displacements.pixel_px, may_flow)


def _marked_as_stable(measured: Measurement) -> np.ndarray | bool:
    """The cells that the mask of stable ground marks; all if there is none."""
    stable = measured.scenes.reference.masking.masks.get(STABLE)
    if stable is None:
        return True
    flow = measured.displacements.flow
    view = View(stable, flow.box, max(round(flow.step[0]), 1)).loaded()
    middles = [flow.origin[axis] + flow.step[axis] * np.arange(flow.values.shape[2 - axis]) for axis in range(2)]
    cols, rows = (((at - flow.box[axis]) // view.factor).astype(int) for axis, at in enumerate(middles))
    return np.isfinite(view.values).take(rows, 0, mode="clip").take(cols, 1, mode="clip")


def _may_show_cloud(measured: Measurement, tracking: Tracking | None) -> bool:
    if tracking and tracking.years:
        return abs(tracking.years) * dt.timedelta(DAYS_A_YEAR) < _CLOUD_LASTS
    return measured.scenes.may_be_of_one_day


def _as_bright_as_cloud(measured: Measurement) -> np.ndarray:
    """The cells that are as bright in the moving image as what drifts between its bands; none if nothing does."""
    displacements, level = measured.displacements, measured.matched.cloud_level
    if level is None:
        return np.zeros_like(displacements.is_measured)
    view = _Brightness(measured).views[1]

    def levels(moving: np.ndarray) -> np.ndarray:
        return bilinear(view.values, view.from_image(moving) - 0.5)

    return displacements.at_cells(levels, _LEVELS_A_SIDE**2) > level


@dataclass(frozen=True)
class _Brightness:
    """Of the two images, in squares of a cell's size or more. They are read only once it is asked for."""

    measured: Measurement

    def __call__(self, reference: np.ndarray, moving: np.ndarray) -> np.ndarray:
        positions = zip(self.views, (reference, moving), self._ranges, strict=True)
        return np.array([bilinear(view.values, view.from_image(at) - 0.5) / whole for view, at, whole in positions])

    @cached_property
    def _ranges(self) -> list[float]:
        return [np.ptp(np.quantile(view.values, [0.01, 0.99])) + 1e-30 for view in self.views]

    @cached_property
    def views(self) -> list[LoadedView]:
        scenes, displacements = self.measured.scenes, self.measured.displacements
        region = displacements.flow.box
        images = scenes.reference.with_moving_ground, scenes.moving.image
        parts = region.within(images[0].box), images[1].box.under(region, displacements.mapping.inverse)
        squares = min(max(displacements.is_measured.shape), _LEVELS_A_SIDE)
        views = []
        for image, part in zip(images, parts, strict=True):
            view = View(image, part, min(math.ceil(max(part.shape) / squares), *part.shape)).for_display()
            views.append(replace(view, values=nearest_filled(view.values, np.isfinite(view.values))))
        return views

"""What moved, from the still ground; and a registration that follows it."""

import math
from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import MOST_NODES
from fbmreg.fitting.uncertainty import rms
from fbmreg.notices import Code
from fbmreg.pipeline.claim import Claim
from fbmreg.results.budget import ErrorBudget, with_field
from fbmreg.results.registration import Registration
from fbmreg.tracking.blocks import kink_variances
from fbmreg.tracking.errors import CellStatus
from fbmreg.tracking.following import followed
from fbmreg.tracking.measured import Motion, assess_motion

_SHARE_NODES = 20_000


def motion_of(claim: Claim, workers: Workers) -> Motion:
    """The dense field as it lies from the fitted mapping, with its errors. It takes over that field's arrays."""
    still, displacements = claim.still, claim.displacements
    dense, track, destriped = still.measured.dense, still.track, still.destriped
    assert dense is not None
    has_datum = still.parts.datum is not None
    is_still = still.parts.is_still & has_datum
    errors = displacements.at_cells(claim.fit_errors.at, MOST_NODES) * has_datum
    errors = np.hypot(errors, np.float32(claim.datum_error_px), out=errors)
    if destriped:
        errors = np.sqrt(errors**2 + 2 * destriped.variances)
        is_still &= destriped.is_still | bool(still.measured.settings.stable)
    elif has_datum and track and track.is_plain:  # the field follows them, so no window takes them for an error
        errors = np.hypot(errors, np.float32(track.rms_px))
    blocks = dense.blocks
    np.divide(displacements.flow.values, dense.tracker.reference.factor, out=blocks.field[:2])
    blocks.status[still.parts.is_cloud & (blocks.status != CellStatus.NO_DATA)] = CellStatus.CLOUD
    return assess_motion(dense.tracker, blocks, errors, is_still, kink_variances(blocks, workers))


def following(found: Registration, still: ErrorBudget, motion: Motion) -> Registration:
    """A registration on still ground, whose error is `still`, made to follow the motion too."""
    flow, variances = followed(motion)
    has_data = motion.status != CellStatus.NO_DATA
    counted = variances[:, has_data]
    moved_px = math.sqrt(max(rms(counted) ** 2 - still.still_rms_px**2, 0))
    budget = replace(
        still,
        variances=counted[:, :: 1 + counted.shape[1] // _SHARE_NODES].astype(float),
        moved_px=moved_px,
        footprint_rms_px=math.hypot(still.footprint_rms_px or still.still_rms_px, moved_px),
        moving_share=motion.has_moved[has_data].mean(),
        unchecked_share=1 - motion.is_measured[has_data].mean(),
    )
    assert found.error_map is not None
    mapping, squares = replace(found.mapping, flow=flow), replace(motion.flow, values=variances.sum(0))
    return replace(
        found,
        mapping=mapping,
        accuracy=budget.accuracy(),
        error_map=with_field(found.error_map, squares, mapping, found.moving.grid.box, MOST_NODES),
        notices=tuple(notice for notice in found.notices if notice.code != Code.GROUND_UNCHECKED),
    )

"""After the registration on still ground: measuring what moved, and a registration that follows it."""

import math
from dataclasses import replace

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import Remedy
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.decision import Cause
from fbmreg.evidence.ground import Ground
from fbmreg.evidence.regions import AROUND
from fbmreg.field.score import BLOCK
from fbmreg.fine_stage.matching import Matcher, MatchOptions
from fbmreg.fine_stage.textures import correlation_of, textures_of
from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.geometry.windows import smooth_step
from fbmreg.notices import Code
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.locate import require_even_pixels
from fbmreg.pipeline.solve import Solved
from fbmreg.records.accuracy import ErrorMap
from fbmreg.records.base import rounded
from fbmreg.results.refusal import Refused
from fbmreg.results.registration import Registration
from fbmreg.scenes.masking import STABLE
from fbmreg.scenes.scene import Scenes
from fbmreg.tiepoints import TiePoints
from fbmreg.tracking.blocks import kink_variances, track_blocks
from fbmreg.tracking.errors import CellStatus
from fbmreg.tracking.following import followed
from fbmreg.tracking.masks import nearest_filled
from fbmreg.tracking.measured import Motion, assess_motion
from fbmreg.tracking.tracker import COARSEST, Tracker

MOST_NODES = 250_000  # at which what changes slowly over the scene is worked out
_LEAST_STILL = 0.15  # of the measured ground, unless the user said where it is
_BEYOND_PX = 64  # that ground may flow out of the overlap by, and still be seen
_ONE_SIGN = 0.9  # the mean sign of the correlations between like bands; unlike ones have both
_SHARE_NODES = 20_000


def measure_motion(solved: Solved, workers: Workers) -> Motion:
    """Measure how far each piece of the overlap lies from where the registration on still ground puts it.

    Args:
        solved: That registration.
        workers: The threads to match on.

    Returns:
        The motion, over the reference.

    Raises:
        RegistrationError: Too little of the ground is still for the registration to be that of still ground.
    """
    settings = solved.registration.settings
    scenes = solved.scenes
    tracker = tracker_of(scenes, solved.refinement.matcher, solved.refinement.points, solved.registration.mapping)
    blocks = track_blocks(tracker, workers)
    if settings.stable:
        may_be_still = given_as_stable(tracker, scenes)
    else:
        ground, mapping = solved.refinement.ground, solved.registration.mapping
        may_be_still = _at_blocks(tracker, mapping, lambda at: ground.classify(at) == Ground.VERIFIED)
    errors = errors_at_blocks(tracker, solved.registration)
    motion = assess_motion(tracker, blocks, errors, may_be_still, kink_variances(blocks, workers))
    share = motion.is_still.sum() / max(motion.is_measured.sum(), 1)
    if not motion.is_measured.any() or (share < _LEAST_STILL and not settings.stable):
        with advising(scenes, settings):
            raise Refused(
                f"no still ground was found: only {share:.0%} of what matched fits one mapping",
                Cause.CONTRADICTED,
                best=solved.registration,
                remedies=[Remedy.STABLE],
            )
    return motion


def tracker_of(scenes: Scenes, matcher: Matcher, fragments: TiePoints, mapping: Mapping) -> Tracker:
    """One that measures the displacement from a mapping.

    Args:
        scenes: The two images.
        matcher: With their common resolution and their noise.
        fragments: Some that it matched from about that mapping. They show the texture, and the sign of the correlation.
        mapping: From moving to reference pixels.
    """
    require_even_pixels(mapping.placement, scenes)
    pair = matcher.pair
    reference = replace(pair.reference, image=scenes.reference.with_moving_ground)
    shared = reference.box.under(pair.moving.box, pair.forward(mapping))
    side = COARSEST * BLOCK
    region = Box(*(each // side * side for each in shared[:2]), *(-(-each // side) * side for each in shared[2:]))
    expected = mapping.forward(fragments.moving)
    is_in_place = fragments.inliers & (np.hypot(*(fragments.reference - expected)) < FARTHEST_PX * pair.pixel_px)
    correlations = fragments.correlation[is_in_place]
    # Only MLfBm's correlation is that of the textures. Where no fragment matched, the bands are taken as alike.
    is_known = matcher.estimator is estimator_named(MatchOptions.estimator)
    agreement = np.mean(np.sign(correlations)) if len(correlations) >= AROUND else 1.0
    textures = textures_of(matcher, expected, fragments.moving)
    return Tracker(
        reference=reference,
        moving=pair.moving,
        to_moving=pair.inverse(mapping),
        smooth_blocks=smooth_step(mapping, BLOCK * pair.moving.factor),
        region=region,
        textures=textures,
        moving_px=pair.scale,
        correlation=correlation_of(pair, mapping, fragments[fragments.inliers], textures),
        sign=int(np.sign(agreement)) if is_known and abs(agreement) > _ONE_SIGN else 0,
    )


def errors_at_blocks(tracker: Tracker, found: Registration) -> np.ndarray:
    """(rows, cols): the registration's RMS error at each block."""
    assert found.error_map is not None
    return _at_blocks(tracker, found.mapping, found.error_map.at).astype(np.float32)


def given_as_stable(tracker: Tracker, scenes: Scenes) -> np.ndarray:
    """(rows, cols): the blocks that the mask of stable ground marks, or all if there is none."""
    if not (stable := scenes.reference.masking.masks.get(STABLE)):
        return np.ones(tracker.blocks.shape, bool)
    part = Box.around(tracker.reference.to_image(np.reshape(tracker.region, (2, 2)).T.astype(float)))
    return np.isfinite(View(stable, part, BLOCK * tracker.reference.factor).loaded().values)


def measured_from(tracker: Tracker, mapping: Mapping) -> Transform:
    """From reference pixels to the displacement that the tracker would give ground which another mapping fits."""
    change = _change(tracker, mapping)
    # The two mappings differ smoothly, so the inverse of the change is found in two steps.
    return lambda pixels: -change(pixels - change(pixels))


def rebased(tracker: Tracker, displacement: np.ndarray, mapping: Mapping, workers: Workers) -> np.ndarray:
    """A displacement (2, rows, cols) of the blocks as it lies from another mapping than the tracker's."""
    change, result = _change(tracker, mapping), displacement.copy()
    values = change.values.astype(np.float32)

    def add_change(box: Box) -> None:
        part = result[:, *box.slices_in(tracker.blocks)]
        cols, rows = change.nodes(tracker.to_pixels(centres(box))).astype(np.float32) + part / np.float32(
            change.step[0]
        )
        part += [cv2.remap(each, cols, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for each in values]

    list(workers.map("Referring to still ground", add_change, list(tracker.blocks.tiles(256, 256))))
    return result


def _change(tracker: Tracker, mapping: Mapping) -> Flow:
    """From where the tracker's mapping puts a moving pixel to where another does, in pixels as they are matched."""
    step = BLOCK * _thinning(tracker)
    lattice = Box.of(tuple(side // step for side in tracker.region.shape)).grown(_BEYOND_PX // step + 2)
    nodes = centres(lattice) * step + tracker.region.corner[:, None, None]
    there = mapping.forward(tracker.moving.to_image(tracker.to_moving(nodes)))
    values = tracker.reference.from_image(there) - nodes
    return Flow(tuple(nodes[:, 0, 0]), (step, step), nearest_filled(values, np.isfinite(values[0])))


def _thinning(tracker: Tracker) -> int:
    return max(math.ceil(math.sqrt(tracker.blocks.area / MOST_NODES)), 2)


def _at_blocks(tracker: Tracker, mapping: Mapping, function: Transform) -> np.ndarray:
    """(rows, cols): a function of moving pixels (2, n) that changes slowly, at each block."""
    shape, thinning = tracker.blocks.shape, _thinning(tracker)
    sparse = Box.of(tuple(-(-side // thinning) for side in shape))
    moving = np.nan_to_num(mapping.inverse(tracker.reference.to_image(tracker.to_pixels(centres(sparse) * thinning))))
    values = function(moving.reshape(2, -1)).reshape(sparse.shape)
    return values.repeat(thinning, 0).repeat(thinning, 1)[: shape[0], : shape[1]]


def expecting_motion(found: Registration, *others: Code) -> Registration:
    """Ground that moves is worth no warning where its motion is measured, and nor are these others."""
    expected = (Code.GROUND_MOVED, Code.GROUND_MAY_HAVE_MOVED, *others)
    return replace(found, notices=tuple(notice for notice in found.notices if notice.code not in expected))


def following(solved: Solved, motion: Motion) -> Registration:
    """The registration that follows the motion too, with the accuracy of all the ground."""
    flow, variances = followed(motion)
    has_data = motion.status != CellStatus.NO_DATA
    counted = variances[:, has_data]
    still = solved.budget
    moved_px = math.sqrt(max(rms(counted) ** 2 - still.still_rms_px**2, 0))
    budget = replace(
        still,
        variances=counted[:, :: 1 + counted.shape[1] // _SHARE_NODES].astype(float),
        moved_px=moved_px,
        footprint_rms_px=math.hypot(still.footprint_rms_px or still.still_rms_px, moved_px),
        moving_share=motion.has_moved[has_data].mean(),
        unchecked_share=1 - motion.is_measured[has_data].mean(),
    )
    found = expecting_motion(solved.registration, Code.GROUND_UNCHECKED)
    found = replace(found, mapping=replace(found.mapping, flow=flow))
    return replace(found, accuracy=budget.accuracy(), error_map=_error_map(found, motion, variances.sum(0)))


def _error_map(found: Registration, motion: Motion, squares: np.ndarray) -> ErrorMap:
    """Over the moving image. Each node has the largest error around it, as a margin may lie between two."""
    image = found.moving.grid.box
    spacing = motion.flow.step[0] / found.mapping.pixel_size(image.middle)
    step = max(2 * spacing, math.sqrt(image.area / MOST_NODES))
    nodes = (centres(Box.of(tuple(math.ceil(side / step) + 1 for side in image.shape))) - 0.5) * step
    side = 2 * math.ceil(step / spacing / 2) + 1
    largest = replace(motion.flow, values=cv2.dilate(squares.astype(np.float32), np.ones((side, side), np.uint8)))
    assert found.error_map is not None
    errors = np.maximum(np.sqrt(largest(found.mapping.forward(nodes))), found.error_map.at(nodes))
    return ErrorMap(origin=(0, 0), step=(step, step), rms_px=[[rounded(error) for error in row] for row in errors])

"""After the registration on still ground: measuring what moved, and a solution that follows it."""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.errors import Refusal, Remedy
from fbmreg.estimators.pair import DEFAULT_BLUR_PX
from fbmreg.estimators.registry import estimator_named
from fbmreg.fine_stage.matching import Matcher, MatchOptions
from fbmreg.fitting.ground import Ground
from fbmreg.fitting.uncertainty import circular_error, rms
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.pipeline.advice import advising
from fbmreg.pipeline.assess import rounded
from fbmreg.pipeline.refine import Refinement
from fbmreg.records.accuracy import ErrorMap
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.stages import LATEST_FORMAT_VERSION
from fbmreg.scenes.heights import shaded_as_in
from fbmreg.scenes.masking import STABLE
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.solutions import Solution
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.tracking.evidence import BLOCK, Tracker
from fbmreg.tracking.following import followed
from fbmreg.tracking.motion import CellStatus, Motion, assess_motion
from fbmreg.tracking.rounds import track_blocks

_SLOW_NODES = 250_000  # at which what changes slowly over the scene is worked out
_LEAST_STILL = 0.15  # of the measured ground, unless the user said where it is
_MAP_NODES, _SHARE_NODES = 250_000, 20_000


def measure_motion(scenes: Scenes, solution: Solution, refined: Refinement, workers: Workers) -> Motion:
    """Measure how far each piece of the overlap lies from where the registration on still ground puts it.

    Args:
        scenes: The reference and the moving image.
        solution: That registration.
        refined: Its fit, and the matcher of its tie points.
        workers: The threads to match on.

    Returns:
        The motion, over the reference.

    Raises:
        RegistrationError: Too little of the ground is still for the registration to be that of still ground.
    """
    scenes = shaded_as_in(solution, scenes, solution.settings)
    tracker = _tracker(scenes, solution, refined)
    blocks = track_blocks(tracker, workers)
    motion = assess_motion(tracker, blocks, *_from_registration(tracker, scenes, solution, refined))
    share = motion.is_still.sum() / max(motion.is_measured.sum(), 1)
    if not motion.is_measured.any() or (share < _LEAST_STILL and not solution.settings.stable):
        with advising(scenes, solution.settings):
            raise Refusal(
                f"no still ground was found: only {share:.0%} of what matched fits one mapping",
                remedies=[Remedy.STABLE],
            )
    return motion


def _tracker(scenes: Scenes, solution: Solution, refined: Refinement) -> Tracker:
    matcher, mapping = refined.matcher, refined.fit.mapping
    pair = matcher.pair
    reference = replace(pair.reference, image=scenes.reference.with_moving_ground)
    # Only the model of a sensor that blurs says what each pixel adds to a match.
    blur_px = matcher.blur_px[::-1] if any(matcher.blur_px) else (DEFAULT_BLUR_PX, DEFAULT_BLUR_PX)
    swapped = Matcher(
        CommonResolution(pair.moving, reference, 1 / pair.moving_px),
        MatchOptions(),
        estimator_named(MatchOptions.estimator),
        matcher.noise[::-1],
        blur_px,
    )
    shared = reference.box.under(pair.moving.box, pair.forward(mapping))
    region = Box(*(side // BLOCK * BLOCK for side in shared[:2]), *(-(-side // BLOCK) * BLOCK for side in shared[2:]))
    is_own = solution.fit.estimator == MatchOptions.estimator
    return Tracker(swapped, pair.inverse(mapping), region, max(solution.fit.error_factor, 1) if is_own else 1)


def _from_registration(
    tracker: Tracker, scenes: Scenes, solution: Solution, refined: Refinement
) -> tuple[np.ndarray, np.ndarray]:
    """For each block, the registration's error, and whether its ground was given or found to be still."""
    shape, view, fit = tracker.blocks.shape, tracker.matcher.pair.moving, refined.fit
    thinning = max(math.ceil(math.sqrt(tracker.blocks.area / _SLOW_NODES)), 2)
    sparse = Box.of(tuple(-(-side // thinning) for side in shape))
    moving = np.nan_to_num(fit.mapping.inverse(view.to_image(tracker.to_pixels(centres(sparse) * thinning))))

    def at_blocks(values: np.ndarray) -> np.ndarray:
        return values.repeat(thinning, 0).repeat(thinning, 1)[: shape[0], : shape[1]]

    assert solution.error_map is not None
    errors = at_blocks(solution.error_map.at(moving).astype(np.float32))
    if stable := scenes.reference.masking.masks.get(STABLE):
        part = Box.around(view.to_image(np.reshape(tracker.region, (2, 2)).T.astype(float)))
        return errors, np.isfinite(View(stable, part, BLOCK * view.factor).loaded().values)
    return errors, at_blocks(fit.ground.classify(moving.reshape(2, -1)).reshape(sparse.shape) == Ground.VERIFIED)


def following(solution: Solution, still: Mapping, motion: Motion) -> tuple[Solution, Mapping]:
    """The solution and the mapping that follow the motion too, with the accuracy of all the ground."""
    flow, variances = followed(motion)
    mapping, accuracy = replace(still, flow=flow), solution.accuracy
    has_data = motion.status != CellStatus.NO_DATA
    counted = variances[:, has_data]
    total, pixel_m = rms(counted), accuracy.model_rms_m and accuracy.model_rms_m / accuracy.model_rms_px
    total = max(total, accuracy.model_rms_px)
    some = counted[:, :: 1 + counted.shape[1] // _SHARE_NODES].astype(float)
    sizes = {"model_rms": total} | {f"ce{n}": circular_error(some, n / 100) for n in (90, 95)}
    figures = {f"{name}_m": pixel_m and size * pixel_m for name, size in sizes.items()}
    sizes |= {"moved": math.sqrt(total**2 - accuracy.model_rms_px**2)}
    sizes |= {"footprint_rms": math.hypot(accuracy.footprint_rms_px or accuracy.model_rms_px, sizes["moved"])}
    figures |= {f"{name}_px": size for name, size in sizes.items()}
    figures |= {
        "moving_share": motion.has_moved[has_data].mean(),
        "unchecked_share": 1 - motion.is_measured[has_data].mean(),
    }
    changes = {
        "format_version": LATEST_FORMAT_VERSION,
        "mapping": MappingRecord.of(mapping, solution.mapping.relief),
        "accuracy": accuracy.model_copy(update={name: size and rounded(size) for name, size in figures.items()}),
        "error_map": _error_map(solution, mapping, motion, variances.sum(0)),
    }
    return solution.model_copy(update=changes), mapping


def _error_map(solution: Solution, mapping: Mapping, motion: Motion, squares: np.ndarray) -> ErrorMap:
    """Over the moving image. Each node has the largest error around it, as a margin may lie between two."""
    image, spacing = solution.moving.grid.box, motion.flow.step[0] / mapping.pixel_size(solution.moving.grid.box.middle)
    step = max(2 * spacing, math.sqrt(image.area / _MAP_NODES))
    nodes = (centres(Box.of(tuple(math.ceil(side / step) + 1 for side in image.shape))) - 0.5) * step
    side = 2 * math.ceil(step / spacing / 2) + 1
    largest = replace(motion.flow, values=cv2.dilate(squares.astype(np.float32), np.ones((side, side), np.uint8)))
    assert solution.error_map is not None
    errors = np.maximum(np.sqrt(largest(mapping.forward(nodes))), solution.error_map.at(nodes))
    return ErrorMap(origin=(0, 0), step=(step, step), rms_px=[[rounded(error) for error in row] for row in errors])

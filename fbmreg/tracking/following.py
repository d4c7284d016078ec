"""From the measured motion to one that a mapping can follow everywhere, with its error everywhere."""

import math

import cv2
import numpy as np

from fbmreg.geometry.filters.masks import distance_to, interpolated, nearest_filled
from fbmreg.geometry.flow import Flow, bilinear
from fbmreg.geometry.pixels import Box, centres
from fbmreg.tracking.measured import Motion

_MOST_NODES = 1_100_000  # that a solution stores
_EVIDENT = (2.0, 5.0)  # the mean squares, in standard errors, between which the motion fades in
_EVIDENCE_SIDE = 7  # nodes that those means are taken over
_GUESS_NODES, _GUESS_SIDE = 8, 17


def followed(motion: Motion) -> tuple[Flow, np.ndarray]:
    """A flow without gaps, and its variances at the motion's own nodes, shaped (2, rows, cols).

    Motion that does not stand out from its errors is left out, so that still ground keeps the registration's accuracy.
    In a gap the flow is interpolated. The farther into the gap, the nearer its error comes to the size of all the
    motion around it.
    """
    measured, values = motion.is_measured, motion.flow.values
    own = motion.variances + motion.suspected
    squares = np.where(measured, np.mean(values**2 / own, 0), 0).astype(np.float32)
    gain = np.interp(_local_mean(squares, measured, _EVIDENCE_SIDE), _EVIDENT, (0, 1)).astype(np.float32)
    filled = interpolated(values * gain, measured)
    sizes = np.array([_local_mean(np.nan_to_num(each**2) * measured, measured, _GUESS_SIDE) for each in values * gain])
    share = np.minimum(distance_to(measured) / _GUESS_NODES, 1) ** 2
    # Amid motion, a block that matches poorly is mostly sheared, and not a piece that went its own way by pixels.
    suspected = (1 - gain) * motion.suspected + gain * np.minimum(motion.suspected, motion.pixel_px**2 / 2)
    variances = (
        nearest_filled(motion.variances, measured) + measured * suspected + share * nearest_filled(sizes, measured)
    )
    thinning = math.ceil(math.sqrt(measured.size / _MOST_NODES))
    stored = filled[:, ::thinning, ::thinning].astype(float).round(3) + 0.0
    if thinning > 1:
        for box in (whole := Box.of(measured.shape)).tiles(256, whole.right):
            part = np.s_[:, *box.slices_in(whole)]
            variances[part] += (bilinear(stored, (centres(box) - 0.5) / thinning) - filled[part]) ** 2
    step = motion.flow.step[0] * thinning
    return Flow(motion.flow.origin, (step, step), stored), variances


def _local_mean(values: np.ndarray, known: np.ndarray, side: int) -> np.ndarray:
    summed, count = (cv2.blur(each.astype(np.float32), (side, side)) for each in (values, known))
    return np.maximum(summed, 0) / np.maximum(count, 1e-6)

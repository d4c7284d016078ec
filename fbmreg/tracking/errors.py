"""What the windows do not know of a block's error, and whether the block counts as measured."""

from enum import IntEnum

import cv2
import numpy as np
from scipy.special import expit

from fbmreg.field.score import BLOCK
from fbmreg.geometry.filters.masks import grown, inner, nearest_filled, piece_sums, spread_of

# A hole is ground that moved apart from all around it, and is too small to be matched by itself. `scripts/benchmark
# field-small` shows how many of them these find, and `tracking-still` how much sound ground they leave empty.
_HOLE_PRIOR, _SLIGHT = 0.01, 0.15
_HOLE_SHARE = 0.3  # of the usual correlation, that the ground around leaves to a hole's blocks
_HOLE_SAMPLES = (70, 140)  # what the pixels of a block's own correlation are worth, and those of 3 × 3 blocks
_HOLE_VARIANCE = 9.0  # on each axis, in square pixels; nothing says how far it went
_EMPTY_HOLE = 0.99  # the chance from which it gets no displacement

_WEAKENED = 0.85  # of the best correlation nearby, under which a block may have moved by a fraction of a pixel

_LARGEST_ERROR = (1.1, 0.15)  # in pixels, or as a share of the displacement if that is more
_TORN_PX, _UNKNOWN_PX = 2, 5  # errors: from which the field counts as torn, and from which a block says nothing
_ISLAND = 10  # the significance that a piece of matched ground needs in all, as its starts were the best of many

_NEIGHBOURS = np.ones((3, 3), np.uint8)


class CellStatus(IntEnum):
    """Why a cell has no displacement. The values are stored in `displacement.tif`, so they never change."""

    MEASURED = 0
    NO_DATA = 1
    NO_TEXTURE = 2
    NO_MATCH = 3
    IMPRECISE = 4
    AMBIGUOUS = 5
    NO_MATCH_AMID_MOTION = 6
    CLOUD = 7


def chance_of_hole(correlation: np.ndarray, trust: np.ndarray, independence: np.ndarray) -> np.ndarray:
    """That a block does not fit the field, against being as alike as the ground around it. All are (rows, cols)."""
    weights = trust * correlation**2
    usual = cv2.blur(correlation * weights, (9, 9)) / (cv2.blur(weights, (9, 9)) + np.float32(1e-4))
    between = usual * (1 + _HOLE_SHARE) / 2
    own = _HOLE_SAMPLES[0] * (between - correlation)
    around = _HOLE_SAMPLES[1] * (between - cv2.blur(correlation, (3, 3)))
    log_odds = np.maximum(own, around) * usual * (1 - _HOLE_SHARE) * independence + np.float32(np.log(_HOLE_PRIOR))
    # A slight chance of a large error hardly moves the ellipse that holds 95%, though it would swell a variance.
    return np.maximum(expit(log_odds) - _SLIGHT, 0) / (1 - _SLIGHT)


def suspected_variance(
    steps: np.ndarray, information: np.ndarray, correlation: np.ndarray, hole: np.ndarray
) -> np.ndarray:
    """(rows, cols): the variance to allow, on each axis, for small ground that may have moved apart.

    Some of it is a hole. But ground that moved by most of a pixel is only less alike than that around it. So it has a
    low gain, and the windows give it too little say. Held against each other alone, its blocks show the motion.

    Args:
        steps: (2, rows, cols): each block's own displacement, less the field.
        information: (3, rows, cols), of those.
        correlation: (rows, cols).
        hole: (rows, cols), from `chance_of_hole`.
    """
    best = cv2.dilate(correlation, np.ones((5, 5), np.uint8))
    is_weakened = (correlation < _WEAKENED * best) & np.isfinite(steps[0])
    weights = is_weakened * (information[0] + information[2]) / 2
    total = cv2.blur(weights, (3, 3)) + np.float32(1e-6)
    means = [cv2.blur(weights * np.clip(cv2.patchNaNs(each.copy(), 0), -1.5, 1.5), (3, 3)) / total for each in steps]
    # Noise alone gives twice the variance of a mean, and seldom twice that.
    excess = means[0] ** 2 + means[1] ** 2 - 4 / (9 * total)
    return np.maximum(is_weakened * np.clip(2 * excess, 0, 1), hole * _HOLE_VARIANCE)


def matched_ground(trust: np.ndarray, excess: np.ndarray, independence: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The trusted blocks with the single weak spots among them, less the islands that chance could give.

    Ground vouches for other ground only as far as the field is precise between them. A false match beside sound ground
    is torn from it, and so is an island too.

    Args:
        trust: (rows, cols), from 0 to 1.
        excess: (rows, cols): the correlation of each block, times its trust, beyond what chance gives.
        independence: (rows, cols): what a pixel is worth as a sample.
        nodes: (4, rows, cols), from `as_nodes`.
    """
    is_matched = inner(grown(trust > 1 / 2, 1), 1)
    squared_errors = nodes[2] + nodes[3]
    pieces = is_matched & (squared_errors < _TORN_PX**2)
    is_sound = pieces & (BLOCK * piece_sums(pieces, excess) > _ISLAND * np.sqrt(piece_sums(pieces, 1 / independence)))
    # The blocks at a tear go with the nearest piece, unless they may as well belong to the one across it.
    is_with_sound = nearest_filled(is_sound, pieces) & (piece_sums(is_matched, is_sound) > 0)
    return is_matched & is_with_sound & (squared_errors < _UNKNOWN_PX**2)


def status_of(
    is_seen: np.ndarray, is_textured: np.ndarray, is_matched: np.ndarray, hole: np.ndarray, field: np.ndarray
) -> np.ndarray:
    """A `CellStatus` for each block, from three masks, its chance of being a hole, and a field from `fit_field`."""
    is_matched = is_matched & np.isfinite(field[0])
    squared_error = np.sum(field[2:] + hole * _other_side(field[:2]), 0)
    is_imprecise = squared_error > np.maximum(_LARGEST_ERROR[0], _LARGEST_ERROR[1] * cv2.magnitude(*field[:2])) ** 2
    reasons = {
        CellStatus.NO_DATA: ~is_seen,
        CellStatus.NO_TEXTURE: ~is_matched & ~is_textured,
        # Matched or not, a block with a large error spoils the cells beside it.
        CellStatus.IMPRECISE: is_imprecise & grown(is_matched, 1),
        CellStatus.NO_MATCH: ~is_matched | (hole > _EMPTY_HOLE),
    }
    return np.select(list(reasons.values()), np.array(list(reasons), np.uint8), np.uint8(CellStatus.MEASURED))


def as_nodes(field: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """A field (4, rows, cols) from `fit_field` as nodes between which it is bilinear, with the errors of that."""
    nodes = field.copy()
    nodes[2:] += hole * _other_side(field[:2])
    for axis in range(2):
        curvature = cv2.patchNaNs(cv2.Laplacian(field[axis], cv2.CV_32F, borderType=cv2.BORDER_REPLICATE), 0)
        upwards, downwards = (np.maximum(cv2.dilate(sign * curvature, _NEIGHBOURS), 0) for sign in (1, -1))
        # A straight line between two nodes misses a curve by an eighth of its curvature. A step, which bends one way
        # and at once the other, is left as it is, and so is most of a kink. Both count in the error.
        bend = np.maximum(curvature - downwards, 0) + np.minimum(curvature + upwards, 0)
        nodes[axis] -= np.clip(bend, -1, 1) / 8
        nodes[2 + axis] += 2 * (curvature / 8) ** 2 + upwards * downwards / 4
    return nodes


def _other_side(displacement: np.ndarray) -> np.ndarray:
    """(2, rows, cols): the variance of a value that may lie anywhere between those of the block's neighbours."""
    return spread_of(np.where(np.isnan(displacement), np.float32(0), displacement)) ** 2 / 12

"""Growing, measuring and filling sets of blocks. A set is a boolean array, shaped (rows, cols)."""

import cv2
import numpy as np

_RELAXING = (7, 7, 5, 5, 5, 3, 3, 3, 3, 3, 3)  # the sides of the means that turn a step across a gap into a ramp


def grown(blocks: np.ndarray, margin: int) -> np.ndarray:
    """With all blocks up to `margin` rows and columns away."""
    return cv2.dilate(blocks.view(np.uint8), np.ones((2 * margin + 1,) * 2, np.uint8)).view(bool)


def inner(blocks: np.ndarray, margin: int) -> np.ndarray:
    """Without those that lie within `margin` rows and columns of any other block."""
    return ~grown(~blocks, margin)


def distance_to(blocks: np.ndarray) -> np.ndarray:
    """From each block to the nearest of these, in blocks."""
    return cv2.distanceTransform((~blocks).view(np.uint8), cv2.DIST_L2, 5)


def spread_of(field: np.ndarray) -> np.ndarray:
    """For each plane of a field (n, rows, cols) without gaps: the largest less the least of each 3 × 3 blocks."""
    return np.array([cv2.morphologyEx(each, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) for each in field])


def pieces_of(blocks: np.ndarray) -> np.ndarray:
    """A label from 1 for each connected piece of these blocks, and 0 for the others."""
    return cv2.connectedComponents(blocks.view(np.uint8), connectivity=4)[1].astype(np.intp)


def piece_sums(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of these blocks, the sum of the values over the connected piece that it lies in. Zero for the others."""
    labels = pieces_of(blocks)
    return np.bincount(labels.ravel(), (values * blocks).ravel()).take(labels)


def nearest_filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Values (..., rows, cols), with those of the nearest known block in place of the others. Zero if none is known."""
    if not known.any():
        return np.zeros_like(values)
    if known.all():
        return values.copy()
    gaps = (~known).view(np.uint8)
    _, labels = cv2.distanceTransformWithLabels(gaps, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)
    sources = np.flatnonzero(known).take(labels.astype(np.intp) - 1)
    return values.reshape(*values.shape[:-2], -1).take(sources, -1)


def interpolated(field: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A field (n, rows, cols) with a ramp across each gap."""
    known = known & np.isfinite(field[0])
    filled = nearest_filled(field, known)
    for each in filled:
        for side in _RELAXING:
            np.copyto(each, cv2.blur(each, (side, side)), where=~known)
    return filled

"""Key points, and the pairs of them that look alike in two images."""

from functools import lru_cache, partial
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.filters import detail
from fbmreg.geometry.image import stretch
from fbmreg.geometry.pixels import Box, from_index

_MOST_POINTS = 3000
_MOST_MATCHES = 8000
_EDGE_PX = 4  # the border of the valid pixels is no feature of the ground
_DETAIL_PX = 3
_FAINT = 0.01  # SIFT's least contrast, where that has been made even


class KeyPoints(NamedTuple):
    """Positions are complex numbers, column + i·row. The size and direction of a point make up its complex `frame`."""

    positions: np.ndarray
    frames: np.ndarray
    descriptors: np.ndarray  # of unit length


class Matches(NamedTuple):
    """Pairs of key points, the most alike first. `turns` are the complex factors between their frames."""

    sources: np.ndarray
    targets: np.ndarray
    turns: np.ndarray


def match_features(reference: np.ndarray, moving: np.ndarray, kind: str, is_faint: bool = False) -> Matches:
    """Pairs of key points that may show one place. Most do not, and a point may be in several pairs.

    Args:
        reference: Its values, with NaN for missing pixels.
        moving: The same, at about the same scale.
        kind: "sift", "orb" or "surf".
        is_faint: Whether to keep only fine detail, at one contrast everywhere. Then the ground between bright clouds
            has points too.
    """
    theirs = _describe_reference(reference.astype(np.float32).tobytes(), reference.shape, kind, is_faint)
    ours = _describe(moving, kind, is_faint)
    if min(len(ours.positions), len(theirs.positions)) < 2:
        return Matches(*np.empty((3, 0), complex))
    likeness = ours.descriptors @ theirs.descriptors.T
    # A point that is like many others says little, so each pair is held against the second best of both its points.
    seconds = [_second_best(each) / 2 for each in (likeness, likeness.T)]
    likeness -= seconds[0][:, None]
    likeness -= seconds[1]
    source, target = best_pairs(likeness)
    return Matches(ours.positions[source], theirs.positions[target], theirs.frames[target] / ours.frames[source])


def _second_best(likeness: np.ndarray) -> np.ndarray:
    """Of each row. A few rows are copied at a time, so as to stay in the processor's cache."""
    seconds = []
    for rows in map(np.ndarray.copy, np.array_split(likeness, 64)):
        rows[np.arange(len(rows)), rows.argmax(1)] = -np.inf
        seconds.append(rows.max(1))
    return np.concatenate(seconds)


def best_pairs(likeness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the largest entries, the largest first."""
    flat = likeness.ravel()
    some = flat[:: max(flat.size // (64 * _MOST_MATCHES), 1)]  # its best are no better than the best of all
    best = np.flatnonzero(flat >= np.sort(some)[-_MOST_MATCHES:][0])
    best = best[flat[best] >= np.sort(flat[best])[-_MOST_MATCHES:][0]]  # sorting values is far quicker than indices
    return np.divmod(best[np.argsort(-flat[best], kind="stable")[:_MOST_MATCHES]], likeness.shape[1])


@lru_cache(2)  # plain and faint: the next proposal, and the next scene of a batch, ask again
def _describe_reference(pixels: bytes, shape: tuple[int, ...], kind: str, is_faint: bool) -> KeyPoints:
    return _describe(np.frombuffer(pixels, np.float32).reshape(shape), kind, is_faint)


def _describe(values: np.ndarray, kind: str, is_faint: bool) -> KeyPoints:
    if min(values.shape) < 8 * _EDGE_PX:
        return KeyPoints(*np.empty((3, 0), complex))
    picture = stretch(detail.above(values, _DETAIL_PX) if is_faint else values)
    indices, frames, descriptors = _surf(picture) if kind == "surf" else _opencv(picture, kind, is_faint)
    clear = cv2.blur(np.isfinite(values).astype(np.float32), (2 * _EDGE_PX + 1,) * 2) > (1 / 2 if is_faint else 0.9)
    kept = clear[tuple(np.clip(indices.round().astype(int), 0, np.array(values.shape)[:, None] - 1))]
    col, row = from_index(indices[:, kept], Box.of(values.shape))
    lengths = np.linalg.norm(descriptors[kept], axis=1, keepdims=True) + 1e-12
    return KeyPoints(col + 1j * row, frames[kept], (descriptors[kept] / lengths).astype(np.float32))


def _opencv(picture: np.ndarray, kind: str, is_faint: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Without the precise upscale, SIFT's positions are a quarter of a pixel off.
    sift = partial(cv2.SIFT.create, _MOST_POINTS, enable_precise_upscale=True)
    if is_faint:
        sift = partial(sift, nOctaveLayers=4, contrastThreshold=_FAINT, sigma=1.1)
    detector = cv2.ORB.create(_MOST_POINTS) if kind == "orb" else sift()
    points, descriptors = detector.detectAndCompute(picture, None)
    if not points:
        return np.empty((2, 0)), np.empty(0, complex), np.empty((0, 1))
    rows, cols, sizes, angles = np.array([(*point.pt[::-1], point.size, point.angle) for point in points]).T
    order = np.lexsort((angles, rows, cols))  # OpenCV's order depends on its threads
    # Products of these stand for the Hamming distance, and for the Hellinger one (Arandjelović and Zisserman, 2012).
    descriptors = (
        np.unpackbits(descriptors.astype(np.uint8), 1) - np.float32(0.5) if kind == "orb" else np.sqrt(descriptors)
    )
    return np.array([rows, cols])[:, order], (sizes * np.exp(1j * np.radians(angles)))[order], descriptors[order]


def _surf(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        from mahotas.features import surf
    except ImportError:
        raise InputError(
            "SURF needs mahotas, which has no wheel for this machine; give --features sift, or install it"
        ) from None

    found = surf.surf(picture, nr_octaves=3, max_points=_MOST_POINTS)
    found = found[np.isfinite(found).all(1)]
    return found[:, :2].T, found[:, 2] * np.exp(-1j * found[:, 5]), found[:, 6:]

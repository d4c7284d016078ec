"""A coarse affine from matched key points."""

from functools import lru_cache, partial

import cv2
import numpy as np

from fbmreg.errors import InputError
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import ransac
from fbmreg.geometry.image import stretch
from fbmreg.geometry.pixels import Box, from_index
from fbmreg.geometry.transforms import jacobian

_MOST_POINTS = 3000
_RATIO = 0.85  # of the nearest descriptor's distance to the second's
_TOLERANCE_PX = 2.0  # §4.2
_LEAST_INLIERS = 6
_EDGE_PX = 4  # the border of the valid pixels is no feature of the ground


def match_features(reference: np.ndarray, moving: np.ndarray, kind: str, rng: np.random.Generator) -> np.ndarray | None:
    """The 2×3 affine from `moving` to `reference`, or None if too few key points agree."""
    targets, theirs = _describe_reference(reference.astype(np.float32).tobytes(), reference.shape, kind)
    sources, ours = _describe(moving, kind)
    if min(len(ours), len(theirs)) < _LEAST_INLIERS:
        return None
    matcher = cv2.BFMatcher(cv2.NORM_HAMMING if kind == "orb" else cv2.NORM_L2)
    matches = [best for best, second in matcher.knnMatch(ours, theirs, k=2) if best.distance < _RATIO * second.distance]
    # Many points matched to one would agree on a mapping that collapses the image.
    pairs = {match.trainIdx: match.queryIdx for match in sorted(matches, key=lambda match: -match.distance)}
    if len(pairs) < _LEAST_INLIERS:
        return None
    model, unit = Model("affine", Box.of(moving.shape)), np.broadcast_to(np.eye(2), (len(pairs), 2, 2))
    system = System.of(model, sources[:, list(pairs.values())], targets[:, list(pairs)], unit)
    parameters, inliers = ransac(system, _TOLERANCE_PX**2, rng)
    if inliers.sum() < _LEAST_INLIERS:
        return None
    correction = model.correction(parameters)
    return np.column_stack([jacobian(correction, np.zeros(2)), correction(np.zeros(2))])


@lru_cache(1)  # the next proposal, and the next scene of a batch, ask again
def _describe_reference(pixels: bytes, shape: tuple[int, ...], kind: str) -> tuple[np.ndarray, np.ndarray]:
    return _describe(np.frombuffer(pixels, np.float32).reshape(shape), kind)


def _describe(values: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Key points as (2, n) pixel coordinates, and their descriptors."""
    if min(values.shape) < 32:
        return np.empty((2, 0)), np.empty((0, 0))
    indices, descriptors = (_surf if kind == "surf" else _opencv)(stretch(values), kind)
    clear = cv2.blur(np.isfinite(values).astype(np.float32), (2 * _EDGE_PX + 1,) * 2) > 0.9
    kept = clear[tuple(np.clip(indices.round().astype(int), 0, np.array(values.shape)[:, None] - 1))]
    return from_index(indices[:, kept], Box.of(values.shape)), descriptors[kept]


def _opencv(picture: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    # Without the precise upscale, SIFT's positions are a quarter of a pixel off.
    sift = partial(cv2.SIFT.create, enable_precise_upscale=True)
    detector = cv2.ORB.create(_MOST_POINTS) if kind == "orb" else sift(_MOST_POINTS)
    points, descriptors = detector.detectAndCompute(picture, None)
    if not points:
        return np.empty((2, 0)), np.empty((0, 0))
    indices = np.array([point.pt[::-1] for point in points]).T
    order = np.lexsort(([point.angle for point in points], *indices))  # OpenCV's order depends on its threads
    return indices[:, order], descriptors[order]


def _surf(picture: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        from mahotas.features import surf
    except ImportError:
        raise InputError(
            "SURF needs mahotas, which has no wheel for this machine; give --features sift, or install it"
        ) from None

    found = surf.surf(picture, nr_octaves=3, max_points=_MOST_POINTS)
    found = found[np.isfinite(found).all(1)]
    return found[:, :2].T, found[:, 6:].astype(np.float32)

"""Pairs of spots whose surroundings correlate at some rotation, for ground that shows only between clouds.

A key point needs clear ground all around it, for its direction and its descriptor. A correlation only weakens where
ground is hidden. The surroundings are sampled on rings, so that one Fourier series gives it at every rotation.
"""

import cv2
import numpy as np

from fbmreg.coarse_stage.features import Matches, best_pairs
from fbmreg.geometry.filters.detail import finest
from fbmreg.geometry.pixels import Box, from_index

# `scripts/benchmark pairs-related` measures these.
_SPOTS = 1500
_RADII_PX = np.arange(2, 21, 2)
_ANGLES = 64
_SCALES = (0.92, 1.087)  # a correlation over these rings bears a scale that is 8% off


def match_rings(reference: np.ndarray, moving: np.ndarray) -> Matches:
    """Pairs of spots that may show one place, in either contrast. The images have NaN for missing pixels."""
    theirs, ours = finest(reference), finest(moving)
    targets, sources = _spots(theirs), _spots(ours)
    if min(targets.shape[1], sources.shape[1]) < 2:
        return Matches(*np.empty((3, 0), complex))
    known = _harmonics(theirs, targets, 1)
    sought = np.array([_harmonics(ours, sources, 1 / scale) for scale in _SCALES])

    likeness = np.max([_best_correlations(each, known) for each in sought], 0)
    # A spot that is like many others says little.
    scores = [(likeness - likeness.mean(k, keepdims=True)) / (likeness.std(k, keepdims=True) + 1e-9) for k in (0, 1)]
    source, target = best_pairs(scores[0] + scores[1])

    products = np.einsum("shpr,hpr->shp", sought[:, :, source].conj(), known[:, target])
    correlations = np.abs(np.fft.irfft(products, _ANGLES, axis=1)).reshape(-1, len(source))
    scale, angle = np.divmod(correlations.argmax(0), _ANGLES)
    turns = np.array(_SCALES)[scale] * np.exp(2j * np.pi * angle / _ANGLES)
    return Matches(_positions(sources, ours)[source], _positions(targets, theirs)[target], turns)


def _positions(spots: np.ndarray, image: np.ndarray) -> np.ndarray:
    col, row = from_index(spots, Box.of(image.shape))
    return col + 1j * row


def _spots(detail: np.ndarray) -> np.ndarray:
    """(2, n) row and column indices of the strongest peaks and pits, to a fraction of a pixel."""
    size = np.abs(detail)
    is_peak = (size >= cv2.dilate(size, np.ones((3, 3), np.uint8))) & (size > 0)
    rows, cols = np.array(np.nonzero(is_peak[1:-1, 1:-1])) + 1
    strengths = (size * cv2.GaussianBlur(size, (0, 0), _RADII_PX[-1] / 4))[rows, cols]
    kept = np.argsort(-strengths, kind="stable")[:_SPOTS]
    rows, cols = rows[kept], cols[kept]
    before, after = (np.array([size[rows + step, cols], size[rows, cols + step]]) for step in (-1, 1))
    return np.array([rows, cols]) + (after - before) / (2 * (2 * size[rows, cols] - before - after) + 1e-9)


def _harmonics(detail: np.ndarray, spots: np.ndarray, scale: float) -> np.ndarray:
    """(harmonics, spots, rings): each ring's Fourier series, such that the surroundings have unit length."""
    offsets = (scale * _RADII_PX[:, None] * np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)).ravel()
    rows, cols = (spots[:, :, None] + np.array([offsets.imag, offsets.real])[:, None]).astype(np.float32)
    rings = cv2.remap(detail, cols, rows, cv2.INTER_LINEAR).reshape(-1, len(_RADII_PX), _ANGLES)
    rings = rings * np.sqrt(_RADII_PX)[:, None]  # for the area that a sample stands for
    rings = rings / (np.linalg.norm(rings, axis=(1, 2), keepdims=True) + 1e-30)
    return np.ascontiguousarray(np.fft.rfft(rings)[..., : _ANGLES * 3 // 8].transpose(2, 0, 1), np.complex64)


def _best_correlations(sought: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(sought, known): the size of each pair's correlation at its best rotation, but for a common factor."""
    count = len(known)
    units = np.fft.irfft(np.concatenate([np.eye(count), 1j * np.eye(count)]), _ANGLES).T.astype(np.float32)
    theirs = np.concatenate([known.real, known.imag], 2).transpose(0, 2, 1).copy()
    ours = np.array([np.concatenate([each.real, each.imag], 2) for each in (sought, 1j * sought)])
    best = []
    for start in range(0, ours.shape[2], 4):  # so few that their correlations stay in the processor's cache
        products = ours[:, :, start : start + 4] @ theirs
        correlations = units @ products.reshape(2 * count, -1)
        best.append(np.abs(correlations, out=correlations).max(0).reshape(products.shape[2:]))
    return np.concatenate(best)

"""The noise of an image (Eq. 10), estimated from the image itself.

Each patch is fBm of its own amplitude and roughness, blurred, plus noise. The two coefficients of the noise are
shared by all patches, and maximise the sum of their likelihoods.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbmreg.estimators.mlfbm import texture
from fbmreg.fine_stage.tiling import Cluster, fragment_values
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.sensor.resolution import CommonResolution, noise_gain

_PATCHES, _MOST_SIDE = 400, 21
_ROUNDS = 8
_OUTLYING = 3.0  # standard errors; a patch that says something else (an edge, a cloud) counts for less


@dataclass(frozen=True)
class Noise:
    """Variance = independent_std² + intensity · dependent_std², in the image's own units."""

    independent_std: float
    dependent_std: float

    def variance(self, intensity: np.ndarray | float) -> np.ndarray:
        return self.independent_std**2 + np.maximum(intensity, 0) * self.dependent_std**2


def noise_of_pair(
    pair: CommonResolution,
    clusters: list[Cluster],
    mapping: Mapping,
    known: Sequence[tuple[float, float] | None],
    blur_px: tuple[float, float],
    speckled: tuple[bool, bool],
) -> tuple[Noise, Noise]:
    """The noise of the (reference, moving) images as they are matched, on the ground of the clusters.

    `known` holds each image's (σ_SI, σ_SD) in its own pixels, or None where it is to be estimated. Speckle
    multiplies the signal, so in decibels it is all σ_SI.
    """
    boxes = [box for cluster in clusters for box in cluster.fragments]
    middles = np.array([box.middle for box in boxes[:: math.ceil(len(boxes) / _PATCHES)]])
    positions = pair.forward(mapping)(middles.T).round()
    theirs = np.array([pair.reference.read(Box.around(position, 8)) for position in positions.T], float)
    ours = fragment_values(clusters[:: math.ceil(len(clusters) / _PATCHES)])

    def noise(which: int, view: View, patches: np.ndarray) -> Noise:
        if (stds := known[which]) is not None:
            return Noise(*(std * noise_gain(view.factor) for std in stds))
        patches = patches[:: math.ceil(len(patches) / _PATCHES), :_MOST_SIDE, :_MOST_SIDE]
        # At a level of zero or less, nothing depends on the level.
        highest = np.fmax.reduce(patches, None, initial=0) if speckled[which] else 0
        return estimate_noise(patches - highest, blur_px[which])

    return noise(0, pair.reference, theirs), noise(1, pair.moving, ours)


def estimate_noise(patches: np.ndarray, blur_px: float) -> Noise:
    """The two coefficients of Eq. 10 that make the patches most likely.

    Args:
        patches: Shaped (number, side, side), with NaN for missing pixels.
        blur_px: The sensor's blur c, in its own pixels.

    Returns:
        The noise, in the units of the patches' values; zero if they are all flat.
    """
    patches = patches[np.isfinite(patches).mean((1, 2)) > 0.5]
    second = np.diff(np.diff(patches, 2, axis=1), 2, axis=2)
    # White noise of unit variance gives this fourth difference a variance of 36, and texture only adds to it.
    ceilings = np.nansum(second**2, (1, 2)) / np.maximum(np.isfinite(second).sum((1, 2)), 1) / 36
    patches, ceilings = patches[ceilings > 0], ceilings[ceilings > 0]
    if not len(patches):
        return Noise(0.0, 0.0)
    design = np.column_stack([np.ones(len(patches)), np.maximum(np.nanmean(patches, (1, 2)), 0)])
    coefficients = np.array([0.5 * np.quantile(ceilings, 0.25), 0.0])
    for _ in range(_ROUNDS):
        variances = design @ coefficients
        steps, precisions = _noise_steps(patches, variances, blur_px)
        weights = np.sqrt(precisions / np.maximum(1, np.abs(steps) * np.sqrt(precisions) / _OUTLYING) ** 2)
        sizes = np.linalg.norm(design * weights[:, None], axis=0) + 1e-300  # the columns differ by many powers of ten
        fitted = _nonnegative_pair(design * weights[:, None] / sizes, (variances + steps) * weights) / sizes
        # No round may reach zero, where the likelihood has no useful slope.
        coefficients = np.maximum(fitted, 0.2 * coefficients)
        if np.allclose(design @ coefficients, variances, rtol=0.03, atol=0):
            break
    return Noise(*(float(value) for value in np.sqrt(coefficients)))


def _nonnegative_pair(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares for two columns of unit length. SciPy's `nnls` would add its slow import to every run."""
    both = np.linalg.lstsq(columns, values)[0]
    alone = np.maximum(values @ columns, 0)
    return both if both.min() >= 0 else alone * (np.arange(2) == alone.argmax())


def _noise_steps(patches: np.ndarray, variances: np.ndarray, blur_px: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each patch would move its noise variance, its texture following, and the precision of that."""
    _, scores, informations = texture.profile(patches, variances, blur_px)
    usable = np.isfinite(scores).all(1) & np.isfinite(informations).all((1, 2))
    steps, precisions = np.zeros(len(patches)), np.zeros(len(patches))
    own, shared = informations[usable, :2, :2] + 1e-6 * np.eye(2), informations[usable, :2, texture.NOISE]
    following = np.linalg.solve(own, shared[..., None])[..., 0]
    precisions[usable] = np.maximum(informations[usable, texture.NOISE, texture.NOISE] - (following * shared).sum(1), 0)
    steps[usable] = scores[usable, texture.NOISE]
    return np.divide(steps, precisions, where=precisions > 0, out=np.zeros(len(patches))), precisions

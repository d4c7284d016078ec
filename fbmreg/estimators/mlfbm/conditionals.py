"""The likelihood of the moving fragment given the reference, as a product of one conditional per pixel.

The reference is scaled to unit amplitude. The moving fragment is `gain` times the same ground, plus fBm of its
own and noise, which is the model of Eq. 2 with k·σ_TI and (1 − k²)·σ_TI² as its parameters. Taking off the predicted
ground leaves that fBm, the noise, and the prediction's error, which is nearly independent from pixel to pixel.

Let δ be the differences of that residual from a pixel to its earlier neighbours, and Q their covariance. The pixel's
standardised error is e = wᵀδ, with w = −Q⁻¹1/√(1ᵀQ⁻¹1). With β = Q⁻¹δ − e·w, a change dQ changes e by −wᵀ·dQ·β, and
the log of its variance by wᵀ·dQ·w. Score and information follow from these two, with no further factorisation.
"""

import math

import numpy as np

from fbmreg._runtime.compiled import helper
from fbmreg.estimators.mlfbm.kriging import Ground, covariance, to_reference
from fbmreg.estimators.mlfbm.simd import WIDTH, load, scratch, spread, store, total
from fbmreg.estimators.mlfbm.triangular import factorise
from fbmreg.estimators.mlfbm.workspace import (
    ERROR,
    EXPLAINED,
    GAIN,
    KRIGING_VARIANCE,
    MARGIN,
    NOISE,
    OF_ERROR,
    OF_VARIANCE,
    OWN_VARIANCE,
    PARAMETERS,
    PRECISION,
    PREDICTED,
    PRESENT,
    USED,
    VALUE,
    Workspace,
    dot,
)

_OFFSETS: np.ndarray = np.array(list(np.ndindex(MARGIN + 1, 2 * MARGIN + 1))[: -MARGIN - 1]) - MARGIN
_EARLIER = _OFFSETS[np.argsort(np.sum(_OFFSETS**2, 1), kind="stable")]
MOST_NEIGHBOURS = len(_EARLIER)

_W, _BETA, _THERE, _NOISE = range(4)


@helper
def own_covariance(coordinates: np.ndarray, rst: np.ndarray, ground: Ground, blur_px: float) -> np.ndarray:
    """Q for unit fBm, on the moving grid as it is at the fragment's middle."""
    row, col, rotation = coordinates.shape[1] // 2, coordinates.shape[2] // 2, np.zeros(4)
    rotation[2], rotation[3] = rst[2], 1.0
    u, v = coordinates[0, row, col], coordinates[1, row, col]
    below = to_reference(coordinates[0, row + 1, col] - u, coordinates[1, row + 1, col] - v, rotation)
    beside = to_reference(coordinates[0, row, col + 1] - u, coordinates[1, row, col + 1] - v, rotation)
    table = np.zeros((2 * MARGIN + 1, 4 * MARGIN + 1))  # negative offsets count from the end
    for r in range(MARGIN + 1):
        for c in range(-2 * MARGIN, 2 * MARGIN + 1):
            gap = r * below[0] + c * beside[0], r * below[1] + c * beside[1]
            table[r, c] = table[-r, -c] = covariance(gap[0], gap[1], ground.hurst, ground.metric, blur_px)
    own = np.zeros((MOST_NEIGHBOURS, MOST_NEIGHBOURS), np.float32)
    for i in range(MOST_NEIGHBOURS):
        for j in range(i + 1):
            r, c, other_r, other_c = _EARLIER[i, 0], _EARLIER[i, 1], _EARLIER[j, 0], _EARLIER[j, 1]
            own[i, j] = table[r - other_r, c - other_c] + table[0, 0] - table[r, c] - table[other_r, other_c]
    return own


@helper
def condition(workspace: Workspace, own: np.ndarray, parameters: np.ndarray, size: int, has_variance: bool) -> None:
    """Fill in each pixel's error given `size` neighbours, and how the parameters change it.

    `has_variance` says whether `predict` has filled in the kriging variance.
    """
    images, gain, own_variance = workspace.images, parameters[GAIN], parameters[OWN_VARIANCE]
    factor, vectors = scratch(MOST_NEIGHBOURS, MOST_NEIGHBOURS), scratch(4, MOST_NEIGHBOURS)
    for at in range(workspace.first, workspace.end, WIDTH):
        present, residual = load(images, PRESENT, at), load(images, VALUE, at) - gain * load(images, PREDICTED, at)
        noise = parameters[NOISE] + gain**2 * load(images, KRIGING_VARIANCE, at)
        # A neighbour that is not there gets a row of the identity, and so drops out.
        for i in range(size):
            other = at + _EARLIER[i, 0] * workspace.stride + _EARLIER[i, 1]
            there = vectors[_THERE, i] = vectors[_W, i] = present * load(images, PRESENT, other)
            vectors[_BETA, i] = there * (load(images, VALUE, other) - gain * load(images, PREDICTED, other) - residual)
            vectors[_NOISE, i] = parameters[NOISE] + gain**2 * load(images, KRIGING_VARIANCE, other)
            for j in range(i + 1):
                factor[i, j] = there * vectors[_THERE, j] * (spread(own_variance) * own[i, j] + noise)
            factor[i, i] += there * vectors[_NOISE, i] + (1.0 - there)
        factorise(factor, size)
        squared = product = spread(0.0)
        for i in range(size):
            w, beta = vectors[_W, i], vectors[_BETA, i]
            for j in range(i):
                w -= factor[i, j] * vectors[_W, j]
                beta -= factor[i, j] * vectors[_BETA, j]
            w, beta = w * factor[i, i], beta * factor[i, i]
            vectors[_W, i], vectors[_BETA, i] = w, beta
            squared += w * w
            product += w * beta
        precision = math.sqrt(squared + 1e-30)
        unit = -1.0 / precision
        error, used = unit * product, unit * unit * squared
        for i in range(size - 1, -1, -1):
            w = unit * vectors[_W, i]
            beta = vectors[_BETA, i] - error * w
            for j in range(i + 1, size):
                w -= factor[j, i] * vectors[_W, j]
                beta -= factor[j, i] * vectors[_BETA, j]
            vectors[_W, i], vectors[_BETA, i] = w * factor[i, i], beta * factor[i, i]
        store(images, ERROR, at, error)
        store(images, USED, at, used)
        store(images, PRECISION, at, precision)

        # The pixel's own weight in w is its precision, and in β nothing.
        mixed, square = spread(0.0), squared
        for i in range(size):
            mixed += vectors[_W, i] * vectors[_BETA, i]
            square += vectors[_W, i] * vectors[_W, i]
        store(images, OF_ERROR + NOISE, at, -1.0 * mixed)
        store(images, OF_VARIANCE + NOISE, at, square)
        for k in range(GAIN + 1):
            of_mean, of_error, of_variance = spread(0.0), spread(0.0), squared * load(images, KRIGING_VARIANCE + k, at)
            here = load(images, PREDICTED + k, at)
            for i in range(size):
                other = at + _EARLIER[i, 0] * workspace.stride + _EARLIER[i, 1]
                of_mean += vectors[_W, i] * (load(images, PREDICTED + k, other) - here)
                if has_variance:
                    part = vectors[_W, i] * load(images, KRIGING_VARIANCE + k, other)
                    of_error -= part * vectors[_BETA, i]
                    of_variance += part * vectors[_W, i]
            if k > 0:
                store(images, OF_ERROR + k - 1, at, gain**2 * of_error - gain * of_mean)
                store(images, OF_VARIANCE + k - 1, at, gain**2 * of_variance)
                continue
            store(images, EXPLAINED, at, of_mean)
            store(images, OF_ERROR + GAIN, at, 2 * gain * of_error - of_mean)
            store(images, OF_VARIANCE + GAIN, at, 2 * gain * of_variance)
            # wᵀQβ is 0 and wᵀQw is 1, so the own fBm has what the noise and the kriging variance leave of them.
            of_error = parameters[NOISE] * mixed - gain**2 * of_error
            of_variance = used - parameters[NOISE] * square - gain**2 * of_variance
            store(images, OF_ERROR + OWN_VARIANCE, at, (1 / own_variance) * of_error)
            store(images, OF_VARIANCE + OWN_VARIANCE, at, (1 / own_variance) * of_variance)


@helper
def add_up(workspace: Workspace) -> tuple[np.ndarray, np.ndarray]:
    """The score, and the Fisher information given the values that each pixel is predicted from."""
    images, score, information = workspace.images, np.zeros(PARAMETERS), np.zeros((PARAMETERS, PARAMETERS))
    for p in range(PARAMETERS):
        summed = spread(0.0)
        for at in range(workspace.first, workspace.end, WIDTH):
            error = load(images, ERROR, at)
            summed += 0.5 * load(images, OF_VARIANCE + p, at) * (error * error - 1.0)
            summed -= load(images, OF_ERROR + p, at) * error
        score[p] = total(summed)
        for q in range(p + 1):
            of_variance = dot(workspace, OF_VARIANCE + p, OF_VARIANCE + q)
            information[p, q] = information[q, p] = dot(workspace, OF_ERROR + p, OF_ERROR + q) + 0.5 * of_variance
    return score, information

"""The geometry's score where the ground is not one stationary Gaussian texture, which real ground seldom is.

Between dates and bands, the gain differs from coarse detail to fine and from field to field, and so does the size of
what changed. All three show in the errors of the stationary model, and are fitted to them here.
"""

import numpy as np

from fbmreg._runtime.compiled import helper
from fbmreg.estimators.mlfbm.simd import WIDTH, load, spread, store
from fbmreg.estimators.mlfbm.workspace import (
    ERROR,
    EXPLAINED,
    GAIN,
    OF_ERROR,
    PARAMETERS,
    SPARE,
    USED,
    Workspace,
    dot,
)

_WINDOW = np.array([0.11, 0.24, 0.3, 0.24, 0.11], np.float32)
_OWN_SHARE = 0.5 * 0.3**2  # of a pixel's part in its own gain is left out, or the gain would follow its error
_GAIN_PRIOR = 1.0  # what the whole fragment's gain weighs, in windows of average texture
_VARIANCE_PRIOR = 0.15  # and its variance
_TINY = 1e-20

_FIRST, _SECOND, _BETWEEN = range(SPARE, SPARE + 3)


@helper
def _smooth(workspace: Workspace) -> None:
    """Average the first two spare images over the window."""
    for sweep in range(4):
        image = _FIRST + sweep // 2
        source, target, step = (_BETWEEN, image, workspace.stride) if sweep % 2 else (image, _BETWEEN, 1)
        for at in range(workspace.first, workspace.end, WIDTH):
            summed = spread(0.0)
            for tap in range(len(_WINDOW)):
                summed += _WINDOW[tap] * load(workspace.images, source, at + (tap - len(_WINDOW) // 2) * step)
            store(workspace.images, target, at, summed)


@helper
def _fit_gain_by_detail(workspace: Workspace, gain: float) -> None:
    """Let fine detail have its own gain. A wrong one biases the shift to where interpolation blurs to suit it."""
    images, of_all, of_fine = workspace.images, 0.0, 0.0
    for image in range(EXPLAINED, OF_ERROR + GAIN):
        for at in range(workspace.first, workspace.end, WIDTH):
            around = load(images, image, at - 1) + load(images, image, at - workspace.stride)
            around += load(images, image, at + 1) + load(images, image, at + workspace.stride)
            store(images, _FIRST, at, load(images, USED, at) * (around - 4 * load(images, image, at)))
        if image == EXPLAINED:
            energy, overlap = dot(workspace, image, image) + _TINY, dot(workspace, image, _FIRST)
            of_all = dot(workspace, image, ERROR) / energy
            fine_energy = 1.001 * dot(workspace, _FIRST, _FIRST) - overlap**2 / energy + _TINY
            of_fine = (dot(workspace, _FIRST, ERROR) - of_all * overlap) / fine_energy
            of_all -= of_fine * overlap / energy
        for at in range(workspace.first, workspace.end, WIDTH):
            more = of_all * load(images, image, at) + of_fine * load(images, _FIRST, at)
            store(images, image, at, load(images, image, at) + (1 / gain) * more)
            if image == EXPLAINED:
                store(images, ERROR, at, load(images, ERROR, at) - more)


@helper
def _fit_gain_by_position(workspace: Workspace, gain: float) -> None:
    images, prior = (
        workspace.images,
        _GAIN_PRIOR * dot(workspace, EXPLAINED, EXPLAINED) / dot(workspace, USED, USED) + _TINY,
    )
    for at in range(workspace.first, workspace.end, WIDTH):
        explained = load(images, EXPLAINED, at)
        store(images, _FIRST, at, explained * load(images, ERROR, at))
        store(images, _SECOND, at, explained * explained)
    _smooth(workspace)
    for at in range(workspace.first, workspace.end, WIDTH):
        explained, error = load(images, EXPLAINED, at), load(images, ERROR, at)
        own = _OWN_SHARE * explained
        more = (load(images, _FIRST, at) - own * error) / (load(images, _SECOND, at) - own * explained + prior)
        store(images, ERROR, at, error - more * explained)
        for image in range(OF_ERROR, OF_ERROR + GAIN):
            store(images, image, at, load(images, image, at) * (1.0 + (1 / gain) * more))


@helper
def _weigh(workspace: Workspace) -> None:
    """Put the inverse of the errors' variance around each pixel into the first spare image."""
    images, variance = workspace.images, dot(workspace, ERROR, ERROR) / dot(workspace, USED, USED) + _TINY
    for at in range(workspace.first, workspace.end, WIDTH):
        store(images, _FIRST, at, (1 / variance) * load(images, ERROR, at) * load(images, ERROR, at))
        store(images, _SECOND, at, load(images, USED, at))
    _smooth(workspace)
    for at in range(workspace.first, workspace.end, WIDTH):
        weight = (load(images, _SECOND, at) + _VARIANCE_PRIOR) / (load(images, _FIRST, at) + _VARIANCE_PRIOR)
        store(images, _FIRST, at, weight)


@helper
def rescore(workspace: Workspace, gain: float, score: np.ndarray, information: np.ndarray) -> None:
    """Replace the geometry's part of the score and of the information, and part it from the other parameters."""
    _fit_gain_by_detail(workspace, gain)
    _fit_gain_by_position(workspace, gain)
    _weigh(workspace)
    unit = dot(workspace, USED, USED) / dot(workspace, USED, _FIRST)
    for p in range(GAIN):
        for at in range(workspace.first, workspace.end, WIDTH):
            store(
                workspace.images,
                _SECOND,
                at,
                load(workspace.images, _FIRST, at) * load(workspace.images, OF_ERROR + p, at),
            )
        score[p] = -unit * dot(workspace, _SECOND, ERROR)
        for q in range(p, PARAMETERS):
            information[p, q] = information[q, p] = unit * dot(workspace, _SECOND, OF_ERROR + q) if q < GAIN else 0.0

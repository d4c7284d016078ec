"""`mlfbm`: the paper's model, fitted through kriging and a product of small conditionals (Vecchia, 1988).

The reference's own likelihood gives its amplitude and the Hurst exponent. The moving fragment's likelihood given
the reference then gives the geometry, the correlation and the other amplitude, by Fisher scoring.

Blur marks a real sensor, which the model fits only roughly. Then the texture may be anisotropic, the moving noise may
rise to take up fine detail that changed between the images, and the geometry is scored as `nonstationary` describes.
"""

import math

import numpy as np

from fbmreg._runtime.compiled import compile_beside, helper, inlined, kernel
from fbmreg.estimators.mlfbm.conditionals import MOST_NEIGHBOURS, add_up, condition, own_covariance
from fbmreg.estimators.mlfbm.kriging import Ground, describe, gather, predict
from fbmreg.estimators.mlfbm.nonstationary import rescore
from fbmreg.estimators.mlfbm.preparation import HURST, METRIC, MOVING_UNIT, UNIT, prepare
from fbmreg.estimators.mlfbm.simd import WIDTH, load, store
from fbmreg.estimators.mlfbm.texture import locking_without_blur
from fbmreg.estimators.mlfbm.triangular import solve_free
from fbmreg.estimators.mlfbm.workspace import (
    ALPHA,
    DR,
    DS,
    DT,
    GAIN,
    NOISE,
    OF_ERROR,
    OWN_VARIANCE,
    PARAMETERS,
    Workspace,
    lay_out,
)
from fbmreg.estimators.pair import FIT, RADIANS, FragmentFit, FragmentPair, PairStack, Search, as_rst
from fbmreg.estimators.protocol import Estimator, Traits

_RADIANS_SQUARED = np.outer(RADIANS, RADIANS)
_LEAST_PIXELS = 25
_MOST_EVALUATIONS = 16
_MOST_STRETCH = 2.0
_RADIUS = 0.3  # of a fragment's side: how far a rotation or a scaling of one unit moves its pixels
_LONGEST_STEP_PX = 0.5
_REGATHER_PX = 0.6  # beyond this the squares no longer surround their pixels
# How to climb: the neighbours of a pixel, and the squared length of the last step, in standard errors.
_SENSOR, _PURE = (10, 0.04), (12, 0.3)
_TEXTURE_SETTLED = 2.0  # the geometry hardly depends on the other parameters
_NOISE_FLOOR = 3e-4  # of the texture's variance; float32 cannot factorise less, unless H is small
# The last step's score is that of all neighbours at the top, less that of a few, plus their mean at the corners.
_POSITIONS = np.array([(0.0,) * 4] * 2 + [(a, b, c, a * b * c) for a in (-1, 1) for b in (-1, 1) for c in (-1, 1)])
_SHARES, _FIRST_CORNER = np.array([1.0, -1.0] + [1 / 8] * 8), 2
# How far those corners lie: the size of the likelihood's wrinkles, but at most so many standard errors.
_WRINKLE_PX, _MOST_WIDTH = 0.09, 1.6


class FastMlfbm(Estimator):
    """The default estimator."""

    traits = Traits(is_calibrated=True, fallback="edges", fragments_per_task=72)

    def pixel_locking(self, blur_px: float) -> float:
        return 1 + locking_without_blur(blur_px)

    def fit(self, pair: FragmentPair, search: Search) -> FragmentFit | None:
        return estimate(pair, search)

    def fit_stack(self, stack: PairStack, search: Search) -> np.ndarray:
        return estimate_stack(stack, search)


ESTIMATORS = {"mlfbm": FastMlfbm()}


def estimate(pair: FragmentPair, search: Search) -> FragmentFit | None:
    """The most likely geometry; None if the fragments have too few pixels or too little texture."""
    arrays = (np.array([each], float) for each in (pair.reference, pair.moving, pair.coordinates, pair.noise_variance))
    stack = PairStack(next(arrays), next(arrays), next(arrays), next(arrays), pair.blur_px, np.array([search.start]))
    rst, covariance, amplitude, hurst, correlation, significance = estimate_stack(stack, search).item()
    if math.isnan(hurst):
        return None
    return FragmentFit(as_rst(rst), covariance, tuple(amplitude.tolist()), hurst, correlation, significance)


def estimate_stack(stack: PairStack, search: Search) -> np.ndarray:
    """A row of `FIT` for each pair. Other threads can run meanwhile, as one kernel fits them all."""
    arrays = stack.reference, stack.moving, stack.coordinates, stack.starts * RADIANS, stack.noise_variance
    reference, moving, coordinates, starts, noise = map(np.ascontiguousarray, arrays)
    reference, moving, textures, found = prepare(
        reference, moving, coordinates, starts, noise, stack.blur_px, search.radius_px, search.nine
    )
    parameters, covariance = _fit_all(
        reference, moving, coordinates, starts, noise, stack.blur_px, textures, found, search.shift_only
    )
    fits, (unit, moving_unit, hurst) = np.empty(len(parameters), FIT), textures.T[:METRIC]
    with np.errstate(invalid="ignore", divide="ignore"):
        shared = parameters[:, GAIN] * parameters[:, DR] ** -hurst
        amplitude = np.sqrt(shared**2 + parameters[:, OWN_VARIANCE])
        fits["rst"], fits["covariance"] = parameters[:, :4] / RADIANS, covariance[:, :4, :4] / _RADIANS_SQUARED
        fits["amplitude"][:, 0], fits["amplitude"][:, 1] = unit, amplitude * moving_unit
        fits["hurst"], fits["correlation"] = hurst, shared / amplitude
        fits["significance"] = np.abs(parameters[:, GAIN]) / np.sqrt(covariance[:, GAIN, GAIN])
        fits[~np.isfinite(amplitude + parameters.sum(1) + covariance.sum((1, 2)))] = np.nan
    return fits


@helper
def _step(
    parameters: np.ndarray, score: np.ndarray, information: np.ndarray, free: np.ndarray, least_noise: float
) -> np.ndarray:
    """Fisher's step, with the variances kept positive."""
    step, free, score, held = solve_free(information, score, free), free.copy(), score.copy(), np.zeros(PARAMETERS)
    for _ in range(2):
        for p in (OWN_VARIANCE, NOISE):
            lowest = max(0.1 * parameters[p], least_noise if p == NOISE else 1e-4)
            if free[p] and parameters[p] + step[p] < lowest:
                free[p], held[p] = False, lowest - parameters[p]
                for q in range(PARAMETERS):
                    score[q] -= information[q, p] * held[p]
                step = solve_free(information, score, free)
    for p in range(PARAMETERS):
        step[p] += held[p]
    return step


@helper
def _travel_px(step: np.ndarray, radius_px: float) -> float:
    return math.hypot(step[DT], step[DS]) + radius_px * math.hypot(step[ALPHA], step[DR])


@helper
def _inner(first: np.ndarray, second: np.ndarray, information: np.ndarray) -> float:
    """The product of two geometric steps, in standard errors."""
    product = 0.0
    for p in range(GAIN):
        product += first[p] * second[p] * information[p, p]
    return product


@inlined
def _evaluate(
    workspace: Workspace, squares: np.ndarray, ground: Ground, own: np.ndarray, parameters: np.ndarray, neighbours: int
) -> tuple[np.ndarray, np.ndarray]:
    predict(workspace, squares, ground, parameters)
    condition(workspace, own, parameters, neighbours, ground.blur_squared == 0)
    return add_up(workspace)


@inlined
def _climb(
    reference: np.ndarray,
    moving: np.ndarray,
    workspace: Workspace,
    ground: Ground,
    own: np.ndarray,
    parameters: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """Move the parameters to the nearest peak, and return the stationary model's information; NaN if none."""
    radius_px, least_noise = _RADIUS * len(moving), parameters[NOISE]
    previous, drift, length = np.zeros(PARAMETERS), np.zeros(PARAMETERS), 1.0
    neighbours, settled = _SENSOR if ground.blur_squared > 0 else _PURE
    squares, count = gather(reference, moving, workspace, ground, parameters)
    for _ in range(_MOST_EVALUATIONS):
        if count < _LEAST_PIXELS:
            return np.full((PARAMETERS, PARAMETERS), np.nan)
        score, bound = _evaluate(workspace, squares, ground, own, parameters, neighbours)
        information = bound.copy()
        if ground.blur_squared > 0:
            rescore(workspace, parameters[GAIN], score, information)
        step = _step(parameters, score, information, free, least_noise)
        # The information is only the expected curvature. What is left of the last step shows the real one.
        left = _inner(step, previous, information) / (_inner(previous, previous, information) + 1e-12)
        length = min(length / max(1 - left, 0.5), _MOST_STRETCH, _LONGEST_STEP_PX / _travel_px(step, radius_px))
        unsettled = 0.0
        for p in range(PARAMETERS):
            move = step[p] * (length if p < GAIN else min(length, 1.0))
            parameters[p] += move
            drift[p] += move
            unsettled += move**2 * information[p, p] / (settled if p < GAIN else _TEXTURE_SETTLED)
        if not unsettled > 1:
            break
        previous = step
        if _travel_px(drift, radius_px) > _REGATHER_PX:
            squares, count = gather(reference, moving, workspace, ground, parameters)
            drift = np.zeros(PARAMETERS)
    return bound


@inlined
def _centre(
    workspace: Workspace,
    squares: np.ndarray,
    ground: Ground,
    own: np.ndarray,
    parameters: np.ndarray,
    information: np.ndarray,
    free: np.ndarray,
    radius_px: float,
) -> np.ndarray:
    """One last step, from the top of the peak towards its mean. Returns the information about that mean.

    Pure fBm is rough, and so is its likelihood, whose top is then a worse estimate than its mean. The step follows the
    score averaged over positions about a standard error around. Only the part of each pixel's slopes that lasts over
    those tells of the geometry, so the information is that of the averaged slopes, and less than the bound's.
    """
    score, averaged, near = np.zeros(PARAMETERS), np.zeros((PARAMETERS, PARAMETERS)), parameters.copy()
    at_top = np.zeros((PARAMETERS, PARAMETERS))  # what all neighbours add to a few
    reach, lasting = np.zeros(PARAMETERS), np.zeros((2 * PARAMETERS, workspace.end), np.float32)
    width = min(_WRINKLE_PX * math.sqrt((information[DT, DT] + information[DS, DS]) / 2), _MOST_WIDTH)
    for p in range(GAIN):
        reach[p] = width * free[p] / math.sqrt(information[p, p])
    share = min(1.0, 2 * _LONGEST_STEP_PX / _travel_px(reach, radius_px))
    for k in range(len(_POSITIONS)):
        for p in range(GAIN):
            near[p] = parameters[p] + share * reach[p] * _POSITIONS[k, p]
        slope, curvature = _evaluate(workspace, squares, ground, own, near, MOST_NEIGHBOURS if k == 0 else _PURE[0])
        for p in range(PARAMETERS):
            score[p] += _SHARES[k] * slope[p]
            for q in range(PARAMETERS):
                averaged[p, q] += _SHARES[k] * curvature[p, q]
        if k < _FIRST_CORNER:  # one loop for both, as numba compiles each call of `_evaluate` anew
            at_top = averaged.copy()
            continue
        for image in range(len(lasting)):
            for at in range(workspace.first, workspace.end, WIDTH):
                slopes = load(workspace.images, OF_ERROR + image, at)
                store(lasting, image, at, load(lasting, image, at) + _SHARES[k] * slopes)
    for image in range(len(lasting)):
        for at in range(workspace.first, workspace.end, WIDTH):
            store(workspace.images, OF_ERROR + image, at, load(lasting, image, at))
    step = _step(parameters, score, averaged, free, parameters[NOISE])
    share = min(1.0, _LONGEST_STEP_PX / _travel_px(step, radius_px))
    for p in range(PARAMETERS):
        parameters[p] += share * step[p]
    kept = add_up(workspace)[1]
    for p in range(PARAMETERS):
        for q in range(PARAMETERS):
            kept[p, q] += at_top[p, q]
    return kept


@inlined
def _fit(
    reference: np.ndarray,
    moving: np.ndarray,
    coordinates: np.ndarray,
    start: np.ndarray,
    noise_variance: np.ndarray,
    blur_px: tuple[float, float],
    texture: np.ndarray,
    starts: np.ndarray,
    shift_only: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters and their covariance, from what `prepare` gave."""
    best, covariance = np.full(PARAMETERS, np.nan), np.zeros((PARAMETERS, PARAMETERS))
    if math.isnan(starts[0, 0]):
        return best, covariance
    unit, moving_unit, hurst = texture[UNIT], texture[MOVING_UNIT], texture[HURST]
    is_sensor, floor = blur_px[0] + blur_px[1] > 0, _NOISE_FLOOR * min(3 * hurst, 1.0)
    metric = texture[METRIC], texture[METRIC + 1], texture[METRIC + 2]
    ground = describe(hurst, metric, (blur_px[0], blur_px[1] / start[DR]), max(noise_variance[0] / unit**2, floor))
    workspace, own = lay_out(moving, coordinates), own_covariance(coordinates, start, ground, blur_px[1])

    free, best_information, highest = np.ones(PARAMETERS, np.bool_), np.zeros((PARAMETERS, PARAMETERS)), 0.0
    free[ALPHA] = free[DR] = not shift_only
    free[NOISE] = is_sensor
    for found in starts:
        if math.isnan(found[0]):
            break
        parameters = np.empty(PARAMETERS)
        parameters[DT], parameters[DS], parameters[ALPHA], parameters[DR] = found[0], found[1], start[2], start[3]
        parameters[GAIN] = min(max(found[2], -1.0), 1.0)
        parameters[OWN_VARIANCE] = max(1 - parameters[GAIN] ** 2, 0.1)
        parameters[NOISE] = max(noise_variance[1] / moving_unit**2, floor)
        information = _climb(reference, moving, workspace, ground, own, parameters, free)
        # Peaks rest on different sets of pixels, so their likelihoods do not compare; their Wald statistics do.
        wald = parameters[GAIN] ** 2 * information[GAIN, GAIN]
        if wald > highest:
            best, best_information, highest = parameters, information, wald
    if highest > 0 and not is_sensor:
        squares = gather(reference, moving, workspace, ground, best)[0]
        best_information = _centre(workspace, squares, ground, own, best, best_information, free, _RADIUS * len(moving))
    for p in range(GAIN + 1):
        axis = np.zeros(PARAMETERS)
        axis[p] = 1.0
        column = solve_free(best_information, axis, free)
        for q in range(PARAMETERS):
            covariance[q, p] = column[q]
    return best, covariance


@kernel
def _fit_all(
    references: np.ndarray,
    movings: np.ndarray,
    coordinates: np.ndarray,
    geometries: np.ndarray,
    noises: np.ndarray,
    blur_px: tuple[float, float],
    textures: np.ndarray,
    starts: np.ndarray,
    shift_only: bool,
) -> tuple[np.ndarray, np.ndarray]:
    count = len(references)
    parameters = np.empty((count, PARAMETERS))
    covariances = np.empty((count, PARAMETERS, PARAMETERS))
    for k in range(count):
        best, covariance = _fit(
            references[k],
            movings[k],
            coordinates[k],
            geometries[k],
            noises[k],
            blur_px,
            textures[k],
            starts[k],
            shift_only,
        )
        for p in range(PARAMETERS):
            parameters[k, p] = best[p]
            for q in range(PARAMETERS):
                covariances[k, p, q] = covariance[p, q]
    return parameters, covariances


# The longest to compile of all the kernels, with a stack of no pairs as the example of its arguments.
compile_beside(
    _fit_all,
    *(np.empty((0,) * axes) for axes in (3, 3, 4, 2, 2)),
    (0.0, 0.0),
    *(np.empty((0,) * axes) for axes in (2, 3)),
    True,
)

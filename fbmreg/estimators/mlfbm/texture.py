"""The fBm texture of one fragment by itself: the likelihood of each pixel given twelve earlier neighbours.

All pixels have the same pattern of neighbours, so the data enter through one scatter matrix.
"""

import math

import numpy as np

from fbmreg._runtime.compiled import helper, kernel
from fbmreg.estimators.mlfbm.triangular import factorise, solve_free, solve_lower, solve_upper
from fbmreg.estimators.pair import DEFAULT_BLUR_PX

LOG_VARIANCE, HURST, NOISE, BLUR_SQUARED = range(4)
HURST_RANGE = (0.05, 0.95)
MIN_PIXELS = 20
_ANISOTROPY = 0.4  # the power of the gradients' tensor that gives the metric; the whole of it would overfit

# The first is the anchor that the others are differenced against, which removes the mean; the last is predicted.
_PATTERN = np.array([(0, -1), (0, -2), *((row, col) for row in (-1, -2) for col in range(-2, 3)), (0, 0)])
_SIZE = len(_PATTERN) - 1
_SQUARED, _WHICH = np.unique(((_PATTERN[:, None] - _PATTERN) ** 2).sum(-1), return_inverse=True)


def locking_without_blur(blur_px: float) -> float:
    """The pixel-locking bias that too little blur adds, as a multiple of that with the default blur.

    `scripts/measure_constants.py locking` measures it.
    """
    return 14 * max(1 - blur_px / DEFAULT_BLUR_PX, 0) ** 2


@helper
def scatter(fragment: np.ndarray) -> tuple[np.ndarray, int]:
    """The mean outer product of the differences, and the number of pixels that have all their neighbours."""
    rows, cols = fragment.shape
    differences, count = np.empty((_SIZE, rows * cols)), 0
    for row in range(2, rows):
        for col in range(2, cols - 2):
            anchor, summed = fragment[row, col - 1], 0.0
            for k in range(_SIZE):
                difference = fragment[row + _PATTERN[k + 1, 0], col + _PATTERN[k + 1, 1]] - anchor
                differences[k, count] = difference
                summed += difference
            count += not math.isnan(summed)
    products = np.empty((_SIZE, _SIZE))
    for i in range(_SIZE):
        for j in range(i + 1):
            summed = 0.0
            for pixel in range(count):
                summed += differences[i, pixel] * differences[j, pixel]
            products[i, j] = products[j, i] = summed / count
    return products, count


@helper
def _covariances(parameters: np.ndarray) -> np.ndarray:
    """The generalised covariance at each distinct distance: four rows of derivatives, then its value."""
    variance, hurst = math.exp(parameters[LOG_VARIANCE]), parameters[HURST]
    table = np.zeros((5, len(_SQUARED)))
    for k in range(len(_SQUARED)):
        squared = _SQUARED[k] + parameters[BLUR_SQUARED]
        if squared > 0:
            value = -0.5 * variance * math.exp(hurst * math.log(squared))
            table[LOG_VARIANCE, k] = table[4, k] = value
            table[HURST, k] = value * math.log(squared)
            table[BLUR_SQUARED, k] = value * hurst / squared
    table[NOISE, 0] = 1.0
    table[4, 0] += parameters[NOISE]
    return table


@helper
def evaluate(products: np.ndarray, parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Log-likelihood, score and Fisher information, per pixel."""
    table, last = _covariances(parameters), _SIZE - 1
    factor = np.empty((_SIZE, _SIZE))
    for i in range(_SIZE):
        for j in range(i + 1):
            between = table[4, _WHICH[i + 1, j + 1]] + table[4, 0]
            factor[i, j] = between - table[4, _WHICH[i + 1, 0]] - table[4, _WHICH[0, j + 1]]
    factorise(factor, _SIZE)
    weights = np.zeros(_SIZE)  # they give the standardised error of the prediction
    weights[last] = 1.0
    solve_upper(factor, weights, _SIZE)

    with_error, error_squared, anchor_weight = np.zeros(_SIZE), 0.0, 0.0
    for i in range(_SIZE):
        for j in range(_SIZE):
            with_error[i] += products[i, j] * weights[j]
        error_squared += with_error[i] * weights[i]
        anchor_weight -= weights[i]
    solve_lower(factor, with_error, _SIZE)

    changes, score, information = np.empty((4, _SIZE)), np.zeros(4), np.zeros((4, 4))
    for p in range(4):
        for i in range(_SIZE):
            change = anchor_weight * (table[p, _WHICH[i + 1, 0]] - table[p, 0])
            for j in range(_SIZE):
                change += weights[j] * (table[p, _WHICH[i + 1, j + 1]] - table[p, _WHICH[0, j + 1]])
            changes[p, i] = change
        solve_lower(factor, changes[p], _SIZE)
        score[p] = 0.5 * changes[p, last] * (error_squared - 1)
        for i in range(last):
            score[p] += changes[p, i] * with_error[i]
        for q in range(p + 1):
            shared = 0.5 * changes[p, last] * changes[q, last]
            for i in range(last):
                shared += changes[p, i] * changes[q, i]
            information[p, q] = information[q, p] = shared
    return math.log(factor[last, last]) - 0.5 * error_squared, score, information


@helper
def fit(products: np.ndarray, noise_variance: float, blur_px: float) -> np.ndarray:
    """The four parameters, with the variance and the Hurst exponent at their maximum likelihood."""
    increments = products[_SIZE - 1, _SIZE - 1]
    variance = max(increments - 2 * noise_variance, 0.05 * increments) / (math.sqrt(1 + blur_px**2) - blur_px)
    parameters, free = np.empty(4), np.zeros(4, np.bool_)
    parameters[LOG_VARIANCE], parameters[HURST] = math.log(variance), 0.5
    parameters[NOISE], parameters[BLUR_SQUARED] = noise_variance, blur_px**2
    free[LOG_VARIANCE] = True
    for _ in range(12):
        _, score, information = evaluate(products, parameters)
        free[HURST] = True
        step = solve_free(information, score, free)
        hurst = min(max(parameters[HURST] + min(max(step[HURST], -0.25), 0.25), HURST_RANGE[0]), HURST_RANGE[1])
        moved = hurst - parameters[HURST]
        growth = (score[0] - information[LOG_VARIANCE, HURST] * moved) / (information[0, 0] + 1e-9)
        parameters[LOG_VARIANCE] = max(parameters[LOG_VARIANCE] + min(max(growth, -1.5), 1.5), math.log(variance) - 5)
        parameters[HURST] = hurst
        if abs(moved) < 0.01 and abs(growth) < 0.03:
            break
    return parameters


@helper
def anisotropy(fragment: np.ndarray) -> tuple[float, float, float]:
    """The metric of a texture that changes faster in one direction, as `Ground` takes it. It preserves areas."""
    downs = rights = mixed = 0.0
    for row in range(1, fragment.shape[0]):
        for col in range(1, fragment.shape[1]):
            first, second = (
                fragment[row, col] - fragment[row - 1, col - 1],
                fragment[row, col - 1] - fragment[row - 1, col],
            )
            if not math.isnan(first + second):
                downs += (first + second) ** 2
                rights += (first - second) ** 2
                mixed += (first + second) * (first - second)
    mean, half_gap = (downs + rights) / 2, math.hypot((downs - rights) / 2, mixed) + 1e-30
    steep = min((mean + half_gap) / max(mean - half_gap, 1e-30), 100.0) ** (_ANISOTROPY / 2)
    middle, lean = (steep + 1 / steep) / 2, (steep - 1 / steep) / 2 / half_gap
    return middle + lean * (downs - rights) / 2, 2 * lean * mixed, middle - lean * (downs - rights) / 2


@kernel
def profile(
    fragments: np.ndarray, noise_variances: np.ndarray, blur_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each fragment's fitted parameters, and the score and information there. NaN for one with no texture."""
    number = len(fragments)
    fitted, scores = np.full((number, 4), np.nan), np.full((number, 4), np.nan)
    informations = np.full((number, 4, 4), np.nan)
    for index in range(number):
        products, count = scatter(fragments[index])
        if count >= MIN_PIXELS and products[_SIZE - 1, _SIZE - 1] > 0:
            parameters = fit(products, noise_variances[index], blur_px)
            _, score, information = evaluate(products, parameters)
            for p in range(4):
                fitted[index, p], scores[index, p] = parameters[p], count * score[p]
                for q in range(4):
                    informations[index, p, q] = count * information[p, q]
    return fitted, scores, informations

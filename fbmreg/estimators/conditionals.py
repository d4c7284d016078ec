"""The likelihood of the moving fragment given the reference, as a product of one conditional per pixel.

The reference is scaled to unit amplitude. The moving fragment is `gain` times the same ground, plus fBm of its
own and noise, which is the model of Eq. 2 with k·σ_TI and (1 − k²)·σ_TI² as its parameters.

In a block, let w be the weights that give the standardised error e of predicting the last pixel, and β = Σ⁻¹z for
the values z that it is predicted from. A change dΣ of the covariance changes the error by −wᵀ·dΣ·β and the log
of its variance by wᵀ·dΣ·w. Score and information follow from these two, with no further factorisation.
"""

from __future__ import annotations

import math

import numpy as np

from fbmreg.compiled import helper
from fbmreg.estimators.blocks import (
    DOWN,
    MEMBERS,
    NEIGHBOURS,
    PRESENT,
    RIGHT,
    SIDE,
    SQUARE,
    VALUE,
    Blocks,
    to_reference,
    whiten,
)
from fbmreg.estimators.lanes import WIDTH, Lanes, exp2, lane_matrix, log2, spread, total
from fbmreg.estimators.triangular import factorise, solve_lower, solve_upper

DT, DS, ALPHA, DR, GAIN, OWN_VARIANCE, NOISE = range(7)
PARAMETERS = 7

_LAST = NEIGHBOURS - 1
_TINY = 1e-10  # keeps the slope finite where two pixels coincide and there is no blur


@helper
def _cross_covariance(
    places: Lanes, hurst: float, blur_squared: float, whitening: np.ndarray, cross: Lanes, slopes: Lanes
) -> None:
    """Covariance of each moving difference with the whitened square, and (d² + c²)^(H−1) for its derivative."""
    for member in range(MEMBERS):
        for row in range(SIDE):
            down = places[0, member] - row
            partial = down * down + (blur_squared + _TINY)
            for col in range(SIDE):
                right = places[1, member] - col
                squared = right * right + partial
                slope = exp2((hurst - 1) * log2(squared))
                slopes[member, row * SIDE + col] = slope
                cross[member, row * SIDE + col] = -0.5 * slope * squared
    for member in range(1, MEMBERS):
        for k in range(SQUARE):
            cross[member, k] -= cross[0, k]
        whiten(whitening, cross[member])


@helper
def _dot(first: Lanes, i: int, second: Lanes, j: int) -> Lanes:
    even = odd = spread(0.0)
    for k in range(0, SQUARE, 2):
        even += first[i, k] * second[j, k]
        odd += first[i, k + 1] * second[j, k + 1]
    return even + odd


@helper
def _forms(matrix: Lanes, index: int, vectors: Lanes) -> tuple[Lanes, Lanes]:
    """wᵀMβ and wᵀMw, for the flattened matrix in one row."""
    mixed = square = spread(0.0)
    for i in range(NEIGHBOURS):
        product = spread(0.0)
        for j in range(NEIGHBOURS):
            product += matrix[index, i * NEIGHBOURS + j] * vectors[0, j + 1]
        mixed += product * vectors[1, i + 1]
        square += product * vectors[0, i + 1]
    return mixed, square


@helper
def _reference_weights(
    cross: Lanes, vectors: Lanes, whitened: Lanes, gain: float, whitening: np.ndarray, weights: Lanes
) -> None:
    """The parts of w and β that fall on the square's own pixels."""
    for k in range(SQUARE):
        w = beta = spread(0.0)
        for member in range(1, MEMBERS):
            w += cross[member, k] * vectors[0, member]
            beta += cross[member, k] * vectors[1, member]
        weights[0, k], weights[1, k] = -gain * w, whitened[k] - gain * beta
    for k in range(SQUARE):
        w = beta = spread(0.0)
        for row in range(k, SQUARE):
            w += whitening[row, k] * weights[0, row]
            beta += whitening[row, k] * weights[1, row]
        weights[0, k], weights[1, k] = w, beta


@helper
def _geometry_changes(
    places: Lanes,
    slopes: Lanes,
    vectors: Lanes,
    weights: Lanes,
    parameters: np.ndarray,
    hurst: float,
    moving_blur_px: float,
    changes: Lanes,
) -> None:
    """What each geometric parameter does to the error (row 0) and its log variance (row 1) through the cross term."""
    strength, scale = hurst * parameters[GAIN], parameters[DR]
    cos, sin = math.cos(parameters[ALPHA]) / scale, math.sin(parameters[ALPHA]) / scale
    sharpening = 0.5 * moving_blur_px**2 / scale**2
    for p in range(4):
        changes[0, p] = changes[1, p] = spread(0.0)
    for member in range(MEMBERS):
        w_down = w_right = w_all = beta_down = beta_right = beta_all = spread(0.0)
        for row in range(SIDE):
            w_row = beta_row = spread(0.0)
            for col in range(SIDE):
                k, right = row * SIDE + col, places[1, member] - col
                w, beta = slopes[member, k] * weights[0, k], slopes[member, k] * weights[1, k]
                w_row += w
                beta_row += beta
                w_right += w * right
                beta_right += beta * right
            w_down += w_row * (places[0, member] - row)
            beta_down += beta_row * (places[0, member] - row)
            w_all += w_row
            beta_all += beta_row
        for kind in range(2):
            on_w = strength * vectors[1, member] if kind == 0 else -2 * strength * vectors[0, member]
            on_beta = strength * vectors[0, member] if kind == 0 else spread(0.0)
            down, right = on_w * w_down + on_beta * beta_down, on_w * w_right + on_beta * beta_right
            blur = sharpening * (on_w * w_all + on_beta * beta_all)
            changes[kind, DT] -= cos * down + sin * right
            changes[kind, DS] += sin * down - cos * right
            changes[kind, ALPHA] += places[2, member] * right - places[3, member] * down
            changes[kind, DR] -= (1 / scale) * (places[2, member] * down + places[3, member] * right + blur)


@helper
def evaluate(
    blocks: Blocks,
    whitening: np.ndarray,
    parameters: np.ndarray,
    hurst: float,
    blur_px: tuple[float, float],
    robust: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Log-likelihood, score, and Fisher information given the values that each pixel is predicted from.

    If `robust`, the geometry is scored by the errors alone, and not by how their variance changes between whole and
    half pixels. That change depends on detail finer than a pixel, which the model only guesses for a real sensor.
    """
    gain, scale = parameters[GAIN], parameters[DR]
    shrink = scale ** (-2 * hurst)  # from the moving image's unit of distance to the reference's
    blur_squared = 0.5 * (blur_px[0] ** 2 + (blur_px[1] / scale) ** 2)
    places, vectors, weights = lane_matrix(4, MEMBERS), lane_matrix(3, MEMBERS), lane_matrix(2, SQUARE)
    cross, slopes = lane_matrix(MEMBERS, SQUARE), lane_matrix(MEMBERS, SQUARE)
    factor, parts = lane_matrix(NEIGHBOURS, NEIGHBOURS), lane_matrix(2, NEIGHBOURS * NEIGHBOURS)
    changes, sums = lane_matrix(2, PARAMETERS), lane_matrix(PARAMETERS + 1, PARAMETERS)
    w, beta, predicted = vectors[0, 1:], vectors[1, 1:], vectors[2, 1:]
    log_likelihood = spread(0.0)
    for p in range(PARAMETERS + 1):
        for q in range(PARAMETERS):
            sums[p, q] = spread(0.0)

    for group in range((blocks.number + WIDTH - 1) // WIDTH):
        members, used = blocks.members[group], blocks.corners[group, 2]
        for k in range(MEMBERS):
            down, right = to_reference(members[DOWN, k], members[RIGHT, k], parameters)
            places[0, k], places[1, k] = down - blocks.corners[group, 0], right - blocks.corners[group, 1]
            places[2, k], places[3, k] = down, right
        _cross_covariance(places, hurst, blur_squared, whitening, cross, slopes)

        # The moving differences given the square: what the ground leaves unexplained, their own fBm, and noise.
        for i in range(NEIGHBOURS):
            predicted[i] = _dot(cross, i + 1, blocks.whitened, group)
            beta[i] = members[VALUE, i + 1] - members[VALUE, 0] - gain * predicted[i]
            w[i] = spread(1.0 if i == _LAST else 0.0)
            for j in range(i + 1):
                own = blocks.own[group, i * NEIGHBOURS + j]
                unexplained = shrink * own - _dot(cross, i + 1, cross, j + 1)
                noise = members[PRESENT, i + 1] * members[PRESENT, j + 1] * (2.0 if i == j else 1.0)
                parts[0, i * NEIGHBOURS + j] = parts[0, j * NEIGHBOURS + i] = unexplained
                parts[1, i * NEIGHBOURS + j] = parts[1, j * NEIGHBOURS + i] = noise
                factor[i, j] = gain**2 * unexplained + parameters[OWN_VARIANCE] * own + parameters[NOISE] * noise
            factor[i, i] += 1.0 - members[PRESENT, i + 1]
        factorise(factor, NEIGHBOURS)
        solve_upper(factor, w, NEIGHBOURS)
        solve_lower(factor, beta, NEIGHBOURS)
        error, beta[_LAST] = beta[_LAST], spread(0.0)
        solve_upper(factor, beta, NEIGHBOURS)
        log_likelihood += used * (math.log(2) * log2(factor[_LAST, _LAST]) - 0.5 * error * error)

        vectors[0, 0] = vectors[1, 0] = explained = spread(0.0)
        for i in range(NEIGHBOURS):
            vectors[0, 0] -= w[i]
            vectors[1, 0] -= beta[i]
            explained += w[i] * predicted[i]
        _reference_weights(cross, vectors, blocks.whitened[group], gain, whitening, weights)
        _geometry_changes(places, slopes, vectors, weights, parameters, hurst, blur_px[1], changes)
        mixed, square = _forms(parts, 0, vectors)
        changes[0, GAIN], changes[1, GAIN] = -2 * gain * mixed - explained, 2 * gain * square
        mixed, square = _forms(parts, 1, vectors)
        changes[0, NOISE], changes[1, NOISE] = -1.0 * mixed, square
        mixed, square = _forms(blocks.own, group, vectors)
        changes[0, OWN_VARIANCE], changes[1, OWN_VARIANCE] = -1.0 * mixed, square
        changes[0, DR] += 2 * hurst * gain**2 * shrink / scale * mixed
        changes[1, DR] -= 2 * hurst * gain**2 * shrink / scale * square

        for p in range(PARAMETERS):
            if robust and p < GAIN:
                changes[1, p] = spread(0.0)
            of_error, of_variance = used * changes[0, p], 0.5 * used * changes[1, p]
            sums[PARAMETERS, p] += of_variance * (error * error - 1.0) - of_error * error
            for q in range(p + 1):
                sums[p, q] += of_error * changes[0, q] + of_variance * changes[1, q]

    score, information = np.empty(PARAMETERS), np.empty((PARAMETERS, PARAMETERS))
    for p in range(PARAMETERS):
        score[p] = total(sums[PARAMETERS, p])
        for q in range(p + 1):
            information[p, q] = information[q, p] = total(sums[p, q])
    return total(log_likelihood), score, information

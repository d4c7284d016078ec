"""The public calls on one pair of fragments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fbmreg.errors import InputError, RegistrationError
from fbmreg.estimators.pair import (
    RADIANS,
    FragmentFit,
    FragmentPair,
    Rst,
    Search,
    as_rst,
    centred_coordinates,
)
from fbmreg.estimators.registry import estimator_named

_SMALLEST_SIDE = 7
_MOST_DENSE_PIXELS = 5000  # eight derivatives of this size squared take 1.6 GB


def match_fragment(
    reference: ArrayLike,
    moving: ArrayLike,
    start: Sequence[float] = (0, 0, 0, 1),
    noise_std: float | Sequence[float] = (1, 1),
    method: str = "mlfbm",
    blur_px: float | Sequence[float] = 0,
) -> FragmentFit:
    """Estimate the shift, rotation and scale between two small fragments, and bound their error.

    Args:
        reference: 2-D pixels, NaN or masked where missing. It should reach about four pixels beyond `moving`.
        moving: The same for the other image. The paper's sizes are 23×23 and 15×15.
        start: (Δt down, Δs right, α in degrees, Δr) of Eq. 1, from reference to moving pixels, about the
            fragments' centres. The shift may be about 1.5 px off.
        noise_std: Standard deviation of the (reference, moving) noise, in the units of their values.
        method: "mlfbm", or "mlfbm-exact" for the dense likelihood. Or "edges", for unlike sensors, which
            finds the shift alone and needs fragments of 30 pixels or more. Or a baseline, which has no bound and
            uses neither noise nor blur: "ssd", "ncc", "ncc-laplacian", "mi", "ngf", "lsm" or "phase".
        blur_px: The sensors' blur c in each one's own pixels, one number or (reference, moving). 0 is the paper's
            model; 1 to 1.6 suits real images.

    Returns:
        The geometry that maximises the likelihood of Eq. 4, the bound of Eq. 6 on its error, and the fitted texture.

    Raises:
        InputError: An argument is out of range.
        RegistrationError: The fragments are flat, or share too few pixels.
    """
    estimator = estimator_named(method)
    first, second = _fragment("reference", reference), _fragment("moving", moving)
    if estimator.traits.is_dense:
        _check_dense_size(first.size + second.size)
    noise = _pair("noise_std", noise_std)
    coordinates = centred_coordinates(second.shape)
    pair = FragmentPair(first, second, coordinates, (noise[0] ** 2, noise[1] ** 2), _pair("blur_px", blur_px))
    fit = estimator.fit(pair, Search(_geometry("start", start)))
    if fit is None:
        raise RegistrationError("the fragments are flat or share too few valid pixels; check them and `start`")
    return fit


def crlb(
    amplitude: float | Sequence[float] = (5, 5),
    hurst: float = 0.65,
    correlation: float = 0.95,
    rst: Sequence[float] = (0, 0, 0, 1),
    noise_std: float | Sequence[float] = (1, 1),
    sizes: Sequence[int] = (23, 15),
    blur_px: float | Sequence[float] = 0,
) -> Rst:
    """The Cramér–Rao bound (Eq. 6 and 7) on the error of a match, with all eight parameters unknown.

    Args:
        amplitude: σ of the (reference, moving) fBm at a distance of one pixel, in the units of their values.
        hurst: The Hurst exponent, between 0 and 1.
        correlation: Between the two textures, from −1 to 1.
        rst: The true (Δt down, Δs right, α in degrees, Δr) of Eq. 1.
        noise_std: Standard deviation of the (reference, moving) noise, above 0.
        sizes: The sides of the two square fragments, in pixels.
        blur_px: The sensors' blur c, as in `match_fragment`.

    Returns:
        The least standard deviations of (Δt, Δs, α, Δr), in pixels, pixels, degrees and as a ratio. They are infinite
        if the textures are uncorrelated.

    Raises:
        InputError: An argument is out of range.
    """
    from fbmreg.estimators.mlfbm.dense import DT, DenseModel

    amplitudes, noise, sides = _pair("amplitude", amplitude), _pair("noise_std", noise_std), _pair("sizes", sizes)
    if not 0 < hurst < 1 or not -1 <= correlation <= 1:
        raise InputError(f"hurst must lie between 0 and 1, and correlation from -1 to 1; got {hurst}, {correlation}")
    if min(noise) == 0 or any(side < 3 or side % 1 for side in sides):
        raise InputError(f"noise_std must be above 0, and sizes whole and at least 3; got {noise_std}, {sizes}")
    _check_dense_size(sides[0] ** 2 + sides[1] ** 2)
    geometry = np.array(_geometry("rst", rst)) * RADIANS
    if correlation * min(amplitudes) == 0:
        return as_rst(np.full(4, np.inf))
    first, second = (centred_coordinates((int(side), int(side))).reshape(2, -1) for side in sides)
    model = DenseModel(first, second, (noise[0] ** 2, noise[1] ** 2), _pair("blur_px", blur_px))
    information = model.information(np.array([*amplitudes, hurst, correlation, *geometry]))
    return as_rst(np.sqrt(np.diag(np.linalg.inv(information))[DT:]) / RADIANS)


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        return np.array(np.ma.asarray(values, np.float64).filled(np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def _fragment(name: str, values: ArrayLike) -> np.ndarray:
    array = _numbers(name, values)
    if array.ndim != 2 or min(array.shape) < _SMALLEST_SIDE:
        raise InputError(f"{name} must be a 2-D array at least {_SMALLEST_SIDE} pixels a side; got shape {array.shape}")
    array[np.isinf(array)] = np.nan
    return array


def _pair(name: str, value: float | Sequence[float]) -> tuple[float, float]:
    array = _numbers(name, value)
    if array.shape not in ((), (2,)) or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} must be one or two finite numbers, not negative; got {value}")
    return float(array.flat[0]), float(array.flat[-1])


def _geometry(name: str, value: Sequence[float]) -> Rst:
    array = _numbers(name, value)
    if array.shape != (4,) or not np.isfinite(array).all() or array[3] <= 0:
        raise InputError(f"{name} must be four finite numbers (dt, ds, alpha, dr), with dr above 0; got {value}")
    return as_rst(array)


def _check_dense_size(pixels: float) -> None:
    if pixels > _MOST_DENSE_PIXELS:
        raise InputError(
            f"the dense model takes {_MOST_DENSE_PIXELS} pixels in all, not {pixels:.0f}; use smaller fragments"
        )

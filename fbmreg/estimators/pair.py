"""What every estimator takes and returns. Geometry is in the paper's convention (Eq. 1)."""

from dataclasses import dataclass

import numpy as np

Rst = tuple[float, float, float, float]  # (Δt, Δs, α, Δr) of Eq. 1

# The blur c whose spectrum falls across the Nyquist frequency as a Gaussian blur of half a pixel does (c = 2πσ²).
DEFAULT_BLUR_PX = 1.6


@dataclass(frozen=True)
class FragmentPair:
    """Two fragments, as float64 with NaN for missing pixels. Pairs of values are (reference, moving)."""

    reference: np.ndarray
    moving: np.ndarray
    coordinates: np.ndarray  # (2, rows, cols): each moving pixel's (u, v), down and right of the fragment's origin
    noise_variance: tuple[float, float]
    blur_px: tuple[float, float]  # in units of (t, s) and of (u, v)


@dataclass(frozen=True)
class Search:
    """Where an estimator starts, how far it looks, and which parameters it frees."""

    start: Rst  # α in degrees
    radius_px: float = 1.5  # the farthest start; the peak draws from about half a pixel beyond
    shift_only: bool = False
    nine: bool = False  # the nine starts of §4.4, one pixel apart, in place of screened ones


@dataclass(frozen=True)
class FragmentFit:
    """The geometry of a fragment pair, the bound on its error, and the texture that was fitted with it.

    Attributes:
        hurst: The Hurst exponent H that both textures share.
        correlation: The correlation k between the textures, from −1 to 1.
    """

    rst: Rst
    """(Δt down, Δs right, α in degrees, Δr), from reference to moving pixels, about the fragments' centres."""
    covariance: np.ndarray
    """The 4×4 bound on the covariance of `rst`. Zero for a parameter that was held fixed."""
    amplitude: tuple[float, float]
    """σ of the reference's and the moving fragment's fBm, at a distance of one of its own pixels."""
    hurst: float
    correlation: float
    significance: float
    """The correlation in units of its standard error. Unrelated fragments reach 3 to 4 by chance."""
    is_bound: bool = True
    """False for the baselines. They have no model: `covariance` comes from their residuals, `amplitude` and
    `correlation` are those of the unit increments, and `hurst` is NaN."""

    @property
    def std(self) -> Rst:
        """The bound on the standard deviation of each of `rst`."""
        return as_rst(np.sqrt(np.diag(self.covariance)))


@dataclass(frozen=True)
class PairStack:
    """Pairs of one size, each with its own start. The fields are those of `FragmentPair`, with one more axis first."""

    reference: np.ndarray
    moving: np.ndarray
    coordinates: np.ndarray
    noise_variance: np.ndarray
    blur_px: tuple[float, float]
    starts: np.ndarray  # in place of the search's


# A `FragmentFit` as a row, which is NaN where there is none.
_NUMBERS = [(name, float) for name in ("hurst", "correlation", "significance")]
FIT = np.dtype([("rst", float, 4), ("covariance", float, (4, 4)), ("amplitude", float, 2), *_NUMBERS])


def as_rst(values: np.ndarray) -> Rst:
    return float(values[0]), float(values[1]), float(values[2]), float(values[3])


RADIANS = np.array([1, 1, np.pi / 180, 1])  # times a geometry in degrees


def centred_coordinates(shape: tuple[int, ...]) -> np.ndarray:
    """(down, right) of each pixel from the centre of a fragment."""
    return np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2


def increment_std(image: np.ndarray) -> float:
    """Eq. 8."""
    increments = np.concatenate([np.diff(image, axis=axis).ravel() for axis in (0, 1)])
    increments = increments[np.isfinite(increments)]
    return float(np.sqrt(np.mean(increments**2))) if increments.size else 0.0

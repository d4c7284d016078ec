"""How unlike the moving fragment a resampled reference is, and the slope of that by each resampled pixel.

A measure is made from the moving fragment, the reference as it is resampled at the start, and where both are valid.
Elsewhere their values are finite, and count for nothing. The constants come from a coarse search for the least
error, on simulated and real fragments.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]
Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], Cost]

_LAPLACIAN = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])
_GRADIENT = np.array([[[0.0, 0, 0], [0, -1, -1], [0, 1, 1]], [[0, 0, 0], [0, -1, 1], [0, -1, 1]]])
_EDGE = 1.0  # NGF's η, in RMS gradients
_PARZEN_WIDTH = 0.18  # in standard deviations
_BINS = np.arange(-4.5, 4.5, _PARZEN_WIDTH)
_PASSBAND = 0.55  # cycles a pixel; aliasing spoils the phases beyond
_FAINT = 1.0  # a frequency under this share of the median amplitude has no phase to speak of
_TAPER = 0.35  # share of the side over which the window falls
_TINY = 1e-12


def ssd(moving: np.ndarray, start: np.ndarray, valid: np.ndarray) -> Cost:
    """The squared differences. Each fragment's mean is taken off, as the paper's simulated ones share their level."""
    target = _centred(moving, valid)
    energy = np.sum(target**2) + _TINY

    def cost(warped: np.ndarray) -> tuple[float, np.ndarray]:
        difference = _centred(warped, valid) - target
        return np.sum(difference**2) / energy, 2 * difference / energy

    return cost


def ncc(moving: np.ndarray, start: np.ndarray, valid: np.ndarray) -> Cost:
    """log(1 − r²), which is also what least squares leaves with a free gain and offset."""
    target = _centred(moving, valid)
    target /= np.sqrt(np.sum(target**2) + _TINY)

    def cost(warped: np.ndarray) -> tuple[float, np.ndarray]:
        centred = _centred(warped, valid)
        gain = np.sum(centred * target) / (np.sum(centred**2) + _TINY)
        residual = target - gain * centred
        left = np.sum(residual**2) + 1e-6
        return np.log(left), -2 * gain * residual / left

    return cost


def ncc_laplacian(moving: np.ndarray, start: np.ndarray, valid: np.ndarray) -> Cost:
    inner = ndimage.binary_erosion(valid, _LAPLACIAN != 0)
    of_laplacians = ncc(_filtered(moving, _LAPLACIAN), start, inner)

    def cost(warped: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = of_laplacians(_filtered(warped, _LAPLACIAN))
        return value, _spread_back(slope, _LAPLACIAN)

    return cost


def ngf(moving: np.ndarray, start: np.ndarray, valid: np.ndarray) -> Cost:
    """Normalised gradient fields (Haber and Modersitzki): the squared cosine between the two gradients, negated."""
    inner = ndimage.binary_erosion(valid, _GRADIENT[0] != 0)
    count = max(inner.sum(), 1)

    def gradients(image: np.ndarray) -> np.ndarray:
        return np.array([_filtered(image, kernel) for kernel in _GRADIENT]) * inner

    def softened(field: np.ndarray) -> np.ndarray:
        """η follows the image as it is resampled: a fixed one would reward any scale that steepens the gradients."""
        return np.sum(field**2, 0) + _EDGE**2 * np.sum(field**2) / count + _TINY

    theirs = gradients(moving) / np.sqrt(softened(gradients(moving)))

    def cost(warped: np.ndarray) -> tuple[float, np.ndarray]:
        ours = gradients(warped)
        along = np.sum(ours * theirs, 0)
        share = along / softened(ours)
        slopes = -2 * (share * theirs - (share**2 + _EDGE**2 * np.sum(share**2) / count) * ours) / count
        return -np.sum(along * share) / count, np.add(*map(_spread_back, slopes, _GRADIENT))

    return cost


def mi(moving: np.ndarray, start: np.ndarray, valid: np.ndarray) -> Cost:
    """Mutual information, negated, of a joint density from Gaussian Parzen windows."""
    theirs = _parzen(_standardised(moving[valid]))[0]

    def cost(warped: np.ndarray) -> tuple[float, np.ndarray]:
        values = _standardised(warped[valid])
        ours, slopes = _parzen(values)
        joint = ours.T @ theirs / len(ours) + _TINY
        surprise = np.log(joint / joint.sum(1, keepdims=True) / joint.sum(0))
        slope, by_value = np.zeros(valid.shape), -np.sum(slopes * (theirs @ surprise.T), 1) / len(ours)
        spread = warped[valid].std() + _TINY
        slope[valid] = (by_value - by_value.mean() - values * np.mean(values * by_value)) / spread
        return -np.sum(joint * surprise), slope

    return cost


def phase(moving: np.ndarray, start: np.ndarray, valid: np.ndarray) -> Cost:
    """Phase correlation at no further shift, squared and negated.

    Resampling until the peak lies at zero spares it the bias of a fixed window, and of a curve fitted to the peak.
    """
    from scipy.signal.windows import tukey

    window = np.outer(*(tukey(side + 2, _TAPER)[1:-1] for side in valid.shape)) * valid
    radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, valid.shape), indexing="ij"))
    passed = (radius > 0) & (radius < _PASSBAND)

    def spectrum(image: np.ndarray) -> np.ndarray:
        return fft.fft2(_centred(image, valid) * window)

    def faint(image: np.ndarray) -> float:
        return (_FAINT * np.median(np.abs(spectrum(image)[passed]))) ** 2 + _TINY

    theirs, detail = spectrum(moving), passed * radius**3
    # The floor follows the fine detail of the image as it is resampled, as NGF's η does.
    detail *= faint(start) / (np.sum(detail * np.abs(spectrum(start)) ** 2) + _TINY)
    theirs *= passed / passed.sum() / np.sqrt(np.abs(theirs) ** 2 + faint(moving))

    def cost(warped: np.ndarray) -> tuple[float, np.ndarray]:
        ours = spectrum(warped)
        size = np.sqrt(np.abs(ours) ** 2 + np.sum(detail * np.abs(ours) ** 2) + _TINY)
        agreement = (ours * theirs.conj()).real / size
        share = agreement / size**2
        slope = fft.ifft2(theirs / size - ours * (share + detail * share.sum()), norm="forward").real
        return -(agreement.sum() ** 2), -2 * agreement.sum() * _centred(slope * window, valid)

    return cost


def _centred(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return (image - np.sum(image * valid) / max(valid.sum(), 1)) * valid


def _filtered(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return ndimage.correlate(image, kernel, mode="constant")


def _spread_back(slope: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """From the slope by each filtered pixel to that by each pixel before the filter."""
    return ndimage.convolve(slope, kernel, mode="constant")


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + _TINY)


def _parzen(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's share in each bin, and the slope of that."""
    gaps = (_BINS - values[:, None]) / _PARZEN_WIDTH
    shares = np.exp(0.5 * (np.min(gaps**2, 1, keepdims=True) - gaps**2))
    shares /= shares.sum(1, keepdims=True)
    return shares, shares * (gaps - np.sum(shares * gaps, 1, keepdims=True)) / _PARZEN_WIDTH

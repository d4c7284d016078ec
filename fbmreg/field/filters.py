"""The filters that turn MLfBm's likelihood into a sum over pixels.

Each image is blurred fBm plus noise (Eq. 2 and 10). What its pixels alias moves in another way than the ground does, so
that counts as noise too. For two such images with a coherence γ(f), the score of a shift weights their cross-spectrum
by γ / (1 − γ²) over the root of their two spectra (Knapp and Carter, 1976). Each image gets the root of that weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, kv

BANDS = (0.08, 0.2), (0.3, 0.42)  # of broad and of fine detail, in cycles a pixel
RADIUS = 3  # pixels of a filter on each side of its middle
DERIVATIVE = (3 / 4, -3 / 20, 1 / 60)  # weights of the central differences over 1, 2 and 3 pixels

_FREQUENCIES = np.array(np.meshgrid(*[np.fft.fftfreq(16)] * 2))  # along columns and rows, in cycles a pixel


@dataclass(frozen=True)
class Texture:
    """One image as MLfBm models it, in its own pixels and values.

    Attributes:
        hurst: The Hurst exponent H.
        amplitude: σ of its fBm.
        blur_px: The sensor's blur c.
        noise_variance: Of Eq. 10, at the image's usual level.
    """

    hurst: float
    amplitude: float
    blur_px: float
    noise_variance: float

    def ground_spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The Fourier transform of the covariance −σ²(d² + c²)^H / 2, at frequencies (2, ...) in cycles a pixel."""
        angular = 2 * np.pi * np.maximum(np.hypot(*frequencies), 1e-4)
        order = self.hurst + 1
        scale = self.amplitude**2 * np.pi * 2**order * self.hurst / gamma(1 - self.hurst)
        return scale * (self.blur_px / angular) ** order * kv(order, self.blur_px * angular)

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """Of its pixels, at frequencies (2, rows, cols): the ground, the aliases of the ground, and the noise."""
        aliases = np.array(list(np.ndindex(3, 3))) - 1
        return self.ground_spectrum(frequencies[..., None] + aliases.T[:, None, None]).sum(-1) + self.noise_variance


class Correlation(NamedTuple):
    """The size of the correlation k between two textures, at the two `BANDS`. Fine detail often changes most."""

    broad: float
    fine: float

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """It falls as a Gaussian does, through the two. The frequencies are (2, ...)."""
        low, high = np.mean(BANDS, 1) ** 2
        share = np.maximum(np.sum(frequencies**2, 0) - low, 0) / (high - low)
        return self.broad * min(self.fine / self.broad, 1) ** share


@dataclass(frozen=True)
class Filters:
    """What whitens one band of a pair, and what the model says of the result.

    Attributes:
        reference: The reference's kernel, a square of 2 × `RADIUS` + 1. Its usual texture comes out with variance 1.
        moving: The same for the moving image.
        response: The true slope of the whitened images, over that which `DERIVATIVE` finds.
        worth: What a whitened pixel counts for in the information, as its neighbours are still a little correlated.
    """

    reference: np.ndarray
    moving: np.ndarray
    response: float
    worth: float

    @classmethod
    def of(cls, reference: Texture, moving: Texture, correlation: Correlation, moving_px: float = 1.0) -> Filters:
        """From the model of a pair.

        Args:
            reference: The reference's texture.
            moving: The moving image's.
            correlation: Between the two textures, above 0 and under 1.
            moving_px: The side of a moving pixel, in reference pixels.
        """
        reference_kernel, power = _filter(reference, moving, correlation, moving_px)
        angular = 2 * np.pi * _FREQUENCIES[0]
        found = 2 * sum(weight * np.sin(step * angular) for step, weight in enumerate(DERIVATIVE, 1))
        response = np.sum(power * found * angular) / np.sum(power * found**2)
        worth = np.sum(power * found**2) / np.sum(power**2 * found**2)
        moving_kernel = _filter(moving, reference, correlation, 1 / moving_px)[0]
        return cls(reference_kernel, moving_kernel, float(response), float(worth))


def _filter(own: Texture, other: Texture, correlation: Correlation, other_px: float) -> tuple[np.ndarray, np.ndarray]:
    """One image's kernel, and the spectrum that this leaves of it, with a mean of 1."""
    spectrum = own.spectrum(_FREQUENCIES)
    own_share = own.ground_spectrum(_FREQUENCIES) / spectrum
    other_share = other.ground_spectrum(_FREQUENCIES * other_px) / other.spectrum(_FREQUENCIES * other_px)
    coherence = correlation.at(_FREQUENCIES) * np.sqrt(own_share * other_share)
    gains = np.sqrt(coherence / (1 - coherence**2) / spectrum)
    near = np.arange(-RADIUS, RADIUS + 1)
    kernel = np.fft.ifft2(gains).real[near[:, None], near]
    kernel -= kernel.mean()  # which makes it blind to the image's level
    power = np.abs(np.fft.fft2(kernel, spectrum.shape)) ** 2 * spectrum
    power[0, 0] = 0
    return (kernel / np.sqrt(power.mean())).astype(np.float32), power / power.mean()

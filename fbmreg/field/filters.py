"""The filters that turn MLfBm's likelihood into a sum over pixels.

Each image is blurred fBm plus noise (Eq. 2 and 10). What its pixels alias moves in another way than the ground does, so
that counts as noise too. For two such images with a coherence γ(f), the score of a shift weights their cross-spectrum
by γ / (1 − γ²) over the root of their two spectra (Knapp and Carter, 1976). Each image gets the root of that weight.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, kv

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
        """Of its pixels: the ground, the aliases of the ground, and the noise."""
        aliases = np.array(list(np.ndindex(3, 3))) - 1
        return sum(self.ground_spectrum((frequencies.T + each).T) for each in aliases) + self.noise_variance


@dataclass(frozen=True)
class Filters:
    """What whitens one band of a pair, and what the model says of the result.

    Attributes:
        reference: The reference's kernel, a square of 2 × `RADIUS` + 1. Its usual texture comes out with variance 1.
        moving: The same for the moving image.
        response: How much a shift changes the whitened moving image, over what the gain and `DERIVATIVE` say.
        independence: What a whitened pixel is worth as a sample, from 0 to 1, as neighbours are still correlated.
    """

    reference: np.ndarray
    moving: np.ndarray
    response: float
    independence: float

    @classmethod
    def of(cls, reference: Texture, moving: Texture, correlation: float, moving_px: float = 1.0) -> Filters:
        """From the model of a pair.

        Args:
            reference: The reference's texture.
            moving: The moving image's.
            correlation: The size of the correlation k between the two textures, from 0 to 1.
            moving_px: The side of a moving pixel, in reference pixels.
        """
        kernels = []
        powers = []
        coherences = []
        for own, other, ratio in ((reference, moving, moving_px), (moving, reference, 1 / moving_px)):
            spectrum = own.spectrum(_FREQUENCIES)
            own_share = own.ground_spectrum(_FREQUENCIES) / spectrum
            other_share = other.ground_spectrum(_FREQUENCIES * ratio) / other.spectrum(_FREQUENCIES * ratio)
            coherence = correlation * np.sqrt(own_share * other_share)
            power = coherence / (1 - np.minimum(coherence, 0.99) ** 2)
            coherences.append(coherence)
            powers.append(power / power.mean())
            kernels.append(_kernel(np.sqrt(powers[-1] / spectrum)))
        angular = 2 * np.pi * _FREQUENCIES[0]
        found = 2 * sum(weight * np.sin(step * angular) for step, weight in enumerate(DERIVATIVE, 1))
        slopes = powers[0] * found**2
        response = np.sum(powers[0] * coherences[0] * found * angular) / slopes.sum() / np.mean(powers[0] * coherences[0])
        independence = slopes.sum() / np.sum(slopes * powers[0])
        return cls(kernels[0], kernels[1], float(response), float(min(independence, 1)))


def _kernel(gains: np.ndarray) -> np.ndarray:
    """The middle of a frequency response's kernel, made blind to the level of the image."""
    middle = len(gains) // 2
    near = slice(middle - RADIUS, middle + RADIUS + 1)
    kernel = np.fft.fftshift(np.fft.ifft2(gains).real)[near, near]
    return (kernel - kernel.mean()).astype(np.float32)

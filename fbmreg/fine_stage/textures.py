"""The texture of a pair as a whole, which the dense score takes its filters from."""

import cv2
import numpy as np

from fbmreg.estimators.mlfbm import texture
from fbmreg.estimators.pair import DEFAULT_BLUR_PX
from fbmreg.field.filters import BANDS, Correlation, Texture
from fbmreg.fine_stage.matching import Matcher
from fbmreg.fine_stage.noise import Noise
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres, to_index
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.tiepoints import TiePoints

_PATCHES, _SIDE = 100, 16
_TAPER = np.outer(*[np.hanning(_SIDE + 2)[1:-1]] * 2)
_CORRELATIONS = (0.05, 0.85)  # a higher one would leave the filters little but the broad shapes
_USUAL = Correlation(0.7, 0.7)  # where no fragment says


def textures_of(matcher: Matcher, reference: np.ndarray, moving: np.ndarray) -> tuple[Texture, Texture]:
    """The usual texture of the reference and of the moving image, as they are matched.

    Args:
        matcher: With the two images, their noise and their blur.
        reference: (2, n): where to sample the reference, in its own pixels.
        moving: (2, n): the same for the moving image.
    """
    # The spectrum of fBm without blur has no finite sum of aliases.
    blurs = matcher.blur_px if all(matcher.blur_px) else (DEFAULT_BLUR_PX, DEFAULT_BLUR_PX)
    return (
        _texture(matcher.pair.reference, reference, matcher.noise[0], blurs[0]),
        _texture(matcher.pair.moving, moving, matcher.noise[1], blurs[1]),
    )


def correlation_of(
    pair: CommonResolution, mapping: Mapping, fragments: TiePoints, textures: tuple[Texture, Texture]
) -> Correlation:
    """From the coherence of the two images around some fragments, less what their noise and their aliases explain.

    Args:
        pair: The two images.
        mapping: That the fragments were matched from.
        fragments: Those that matched.
        textures: Of the reference and of the moving image.
    """
    spectra = np.zeros((3, _SIDE, _SIDE))
    some = fragments[:: 1 + len(fragments) // (_PATCHES // 2)]
    corners = pair.moving.from_image(some.moving).round() - (_SIDE // 2 + 1)
    pixels = corners[..., None, None] + centres(Box(0, 0, _SIDE + 2, _SIDE + 2))[:, None]
    shifts = (some.reference - mapping.forward(some.moving)) / pair.reference.factor
    positions = pair.forward(mapping)(pixels) + shifts[..., None, None]
    for own, there, sign in zip(
        pixels.swapaxes(0, 1), positions.swapaxes(0, 1), np.sign(some.correlation), strict=True
    ):
        window = Box.around(there, 6)
        theirs, ours = pair.reference.read(window), pair.moving.read(Box.around(own))
        if np.isfinite(there.sum() + theirs.sum() + ours.sum()):
            rows, cols = to_index(there, window).astype(np.float32)
            first, second = _spectrum(cv2.remap(theirs, cols, rows, cv2.INTER_LANCZOS4)), _spectrum(ours)
            spectra += sign * (first * second.conj()).real, np.abs(first) ** 2, np.abs(second) ** 2
    if not spectra[1:].all():
        return _USUAL
    frequencies = np.array(np.meshgrid(*[np.fft.fftfreq(_SIDE)] * 2))
    shares = np.sqrt(np.prod([each.ground_spectrum(frequencies) / each.spectrum(frequencies) for each in textures], 0))
    ratios = spectra[0] / np.sqrt(spectra[1] * spectra[2])
    bands = [(np.hypot(*frequencies) >= low) & (np.hypot(*frequencies) <= high) for low, high in BANDS]
    broad, fine = (np.clip(ratios[band].sum() / shares[band].sum(), *_CORRELATIONS) for band in bands)
    # The places that get most of the weight are more alike than the mean of all.
    return Correlation(float(np.sqrt(broad)), float(fine / np.sqrt(broad)))


def _spectrum(patch: np.ndarray) -> np.ndarray:
    """Of its Laplacian, which keeps the broad shapes from leaking into the fine detail. Each patch has one power."""
    spectrum = np.fft.fft2(cv2.Laplacian(patch.astype(float), -1)[1:-1, 1:-1] * _TAPER)
    return spectrum / (np.linalg.norm(spectrum) + 1e-300)


def _texture(view: View, positions: np.ndarray, noise: Noise, blur_px: float) -> Texture:
    known = positions[:, np.isfinite(positions[0])]
    middles = view.from_image(known[:, :: 1 + known.shape[1] // _PATCHES]).round()
    patches = np.array([view.read(Box.around(each, _SIDE / 2)) for each in middles.T], float).reshape(-1, _SIDE, _SIDE)
    patches = patches[np.isfinite(patches).any((1, 2))]
    variances = noise.variance(np.nanmean(patches, (1, 2)))
    fitted = texture.profile(patches, variances, blur_px)[0]
    if not (has_texture := np.isfinite(fitted[:, texture.HURST])).any():
        return Texture(0.5, 1.0, blur_px, 0.0)
    usual = np.median(fitted[has_texture], 0)
    amplitude = np.exp(usual[texture.LOG_VARIANCE] / 2)
    return Texture(float(usual[texture.HURST]), float(amplitude), blur_px, float(usual[texture.NOISE]))

"""The texture of a pair as a whole, which the dense score takes its filters from."""

import numpy as np

from fbmreg.estimators.mlfbm import texture
from fbmreg.estimators.pair import DEFAULT_BLUR_PX
from fbmreg.field.filters import Texture
from fbmreg.fine_stage.matching import Matcher
from fbmreg.fine_stage.noise import Noise
from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box

_PATCHES, _SIDE = 100, 16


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

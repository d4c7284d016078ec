"""Bringing the finer of two images to about the coarser one's pixel and blur.

Detail that only one image holds is noise to the match, and a fragment of fine pixels would span too few coarse
ones. What is left of the difference goes into the model as each image's own blur.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fbmreg.geometry.image import Image, View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.sensor.sampling import OWN_PIXELS, Sampling, Samplings, coarser_sample_px

# Nearest-neighbour resampling moves each sample by up to half a pixel. Over a fragment, about this much is left.
_MISPLACED_PX = 0.07
# Interpolation shifts the finest detail, alike everywhere. In samples: `scripts/benchmark pairs-disturbed`.
_INTERPOLATED = 0.006
_LEAST_UNEVEN_PX = 1.7  # which rounds up to two pixels
_LEAST_VARIANCE = 0.02  # of a blur that is worth applying, in square pixels of the view
_LEAST_WEIGHT = 0.9  # of the kernel on valid pixels; less would move the pixel's centre


@dataclass(frozen=True)
class Softened(View):
    """As a sensor with pixels `factor` times as large would see the image. Plain averages would alias more.

    If it `is_staggered`, its pixels lie half their side further down and to the right.
    """

    sampling: Sampling = OWN_PIXELS
    is_staggered: bool = False

    def to_image(self, points: np.ndarray) -> np.ndarray:
        return super().to_image(points + 0.5 if self.is_staggered else points)

    def from_image(self, points: np.ndarray) -> np.ndarray:
        return super().from_image(points) - 0.5 if self.is_staggered else super().from_image(points)

    @property
    def blur(self) -> float:
        """How much more blurred this view is than a sensor with its pixels would be. It is 1 or a little more."""
        return max(self.sampling.pixels / self.factor, 1)

    @property
    def is_blurred(self) -> bool:
        """Whether it holds detail that its pixels cannot, which is blurred away before they are averaged."""
        return self._variance >= _LEAST_VARIANCE * self.factor**2

    @property
    def _variance(self) -> float:
        # With the average that follows, this takes a blur of half a sample to half a pixel of the view. Repeated
        # pixels that do not fill the view's evenly get the whole blur, which hides the steps between them.
        return (self.factor**2 - (1 if self.sampling.is_uneven else self.sampling.pixels) ** 2) / 6

    def read(self, box: Box) -> np.ndarray:
        if not ((self.is_blurred or self.is_staggered) and box.area):
            return super().read(box)
        variance = max(self._variance, _LEAST_VARIANCE)
        margin = math.ceil(3 * math.sqrt(variance))
        whole, fraction = divmod(self.is_staggered * self.factor / 2, 1)
        kernel = np.exp(-((np.arange(-margin, margin + 1) - fraction) ** 2) / (2 * variance))
        kernel[0] *= not fraction  # it has no twin on the other side
        kernel /= kernel.sum()
        values = self.image.read(Box.around(super().to_image(np.reshape(box, (2, 2)).T) + whole, margin))
        layers = np.nan_to_num(values), np.isfinite(values).astype(np.float32)
        blurred = (cv2.sepFilter2D(each, -1, kernel, kernel)[margin:-margin, margin:-margin] for each in layers)
        summed, weight = (cv2.resize(each, box.shape[::-1], interpolation=cv2.INTER_AREA) for each in blurred)
        return summed / np.where(weight > _LEAST_WEIGHT, weight, np.nan)


def _misplaced(sampling: Sampling) -> float:
    if sampling.is_repeated:
        return _MISPLACED_PX * sampling.is_uneven
    return _INTERPOLATED * sampling.pixels if sampling.pixels > 1 else 0.0


def noise_gain(factor: int) -> float:
    """The share of the standard deviation of white noise that is left in a softened pixel."""
    return 1.0 if factor == 1 else 1 / math.sqrt(math.pi * (factor**2 - 1))  # of a Gaussian with that variance


@dataclass(frozen=True)
class CommonResolution:
    """Two images as they are matched: the finer one is softened to about the coarser one's pixel (§4.8).

    Attributes:
        reference: The reference at that resolution.
        moving: The moving image at that resolution.
        moving_px: The side of the moving image's own pixel, in the reference's own pixels.
    """

    reference: Softened
    moving: Softened
    moving_px: float

    @classmethod
    def of(
        cls, reference: Image, moving: Image, mapping: Mapping, samplings: Samplings = (OWN_PIXELS, OWN_PIXELS)
    ) -> CommonResolution:
        """The mapping gives the ratio of the two pixels, and `samplings` each image's true resolution."""
        size = mapping.pixel_size(moving.box.under(reference.box, mapping.inverse).middle)
        coarser = coarser_sample_px(samplings, size)
        # Only averaging hides the steps between unevenly repeated pixels, however few of them were repeated.
        coarser = max(coarser, _LEAST_UNEVEN_PX * max(samplings[0].is_uneven, samplings[1].is_uneven * size))
        first, second = (max(math.floor(ratio + 0.4), 1) for ratio in (coarser, coarser / size))
        theirs = Softened(reference, reference.box, first, samplings[0])
        return cls(theirs, Softened(moving, moving.box, second, samplings[1]), size)

    @property
    def staggered(self) -> CommonResolution | None:
        """The pair with the finer image's pixels laid half a pixel on; None if neither is finer than it is matched.

        Aliasing draws a match to where the two grids coincide. Between the two versions that pull has opposite signs,
        so it cancels if half of the fragments are matched in each.
        """
        role = max(("reference", "moving"), key=lambda role: getattr(self, role).factor)
        view = getattr(self, role)
        is_finer = view.is_blurred or (view.factor > 1 and not view.sampling.is_repeated)
        return replace(self, **{role: replace(view, is_staggered=True)}) if is_finer else None

    @property
    def pixel_px(self) -> float:
        """The side of the coarser image's true pixel, in the reference's own pixels."""
        return coarser_sample_px((self.reference.sampling, self.moving.sampling), self.moving_px)

    @property
    def misplacement_px(self) -> float:
        """The RMS error that enlarging the images left in any registration, in the reference's own pixels."""
        return math.hypot(_misplaced(self.reference.sampling), _misplaced(self.moving.sampling) * self.moving_px)

    @property
    def scale(self) -> float:
        """The side of a moving pixel in reference pixels, both as they are matched. It is near 1."""
        return self.moving_px * self.moving.factor / self.reference.factor

    def forward(self, mapping: Mapping) -> Transform:
        """The mapping from moving to reference pixels, both as they are matched."""
        return lambda points: self.reference.from_image(mapping.forward(self.moving.to_image(points)))

    def inverse(self, mapping: Mapping) -> Transform:
        """The inverse of `forward`."""
        return lambda points: self.moving.from_image(mapping.inverse(self.reference.to_image(points)))

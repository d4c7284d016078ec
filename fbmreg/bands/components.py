"""What the bands of two images share, as a few pairs of mixtures whose likelihoods can be added.

Bands share much of their texture, and much of its change. Canonical correlation (Hotelling, 1936) pairs a mixture of
the reference's bands with one of the moving image's, such that no pair is correlated with any other. Against one band,
that is the mixture which predicts it best.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.bands.channels import Channels, Mixture
from fbmreg.bands.comparison import usual_filters
from fbmreg.bands.grouping import without_levels
from fbmreg.field.filters import RADIUS
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box, Transform, centres, to_index
from fbmreg.geometry.warping.resampling import margin, resample
from fbmreg.sensor.resolution import CommonResolution, Softened

PATCH = 16  # the side of the patches that are compared, in pixels as they are matched

_MOST = 4  # components
_LEAST_VARIANCE = 1e-3  # of the largest; a mixture with less is the difference of two copies of a band
_LEAST_CORRELATION = 0.3  # below which hardly a fragment would match
_MOST_CORRELATION = 0.98  # interpolation alone leaves so much unexplained
_WORTH_MATCHING = 0.1  # the least share that a component must add to the information of those before it


class Component(NamedTuple):
    """A mixture of each image's bands."""

    reference: Image
    moving: Image


@dataclass(frozen=True)
class Components:
    """Of a pair.

    Attributes:
        pairs: From the most alike.
        lead: The two matched bands, without what the components do not hold, which is mostly noise.
        names: The bands that went into them, of the reference and of the moving image.
        frame_px: How far off the matched bands they may lie, as an RMS in reference pixels. Each is where its bands
            are, and those were only aligned so well.
    """

    pairs: Sequence[Component]
    lead: Component
    names: tuple[list[str], list[str]]
    frame_px: float


def shared_components(
    channels: tuple[Channels | None, Channels | None], pair: CommonResolution, middles: np.ndarray, forward: Transform
) -> Components | None:
    """Find the components of two images, in some patches of ground.

    Args:
        channels: The aligned ones of the reference and of the moving image, or None where its matched band is all.
        pair: The two matched bands.
        middles: (2, n): of the patches, in the moving image's own pixels.
        forward: From those pixels to the reference's, for points shaped (2, n, rows, cols).

    Returns:
        None if they would add little to what the two matched bands say.
    """
    sides = _Side(pair.reference, channels[0]), _Side(pair.moving, channels[1])
    theirs, ours = _detail(sides, middles, forward)
    by_chance = (math.sqrt(len(theirs)) + math.sqrt(len(ours))) / math.sqrt(ours.shape[1] / 2 + 1)  # the largest one
    own = _correlation(theirs[0], ours[0])
    if by_chance > _LEAST_CORRELATION or abs(own) > _MOST_CORRELATION:
        return None
    first, second = _decorrelating(theirs[1:]), _decorrelating(ours[1:])
    if not (first.size and second.size):
        return None
    left, correlations, right = np.linalg.svd(first @ theirs[1:] @ (second @ ours[1:]).T / ours.shape[1])
    information = _information(correlations)
    is_useful = (correlations > _LEAST_CORRELATION) & (information > _WORTH_MATCHING * information.cumsum())
    count = min(int(is_useful.sum()), _MOST)
    if information[:count].sum() <= (1 + 2 * _WORTH_MATCHING) * _information(own):
        return None
    weights = left.T[:count] @ first, right[:count] @ second

    def mixed(of_reference: np.ndarray, of_moving: np.ndarray) -> Component:
        return Component(sides[0].mixed(of_reference), sides[1].mixed(of_moving))

    pairs = list(map(mixed, *weights))
    leads = [(each @ detail[1:] @ detail[0]) @ each for each, detail in zip(weights, (theirs, ours), strict=True)]
    lead = mixed(*(each / ours.shape[1] for each in leads)) if count > 1 else pairs[0]
    shares = information[:count] / information[:count].sum()
    errors = [
        side.error_px(shares @ (each * (each @ detail[1:] @ detail[1:].T)) / detail.shape[1])
        for side, each, detail in zip(sides, weights, (theirs, ours), strict=True)
    ]
    return Components(pairs, lead, (sides[0].names, sides[1].names), math.hypot(errors[0], errors[1] * pair.moving_px))


@dataclass(frozen=True)
class _Side:
    """One image: its matched band as that is viewed, and its channels."""

    view: Softened
    channels: Channels | None

    @property
    def names(self) -> list[str]:
        if self.channels is None:
            return []
        indices = sorted(member.index for each in self.channels.channels for member in each.members)
        return [self.channels.scene.bands[index].name for index in indices]

    def mixed(self, weights: np.ndarray) -> Image:
        if self.channels is None:
            return self.view.image
        return self.channels.mixed(weights, mask=self.view.image)

    def error_px(self, shares: np.ndarray) -> float:
        """Of the position of a mixture whose detail has these shares of the channels'. They add up to 1."""
        covariance = self.channels and self.channels.covariance
        return 0.0 if covariance is None else math.sqrt(max(shares @ covariance @ shares, 0))

    def read(self, box: Box) -> np.ndarray:
        """(1 + channels, rows, cols): the matched band, and then what is to be mixed."""
        own = self.view.read(box)
        if self.channels is None:
            return np.array([own, own])
        stack = self.channels.stack
        if self.view.factor == 1:
            layers = stack.read(range(stack.count), box)
        else:
            layers = np.array(
                [replace(self.view, image=Mixture(stack, each)).read(box) for each in np.eye(stack.count)]
            )
        return np.concatenate([own[None], without_levels(layers, self.channels.scene)])


def _detail(sides: tuple[_Side, _Side], middles: np.ndarray, forward: Transform) -> list[np.ndarray]:
    """Of the reference and of the moving image, each (1 + channels, pixels), at the same places on the ground."""
    reference, moving = (side.view for side in sides)
    side = PATCH + 2 * RADIUS
    corners = (moving.from_image(middles) - side / 2).round()
    pixels = corners[..., None, None] + centres(Box(0, 0, side, side))[:, None]
    positions = reference.from_image(forward(moving.to_image(pixels)))
    theirs, ours = [], []
    for own, there in zip(pixels.swapaxes(0, 1), positions.swapaxes(0, 1), strict=True):
        if np.isfinite(there).all():
            window = Box.around(there, margin("lanczos", 1))
            values = sides[0].read(window)
            values, valid = resample(values, np.isfinite(values), to_index(there, window), "lanczos")
            theirs.append(np.where(valid, values, np.float32(np.nan)))
            ours.append(sides[1].read(Box.around(own)))
    if not ours:
        return [np.empty((2, 0))] * 2
    filtered = [_filtered(np.array(each)) for each in (theirs, ours)]
    is_shared = np.isfinite(filtered[0].sum(1) + filtered[1].sum(1))
    return [_evened(each, is_shared) for each in filtered]


def _filtered(patches: np.ndarray) -> np.ndarray:
    """The fine detail of (patches, layers, rows, cols), without their rims."""
    whole = cv2.filter2D(patches.reshape(-1, patches.shape[-1]).astype(float), -1, usual_filters().reference)
    return whole.reshape(patches.shape)[..., RADIUS:-RADIUS, RADIUS:-RADIUS]


def _evened(detail: np.ndarray, is_shared: np.ndarray) -> np.ndarray:
    """(layers, pixels). Every patch gets the same contrast, or a few bright edges would choose the mixtures."""
    detail = np.where(is_shared[:, None], detail, 0)
    powers = np.sum(detail**2, (2, 3)) / np.maximum(is_shared.sum((1, 2)), 1)[:, None]
    contrasts = np.sqrt(np.mean(powers / (powers.mean(0) + 1e-300), 1)) + 1e-6
    return (detail / contrasts[:, None, None, None]).swapaxes(0, 1)[:, is_shared]


def _decorrelating(samples: np.ndarray) -> np.ndarray:
    """(mixtures, layers): weights that leave samples (layers, n) with a variance of 1 and no correlation."""
    covariance = samples @ samples.T / samples.shape[1]
    sizes = np.sqrt(np.diag(covariance)) + 1e-150
    variances, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    is_kept = variances > _LEAST_VARIANCE * max(variances.max(), 1)
    return (directions[:, is_kept] / np.sqrt(variances[is_kept])).T / sizes


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def _information(correlations: np.ndarray | float) -> np.ndarray:
    """What a pixel tells of a shift, but for a factor that all pairs share."""
    squares = np.minimum(np.square(correlations), _MOST_CORRELATION**2)
    return squares / (1 - squares)

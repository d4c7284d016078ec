"""A raster's bands as a few channels, each the mean of some neighbouring bands; and mixtures of those."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fbmreg.bands.grouping import Group, Member
from fbmreg.geometry.band_offset import BandOffset
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box, centres, to_index
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.geometry.warping.resampling import margin, resample
from fbmreg.scenes.scene import Scene
from fbmreg.sensor.stripes import destripe

_CHANNELS = 16  # about so many are made of a cube
_CLEAN = 25  # the power of a channel's detail over that of its noise
_WHOLE_BYTES, _PART_BYTES = 110_000_000, 50_000_000  # that a stack may hold, if that is all of it and if it is not
_STRIPE_PIXELS = 130_000  # that show a mixture's stripes


class Stack:
    """Images on one grid. They are worked out together, a tile at a time, and kept for as long as there is room."""

    def __init__(self, box: Box, count: int, compute: Callable[[Box], np.ndarray]) -> None:
        """`compute` gives float32 values (count, rows, cols) of a box that lies inside."""
        self.box, self.count, self._lock = box, count, threading.Lock()
        is_whole = 4 * count * box.area < _WHOLE_BYTES
        self._side = 256 if is_whole else 128
        self._tile = lru_cache(None if is_whole else _PART_BYTES // (4 * count * self._side**2))(compute)

    def read(self, layers: Sequence[int] | np.ndarray, box: Box) -> np.ndarray:
        """(layers, rows, cols), with NaN beyond the edges."""
        result = np.full((len(layers), *box.shape), np.nan, np.float32)
        inside, side = box.within(self.box), self._side
        corner = inside.left // side * side, inside.top // side * side
        for start in Box(*corner, *inside[2:]).tiles(side, side) if inside.area else ():
            tile = Box(*start[:2], start.left + side, start.top + side).within(self.box)
            with self._lock:
                values = self._tile(tile)
            part = tile.within(box)
            result[:, *part.slices_in(box)] = values[layers, *part.slices_in(tile)]
        return result


@dataclass(frozen=True)
class Mixture:
    """An image that is a weighted sum of a stack's. It is missing wherever any of those is, or `mask` is."""

    stack: Stack
    weights: np.ndarray
    mask: Image | None = None

    @property
    def box(self) -> Box:
        return self.stack.box

    def read(self, box: Box) -> np.ndarray:
        layers = np.flatnonzero(self.weights)
        values = np.einsum("l,lrc->rc", self.weights[layers].astype(np.float32), self.stack.read(layers, box))
        if self.mask:
            values[np.isnan(self.mask.read(box))] = np.nan
        return values


@dataclass(frozen=True)
class Channel:
    """Some neighbouring members of a group. They are `good` if they show the ground well, and have no gaps."""

    group: Group
    members: Sequence[Member]
    is_good: bool


def _enough(members: Sequence[Member]) -> Sequence[Member]:
    """Some of them, evenly spread. Once their mean is nearly free of noise, more would only take longer to read."""
    squares = np.array([min(member.correlation**2, 0.99) for member in members])
    step = max(int(np.sum(squares / (1 - squares)) / _CLEAN), 1)
    return members[min(step, len(members)) // 2 :: step]


@dataclass(frozen=True)
class Channels:
    """Those of a scene, with a layer of the stack for each."""

    scene: Scene
    channels: Sequence[Channel]
    stack: Stack
    covariance: np.ndarray | None = None  # once they are aligned, of their errors of position, in square pixels

    @classmethod
    def of(cls, scene: Scene, groups: Sequence[Group]) -> Channels:
        """Of some of its groups. Nothing is read until it is asked for."""

        def is_good(member: Member) -> bool:
            band = scene.bands.get(member.index)
            is_own = member.index == scene.unmasked.index
            return is_own or (band is not None and band.use == "good" and not member.has_gaps)

        good = [sorted(filter(is_good, group.members), key=lambda member: member.index) for group in groups]
        run = math.ceil(sum(map(len, good)) / _CHANNELS)
        channels = []
        for group, members in zip(groups, good, strict=True):
            channels += [
                Channel(group, _enough(members[at : at + run]), True) for at in range(0, len(members), run or 1)
            ]
            channels += [] if members else [Channel(group, group.members, False)]
        indices = [member.index for channel in channels for member in channel.members]
        ends = np.cumsum([len(channel.members) for channel in channels])
        weights = np.array([member.weight for channel in channels for member in channel.members], np.float32)

        def compute(box: Box) -> np.ndarray:
            parts = (np.split(each, ends[:-1]) for each in (weights, scene.unmasked.read_bands(indices, box)))
            return np.array([np.einsum("b,brc->rc", *part) for part in zip(*parts, strict=True)])

        return cls(scene, channels, Stack(scene.raster.grid.box, len(channels), compute))

    @property
    def groups(self) -> list[Group]:
        return list(dict.fromkeys(channel.group for channel in self.channels))

    def mixed(self, weights: np.ndarray, mask: Image | None = None) -> Image:
        """With a weight for each channel. A raw image's stripes are removed."""
        mixture = Mixture(self.stack, weights, mask)
        if not self.scene.is_striped:
            return mixture
        stripes = destripe(Mixture(self.stack, weights), self.scene.source.has_detectors_in_rows, _STRIPE_PIXELS)
        return replace(stripes, image=mixture)

    def aligned(self, offsets: Mapping[Group, BandOffset | None]) -> Channels:
        """The good channels of these groups, on the scene's own band. One with no offset is left as it is."""
        kept = [at for at, each in enumerate(self.channels) if each.is_good and each.group in offsets]
        box = self.stack.box
        to_own = {group: offset.quick_inverse(box, IDENTITY) for group, offset in offsets.items() if offset}

        def compute(tile: Box) -> np.ndarray:
            values = self.stack.read(kept, tile)
            for group, inverse in to_own.items():
                if own := [at for at, layer in enumerate(kept) if self.channels[layer].group is group]:
                    positions = inverse(centres(tile))
                    window = Box.around(positions, margin("lanczos", 1) + 1)
                    theirs = self.stack.read([kept[at] for at in own], window)
                    moved, valid = resample(theirs, np.isfinite(theirs), to_index(positions, window), "lanczos")
                    values[own] = np.where(valid, moved, np.nan)
            return values

        return Channels(self.scene, [self.channels[at] for at in kept], Stack(box, len(kept), compute))

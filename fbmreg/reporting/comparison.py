"""The two images over one another, before and after: the whole overlap, and crops at full resolution."""

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.image import Image, LoadedView, View, sample
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.geometry.transforms import at_centres
from fbmreg.reporting.pictures import as_url, chequerboard, grey

_CROP_PX = 224
_CROPS = "ABC"
_CANDIDATES, _MOST_COUNTED = 200, 2500


@dataclass(frozen=True)
class Comparison:
    label: str
    box: Box
    reference: str
    before: str
    after: str
    chequered: tuple[str, ...] = ()  # before and after


def whole(reference: LoadedView, moving: Image, mapping: Mapping) -> Comparison:
    is_reduced = reference.factor > 4 and mapping.relief is None  # so far that no field would show
    ways = mapping.header.inverse, mapping.level.inverse if is_reduced else mapping.inverse
    before, after = (at_centres(_from(reference, way), reference.box, 4) for way in ways)
    factor = max(round(reference.factor / mapping.pixel_size(moving.box.middle)), 1)
    part = moving.box.within(Box.around(np.stack([before, after], 1), factor))
    small = View(moving, part, factor)
    small = small.for_display() if small.box.area < 8 * reference.box.area else small  # two far places are read apart
    first, second = (as_url(grey(sample(small, small.from_image(positions)))) for positions in (before, after))
    return Comparison("", reference.part, as_url(grey(reference.values)), first, second)


def _from(view: View, transform: Transform) -> Transform:
    return lambda points: transform(view.to_image(points))


def crops(reference: Image, moving: Image, mapping: Mapping, matched: np.ndarray, extent: Box) -> list[Comparison]:
    """Among reference pixels (2, n) at which both images show ground."""
    compared = []
    for label, box in zip(_CROPS, _crop_boxes(matched, extent), strict=False):
        theirs = grey(reference.read(box))
        before = grey(sample(moving, mapping.header.inverse(centres(box))))
        after = grey(sample(moving, mapping.inverse(centres(box))))
        urls = [as_url(each, exact=True) for each in (theirs, before, after)]
        boards = tuple(as_url(chequerboard(theirs, each), exact=True) for each in (before, after))
        compared.append(Comparison(label, box, urls[0], urls[1], urls[2], boards))
    return compared


def _crop_boxes(used: np.ndarray, extent: Box) -> list[Box]:
    """Where many points were used: one in the middle, then each as far as can be from those before it."""
    side = np.minimum(_CROP_PX, extent.shape[::-1])[:, None]
    used = used[:, :: math.ceil(used.shape[1] / _MOST_COUNTED)]
    positions = used[:, :: math.ceil(used.shape[1] / _CANDIDATES)]
    corners = np.clip(positions - side / 2, extent.corner[:, None], np.array(extent[2:])[:, None] - side).round()
    held = (np.abs(used[:, None] - (corners + side / 2)[..., None]) < side[..., None] / 2).all(0).sum(1)
    corners = corners[:, held >= 0.7 * held.max()]
    chosen = [corners[:, np.hypot(*(corners + side / 2 - extent.middle[:, None])).argmin()]]
    for _ in _CROPS[1:]:
        apart = np.min([np.hypot(*(corners - each[:, None])) for each in chosen], 0)
        if apart.max() > _CROP_PX / 2:
            chosen.append(corners[:, apart.argmax()])
    return [Box.around(np.column_stack([corner, corner + side[:, 0]])) for corner in chosen]

"""The part of a mosaic that a registration needs."""

import math
from dataclasses import replace

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.geometry.grid import carry
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import pixel_size
from fbmreg.io.products.sources import Source
from fbmreg.records.settings import Settings

_MARGIN_PX = 200  # of the coarser image, beyond the search: ground that moved is sought this far


def around(reference: Source, moving: Source, settings: Settings) -> Source:
    """The reference; and if it is a mosaic, limited to where the search can take the moving image."""
    if not reference.is_mosaic or settings.gcps:
        return reference
    theirs, ours = reference.read_grid(), moving.read_grid()
    if not (theirs.is_placed and ours.is_placed):
        return reference
    try:
        outline = carry(ours.box.lattice(9), ours, theirs)
    except ProjError:
        return reference
    if not np.isfinite(outline).all():
        return reference
    size, middle = pixel_size(lambda points: carry(points, ours, theirs), ours.box.middle), Box.around(outline).middle
    radius = np.hypot(*(outline - middle[:, None, None])).max()  # the image may be rotated by any angle
    reach = math.ceil(radius + (settings.search_px + _MARGIN_PX) * max(size, 1))
    # If the two lie apart, the nearest corner is kept, and the coarse stage says so.
    part = Box.around(np.clip(middle, -reach + 1, np.add(theirs.box[2:], reach - 1)).round(), reach).within(theirs.box)
    return reference if part == theirs.box else replace(reference, part=part)

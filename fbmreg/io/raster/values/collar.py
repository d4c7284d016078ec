"""Fill that no tag declares, and whose value a sensor could also give: where it is fill, and where it is data."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.raster.datasets import Raster, equal_to

_VALUES_AT_ONCE = 8_000_000
_KEPT_WINDOWS = 16


class Collar:
    """The pixels in which all bands hold one value.

    Args:
        raster: The open file.
        value: That looks like its fill.
        bands: All but any alpha band.
        is_also_data: Whether every band's data reach that value, as black shadows do. Then only the pixels count that
            lie outside the scene: those with nothing but the value between them and the border, along a row or column.
    """

    def __init__(self, raster: Raster, value: float, bands: Sequence[int], is_also_data: bool) -> None:
        self.value = value
        self._raster = raster
        self._bands = list(bands)
        self._extents = self._extents_of_scene() if is_also_data else None
        self._agreed = lru_cache(_KEPT_WINDOWS)(self._all_hold_it)  # a window's bands may be resampled in groups

    def within(self, box: Box, bands: Sequence[int], values: np.ndarray) -> np.ndarray:
        """Which pixels (rows, cols) of a box are fill. `values` are those of some bands, which have been read."""
        found = equal_to(values[0], [self.value])
        if not found.any():
            return found
        if self._extents is None:
            has_all = set(self._bands) <= set(bands)
            own = [at for at, band in enumerate(bands) if band in self._bands]
            return np.asarray(equal_to(values[own], [self.value]).all(0)) if has_all else self._agreed(box)
        across, down = self._extents
        rows, cols = box.slices_in(self._raster.grid.box)
        col, row = centres(box)
        is_beside = (col < across[0, rows, None]) | (col > across[1, rows, None])
        return np.asarray(is_beside | (row < down[0, cols]) | (row > down[1, cols]))

    def _all_hold_it(self, box: Box) -> np.ndarray:
        found = np.ones(box.shape, bool)
        count = max(_VALUES_AT_ONCE // box.area, 1)
        for first in range(0, len(self._bands), count):
            if found.any():
                found &= equal_to(self._raster.read_values(self._bands[first : first + count], box), [self.value]).all(
                    0
                )
        return found

    def _extents_of_scene(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and last column of each row's data, (2, rows); and the first and last row of each column's."""
        whole = self._raster.grid.box
        across, down = (np.tile([[np.inf], [-np.inf]], side) for side in whole.shape)
        for box in whole.tiles(512, 2048):
            has_data = ~self._all_hold_it(box)
            rows, cols = box.slices_in(whole)
            col, row = centres(box)
            for extents, places, axis in ((across[:, rows], col, 1), (down[:, cols], row, 0)):
                extents[0] = np.minimum(extents[0], places.min(axis, where=has_data, initial=np.inf))
                extents[1] = np.maximum(extents[1], places.max(axis, where=has_data, initial=-np.inf))
        return across, down

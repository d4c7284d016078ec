"""Where a product puts the ground, and how far the heights that it was given leave that open."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.errors import InputError
from fbmreg.fitting.fit import MappingFit
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.metres import has_metres
from fbmreg.geometry.transforms import Polynomial
from fbmreg.pipeline.unmodelled_relief import leans_by_height
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scenes

USUAL_GEOID_M = 30.6  # the RMS height of the EGM96 geoid above the ellipsoid, over the Earth


def require_places(scenes: Scenes, settings: Settings) -> None:
    """Both images must say where their ground is, in units that can be turned into metres.

    Raises:
        InputError: One does not.
    """
    for record in (scenes.moving.record, scenes.reference.record):
        if not record.grid.is_placed:
            remedy = "give the file with its header, or use `fbmreg register` for the offset in pixels"
            raise InputError(f"{record.path}: has no georeferencing, so no error in metres can be measured; {remedy}")
        if record.grid.rpc and record.grid.transform is None and not settings.dem:
            raise InputError(f"{record.path}: its RPCs place it only where the heights are known; give --dem")
    reference = scenes.reference.record
    if not has_metres(reference.grid):
        raise InputError(f"{reference.path}: has no CRS that gives metres on the ground; give it its CRS")


@dataclass(frozen=True)
class Delivered:
    """The product's own placement.

    Attributes:
        mapping: From its pixels to the reference's.
        geoid_px: (2,): how far a metre more of height moves its ground, in reference pixels. Zero if heights play no
            part in it.
        variances: (2,): what is not known of the heights and the camera adds this to the error of the whole.
    """

    mapping: Mapping
    geoid_px: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, fit: MappingFit, scenes: Scenes, moving: np.ndarray, geoid_m: float | None) -> Delivered:
        """Find it.

        Args:
            fit: The pair's.
            scenes: The two images.
            moving: (2, n) pixels of the product, over the overlap.
            geoid_m: What must be added to the DEM's heights to have them above the ellipsoid, if that is known.
        """
        mapping, relief = fit.mapping.uncorrected, fit.mapping.relief
        is_fitted = fit.lean is not None
        is_mapped = scenes.moving.record.grid.transform is not None
        # A product on a map that names no camera is meant to be used as it lies, so any relief is its own error.
        if relief is None or (is_fitted and is_mapped and relief.raw == "moving"):
            return cls(mapping.header, np.zeros(2), np.zeros(2))
        if is_fitted and relief.camera.acts_on == "mapped":  # these cameras lean about the ground's own mean height
            return cls(mapping, np.zeros(2), np.zeros(2))
        geoid_px = -np.nanmean(leans_by_height(fit.mapping, moving), 1)
        variances = _of_look_angle(fit, moving)
        if geoid_m is None:
            return cls(mapping, geoid_px, variances + (USUAL_GEOID_M * geoid_px) ** 2)
        return cls(mapping.followed_by(Polynomial.shift(geoid_m * geoid_px)), geoid_px, variances)


def _of_look_angle(fit: MappingFit, moving: np.ndarray) -> np.ndarray:
    """An estimated look is seen in the relief, and is then carried all the way down to height zero."""
    if fit.lean is None:
        return np.zeros(2)
    relief = fit.lean.relief
    mapped = relief.mapped(moving, fit.mapping.forward(moving))
    heights = relief.heights.at(mapped)
    uneven = heights - Polynomial.through(mapped, np.array([heights, heights]), 1)(mapped)[0]
    return fit.lean.variances(mapped).mean(1) * heights.mean() ** 2 / max(uneven.var(), 1)

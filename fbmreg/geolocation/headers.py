"""Where a product puts the ground, and how far the heights that it was given leave that open."""

from __future__ import annotations

from dataclasses import dataclass, field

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
_LOOK_ERROR = 0.005  # the share of a lean that is lost in a look angle of one decimal, and a nominal altitude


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
        geoid_m: What is added to the heights.
        variances: (2,): what is not known of the heights and the camera adds this to the error of the whole.
    """

    mapping: Mapping
    geoid_px: np.ndarray = field(default_factory=lambda: np.zeros(2))
    geoid_m: float = 0.0
    variances: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def errors(self, moving: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Where it puts pixels (2, n), less the reference pixels (2, n) at which their ground lies.

        A camera is given the height of that ground, as at a control point, and not that of where it wrongly points.
        """
        if self.mapping.relief is None:
            return self.mapping.forward(moving) - places
        return np.subtract(*self.mapping.sides(moving, places)) + self.geoid_m * self.geoid_px[:, None]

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
            return cls(mapping.header)
        if is_fitted and relief.camera.acts_on == "mapped":  # these cameras lean about the ground's own mean height
            return cls(mapping)
        geoid_px = -np.nanmean(leans_by_height(fit.mapping, moving), 1)
        variances = _of_look_angle(fit, moving, geoid_px)
        if geoid_m is None:
            return cls(mapping, geoid_px, 0.0, variances + (USUAL_GEOID_M * geoid_px) ** 2)
        return cls(mapping, geoid_px, geoid_m, variances)


def _of_look_angle(fit: MappingFit, moving: np.ndarray, geoid_px: np.ndarray) -> np.ndarray:
    """A push-broom's look is carried all the way down to height zero, though an estimate sees only the relief."""
    relief = fit.mapping.relief
    assert relief is not None
    if relief.camera.acts_on == "mapped":
        return np.zeros(2)
    mapped = relief.mapped(moving, fit.mapping.forward(moving))
    heights = relief.heights.at(mapped)
    if fit.lean is None:
        return (_LOOK_ERROR * heights.mean() * geoid_px) ** 2
    uneven = heights - Polynomial.through(mapped, np.array([heights, heights]), 1)(mapped)[0]
    return fit.lean.variances(mapped).mean(1) * heights.mean() ** 2 / max(uneven.var(), 1)

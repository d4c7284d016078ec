"""The error of a header whose projection stretches some pixels far more than others, as at the rim of a disc.

A sensor that points half a pixel off is wrong by that everywhere in its own image, and by many reference pixels where
those are stretched. So the correction is first fitted in the image's own pixels.
"""

from dataclasses import replace

import numpy as np
from pyproj import CRS

from fbmreg.fitting.models import Model
from fbmreg.fitting.robust import fit_robustly
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.reprojection import reprojection_of, with_pointing
from fbmreg.geometry.transforms import IDENTITY, jacobian
from fbmreg.tiepoints import TiePoints

_STEP_PX = 0.01  # of a derivative; a pixel at the rim has no neighbour


def has_pointing(mapping: Mapping) -> bool:
    """A grid of degrees is no sensor's own."""
    reprojection = reprojection_of(mapping.placement)
    return reprojection is not None and not CRS(reprojection.source.crs or "EPSG:4326").is_geographic


def pointed(start: Mapping, level: TiePoints, name: str, rng: np.random.Generator) -> Mapping:
    """The mapping whose pointing alone best fits tie points on level ground, by a shift or else an affine."""
    header = start.header.placement
    seen = header.inverse(level.reference)
    back = jacobian(header.inverse, level.reference, _STEP_PX)
    own = replace(level, placed=level.moving, reference=seen, covariance=back @ level.covariance @ back.swapaxes(1, 2))
    own = own[np.isfinite(back).all((1, 2))]
    model = Model("shift" if name == "shift" else "affine", Box.around(own.moving))
    if len(own) <= model.least_points + 1:
        return start
    pointing = fit_robustly(model, own, rng).correction
    return replace(start, placement=with_pointing(header, pointing)).corrected(IDENTITY)


def magnification(mapping: Mapping, fitted: np.ndarray, moving: np.ndarray) -> np.ndarray | float:
    """How many times more than at the `fitted` pixels an error of pointing counts at others, shaped (2, n)."""
    if not has_pointing(mapping):
        return 1.0
    usual, here = (np.linalg.norm(jacobian(mapping.placement, each, _STEP_PX), axis=2).T for each in (fitted, moving))
    return np.fmax(here / np.nanmedian(usual, 1, keepdims=True), 1)

"""The headers' placement where no polynomial follows it, as of a geostationary disc whose corners lie in space."""

from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat, model_validator

from fbmreg.geometry.grid import Grid, carry, header_placement
from fbmreg.geometry.swath import SwathPlacement, of_swath
from fbmreg.geometry.transforms import IDENTITY, PlaneMap, Polynomial, jacobian

_NODES = 65  # a side, of each grid, among which their common ground is sought
_RETURNS_PX = 0.01  # a projection gives some answer even for ground that it does not show, but not one that leads back
_MOST_STRETCH = 1e3

_AffineRow = tuple[FiniteFloat, FiniteFloat, FiniteFloat]
_Affine = tuple[_AffineRow, _AffineRow]


class Reprojection(BaseModel):
    """Straightens one grid's pixels by carrying each through both CRSs to another grid, and back by an affine.

    Attributes:
        source: The moving image's grid.
        target: The reference's grid.
        tangent: The rows of that affine on (column, row, 1). It leads from the one grid's pixels to the other's, as
            the CRSs do in the middle of their common ground.
        pointing: The rows of an affine that corrects the moving pixels first, if one was fitted.
    """

    model_config = ConfigDict(frozen=True, defer_build=True)

    source: Grid
    target: Grid
    tangent: _Affine
    pointing: _Affine | None = None

    @property
    def pointed(self) -> Polynomial:
        """From moving pixels to where the sensor did point."""
        return _affine(self.pointing)

    def straightened(self, pixels: np.ndarray) -> np.ndarray:
        """Of pixels shaped (2, ...). NaN where either projection shows no ground."""
        return _affine(self.tangent).inverse(_carried(self.pointed(pixels), self.source, self.target))

    def pixels(self, straightened: np.ndarray) -> np.ndarray:
        """The inverse of `straightened`."""
        return self.pointed.inverse(_carried(_affine(self.tangent)(straightened), self.target, self.source))

    def stored(self) -> dict[str, Any]:
        return self.model_dump()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if fault := self.source.fault() or self.target.fault():
            raise ValueError(fault)
        if not all(
            np.linalg.cond(_affine(each).as_affine()[:, :2]) < _MOST_STRETCH for each in (self.tangent, self.pointing)
        ):
            raise ValueError("an affine of it cannot be inverted")
        return self


def placement_between(source: Grid, target: Grid) -> PlaneMap | None:
    """Where the headers put one grid's pixels, as straightened pixels of another.

    None if no polynomial follows that, and the two are not map grids with ground in common.
    """
    if polynomial := header_placement(source, target):
        return of_swath(polynomial, source.swath)
    if source.transform is None or target.transform is None:
        return None
    nodes = np.concatenate([source.box.lattice(_NODES), _carried(target.box.lattice(_NODES), target, source)], 1)
    common = nodes[:, source.box.holds(nodes) & target.box.holds(_carried(nodes, source, target))]
    if not common.size:
        return None
    slopes = jacobian(lambda at: _carried(at, source, target), common)
    is_finite = np.isfinite(slopes).all((1, 2))
    stretch = np.linalg.cond(np.where(is_finite[:, None, None], slopes, 0))
    if not np.median(stretch) < _MOST_STRETCH:
        return None
    # The very middle may be a pole.
    away = np.hypot(*(common - np.median(common, 1, keepdims=True)))
    chosen = np.where(stretch <= np.median(stretch), away, np.inf).argmin()
    middle, slopes = common[:, chosen], slopes[chosen]
    tangent = np.column_stack([slopes, carry(middle, source, target) - slopes @ middle])
    reprojection = Reprojection(source=source, target=target, tangent=tangent.tolist())
    return of_swath(Polynomial.through(common, Polynomial.affine(tangent)(common), 1), reprojection)


def reprojection_of(placement: PlaneMap) -> Reprojection | None:
    straightening = placement.swath if isinstance(placement, SwathPlacement) else None
    return straightening if isinstance(straightening, Reprojection) else None


def with_pointing(placement: PlaneMap, pointing: PlaneMap | None) -> PlaneMap:
    """A placement with another affine correction of its pixels, or none. Only a reprojected one can have any."""
    if (reprojection := reprojection_of(placement)) is None:
        return placement
    rows = pointing and tuple(map(tuple, pointing.as_affine().tolist()))
    return of_swath(placement, reprojection.model_copy(update={"pointing": rows}))


def _affine(rows: _Affine | None) -> Polynomial:
    return Polynomial.affine(np.array(rows)) if rows else IDENTITY


def _carried(points: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    there = carry(points, source, target)
    return np.where(np.abs(carry(there, target, source) - points).max(0) < _RETURNS_PX, there, np.nan)

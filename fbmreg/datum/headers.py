"""What the headers say of a layer: how plausible its correction is, if it is the still ground."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fbmreg.datum.layers import LEAST_TOLERANCE_PX, Layer
from fbmreg.fitting.calibration import FARTHEST_PX, STUDENT_DEGREES
from fbmreg.fitting.header_prior import shift_density, tail_density
from fbmreg.tiepoints import TiePoints

_USUAL_SHEAR = 5e-4  # between two mapped products; flowing ice often has a percent
_NO_STILL_GROUND = 0.005  # the odds of that, where one rigid layer lies some pixels from the headers
_ON_GRID_PX = 0.03  # of the files' own pixels; one good header in 300 is so exact
_LEAST_DRIFT_PX = 0.3  # that headers may share over the years, however well they agree from date to date
_LARGEST_ARTEFACT = 0.1  # the share of the ground that a rim, a legend or a graticule covers


class Headers(Protocol):
    def density(self, layer: Layer) -> float:
        """Of the layer's shift, per square reference pixel, times a factor of at most 1 for the rest of it."""

    def odds_of_flow(self, layer: Layer) -> float:
        """That the headers are right and the layer is moving, against its being still."""


class NoHeaders:
    """An image has none, or the user's points have taken their place."""

    def density(self, layer: Layer) -> float:
        return 1.0

    def odds_of_flow(self, layer: Layer) -> float:
        return 0.0


@dataclass(frozen=True)
class UsualHeaders:
    """Of one pair, so that all that is known of them is what is known of headers in general.

    Attributes:
        stored_px: The side of the coarser file's pixel, in reference pixels. A soft image has headers as good as a
            sharp one's, so shifts are judged in these.
        pixel_px: The same for the coarser image's true pixel.
        radius_px: The RMS distance of the ground from its middle.
        may_flow: Whether both images are mapped products, and the user has not said which ground is still.
    """

    stored_px: float
    pixel_px: float
    radius_px: float
    may_flow: bool

    @classmethod
    def of(cls, points: TiePoints, stored_px: float, pixel_px: float, may_flow: bool = False) -> "UsualHeaders":
        """Over the ground of these points."""
        return cls(stored_px, pixel_px, math.sqrt(points.reference.var(1).sum()), may_flow)

    def density(self, layer: Layer) -> float:
        offset = layer.offset_px / self.stored_px
        # What was drawn onto both grids lies exactly where the headers put it, and that says nothing for it.
        may_be_drawn = offset < _ON_GRID_PX and layer.share < _LARGEST_ARTEFACT
        of_shift = tail_density(offset) if may_be_drawn else shift_density(offset)
        usual_squared = (LEAST_TOLERANCE_PX * self.pixel_px) ** 2 + (_USUAL_SHEAR * self.radius_px) ** 2
        return of_shift / self.stored_px**2 / (1 + layer.shear_px**2 / usual_squared)

    def odds_of_flow(self, layer: Layer) -> float:
        """Flowing ground may lie anywhere, and has any shear. Still ground has what its noise and its products give."""
        offset = layer.offset_px / self.stored_px
        usual_squared = (layer.tolerance_px / 2) ** 2 + (_USUAL_SHEAR * self.radius_px) ** 2
        unusual = (1 + layer.trend_px**2 / usual_squared / 2) ** 2  # by Student's law, with two degrees of freedom
        return self.may_flow * _NO_STILL_GROUND * tail_density(offset) / shift_density(offset) * unusual


@dataclass(frozen=True)
class ScatteredHeaders:
    """Of three or more dates. Their scatter says more than what is known of headers in general.

    Still ground shifts, turns, stretches and shears over time only as far as that scatter can make it seem to. Affines
    are shaped (2, 3), and act on `terms`. Lengths are in reference pixels.

    Attributes:
        placed: (2, n): points all over the ground, as a layer's correction takes them.
        terms: (3, n): 1, and their column and row about the middle, in units of the whole width.
        departures: (dates, 2, 3): the affine from the trend of all headers to each one.
        times: (dates,), in units of the whole time.
        least_variance: Of a rotation, a stretch or a shear, which the noise of the points leaves.
        pixel_px: The side of the coarser image's pixel.
        is_open: Whether the user has left it open which ground is still.
    """

    placed: np.ndarray
    terms: np.ndarray
    departures: np.ndarray
    times: np.ndarray
    least_variance: float
    pixel_px: float
    is_open: bool

    @property
    def variances(self) -> np.ndarray:
        """(5,): of one header's shift on each axis, and of the other parts that `_squared_parts` gives."""
        return _squared_parts(self.departures).sum(1) / _DIMENSIONS / (len(self.times) - 2)

    @property
    def variance_of_pair(self) -> float:
        """On each axis, of one header against another. So few dates may show less scatter than there is."""
        return 2 * float(self.variances[0]) + (_LEAST_DRIFT_PX * self.pixel_px) ** 2

    def density(self, layer: Layer) -> float:
        drift = np.linalg.lstsq(self.terms.T, (layer.correction(self.placed) - self.placed).T)[0].T
        floors = [(_LEAST_DRIFT_PX * self.pixel_px) ** 2, *[self.least_variance] * 4]
        of_trend = self.variances / np.sum((self.times - self.times.mean()) ** 2) + floors
        degrees = np.minimum(_DIMENSIONS * (len(self.times) - 2), STUDENT_DEGREES)
        shapes = (1 + _squared_parts(drift) / of_trend / degrees) ** (-(degrees + _DIMENSIONS) / 2)
        return float(np.prod(shapes) / (2 * math.pi * of_trend[0]))

    def odds_of_flow(self, layer: Layer) -> float:
        """Headers that scatter by pixels are of no use in place of still ground."""
        if not self.is_open or self.variances[0] > (FARTHEST_PX * self.pixel_px) ** 2:
            return 0.0
        flowing = _NO_STILL_GROUND * tail_density(layer.offset_px / self.pixel_px) / self.pixel_px**2
        return flowing / (self.density(layer) + 1e-100)


_DIMENSIONS = np.array([2, 1, 1, 1, 1])


def _squared_parts(affines: np.ndarray) -> np.ndarray:
    """(5, ...): of the shift, the scale, the rotation and the two shears of affines (..., 2, 3)."""
    (x, xx, xy), (y, yx, yy) = np.moveaxis(affines, (-2, -1), (0, 1))
    return np.array([2 * np.hypot(x, y), xx + yy, yx - xy, xx - yy, xy + yx]) ** 2 / 4

"""The motion of a series as users take it away: a cell every few pixels, in metres east and north."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north, has_metres
from fbmreg.geometry.pixels import Box, centres
from fbmreg.series.history import Followed, History
from fbmreg.tracking.cells import in_metres, length_of

VELOCITY_BANDS = ("east", "north", "std_east", "std_north", "speed", "std_speed", "dates")


class CellValues(NamedTuple):
    """Of some cells, shaped (...).

    Attributes:
        velocity: (bands, ...), as `VELOCITY_BANDS` names them.
        history: (4, dates, ...): east, north and their standard errors, in order of date.
        followed: What those were made from.
    """

    velocity: np.ndarray
    history: np.ndarray
    followed: Followed


@dataclass(frozen=True)
class SeriesCells:
    """Squares of `step` reference pixels, counted from the reference's corner, over a `region` of it."""

    history: History
    reference: Grid
    region: Box
    step: int

    @property
    def box(self) -> Box:
        return Box.around(np.reshape(self.region, (2, 2)).T / self.step)

    @property
    def grid(self) -> Grid:
        return self.reference.part(self.box, self.step)

    @property
    def unit(self) -> str:
        return "m" if has_metres(self.reference) else "px"

    def values(self, box: Box) -> CellValues:
        return self.at(centres(box) * self.step)

    def at(self, reference: np.ndarray) -> CellValues:
        """At reference pixels (2, ...) that lie close together."""
        points = reference.reshape(2, -1)
        followed = self.history.at(points)
        matrices = east_and_north(self.reference, self.region, points)
        mean, squares = in_metres(matrices, *followed.velocity)
        velocity = np.array([*mean, *np.sqrt(squares), *length_of(mean, squares), followed.dates], np.float32)
        moved, squares = in_metres(matrices, followed.displacements, followed.variances)
        order = np.argsort(self.history.series.network.years)
        history = np.array([*moved, *np.sqrt(squares)], np.float32)[:, order]
        shape = reference.shape[1:]
        return CellValues(velocity.reshape(-1, *shape), history.reshape(4, -1, *shape), followed)

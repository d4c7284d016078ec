"""The motion as users take it away: a cell every few pixels, in metres east and north."""

from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.flow import bilinear
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north, has_metres
from fbmreg.geometry.pixels import Box, centres
from fbmreg.tracking.measured import Motion


@dataclass(frozen=True)
class Cells:
    """Squares of `step` reference pixels, counted from the reference's corner.

    Attributes:
        motion: What was measured.
        reference: The reference's grid.
        step: The side of a cell.
        years: From the reference's date to the moving image's, if that is known.
    """

    motion: Motion
    reference: Grid
    step: int
    years: float | None = None

    @property
    def box(self) -> Box:
        """The cells that cover the overlap."""
        return Box.around(np.reshape(self.motion.box.within(self.reference.box), (2, 2)).T / self.step)

    @property
    def unit(self) -> str:
        return "m" if has_metres(self.reference) else "px"

    @property
    def units(self) -> dict[str, str]:
        """The unit of each band, by its name and in order."""
        lengths = dict.fromkeys(("east", "north", "std_east", "std_north"), self.unit)
        rates = dict.fromkeys(("velocity_east", "velocity_north", "speed", "std_speed"), f"{self.unit}/yr")
        return lengths | {"status": "", "correlation": ""} | (rates if self.years else {}) | {"still": ""}

    def bands(self, box: Box) -> np.ndarray:
        """The bands of some cells, shaped (bands, rows, cols)."""
        return self.at(centres(box) * self.step)

    def at(self, reference: np.ndarray) -> np.ndarray:
        """The bands at any reference pixels, shaped (2, ...)."""
        displacement, variances, status, correlation = self.motion.at(reference)
        matrices = east_and_north(self.reference, self.motion.box, reference)
        moved, squares = in_metres(matrices, displacement, variances)
        bands = [*moved, *np.sqrt(squares), status, np.where(status, np.nan, correlation)]
        if self.years:
            length, std = length_of(moved, squares)
            bands += [*moved / self.years, length / abs(self.years), std / abs(self.years)]
        still = bilinear(self.motion.is_still, self.motion.flow.nodes(reference)) >= 1 / 2
        return np.array([*bands, still & (status == 0)], np.float32)


def in_metres(matrices: np.ndarray, vectors: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vectors (2, ...) along columns and rows, and their variances, to the east and the north."""
    return np.einsum("...ij,j...->i...", matrices, vectors), np.einsum("...ij,j...->i...", matrices**2, variances)


def length_of(vectors: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its standard error."""
    length = np.hypot(*vectors)
    return length, np.sqrt((variances * (vectors**2 + 1e-30)).sum(0) / (length**2 + 2e-30))

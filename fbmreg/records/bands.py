"""What a solution says of the bands that are written."""

from pydantic import Field, FiniteFloat

from fbmreg.records.base import Record
from fbmreg.records.mapping import BandRecord

NAME_OF_OTHER_GRID = r"^registered_[0-9a-z._]+\.tif$"


class OtherGrid(Record):
    """Those bands of a product that lie on another grid than the matched one.

    Attributes:
        file: The name under which `register` writes them.
        bands: In order. Their offsets act on the pixels of the matched band.
        unmeasured: Those that could not be measured, from 1.
    """

    file: str = Field(pattern=NAME_OF_OTHER_GRID)
    bands: list[BandRecord]
    unmeasured: list[int]


class BandCheck(Record):
    """How the bands of the moving image lie on the one that was matched.

    Attributes:
        count: How many there are, on all grids.
        measured: How many of them were measured.
        apart: How many of those lie apart from it, and so have a mapping of their own.
        farthest_px: The RMS offset of the farthest, in reference pixels.
        worst: The name of the band whose error is the largest, and is the one claimed.
        unmeasured: The bands of the matched one's raster that could not be measured, from 1.
        unmatched: The names of those, on any grid, that should show the ground and yet were not found on it. The others
            are blank or noise, hold classes, or lie where the air absorbs the light.
        other_grids: Of a product whose bands have several.
    """

    count: int
    measured: int
    apart: int
    farthest_px: FiniteFloat
    worst: str
    unmeasured: list[int]
    unmatched: list[str]
    other_grids: list[OtherGrid] = Field(default=[])

    @property
    def description(self) -> str:
        """For people."""
        measured = f"{self.measured} of {self.count} measured"
        if not self.apart:
            return f"{measured}, and none lies apart"
        return f"{measured}; {self.apart} lay up to {self.farthest_px:.2f} px apart, and got a mapping of their own"

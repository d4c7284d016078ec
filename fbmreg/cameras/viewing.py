"""What a raw image's files, and the user, say of how it was taken."""

from typing import Literal, NamedTuple

from fbmreg.geometry.grid import Grid

LookSource = Literal["given", "metadata", "estimated"]


class Viewing(NamedTuple):
    grid: Grid
    look_deg: float | None  # None if it is to be estimated
    look_source: LookSource
    altitude_km: float

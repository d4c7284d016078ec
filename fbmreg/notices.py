"""Warnings about a result: a sentence for people, and a code for scripts."""

from enum import StrEnum, auto
from typing import NamedTuple


class Code(StrEnum):
    """Stage files store these names in lower case, so they never change. docs/files.md says what each means."""

    CLOUDS_NOT_MASKED = auto()
    CRS_ASSUMED = auto()
    NO_GEOREFERENCING = auto()
    HEIGHTS_UNCERTAIN = auto()
    DEM_UNUSED = auto()
    LOOK_ANGLE_UNUSED = auto()
    LOOK_ANGLE_ESTIMATED = auto()
    RELIEF_NOT_CORRECTED = auto()
    GROUND_NOT_SEEN = auto()
    CHECK_POINTS_OFF = auto()
    GROUND_MOVED = auto()
    GROUND_MAY_HAVE_MOVED = auto()
    GROUND_UNCHECKED = auto()
    STILL_GROUND_CHOSEN = auto()
    HEADERS_TAKEN = auto()
    MAY_BE_CLOUD = auto()
    STRIPES = auto()
    NO_STRIPES = auto()
    DATE_NOT_MEASURED = auto()
    DATE_PARTLY_MEASURED = auto()
    EDGES_APART = auto()
    UNMODELLED_DISPLACEMENT = auto()
    BEYOND_REFERENCE = auto()
    TOO_FEW_POINTS_FOR_FIELD = auto()
    ERRORS_FROM_RESIDUALS = auto()
    BANDS_APART = auto()
    BAND_NOT_MATCHED = auto()
    BANDS_LEFT_OUT = auto()
    LINK_DROPPED = auto()
    LINK_DISPUTED = auto()
    SEAM_COUNTED = auto()
    MAY_BE_SEAM = auto()
    GEOID_UNKNOWN = auto()
    UNCODED = auto()


class Notice(NamedTuple):
    code: str  # a `Code`, unless a later release wrote it
    text: str

"""What `track` says of the motion that it measured."""

from datetime import datetime

from pydantic import FiniteFloat

from fbmreg.records.base import Location, Pair, Record
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.stages import NoticeRecord
from fbmreg.records.text import printable
from fbmreg.redaction import base_name
from fbmreg.version import __version__

DAYS_A_YEAR = 365.25
_WELL_MEASURED = 0.8  # the share of the cells under which a date is named


class StillGround(Record):
    """What was measured on still ground, where all displacement is error. Pairs are east and north.

    Attributes:
        is_given: Whether `stable` marked it. If not, it is the rigid ground that was taken as still.
        share: Of the ground that was measured.
        mean: The mean displacement, which is the bias.
        std: Its standard deviation.
        nmad: The same from the median absolute deviation, which outliers do not sway.
        median_length: The median length of the displacement.
        within_95: The share that lies within its own 95% error ellipse of zero.
    """

    is_given: bool
    share: FiniteFloat
    mean: Pair
    std: Pair
    nmad: Pair
    median_length: FiniteFloat
    within_95: FiniteFloat


class MotionSummary(Record):
    """The measured motion in a few figures. Shares are of the overlap, from 0 to 1.

    Attributes:
        unit: Of every length here: "m", or "px" of a reference that has no CRS. For a series, the same a year.
        days: From the reference's date to the moving image's; None if they are not known, and for a series.
        shares: Of each status: "measured", "no_texture", "no_match", "imprecise", "ambiguous",
            "no_match_amid_motion" and "cloud". A series has the first alone.
        moving_share: The share that has clearly moved.
        median_moved: The median length of that ground's displacement; None if there is none.
        largest: The length of the largest displacement of any cell. Ground that was not measured may have moved more.
        median_error: The median of the measured cells' RMS errors.
        still: What was measured on still ground; None if there is none.
    """

    unit: str
    days: FiniteFloat | None
    shares: dict[str, FiniteFloat]
    moving_share: FiniteFloat
    median_moved: FiniteFloat | None
    largest: FiniteFloat
    median_error: FiniteFloat
    still: StillGround | None

    @property
    def rate(self) -> float:
        """The factor from its lengths to speeds a year; 1 where `days` is None."""
        return DAYS_A_YEAR / abs(self.days) if self.days else 1.0


class PairHeader(Record):
    """What the file of one pair of a series says of its field.

    Attributes:
        origin: The first node, in pixels of the pair's first image.
        step: From one node to the next.
        shape: The rows and columns of nodes.
        mapping: From the second image's pixels to the first's, which the displacement is measured from.
        pixel_px: The side of a pixel as it was matched.
        measured: The share of the nodes that were measured.
    """

    origin: Pair
    step: Pair
    shape: tuple[int, int]
    mapping: MappingRecord
    pixel_px: FiniteFloat
    measured: FiniteFloat


class SeriesDate(Record):
    """One image of a series.

    Attributes:
        path: Its absolute path.
        date: When it was taken, in UTC.
        pairs: How many of its pairs matched.
        measured: The share of the cells with a velocity that have a displacement at this date.
        median_error: The median RMS error of that displacement; None if there is none.
        message: Why it has none, if it has none.
        fingerprint: A digest of its contents, by which a rerun knows it. None for a mosaic, and before release 0.3.
    """

    path: Location
    date: datetime
    pairs: int
    measured: FiniteFloat
    median_error: FiniteFloat | None = None
    message: str = ""
    fingerprint: str | None = None

    @property
    def name(self) -> str:
        return printable(base_name(self.path))

    @property
    def has_gaps(self) -> bool:
        return self.measured < _WELL_MEASURED


class SeriesPair(Record):
    """One pair of a series that was tried.

    Attributes:
        ends: The places of its two images among the dates, from 0, the earlier first.
        measured: The share of the cells with a velocity that it measured. It is 0 if the images did not match.
        contradicted: The share of its own cells on which its loops fail to close.
    """

    ends: tuple[int, int]
    measured: FiniteFloat
    contradicted: FiniteFloat


class SeriesSummary(Record):
    """The motion of a series in a few figures, as `series.json` holds it. Speeds are in `unit` a year.

    Attributes:
        format_version: Of the file.
        fbmreg_version: The release that wrote it.
        unit: Of every length here: "m", or "px" of a reference that has no CRS.
        reference: The place of the reference among the dates.
        dates: Every image, in order of date.
        pairs: Every pair that was tried.
        measured: The share of the cells that have a velocity.
        moving_share: The share of those that clearly move.
        median_speed: The median speed of those that clearly move; None if none does.
        largest_speed: The highest speed of any cell.
        median_error: The median RMS error of the velocities.
        still: The velocities that were measured on still ground; None if there is none.
        warnings: What a person should know before relying on the result.
        notices: The same warnings, each with its code.
    """

    format_version: int = 1
    fbmreg_version: str = __version__
    unit: str
    reference: int
    dates: list[SeriesDate]
    pairs: list[SeriesPair]
    measured: FiniteFloat
    moving_share: FiniteFloat
    median_speed: FiniteFloat | None
    largest_speed: FiniteFloat
    median_error: FiniteFloat
    still: StillGround | None
    warnings: list[str]
    notices: list[NoticeRecord]

    @property
    def motion(self) -> MotionSummary:
        """The figures of the mean velocity, as a pair gives those of its displacement."""
        return MotionSummary(
            unit=f"{self.unit}/yr",
            days=None,
            shares={"measured": self.measured},
            moving_share=round(self.moving_share * self.measured, 4),
            median_moved=self.median_speed,
            largest=self.largest_speed,
            median_error=self.median_error,
            still=self.still,
        )

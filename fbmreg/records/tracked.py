"""What `track` says of the motion that it measured."""

from pydantic import FiniteFloat

from fbmreg.records.base import Pair, Record

DAYS_A_YEAR = 365.25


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
        unit: Of every length here: "m", or "px" of a reference that has no CRS.
        days: From the reference's date to the moving image's; None if they are not known.
        shares: Of each status: "measured", "no_texture", "no_match", "imprecise" and "ambiguous".
        moving_share: The share that has clearly moved.
        median_moved: The median length of that ground's displacement; None if there is none.
        largest: The length that a thousandth of the measured ground exceeds.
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

"""`assessment.json`. Users keep it, so a field may be added with a default, and none may change its meaning."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from pydantic import Field, FiniteFloat

from fbmreg.records.base import Pair, Record
from fbmreg.records.inputs import Input
from fbmreg.records.settings import Settings
from fbmreg.records.stages import FORMAT_VERSION, NoticeRecord
from fbmreg.records.text import compass, figure
from fbmreg.version import __version__


class Asked(NamedTuple):
    """The options of `assess` that are no settings of the pipeline."""

    max_ce90: float | None
    geoid: float | None


def to_millimetres(metres: Mapping[str, float]) -> dict[str, Any]:
    """Rounded to a millimetre, or to a hundredth of one under a metre, as a drone's errors are."""
    return {name: round(float(size), 3 if abs(size) >= 1 else 5) + 0.0 for name, size in metres.items()}


class Requirement(Record):
    """The verdict under `max_ce90`.

    Attributes:
        max_ce90_m: The limit.
        ce90_m: What was held against it: the CE90 of the product's worst band.
        band: That band's name, unless it is the one that was matched.
        is_met: Whether that is within the limit.
        is_certain: False where the measurement's own uncertainty leaves it open.
    """

    max_ce90_m: FiniteFloat
    ce90_m: FiniteFloat
    band: str | None = None
    is_met: bool
    is_certain: bool

    @property
    def description(self) -> str:
        """For people."""
        digits = next((each for each in range(3, 8) if figure(self.ce90_m, each) != figure(self.max_ce90_m, each)), 3)
        whose = f" in band {self.band}" if self.band else ""
        side = "within" if self.is_met else "over"
        verdict = f"CE90 is {figure(self.ce90_m, digits)} m{whose}, {side} the limit of {self.max_ce90_m:g} m"
        return verdict if self.is_certain else f"{verdict}, but the measurement's own uncertainty leaves that open"


class BandError(Record):
    """One band's error, less that of the band that was matched. The figures are None if it could not be measured.

    Attributes:
        name: The band's name.
        wavelength_nm: Its middle, if that is known.
        east_m: The mean of that difference, eastwards.
        north_m: The same northwards.
        rms_m: Its RMS length over the overlap, which a difference in scale adds to.
        std_m: The RMS error of the measurement.
        is_apart: Whether the difference is larger than chance and unlike content explain.
        ce90_m: The band's own CE90 against the reference. It is the matched band's, unless it lies apart.
    """

    name: str
    wavelength_nm: FiniteFloat | None = None
    east_m: FiniteFloat | None = None
    north_m: FiniteFloat | None = None
    rms_m: FiniteFloat | None = None
    std_m: FiniteFloat | None = None
    is_apart: bool = False
    ce90_m: FiniteFloat | None = None


class Jitter(Record):
    """Error that swings to and fro along the track, and is the same right across it.

    Attributes:
        rms_m: Its RMS length.
        rms_east_m: Its RMS eastwards.
        rms_north_m: The same northwards.
        amplitude_m: Of the one sine wave that makes most of it. None if no one does.
        period_m: That wave's length on the ground.
        period_px: The same in the product's pixels.
    """

    rms_m: FiniteFloat
    rms_east_m: FiniteFloat
    rms_north_m: FiniteFloat
    amplitude_m: FiniteFloat | None = None
    period_m: FiniteFloat | None = None
    period_px: FiniteFloat | None = None

    @property
    def description(self) -> str:
        """For people."""
        size = f"{figure(self.rms_m)} m RMS"
        if not (self.amplitude_m and self.period_m and self.period_px):
            return f"{size}, with no one period"
        period = f"{figure(self.period_m, 3)} m ({figure(self.period_px, 3)} px)"
        return f"{size}: a wave with an amplitude of {figure(self.amplitude_m)} m and a period of {period}"


class ModuleStep(Record):
    """A jump in the error along a straight line.

    Attributes:
        profile: "across" if the line runs along the track, as one between two detector modules does. "along" if it
            runs across the track, as where lines were dropped.
        col: The product's column at about the middle of the line.
        row: Its row there.
        east_m: How the error changes eastwards on crossing it, towards higher columns or rows.
        north_m: The same northwards.
        std_m: The RMS error of that.
    """

    profile: Literal["along", "across"]
    col: FiniteFloat
    row: FiniteFloat
    east_m: FiniteFloat
    north_m: FiniteFloat
    std_m: FiniteFloat

    @property
    def description(self) -> str:
        """For people."""
        size = f"{figure((self.east_m**2 + self.north_m**2) ** 0.5)} ± {figure(self.std_m)} m"
        kind = "as between two detector modules" if self.profile == "across" else "as where lines were dropped"
        return f"{size} at column {self.col:.0f} and row {self.row:.0f}, {kind} ({compass(self.east_m, self.north_m)})"


class Assessment(Record):
    """How far off a product is. An error is where the product puts the ground, less where the reference has it.

    All lengths are metres on the ground. The figures are those of the fitted field of errors over the overlap, so they
    hold neither the noise of the matches, nor cloud, nor ground that moved. Each `std_` field is the standard error of
    the figure that it names.

    Attributes:
        format_version: Of the file. Later releases open every earlier version.
        stage: "assessment".
        fbmreg_version: The release that wrote it.
        mean_east_m: The mean error eastwards. It is positive if the product puts the ground too far east.
        mean_north_m: The same northwards.
        std_mean_m: The expected distance between that mean and the true one.
        rmse_m: The RMS length of the error.
        ce90_m: The length that 90% of the errors stay under.
        ce95_m: The same for 95%.
        internal_rmse_m: The RMS length of what is left once the mean is taken off.
        internal_ce90_m: The CE90 of that.
        rmse_east_m: The RMS of the error eastwards.
        rmse_north_m: The same northwards.
        std_mean_east_m: Of `mean_east_m`.
        std_mean_north_m: Of `mean_north_m`.
        std_rmse_m: Of `rmse_m`.
        std_ce90_m: Of `ce90_m`.
        std_ce95_m: Of `ce95_m`.
        std_internal_rmse_m: Of `internal_rmse_m`.
        std_internal_ce90_m: Of `internal_ce90_m`.
        std_rmse_east_m: Of `rmse_east_m`.
        std_rmse_north_m: Of `rmse_north_m`.
        finer_rms_m: The scatter of the tie points about the field. It is taken for noise, but an error of the product
            that changes from one tie point to the next could hide in it, up to this size.
        ce90_range_m: Two standard errors on either side of `ce90_m`. The upper end counts all of `finer_rms_m` too.
        requirement: The verdict, if `max_ce90` was given.
        jitter: Any that was found.
        steps: Any that were found.
        track_azimuth_deg: The direction of the satellite's track, clockwise from north, if the error shows stripes.
            Nothing in them tells it from the opposite direction.
        bands: Every band that should show the ground, if there are several.
        warnings: What a person should know before relying on the figures.
        notices: The same warnings, each with its code.
        north_azimuth_deg: East and north are the axes of the reference's CRS. This is where that north points,
            clockwise from true north.
        pixel_m: The side of the product's pixel.
        model: The one that was fitted, as in a solution.
        points: How many tie points show the product's error.
        moved_share: The share of the overlap that moved by itself. Its motion is left out.
        unchecked_share: The share where nothing matched. It is taken to be like the rest.
        relief: The camera through which a DEM placed the product, if one did.
        geoid_m: What was added to that DEM's heights, if `geoid` was given.
        reference: The reference's file, band and grid.
        moving: The same for the product.
        settings: Everything else that decided the result.
    """

    format_version: int = FORMAT_VERSION
    stage: Literal["assessment"] = "assessment"
    fbmreg_version: str = __version__
    mean_east_m: FiniteFloat
    mean_north_m: FiniteFloat
    std_mean_m: FiniteFloat
    rmse_m: FiniteFloat
    ce90_m: FiniteFloat
    ce95_m: FiniteFloat
    internal_rmse_m: FiniteFloat
    internal_ce90_m: FiniteFloat
    rmse_east_m: FiniteFloat
    rmse_north_m: FiniteFloat
    std_mean_east_m: FiniteFloat
    std_mean_north_m: FiniteFloat
    std_rmse_m: FiniteFloat
    std_ce90_m: FiniteFloat
    std_ce95_m: FiniteFloat
    std_internal_rmse_m: FiniteFloat
    std_internal_ce90_m: FiniteFloat
    std_rmse_east_m: FiniteFloat
    std_rmse_north_m: FiniteFloat
    finer_rms_m: FiniteFloat
    ce90_range_m: Pair
    requirement: Requirement | None = None
    jitter: Jitter | None = None
    steps: list[ModuleStep] = Field(default=[])
    track_azimuth_deg: FiniteFloat | None = None
    bands: list[BandError] = Field(default=[])
    warnings: list[str] = Field(default=[])
    notices: list[NoticeRecord] = Field(default=[])
    north_azimuth_deg: FiniteFloat
    pixel_m: FiniteFloat
    model: str
    points: int
    moved_share: FiniteFloat
    unchecked_share: FiniteFloat
    relief: str | None = None
    geoid_m: FiniteFloat | None = None
    reference: Input
    moving: Input
    settings: Settings

    def with_error(self, name: str) -> str:
        """A figure and its standard error for people, such as "19.8 ± 0.45 m"."""
        error = figure(getattr(self, f"std_{name}"))
        decimals = min(
            len(error.partition(".")[2]), len(figure(max(self.rmse_m, self.pixel_m / 30), 3).partition(".")[2]) + 1
        )
        return f"{getattr(self, name):.{decimals}f} ± {max(float(error), 10**-decimals):.{decimals}f} m"

    @property
    def mean(self) -> str:
        """The mean error for people, such as "6.3 m too far east and 17.8 m too far north"."""
        return compass(self.mean_east_m, self.mean_north_m, "too far ")

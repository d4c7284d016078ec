"""What the commands that write no stage file return."""

from datetime import datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import Field

from fbmreg.records.assessment import Assessment
from fbmreg.records.base import Location, Record
from fbmreg.records.mapping import HeaderError
from fbmreg.records.stages import SolutionRecord
from fbmreg.records.text import printable
from fbmreg.redaction import base_name


class Exported(Record):
    """What `export` wrote.

    Attributes:
        path: The file.
        format: Its format.
        points: The number of control points in it, if the format has any.
        miss_rms_px: Of RPCs, the part of the correction that they cannot hold, such as jitter: the RMS distance
            between them and the solution, in the raster's own pixels.
        miss_max_px: The largest such distance.
    """

    path: Path
    format: str
    points: int | None = None
    miss_rms_px: float | None = None
    miss_max_px: float | None = None


class Applied(Record):
    """What `apply` wrote.

    Attributes:
        path: The GeoTIFF.
        width: In pixels.
        height: In pixels.
        bands: Their number.
        resampling: The kernel that was used.
    """

    path: Path
    width: int
    height: int
    bands: int
    resampling: str


class Outcome(Record):
    """What became of one scene of many.

    Attributes:
        path: The scene's absolute path.
        folder: Its outputs; None if it failed. The folder of a refused scene holds no result.
        status: "refused" if no result could be trusted; "failed" if an input or output was unusable.
        message: Why it has no result, or else its warnings.
        skipped: Whether an earlier run had finished it.
        date: When it was taken, if that is known.
        warning_codes: The code of each of its warnings.
    """

    path: Location
    folder: Path | None
    status: str
    message: str = ""
    skipped: bool = False
    date: datetime | None = None
    warning_codes: list[str] = Field(default=[])

    @property
    def name(self) -> str:
        return printable(base_name(self.path))

    @property
    def has_result(self) -> bool:
        return self.status not in ("refused", "failed")

    @property
    def headline(self) -> str:
        """For a log."""
        return f"{self.status}: {self.message}"


class SceneResult(Outcome):
    """One scene of a batch, with the fields of an `Outcome`. The figures are its solution's, and None if it has none.

    Attributes:
        status: "registered", "refused" or "failed".
        shift_col_px: What its header was wrong by along columns, in reference pixels.
        shift_row_px: The same along rows.
        rotation_deg: The same in rotation, clockwise.
        model_rms_px: The expected RMS error, in reference pixels.
        model_rms_m: The same in metres.
        still_rms_px: The error of the still ground alone, in reference pixels.
        model: The name of the model.
        inliers: How many fragments the fit used.
        fragments: How many were tried.
        links: In a joint run, the number of images that it is linked with.
        east_m: How many metres too far east its header put it, if it is on a map.
        north_m: The same northwards.
    """

    status: Literal["registered", "refused", "failed"]
    shift_col_px: float | None = None
    shift_row_px: float | None = None
    rotation_deg: float | None = None
    model_rms_px: float | None = None
    model_rms_m: float | None = None
    still_rms_px: float | None = None
    model: str | None = None
    inliers: int | None = None
    fragments: int | None = None
    links: int | None = None
    east_m: float | None = None
    north_m: float | None = None

    @classmethod
    def registered(cls, path: str, folder: Path, solution: SolutionRecord) -> Self:
        col, row = solution.header_error.shift_px
        accuracy = solution.accuracy
        fit = solution.fit
        # A solution of an earlier release has no metres.
        header = HeaderError.of(solution.mapping.without_relief(), solution.moving.grid, solution.reference.grid)
        return cls(
            path=path,
            folder=folder,
            status="registered",
            message="; ".join(solution.warnings),
            shift_col_px=round(col, 4),
            shift_row_px=round(row, 4),
            rotation_deg=round(solution.header_error.rotation_deg, 5),
            model_rms_px=accuracy.model_rms_px,
            model_rms_m=accuracy.model_rms_m,
            still_rms_px=accuracy.still_rms_px,
            model=fit.model,
            inliers=fit.inliers,
            fragments=fit.fragments,
            date=solution.moving.acquired,
            links=len(solution.network.links) if solution.network else None,
            warning_codes=[notice.code for notice in solution.notices],
            east_m=header.east_m,
            north_m=header.north_m,
        )

    @property
    def headline(self) -> str:
        return f"registered to {self.model_rms_px} px" if self.has_result else super().headline


class ProductResult(Outcome):
    """One product of several that were assessed, with the fields of an `Outcome`.

    Attributes:
        status: "assessed", "refused" or "failed".
        assessment: Its figures, if it has any.
    """

    status: Literal["assessed", "refused", "failed"]
    assessment: Assessment | None = None

    @classmethod
    def assessed(cls, path: str, folder: Path, assessment: Assessment) -> Self:
        return cls(
            path=path,
            folder=folder,
            status="assessed",
            message="; ".join(assessment.warnings),
            date=assessment.moving.acquired,
            warning_codes=[notice.code for notice in assessment.notices],
            assessment=assessment,
        )

    @property
    def is_over_limit(self) -> bool:
        requirement = self.assessment.requirement if self.assessment else None
        return requirement is not None and not requirement.is_met

    @property
    def headline(self) -> str:
        return f"assessed, with a CE90 of {self.assessment.ce90_m} m" if self.assessment else super().headline


class AssessedProducts(Record):
    """What `assess` found in several products.

    Attributes:
        products: Every one, in the order given.
        summary: The path of `summary.csv`.
        index: The path of `index.html`.
    """

    products: list[ProductResult]
    summary: Path
    index: Path

    @property
    def unassessed(self) -> list[ProductResult]:
        """The products that were refused or failed."""
        return [product for product in self.products if not product.has_result]

    @property
    def over_limit(self) -> list[ProductResult]:
        """Those that were measured, and are over `max_ce90`."""
        return [product for product in self.products if product.is_over_limit]


class LinkResult(Record):
    """One pair of a joint run that matched. Images are numbered as the scenes are, from 1, and the reference is 0.

    Attributes:
        ends: The two images.
        status: "used"; "dropped" if its loops contradict it; "disputed" if it is in a loop that fails, and nothing
            tells which link is wrong.
        loop: The images of the loop that it closes; empty if it is part of a scene's chain to the reference.
        misclosure_px: The RMS by which that loop fails to close, in reference pixels.
        expected_px: What the claims of its links add up to.
    """

    ends: tuple[int, int]
    status: Literal["used", "dropped", "disputed"]
    loop: tuple[int, ...] = ()
    misclosure_px: float | None = None
    expected_px: float | None = None


class BatchResult(Record):
    """What `batch` did.

    Attributes:
        scenes: Every scene, in the order given.
        summary: The path of `summary.csv`.
        index: The path of `index.html`.
        links: In a joint run, every pair that matched.
    """

    scenes: list[SceneResult]
    summary: Path
    index: Path
    links: list[LinkResult] = Field(default=[])

    @property
    def unregistered(self) -> list[SceneResult]:
        """The scenes that were refused or failed."""
        return [scene for scene in self.scenes if scene.status != "registered"]

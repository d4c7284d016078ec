"""What the commands that write no stage file return."""

from datetime import datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import Field

from fbmreg.records.base import Location, Record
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


class SceneResult(Record):
    """One scene of a batch. The figures are its solution's, and None if it has none.

    Attributes:
        path: The scene's absolute path.
        folder: Its outputs; None if it failed. The folder of a refused scene holds no solution.
        status: "registered"; "refused" if no result could be trusted; "failed" if an input or output was unusable.
        message: Why it was not registered, or else its warnings.
        skipped: Whether an earlier run had finished it.
        shift_col_px: What its header was wrong by along columns, in reference pixels.
        shift_row_px: The same along rows.
        rotation_deg: The same in rotation, clockwise.
        model_rms_px: The expected RMS error, in reference pixels.
        model_rms_m: The same in metres.
        still_rms_px: The error of the still ground alone, in reference pixels.
        model: The name of the model.
        inliers: How many fragments the fit used.
        fragments: How many were tried.
        date: When it was taken, if that is known.
        links: In a joint run, the number of images that it is linked with.
        warning_codes: The code of each of its warnings.
    """

    path: Location
    folder: Path | None
    status: Literal["registered", "refused", "failed"]
    message: str = ""
    skipped: bool = False
    shift_col_px: float | None = None
    shift_row_px: float | None = None
    rotation_deg: float | None = None
    model_rms_px: float | None = None
    model_rms_m: float | None = None
    still_rms_px: float | None = None
    model: str | None = None
    inliers: int | None = None
    fragments: int | None = None
    date: datetime | None = None
    links: int | None = None
    warning_codes: list[str] = Field(default=[])

    @classmethod
    def registered(cls, path: str, folder: Path, solution: SolutionRecord) -> Self:
        col, row = solution.header_error.shift_px
        accuracy = solution.accuracy
        fit = solution.fit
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
        )

    @property
    def name(self) -> str:
        return printable(base_name(self.path))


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

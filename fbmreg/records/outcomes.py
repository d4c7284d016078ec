"""What the commands that write no stage file return."""

from __future__ import annotations

from pathlib import Path
from typing import Literal, Self

from fbmreg.records.base import Record
from fbmreg.records.stages import SolutionRecord
from fbmreg.records.text import printable


class Exported(Record):
    """What `export` wrote."""

    path: Path
    format: str
    points: int | None = None


class Applied(Record):
    """What `apply` wrote."""

    path: Path
    width: int
    height: int
    bands: int
    resampling: str


class SceneResult(Record):
    """One scene of a batch. The figures are its solution's, and None if it has none."""

    path: str
    folder: Path | None
    """None for a scene that failed. That of a refused one holds only the report."""
    status: Literal["registered", "refused", "failed"]
    message: str = ""
    """Why it was not registered, or else its warnings."""
    skipped: bool = False
    shift_col_px: float | None = None
    shift_row_px: float | None = None
    rotation_deg: float | None = None
    model_rms_px: float | None = None
    model_rms_m: float | None = None
    model: str | None = None
    inliers: int | None = None
    fragments: int | None = None

    @classmethod
    def registered(cls, path: str, folder: Path, solution: SolutionRecord) -> Self:
        (col, row), accuracy, fit = solution.header_error.shift_px, solution.accuracy, solution.fit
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
            model=fit.model,
            inliers=fit.inliers,
            fragments=fit.fragments,
        )

    @property
    def name(self) -> str:
        return printable(Path(self.path).name)


class BatchResult(Record):
    """What `batch` did, with the scenes in the order given."""

    scenes: list[SceneResult]
    summary: Path
    index: Path

    @property
    def unregistered(self) -> list[SceneResult]:
        return [scene for scene in self.scenes if scene.status != "registered"]

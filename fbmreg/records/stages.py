"""The stage files, `coarse.json` and `solution.json`, as records. docs/files.md describes every field.

Users keep these files. A field may be added with a default; any other change needs a new format version and a
migration.
"""

from __future__ import annotations

from typing import Literal

from pydantic import Field, FiniteFloat

from fbmreg.records.accuracy import Accuracy, ErrorMap, Fit
from fbmreg.records.base import Record
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.mapping import HeaderError, MappingRecord
from fbmreg.records.settings import Settings
from fbmreg.records.table import TiePoint
from fbmreg.version import __version__

FORMAT_VERSION = 1


class CoarseCheck(Record):
    method: str
    patches: int
    inliers: int
    residual_rms_px: FiniteFloat


class Stage(Record):
    format_version: int = FORMAT_VERSION
    stage: str
    fbmreg_version: str = __version__
    header_error: HeaderError
    warnings: list[str] = Field(default=[])
    reference: Input
    moving: Input
    settings: Settings
    mapping: MappingRecord
    coarse: CoarseCheck

    @property
    def dem(self) -> list[FileRecord]:
        return self.mapping.relief.dem if self.mapping.relief else []


class CoarseResult(Stage):
    """What `coarse` found: a mapping good to about a pixel."""

    stage: Literal["coarse"] = "coarse"


class SolutionRecord(Stage):
    """What `fine` found: the mapping, how accurate it is, and every tie point."""

    stage: Literal["solution"] = "solution"
    accuracy: Accuracy
    fit: Fit
    error_map: ErrorMap | None = None
    tiepoints: list[TiePoint]

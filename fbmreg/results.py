"""The stage files, `coarse.json` and `solution.json`, as records. docs/files.md describes every field.

Users keep these files. A field may be added with a default; any other change needs a new format version and a
migration.
"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, PositiveFloat, model_validator

from fbmreg.config import Settings
from fbmreg.field import Field as LocalField
from fbmreg.fine_stage.status import Status
from fbmreg.geometry import Polynomial, along
from fbmreg.grid import Grid
from fbmreg.mapping import Mapping
from fbmreg.relief import Relief
from fbmreg.version import __version__

FORMAT_VERSION = 1


def _rectangular(rows: list[list[float]]) -> list[list[float]]:
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("its rows are empty or differ in length")
    return rows


_Pair = tuple[FiniteFloat, FiniteFloat]
_Step = Annotated[float, Field(ge=1e-3, le=1e12)]
_Rows = Annotated[list[list[FiniteFloat]], AfterValidator(_rectangular)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")


class FileRecord(Record):
    path: str
    """As it was found, from the root. A file that has moved is looked for at `relative_path` from the stage file."""
    relative_path: str | None = None
    fingerprint: str

    @property
    def name(self) -> str:
        return Path(self.path).name


class Input(FileRecord):
    band: int
    grid: Grid
    product: str | None = None
    band_name: str | None = None
    wavelength_nm: FiniteFloat | None = None
    mask: FileRecord | None = None

    @property
    def label(self) -> str:
        """The band and the file, for people."""
        wavelength = f" ({self.wavelength_nm:g} nm)" if self.wavelength_nm else ""
        return f"{self.band_name or self.band}{wavelength} of {self.name}"


class PolynomialRecord(Record):
    origin: _Pair
    unit: PositiveFloat
    col: list[FiniteFloat]
    row: list[FiniteFloat]

    @classmethod
    def of(cls, polynomial: Polynomial) -> Self:
        col, row = polynomial.coefficients.tolist()
        return cls(origin=polynomial.origin, unit=polynomial.unit, col=col, row=row)

    def build(self) -> Polynomial:
        return Polynomial(self.origin, self.unit, np.array([self.col, self.row]))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.col) != len(self.row) or len(self.col) not in [n * (n + 1) // 2 for n in range(2, 11)]:
            raise ValueError("these are not the coefficients of a polynomial of degree 1 to 9")
        if not np.linalg.cond([self.col[1:3], self.row[1:3]]) < 1e6:
            raise ValueError("the mapping cannot be inverted")
        return self


class ReliefRecord(Record):
    raw: Literal["moving", "reference"]
    look_angle_deg: Annotated[float, Field(ge=-90, le=90)]
    look_angle_source: Literal["given", "metadata", "estimated"]
    altitude_km: PositiveFloat
    column_m: FiniteFloat
    region: tuple[int, int, int, int]
    step: PositiveFloat
    dem: Annotated[list[FileRecord], Field(min_length=1)]


class Lattice(Record):
    """Rows of values over the moving image. The first lies at the pixel coordinates `origin`."""

    origin: _Pair
    step: tuple[_Step, _Step]


class FieldRecord(Lattice):
    col: _Rows
    row: _Rows

    @classmethod
    def of(cls, field: LocalField) -> Self:
        col, row = field.coefficients.tolist()
        return cls(origin=field.origin, step=field.step, col=col, row=row)

    def build(self) -> LocalField:
        return LocalField(self.origin, self.step, np.array([self.col, self.row]))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.shape(self.col) != np.shape(self.row):
            raise ValueError("its two axes differ in size")
        return self


class ErrorMap(Lattice):
    rms_px: _Rows

    def at(self, moving: np.ndarray) -> np.ndarray:
        """The expected error at moving pixels shaped (2, ...), in reference pixels."""
        values = np.pad(self.rms_px, (0, 1), "edge")
        nodes = np.nan_to_num((moving - along(self.origin, moving)) / along(self.step, moving))
        (across, down), whole = np.modf(np.clip(nodes, 0, along(values.shape[::-1], moving) - 2))
        col, row = whole.astype(int)
        above, below = ((1 - across) * values[at, col] + across * values[at, col + 1] for at in (row, row + 1))
        return (1 - down) * above + down * below


class MappingRecord(Record):
    placement: PolynomialRecord
    correction: PolynomialRecord
    relief: ReliefRecord | None = None
    field: FieldRecord | None = None

    @classmethod
    def of(cls, mapping: Mapping, relief: ReliefRecord | None = None) -> Self:
        placement, correction = PolynomialRecord.of(mapping.placement), PolynomialRecord.of(mapping.correction)
        field = FieldRecord.of(mapping.field) if mapping.field else None
        return cls(placement=placement, correction=correction, relief=relief, field=field)

    def build(self, relief: Relief | None = None) -> Mapping:
        if (relief is None) != (self.relief is None):
            raise ValueError("a mapping with relief needs its heights, and one without takes none")
        return self._build(relief)

    def _build(self, relief: Relief | None) -> Mapping:
        field = self.field.build() if self.field else None
        return Mapping(self.placement.build(), self.correction.build(), relief, field)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self._build(None).steepest < 1:
            raise ValueError("its field is too steep to be inverted")
        return self


class HeaderError(Record):
    """The correction at the middle of the moving image: what its header was wrong by."""

    shift_px: _Pair
    rotation_deg: FiniteFloat
    scale: _Pair
    shear: FiniteFloat


class CoarseCheck(Record):
    method: str
    patches: int
    inliers: int
    residual_rms_px: FiniteFloat


class Accuracy(Record):
    model_rms_px: FiniteFloat
    model_rms_m: FiniteFloat | None
    sampling_px: FiniteFloat
    structure_px: FiniteFloat
    bias_px: FiniteFloat
    residual_rms_px: FiniteFloat
    ce90_px: FiniteFloat | None = None
    ce95_px: FiniteFloat | None = None
    ce90_m: FiniteFloat | None = None
    ce95_m: FiniteFloat | None = None
    footprint_rms_px: FiniteFloat | None = None


class NoiseRecord(Record):
    independent_std: FiniteFloat
    dependent_std: FiniteFloat


class Fit(Record):
    model: str
    passes: int
    fragments: int
    inliers: int
    error_factor: FiniteFloat
    group_factors: dict[str, FiniteFloat]
    reference_noise: NoiseRecord
    moving_noise: NoiseRecord
    held_out_px: dict[str, FiniteFloat] = {}


class TiePoint(Record):
    """One fragment. The fields are the columns of the tie-point table, in order."""

    mov_col: FiniteFloat
    mov_row: FiniteFloat
    ref_col: FiniteFloat | None
    ref_row: FiniteFloat | None
    std_col: FiniteFloat | None
    std_row: FiniteFloat | None
    group: Literal["I", "II", "III", "IV"]
    status: Status
    error_correlation: FiniteFloat | None
    residual_col: FiniteFloat | None
    residual_row: FiniteFloat | None
    correlation: FiniteFloat | None
    hurst: FiniteFloat | None


class Stage(Record):
    format_version: int = FORMAT_VERSION
    stage: str
    fbmreg_version: str = __version__
    header_error: HeaderError
    warnings: list[str] = []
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


class Solution(Stage):
    """What `fine` found: the mapping, how accurate it is, and every tie point."""

    stage: Literal["solution"] = "solution"
    accuracy: Accuracy
    fit: Fit
    error_map: ErrorMap | None = None
    tiepoints: list[TiePoint]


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

"""The stage files, `coarse.json` and `solution.json`, as records. docs/files.md describes every field.

Users keep these files. A field may be added with a default; any other change needs a new format version and a
migration.
"""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, PositiveFloat, model_validator

from fbmreg.errors import InputError
from fbmreg.geometry.field import Field as LocalField
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Polynomial, Transform, along
from fbmreg.geometry.relief import Relief
from fbmreg.io.text import printable
from fbmreg.records.settings import Settings
from fbmreg.tiepoints import Status
from fbmreg.version import __version__

FORMAT_VERSION = 1
IN_MEMORY = Path("the given record")  # stands for a stage file in messages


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

    def to_reference(self, x: ArrayLike, y: ArrayLike, *, on_map: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Where places in the moving image lie in the reference. A mapping with relief reads its DEM once.

        Args:
            x, y: Columns and rows, with (0, 0) at the first pixel's outer corner: numbers, or arrays of one shape.
            on_map: Take coordinates in the moving image's CRS, as its header has them, and give the true ones in
                the reference's CRS.
        """
        return _carried(x, y, self._full_mapping.forward, (self.moving, self.reference) if on_map else None)

    def to_moving(self, x: ArrayLike, y: ArrayLike, *, on_map: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_reference`. NaN where there is none, far outside the images."""
        return _carried(x, y, self._full_mapping.inverse, (self.reference, self.moving) if on_map else None)

    @cached_property
    def _full_mapping(self) -> Mapping:
        from fbmreg.scenes.terrain import load_mapping

        return load_mapping(self, IN_MEMORY)


def _carried(
    x: ArrayLike, y: ArrayLike, transform: Transform, maps: tuple[Input, Input] | None
) -> tuple[np.ndarray, np.ndarray]:
    try:
        given = np.array(np.broadcast_arrays(x, y), float)
    except (TypeError, ValueError):
        raise InputError("x and y must be numbers, or arrays of numbers of one shape") from None
    if unplaced := [each.path for each in maps or () if not each.grid.is_placed]:
        raise InputError(f"{unplaced[0]}: has no georeferencing; use pixel coordinates")
    points = given.reshape(2, -1)
    if points.size:
        points = maps[1].grid.to_map()(transform(maps[0].grid.from_map(points))) if maps else transform(points)
    first, second = points.reshape(given.shape)
    return first, second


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
    def registered(cls, path: str, folder: Path, solution: Solution) -> Self:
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

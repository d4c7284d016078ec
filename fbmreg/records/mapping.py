"""A mapping as a stage file stores it."""

from __future__ import annotations

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat, PositiveFloat, model_validator

from fbmreg.geometry.field import Field as LocalField
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.transforms import Polynomial
from fbmreg.records.base import Pair, Record, Rows
from fbmreg.records.inputs import FileRecord

_Step = Annotated[float, Field(ge=1e-3, le=1e12)]


class PolynomialRecord(Record):
    origin: Pair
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

    origin: Pair
    step: tuple[_Step, _Step]


class FieldRecord(Lattice):
    col: Rows
    row: Rows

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

    shift_px: Pair
    rotation_deg: FiniteFloat
    scale: Pair
    shear: FiniteFloat

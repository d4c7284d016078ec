"""The tie-point table: tie points as a solution stores them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import FiniteFloat

from fbmreg.geometry.pixels import Transform
from fbmreg.records.base import Record
from fbmreg.tiepoints import GROUPS, Status, TiePoints


class TiePoint(Record):
    """One fragment: a row of the tie-point table. A value that could not be measured is None.

    Attributes:
        mov_col: The column of the fragment's middle in the moving image.
        mov_row: Its row.
        ref_col: The column at which it was matched in the reference.
        ref_row: Its row.
        std_col: The calibrated standard error of that column, in reference pixels.
        std_row: That of the row.
        group: The kind of texture (§4.3): I normal and isotropic, II anisotropic, III not normal, IV neither.
        status: Whether the fit used it, or why not.
        error_correlation: Between the errors of column and row.
        residual_col: The match less the mapping, along columns, in reference pixels.
        residual_row: The same along rows.
        correlation: Between the two fragments' textures.
        hurst: The Hurst exponent of the blurred model, which is low on real images.
    """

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


COLUMNS = tuple(TiePoint.model_fields)

_NUMBERS = [name for name in COLUMNS if name not in ("group", "status")]
_LEAST_STD_PX = 5e-5  # the table rounds smaller ones to zero
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Table:
    """The same rows as arrays, which take a tenth of the memory and are written several times as fast."""

    numbers: np.ndarray  # (column, row), with NaN for None
    groups: np.ndarray  # indices into `GROUPS`
    status: np.ndarray

    @classmethod
    def of(cls, points: TiePoints) -> Table:
        """Fitted tie points as a solution stores them, rounded to four decimals."""
        with np.errstate(invalid="ignore", divide="ignore"):
            std = np.sqrt(points.variances)
            error_correlation = points.covariance[:, 0, 1] / std[0] / std[1]
        columns = [*points.moving, *points.reference, *std, error_correlation, *points.residuals]
        numbers = np.array([*columns, points.correlation, points.hurst]).round(4)
        return cls(np.where(np.isfinite(numbers), numbers, np.nan), points.groups, points.status)

    @classmethod
    def of_rows(cls, rows: Sequence[TiePoint]) -> Table:
        numbers = np.array([[getattr(row, name) for row in rows] for name in _NUMBERS], float)
        groups = np.array([GROUPS.index(row.group) for row in rows], int)
        return cls(numbers, groups, np.array([row.status for row in rows], object))

    @property
    def moving(self) -> np.ndarray:
        return self.numbers[:2]

    def rows(self) -> list[TiePoint]:
        given = set(COLUMNS)  # a set of its own for each row would double their memory
        rows = []
        for row, group, status in zip(self.numbers.T, self.groups, self.status, strict=True):
            numbers = {name: None if math.isnan(x) else x for name, x in zip(_NUMBERS, row.tolist(), strict=True)}
            rows.append(TiePoint.model_construct(given, group=GROUPS[group], status=Status(status), **numbers))
        return rows

    def lines(
        self, form: str, missing: str, before: Sequence[Sequence[str]] = (), after: Sequence[Sequence[str]] = ()
    ) -> Iterator[list[str]]:
        """Each row as text, some thousands at a time. `form` has a %s for each of `before`, ours and `after`."""
        for first in range(0, len(self.status), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            values = self.numbers[:, some].astype(object)
            values[np.isnan(self.numbers[:, some])] = missing
            columns = dict(zip(_NUMBERS, values.tolist(), strict=True))
            columns |= {"group": np.take(GROUPS, self.groups[some]).tolist(), "status": self.status[some].tolist()}
            cells = [*(each[some] for each in before), *map(columns.get, COLUMNS), *(each[some] for each in after)]
            yield [form % row for row in zip(*cells, strict=True)]

    def tie_points(self, placement: Transform) -> TiePoints:
        """The inverse of `of`. `placement` is the headers' part of the solution's mapping."""
        parts = np.split(self.numbers, [2, 4, 6, 7, 9])
        moving, reference, std, (error_correlation,), residuals, (correlation, hurst) = parts
        std = np.maximum(std, _LEAST_STD_PX)
        mixed = error_correlation.clip(-0.9999, 0.9999) * std[0] * std[1]
        return TiePoints.at(
            moving,
            placed=placement(moving),
            reference=reference,
            covariance=np.array([[std[0] ** 2, mixed], [mixed, std[1] ** 2]]).T,
            status=self.status,
            groups=self.groups,
            correlation=correlation,
            hurst=hurst,
            residuals=residuals,
        )


def json_form(space: str) -> str:
    """For `Table.lines`: a row as a JSON object, with this after each comma and colon."""
    fields = (f'"{name}":{space}' + ("%s" if name in _NUMBERS else '"%s"') for name in COLUMNS)
    return "{" + f",{space}".join(fields) + "}"

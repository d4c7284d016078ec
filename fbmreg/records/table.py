"""The tie-point table: tie points as a solution stores them."""

from __future__ import annotations

import math
from collections.abc import Sequence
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


_NUMBERS = [name for name in TiePoint.model_fields if name not in ("group", "status")]
_LEAST_STD_PX = 5e-5  # the table rounds smaller ones to zero


def table_rows(points: TiePoints) -> list[TiePoint]:
    """Fitted tie points as a solution stores them, rounded to four decimals."""
    with np.errstate(invalid="ignore", divide="ignore"):
        std = np.sqrt(points.variances)
        error_correlation = points.covariance[:, 0, 1] / std[0] / std[1]
    columns = [*points.moving, *points.reference, *std, error_correlation, *points.residuals]
    rows = np.array([*columns, points.correlation, points.hurst]).T.round(4).tolist()
    return [
        TiePoint.model_validate(
            {name: value if math.isfinite(value) else None for name, value in zip(_NUMBERS, row, strict=True)}
            | {"group": GROUPS[group], "status": status}
        )
        for row, group, status in zip(rows, points.groups, points.status, strict=True)
    ]


def stored_tie_points(rows: Sequence[TiePoint], placement: Transform) -> TiePoints:
    """The inverse of `table_rows`. `placement` is the headers' part of the solution's mapping."""
    numbers = np.array([[getattr(row, name) for row in rows] for name in _NUMBERS], float)
    moving, reference, std, (error_correlation,), residuals, (correlation, hurst) = np.split(numbers, [2, 4, 6, 7, 9])
    std = np.maximum(std, _LEAST_STD_PX)
    mixed = error_correlation.clip(-0.9999, 0.9999) * std[0] * std[1]
    return TiePoints.at(
        moving,
        placed=placement(moving),
        reference=reference,
        covariance=np.array([[std[0] ** 2, mixed], [mixed, std[1] ** 2]]).T,
        status=np.array([row.status for row in rows], object),
        groups=np.array([GROUPS.index(row.group) for row in rows]),
        correlation=correlation,
        hurst=hurst,
        residuals=residuals,
    )

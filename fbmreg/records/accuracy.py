"""What a solution says of its own accuracy, and of the fit behind it."""

from __future__ import annotations

import numpy as np
from pydantic import Field, FiniteFloat

from fbmreg.geometry.pixels import along
from fbmreg.records.base import Record, Rows
from fbmreg.records.mapping import Lattice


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


class ErrorMap(Lattice):
    rms_px: Rows

    def at(self, moving: np.ndarray) -> np.ndarray:
        """The expected error at moving pixels shaped (2, ...), in reference pixels."""
        values = np.pad(self.rms_px, (0, 1), "edge")
        nodes = np.nan_to_num((moving - along(self.origin, moving)) / along(self.step, moving))
        (across, down), whole = np.modf(np.clip(nodes, 0, along(values.shape[::-1], moving) - 2))
        col, row = whole.astype(int)
        above, below = ((1 - across) * values[at, col] + across * values[at, col + 1] for at in (row, row + 1))
        return (1 - down) * above + down * below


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
    held_out_px: dict[str, FiniteFloat] = Field(default={})

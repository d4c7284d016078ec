"""Tie points as the fit takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.fitting.models import Model, System


@dataclass(frozen=True)
class Points:
    """Places are shaped (2, points). All but `moving` are in reference pixels."""

    moving: np.ndarray
    source: np.ndarray  # where the headers put each
    target: np.ndarray  # where it was matched
    bound: np.ndarray  # (points, 2, 2): the estimator's own covariance
    groups: np.ndarray  # 0 to 3
    clusters: np.ndarray  # a label shared by up to 3×3 fragments side by side

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def variances(self) -> np.ndarray:
        """The bound on each axis."""
        return np.diagonal(self.bound, axis1=1, axis2=2).T

    def system(self, model: Model) -> System:
        return System.of(model, self.source, self.target, self.bound)

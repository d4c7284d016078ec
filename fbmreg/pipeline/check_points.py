"""A registration scored against the user's own points, which took no part in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fbmreg.evidence.decision import MOST_ERROR_PX
from fbmreg.geometry.metres import has_metres, in_metres
from fbmreg.io.control_points import read_control_points
from fbmreg.io.paths import PathLike
from fbmreg.notices import Code, Notice
from fbmreg.records.accuracy import CheckPoint, CheckPoints
from fbmreg.records.base import rounded
from fbmreg.records.text import printable
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scenes

_BEYOND_CLAIM = 3  # times the expected error


@dataclass(frozen=True)
class Survey:
    """The same places in pixels (2, n) of the two images, and the name of the file that gives them."""

    name: str
    moving: np.ndarray
    reference: np.ndarray

    @classmethod
    def read(cls, path: PathLike | None, scenes: Scenes) -> Survey | None:
        """Before any long work, so that a faulty file fails at once."""
        if path is None:
            return None
        grids = scenes.moving.record.grid, scenes.reference.record.grid
        return cls(printable(Path(path).name), *read_control_points(Path(path), *grids, must_be_exact=True))


def with_check_points(found: Registration, survey: Survey | None) -> Registration:
    """With the points' errors, and a warning if they contradict its claim."""
    if survey is None:
        return found
    errors = found.mapping.forward(survey.moving) - survey.reference
    figures = _figures(errors, "px")
    if has_metres(grid := found.reference.grid):
        figures |= _figures(in_metres(grid, grid.box, survey.reference, errors), "m")
    rows = np.concatenate([survey.moving, errors]).T.round(4).tolist()
    points = [CheckPoint(mov_col=col, mov_row=row, error_col=across, error_row=down) for col, row, across, down in rows]
    checked = CheckPoints.model_validate({"name": survey.name, "points": points} | figures)
    return replace(found, check_points=checked, notices=(*found.notices, *_contradiction(found, survey, checked)))


def _figures(errors: np.ndarray, unit: str) -> dict[str, object]:
    distances = np.hypot(*errors)
    return {
        f"mean_{unit}": [rounded(each) for each in errors.mean(1)],
        f"rms_{unit}": rounded(np.sqrt(np.mean(distances**2))),
        f"ce90_{unit}": rounded(np.quantile(distances, 0.9, method="inverted_cdf")),
    }


def _contradiction(found: Registration, survey: Survey, checked: CheckPoints) -> list[Notice]:
    """A point is seldom picked to better than half a pixel, but that error averages out of their mean."""
    claimed = found.accuracy.model_rms_px
    at_points = float(np.sqrt(np.mean(found.error_map.at(survey.moving) ** 2))) if found.error_map else claimed
    allowed = _BEYOND_CLAIM * max(claimed, at_points)
    picking = MOST_ERROR_PX * max(found.mapping.pixel_size(survey.moving.mean(1)), 1)
    count = len(checked.points)
    is_scattered = checked.rms_px > np.hypot(allowed, picking)
    if not (is_scattered or np.hypot(*checked.mean_px) > np.hypot(allowed, _BEYOND_CLAIM * picking / count**0.5)):
        return []
    seen = f"the {count} check point(s) are off by {checked.rms_px:.2g} px RMS, where {claimed:.2g} px is claimed"
    return [Notice(Code.CHECK_POINTS_OFF, f"{seen}; they, the reference or the registration must be wrong")]

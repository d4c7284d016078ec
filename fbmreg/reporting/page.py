"""The figures of a solution, laid into the template."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from fbmreg.fine_stage.groups import NAMES
from fbmreg.fine_stage.status import MEANINGS, Status
from fbmreg.geometry import Box
from fbmreg.image import Image
from fbmreg.mapping import Mapping
from fbmreg.reporting import pictures
from fbmreg.results import Solution, TiePoint

_CROP_PX = 240
_MOST_DRAWN = 4000
_GROUPS = ("normal, isotropic", "normal, anisotropic", "not normal, isotropic", "not normal, anisotropic")


def render(solution: Solution, reference: Image, moving: Image, mapping: Mapping) -> str:
    points = solution.tiepoints
    places = mapping.forward(np.array([(point.mov_col, point.mov_row) for point in points]).T)
    inliers = np.array([point.status == Status.INLIER for point in points])
    extent = Box.around(places, solution.settings.fragment_px).within(reference.box)
    crop = Box.around(_central(places[:, inliers]).round(), _CROP_PX / 2).within(reference.box)
    spacing = np.sqrt(extent.area / min(len(points), _MOST_DRAWN))
    drawn = slice(None, None, -(-len(points) // _MOST_DRAWN))
    environment = Environment(loader=PackageLoader("fbmreg.reporting", "."), autoescape=True, undefined=StrictUndefined)
    return environment.get_template("report.html").render(
        solution=solution,
        before=pictures.chequerboard(reference, moving, mapping.placement.inverse, crop),
        after=pictures.chequerboard(reference, moving, mapping.inverse, crop),
        crop=crop,
        background=pictures.overview(reference, extent),
        extent=extent,
        marks=zip(points[drawn], places.T[drawn].round(1).tolist(), strict=True),
        radius=round(0.12 * spacing, 2),
        exaggeration=float(f"{0.4 * spacing / max(solution.accuracy.residual_rms_px, 1e-3):.1g}"),
        statuses=[
            (status, count, MEANINGS[status]) for status, count in Counter(p.status for p in points).most_common()
        ],
        groups=[_group_row(solution, name, texture) for name, texture in zip(NAMES, _GROUPS, strict=True)],
    )


def _central(places: np.ndarray) -> np.ndarray:
    """The place nearest to the middle of them all."""
    return places[:, np.hypot(*(places - np.median(places, 1, keepdims=True))).argmin()]


def _group_row(solution: Solution, name: str, texture: str) -> dict[str, Any]:
    members: list[TiePoint] = [point for point in solution.tiepoints if point.group == name]
    errors = [(point.std_col, point.std_row) for point in members if point.status == Status.INLIER]
    return {
        "name": name,
        "texture": texture,
        "fragments": len(members),
        "inliers": len(errors),
        "median_std": float(np.median(np.array(errors, float))) if errors else None,
        "factor": solution.fit.group_factors.get(name),
    }

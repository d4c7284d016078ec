"""The page about a solution."""

from __future__ import annotations

from typing import Any

from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.records.stages import SolutionRecord
from fbmreg.records.table import stored_tie_points
from fbmreg.reporting import charts, comparison, maps, pictures
from fbmreg.reporting.statistics import group_rows, status_rows
from fbmreg.reporting.template import fill


def render(
    solution: SolutionRecord, reference: Image, moving: Image, mapping: Mapping, refusal: str | None = None
) -> str:
    """The HTML page about a solution.

    Args:
        solution: What to report.
        reference: The reference's band, as it was matched.
        moving: The moving image's.
        mapping: The solution's mapping, with any relief in it.
        refusal: Why the solution was not good enough to be written, if it was not.

    Returns:
        The page, with all its pictures in it.
    """
    return fill("solution.html", **contents(solution, reference, moving, mapping) | {"refusal": refusal})


def contents(solution: SolutionRecord, reference: Image, moving: Image, mapping: Mapping) -> dict[str, Any]:
    """All that the template of a solution's page shows."""
    points = stored_tie_points(solution.tiepoints, mapping.placement)
    extent = Box.around(mapping.forward(points.moving), 2 * solution.settings.fragment_px).within(reference.box)
    overview = pictures.overview(reference, extent)
    return dict(  # noqa: C408
        refusal=None,
        reference=solution.reference,
        moving=solution.moving,
        settings=solution.settings,
        version=solution.fbmreg_version,
        solution=solution,
        whole=comparison.whole(overview, moving, mapping),
        crops=comparison.crops(reference, moving, mapping, points, extent),
        marks=maps.tie_point_marks(points, mapping, extent),
        correction=maps.correction_arrows(points, mapping, extent),
        errors=solution.error_map and maps.error_picture(solution, solution.error_map, mapping, extent),
        ground=maps.ground_picture(points, mapping, solution.moving.grid.box, extent),
        scatter=charts.scatter(points),
        coverage=charts.coverage(points),
        groups=group_rows(points, solution.fit.group_factors),
        statuses=status_rows(points.status),
    )

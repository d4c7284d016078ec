"""The page about a solution."""

from __future__ import annotations

from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.records.stages import Solution
from fbmreg.reporting import charts, comparison, maps, pictures
from fbmreg.reporting.statistics import PointTable, group_rows, status_rows
from fbmreg.reporting.template import fill


def render(solution: Solution, reference: Image, moving: Image, mapping: Mapping, refusal: str | None = None) -> str:
    """`refusal` says why the solution was not good enough to be written."""
    points = PointTable.of(solution, mapping)
    extent = Box.around(points.places, 2 * solution.settings.fragment_px).within(reference.box)
    overview = pictures.overview(reference, extent)
    return fill(
        "solution.html",
        refusal=refusal,
        reference=solution.reference,
        moving=solution.moving,
        settings=solution.settings,
        version=solution.fbmreg_version,
        solution=solution,
        whole=comparison.whole(overview, moving, mapping),
        crops=comparison.crops(reference, moving, mapping, points, extent),
        marks=maps.tie_point_marks(points, extent),
        correction=maps.correction_arrows(points, mapping, extent),
        errors=solution.error_map and maps.error_picture(solution, solution.error_map, mapping, extent),
        scatter=charts.scatter(points),
        coverage=charts.coverage(points),
        groups=group_rows(points, solution.fit.group_factors),
        statuses=status_rows(points.status),
    )

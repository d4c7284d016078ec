"""The page about a solution."""

from typing import Any

from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box
from fbmreg.reporting import charts, comparison, maps, pictures, plots
from fbmreg.reporting.statistics import group_rows, status_rows
from fbmreg.reporting.template import fill
from fbmreg.results.registration import Registration

_LEAST_SIDE = 16


def render(solution: Registration, reference: Image, moving: Image, refusal: str | None = None) -> str:
    """The HTML page about a solution.

    Args:
        solution: What to report.
        reference: The reference's band, as it was matched.
        moving: The moving image's.
        refusal: Why the solution was not good enough to be written, if it was not.

    Returns:
        The page, with all its pictures in it.
    """
    return fill("solution.html", **contents(solution, reference, moving) | {"refusal": refusal})


def contents(solution: Registration, reference: Image, moving: Image) -> dict[str, Any]:
    """All that the template of a solution's page shows."""
    mapping = solution.mapping
    points = solution.points
    extent = Box.around(mapping.forward(points.moving), 2 * solution.settings.fragment_px)
    # In a joint run, a scene may lie beside the reference.
    extent = extent.within(reference.box) if min(extent.within(reference.box).shape) > _LEAST_SIDE else extent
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
        errors=solution.error_map and maps.error_picture(solution.error_map, mapping, solution.moving.grid.box, extent),
        ground=maps.ground_picture(solution.ground_at, mapping, solution.moving.grid.box, extent),
        bands=_band_plot(solution),
        scatter=charts.scatter(points),
        coverage=charts.coverage(points),
        groups=group_rows(points, solution.fit.group_factors),
        statuses=status_rows(points.status),
    )


def _band_plot(solution: Registration) -> dict[str, Any] | None:
    """Each band's offset against its wavelength, or against its number."""
    if not (bands := solution.bands):
        return None
    wavelengths = [band.wavelength_nm for band in bands if band.wavelength_nm]
    by_wavelength = len(wavelengths) == len(bands)
    across, labels = plots.horizontal(wavelengths if by_wavelength else range(1, len(bands) + 1))
    shifts = plots.vertical([[band.shift_px[axis] for band in bands] for axis in range(2)])
    return shifts | {"across": across, "labels": labels, "by_wavelength": by_wavelength, "size": plots.SIZE}

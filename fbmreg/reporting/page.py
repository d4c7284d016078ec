"""The pages about a solution, and about what the coarse stage found."""

from typing import Any

import numpy as np

from fbmreg.geometry.coverage import holds_data, valid_positions
from fbmreg.geometry.pixels import Box
from fbmreg.reporting import charts, comparison, maps, pictures, plots
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.statistics import group_rows, status_rows
from fbmreg.reporting.template import fill
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.scene import Scenes


def render_solution(solution: Registration, scenes: Scenes, refusal: str | None = None) -> str:
    """The HTML page about a solution.

    Args:
        solution: What to report.
        scenes: The two images, as they were matched.
        refusal: Why the solution was not good enough to be written, if it was not.

    Returns:
        The page, with all its pictures in it.
    """
    return fill("solution.html", **contents(solution, scenes) | {"refusal": refusal})


def render_coarse(found: CoarseRegistration, scenes: Scenes) -> str:
    """The HTML page about a coarse mapping. It has no tie points, so its crops lie wherever both images hold data."""
    reference, moving = scenes.reference.with_moving_ground, scenes.moving.image
    positions = found.mapping.forward(valid_positions(moving, moving.box.under(reference.box, found.mapping.inverse)))
    shared = positions[:, reference.box.holds(positions)]
    shared = shared[:, holds_data(reference, shared)]
    shared = shared if shared.size else reference.box.lattice(3).reshape(2, -1)
    return fill("coarse.html", statuses=(), **_compared(found, scenes, shared, shared))


def contents(solution: Registration, scenes: Scenes) -> dict[str, Any]:
    """All that the template of a solution's page shows."""
    mapping, points, image = solution.mapping, solution.points, solution.moving.grid.box
    positions = mapping.forward(points.moving)
    content = _compared(solution, scenes, positions, positions[:, points.inliers])
    frame, errors, bands = content["frame"], solution.error_map, solution.bands
    return content | {
        "marks": maps.tie_point_marks(points, mapping, frame),
        "correction": maps.correction_arrows(points, mapping, frame),
        "errors": errors and maps.error_picture(errors, mapping, image, solution.reference.grid, frame.box),
        "ground": maps.ground_picture(solution.ground_at, mapping, image, frame),
        "bands": bands
        and plots.by_band(
            range(1, len(bands) + 1), [band.wavelength_nm for band in bands], [band.shift_px for band in bands]
        ),
        "scatter": charts.scatter(points),
        "coverage": charts.coverage(points),
        "groups": group_rows(points, solution.fit.group_factors),
        "statuses": status_rows(points.status),
    }


def _compared(found: CoarseRegistration, scenes: Scenes, tried: np.ndarray, matched: np.ndarray) -> dict[str, Any]:
    """The inputs, before and after. The maps span the reference pixels `tried`, and crops lie among `matched`."""
    reference, moving = scenes.reference.with_moving_ground, scenes.moving.image
    extent = maps.shown_part(Box.around(tried, 2 * found.settings.fragment_px), reference.box)
    frame = MapFrame.of(found.reference.grid, extent, tried)
    return {
        "refusal": None,
        "reference": found.reference,
        "moving": found.moving,
        "settings": found.settings,
        "version": found.fbmreg_version,
        "solution": found,
        "frame": frame,
        "whole": comparison.whole(pictures.overview(reference, frame), moving, found.mapping),
        "crops": comparison.crops(reference, moving, found.mapping, matched, extent),
    }

"""What is drawn over the scene: tie points, the correction, and the expected error. All in reference pixels."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fbmreg.fitting.calibration import Q95
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.records.accuracy import ErrorMap
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.pictures import as_url, coloured
from fbmreg.tiepoints import TiePoints

MARKS = 48  # along a frame's side, at most
_LEAST_SIDE = 16
_ARROWS = 18
_ELLIPSE = '<ellipse rx="{}" ry="{}" transform="translate({} {}) rotate({})"/>'
_MAP_SIDE = 420
_GROUND_SIDE = 160
# Blue, green, red and opacity, for each `Ground`. style.css has the same for the legend.
_GROUND_COLOURS = np.array([(178, 114, 0, 70), (0, 94, 213, 170), (90, 90, 90, 170)], np.uint8)


def shown_part(wanted: Box, reference: Box) -> Box:
    """What the reference has of it. In a joint run, a scene may lie beside the reference, and is then shown whole."""
    return wanted.within(reference) if min(wanted.within(reference).shape) > _LEAST_SIDE else wanted


def arrow_path(tails: np.ndarray, moves: np.ndarray) -> str:
    """SVG for arrows from points (2, n)."""
    tips, across = tails + moves, np.array([moves[1], -moves[0]]) * 0.17
    ends = np.concatenate([tails, tips, tips - 0.33 * moves + across, tips, tips - 0.33 * moves - across])
    return "".join("M{} {}L{} {}M{} {}L{} {}L{} {}".format(*row) for row in _rows(*ends))


def thinned(positions: np.ndarray, cell: float) -> np.ndarray:
    """The first position in each square. The choice must not depend on how good a point is."""
    finite = np.flatnonzero(np.isfinite(positions).all(0))
    return finite[np.sort(np.unique(positions[:, finite] // cell, axis=1, return_index=True)[1])]


def tie_point_marks(points: TiePoints, mapping: Mapping, frame: MapFrame) -> dict[str, Any]:
    positions = mapping.forward(points.moving)
    drawn = thinned(positions, frame.side / MARKS)
    area = sum(panel.area for panel in frame.panels)
    spacing = max(min(math.sqrt(area / len(drawn)), frame.side / 16), frame.side / MARKS)
    used = drawn[points.inliers[drawn]]
    unused = drawn[~points.inliers[drawn]]
    typical = math.sqrt(Q95) * np.median(np.sqrt(points.variances[:, points.inliers].max(0)))
    scale = one_digit(0.3 * spacing / typical)
    variances, directions = np.linalg.eigh(points.covariance[used])
    shorter, longer = scale * np.sqrt(Q95 * variances.T)
    angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    return {
        # These hold only numbers, and too many for the template to fill in one by one.
        "ellipses": ("\n".join(_ELLIPSE.format(*row) for row in _rows(longer, shorter, *positions[:, used], angles))),
        "residuals": "".join(
            "M{} {}l{} {}".format(*row) for row in _rows(*positions[:, used], *(scale * points.residuals[:, used]))
        ),
        "unused": _rows(*positions[:, unused]),
        "size": round(0.16 * spacing, 2),
        "scale": scale,
        "drawn": len(drawn),
    }


def correction_arrows(points: TiePoints, mapping: Mapping, frame: MapFrame) -> dict[str, Any]:
    """The whole correction; or, where it has a local part, that alone, which a large shift would hide."""
    cell = frame.side / _ARROWS
    points = points[thinned(mapping.forward(points.moving), cell)]
    positions = mapping.forward(points.moving)
    local = len(mapping.steps) > len(mapping.level.steps)
    moves = (
        positions - mapping.level.forward(mapping.inverse(positions))
        if local
        else positions - mapping.header.forward(points.moving)
    )
    moves = moves - moves.mean(1, keepdims=True) if mapping.relief else moves
    longest = float(np.hypot(*moves).max())
    scale = one_digit(0.8 * cell / max(longest, 0.01))
    return {"arrows": _rows(*positions, *(scale * moves)), "scale": scale, "local": local, "longest": longest}


def error_picture(errors: ErrorMap, mapping: Mapping, image: Box, reference: Grid, extent: Box) -> dict[str, Any]:
    """Over all of the moving image, so that it shows how the error grows where there are no tie points."""
    level = mapping.level
    footprint = Box.around(image.traced(level.forward))
    box = Box.around(np.concatenate([footprint.outline(2), extent.outline(2)], 1), min(extent.shape) / 200)
    frame = MapFrame.of(reference, box)
    moving = level.inverse(frame.spread(_MAP_SIDE))
    values = np.where(image.holds(moving), errors.at(moving), np.nan)
    low = float(np.min(errors.rms_px))
    high = float(np.max(errors.rms_px))
    low = max(min(low, high / 2), 1e-6)  # a nearly even error must look even
    return {
        "url": as_url(coloured(np.log(values / low) / math.log(max(high / low, 2))), exact=True),
        "bar": as_url(coloured(np.linspace(0, 1, 128)[None]), exact=True),
        "ticks": np.geomspace(low, max(high, 2 * low), 3),
        "frame": frame,
    }


def one_digit(value: float) -> float:
    return float(f"{value:.1g}")


def _rows(*columns: np.ndarray) -> list[list[float]]:
    return np.array(columns).T.round(1).tolist()


def ground_picture(ground_at: Transform, mapping: Mapping, image: Box, frame: MapFrame) -> str:
    """The ground that was verified, that lies apart, and that was not checked, as a picture of the frame."""
    moving = replace(mapping.level, relief=mapping.relief).inverse(frame.spread(_GROUND_SIDE))
    inside = image.holds(moving)
    picture = np.zeros((*moving.shape[1:], 4), np.uint8)
    picture[inside] = _GROUND_COLOURS[ground_at(moving[:, inside])]
    return as_url(picture, exact=True)

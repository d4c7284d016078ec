"""The page about a run that was refused."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.pixels import Box
from fbmreg.records.stages import RefusalRecord
from fbmreg.records.table import Table
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.maps import MARKS, thinned
from fbmreg.reporting.pictures import as_url, grey, overview
from fbmreg.reporting.statistics import status_rows
from fbmreg.reporting.template import fill
from fbmreg.scenes.scene import Scene, Scenes

_FARTHEST = 10  # sides of the reference, that its map may span to show the moving image too
_MOST_SIDE = 12_000  # pixels that are read for a picture; the rest of a mosaic is left out


def render_refusal(
    record: RefusalRecord, table: Table | None, scenes: Scenes | None, missing: str | None = None
) -> str:
    """The HTML page.

    Args:
        record: Of the refusal.
        table: Its tie points, if it has any.
        scenes: The two images, if they are at hand.
        missing: Why they are not.
    """
    inputs, attempts = record.inputs, record.attempts
    return fill(
        "refusal.html",
        refusal=record.message,
        record=record,
        reference=inputs and inputs.reference,
        moving=inputs and inputs.moving,
        settings=inputs and inputs.settings,
        version=record.fbmreg_version,
        compared=scenes and _compared(scenes, table),
        missing=missing,
        attempts={method: [outcome for each, outcome in attempts if each == method] for method, _ in attempts},
        statuses=status_rows(table.status if table else ()),
    )


def _compared(scenes: Scenes, table: Table | None) -> dict[str, Any]:
    reference, moving = scenes.reference, scenes.moving
    outline = _outline(moving.record.grid, reference.record.grid)
    placed = Box.around(outline) if outline is not None else reference.image.box
    theirs, ours = _picture(reference, placed.middle), _picture(moving, moving.image.box.middle)
    both = Box.around(np.array([*theirs["frame"].box, *placed], float).reshape(4, 2).T, 2)
    is_near = max(both.shape) < _FARTHEST * max(theirs["frame"].box.shape)
    drawn = thinned(table.moving, ours["frame"].side / MARKS) if table else ()
    return {
        "reference": theirs,
        "moving": ours,
        "both": MapFrame.of(reference.record.grid, both) if is_near else theirs["frame"],
        "is_near": is_near,
        "outline": None if outline is None else outline.T.round(1).tolist(),
        "marks": [(*table.moving[:, index], table.status[index]) for index in drawn if table],
    }


def _picture(scene: Scene, near: np.ndarray) -> dict[str, Any]:
    box = scene.image.box
    middle = np.clip(near, 0, box.shape[::-1])
    frame = MapFrame.of(
        scene.record.grid, box if max(box.shape) <= _MOST_SIDE else Box.around(middle, _MOST_SIDE / 2).within(box)
    )
    values = overview(scene.image, frame).values
    return {"url": as_url(grey(values)), "frame": frame, "valid": math.floor(100 * np.isfinite(values).mean())}


def _outline(moving: Grid, reference: Grid) -> np.ndarray | None:
    """Where the headers put the moving image's edge, if they do."""
    with suppress(ProjError):
        if moving.is_placed and reference.is_placed:
            outline = carry(moving.box.outline(9), moving, reference)
            return outline if np.isfinite(outline).all() else None
    return None

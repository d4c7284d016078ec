"""The page about a pair for which no mapping was found."""

import math
from typing import Any

import numpy as np

from fbmreg.errors import RegistrationError
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box
from fbmreg.records.inputs import Input
from fbmreg.records.settings import Settings
from fbmreg.reporting.maps import thinned
from fbmreg.reporting.pictures import as_url, grey, overview
from fbmreg.reporting.statistics import status_rows
from fbmreg.reporting.template import fill
from fbmreg.results.refusal import Refused
from fbmreg.version import __version__

_MOST_SIDE = 12_000  # pixels that are read for a picture; the rest of a mosaic is left out


def render_refusal(
    error: RegistrationError,
    records: tuple[Input, Input],
    images: tuple[Image, Image],
    outline: np.ndarray | None,
    settings: Settings,
) -> str:
    """Pairs are (reference, moving). `outline` is where the headers put the moving image's edge, if they do."""
    attempts, table = (error.attempts, error.table) if isinstance(error, Refused) else ((), None)
    positions, statuses = (table.moving, table.status) if table else (np.empty((2, 0)), np.empty(0))
    reference, moving = images
    placed = Box.around(outline) if outline is not None else reference.box
    drawn = thinned(positions, max(moving.box.shape) / 48)
    shown = [_picture(reference, placed.middle), _picture(moving, moving.box.middle)]
    return fill(
        "refusal.html",
        refusal=str(error),
        reference=records[0],
        moving=records[1],
        settings=settings,
        version=__version__,
        pictures=shown,
        outline=None if outline is None else outline.T.round(1).tolist(),
        frame=Box.around(np.array([*shown[0]["box"], *placed], float).reshape(4, 2).T, 2),
        attempts={method: [outcome for each, outcome in attempts if each == method] for method, _ in attempts},
        marks=[(*positions[:, index], statuses[index]) for index in drawn],
        statuses=status_rows(statuses),
    )


def _picture(image: Image, near: np.ndarray) -> dict[str, Any]:
    middle = np.clip(near, 0, image.box.shape[::-1])
    part = image.box if max(image.box.shape) <= _MOST_SIDE else Box.around(middle, _MOST_SIDE / 2).within(image.box)
    values = overview(image, part).values
    return {"url": as_url(grey(values)), "box": part, "valid": math.floor(100 * np.isfinite(values).mean())}

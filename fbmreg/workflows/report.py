"""`fbmreg report`."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.errors import FbmregError, RegistrationError
from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.mapping import Mapping
from fbmreg.io.outputs.atomic import begins_with, check_outputs, write_text
from fbmreg.io.paths import PathLike
from fbmreg.records.settings import Settings
from fbmreg.reporting.page import render
from fbmreg.reporting.refusal import render_refusal
from fbmreg.reporting.template import REFUSED_MARK
from fbmreg.scenes.heights import shaded_as_in
from fbmreg.scenes.scene import Scenes, reopen_scenes, stored_settings
from fbmreg.scenes.solutions import Addresses, Solution, stage_of
from fbmreg.scenes.terrain import load_mapping

_log = logging.getLogger(__name__)


def report(
    solution: PathLike | Solution, output: PathLike, *, address: Addresses = None, overwrite: bool = False
) -> Path:
    """Write one self-contained HTML page about a solution. It reads the two images again.

    Args:
        solution: The file that `fine` or `register` wrote, or the record that it returned.
        output: The page to write.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        overwrite: Replace an earlier page.

    Returns:
        The page's path.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    (solved, stage_path), path = stage_of(solution, Solution, address), Path(output)
    settings = stored_settings(solved, stage_path)
    with reopen_scenes(solved, stage_path, settings) as scenes:
        check_outputs([path], scenes.inputs(settings, stage_path), overwrite)
        write_text(path, draw_report(solved, load_mapping(solved, stage_path), scenes))
    return path


def draw_report(solution: Solution, mapping: Mapping, scenes: Scenes, refusal: str | None = None) -> str:
    scenes = shaded_as_in(solution, scenes, solution.settings)
    return render(solution, scenes.reference.with_moving_ground, scenes.moving.image, mapping, refusal)


@contextmanager
def reporting_refusal(path: Path, scenes: Scenes, settings: Settings) -> Iterator[list[tuple[Solution, Mapping]]]:
    """If the block refuses, write the page that shows why. The block adds a solution to the list once it has one."""
    found: list[tuple[Solution, Mapping]] = []
    try:
        yield found
    except RegistrationError as error:
        _write_refusal(path, error, scenes, settings, found[-1] if found else None)
        raise


def _write_refusal(
    path: Path, error: RegistrationError, scenes: Scenes, settings: Settings, found: tuple[Solution, Mapping] | None
) -> None:
    """Show why a registration was refused. If that fails, the refusal is still what the user must hear."""
    try:
        if found:
            write_text(path, draw_report(*found, scenes, str(error)))
        else:
            records, images = (
                (scenes.reference.record, scenes.moving.record),
                (scenes.reference.image, scenes.moving.image),
            )
            write_text(
                path, render_refusal(error, records, images, _outline(records[1].grid, records[0].grid), settings)
            )
    except FbmregError as failure:
        _log.warning("No report was written: %s", failure)
    else:
        _log.warning("%s shows why there is no result.", path)


def is_refusal(path: Path) -> bool:
    """Whether this is the page of a refused run. It holds no result, so the next attempt may replace it."""
    return begins_with(path, REFUSED_MARK)


def _outline(moving: Grid, reference: Grid) -> np.ndarray | None:
    with suppress(ProjError):
        if moving.is_placed and reference.is_placed:
            outline = carry(moving.box.outline(9), moving, reference)
            return outline if np.isfinite(outline).all() else None
    return None

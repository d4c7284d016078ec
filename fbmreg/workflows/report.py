"""`fbmreg report`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from pyproj.exceptions import ProjError

from fbmreg.errors import FbmregError, RegistrationError
from fbmreg.evidence.decision import Cause
from fbmreg.geometry.grid import Grid, carry
from fbmreg.io.outputs.atomic import begins_with, check_outputs, discard, write_text
from fbmreg.io.paths import PathLike
from fbmreg.records.settings import Settings
from fbmreg.reporting.page import render
from fbmreg.reporting.refusal import render_refusal
from fbmreg.reporting.template import REFUSED_MARK
from fbmreg.results.conversion import from_record
from fbmreg.results.refusal import Refused, discard_refusal, write_refusal
from fbmreg.results.registration import Registration
from fbmreg.results.solution import Addresses, Paths, Solution, stage_of
from fbmreg.scenes.heights import shaded_as_found
from fbmreg.scenes.reopening import reopen_scenes, stored_settings
from fbmreg.scenes.scene import Scenes

_log = logging.getLogger(__name__)

REFUSAL_PAGE = "refused.html"


def report(
    solution: PathLike | Solution,
    output: PathLike,
    *,
    address: Addresses = None,
    dem: Paths = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page about a solution. It reads the two images again.

    Args:
        solution: The file that `fine` or `register` wrote, or the record that it returned.
        output: The page to write.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        dem: The DEM's files or folder, if they have moved since the solution was made.
        overwrite: Replace an earlier page.

    Returns:
        The page's path.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    solved, stage_path = stage_of(solution, Solution, address, dem)
    path = Path(output)
    settings = stored_settings(solved, stage_path)
    with reopen_scenes(solved, stage_path, settings) as scenes:
        check_outputs([path], scenes.inputs(settings, stage_path), overwrite)
        write_text(path, draw_report(from_record(solved, stage_path), scenes))
    return path


def draw_report(found: Registration, scenes: Scenes, refusal: str | None = None) -> str:
    return render(found, scenes.reference.with_moving_ground, scenes.moving.image, refusal)


@contextmanager
def keeping_refusal(solution: Path, page: Path | None, scenes: Scenes, settings: Settings) -> Iterator[None]:
    """If the block refuses, keep its evidence beside where the solution would have been, and show why on a page.

    An earlier result stays, and so does its page.
    """
    try:
        yield
    except RegistrationError as error:
        with _or_warn("The refusal's evidence was not kept"):
            discard_refusal(solution)
            write_refusal(solution, error, scenes.inputs(settings))
        if page:
            with _or_warn("No report was written"):
                page = page.with_name(REFUSAL_PAGE) if page.exists() and not is_refusal(page) else page
                check_outputs([page], [], overwrite=is_refusal(page))
                write_text(page, _draw_refusal(error, scenes, settings))
                _log.warning("%s shows why there is no result.", page)
        raise


def discard_refusal_page(page: Path) -> None:
    """That which a refused run put beside an earlier result's page."""
    discard(filter(is_refusal, [page.with_name(REFUSAL_PAGE)]))


@contextmanager
def _or_warn(loss: str) -> Iterator[None]:
    try:
        yield
    except FbmregError as failure:  # the refusal is still what the user must hear
        _log.warning("%s: %s", loss, failure)


def _draw_refusal(error: RegistrationError, scenes: Scenes, settings: Settings) -> str:
    if isinstance(error, Refused) and error.best and error.cause is Cause.INACCURATE:
        best = error.best
        return draw_report(best, shaded_as_found(scenes, settings, best.reference.sun, best.moving.sun), str(error))
    records = scenes.reference.record, scenes.moving.record
    images = scenes.reference.image, scenes.moving.image
    return render_refusal(error, records, images, _outline(records[1].grid, records[0].grid), settings)


def is_refusal(path: Path) -> bool:
    """Whether this is the page of a refused run. It holds no result, so the next attempt may replace it."""
    return begins_with(path, REFUSED_MARK)


def _outline(moving: Grid, reference: Grid) -> np.ndarray | None:
    with suppress(ProjError):
        if moving.is_placed and reference.is_placed:
            outline = carry(moving.box.outline(9), moving, reference)
            return outline if np.isfinite(outline).all() else None
    return None

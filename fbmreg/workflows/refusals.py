"""What a refused run leaves: its record for scripts, and a page for people. An earlier result stays."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fbmreg.errors import FbmregError, RegistrationError
from fbmreg.evidence.decision import Cause
from fbmreg.io.outputs.atomic import begins_with, check_outputs, discard, write_text
from fbmreg.io.paths import PathLike
from fbmreg.records.settings import Settings
from fbmreg.records.stages import RefusedInputs
from fbmreg.reporting.page import render_solution
from fbmreg.reporting.refusal import render_refusal
from fbmreg.reporting.template import REFUSED_MARK
from fbmreg.results.refusal import Refused, discard_refusal, refusal_record, write_refusal
from fbmreg.scenes.heights import shaded_as_found
from fbmreg.scenes.scene import Scenes

_log = logging.getLogger(__name__)

REFUSAL_PAGE = "refused.html"


@contextmanager
def keeping_record(result: Path, inputs: Sequence[PathLike], pair: RefusedInputs | None = None) -> Iterator[None]:
    """If the block refuses, give the error its record, and keep that beside where the result would have been."""
    try:
        yield
    except RegistrationError as error:
        error.record = refusal_record(error, pair)
        with _or_warn("The refusal's evidence was not kept"):
            discard_refusal(result)
            write_refusal(result, error.record, error.table if isinstance(error, Refused) else None, inputs)
        raise


@contextmanager
def keeping_refusal(result: Path, page: Path | None, scenes: Scenes, settings: Settings) -> Iterator[None]:
    """As `keeping_record`, for a pair. It also shows why on a page, which never replaces that of a result."""
    pair = RefusedInputs(reference=scenes.reference.record, moving=scenes.moving.record, settings=settings)
    try:
        with keeping_record(result, scenes.inputs(settings), pair):
            yield
    except RegistrationError as error:
        if page:
            with _or_warn("No report was written"):
                page = page.with_name(REFUSAL_PAGE) if page.exists() and not is_refusal(page) else page
                check_outputs([page], [], overwrite=is_refusal(page))
                write_text(page, _draw(error, scenes, settings))
                _log.warning("%s shows why there is no result.", page)
        raise


def discard_refusal_page(page: Path) -> None:
    """That which a refused run put beside an earlier result's page."""
    discard(filter(is_refusal, [page.with_name(REFUSAL_PAGE)]))


def is_refusal(path: Path) -> bool:
    """Whether this is the page of a refused run. It holds no result, so the next attempt may replace it."""
    return begins_with(path, REFUSED_MARK)


@contextmanager
def _or_warn(loss: str) -> Iterator[None]:
    try:
        yield
    except FbmregError as failure:  # the refusal is still what the user must hear
        _log.warning("%s: %s", loss, failure)


def _draw(error: RegistrationError, scenes: Scenes, settings: Settings) -> str:
    refused = error if isinstance(error, Refused) else None
    if refused and refused.best and refused.cause is Cause.INACCURATE:
        best = refused.best
        return render_solution(best, shaded_as_found(scenes, settings, best.reference.sun, best.moving.sun), str(error))
    return render_refusal(error.record, refused.table if refused else None, scenes)

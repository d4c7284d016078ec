"""`fbmreg track`."""

import datetime as dt
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.errors import InputError
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import write_text
from fbmreg.io.outputs.displacement import write_displacement
from fbmreg.io.outputs.tables import table_paths
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import set_aside
from fbmreg.pipeline.motion_summary import summarise
from fbmreg.pipeline.moving_ground import expecting_motion
from fbmreg.pipeline.refusals import require_accuracy
from fbmreg.pipeline.tracked_pair import track_pair
from fbmreg.records.settings import Settings
from fbmreg.records.tracked import DAYS_A_YEAR, MotionSummary
from fbmreg.reporting.motion_page import render_motion
from fbmreg.results.solution import Solution, write_solution
from fbmreg.scenes.in_memory import ImageLike, names_behind
from fbmreg.tracking.cells import Cells
from fbmreg.workflows.inputs import opened_inputs
from fbmreg.workflows.register import clear_outputs
from fbmreg.workflows.report import keeping_refusal

# The registration's error is then well below a cell's, and more fragments would only take time.
_DEFAULTS = Settings(max_fragments=900)
_MOST_STEP = 1024
_LEAST_INTERVAL = dt.timedelta(hours=1)  # between dates that were found; closer ones say when the files were written


@dataclass(frozen=True)
class TrackResult:
    """What `track` found.

    Attributes:
        displacement: The path of `displacement.tif`.
        motion: The figures of the motion, and those of the still ground that it is judged by.
        solution: The registration on still ground.
    """

    displacement: Path
    motion: MotionSummary
    solution: Solution


def track(
    reference: ImageLike,
    moving: ImageLike,
    out_dir: PathLike,
    *,
    step: int = 8,
    date: str | dt.date | None = None,
    ref_date: str | dt.date | None = None,
    preset: str | None = None,
    config_file: PathLike | None = None,
    co: Mapping[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> TrackResult:
    """Register two images on their still ground, and measure how far all other ground moved between them.

    Args:
        reference: The image whose grid the result is on, usually the earlier; in any form that `register` takes.
        moving: The other image.
        out_dir: The folder for `displacement.tif`, `report.html`, the tie points and `solution.json`, which is
            written last.
        step: The side of a cell of `displacement.tif`, in reference pixels. It does not change what is measured.
        date: When the moving image was taken, such as "2016-08-03" or "2016-08-03T20:30". By default it comes from
            the product's metadata, the file's name or its tags. With both dates known, velocities are written too.
        ref_date: The same for the reference.
        preset: The name of a set of settings, as for `register`.
        config_file: A TOML file of settings, which override the preset's.
        co: GDAL's creation options. `{"driver": "COG"}` gives a cloud-optimised file.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Any of `register`'s. `stable` is a mask of ground that is known to be still.
            `max_fragments`, which counts those of the registration, is 900 by default.

    Returns:
        Where the displacement was written, its figures, and the registration.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
        RegistrationError: The images do not match, or no still ground was found. The report shows why.

    Examples:
        >>> result = fbmreg.track("july.tif", "august.tif", "glacier", stable="rock.gpkg")
        >>> result.motion.still.nmad
    """
    path, *_, raster, page = outputs = output_paths(Path(out_dir))
    if overwrite:
        set_aside(path, Solution, *names_behind(reference, moving, config_file))
    if not isinstance(step, Integral) or not 1 <= step <= _MOST_STEP:
        raise InputError(f"step must be a whole number of pixels from 1 to {_MOST_STEP}, not {step!r}")
    given = _parsed(ref_date, "--ref-date"), _parsed(date, "--date")
    if co:
        geotiff.try_options(6, "float32", math.nan, co)
    with (
        opened_inputs(path, reference, moving, settings, config_file, preset, overwrite, _DEFAULTS) as (scenes, chosen),
        working(threads, progress) as workers,
    ):
        chosen = chosen.model_copy(update={"moving_ground": "ignore", "each_band": False})
        dates = _dates(given, (scenes.reference.record.acquired, scenes.moving.record.acquired))
        clear_outputs(outputs, scenes.inputs(chosen, *names_behind(reference, moving, config_file)), overwrite)
        with keeping_refusal(path, page, scenes, chosen):
            solved, motion = track_pair(scenes, chosen, workers)
            scenes = solved.scenes
            found = expecting_motion(solved.registration)
            if chosen.model != "none":
                require_accuracy(found, scenes)
        years = dates and (dates[1] - dates[0]) / dt.timedelta(DAYS_A_YEAR)
        cells = Cells(motion, found.reference.grid, int(step), years)
        summary = summarise(cells, bool(chosen.stable))
        tags = {"REFERENCE_DATE": dates[0].isoformat(), "MOVING_DATE": dates[1].isoformat()} if dates else {}
        images = scenes.reference.with_moving_ground, scenes.moving.image
        with workers.meanwhile(lambda: render_motion(found, *images, cells, summary)) as report:
            write_displacement(raster, cells, tags, co or {}, workers)
            write_text(page, report())
        solution = write_solution(path, found)
    return TrackResult(raster, summary, solution)


def output_paths(folder: Path) -> list[Path]:
    solution = folder / "solution.json"
    return [solution, *table_paths(solution), folder / "displacement.tif", folder / "report.html"]


def _parsed(date: str | dt.date | None, option: str) -> dt.date | None:
    """A `datetime` only if it has a time."""
    if date is None:
        return None
    with suppress(ValueError):
        return dt.date.fromisoformat(str(date))
    try:
        parsed = dt.datetime.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"{option} {date}: is not a date; write it as 2016-08-03 or 2016-08-03T20:30") from None
    return parsed.astimezone(dt.UTC).replace(tzinfo=None) if parsed.tzinfo else parsed


def _dates(
    given: tuple[dt.date | None, ...], found: tuple[dt.datetime | None, ...]
) -> tuple[dt.datetime, dt.datetime] | None:
    known = [each.date() if each and each.time() == dt.time() else each for each in found]  # as it is stored
    dates = [ours or theirs for ours, theirs in zip(given, known, strict=True)]
    # A satellite passes at the same hour, so a date with no time takes the other's.
    hour = next((each.time() for each in dates if isinstance(each, dt.datetime)), dt.time())
    first, second = (
        each if each is None or isinstance(each, dt.datetime) else dt.datetime.combine(each, hour) for each in dates
    )
    if first and second and abs(second - first) > (dt.timedelta() if any(given) else _LEAST_INTERVAL):
        return first, second
    if any(given):
        cause = "the two dates are the same" if first and second else "only one image's date is known"
        raise InputError(f"{cause}, so there is no velocity; give both --ref-date and --date")
    return None

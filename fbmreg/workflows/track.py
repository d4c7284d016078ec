"""`fbmreg track`."""

import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from fbmreg._runtime.workers import Progress, working
from fbmreg.errors import InputError
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import exclusive, write_text
from fbmreg.io.outputs.displacement import write_displacement
from fbmreg.io.outputs.tables import table_paths
from fbmreg.io.paths import PathLike
from fbmreg.pipeline.measure import Tracking
from fbmreg.pipeline.motion_summary import summarise
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.pipeline.verdict import require_accuracy
from fbmreg.records.settings import Settings
from fbmreg.records.tracked import DAYS_A_YEAR, MotionSummary
from fbmreg.reporting.motion_page import render_motion
from fbmreg.reporting.page import contents
from fbmreg.results.solution import Solution, write_solution
from fbmreg.scenes.in_memory import ImageLike, RasterLike, names_behind, require_file, with_files
from fbmreg.tracking.cells import Cells
from fbmreg.workflows.dates import dates_of_pair, parsed_date
from fbmreg.workflows.inputs import are_several, as_list, opened_inputs
from fbmreg.workflows.refusals import keeping_refusal
from fbmreg.workflows.storing import check_results, storing

# The registration's error is then well below a cell's, and more fragments would only take time.
_DEFAULTS = Settings(max_fragments=900)
_MOST_STEP = 1024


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
    moving: ImageLike | Iterable[RasterLike],
    out_dir: PathLike,
    *,
    step: int = 8,
    date: str | dt.date | Sequence[str | dt.date] | None = None,
    ref_date: str | dt.date | None = None,
    remove_stripes: bool = False,
    list_file: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    preset: str | None = None,
    config_file: PathLike | None = None,
    co: Mapping[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Any:
    """Register images on their still ground, and measure how far all other ground moved between them.

    With several moving images, a sparse network of pairs is tracked, and inverted for a displacement at every date and
    a mean velocity. A rerun into the same folder tracks only the pairs that are new or unfinished.

    Args:
        reference: The image whose grid the result is on, usually the earlier; in any form that `register` takes.
        moving: The other image; or a list of them in any order, which must be files, and have dates.
        out_dir: The folder for `displacement.tif`, `report.html`, the tie points and `solution.json`, which is
            written last. For a series: `velocity.tif`, `series.nc`, `report.html`, and last `series.json`.
        step: The side of a cell, in reference pixels. It does not change what is measured.
        date: When the moving image was taken, such as "2016-08-03" or "2016-08-03T20:30". By default it comes from
            the product's metadata, the file's tags or its name, and never from when the file was saved.
            With both dates known, velocities are written too.
            For a series, a list with one for each moving image.
        ref_date: The same for the reference.
        remove_stripes: Take the satellite's jitter, and the steps between its detector modules, out of the motion.
        list_file: A text file of further moving images, as for `batch`.
        jobs: For a series, the local processes that track pairs. By default, as many as fill the cores.
        scheduler: For a series, the address of a Dask scheduler whose workers see the same files.
        preset: The name of a set of settings, as for `register`.
        config_file: A TOML file of settings, which override the preset's.
        co: GDAL's creation options. `{"driver": "COG"}` gives a cloud-optimised file.
        overwrite: Replace earlier outputs. A series then tracks every pair again.
        threads: How many threads to use, in all or for each job. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Any of `register`'s. `stable` is a mask of ground that is known to be still.
            `max_fragments`, which counts those of the registration, is 900 by default.

    Returns:
        A `TrackResult`: where the displacement was written, its figures, and the registration. For a series, a
        `SeriesResult`.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
        RegistrationError: The images do not match, or no still ground was found. The report shows why.

    Examples:
        >>> result = fbmreg.track("july.tif", "august.tif", "glacier", stable="rock.gpkg")
        >>> result.motion.still.nmad
    """
    images = as_list(moving)
    is_series = are_several(images, list_file)
    dates_given: list[Any] = [] if date is None else list(date) if np.ndim(date) else [date]  # type: ignore[arg-type]
    dates_given = dates_given if is_series else dates_given[-1:]  # as of any option that is repeated, the last counts
    path, *_, raster, page = outputs = output_paths(Path(out_dir))
    if not isinstance(step, Integral) or not 1 <= step <= _MOST_STEP:
        raise InputError(f"step must be a whole number of pixels from 1 to {_MOST_STEP}, not {step!r}")
    given = [parsed_date(ref_date, "--ref-date"), *(parsed_date(each, "--date") for each in dates_given)]
    if co:
        geotiff.try_options(6, "float32", math.nan, co)
    if is_series:
        from fbmreg.workflows.track_series import SeriesRequest, track_series  # a pair needs none of what that imports

        chosen = resolve_settings(with_files(settings, require_file), config_file, preset, _DEFAULTS)
        others = names_behind(list_file, config_file)
        asked = SeriesRequest(chosen, int(step), remove_stripes, co or {}, overwrite, jobs, threads, scheduler, others)
        with exclusive(Path(out_dir)):
            return track_series(reference, images, list_file, given, Path(out_dir), asked, progress)
    [moving] = images
    with (
        exclusive(Path(out_dir)),
        opened_inputs(path, reference, moving, settings, config_file, preset, overwrite, _DEFAULTS, False) as (
            scenes,
            chosen,
        ),
        working(threads, progress) as workers,
    ):
        chosen = chosen.model_copy(update={"moving_ground": "ignore", "each_band": False})
        dates = dates_of_pair([*given, None][:2], (scenes.reference.record.acquired, scenes.moving.record.acquired))
        check_results(outputs, scenes.inputs(chosen, *names_behind(reference, moving, config_file)), overwrite)
        years = dates and (dates[1] - dates[0]) / dt.timedelta(DAYS_A_YEAR)
        with keeping_refusal(path, page, scenes, chosen):
            found, scenes, motion = register_pair(scenes, chosen, workers, tracking=Tracking(remove_stripes, years))
            if chosen.model != "none":
                require_accuracy(found, scenes)
        assert motion is not None
        cells = Cells(motion, found.reference.grid, int(step), years)
        tags = {"REFERENCE_DATE": dates[0].isoformat(), "MOVING_DATE": dates[1].isoformat()} if dates else {}
        with (
            storing(scenes, found.mapping, path, page),
            workers.meanwhile(lambda: contents(found, scenes)) as registration_page,
        ):
            largest = write_displacement(raster, cells, tags, co or {}, workers)
            summary = summarise(cells, largest, bool(chosen.stable))
            write_text(page, render_motion(registration_page, cells, summary))
            solution = write_solution(path, found)
    return TrackResult(raster, summary, solution)


def output_paths(folder: Path) -> list[Path]:
    solution = folder / "solution.json"
    return [solution, *table_paths(solution), folder / "displacement.tif", folder / "report.html"]

"""`fbmreg track` with several moving images."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fbmreg._runtime.workers import Progress, Workers, working
from fbmreg.errors import InputError, Refusal
from fbmreg.field.score import BLOCK
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box, from_index
from fbmreg.io.limits import require_size
from fbmreg.io.outputs import cube, geotiff
from fbmreg.io.outputs.atomic import check_outputs, together, write_text
from fbmreg.io.outputs.store import has_store, open_store
from fbmreg.io.paths import PathLike
from fbmreg.io.raster.datasets import quiet_gdal, window_of
from fbmreg.network.growth import Growth
from fbmreg.network.links import Node
from fbmreg.pipeline.advice import advising
from fbmreg.records.settings import Settings
from fbmreg.records.tracked import DAYS_A_YEAR, MotionSummary, SeriesSummary
from fbmreg.reporting.series_page import Picked, render_series
from fbmreg.results.refusal import discard_refusal
from fbmreg.scenes.in_memory import require_file
from fbmreg.scenes.masking import STABLE
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import Scenes, open_scenes
from fbmreg.series.cells import VELOCITY_BANDS, SeriesCells
from fbmreg.series.following import TrackedSeries
from fbmreg.series.history import by_tiles, find_history
from fbmreg.series.planning import Member, plan
from fbmreg.series.summary import Tally
from fbmreg.workflows.batching.earlier_series import require_same_series
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.jobs import job_for
from fbmreg.workflows.batching.links import Surveyed, survey
from fbmreg.workflows.batching.running import from_root, listed_scenes, run_all, running, share_cores
from fbmreg.workflows.batching.task import Task
from fbmreg.workflows.batching.tracked_pairs import PairTracker
from fbmreg.workflows.dates import dates_of_series
from fbmreg.workflows.refusals import keeping_record

_NAMES = "velocity.tif", "series.nc", "report.html", "series.json"  # the last marks a finished run
_SAMPLED, _SAMPLED_FOR_STRIPES = 10_000, 40_000  # pieces of ground that the datum is found from
_MOST_BLOCKS = 2000**2


@dataclass(frozen=True)
class SeriesResult:
    """What `track` found in a series.

    Attributes:
        velocity: The path of `velocity.tif`.
        series: The path of `series.nc`.
        summary: The figures of the motion, of each date and of each pair, and any warnings.
    """

    velocity: Path
    series: Path
    summary: SeriesSummary

    @property
    def motion(self) -> MotionSummary:
        """The figures of the mean velocity, as a pair gives those of its displacement."""
        return self.summary.motion


@dataclass(frozen=True)
class SeriesRequest:
    """The options of `track`. `others` are further inputs, which no output may replace."""

    settings: Settings
    step: int
    remove_stripes: bool
    co: Mapping[str, str]
    overwrite: bool
    jobs: int | None
    threads: int | None
    scheduler: str | None
    others: Sequence[PathLike]


def track_series(
    reference: Any,
    moving: Sequence[Any],
    list_file: PathLike | None,
    given: Sequence[dt.date | None],
    folder: Path,
    asked: SeriesRequest,
    progress: Progress | None,
) -> SeriesResult:
    """`given` are the user's dates: the reference's, and then each moving image's, if there are any."""
    settings = from_root(asked.settings)
    if settings.model == "local":
        raise InputError("--model local would take slow motion out of a series; give --remove-stripes for jitter")
    paths, dates = _dated(lasting_path(require_file(reference, "reference")), listed_scenes(moving, list_file), given)
    velocity, netcdf, page, record = outputs = [folder / name for name in _NAMES]
    with open_scenes(paths[0], paths[1], settings, all_bands=False) as scenes:
        grid = scenes.reference.record.grid
        if grid.swath:  # each date's correction is smooth on a map, and would not be in the pixels of a rolling sensor
            raise InputError(f"{paths[0]}: is a swath, and a series needs a reference on a map grid; give such a one")
        inputs = [*paths, *scenes.inputs(settings, *asked.others)]
        # Whether an earlier series is this one shows only in its images' fingerprints, which the survey takes.
        check_outputs(outputs, inputs, asked.overwrite or record.exists() or has_store(folder))
    open_store(folder)
    with keeping_record(record, inputs):
        series, unmatched, surveys = _tracked(paths, dates, grid, record, settings, asked, progress)
    region = _region(series, grid)
    threads = asked.threads if asked.jobs in (None, 1) else None
    with keeping_record(record, inputs), working(threads, progress) as workers, quiet_gdal(), together():
        most = _SAMPLED_FOR_STRIPES if asked.remove_stripes else _SAMPLED
        on_still_ground = settings.model_copy(update={"moving_ground": "ignore"})
        is_placed = all(each.member.is_placed for each in surveys)
        with open_scenes(paths[0], paths[1], settings, all_bands=False) as scenes, advising(scenes, on_still_ground):
            points = _sample(scenes, region, series.pixel_px, most)
            history = find_history(series, points, grid, is_placed, on_still_ground, asked.remove_stripes, workers)
        about_files = dict.fromkeys(notice for each in surveys for notice in each.notices)
        history = replace(history, notices=[*about_files, *history.notices])
        cells = SeriesCells(history, grid, region, asked.step)
        require_size(f"{velocity}: would be", *cells.box.shape[::-1], 1, "raise --step")
        tally = _write_cells(velocity, netcdf, cells, dates, asked.co, workers)
        fingerprints = [each.fingerprint or None for each in surveys]
        summary = tally.summary(paths, dates, fingerprints, unmatched, bool(settings.stable))
        write_text(page, render_series(summary, tally.velocity, region, _picked(tally, workers), grid, settings))
        write_text(record, summary.model_dump_json(indent=2) + "\n")
    discard_refusal(record)
    return SeriesResult(velocity, netcdf, summary)


def _dated(reference: str, scenes: list[str], given: Sequence[dt.date | None]) -> tuple[list[str], list[dt.datetime]]:
    """The reference, and then the others from the nearest in time. A pattern of names may take in the reference too."""
    if len(given) > 1 and len(given) - 1 != len(scenes):
        raise InputError(
            f"--date was given {len(given) - 1} time(s) for {len(scenes)} moving images; give one for each"
        )
    stated = dict(zip(scenes, given[1:], strict=False))
    paths = [reference, *(each for each in scenes if each != reference)]
    if len(paths) < 2:
        raise InputError(f"{reference}: is the only image; give those of other dates too")
    dates = dates_of_series(paths, [given[0] or stated.get(reference), *map(stated.get, paths[1:])])
    order = sorted(range(len(paths)), key=lambda each: (abs(dates[each] - dates[0]), dates[each]))
    return [paths[each] for each in order], [dates[each] for each in order]


def _tracked(
    paths: list[str],
    dates: list[dt.datetime],
    grid: Grid,
    record: Path,
    settings: Settings,
    asked: SeriesRequest,
    progress: Progress | None,
) -> tuple[TrackedSeries, dict[tuple[int, int], str], list[Surveyed]]:
    """The network's pairs, why any did not match, and what is known of each image."""
    folder = record.parent.resolve()
    jobs, threads = share_cores(2 * len(paths), asked.jobs, asked.threads, asked.scheduler)
    # No pair depends on the datum, so other still ground or another model tracks none again.
    own = settings.model_copy(update={"stable": None, "model": "auto", "max_error": None, "each_band": None})
    job, whole = job_for(None, (), paths[0], own, asked.overwrite, threads)
    with running(jobs, asked.scheduler) as run:
        each = partial(run_all, run, progress)
        surveys = [Surveyed(Member(Node(grid.box), True, 0), "")]
        for date, found in zip(
            dates[1:], each("Surveying", survey, [Task(job, at, folder) for at in paths[1:]]), strict=True
        ):
            if isinstance(found, str):
                raise InputError(found)
            # Relief is taken out against the reference alone.
            is_direct = found.member.has_relief or (bool(settings.dem) and grid.transform is None)
            surveys.append(replace(found, member=replace(found.member, date=date, is_direct=is_direct)))
        known = [replace(surveys[0], fingerprint=combined(whole) if whole else ""), *surveys[1:]]
        if not asked.overwrite:
            require_same_series(record, paths, [each.fingerprint for each in known])
        members = [found.member for found in surveys]
        tracker = PairTracker(job, paths, surveys, folder, settings.is_datum_given, each)
        planned, distances = plan(members)
        fields = Growth(distances, tracker.match).connect(planned)
    years = np.array([(date - dates[0]) / dt.timedelta(DAYS_A_YEAR) for date in dates])
    series = TrackedSeries.of(years, [member.node for member in members], fields)
    if not series.fields:
        raise Refusal(f"no image matches the reference; of the nearest in time, {tracker.unmatched[0, 1]}")
    unmatched = {ends: why for ends, why in tracker.unmatched.items() if ends not in fields}
    return series, unmatched, known


def _region(series: TrackedSeries, reference: Grid) -> Box:
    """The part of the reference that its own pairs cover."""
    headers = [each.header for each, ends in zip(series.fields, series.network.ends, strict=True) if not ends[0]]
    corners = [
        np.add(each.origin, np.multiply(each.step, ends))
        for each in headers
        for ends in (-0.5, np.subtract(each.shape[::-1], 0.5))
    ]
    return Box.around(np.transpose(corners), -1e-6).within(reference.box)


def _sample(scenes: Scenes, region: Box, pixel_px: float, most: int) -> np.ndarray:
    """(2, n) reference pixels, spread over the region, or over the ground in it that is marked as stable."""
    side = max(round(BLOCK * pixel_px), math.ceil(math.sqrt(region.area / _MOST_BLOCKS)), 1)
    view = View(scenes.reference.masking.masks.get(STABLE) or scenes.reference.image, region, side)
    is_wanted = (
        np.isfinite(view.read(view.box)) if STABLE in scenes.reference.masking.masks else np.ones(view.box.shape, bool)
    )
    return view.to_image(from_index(spread_over(is_wanted, most), view.box))


def _write_cells(
    velocity: Path, netcdf: Path, cells: SeriesCells, dates: list[dt.datetime], co: Mapping[str, str], workers: Workers
) -> Tally:
    tally = Tally(cells)
    boxes = list(cells.box.tiles(cube.TILE, cube.TILE))
    overlay = cells.reference.overlay(cells.box, cells.step)
    with (
        geotiff.create(velocity, overlay, len(VELOCITY_BANDS), "float32", math.nan, co, workers.count) as target,
        cube.create_cube(netcdf, cells.grid, sorted(dates), dates[0], cells.unit) as write,
    ):
        target.descriptions = VELOCITY_BANDS
        target.units = [f"{cells.unit}/yr"] * (len(VELOCITY_BANDS) - 1) + [""]
        spanned = {"FIRST_DATE": min(dates).isoformat(), "LAST_DATE": max(dates).isoformat()}
        target.update_tags(REFERENCE_DATE=dates[0].isoformat(), **spanned)
        for box, values in zip(boxes, workers.map("Inverting", cells.values, boxes), strict=True):
            rows, cols = box.slices_in(cells.box)
            own = Box(cols.start, rows.start, cols.stop, rows.stop)
            target.write(values.velocity, window=window_of(own))
            write(own, values.history)
            tally.add(own, values)
        if not np.isfinite(tally.velocity[0]).any():
            raise InputError(f"no cell's middle lies on ground that was measured; lower --step from {cells.step}")
    return tally


def _picked(tally: Tally, workers: Workers) -> list[Picked]:
    """A fast cell, one of middling speed and a still one, each among those with the most dates."""
    cells = tally.cells
    speeds, dates = tally.velocity[4], tally.velocity[6]
    points = []
    for wanted, share in (
        (tally.is_moving, 0.95),
        (tally.is_moving, 0.3),
        (np.isfinite(speeds) & ~tally.is_moving, 0.5),
    ):
        if wanted.any():
            indices = np.argwhere(wanted & (dates >= np.median(dates[wanted])))
            index = indices[np.argsort(speeds[*indices.T], kind="stable")[int(share * len(indices))]]
            points.append(from_index(index * tally.thinning, cells.box) * cells.step)
    picked = {}
    for some, values in by_tiles("Reporting", cells.at, np.reshape(points, (-1, 2)).T, workers):
        for column, number in enumerate(some):
            picked[number] = Picked(points[number], values.velocity[:, column], values.history[..., column])
    return [picked[number] for number in range(len(points))]

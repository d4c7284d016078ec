"""`fbmreg register`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, Workers, working
from fbmreg.errors import RegistrationError
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import check_outputs, discard
from fbmreg.io.outputs.tables import table_paths, write_tables
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import discard_stale, set_aside, write_stage
from fbmreg.pipeline.assess import require_accuracy
from fbmreg.pipeline.locate import find_coarse
from fbmreg.pipeline.solve import find_solution
from fbmreg.records.settings import Settings
from fbmreg.scenes.in_memory import ImageLike, Keeper, RasterLike, names_behind, with_files
from fbmreg.scenes.scene import Scenes, open_scenes
from fbmreg.scenes.solutions import Solution
from fbmreg.workflows.apply import Request, write_registered
from fbmreg.workflows.report import is_refusal, write_refusal, write_report


def register(
    reference: ImageLike,
    moving: ImageLike,
    out_dir: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    resampling: str | None = None,
    like: RasterLike | None = None,
    co: Mapping[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Solution:
    """Bring `moving` onto `reference`, and write the solution, tie points, registered image and report to `out_dir`.

    Args:
        reference: What stays put: the path of a raster or product, an open rasterio dataset, or an array shaped
            (rows, columns) or (bands, rows, columns). What has no file of its own is saved in `out_dir`.
        moving: What to register, in any of the same forms.
        out_dir: Made if need be. `solution.json` is written last, so it marks a finished run.
        preset: The name of a set of settings.
        config_file: A TOML file of settings, which beat the preset's.
        resampling, like, co: As for `apply`.
        overwrite: Replace earlier outputs. They are removed as the work starts, even if it then fails. If it
            cannot start, they stay, with the solution renamed to `solution.json.stale`.
        threads: By default, one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Any setting of docs/commands.md, such as `bidx=4` or `model="shift"`. These beat the config file.

    Raises:
        InputError: An input or a setting cannot be used.
        OutputError: An output cannot be written.
        RegistrationError: No registration can be trusted, or none is within `max_error`. Only the report is
            written, and shows why.
    """
    path = output_paths(Path(out_dir))[0]
    if overwrite:
        set_aside(path, Solution, *names_behind(reference, moving, config_file))
    keep = Keeper(path, overwrite, reference, moving, *settings.values())
    chosen = resolve_settings(with_files(settings, keep), config_file, preset)
    files = keep(reference, "reference"), keep(moving, "moving")
    with open_scenes(*files, chosen) as scenes, working(threads, progress) as workers:
        request = Request.of(scenes.moving.raster, resampling, like, chosen.nodata, co)
        others = names_behind(reference, moving, config_file, like)
        return register_scenes(scenes, chosen, request, Path(out_dir), others, overwrite, workers)


def register_scenes(
    scenes: Scenes,
    settings: Settings,
    request: Request,
    folder: Path,
    others: Sequence[PathLike | None],
    overwrite: bool,
    workers: Workers,
) -> Solution:
    """`others` are further inputs, which no output may replace."""
    path, *_, image, page = outputs = output_paths(folder)
    inputs = scenes.inputs(settings, *others)
    check_outputs(outputs[:-1], inputs, overwrite)
    check_outputs([page], inputs, overwrite or is_refusal(page))
    discard(outputs)
    discard_stale(path, Solution)
    found = None
    try:
        found = solution, mapping = find_solution(scenes, *find_coarse(scenes, settings, workers), settings, workers)
        require_accuracy(solution, mapping)
    except RegistrationError as error:
        write_refusal(page, error, scenes, settings, found)
        raise
    write_registered(image, solution, mapping, request, workers)
    write_report(page, solution, mapping, scenes)
    write_tables(path, solution, mapping)
    write_stage(path, solution)
    return solution


def output_paths(folder: Path) -> list[Path]:
    solution = folder / "solution.json"
    return [solution, *table_paths(solution), folder / "registered.tif", folder / "report.html"]

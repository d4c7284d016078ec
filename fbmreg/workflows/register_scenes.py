"""One open pair, registered into the files of its folder."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError
from fbmreg.io.outputs.atomic import discard, write_text
from fbmreg.io.outputs.tables import table_paths
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import read_stage
from fbmreg.pipeline.check_points import Survey, with_check_points
from fbmreg.pipeline.register_pair import Solved, register_pair
from fbmreg.pipeline.verdict import require_accuracy
from fbmreg.records.settings import Settings
from fbmreg.reporting.page import render_solution
from fbmreg.results.solution import Solution, write_solution
from fbmreg.scenes.scene import Scenes
from fbmreg.workflows.apply import Request, write_registered
from fbmreg.workflows.refusals import keeping_refusal
from fbmreg.workflows.storing import check_results, storing

OTHER_GRIDS = "registered_*.tif"

Find = Callable[[Scenes, Settings, Workers], Solved]  # as `register_pair` does


def register_scenes(
    scenes: Scenes,
    settings: Settings,
    request: Request,
    folder: Path,
    others: Sequence[PathLike | None],
    overwrite: bool,
    workers: Workers,
    find: Find = register_pair,
    survey: Survey | None = None,
    before_solution: Callable[[], None] = lambda: None,
) -> Solution:
    """`others` are further inputs, which no output may replace. `before_solution` may write or refuse one more."""
    path, *_, image, page = outputs = output_paths(folder)
    moving, inputs = scenes.moving, scenes.inputs(settings, *others)
    requests = {
        folder / name: request.for_raster(other.raster, settings.nodata, settings.kind)
        for name, other in zip(moving.names_of_other_grids, moving.other_grids, strict=True)
    }
    outdated = [each for each in stored_other_grids(folder) if each not in requests]
    check_results([*requests, *outdated, *outputs], inputs, overwrite)
    with keeping_refusal(path, page, scenes, settings):
        found, scenes, _ = find(scenes, settings, workers)
        found = with_check_points(found, survey)
        require_accuracy(found, scenes)
    with (
        storing(scenes, found.mapping, path, page),
        workers.meanwhile(partial(render_solution, found, scenes)) as report,
    ):
        write_registered(image, found, request, workers)
        for grid in found.band_check.other_grids if found.band_check else ():
            write_registered(folder / grid.file, found, requests[folder / grid.file], workers, grid)
        write_text(page, report())
        before_solution()
        solution = write_solution(path, found)
    discard(outdated)
    return solution


def other_grids_of(solution: Solution, folder: Path) -> list[Path]:
    """The images that `register` wrote with a solution, beside `registered.tif`."""
    return [folder / each.file for each in solution.band_check.other_grids] if solution.band_check else []


def stored_other_grids(folder: Path) -> list[Path]:
    """Those that lie in a folder, and belong to its solution."""
    with suppress(InputError):
        if any(folder.glob(OTHER_GRIDS)):
            return [
                each for each in other_grids_of(read_stage(output_paths(folder)[0], Solution), folder) if each.exists()
            ]
    return []


def output_paths(folder: Path) -> list[Path]:
    solution = folder / "solution.json"
    return [solution, *table_paths(solution), folder / "registered.tif", folder / "report.html"]

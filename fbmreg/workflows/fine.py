"""`fbmreg fine`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import check_outputs, exclusive
from fbmreg.io.outputs.tables import table_paths
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import locations_of
from fbmreg.pipeline.check_points import Survey, with_check_points
from fbmreg.pipeline.register_pair import solve
from fbmreg.pipeline.verdict import require_accuracy
from fbmreg.records.stages import CoarseResult
from fbmreg.results.conversion import from_record
from fbmreg.results.refusal import require_not_superseded
from fbmreg.results.registration import CoarseRegistration
from fbmreg.results.solution import Addresses, Solution, stage_of, write_solution
from fbmreg.scenes.in_memory import InMemoryInputs, with_files
from fbmreg.scenes.provenance import with_moved_dem
from fbmreg.scenes.reopening import reopen_scenes, stored_settings
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import plan_terrain
from fbmreg.workflows.refusals import keeping_refusal
from fbmreg.workflows.storing import storing

_RELIEF_SETTINGS = ("dem", "look_angle", "altitude_km", "raw")


def fine(
    coarse: PathLike | CoarseResult,
    output: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    check_points: PathLike | None = None,
    address: Addresses = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Solution:
    """Refine a coarse mapping to a fraction of a pixel (§4.3 and §4.4), and write the solution and its tie points.

    Args:
        coarse: The file that `coarse` wrote, or the record that it returned.
        output: The solution to write. The tie-point tables go beside it.
        preset: The name of a set of settings, as for `register`.
        config_file: A TOML file of settings, which override the preset's.
        check_points: A file of your own points, in the formats of `gcps`. They take no part in the fit, and the
            solution gives their errors.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Any of `register`'s. Those stored in `coarse` hold unless they are changed here.

    Returns:
        The solution, as `register` returns it.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
        RegistrationError: No registration can be trusted, or none is within `max_error`.
    """
    path = Path(output)
    stage, stage_path = stage_of(coarse, CoarseResult, address)
    require_not_superseded(stage_path)
    outputs = [path, *table_paths(path)]
    if not all(locations_of(tile, stage_path) for tile in stage.dem):  # then a DEM that is given is the one that moved
        stage = with_moved_dem(stage, stage_path, settings.pop("dem", None))
    stored = stored_settings(stage, stage_path)
    with (
        exclusive(path.parent, path.name),
        InMemoryInputs(path, overwrite, *settings.values()) as file_of,
        ExitStack() as stack,
    ):
        chosen = resolve_settings(with_files(settings, file_of), config_file, preset, stored)
        scenes = stack.enter_context(reopen_scenes(stage, stage_path, chosen, all_bands=chosen.each_band is not False))
        workers = stack.enter_context(working(threads, progress))
        check_outputs(outputs, scenes.inputs(chosen, stage_path, config_file, check_points), overwrite)
        survey = Survey.read(check_points, scenes)
        start = replace(from_record(stage, stage_path), settings=chosen)
        if any(getattr(chosen, key) != getattr(stored, key) for key in _RELIEF_SETTINGS):
            start = _with_new_relief(scenes, start)
        with keeping_refusal(path, None, scenes, chosen):
            found = with_check_points(solve(scenes, start, workers).registration, survey)
            require_accuracy(found, scenes)
        with storing(scenes, found.mapping, path):
            return write_solution(path, found)


def _with_new_relief(scenes: Scenes, start: CoarseRegistration) -> CoarseRegistration:
    terrain, notices = plan_terrain(scenes, start.settings)
    level = start.mapping.with_relief(None, start.moving.grid.box)
    if terrain and terrain.viewing.grid.rpc:
        level = terrain.start(level, 0).nearest_to(start.mapping, terrain.overlap(start.mapping))
    mapping = terrain.settle(level) if terrain else level
    by_text = {notice.text: notice for notice in (*start.notices, *notices)}
    return replace(start, mapping=mapping, notices=tuple(by_text.values()))

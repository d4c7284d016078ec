"""`fbmreg fine`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.geometry.mapping import Mapping
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import check_outputs, discard
from fbmreg.io.outputs.tables import table_paths, write_tables
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import discard_stale, set_aside, write_stage
from fbmreg.pipeline.solve import find_solution
from fbmreg.pipeline.verdict import require_accuracy
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseResult
from fbmreg.scenes.in_memory import InMemoryInputs, names_behind, with_files
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import Scenes, reopen_scenes, stored_settings
from fbmreg.scenes.solutions import Addresses, Solution, stage_of
from fbmreg.scenes.terrain import load_mapping, plan_terrain

_RELIEF_SETTINGS = ("dem", "look_angle", "altitude_km", "raw")


def fine(
    coarse: PathLike | CoarseResult,
    output: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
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
    if overwrite:
        set_aside(path, Solution, *names_behind(coarse, config_file))
    (start, start_path), outputs = stage_of(coarse, CoarseResult, address), [path, *table_paths(path)]
    stored = stored_settings(start, start_path)
    with InMemoryInputs(path, overwrite, *settings.values()) as file_of, ExitStack() as stack:
        chosen = resolve_settings(with_files(settings, file_of), config_file, preset, stored)
        scenes = stack.enter_context(reopen_scenes(start, start_path, chosen))
        workers = stack.enter_context(working(threads, progress))
        check_outputs(outputs, scenes.inputs(chosen, start_path, config_file), overwrite)
        mapping = load_mapping(start, start_path)
        start = _with_dem_at(start, stored.dem)
        if any(getattr(chosen, key) != getattr(stored, key) for key in _RELIEF_SETTINGS):
            start, mapping = _with_new_relief(scenes, start, mapping, chosen)
        discard(outputs)
        discard_stale(path, Solution)
        solution, mapping = find_solution(scenes, start, mapping, chosen, workers)
        require_accuracy(solution, mapping, scenes)
    write_tables(path, solution, mapping)
    write_stage(path, solution)
    return solution


def _with_new_relief(
    scenes: Scenes, start: CoarseResult, mapping: Mapping, settings: Settings
) -> tuple[CoarseResult, Mapping]:
    terrain, warnings = plan_terrain(scenes, settings)
    level = mapping.with_relief(None, start.moving.grid.box)
    mapping, relief, gaps = terrain.settle(level) if terrain else (level, None, [])
    warnings = list(dict.fromkeys(start.warnings + warnings + gaps))
    return start.model_copy(update={"mapping": MappingRecord.of(mapping, relief), "warnings": warnings}), mapping


def _with_dem_at(start: CoarseResult, paths: tuple[str, ...]) -> CoarseResult:
    """With the DEM's tiles noted where they are now, which the solution will be written relative to."""
    if start.mapping.relief is None:
        return start
    tiles = [tile.model_copy(update={"path": lasting_path(path)}) for tile, path in zip(start.dem, paths, strict=True)]
    relief = start.mapping.relief.model_copy(update={"dem": tiles})
    return start.model_copy(update={"mapping": start.mapping.model_copy(update={"relief": relief})})

"""`fbmreg coarse`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import check_outputs, discard
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import discard_stale, set_aside, write_stage
from fbmreg.pipeline.locate import find_coarse
from fbmreg.records.stages import CoarseResult
from fbmreg.scenes.in_memory import ImageLike, Keeper, names_behind, with_files
from fbmreg.scenes.scene import open_scenes


def coarse(
    reference: ImageLike,
    moving: ImageLike,
    output: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> CoarseResult:
    """Find the moving image in the reference to about a pixel, and write that to `output` for `fine`.

    The options and errors are those of `register`.
    """
    path = Path(output)
    if overwrite:
        set_aside(path, CoarseResult, *names_behind(reference, moving, config_file))
    keep = Keeper(path, overwrite, reference, moving, *settings.values())
    chosen = resolve_settings(with_files(settings, keep), config_file, preset)
    files = keep(reference, "reference"), keep(moving, "moving")
    with open_scenes(*files, chosen) as scenes, working(threads, progress) as workers:
        check_outputs([path], scenes.inputs(chosen, config_file), overwrite)
        discard([path])
        discard_stale(path, CoarseResult)
        result, _ = find_coarse(scenes, chosen, workers)
    write_stage(path, result)
    return result

"""`fbmreg coarse`."""

from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import write_stage
from fbmreg.pipeline.locate import find_coarse
from fbmreg.records.stages import CoarseResult
from fbmreg.results.conversion import to_record
from fbmreg.scenes.in_memory import ImageLike
from fbmreg.workflows.inputs import opened_inputs
from fbmreg.workflows.refusals import keeping_refusal
from fbmreg.workflows.storing import storing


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
    """Find the moving image in the reference to about a pixel (§4.2), and write that to `output` for `fine`.

    Args:
        reference: The image that stays put, in any form that `register` takes.
        moving: The image to find.
        output: The stage file to write, usually `coarse.json`.
        preset: The name of a set of settings, as for `register`.
        config_file: A TOML file of settings, which override the preset's.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Any of `register`'s. They are stored, and `fine` starts from them.

    Returns:
        What was written: the mapping, what the header was wrong by, and how the image was found.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
        RegistrationError: The image was not found, or fits in several places. `NAME.refused.json` beside `output`
            then says why.
    """
    path = Path(output)
    with (
        opened_inputs(path, reference, moving, settings, config_file, preset, overwrite, all_bands=False) as (
            scenes,
            chosen,
        ),
        working(threads, progress) as workers,
    ):
        check_outputs([path], scenes.inputs(chosen, config_file), overwrite)
        with keeping_refusal(path, None, scenes, chosen):
            found = find_coarse(scenes, chosen, workers)[0]
        result = to_record(found, CoarseResult)
        with storing(scenes, found.mapping, path):
            write_stage(path, result)
    return result

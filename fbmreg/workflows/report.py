"""`fbmreg report`."""

from contextlib import ExitStack
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.outputs.atomic import check_outputs, write_text
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import read_record, stage_name
from fbmreg.records.stages import CoarseResult, RefusalRecord, Stage
from fbmreg.reporting.page import render_coarse, render_solution
from fbmreg.reporting.refusal import render_refusal
from fbmreg.results.conversion import from_record
from fbmreg.results.refusal import read_refused_points
from fbmreg.results.solution import Addresses, Paths, Solution, stage_of, with_addresses
from fbmreg.scenes.provenance import files_of
from fbmreg.scenes.reopening import reopen_scenes, stored_settings

_REMEDY = "give a solution.json, a coarse.json or a refused.json"


def report(
    solution: PathLike | Solution | CoarseResult,
    output: PathLike,
    *,
    address: Addresses = None,
    dem: Paths = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page about a result or a refusal. It reads the two images again.

    Args:
        solution: The file that `coarse`, `fine` or `register` wrote, or the record that it returned; or the
            `refused.json` of a run that was refused.
        output: The page to write.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        dem: The DEM's files or folder, if they have moved since the solution was made.
        overwrite: Replace an earlier page.

    Returns:
        The page's path.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    path = Path(output)
    stage = solution.stage if isinstance(solution, Stage) else stage_name(Path(solution), _REMEDY)
    if stage == "assessment":
        raise InputError(f"{solution}: is an assessment, whose page `fbmreg assess` wrote beside it; {_REMEDY}")
    if stage == "refused":
        assert not isinstance(solution, Stage)
        _report_refusal(Path(solution), path, address, overwrite)
        return path
    record: Stage
    if stage == "coarse":
        record, stage_path = stage_of(solution, CoarseResult, address, dem)
    else:
        record, stage_path = stage_of(solution, Solution, address, dem)
    settings = stored_settings(record, stage_path)
    with reopen_scenes(record, stage_path, settings) as scenes:
        check_outputs([path], scenes.inputs(settings, stage_path), overwrite)
        if isinstance(record, CoarseResult):
            write_text(path, render_coarse(from_record(record, stage_path), scenes))
        else:
            write_text(path, render_solution(from_record(record, stage_path), scenes))
    return path


def _report_refusal(record_path: Path, page: Path, address: Addresses, overwrite: bool) -> None:
    """The cause is shown even if the images are gone, as a script may well discard what was refused."""
    record = with_addresses(read_record(record_path, RefusalRecord, _REMEDY), address, record_path)
    table = read_refused_points(record_path)
    inputs: list[PathLike] = [record_path]
    scenes, missing = None, None
    with ExitStack() as stack:
        if record.inputs:
            inputs += files_of(record.inputs, record_path)
            try:
                settings = stored_settings(record.inputs, record_path)
                scenes = stack.enter_context(reopen_scenes(record.inputs, record_path, settings))
                inputs += scenes.inputs(settings)
            except InputError as error:
                missing = str(error)
        check_outputs([page], inputs, overwrite)
        write_text(page, render_refusal(record, table, scenes, missing))

"""Many scenes on one reference, each in a folder of its own: from a command's options to what became of each."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress
from fbmreg.errors import OutputError
from fbmreg.io.outputs.atomic import begins_with, check_outputs
from fbmreg.io.paths import PathLike, on_disk
from fbmreg.io.products.sources import Source
from fbmreg.records.outcomes import Outcome
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import prepare_reference
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint, inputs_fingerprint, settings_fingerprint
from fbmreg.workflows.batching.folders import INDEX, SUMMARY, assign_folders
from fbmreg.workflows.batching.processes import Lost, Run
from fbmreg.workflows.batching.task import Job, Task, Work, run_task

_log = logging.getLogger(__name__)

_RECORDS = "solution.json", "assessment.json"  # of the commands that fill such folders


def job_for(
    work: Work | None, options: Sequence[object], reference: str, settings: Settings, overwrite: bool, threads: int
) -> tuple[Job, str | None]:
    """The job, and the reference's fingerprint. A scene is done again when any of the work's `options` has changed."""
    source = Source.of(reference)
    whole = None if source.is_mosaic else image_fingerprint(source)  # of a mosaic, each task takes its own part
    digests = combined(whole, settings_fingerprint(settings), *options), inputs_fingerprint(reference, settings)
    prepared = prepare_reference(reference, settings)
    return Job(source, prepared, settings, *digests, overwrite, threads, _log.getEffectiveLevel(), work), whole


def tasks_for(
    job: Job, scenes: Sequence[str], folder: Path, inputs: Sequence[PathLike], marks: tuple[str, str]
) -> list[Task]:
    """One for each scene, once it is certain that no output would replace a file of the user's, or of another command.

    `marks` stand at the start of this command's own summary and index.
    """
    _require_apart([folder / SUMMARY, folder / INDEX], inputs)
    for name, mark in zip((SUMMARY, INDEX), marks, strict=True):
        check_outputs([folder / name], [], job.overwrite or begins_with(folder / name, mark))
    tasks = [Task(job, *each) for each in zip(scenes, assign_folders(scenes, folder.resolve()), strict=True)]
    outputs = [task.work.outputs(task.folder) for task in tasks if task.folder.exists()]
    _require_apart([path for own in outputs for path in own], inputs)
    for record, *_, page in () if job.overwrite else outputs:
        if not record.exists() and any(record.with_name(name).exists() for name in _RECORDS):
            raise OutputError(f"{page}: is of another command; choose another output folder, or add --overwrite")
    return tasks


def _require_apart(outputs: Sequence[Path], inputs: Sequence[PathLike]) -> None:
    """One scene's input must not be another's output, as when a pattern takes in an earlier run's results."""
    files = {os.path.realpath(file) for each in inputs if (file := on_disk(os.fspath(each)))}
    for path in outputs:
        if os.path.realpath(path) in files:
            raise OutputError(f"{path}: is one of the inputs, and would be replaced; choose another output folder")


def run_tasks(tasks: Sequence[Task], run: Run, progress: Progress | None) -> list[Any]:
    """Each one's `Outcome`, in the tasks' order."""
    results: dict[int, Outcome] = {}
    report = progress or (lambda *_: None)
    report("Scenes", 0, len(tasks))
    for index, outcome in run(run_task, tasks):
        task = tasks[index]
        if isinstance(outcome, Lost):
            outcome = task.failed(f"{task.scene}: {outcome.message}"), []
        result, logged = outcome
        results[index] = result
        for level, message in logged:
            _log.log(level, "%s: %s", result.name, message)
        level = logging.INFO if result.has_result else logging.WARNING
        _log.log(level, "%d of %d, %s, %s", len(results), len(tasks), result.name, result.headline)
        report("Scenes", len(results), len(tasks))
    return [results[index] for index in range(len(tasks))]

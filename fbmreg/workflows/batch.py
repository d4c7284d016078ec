"""`fbmreg batch`."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress
from fbmreg.errors import InputError, OutputError
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import begins_with, check_outputs, exclusive, together, write_text
from fbmreg.io.paths import PathLike, on_disk
from fbmreg.io.products.sources import Source
from fbmreg.records.outcomes import BatchResult, LinkResult, SceneResult
from fbmreg.redaction import base_name
from fbmreg.reporting.index import INDEX_MARK, render_index
from fbmreg.scenes.in_memory import RasterLike, names_behind, require_file, with_files
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import prepare_reference
from fbmreg.workflows.apply import check_request
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint, inputs_fingerprint, settings_fingerprint
from fbmreg.workflows.batching.folders import INDEX, SUMMARY, assign_folders
from fbmreg.workflows.batching.processes import Lost
from fbmreg.workflows.batching.running import from_root, listed_scenes, running, share_cores
from fbmreg.workflows.batching.summary import SUMMARY_MARK, write_summary
from fbmreg.workflows.batching.task import Job, Task, run_task
from fbmreg.workflows.register import output_paths

_log = logging.getLogger(__name__)


def batch(
    reference: RasterLike,
    moving: RasterLike | Iterable[RasterLike],
    out_dir: PathLike,
    *,
    list_file: PathLike | None = None,
    joint: bool = False,
    scheduler: str | None = None,
    jobs: int | None = None,
    preset: str | None = None,
    config_file: PathLike | None = None,
    resampling: str | None = None,
    like: RasterLike | None = None,
    co: Mapping[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> BatchResult:
    """`register` many scenes onto one reference, each into a folder of `out_dir`, and write a summary and an index.

    A scene that fails raises nothing: see the result's `unregistered`. One that an earlier run finished is skipped,
    unless it, another input or a setting has changed.

    Args:
        reference: The image that stays put: a path, or an open dataset that has a file.
        moving: The scenes. Other processes read them, so a dataset, here or as the reference, must have a file.
        out_dir: The folder for the scenes' folders, `summary.csv` and `index.html`.
        list_file: A text file of further scenes, one to a line; "-" reads them from standard input.
        joint: Match the scenes with each other as well, and adjust all their mappings together. That registers
            scenes which no longer resemble the reference, or do not overlap it.
        scheduler: The address of a Dask scheduler whose workers see the same files. By default, local processes.
        jobs: Local processes. By default, as many as fill the cores.
        preset: The name of a set of settings, as for `register`.
        config_file: A TOML file of settings, which override the preset's.
        resampling: As for `register`.
        like: As for `register`.
        co: As for `register`.
        overwrite: Do every scene again.
        threads: For each scene. By default one, or more if local cores would be left idle.
        progress: Called with "Scenes", the scenes done, and the scenes in all.
        **settings: Any of `register`'s, for every scene.

    Returns:
        What became of each scene, in the order given, and the paths of the summary and the index.

    Raises:
        InputError: The reference, a setting or the cluster cannot be used, or there are no scenes.
        OutputError: `out_dir` cannot be written.
    """
    scenes, folder = listed_scenes(moving, list_file), Path(out_dir)
    jobs, threads = share_cores(len(scenes), jobs, threads, scheduler)
    check_request(resampling, co)
    reference = lasting_path(require_file(reference, "reference"))
    like = None if like is None else lasting_path(require_file(like, "like"))
    chosen = from_root(resolve_settings(with_files(settings, require_file), config_file, preset))
    if joint and chosen.moving_ground == "follow":
        raise InputError("--joint adjusts still ground, and cannot follow motion; leave out --moving-ground follow")
    source = Source.of(reference)
    whole = None if source.is_mosaic else image_fingerprint(source)  # of a mosaic, each task takes its own part
    shared = inputs_fingerprint(reference, chosen)
    parts = whole, settings_fingerprint(chosen), like and image_fingerprint(Source.of(like))
    fingerprint, level = combined(*parts, resampling, dict(co or {})), _log.getEffectiveLevel()
    prepared = prepare_reference(reference, chosen)
    job = Job(
        source, prepared, chosen, resampling, like, dict(co or {}), fingerprint, shared, overwrite, threads, level
    )

    inputs = [reference, *scenes, *names_behind(list_file, config_file, like, chosen.gcps)]
    links: list[LinkResult] = []
    with exclusive(folder):
        tasks = _tasks(job, scenes, folder, inputs)
        with running(jobs, scheduler) as run:
            if joint:
                from fbmreg.workflows.batching.joint import with_network  # a plain batch needs none of it

                of_links = settings_fingerprint(chosen.model_copy(update={"max_error": None, "each_band": None}))
                tasks, links = with_network(tasks, combined(whole, of_links), run, progress)
            results = _gather(tasks, run(run_task, tasks), progress)
        with together():
            write_text(folder / INDEX, render_index(base_name(reference), results, links))
            write_summary(folder / SUMMARY, results)
    return BatchResult(scenes=results, summary=folder / SUMMARY, index=folder / INDEX, links=links)


def _tasks(job: Job, scenes: Sequence[str], folder: Path, inputs: Sequence[PathLike]) -> list[Task]:
    """One for each scene, once it is certain that no output would replace a file of the user's."""
    _require_apart([folder / SUMMARY, folder / INDEX], inputs)
    for path, mark in ((folder / SUMMARY, SUMMARY_MARK), (folder / INDEX, INDEX_MARK)):
        check_outputs([path], [], job.overwrite or begins_with(path, mark))
    folders = assign_folders(scenes, folder.resolve())
    _require_apart([path for each in folders if each.exists() for path in output_paths(each)], inputs)
    return [Task(job, *each) for each in zip(scenes, folders, strict=True)]


def _require_apart(outputs: Sequence[Path], inputs: Sequence[PathLike]) -> None:
    """One scene's input must not be another's output, as when a pattern takes in an earlier run's results."""
    files = {os.path.realpath(file) for each in inputs if (file := on_disk(os.fspath(each)))}
    for path in outputs:
        if os.path.realpath(path) in files:
            raise OutputError(f"{path}: is one of the inputs, and would be replaced; choose another output folder")


def _gather(tasks: Sequence[Task], running: Iterator[tuple[int, Any]], progress: Progress | None) -> list[SceneResult]:
    results: dict[int, SceneResult] = {}
    report = progress or (lambda *_: None)
    report("Scenes", 0, len(tasks))
    for index, outcome in running:
        task = tasks[index]
        if isinstance(outcome, Lost):
            outcome = task.failed(f"{task.scene}: {outcome.message}"), []
        result, logged = outcome
        results[index] = result
        for level, message in logged:
            _log.log(level, "%s: %s", result.name, message)
        level = logging.INFO if result.status == "registered" else logging.WARNING
        detail = f" to {result.model_rms_px} px" if result.status == "registered" else f": {result.message}"
        _log.log(level, "%d of %d, %s, %s%s", len(results), len(tasks), result.name, result.status, detail)
        report("Scenes", len(results), len(tasks))
    return [results[index] for index in range(len(tasks))]

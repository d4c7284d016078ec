"""`fbmreg batch`."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from fbmreg._runtime.workers import Progress, Workers
from fbmreg.errors import InputError, OutputError
from fbmreg.estimators.fragment import match_fragment
from fbmreg.fine_stage.noise import estimate_noise
from fbmreg.geometry.resampling import resample
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import begins_with, check_outputs, discard, write_text
from fbmreg.io.paths import PathLike, on_disk, starting_from
from fbmreg.io.products.sources import Source
from fbmreg.records.outcomes import BatchResult, LinkResult, SceneResult
from fbmreg.records.settings import Settings
from fbmreg.redaction import base_name
from fbmreg.reporting.index import INDEX_MARK, render_index
from fbmreg.scenes.in_memory import RasterLike, names_behind, require_file, with_files
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import prepare_reference
from fbmreg.workflows.apply import check_request
from fbmreg.workflows.batching.cluster import connected, run_on_cluster
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint, settings_fingerprint
from fbmreg.workflows.batching.folders import INDEX, SUMMARY, assign_folders
from fbmreg.workflows.batching.lists import read_list
from fbmreg.workflows.batching.processes import Lost, local_processes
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
    scenes, folder = _scenes(moving, list_file), Path(out_dir)
    jobs, threads = _share_cores(len(scenes), jobs, threads, scheduler)
    check_request(resampling, co)
    reference = lasting_path(require_file(reference, "reference"))
    like = None if like is None else lasting_path(require_file(like, "like"))
    chosen = _from_root(resolve_settings(with_files(settings, require_file), config_file, preset))
    if joint and chosen.moving_ground == "follow":
        raise InputError("--joint adjusts still ground, and cannot follow motion; leave out --moving-ground follow")
    source = Source.of(reference)
    whole = None if source.is_mosaic else image_fingerprint(source)  # of a mosaic, each task takes its own part
    parts = whole, settings_fingerprint(chosen), like and image_fingerprint(Source.of(like))
    fingerprint, level = combined(*parts, resampling, dict(co or {})), _log.getEffectiveLevel()
    prepared = prepare_reference(reference, chosen)
    job = Job(source, prepared, chosen, resampling, like, dict(co or {}), fingerprint, overwrite, threads, level)

    inputs = [reference, *scenes, *names_behind(list_file, config_file, like, chosen.gcps)]
    for path, mark in ((folder / SUMMARY, SUMMARY_MARK), (folder / INDEX, INDEX_MARK)):
        _require_apart([path], inputs)
        check_outputs([path], [], overwrite or begins_with(path, mark))
    folders = assign_folders(scenes, folder.resolve())
    _require_apart([path for each in folders for path in output_paths(each)], inputs)
    tasks = [Task(job, *each) for each in zip(scenes, folders, strict=True)]
    links: list[LinkResult] = []
    with ExitStack() as stack:
        if scheduler is None:
            _compile_kernels()
            run = stack.enter_context(local_processes(jobs))
        else:
            run = partial(run_on_cluster, client=stack.enter_context(connected(scheduler)))
        discard([folder / SUMMARY, folder / INDEX])  # so that they cannot pass for this run's
        if joint:
            from fbmreg.workflows.batching.joint import with_network  # a plain batch needs none of it

            of_links = settings_fingerprint(chosen.model_copy(update={"max_error": None, "each_band": False}))
            tasks, links = with_network(tasks, combined(whole, of_links), run, progress)
        results = _gather(tasks, run(run_task, tasks), progress)
    write_text(folder / INDEX, render_index(base_name(reference), results, links))
    write_summary(folder / SUMMARY, results)
    return BatchResult(scenes=results, summary=folder / SUMMARY, index=folder / INDEX, links=links)


def _scenes(moving: RasterLike | Iterable[RasterLike], list_file: PathLike | None) -> list[str]:
    """From the root, and each once."""
    is_one = isinstance(moving, str | np.ndarray) or not isinstance(moving, Iterable)
    given: list[Any] = [moving] if is_one else list(cast(Iterable[RasterLike], moving))
    scenes = []
    for each in given + (read_list(Path(list_file)) if list_file else []):
        scenes.append(name := starting_from(Path.cwd(), require_file(each, "moving")))  # even if it is missing
        with suppress(InputError):  # its own task will say so
            scenes[-1] = lasting_path(name)
    if not scenes:
        raise InputError(f"{list_file or 'moving'}: names no scene; give at least one")
    return list(dict.fromkeys(scenes))


def _from_root(settings: Settings) -> Settings:
    """Workers have other working folders."""
    given = {key: getattr(settings, key) for key in ("mask", "ref_mask", "stable", "gcps")}
    paths = {key: lasting_path(path) for key, path in given.items() if path}
    return settings.model_copy(update=paths | {"dem": tuple(map(lasting_path, settings.dem))})


def _share_cores(scenes: int, jobs: int | None, threads: int | None, scheduler: str | None) -> tuple[int, int]:
    for name, value in (("jobs", jobs), ("threads", threads)):
        if value is not None and value < 1:
            raise InputError(f"{name} must be at least 1, not {value}")
    if scheduler is not None:
        if jobs is not None:
            raise InputError("--jobs counts local processes, and a cluster has its workers; leave it out")
        return 0, threads or 1
    cores = Workers().count
    jobs = min(jobs or max(cores // (threads or 1), 1), scenes)
    return jobs, threads or max(cores // jobs, 1)


def _require_apart(outputs: Sequence[Path], inputs: Sequence[PathLike]) -> None:
    """One scene's input must not be another's output, as when a pattern takes in an earlier run's results."""
    files = {os.path.realpath(file) for each in inputs if (file := on_disk(os.fspath(each)))}
    for path in outputs:
        if os.path.realpath(path) in files:
            raise OutputError(f"{path}: is one of the inputs, and would be replaced; choose another output folder")


def _compile_kernels() -> None:
    """Here and once, where the message can be seen, and not in every process."""
    texture = np.random.default_rng(0).normal(size=(1, 23, 23)).cumsum(1).cumsum(2)
    estimate_noise(texture, 1.0)
    match_fragment(texture[0], texture[0, 4:-4, 4:-4], noise_std=(1, 1))
    resample(texture.astype(np.float32), np.isfinite(texture), np.zeros((2, 1)), "cubic")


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

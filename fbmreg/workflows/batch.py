"""`fbmreg batch`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.errors import InputError
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import check_outputs, discard, exclusive, together, write_text
from fbmreg.io.paths import PathLike
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.stage_files import read_stage
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.records.outcomes import BatchResult, LinkResult, SceneResult
from fbmreg.redaction import base_name
from fbmreg.reporting.index import INDEX_MARK, render_index
from fbmreg.results.solution import Solution
from fbmreg.scenes.in_memory import RasterLike, names_behind, require_file, with_files
from fbmreg.scenes.provenance import lasting_path
from fbmreg.workflows.apply import Request, check_request
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint, settings_fingerprint
from fbmreg.workflows.batching.folders import INDEX, SUMMARY
from fbmreg.workflows.batching.jobs import job_for, run_tasks, tasks_for
from fbmreg.workflows.batching.running import from_root, listed_scenes, running, share_cores
from fbmreg.workflows.batching.summary import SCENES
from fbmreg.workflows.batching.task import Task, on_reference, stale
from fbmreg.workflows.register_scenes import (
    OTHER_GRIDS,
    other_grids_of,
    output_paths,
    register_scenes,
    stored_other_grids,
)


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
    options = like and image_fingerprint(Source.of(like)), resampling, dict(co or {})
    job, whole = job_for(_Registering(resampling, like, dict(co or {})), options, reference, chosen, overwrite, threads)
    inputs = [reference, *scenes, *names_behind(list_file, config_file, like, chosen.gcps)]
    links: list[LinkResult] = []
    with exclusive(folder):
        tasks = tasks_for(job, scenes, folder, inputs, marks=(SCENES.mark, INDEX_MARK))
        with running(jobs, scheduler) as run:
            if joint:
                from fbmreg.workflows.batching.joint import with_network  # a plain batch needs none of it

                of_links = settings_fingerprint(chosen.model_copy(update={"max_error": None, "each_band": None}))
                tasks, links = with_network(tasks, combined(whole, of_links), run, progress)
            results: list[SceneResult] = run_tasks(tasks, run, progress)
        with together():
            write_text(folder / INDEX, render_index(base_name(reference), results, links))
            SCENES.write(folder / SUMMARY, results)
    return BatchResult(scenes=results, summary=folder / SUMMARY, index=folder / INDEX, links=links)


@dataclass(frozen=True)
class _Registering:
    """The `Work` of a batch. Its fields are the options of the same names."""

    resampling: str | None
    like: str | None
    co: Mapping[str, str]

    outcome = SceneResult
    outputs = staticmethod(output_paths)
    further_outputs = staticmethod(stored_other_grids)

    def earlier(self, task: Task) -> SceneResult | None:
        solution = read_stage(output_paths(task.folder)[0], Solution)
        for path in (task.folder / "registered.tif", *other_grids_of(solution, task.folder)):
            with open_raster(str(path)) as image:
                image.require_whole()
        return None if _lacks_bands(task, solution) else SceneResult.registered(task.scene, task.folder, solution)

    def do(self, task: Task, store_state: Callable[[], None]) -> SceneResult:
        job, folder = task.job, task.folder
        with on_reference(job, task.scene, job.settings, True) as scenes, working(job.threads, None) as workers:
            moving, said = scenes.moving, job.settings
            request = Request.of(
                moving.source, moving.raster, self.resampling, self.like, said.nodata, self.co, said.kind
            )
            ours = stored_other_grids(folder)  # an earlier `apply` may have taken such a name
            check_outputs(
                [folder / name for name in moving.names_of_other_grids if folder / name not in ours], [], job.overwrite
            )
            find = task.joint.find if task.joint else register_pair
            solution = register_scenes(
                scenes, said, request, folder, [self.like], True, workers, find, before_solution=store_state
            )
        discard(folder.glob(stale(Path(OTHER_GRIDS)).name))
        return SceneResult.registered(task.scene, folder, solution)


def _lacks_bands(task: Task, solution: Solution) -> bool:
    """Whether an earlier release wrote several bands without measuring them, as it did by default."""
    is_default = task.job.settings.each_band is None and solution.settings.each_band is False
    return is_default and len(Source.of(lasting_path(task.scene)).bands) > 1

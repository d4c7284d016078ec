"""One scene of a batch, wherever it runs. A task may be run twice, and then finds itself finished."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from fbmreg._runtime.workers import working
from fbmreg.errors import FbmregError, InputError, OutputError, RegistrationError
from fbmreg.io.outputs.atomic import check_outputs, discard, rename
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.stage_files import read_stage
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.records.outcomes import SceneResult
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.results.solution import Solution
from fbmreg.scenes.bands import Leading
from fbmreg.scenes.mosaics import around
from fbmreg.scenes.provenance import changed_meanwhile, lasting_path
from fbmreg.scenes.scene import Prepared, Scenes, open_scenes
from fbmreg.workflows.apply import Request
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint, inputs_fingerprint
from fbmreg.workflows.batching.folders import read_state, write_state
from fbmreg.workflows.register import (
    OTHER_GRIDS,
    Find,
    other_grids_of,
    output_paths,
    register_scenes,
    stored_other_grids,
)
from fbmreg.workflows.report import REFUSAL_PAGE, is_refusal

Result = TypeVar("Result")

_latest = threading.local()  # a Dask worker may run tasks on several threads


@dataclass(frozen=True)
class Job:
    """What all scenes share. Paths are from the root."""

    reference: Source
    prepared: Prepared
    settings: Settings
    resampling: str | None
    like: str | None
    co: Mapping[str, str]
    fingerprint: str  # of the above
    inputs: str  # `inputs_fingerprint`, when the run began
    overwrite: bool
    threads: int
    log_level: int

    def require_unchanged(self) -> None:
        if inputs_fingerprint(self.reference.path, self.settings) != self.inputs:
            raise changed_meanwhile(f"{self.reference.path}, a mask or the DEM")


@dataclass(frozen=True)
class Joint:
    """In a joint run, what the network found for a scene: how to make its registration, and a digest of that."""

    find: Find
    fingerprint: str


@dataclass(frozen=True)
class Task:
    job: Job
    scene: str
    folder: Path
    joint: Joint | None = None

    def image_fingerprints(self) -> list[str]:
        """Of the scene; and if the reference is a mosaic, of the part of it that the scene needs."""
        job = self.job
        scene = Source.of(lasting_path(self.scene))
        read = [scene, around(job.reference, scene, job.settings)] if job.reference.is_mosaic else [scene]
        return [image_fingerprint(each) for each in read]

    def require_unchanged(self, fingerprint: str) -> None:
        """Before a result is stored under the combined `image_fingerprints` that were taken at its start."""
        if combined(*self.image_fingerprints()) != fingerprint:
            raise changed_meanwhile(self.scene)

    def failed(self, message: str) -> SceneResult:
        return SceneResult(path=printable(self.scene), folder=None, status="failed", message=printable(message))


Logged = list[tuple[int, str]]  # levels and messages


def run_task(task: Task) -> tuple[SceneResult, Logged]:
    with _collecting(task.job.log_level) as logged:
        outcome = guarded(partial(_finish, task), task.scene)
    return outcome if isinstance(outcome, SceneResult) else task.failed(outcome), logged


def guarded(work: Callable[[], Result], scene: str) -> Result | str:
    """The work's result, or the message of whatever it met: the other scenes must go on."""
    try:
        return work()
    except FbmregError as error:
        return str(error)
    except MemoryError:
        return f"{scene}: out of memory; free some, or lower --jobs"
    except Exception as error:
        return f"{scene}: fbmreg failed on it ({error!r}); run `fbmreg register` on it, and report that"


def _finish(task: Task) -> SceneResult:
    job = task.job
    folder = task.folder
    if not folder.parent.is_dir():
        raise OutputError(f"{folder.parent}: a worker cannot see it; give a folder that all machines share")
    images = task.image_fingerprints()
    fingerprint = combined(job.fingerprint, *images, *([task.joint.fingerprint] if task.joint else []))
    if not job.overwrite and (earlier := _finished(task, fingerprint)):
        return earlier.model_copy(update={"skipped": True})
    if read_state(folder) is None:
        write_state(folder, task.scene, "")  # so that the folder is known as this scene's, however the run ends

    def store_state(refusal: str | None = None) -> None:
        job.require_unchanged()
        task.require_unchanged(combined(*images))
        write_state(folder, task.scene, fingerprint, refusal)

    try:
        solution = _register(task, store_state)
    except RegistrationError as error:
        store_state(refusal := printable(str(error)))
        _set_aside(folder)
        return SceneResult(path=task.scene, folder=folder, status="refused", message=refusal)
    discard([*map(_stale, output_paths(folder)), *folder.glob(_stale(Path(OTHER_GRIDS)).name)])
    return SceneResult.registered(task.scene, folder, solution)


def _set_aside(folder: Path) -> None:
    """The results of a scene that is now refused are kept, under names that no pattern for results takes in."""
    *results, page = output_paths(folder)
    for path in (*stored_other_grids(folder), *results, page):
        if path.exists() and not is_refusal(path):
            rename(path, _stale(path))
    if is_refusal(page.with_name(REFUSAL_PAGE)):
        rename(page.with_name(REFUSAL_PAGE), page)


def _stale(path: Path) -> Path:
    return path.with_name(f"{path.name}.stale")


def _finished(task: Task, fingerprint: str) -> SceneResult | None:
    state = read_state(task.folder)
    outputs = output_paths(task.folder)
    if state is None or state.fingerprint != fingerprint:
        return None
    if state.refusal:
        return SceneResult(path=task.scene, folder=task.folder, status="refused", message=state.refusal)
    with suppress(InputError):
        if all(path.is_file() for path in outputs):
            solution = read_stage(outputs[0], Solution)
            for path in (task.folder / "registered.tif", *other_grids_of(solution, task.folder)):
                with open_raster(str(path)) as image:
                    image.require_whole()
            if not _lacks_bands(task, solution):
                return SceneResult.registered(task.scene, task.folder, solution)
    return None


def _lacks_bands(task: Task, solution: Solution) -> bool:
    """Whether an earlier release wrote several bands without measuring them, as it did by default."""
    is_default = task.job.settings.each_band is None and solution.settings.each_band is False
    return is_default and len(Source.of(lasting_path(task.scene)).bands) > 1


def _register(task: Task, store_state: Callable[[], None]) -> Solution:
    job = task.job
    with on_reference(job, task.scene, job.settings, True) as scenes, working(job.threads, None) as workers:
        moving, said = scenes.moving, job.settings
        request = Request.of(moving.source, moving.raster, job.resampling, job.like, said.nodata, job.co, said.kind)
        is_ours = set(stored_other_grids(task.folder)).__contains__  # an earlier `apply` may have taken such a name
        check_outputs(
            [path for name in moving.names_of_other_grids if not is_ours(path := task.folder / name)], [], job.overwrite
        )
        find = task.joint.find if task.joint else register_pair
        return register_scenes(
            scenes, job.settings, request, task.folder, [job.like], True, workers, find, before_solution=store_state
        )


def on_reference(
    job: Job, scene: str, settings: Settings, all_bands: bool = False, leading: Leading = (None, None)
) -> AbstractContextManager[Scenes]:
    """Open a scene and the job's reference, with what this thread has already worked out about that."""
    if getattr(_latest, "key", None) != (key := (job.fingerprint, job.settings.ref_mask, job.settings.stable)):
        _latest.key = key
        _latest.prepared = {band: replace(each, overviews={}) for band, each in job.prepared.items()}
    return open_scenes(job.reference.path, scene, settings, _latest.prepared, all_bands, leading)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.logged: Logged = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.logged.append((record.levelno, record.getMessage()))


@contextmanager
def _collecting(level: int) -> Iterator[Logged]:
    """For the caller to log, as it runs in another process."""
    logger = logging.getLogger("fbmreg")
    collector = _Collector()
    logger.setLevel(level)
    logger.addHandler(collector)
    try:
        yield collector.logged
    finally:
        logger.removeHandler(collector)

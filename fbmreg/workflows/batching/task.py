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
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.products.sources import Source
from fbmreg.io.stage_files import read_stage, set_aside
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.records.outcomes import SceneResult
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.results.solution import Solution
from fbmreg.scenes.mosaics import around
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import Prepared, Scenes, open_scenes
from fbmreg.workflows.apply import Request
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint
from fbmreg.workflows.batching.folders import STATE, read_state, write_state
from fbmreg.workflows.register import Find, output_paths, register_scenes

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
    overwrite: bool
    threads: int
    log_level: int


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

    def failed(self, message: str) -> SceneResult:
        return SceneResult(path=printable(self.scene), folder=None, status="failed", message=printable(message))


Logged = list[tuple[int, str]]  # levels and messages


def run_task(task: Task) -> tuple[SceneResult, Logged]:
    with _collecting(task.job.log_level) as logged:
        outcome = guarded(partial(_finish, task), task.scene)
    if isinstance(outcome, SceneResult):
        return outcome, logged
    with suppress(FbmregError):
        set_aside(output_paths(task.folder)[0], Solution)
    return task.failed(outcome), logged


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
    of_network = [task.joint.fingerprint] if task.joint else []
    fingerprint = combined(job.fingerprint, *task.image_fingerprints(), *of_network)
    if not job.overwrite and (earlier := _finished(task, fingerprint)):
        return earlier.model_copy(update={"skipped": True})
    # Once the old solution is out of the way, one that stands beside this fingerprint was made from it.
    set_aside(output_paths(folder)[0], Solution, task.scene)
    check_outputs([folder / STATE], [], overwrite=True)
    write_state(folder, task.scene, fingerprint)
    try:
        return SceneResult.registered(task.scene, folder, _register(task))
    except RegistrationError as error:
        write_state(folder, task.scene, fingerprint, refusal := printable(str(error)))
        return SceneResult(path=task.scene, folder=folder, status="refused", message=refusal)


def _finished(task: Task, fingerprint: str) -> SceneResult | None:
    state = read_state(task.folder)
    outputs = output_paths(task.folder)
    if state is None or state.fingerprint != fingerprint:
        return None
    if state.refusal:
        return SceneResult(path=task.scene, folder=task.folder, status="refused", message=state.refusal)
    with suppress(InputError):
        if all(path.is_file() for path in outputs):
            return SceneResult.registered(task.scene, task.folder, read_stage(outputs[0], Solution))
    return None


def _register(task: Task) -> Solution:
    job = task.job
    with on_reference(job, task.scene, job.settings, True) as scenes, working(job.threads, None) as workers:
        request = Request.of(scenes.moving.raster, job.resampling, job.like, job.settings.nodata, job.co)
        find = task.joint.find if task.joint else register_pair
        return register_scenes(scenes, job.settings, request, task.folder, [job.like], True, workers, find)


def on_reference(job: Job, scene: str, settings: Settings, all_bands: bool = False) -> AbstractContextManager[Scenes]:
    """Open a scene and the job's reference, with what this thread has already worked out about that."""
    if getattr(_latest, "key", None) != (key := (job.fingerprint, job.settings.ref_mask, job.settings.stable)):
        _latest.key = key
        _latest.prepared = {band: replace(each, overviews={}) for band, each in job.prepared.items()}
    return open_scenes(job.reference.path, scene, settings, _latest.prepared, all_bands)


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

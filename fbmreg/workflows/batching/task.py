"""One scene of a batch, wherever it runs. A task may be run twice, and then finds itself finished."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from fbmreg._runtime.workers import working
from fbmreg.errors import FbmregError, InputError, OutputError, RegistrationError
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.products.sources import Source
from fbmreg.io.stage_files import read_stage, set_aside
from fbmreg.records.outcomes import SceneResult
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.scenes.mosaics import around
from fbmreg.scenes.provenance import lasting_path
from fbmreg.scenes.scene import Prepared, open_scenes
from fbmreg.scenes.solutions import Solution
from fbmreg.workflows.apply import Request
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint
from fbmreg.workflows.batching.folders import STATE, read_state, write_state
from fbmreg.workflows.register import output_paths, register_scenes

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
class Task:
    job: Job
    scene: str
    folder: Path

    def failed(self, message: str) -> SceneResult:
        return SceneResult(path=printable(self.scene), folder=None, status="failed", message=printable(message))


Logged = list[tuple[int, str]]  # levels and messages


def run_task(task: Task) -> tuple[SceneResult, Logged]:
    with _collecting(task.job.log_level) as logged:
        try:
            return _finish(task), logged
        except FbmregError as error:
            message = str(error)
        except MemoryError:
            message = f"{task.scene}: out of memory; free some, or lower --jobs"
        except Exception as error:  # the other scenes must go on, whatever this one met
            message = f"{task.scene}: fbmreg failed on it ({error!r}); run `fbmreg register` on it, and report that"
    with suppress(FbmregError):
        set_aside(output_paths(task.folder)[0], Solution)
    return task.failed(message), logged


def _finish(task: Task) -> SceneResult:
    job, folder = task.job, task.folder
    if not folder.parent.is_dir():
        raise OutputError(f"{folder.parent}: a worker cannot see it; give a folder that all machines share")
    scene = Source.of(lasting_path(task.scene))
    read = [scene, around(job.reference, scene, job.settings)] if job.reference.is_mosaic else [scene]
    fingerprint = combined(job.fingerprint, *map(image_fingerprint, read))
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
    state, outputs = read_state(task.folder), output_paths(task.folder)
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
    if getattr(_latest, "key", None) != (key := (job.fingerprint, job.settings.ref_mask, job.settings.stable)):
        _latest.key = key
        _latest.prepared = {band: replace(each, overviews={}) for band, each in job.prepared.items()}
    with (
        open_scenes(job.reference.path, task.scene, job.settings, _latest.prepared) as scenes,
        working(job.threads, None) as workers,
    ):
        request = Request.of(scenes.moving.raster, job.resampling, job.like, job.settings.nodata, job.co)
        return register_scenes(scenes, job.settings, request, task.folder, [job.like], True, workers)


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
    logger, collector = logging.getLogger("fbmreg"), _Collector()
    logger.setLevel(level)
    logger.addHandler(collector)
    try:
        yield collector.logged
    finally:
        logger.removeHandler(collector)

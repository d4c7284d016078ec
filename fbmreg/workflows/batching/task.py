"""One scene of a batch, wherever it runs. A task may be run twice, and then finds itself finished."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from fbmreg.errors import FbmregError, InputError, OutputError, RegistrationError
from fbmreg.io.outputs.atomic import discard, rename
from fbmreg.io.products.sources import Source
from fbmreg.records.outcomes import Outcome
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.scenes.bands import Leading
from fbmreg.scenes.mosaics import around
from fbmreg.scenes.provenance import changed_meanwhile, lasting_path
from fbmreg.scenes.scene import Prepared, Scenes, open_scenes
from fbmreg.workflows.batching.fingerprints import combined, image_fingerprint, inputs_fingerprint
from fbmreg.workflows.batching.folders import read_state, write_state
from fbmreg.workflows.refusals import REFUSAL_PAGE, is_refusal
from fbmreg.workflows.register_scenes import Find

Result = TypeVar("Result")

_latest = threading.local()  # a Dask worker may run tasks on several threads


class Work(Protocol):
    """What a command does with each scene, in that scene's folder."""

    @property
    def outcome(self) -> type[Outcome]:
        """What it gives for one."""

    def outputs(self, folder: Path) -> list[Path]:
        """The files that it always writes: the record first, and the page last."""

    def further_outputs(self, folder: Path) -> list[Path]:
        """Any others that lie in a folder, and belong to its record."""

    def earlier(self, task: Task) -> Outcome | None:
        """From the outputs of an earlier run on the same inputs. None, or an `InputError`, if they will not do."""

    def do(self, task: Task, store_state: Callable[[], None]) -> Outcome:
        """Write the outputs. `store_state` is to be called just before the record is written."""


@dataclass(frozen=True)
class Job:
    """What all scenes share. Paths are from the root."""

    reference: Source
    prepared: Prepared
    settings: Settings
    fingerprint: str  # of the above, and of the work's own options
    inputs: str  # `inputs_fingerprint`, when the run began
    overwrite: bool
    threads: int
    log_level: int
    work: Work | None = None  # a series has tasks of its own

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

    @property
    def work(self) -> Work:
        assert self.job.work is not None
        return self.job.work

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

    def failed(self, message: str) -> Outcome:
        return self.work.outcome(path=printable(self.scene), folder=None, status="failed", message=printable(message))

    def refused(self, message: str) -> Outcome:
        return self.work.outcome(path=self.scene, folder=self.folder, status="refused", message=message)


Logged = list[tuple[int, str]]  # levels and messages


def run_task(task: Task) -> tuple[Outcome, Logged]:
    with _collecting(task.job.log_level) as logged:
        outcome = guarded(partial(_finish, task), task.scene)
    return outcome if isinstance(outcome, Outcome) else task.failed(outcome), logged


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


def _finish(task: Task) -> Outcome:
    job, folder, work = task.job, task.folder, task.work
    if not folder.parent.is_dir():
        raise OutputError(f"{folder.parent}: a worker cannot see it; give a folder that all machines share")
    images = task.image_fingerprints()
    fingerprint = combined(job.fingerprint, *images, *([task.joint.fingerprint] if task.joint else []))
    if not job.overwrite and (earlier := _finished(task, fingerprint)):
        return earlier.model_copy(update={"skipped": True})
    *results, page = work.outputs(folder)
    if read_state(folder) is None:
        write_state(folder, task.scene, "")  # so that the folder is known as this scene's, however the run ends

    def store_state(refusal: str | None = None) -> None:
        job.require_unchanged()
        task.require_unchanged(combined(*images))
        write_state(folder, task.scene, fingerprint, refusal)

    try:
        outcome = work.do(task, store_state)
    except RegistrationError as error:
        store_state(refusal := printable(str(error)))
        _set_aside([*work.further_outputs(folder), *results], page)
        return task.refused(refusal)
    discard([*map(stale, results), stale(page)])
    return outcome


def _set_aside(results: list[Path], page: Path) -> None:
    """The results of a scene that is now refused are kept, under names that no pattern for results takes in."""
    for path in (*results, page):
        if path.exists() and not is_refusal(path):
            rename(path, stale(path))
    if is_refusal(page.with_name(REFUSAL_PAGE)):
        rename(page.with_name(REFUSAL_PAGE), page)


def stale(path: Path) -> Path:
    return path.with_name(f"{path.name}.stale")


def _finished(task: Task, fingerprint: str) -> Outcome | None:
    state = read_state(task.folder)
    if state is None or state.fingerprint != fingerprint:
        return None
    if state.refusal:
        return task.refused(state.refusal)
    with suppress(InputError):
        if all(path.is_file() for path in task.work.outputs(task.folder)):
            return task.work.earlier(task)
    return None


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

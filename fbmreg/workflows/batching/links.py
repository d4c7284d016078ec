"""The tasks of a joint run that come before the scenes' own: looking at a scene, and matching two images."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fbmreg._runtime.workers import working
from fbmreg.errors import InputError, RegistrationError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.outputs.atomic import check_outputs, discard, write_text
from fbmreg.io.stage_files import read_stage, write_stage
from fbmreg.io.text import read_text
from fbmreg.network.links import Link
from fbmreg.pipeline.refusals import require_accuracy
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.results.conversion import from_record, to_record
from fbmreg.results.registration import Registration
from fbmreg.results.solution import Solution
from fbmreg.scenes.scene import open_scenes
from fbmreg.series.planning import Member, link_of
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.task import Job, Task, guarded, on_reference

LINKS = ".links"  # the folder of the pairs' solutions; no scene's folder starts with a dot


@dataclass(frozen=True)
class Surveyed:
    member: Member
    fingerprint: str


def survey(task: Task) -> Surveyed | str:
    """What the network needs to know of a scene, or why it cannot be used."""

    def work() -> Surveyed:
        job = task.job
        fingerprint = combined(*task.image_fingerprints())
        with on_reference(job, task.scene, job.settings) as scenes:
            return Surveyed(Member.of(scenes, job.settings), fingerprint)

    return guarded(work, task.scene)


@dataclass(frozen=True)
class LinkTask:
    """Two images to match. `target` is None for the reference, and `path` is where their solution is kept."""

    job: Job
    ends: tuple[int, int]
    target: str | None
    source: str
    settings: Settings
    is_thorough: bool
    path: Path

    @property
    def refusal_path(self) -> Path:
        return self.path.with_suffix(".refused.txt" if self.is_thorough else ".unmatched.txt")


@dataclass(frozen=True)
class Linked:
    link: Link
    moved_px: float  # in the target's pixels


def run_link(task: LinkTask) -> Linked | str:
    """The link, or why there is none. What an earlier run found is read, and not matched again."""
    return guarded(partial(_link, task), task.source)


def _link(task: LinkTask) -> Linked | str:
    if not task.job.overwrite:
        if task.refusal_path.is_file():
            return read_text(task.refusal_path, MOST_CONFIG_BYTES).strip()
        with suppress(InputError):
            return _linked(task, read_pair(task.path))
    check_outputs([task.path, task.refusal_path], [], overwrite=True)
    discard([task.refusal_path])
    job = task.job
    settings = task.settings
    on_target = partial(open_scenes, task.target) if task.target else partial(on_reference, job)
    try:
        with on_target(task.source, settings) as scenes, working(job.threads, None) as workers:
            found, scenes = register_pair(scenes, settings, workers, task.is_thorough)
            require_accuracy(found, scenes)
    except RegistrationError as error:
        write_text(task.refusal_path, (refusal := printable(str(error))) + "\n")
        return refusal
    write_stage(task.path, to_record(found, Solution))
    return _linked(task, found)


def read_pair(path: Path) -> Registration:
    """The network maps ground at height zero, so no DEM is read."""
    return from_record(read_stage(path, Solution), path, with_heights=False)


def _linked(task: LinkTask, pair: Registration) -> Linked:
    return Linked(link_of(task.ends, pair), pair.accuracy.moved_px)

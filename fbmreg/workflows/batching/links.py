"""The tasks of a joint run that come before the scenes' own: looking at a scene, and matching two images."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from fbmreg._runtime.workers import Workers, working
from fbmreg.errors import InputError, RegistrationError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.outputs.atomic import check_outputs, write_text
from fbmreg.io.outputs.seals import discard_sealed, is_intact, seal
from fbmreg.io.stage_files import read_stage, write_stage
from fbmreg.io.text import read_text
from fbmreg.network.links import Link
from fbmreg.notices import Notice
from fbmreg.pipeline.refusals import require_accuracy
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.results.conversion import from_record, to_record
from fbmreg.results.registration import Registration
from fbmreg.results.solution import Solution
from fbmreg.scenes.scene import Scenes, open_scenes
from fbmreg.series.planning import Member, link_of
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.task import Job, Task, guarded, on_reference

LINKS = ".links"  # the folder of the pairs' solutions; no scene's folder starts with a dot

Found = TypeVar("Found")


@dataclass(frozen=True)
class Surveyed:
    member: Member
    fingerprint: str
    notices: tuple[Notice, ...] = ()  # about its files, and the reference's


def survey(task: Task) -> Surveyed | str:
    """What the network needs to know of a scene, or why it cannot be used."""

    def work() -> Surveyed:
        job = task.job
        fingerprint = combined(*task.image_fingerprints())
        with on_reference(job, task.scene, job.settings) as scenes:
            notices = *scenes.reference.notices, *scenes.moving.notices
            return Surveyed(Member.of(scenes, job.settings), fingerprint, notices)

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
    fingerprints: tuple[str, str]  # of the two, when they were surveyed

    @property
    def refusal_path(self) -> Path:
        return self.path.with_suffix(".refused.txt" if self.is_thorough else ".unmatched.txt")

    def stored_refusal(self) -> str | None:
        """Why an earlier run found no match, unless all is to be done again."""
        with suppress(InputError):
            if not self.job.overwrite and is_intact(self.refusal_path):
                return read_text(self.refusal_path, MOST_CONFIG_BYTES).strip()
        return None

    def matched(self, match: Callable[[Scenes, Workers], Found]) -> Found | str:
        """What `match` finds in the two open images; or why it refuses them, which is stored."""
        check_outputs([self.path, self.refusal_path], [], overwrite=True)
        job = self.job
        on_target = partial(open_scenes, self.target, all_bands=False) if self.target else partial(on_reference, job)
        try:
            with on_target(self.source, self.settings) as scenes, working(job.threads, None) as workers:
                found: Found | str = match(scenes, workers)
        except RegistrationError as error:
            found = printable(str(error))
        job.require_unchanged()
        for scene, fingerprint in zip((self.target, self.source), self.fingerprints, strict=True):
            if scene:
                Task(job, scene, self.path.parent).require_unchanged(fingerprint)
        discard_sealed(self.path)
        discard_sealed(self.refusal_path)
        if isinstance(found, str):
            write_text(self.refusal_path, found + "\n")
            seal(self.refusal_path)
        return found


@dataclass(frozen=True)
class Linked:
    link: Link
    moved_px: float  # in the target's pixels


def run_link(task: LinkTask) -> Linked | str:
    """The link, or why there is none. What an earlier run found is read, and not matched again."""
    return guarded(partial(_link, task), task.source)


def _link(task: LinkTask) -> Linked | str:
    if refusal := task.stored_refusal():
        return refusal
    with suppress(InputError):
        if not task.job.overwrite and is_intact(task.path):
            return _linked(task, read_pair(task.path))

    def registered(scenes: Scenes, workers: Workers) -> Registration:
        found, scenes = register_pair(scenes, task.settings, workers, task.is_thorough)
        require_accuracy(found, scenes)
        return found

    if isinstance(found := task.matched(registered), str):
        return found
    write_stage(task.path, to_record(found, Solution))
    seal(task.path)
    return _linked(task, found)


def read_pair(path: Path) -> Registration:
    """The network maps ground at height zero, so no DEM is read."""
    return from_record(read_stage(path, Solution), path, with_heights=False)


def _linked(task: LinkTask, pair: Registration) -> Linked:
    return Linked(link_of(task.ends, pair), pair.accuracy.moved_px)

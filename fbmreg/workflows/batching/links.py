"""The tasks of a joint run that come before the scenes' own: looking at a scene, and matching two images."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from fbmreg._runtime.workers import Workers, working
from fbmreg.errors import RegistrationError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.outputs.atomic import write_text
from fbmreg.io.outputs.store import Entry, require_store
from fbmreg.io.stage_files import read_stage, write_stage
from fbmreg.io.text import read_text
from fbmreg.network.links import Link
from fbmreg.notices import Notice
from fbmreg.pipeline.register_pair import register_pair
from fbmreg.pipeline.verdict import require_accuracy
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.results.conversion import from_record, to_record
from fbmreg.results.registration import Registration
from fbmreg.results.solution import Solution
from fbmreg.scenes.bands import Leading
from fbmreg.scenes.scene import Scenes, open_scenes
from fbmreg.series.planning import Member, link_of
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.task import Job, Task, guarded, on_reference

Found = TypeVar("Found")
Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Unmatched:
    why: str

    @classmethod
    def read(cls, path: Path) -> "Unmatched":
        return cls(read_text(path, MOST_CONFIG_BYTES).strip())

    def write(self, path: Path) -> "Unmatched":
        write_text(path, self.why + "\n")
        return self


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
    """Two images to match.

    Attributes:
        job: What all tasks share.
        ends: Their numbers in the network.
        target: The first one's path, or None for the reference.
        source: The second one's.
        settings: Of this pair.
        is_thorough: Whether to go on to the slow searches.
        folder: Of the outputs, whose store keeps what is found.
        key: A digest of all that this depends on.
        fingerprints: Of the two images, when they were surveyed.
        leading: The band of each that all its links are located by.
        is_datum_given: Whether the headers will do as a start, if no search finds one.
    """

    job: Job
    ends: tuple[int, int]
    target: str | None
    source: str
    settings: Settings
    is_thorough: bool
    folder: Path
    key: str
    fingerprints: tuple[str, str]
    leading: Leading
    is_datum_given: bool = False

    def finished(
        self,
        suffix: str,
        match: Callable[[Scenes, Workers], Found],
        write: Callable[[Path, Found], Kept],
        read: Callable[[Path], Kept | None],
    ) -> Kept | Unmatched:
        """What the store has for the pair; or else what `match` finds in its open images, which is then stored."""
        job = self.job
        require_store(self.folder)
        how = ("refused" if self.is_thorough else "unmatched") + ".by-headers" * self.is_datum_given
        result, refusal = (Entry.of(self.folder, f"{self.key}.{each}") for each in (suffix, f"{how}.txt"))
        earlier = None if job.overwrite else refusal.read(Unmatched.read) or result.read(read)
        if earlier:
            return earlier
        on_target = partial(open_scenes, self.target, all_bands=False) if self.target else partial(on_reference, job)
        try:
            with (
                on_target(self.source, self.settings, leading=self.leading) as scenes,
                working(job.threads, None) as workers,
            ):
                found: Found | Unmatched = match(scenes, workers)
        except RegistrationError as error:
            found = Unmatched(printable(str(error)))
        job.require_unchanged()
        for scene, fingerprint in zip((self.target, self.source), self.fingerprints, strict=True):
            if scene:
                Task(job, scene, self.folder).require_unchanged(fingerprint)
        if isinstance(found, Unmatched):
            result.discard()
            return refusal.write(found.write)
        refusal.discard()
        return result.write(lambda path: write(path, found))


def key_of(*fingerprints: str) -> str:
    return combined(*fingerprints).removeprefix("sha256:")[:32]


@dataclass(frozen=True)
class Linked:
    link: Link
    moved_px: float  # in the target's pixels
    path: Path  # of the pair's solution


def run_link(task: LinkTask) -> Linked | str:
    """The link, or why there is none. What an earlier run found is read, and not matched again."""

    def registered(scenes: Scenes, workers: Workers) -> Registration:
        found, scenes, _ = register_pair(scenes, task.settings, workers, task.is_thorough)
        require_accuracy(found, scenes)
        return found

    def linked(path: Path, pair: Registration) -> Linked:
        return Linked(link_of(task.ends, pair), pair.accuracy.moved_px, path)

    def write(path: Path, pair: Registration) -> Linked:
        write_stage(path, to_record(pair, Solution))
        return linked(path, pair)

    finish = partial(task.finished, "json", registered, write, lambda path: linked(path, read_pair(path)))
    outcome = guarded(finish, task.source)
    return outcome.why if isinstance(outcome, Unmatched) else outcome


def read_pair(path: Path) -> Registration:
    """The network maps ground at height zero, so no DEM is read."""
    return from_record(read_stage(path, Solution), path, with_heights=False)

"""The pairs of a series of `track`: each is a task, and its field is kept for later runs."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fbmreg.errors import InputError, OutputError
from fbmreg.io.outputs.pair_fields import PairField
from fbmreg.network.growth import Attempt
from fbmreg.pipeline.tracked_pair import measure_pair
from fbmreg.records.text import printable
from fbmreg.redaction import base_name
from fbmreg.series.planning import settings_between
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.links import LinkTask, Surveyed
from fbmreg.workflows.batching.task import Job, guarded

_log = logging.getLogger(__name__)

PAIRS = ".pairs"


class Unmatched(NamedTuple):
    why: str


@dataclass(frozen=True)
class PairTask(LinkTask):
    may_take_headers: bool = False

    @property
    def refusal_path(self) -> Path:
        path = super().refusal_path
        return path.with_suffix(".by-headers.txt") if self.may_take_headers else path


def run_pair(task: PairTask) -> PairField | Unmatched | str:
    """The field, why there is none, or the message of a failure. What an earlier run found is read."""
    return guarded(partial(_tracked, task), task.source)


def _tracked(task: PairTask) -> PairField | Unmatched:
    if not task.path.parent.is_dir():
        raise OutputError(f"{task.path.parent}: a worker cannot see it; give a folder that all machines share")
    if refusal := task.stored_refusal():
        return Unmatched(refusal)
    if not task.job.overwrite and (earlier := PairField.read(task.path)):
        return earlier
    found = task.matched(
        lambda scenes, workers: measure_pair(scenes, task.settings, workers, task.may_take_headers, task.is_thorough)
    )
    return Unmatched(found) if isinstance(found, str) else PairField.write(task.path, *found)


@dataclass
class PairTracker:
    """Tracks pairs of the series' images, which are numbered from the reference.

    Attributes:
        job: What all pairs share.
        scenes: Each image's path.
        surveys: What is known of each.
        folder: Where the fields are kept.
        may_take_headers: Whether the headers will do as a pair's start.
        run_all: Runs tasks under a label, and gives their results in order.
        unmatched: Why each pair that has no field has none.
    """

    job: Job
    scenes: Sequence[str]
    surveys: Sequence[Surveyed]
    folder: Path
    may_take_headers: bool
    run_all: Callable[[str, Callable[[Any], Any], Sequence[Any]], list[Any]]
    unmatched: dict[tuple[int, int], str] = field(default_factory=dict)

    def match(self, attempts: list[Attempt]) -> Iterator[PairField | None]:
        """Raises InputError if one failed, as a gap in the network would pass for cloud."""
        tasks = [self._task(each) for each in attempts]
        for task, outcome in zip(tasks, self.run_all("Tracking pairs", run_pair, tasks), strict=True):
            names = [printable(base_name(self.scenes[end])) for end in task.ends]
            if isinstance(outcome, str):
                raise InputError(f"{names[0]} with {names[1]}: {outcome}")
            if isinstance(outcome, Unmatched):
                self.unmatched[task.ends] = outcome.why
            _log.info("%s with %s: %s", *names, outcome.why if isinstance(outcome, Unmatched) else "tracked")
            yield None if isinstance(outcome, Unmatched) else outcome

    def _task(self, attempt: Attempt) -> PairTask:
        first, second = (self.surveys[end] for end in attempt[:2])
        settings = settings_between(first.member, second.member, self.job.settings, is_direct=not attempt.first)
        key = combined(self.job.fingerprint, first.fingerprint, second.fingerprint).removeprefix("sha256:")[:32]
        return PairTask(
            self.job,
            (attempt.first, attempt.second),
            self.scenes[attempt.first] if attempt.first else None,
            self.scenes[attempt.second],
            settings,
            attempt.is_thorough,
            self.folder / f"{key}.tif",
            (first.fingerprint, second.fingerprint),
            self.may_take_headers,
        )

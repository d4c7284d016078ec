"""The pairs of a series of `track`: each is a task, and its field is kept for later runs."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError
from fbmreg.geometry.mapping import Mapping
from fbmreg.io.outputs.pair_fields import PairField
from fbmreg.network.growth import Attempt
from fbmreg.pipeline.register_pair import measure_pair
from fbmreg.records.text import printable
from fbmreg.redaction import base_name
from fbmreg.scenes.scene import Scenes
from fbmreg.series.planning import settings_between
from fbmreg.tracking.measured import Motion
from fbmreg.workflows.batching.links import LinkTask, Surveyed, Unmatched, key_of
from fbmreg.workflows.batching.task import Job, guarded

_log = logging.getLogger(__name__)


def run_pair(task: LinkTask) -> PairField | Unmatched | str:
    """The field, why there is none, or the message of a failure. What an earlier run found is read."""

    def measured(scenes: Scenes, workers: Workers) -> tuple[Motion, Mapping]:
        return measure_pair(scenes, task.settings, workers, task.is_thorough, task.is_datum_given)

    return guarded(partial(task.finished, "tif", measured, PairField.write, PairField.read), task.source)


@dataclass
class PairTracker:
    """Tracks pairs of the series' images, which are numbered from the reference.

    Attributes:
        job: What all pairs share.
        scenes: Each image's path.
        surveys: What is known of each.
        folder: Of the outputs, whose store keeps the fields.
        is_datum_given: Whether the headers will do as a pair's start.
        run_all: Runs tasks under a label, and gives their results in order.
        unmatched: Why each pair that has no field has none.
    """

    job: Job
    scenes: Sequence[str]
    surveys: Sequence[Surveyed]
    folder: Path
    is_datum_given: bool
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

    def _task(self, attempt: Attempt) -> LinkTask:
        first, second = (self.surveys[end] for end in attempt[:2])
        settings = settings_between(second.member, self.job.settings, is_direct=not attempt.first)
        return LinkTask(
            self.job,
            (attempt.first, attempt.second),
            self.scenes[attempt.first] if attempt.first else None,
            self.scenes[attempt.second],
            settings,
            attempt.is_thorough,
            self.folder,
            key_of(self.job.fingerprint, first.fingerprint, second.fingerprint),
            (first.fingerprint, second.fingerprint),
            (first.member.band if attempt.first else None, second.member.band),
            self.is_datum_given,
        )

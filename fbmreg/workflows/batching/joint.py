"""A joint run: survey the scenes, grow and adjust their network, and hand each scene's task its place in it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from fbmreg._runtime.workers import Progress, Workers
from fbmreg.errors import InputError, Refusal
from fbmreg.io.outputs.store import open_store
from fbmreg.network.adjustment import Adjustment
from fbmreg.network.growth import Attempt, grow
from fbmreg.network.links import Link, Node
from fbmreg.pipeline.register_pair import Solved, for_all_bands
from fbmreg.records.base import rounded
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.outcomes import LinkResult
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.redaction import base_name
from fbmreg.scenes.heights import shaded_as_found
from fbmreg.scenes.scene import Scenes
from fbmreg.series.joint_registration import joint_registration
from fbmreg.series.placing import Placing
from fbmreg.series.planning import Member, plan, settings_between
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.links import Linked, LinkTask, Surveyed, key_of, read_pair, run_link, survey
from fbmreg.workflows.batching.processes import Run
from fbmreg.workflows.batching.running import run_all
from fbmreg.workflows.batching.task import Joint, Task

_log = logging.getLogger(__name__)


def with_network(
    tasks: Sequence[Task], link_fingerprint: str, run: Run, progress: Progress | None
) -> tuple[list[Task], list[LinkResult]]:
    """Match and adjust the scenes' network.

    Args:
        tasks: One for each scene.
        link_fingerprint: Of the reference and of the settings, as far as links depend on them.
        run: Runs tasks, in processes or on a cluster.
        progress: Called with what is being done, the tasks done, and the tasks in all.

    Returns:
        The tasks, each with what the network found for its scene; and every link.
    """
    job = tasks[0].job
    open_store(tasks[0].folder.parent)
    each = partial(run_all, run, progress)
    surveys = each("Surveying", survey, tasks)
    # In an order of their own, so that the result does not depend on that of the list.
    usable = [k for k, found in enumerate(surveys) if isinstance(found, Surveyed)]
    usable.sort(key=lambda k: surveys[k].fingerprint)
    reference = Surveyed(Member(Node(job.reference.read_grid().box), True, 0), "")
    surveyed = [reference, *(surveys[k] for k in usable)]
    series = _Series([None, *(tasks[k] for k in usable)], surveyed, link_fingerprint, each)
    members = [found.member for found in series.surveys]
    model = job.settings.model if job.settings.model in ("shift", "similarity") else "affine"
    adjustment = grow([member.node for member in members], *plan(members), series.match, model)
    joints = {k: series.joint(node, adjustment) for node, k in enumerate(usable, 1)}
    joints |= {k: Joint(partial(_fail, InputError, why), "") for k, why in enumerate(surveys) if k not in joints}
    placed = [replace(task, joint=joints[k]) for k, task in enumerate(tasks)]
    return placed, _link_results(adjustment, [0, *(k + 1 for k in usable)])


@dataclass
class _Series:
    """The images by their numbers in the network, of which the reference is the first, and what matching has found."""

    tasks: list[Task | None]
    surveys: list[Surveyed]
    fingerprint: str
    run_all: Callable[[str, Callable[[Any], Any], Sequence[Any]], list[Any]]
    linked: dict[tuple[int, int], Linked] = field(default_factory=dict)
    refusals: dict[tuple[int, int], str] = field(default_factory=dict)

    def match(self, attempts: list[Attempt]) -> Iterator[Link | None]:
        tasks = [self._link_task(each) for each in attempts]
        for task, outcome in zip(tasks, self.run_all("Linking", run_link, tasks), strict=True):
            names = [self._name(end) for end in task.ends]
            if isinstance(outcome, Linked):
                self.linked[task.ends] = outcome
                _log.info("%s with %s: linked", *names)
            else:
                self.refusals[task.ends] = outcome
                _log.info("%s with %s: %s", *names, printable(outcome))
            yield outcome.link if isinstance(outcome, Linked) else None

    def _link_task(self, attempt: Attempt) -> LinkTask:
        ends = attempt[1::-1] if self.surveys[attempt.first].member.has_relief else attempt[:2]
        target, source = (self.tasks[end] for end in ends)
        first, second = (self.surveys[end] for end in ends)
        assert source is not None
        settings = settings_between(second.member, source.job.settings, is_direct=target is None)
        key = key_of(self.fingerprint, first.fingerprint, second.fingerprint)
        scenes = target.scene if target else None, source.scene
        fingerprints = first.fingerprint, second.fingerprint
        return LinkTask(
            source.job,
            (ends[0], ends[1]),
            *scenes,
            settings,
            attempt.is_thorough,
            source.folder.parent,
            key,
            fingerprints,
            (first.member.band if target else None, second.member.band),
        )

    def _name(self, node: int) -> str:
        task = self.tasks[node]
        return printable(base_name(task.scene)) if task else "the reference"

    def joint(self, node: int, adjustment: Adjustment) -> Joint:
        if (adjusted := adjustment.images.get(node)) is None:
            has_links = any(node in ends for ends in self.linked)
            apart = "the scenes that it matches are not linked to the reference"
            cause = apart if has_links else "it matches no other scene"
            refusal = f"{cause}, and against the reference, {self.refusals.get((0, node), 'it was not tried')}"
            return Joint(partial(_fail, Refusal, refusal), combined(refusal))
        nodes = [each.member.node for each in self.surveys]
        moved = {ends: linked.moved_px for ends, linked in self.linked.items()}
        placing = Placing.of(node, adjustment, nodes, [self._name(each) for each in range(len(nodes))], moved)
        assert adjusted.chain.link is not None
        path = self.linked[adjusted.chain.link.ends].path
        digest = combined(
            MappingRecord.of(adjusted.mapping).model_dump(),
            adjusted.covariance.tolist(),
            placing.record.model_dump(),
            [notice.text for notice in placing.notices],
            path.name,
        )
        return Joint(partial(_find, placing, path), digest)


def _find(placing: Placing, pair: Path, scenes: Scenes, settings: Settings, workers: Workers) -> Solved:
    found = joint_registration(scenes, settings, placing, read_pair(pair))
    return Solved(for_all_bands(found, scenes, workers), shaded_as_found(scenes, settings, None, None))


def _fail(kind: type[Exception], message: str, *_: object) -> NoReturn:
    raise kind(message)


def _link_results(adjustment: Adjustment, numbers: list[int]) -> list[LinkResult]:
    statuses = {link.ends: "used" for link in adjustment.links}
    statuses |= {link.ends: "disputed" for link in adjustment.disputed}
    statuses |= {link.ends: "dropped" for link in adjustment.dropped}
    results = []
    for ends, status in statuses.items():
        content: dict[str, Any] = {"ends": sorted(numbers[end] for end in ends), "status": status}
        if loop := adjustment.loops.get(ends):
            content["loop"] = [numbers[node] for node in loop.nodes]
            content |= {"misclosure_px": rounded(loop.misclosure_px), "expected_px": rounded(loop.expected_px)}
        results.append(LinkResult.model_validate(content))
    return sorted(results, key=lambda each: each.ends)

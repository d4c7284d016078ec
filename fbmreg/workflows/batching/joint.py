"""A joint run: survey the scenes, grow and adjust their network, and hand each scene's task its place in it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, Workers
from fbmreg.errors import InputError, Refusal
from fbmreg.geometry.mapping import Mapping
from fbmreg.io.stage_files import read_stage
from fbmreg.network.adjustment import Adjustment
from fbmreg.network.growth import Attempt, grow
from fbmreg.network.links import Link, Node
from fbmreg.pipeline.assess import rounded
from fbmreg.pipeline.joint_solution import Placing, joint_solution
from fbmreg.pipeline.series import Member, plan, settings_between
from fbmreg.pipeline.solve import for_each_band
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.outcomes import LinkResult
from fbmreg.records.settings import Settings
from fbmreg.records.stages import NetworkRecord
from fbmreg.records.text import printable
from fbmreg.redaction import base_name
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.solutions import Solution
from fbmreg.workflows.batching.fingerprints import combined
from fbmreg.workflows.batching.links import LINKS, Linked, LinkTask, Surveyed, run_link, survey
from fbmreg.workflows.batching.processes import Lost
from fbmreg.workflows.batching.task import Joint, Task

_log = logging.getLogger(__name__)

Run = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]  # tasks in; indices and results out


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
    job, each = tasks[0].job, partial(_run_all, run, progress)
    surveys = each("Surveying", survey, tasks)
    # In an order of their own, so that the result does not depend on that of the list.
    usable = sorted(
        (k for k, found in enumerate(surveys) if isinstance(found, Surveyed)), key=lambda k: surveys[k].fingerprint
    )
    reference = Surveyed(Member(Node(job.reference.read_grid().box), True, 0), "")
    series = _Series(
        [None, *(tasks[k] for k in usable)], [reference, *(surveys[k] for k in usable)], link_fingerprint, each
    )
    members = [found.member for found in series.surveys]
    model = job.settings.model if job.settings.model in ("shift", "similarity") else "affine"
    adjustment = grow([member.node for member in members], *plan(members), series.match, model)
    joints = {k: series.joint(node, adjustment) for node, k in enumerate(usable, 1)}
    placed = [
        replace(task, joint=joints.get(k) or Joint(partial(_fail, InputError, surveys[k]), ""))
        for k, task in enumerate(tasks)
    ]
    return placed, _link_results(adjustment, [0, *(k + 1 for k in usable)])


def _run_all(
    run: Run, progress: Progress | None, label: str, work: Callable[[Any], Any], tasks: Sequence[Any]
) -> list[Any]:
    """The results in the tasks' order. That of a task whose process died is a message, as that of any failure is."""
    results: dict[int, Any] = {}
    for index, result in run(work, tasks):
        results[index] = (
            f"{result.cause}, perhaps out of memory; run the batch again" if isinstance(result, Lost) else result
        )
        if progress:
            progress(label, len(results), len(tasks))
    return [results[index] for index in range(len(tasks))]


@dataclass
class _Series:
    """The images by their numbers in the network, of which the reference is the first, and what matching has found."""

    tasks: list[Task | None]
    surveys: list[Surveyed]
    fingerprint: str
    run_all: Callable[[str, Callable[[Any], Any], Sequence[Any]], list[Any]]
    linked: dict[tuple[int, int], tuple[LinkTask, Linked]] = field(default_factory=dict)
    refusals: dict[tuple[int, int], str] = field(default_factory=dict)

    def match(self, attempts: list[Attempt]) -> Iterator[Link | None]:
        tasks = [self._link_task(each) for each in attempts]
        for task, outcome in zip(tasks, self.run_all("Linking", run_link, tasks), strict=True):
            names = [self._name(end) for end in task.ends]
            if isinstance(outcome, Linked):
                self.linked[task.ends] = task, outcome
                _log.info("%s with %s: linked", *names)
            else:
                self.refusals[task.ends] = outcome
                _log.info("%s with %s: %s", *names, printable(outcome))
            yield outcome.link if isinstance(outcome, Linked) else None

    def _link_task(self, attempt: Attempt) -> LinkTask:
        ends = attempt[1::-1] if self.surveys[attempt.first].member.has_relief else attempt[:2]
        (target, source), (first, second) = (self.tasks[end] for end in ends), (self.surveys[end] for end in ends)
        assert source is not None
        settings = settings_between(first.member, second.member, source.job.settings, is_direct=target is None)
        key = combined(self.fingerprint, first.fingerprint, second.fingerprint).removeprefix("sha256:")[:32]
        path = source.folder.parent / LINKS / f"{key}.json"
        return LinkTask(
            source.job,
            (ends[0], ends[1]),
            target.scene if target else None,
            source.scene,
            settings,
            attempt.is_thorough,
            path,
        )

    def _name(self, node: int) -> str:
        task = self.tasks[node]
        return printable(base_name(task.scene)) if task else "the reference"

    def joint(self, node: int, adjustment: Adjustment) -> Joint:
        if (adjusted := adjustment.images.get(node)) is None:
            has_links = any(node in ends for ends in self.linked)
            cause = (
                "the scenes that it matches are not linked to the reference"
                if has_links
                else "it matches no other scene"
            )
            refusal = f"{cause}, and against the reference, {self.refusals.get((0, node), 'it was not tried')}"
            return Joint(partial(_fail, Refusal, refusal), combined(refusal))
        chain, own = adjusted.chain, [link for link in adjustment.links if node in link.ends]
        assert chain.link is not None
        record = NetworkRecord(
            links=[self._name(link.other_end(node)) for link in own],
            chain=[self._name(other) for other in chain.nodes[1:]],
        )
        placing = Placing(
            adjusted,
            chain.link.source == node,
            self._moved_px(node, adjustment),
            record,
            self._warnings(node, adjustment),
        )
        path = self.linked[chain.link.ends][0].path
        digest = combined(
            MappingRecord.of(adjusted.mapping).model_dump(),
            adjusted.covariance.tolist(),
            record.model_dump(),
            placing.warnings,
            path.name,
        )
        return Joint(partial(_find, placing, path), digest)

    def _moved_px(self, node: int, adjustment: Adjustment) -> float:
        """As the link to the reference saw it; or else summed along the chain, as ice keeps its direction."""
        nodes = (node, 0) if (0, node) in self.linked else adjustment.images[node].chain.nodes
        total = 0.0
        for one, other in pairwise(nodes):
            task, linked = self.linked.get((other, one)) or self.linked[one, other]
            target = adjustment.images.get(task.ends[0])
            total += linked.moved_px * (
                target.mapping.pixel_size(self.surveys[task.ends[0]].member.node.box.middle) if target else 1
            )
        return total

    def _warnings(self, node: int, adjustment: Adjustment) -> list[str]:
        chain, warnings = adjustment.images[node].chain.nodes, []
        for link in adjustment.dropped:
            if node in link.ends:
                miss, other = adjustment.loops[link.ends].misclosure_px, self._name(link.other_end(node))
                warnings.append(
                    f"its match with {other} lies {miss:.2g} px from what the other links say, and was left out"
                )
        if any(end in chain[:-1] for link in adjustment.disputed for end in link.ends):
            warnings.append(
                "its links contradict each other, and nothing tells which is wrong; the claimed error allows for that"
            )
        return warnings


def _find(
    placing: Placing, pair: Path, scenes: Scenes, settings: Settings, workers: Workers
) -> tuple[Solution, Mapping]:
    solution, mapping = joint_solution(scenes, settings, placing, read_stage(pair, Solution))
    return for_each_band(solution, scenes, workers), mapping


def _fail(kind: type[Exception], message: str, *_: object) -> tuple[Solution, Mapping]:
    raise kind(message)


def _link_results(adjustment: Adjustment, numbers: list[int]) -> list[LinkResult]:
    statuses = {link.ends: "used" for link in adjustment.links}
    statuses |= {link.ends: "disputed" for link in adjustment.disputed} | {
        link.ends: "dropped" for link in adjustment.dropped
    }
    results = []
    for ends, status in statuses.items():
        content: dict[str, Any] = {"ends": sorted(numbers[end] for end in ends), "status": status}
        if loop := adjustment.loops.get(ends):
            content |= {
                "loop": [numbers[node] for node in loop.nodes],
                "misclosure_px": rounded(loop.misclosure_px),
                "expected_px": rounded(loop.expected_px),
            }
        results.append(LinkResult.model_validate(content))
    return sorted(results, key=lambda each: each.ends)

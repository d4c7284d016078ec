"""`fbmreg assess` with several products. They run, and resume, as the scenes of a batch do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.io.outputs.atomic import exclusive, together, write_text
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import read_record
from fbmreg.records.assessment import Asked, Assessment
from fbmreg.records.outcomes import AssessedProducts, ProductResult
from fbmreg.records.settings import Settings
from fbmreg.redaction import base_name
from fbmreg.reporting.index import PRODUCTS_MARK, render_products
from fbmreg.scenes.in_memory import names_behind, require_file
from fbmreg.scenes.provenance import lasting_path
from fbmreg.workflows.assess_scenes import assess_scenes, output_paths
from fbmreg.workflows.batching.folders import INDEX, SUMMARY
from fbmreg.workflows.batching.jobs import job_for, run_tasks, tasks_for
from fbmreg.workflows.batching.running import from_root, listed_scenes, running, share_cores
from fbmreg.workflows.batching.summary import PRODUCTS
from fbmreg.workflows.batching.task import Task, on_reference


def assess_products(
    reference: Any,
    moving: Sequence[Any],
    list_file: PathLike | None,
    folder: Path,
    settings: Settings,
    asked: Asked,
    config_file: PathLike | None,
    cores: tuple[int | None, int | None, str | None],
    overwrite: bool,
    progress: Progress | None,
) -> AssessedProducts:
    """The arguments are those of `assess`. `cores` are its jobs, threads and scheduler."""
    products, settings = listed_scenes(moving, list_file), from_root(settings)
    jobs, threads = share_cores(len(products), *cores)
    reference = lasting_path(require_file(reference, "reference"))
    job = job_for(_Assessing(asked), ("assess", *asked), reference, settings, overwrite, threads)[0]
    inputs = [reference, *products, *names_behind(list_file, config_file, settings.gcps)]
    with exclusive(folder):
        tasks = tasks_for(job, products, folder, inputs, marks=(PRODUCTS.mark, PRODUCTS_MARK))
        with running(jobs, cores[2]) as run:
            results: list[ProductResult] = run_tasks(tasks, run, progress)
        with together():
            write_text(folder / INDEX, render_products(base_name(reference), results, asked.max_ce90))
            PRODUCTS.write(folder / SUMMARY, results)
    return AssessedProducts(products=results, summary=folder / SUMMARY, index=folder / INDEX)


@dataclass(frozen=True)
class _Assessing:
    """The `Work` of several assessments."""

    asked: Asked

    outcome = ProductResult
    outputs = staticmethod(output_paths)

    def further_outputs(self, folder: Path) -> list[Path]:
        return []

    def earlier(self, task: Task) -> ProductResult:
        found = read_record(output_paths(task.folder)[0], Assessment, "assess it again")
        return ProductResult.assessed(task.scene, task.folder, found)

    def do(self, task: Task, store_state: Callable[[], None]) -> ProductResult:
        job = task.job
        with on_reference(job, task.scene, job.settings, True) as scenes, working(job.threads, None) as workers:
            found = assess_scenes(scenes, job.settings, self.asked, task.folder, [], True, workers, store_state)
        return ProductResult.assessed(task.scene, task.folder, found)

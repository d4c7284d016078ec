"""What `batch` and a series of `track` share: their list of scenes, and where their tasks run."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from fbmreg._runtime.workers import Progress, Workers, working
from fbmreg.errors import InputError
from fbmreg.estimators.fragment import match_fragment
from fbmreg.fine_stage.noise import estimate_noise
from fbmreg.geometry.warping.resampling import resample
from fbmreg.io.paths import PathLike, starting_from
from fbmreg.io.stac import with_items_listed
from fbmreg.records.settings import Settings
from fbmreg.scenes.in_memory import RasterLike, require_file
from fbmreg.scenes.provenance import lasting_path
from fbmreg.workflows.batching.cluster import connected, run_on_cluster
from fbmreg.workflows.batching.lists import read_list
from fbmreg.workflows.batching.processes import Lost, Run, local_processes


@contextmanager
def running(jobs: int, scheduler: str | None) -> Iterator[Run]:
    """On so many local processes, or else on the scheduler's cluster, for as long as the block lasts."""
    if scheduler is None:
        with working(jobs, None):
            _compile_kernels()
        with local_processes(jobs) as run:
            yield run
    else:
        with connected(scheduler) as client:
            yield partial(run_on_cluster, client=client)


def run_all(
    run: Run, progress: Progress | None, label: str, work: Callable[[Any], Any], tasks: Sequence[Any]
) -> list[Any]:
    """The results in the tasks' order. That of a task whose process died is a message, as that of any failure is."""
    results: dict[int, Any] = {}
    if progress and tasks:
        progress(label, 0, len(tasks))
    for index, result in run(work, tasks):
        results[index] = result.message if isinstance(result, Lost) else result
        if progress:
            progress(label, len(results), len(tasks))
    return [results[index] for index in range(len(tasks))]


def listed_scenes(moving: RasterLike | Iterable[RasterLike], list_file: PathLike | None) -> list[str]:
    """From the root, and each once. A STAC item collection stands for its items."""
    is_one = isinstance(moving, str | np.ndarray) or not isinstance(moving, Iterable)
    given: list[Any] = [moving] if is_one else list(cast(Iterable[RasterLike], moving))
    scenes = []
    names = [require_file(each, "moving") for each in given] + (read_list(Path(list_file)) if list_file else [])
    for each in with_items_listed(names):
        scenes.append(name := starting_from(Path.cwd(), each))  # even if it is missing
        with suppress(InputError):  # its own task will say so
            scenes[-1] = lasting_path(name)
    if not scenes:
        raise InputError(f"{list_file or 'moving'}: names no scene; give at least one")
    return list(dict.fromkeys(scenes))


def from_root(settings: Settings) -> Settings:
    """Workers have other working folders."""
    given = {key: getattr(settings, key) for key in ("mask", "ref_mask", "stable", "gcps")}
    paths = {key: lasting_path(path) for key, path in given.items() if path}
    return settings.model_copy(update=paths | {"dem": tuple(map(lasting_path, settings.dem))})


def share_cores(scenes: int, jobs: int | None, threads: int | None, scheduler: str | None) -> tuple[int, int]:
    for name, value in (("jobs", jobs), ("threads", threads)):
        if value is not None and value < 1:
            raise InputError(f"{name} must be at least 1, not {value}")
    if scheduler is not None:
        if jobs is not None:
            raise InputError("--jobs counts local processes, and a cluster has its workers; leave it out")
        return 0, threads or 1
    cores = Workers().count
    jobs = min(jobs or max(cores // (threads or 1), 1), scenes)
    return jobs, threads or max(cores // jobs, 1)


def _compile_kernels() -> None:
    """Here and once, where the message can be seen, and not in every process."""
    texture = np.random.default_rng(0).normal(size=(1, 23, 23)).cumsum(1).cumsum(2)
    estimate_noise(texture, 1.0)
    match_fragment(texture[0], texture[0, 4:-4, 4:-4], noise_std=(1, 1))
    resample(texture.astype(np.float32), np.isfinite(texture), np.zeros((2, 1)), "cubic")

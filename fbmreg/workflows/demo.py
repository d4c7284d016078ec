"""`fbmreg demo`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fbmreg._runtime.workers import Progress
from fbmreg.geometry.grid import carry
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.paths import PathLike
from fbmreg.io.raster.datasets import open_raster
from fbmreg.results.solution import Solution
from fbmreg.simulation import motion, scenes
from fbmreg.workflows.register import register
from fbmreg.workflows.register_scenes import output_paths
from fbmreg.workflows.simulate import simulate_scene, write_images

if TYPE_CHECKING:
    from fbmreg.workflows.track import TrackResult

_STEP = 8


@dataclass(frozen=True)
class DemoResult:
    """What `demo` found.

    Attributes:
        solution: What `register` returned, or the registration of `track`.
    """

    solution: Solution
    true_rms_px: float
    """The RMS distance between the fitted and the true mapping, over the overlap, in reference pixels.
    With `glacier`, it is that between the measured and the true displacement, over the cells."""
    claimed_rms_px: float = math.nan
    """What was claimed for the same."""
    tracked: TrackResult | None = None
    """With `glacier`, what `track` returned."""


def demo(
    out_dir: PathLike = "fbmreg-demo",
    *,
    seed: int = 0,
    glacier: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> DemoResult:
    """Simulate a pair whose header is wrong by a known rotation, scale and shift, and `register` it.

    Args:
        out_dir: The folder for the pair and for all that `register` writes.
        seed: Chooses the ground and the header's error.
        glacier: Put a flowing glacier into the pair, and `track` it.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.

    Returns:
        The solution, and its true error to hold against the claimed one.

    Raises:
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    folder, rng = Path(out_dir), np.random.default_rng(seed)
    if glacier:
        return _with_glacier(folder, rng, overwrite, threads, progress)
    check_outputs(output_paths(folder), [], overwrite)
    rotation, scale, *shift = rng.uniform((-20, 0.97, -40, -40), (20, 1.03, 40, 40)).tolist()
    scene = simulate_scene(
        folder,
        shift=(shift[0], shift[1]),
        rotation=rotation,
        scale=scale,
        correlation=0.85,
        seed=seed,
        overwrite=overwrite,
    )
    solution = register(scene.reference, scene.moving, folder, overwrite=overwrite, threads=threads, progress=progress)
    box, truth = solution.moving.grid.box, scene.truth
    points = centres(box)[:, box.holds(truth(centres(box)))]
    errors = solution.mapping.build().forward(points) - truth(points)
    return DemoResult(solution, math.sqrt(np.mean(np.sum(errors**2, 0))), solution.accuracy.model_rms_px)


def _with_glacier(
    folder: Path, rng: np.random.Generator, overwrite: bool, threads: int | None, progress: Progress | None
) -> DemoResult:
    from fbmreg.workflows import track

    box, paths = Box(0, 0, 512, 512), [folder / "reference.tif", folder / "moving.tif"]
    check_outputs([*paths, *track.output_paths(folder)], [], overwrite)
    flow = motion.glacier(box, rng.uniform(4, 8), 70, rng.uniform(-60, 60))
    header = scenes.similarity(box, rng.uniform(-1, 1), 1, (rng.uniform(-5, 5), rng.uniform(-5, 5)))
    write_images(paths, scenes.simulate_scene(box.shape, motion.came_from(flow, header), rng))
    options: dict[str, Any] = {"overwrite": overwrite, "threads": threads, "progress": progress}
    result = track.track(paths[0], paths[1], folder, step=_STEP, ref_date="2020-07-01", date="2021-07-01", **options)
    with open_raster(str(result.displacement)) as cells:
        grid, pixel_m = result.solution.reference.grid, cells.dataset.res[0] / _STEP
        east, north, *stds = cells.dataset.read([1, 2, 3, 4]) / pixel_m
        truth = flow(carry(centres(cells.grid.box), cells.grid, grid))
    true, claimed = (math.sqrt(np.nanmean(np.sum(np.square(each), 0))) for each in (truth - [east, -north], stds))
    return DemoResult(result.solution, true, claimed, result)

"""`fbmreg demo`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fbmreg._runtime.workers import Progress
from fbmreg.geometry.pixels import centres
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.paths import PathLike
from fbmreg.scenes.solutions import Solution
from fbmreg.workflows.register import output_paths, register
from fbmreg.workflows.simulate import simulate_scene


@dataclass(frozen=True)
class DemoResult:
    """What `demo` found.

    Attributes:
        solution: What `register` returned.
    """

    solution: Solution
    true_rms_px: float
    """The RMS distance between the fitted and the true mapping, over the overlap, in reference pixels."""


def demo(
    out_dir: PathLike = "fbmreg-demo",
    *,
    seed: int = 0,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> DemoResult:
    """Simulate a pair whose header is wrong by a known rotation, scale and shift, and `register` it.

    Args:
        out_dir: The folder for the pair and for all that `register` writes.
        seed: Chooses the ground and the header's error.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.

    Returns:
        The solution, and its true error to hold against the claimed one.

    Raises:
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    folder, rng = Path(out_dir), np.random.default_rng(seed)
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
    return DemoResult(solution, math.sqrt(np.mean(np.sum(errors**2, 0))))

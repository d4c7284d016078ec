"""`fbmreg demo`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fbmreg.geometry import Box, centres
from fbmreg.grid import Grid
from fbmreg.io import geotiff
from fbmreg.io.outputs import check_outputs
from fbmreg.results import Solution
from fbmreg.simulate import similarity, simulate_scene
from fbmreg.workers import Progress
from fbmreg.workflows.inputs import PathLike
from fbmreg.workflows.register import output_paths, register

_SHAPE = (512, 512)


@dataclass(frozen=True)
class DemoResult:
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
    """Simulate a pair whose header is wrong by a known turn, scale and shift, and `register` it in `out_dir`."""
    folder, box, rng = Path(out_dir), Box.of(_SHAPE), np.random.default_rng(seed)
    paths = folder / "reference.tif", folder / "moving.tif"
    check_outputs([*paths, *output_paths(folder)], [], overwrite)
    truth = similarity(box, rng.uniform(-20, 20), rng.uniform(0.97, 1.03), (rng.uniform(-40, 40), rng.uniform(-40, 40)))
    grid = Grid(width=box.right, height=box.bottom, crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))
    for path, values in zip(paths, simulate_scene(_SHAPE, truth, rng, correlation=0.85), strict=True):
        with geotiff.create(path, grid, 1, "uint16", 0, {}) as target:
            target.write(np.nan_to_num(values).round().astype(np.uint16), 1)

    solution = register(*paths, folder, overwrite=overwrite, threads=threads, progress=progress)
    points = centres(box)[:, box.holds(truth(centres(box)))]
    errors = solution.mapping.build().forward(points) - truth(points)
    return DemoResult(solution, math.sqrt(np.mean(np.sum(errors**2, 0))))

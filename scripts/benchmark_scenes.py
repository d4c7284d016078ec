"""Register simulated 512×512 scenes through the ordinary path, and print the true errors beside the claimed ones."""

import tempfile
from collections import Counter
from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

import fbmreg
from fbmreg.fitting.calibration import mahalanobis
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.io.outputs import geotiff
from fbmreg.records.stages import table_of
from fbmreg.reporting.maps import Q95
from fbmreg.scenes.solutions import Solution
from fbmreg.simulation.scenes import similarity, simulate_scene

BOX = Box(0, 0, 512, 512)
GRID = Grid(width=512, height=512, crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))
KINDS = {  # largest rotation in degrees, largest error of scale, largest jitter in pixels, correlation
    "shifted": (0, 0, 0, 0.9),
    "much changed": (0.2, 0.002, 0, 0.5),
    "rotated and scaled": (180, 0.03, 0, 0.9),
    "jittery": (0, 0, 1.2, 0.9),
}


def draw_truth(kind: str, rng: np.random.Generator) -> Transform:
    degrees, scale, jitter_px, _ = KINDS[kind]
    rigid = similarity(BOX, degrees * rng.uniform(-1, 1), 1 + scale * rng.uniform(-1, 1), rng.uniform(-40, 40, 2))
    # On each axis, a wave 150 to 500 pixels long that runs in any direction.
    heights, phases = jitter_px * rng.uniform(0.3, 1, 2), rng.uniform(0, 2 * np.pi, 2)
    angles = rng.uniform(0, np.pi, 2)
    waves = (2 * np.pi / rng.uniform(150, 500, 2) * np.array([np.cos(angles), np.sin(angles)])).T
    return lambda points: rigid(points) + (heights * np.sin(np.tensordot(waves, points, 1).T + phases)).T


def register(folder: Path, truth: Transform, correlation: float, rng: np.random.Generator) -> Solution:
    paths = folder / "reference.tif", folder / "moving.tif"
    for path, values in zip(paths, simulate_scene(BOX.shape, truth, rng, correlation=correlation), strict=True):
        with geotiff.create(path, GRID, 1, "float32", np.nan, {}) as target:
            target.write(values, 1)
    return fbmreg.register(*paths, folder, overwrite=True)


def score(solution: Solution, truth: Transform) -> tuple[float, float, float, float]:
    """The true and claimed RMS errors, the share of positions within CE90, and of inliers within their 95% ellipses."""
    mapping, positions = solution.mapping.build(), centres(BOX)[:, BOX.holds(truth(centres(BOX)))]
    errors = np.hypot(*(mapping.forward(positions) - truth(positions)))
    points = table_of(solution).tie_points(mapping.placement)
    used = points[points.inliers]
    inside = mahalanobis(used.reference - truth(used.moving), used.covariance) < Q95
    accuracy = solution.accuracy
    return np.sqrt(np.mean(errors**2)), accuracy.model_rms_px, np.mean(errors < accuracy.ce90_px), inside.mean()


def row(name: str, scores: np.ndarray, models: Counter) -> str:
    (true, claimed), ellipses = np.sqrt(np.mean(scores[:, :2] ** 2, 0)), scores[:, 3]
    return (
        f"{name:18} {true:.4f}  {claimed:.4f}  {true / claimed:5.2f}  {(scores[:, 0] / scores[:, 1]).max():5.2f}  "
        f"{scores[:, 2].mean():7.0%}  {ellipses.min():.1%} to {ellipses.max():.1%}   "
        + ", ".join(f"{count} {model}" for model, count in models.most_common())
    )


@click.command(help=__doc__)
@click.option("--runs", default=20, show_default=True, help="Scenes of each kind.")
@click.option("--seed", default=0, show_default=True)
def main(runs: int, seed: int) -> None:
    rng, every = np.random.default_rng(seed), []
    print(f"{'RMS in pixels':18}   true claimed  ratio  worst  in CE90  in 95% ellipses  models chosen")
    with tempfile.TemporaryDirectory() as folder:
        for kind, (*_, correlation) in KINDS.items():
            models: Counter = Counter()
            for _ in tqdm(range(runs), disable=None, leave=False):
                truth = draw_truth(kind, rng)
                solution = register(Path(folder), truth, correlation, rng)
                every.append(score(solution, truth))
                models[solution.fit.model] += 1
            print(row(kind, np.array(every[-runs:]), models), flush=True)
    print(row("all", np.array(every), Counter()))


if __name__ == "__main__":
    main()

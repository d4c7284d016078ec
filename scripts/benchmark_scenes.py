"""Register simulated 512×512 scenes through the ordinary path, and print the true error beside the claimed one."""

import tempfile
from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

import fbmreg
from fbmreg.geometry import Box, centres
from fbmreg.grid import Grid
from fbmreg.io import geotiff
from fbmreg.simulate import similarity, simulate_scene

BOX = Box(0, 0, 512, 512)
GRID = Grid(width=512, height=512, crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))
KINDS = {  # largest turn in degrees, largest error of scale, correlation
    "shifted": (0, 0, 0.9),
    "shifted, much changed": (0, 0, 0.5),
    "turned and scaled": (180, 0.03, 0.9),
}


def true_and_claimed(folder: Path, kind: str, rng: np.random.Generator) -> tuple[float, float]:
    degrees, scale, correlation = KINDS[kind]
    truth = similarity(BOX, degrees * rng.uniform(-1, 1), 1 + scale * rng.uniform(-1, 1), rng.uniform(-40, 40, 2))
    paths = folder / "reference.tif", folder / "moving.tif"
    for path, values in zip(paths, simulate_scene(BOX.shape, truth, rng, correlation=correlation), strict=True):
        with geotiff.create(path, GRID, 1, "float32", np.nan, {}) as target:
            target.write(values, 1)
    solution = fbmreg.register(*paths, folder, overwrite=True)
    points = centres(BOX)[:, BOX.holds(truth(centres(BOX)))]
    errors = solution.mapping.build().forward(points) - truth(points)
    return np.sqrt(np.mean(np.sum(errors**2, 0))), solution.accuracy.model_rms_px


@click.command(help=__doc__)
@click.option("--runs", default=8, show_default=True, help="Scenes of each kind.")
@click.option("--seed", default=0, show_default=True)
def main(runs: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    print(f"{'RMS in pixels':24}   true  claimed  worst ratio")
    with tempfile.TemporaryDirectory() as folder:
        for kind in KINDS:
            scenes = tqdm(range(runs), disable=None, leave=False)
            errors = np.array([true_and_claimed(Path(folder), kind, rng) for _ in scenes])
            true, claimed = np.sqrt(np.mean(errors**2, 0))
            print(f"{kind:24} {true:6.4f}   {claimed:6.4f}  {(errors[:, 0] / errors[:, 1]).max():11.1f}")


if __name__ == "__main__":
    main()

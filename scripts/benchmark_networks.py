"""`batch --joint` and `--each-band`: whether they agree with themselves on real images, and what they cost.

IMAGERY is the folder of real scenes. Commands are timed as fresh processes. Run nothing else meanwhile.
"""

import sys
import tempfile
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import click
import numpy as np
from studies import large
from studies.costs import measure
from studies.tables import table

import fbmreg
from fbmreg.geometry.pixels import Box
from fbmreg.simulation.scenes import similarity, simulate_scene
from fbmreg.workflows.simulate import write_images

FBMREG = (sys.executable, "-m", "fbmreg")
SMALL = Box(0, 0, 300, 300)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.sum(values**2, 0))))


def solved(files: Sequence[Path], reference: Path, folder: Path) -> dict[Path, fbmreg.Solution | None]:
    """Each registered file's solution, and None for the reference itself."""
    result = fbmreg.batch(reference, [each for each in files if each != reference], folder, joint=True)
    done = (scene for scene in result.scenes if scene.status == "registered")
    return {reference: None} | {Path(each.path): fbmreg.read_solution(each.folder / "solution.json") for each in done}


def between(run: dict[Path, fbmreg.Solution | None], first: Path, second: Path, points: np.ndarray) -> np.ndarray:
    """From one date's pixels to another's, through the run's reference."""
    points = np.array(run[first].to_reference(*points)) if run[first] else points
    return np.array(run[second].to_moving(*points)) if run[second] else points


def real_series(work: Path, imagery: Path) -> str:
    rows = []
    for name in ("pucallpa", "alps"):
        files = sorted(each.resolve() for each in (imagery / name).glob("*.tif"))
        runs = [solved(files, reference, work / f"{name}-{reference.stem}") for reference in (files[0], files[-1])]
        claims = [{file: each.accuracy.model_rms_px if each else 0 for file, each in run.items()} for run in runs]
        points, ratios = next(filter(None, runs[0].values())).moving.grid.box.grown(-20).lattice(15), []
        for pair in combinations(sorted(runs[0].keys() & runs[1].keys()), 2):
            apart = rms(between(runs[0], *pair, points) - between(runs[1], *pair, points))
            ratios.append(apart / np.linalg.norm([each[file] for each in claims for file in pair]))
        counts = " and ".join(f"{len(run) - 1} of {len(files) - 1}" for run in runs)
        median = np.median([claim for each in claims for claim in each.values() if claim])
        rows.append([name, counts, f"{median:.2f}", f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"])
    note = "Two runs, onto the first date and the last. How far they differ for each pair of dates, over their claims."
    return table("Real series", note, ["series", "registered", "median claim, px", "median", "worst"], rows)


def real_bands(work: Path, imagery: Path) -> str:
    rows = []
    for name in ("aster/aster_1.tif", "aster/aster_2.tif", "paris/hyperion.tif"):
        first = fbmreg.register(imagery / name, imagery / name, folder := work / Path(name).stem, each_band=True)
        output, band = folder / "registered.tif", first.moving.band
        second = fbmreg.register(output, output, folder / "again", each_band=True, bidx=band, ref_bidx=band)
        pairs = [
            each for each in zip(first.mapping.bands, second.mapping.bands, strict=True) if not each[0].borrowed_from
        ]
        before, after = (np.array([np.hypot(*each[run].shift_px) for each in pairs]) for run in range(2))
        ratios = after / [np.hypot(one.rms_px, other.rms_px) for one, other in pairs]
        counts = f"{len(pairs)} of {len(first.mapping.bands)}"
        rows.append(
            [
                name,
                counts,
                f"{before.max():.2f}",
                f"{after.max():.3f}",
                f"{np.median(ratios):.2f}",
                f"{ratios.max():.2f}",
            ]
        )
    header = ["cube", "bands measured", "farthest, px", "in the second run", "over the claims: median", "worst"]
    return table("Real bands", "Each cube onto itself, and then its output onto itself.", header, rows)


def many_scenes(work: Path, imagery: Path) -> str:
    """The same ground on each date, with fresh changes."""
    rng, rows = np.random.default_rng(0), []
    scenes = [work / f"scene-{2000 + month // 12}{1 + month % 12:02}01.tif" for month in range(100)]
    for path in (work / "reference.tif", *scenes):
        truth = similarity(SMALL, 0, 1, rng.uniform(-4, 4, 2))
        ground = simulate_scene(SMALL.shape, truth, np.random.default_rng(0), correlation=1)[1]
        write_images([path], [0.9 * ground + 0.3 * simulate_scene(SMALL.shape, truth, rng)[0]])
    for count in (10, 100):
        command = [*FBMREG, "batch", work / "reference.tif", *scenes[:count], "-o"]
        plain, joint = (
            measure([*command, work / f"plain{count}"]),
            measure([*command, work / f"joint{count}", "--joint"]),
        )
        rows.append([count, plain, joint, f"{joint.seconds / plain.seconds:.1f}"])
    return table("Many scenes", "Monthly, of 300 × 300 pixels.", ["scenes", "batch", "with --joint", "ratio"], rows)


def cube(work: Path, imagery: Path) -> str:
    strip, rows = large.write_pair(work / "strip", 256, 3129), []
    for interleave in ("band", "pixel"):
        path = large.write_cube(work / "cube.tif", strip / "moving.tif", 242, interleave)
        command = [*FBMREG, "register", strip / "reference.tif", path, "-o", work / "out", "--overwrite"]
        one, each = measure(command), measure([*command, "--each-band"])
        rows.append([interleave, one, each, f"{each.seconds / one.seconds:.1f}"])
    return table(
        "A cube", "242 bands of 256 × 3129 pixels.", ["stored by", "one mapping", "--each-band", "ratio"], rows
    )


PARTS = {part.__name__: part for part in (real_series, real_bands, many_scenes, cube)}


@click.command(help=__doc__)
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--only", type=click.Choice(PARTS), multiple=True)
def main(imagery: Path, only: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure([*FBMREG, "demo", "-o", Path(folder, "demo")])  # so that nothing below compiles
        for name in only or PARTS:
            print(PARTS[name](Path(folder), imagery), flush=True)


if __name__ == "__main__":
    main()

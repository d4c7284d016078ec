"""`fbmreg track` beside a peer on the same grid: its errors on known motion, its time on real ice, and its growth.

The simulated pairs are real Landsat texture, mixed with another place so that it has changed, and then moved.
IMAGERY is the folder of real scenes. Commands are timed as fresh processes that take turns. Run nothing else meanwhile.
"""

import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import numpy as np
import rasterio
from scipy import ndimage
from stress import crop, load
from studies import large
from studies.costs import Cost, measure, middle
from studies.tables import table

from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.simulation.motion import came_from, fault, glacier
from fbmreg.simulation.scenes import similarity
from fbmreg.workflows.simulate import write_images

OURS = f"{shlex.quote(sys.executable)} -m fbmreg"
BOX, STEP, RIM_PX, MARGIN_PX = Box(0, 0, 560, 700), 8, 48, 12
CASES = {  # the motion, and the correlation between the two dates
    "glacier, 10 px": (glacier(BOX, 10, 75, -30), 0.9),
    "the same, much changed": (glacier(BOX, 10, 75, -30), 0.5),
    "glacier, 40 px": (glacier(BOX, 40, 130, 15), 0.9),
    "fault, 1.5 px": (fault(BOX, 1.5, 55), 0.9),
}


def write_moved(folder: Path, imagery: Path, flow: Transform, correlation: float) -> None:
    """At half the source's resolution, so that moving the ground loses none of its detail."""
    first = load(imagery, "zion/landsat_b5.tif", 1)
    other = load(imagery, "berlin/ref_S2A_20160608T153121_T33UUU_sub.jp2", 1)[1600:, 1200:][
        : len(first), : first.shape[1]
    ]
    other = np.nan_to_num(other - np.nanmean(other)) * np.nanstd(np.diff(first)) / np.nanstd(np.diff(other))
    second, rng = correlation * first + np.sqrt(1 - correlation**2) * other, np.random.default_rng(0)
    truths = (lambda points: points), came_from(flow, similarity(BOX, shift=(0.4, -0.3)))
    images = [
        crop(ndimage.gaussian_filter(values, 0.87), BOX, lambda points, truth=truth: 2 * truth(points))
        for values, truth in zip((first, second), truths, strict=True)
    ]
    images = [
        9000 + 1000 * (each - np.nanmean(each)) / np.nanstd(each) + rng.normal(0, 10, BOX.shape) for each in images
    ]
    folder.mkdir()
    stable = np.where(zones(flow)[0], 1, np.nan)
    write_images([folder / f"{name}.tif" for name in ("reference", "moving", "stable")], [*images, stable])


def zones(flow: Transform) -> list[np.ndarray]:
    """Still ground, moving ground, and the margin where they meet."""
    moves = np.hypot(*flow(centres(BOX))) > 0
    still, moving = (ndimage.distance_transform_edt(side) > MARGIN_PX for side in (~moves, moves))
    return [still, moving, ~still & ~moving]


def track(program: str, folder: Path, *options: object) -> Cost:
    shutil.rmtree(folder / "out", ignore_errors=True)
    images = folder / "reference.tif", folder / "moving.tif"
    return measure([*shlex.split(program), "track", *images, "-o", folder / "out", *options])


def cells(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Away from the rim: each cell's middle, its displacement and its standard errors, in reference pixels."""
    with rasterio.open(folder / "out/displacement.tif") as out, rasterio.open(folder / "reference.tif") as reference:
        positions = np.array(~reference.transform @ out.transform @ centres(Box.of(out.shape)))
        inside = Box.of(reference.shape).grown(-RIM_PX).holds(positions)
        east, north, *stds = out.read([1, 2, 3, 4])[:, inside] / reference.res[0]
    return positions[:, inside], np.array([east, -north]), np.array(stds)


def accuracy(work: Path, imagery: Path, programs: dict[str, str]) -> str:
    def rows() -> Iterator[list[str]]:
        for name, (flow, correlation) in CASES.items():
            write_moved(folder := work / name, imagery, flow, correlation)
            for label, program in programs.items():
                track(
                    program, folder, "--step", STEP, *(["--stable", folder / "stable.tif"] if "fault" in name else [])
                )
                positions, measured, stds = cells(folder)
                misses, parts = measured - flow(positions), [each[*positions[::-1].astype(int)] for each in zones(flow)]
                squares, q = np.sum(misses**2, 0), np.sum((misses / stds) ** 2, 0)
                found = [part & np.isfinite(squares) for part in parts]
                errors = [f"{np.sqrt(squares[each].mean()):.3f}" if each.any() else "none" for each in found]
                empty = [f"{np.isnan(squares[part]).mean():.0%}" for part in parts]
                held = [f"{np.mean(q[each] < 5.99):.0%}" for each in found] if np.isfinite(q).any() else ["no errors"]
                yield [name, label, *(" / ".join(each) for each in (errors, empty, held))]

    header = ["motion", "by", "RMS error, px", "cells left empty", "in their 95% ellipses"]
    return table("Known motion", "Still ground / moving ground / the margin between them.", header, rows())


def no_motion(work: Path, imagery: Path, programs: dict[str, str]) -> str:
    for correlation in (0.9, 0.5):
        write_moved(work / f"changed to a correlation of {correlation}", imagery, glacier(BOX, 0, 1, 0), correlation)
    (real := work / "Nanjing, two years apart").mkdir()
    dates = [load(imagery, f"nanjing/LT5120038{day}BJC00_Nanjing", 5) for day in (2000124, 2002193)]
    write_images([real / "reference.tif", real / "moving.tif"], dates)
    rows = []
    for folder in [*work.glob("changed*"), real]:
        track(OURS, folder)
        _, measured, stds = cells(folder)
        lengths = np.hypot(*(measured / stds))
        rows.append(
            [folder.name, f"{np.isfinite(lengths).mean():.0%}", f"{np.mean(lengths[np.isfinite(lengths)] > 3.5):.2%}"]
        )
    return table("No motion", "", ["pair", "cells measured", "of those, over 3.5 standard errors from zero"], rows)


def real_ice(work: Path, imagery: Path, programs: dict[str, str]) -> str:
    (folder := work / "yahtse").mkdir()
    dates = [load(imagery, f"yahtse/LC80630182016{day}LGN00_B8.tif", 1) for day in (200, 216)]
    write_images([folder / "reference.tif", folder / "moving.tif"], dates)
    with rasterio.open(imagery / "yahtse/labels.tif") as labelled:
        labels = labelled.read(1)
    costs, figures = {label: [] for label in programs}, {}
    for _ in range(5):
        for label, program in programs.items():
            costs[label].append(track(program, folder, "--step", STEP))
            positions, measured, _ = cells(folder)
            kinds, lengths = labels[*positions[::-1].astype(int)], np.hypot(*measured)
            figures[label] = [
                *(f"{np.nanmedian(lengths[kinds == kind]):.3f}" for kind in (1, 2)),
                f"{np.isnan(lengths[kinds > 0]).mean():.0%}",
            ]
    rows = [[label, middle(costs[label]), *figures[label]] for label in programs]
    header = ["by", "time and memory", "median on rock, px", "median on ice, px", "labelled cells left empty"]
    return table("Yahtse Glacier", "1698 × 1087 pixels. The median of five runs.", header, rows)


def size(work: Path, imagery: Path, programs: dict[str, str]) -> str:
    rows = []
    for width, height in ((1984, 2016), (3968, 4032), (7936, 8064)):
        cost, count = (
            track(OURS, large.write_pair(work / str(width), width, height), "--step", 16),
            width * height // 256,
        )
        rows.append([f"{width} × {height}", f"{count:,}", cost, f"{1000 * cost.seconds / count:.2f}"])
    return table(
        "Size", "Simulated still ground, at `--step 16`.", ["pixels", "cells", "time and memory", "ms a cell"], rows
    )


PARTS = {part.__name__: part for part in (accuracy, no_motion, real_ice, size)}


@click.command(help=__doc__)
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--peer", help="A program with the command line and the displacement.tif of `fbmreg track`.")
@click.option("--only", type=click.Choice(PARTS), multiple=True)
def main(imagery: Path, peer: str | None, only: Sequence[str]) -> None:
    programs = {"fbmreg": OURS} | ({"peer": peer} if peer else {})
    with tempfile.TemporaryDirectory() as folder:
        measure([*shlex.split(OURS), "demo", "--glacier", "-o", Path(folder, "demo")])  # so that nothing below compiles
        for name in only or PARTS:
            print(PARTS[name](Path(folder), imagery, programs), flush=True)


if __name__ == "__main__":
    main()

"""`fbmreg track`: its errors on known motion and on none, its result on real ice, and how its cost grows.

The simulated pairs are real Landsat texture, mixed with another place so that it has changed, and then moved. A
`--peer` is a program with the command line and the displacement.tif of `fbmreg track`, and gets rows of its own.
"""

import shlex
import shutil
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage
from studies import large
from studies.costs import FBMREG, Cost, compile_kernels, measure, middle
from studies.crops import crop, load

from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.simulation.motion import came_from, fault, glacier
from fbmreg.simulation.scenes import similarity
from fbmreg.workflows.simulate import write_images
from suites.parts import Bench, Case, Column, Part
from suites.speed import MEGABYTES, SECONDS

OURS = shlex.join(FBMREG)
BOX = Box(0, 0, 560, 700)
STEP = 8
RIM_PX = 48
MARGIN_PX = 12
ZONES = ("still", "moving", "margin")
CASES = {  # the motion, and the correlation between the two dates
    "glacier, 10 px": (glacier(BOX, 10, 75, -30), 0.9),
    "glacier, 10 px, much changed": (glacier(BOX, 10, 75, -30), 0.5),
    "glacier, 40 px": (glacier(BOX, 40, 130, 15), 0.9),
    "fault, 1.5 px": (fault(BOX, 1.5, 55), 0.9),
}


def write_moved(
    folder: Path, imagery: Path, flow: Transform, correlation: float, seed: int, moves_reference: bool = False
) -> None:
    """At half the source's resolution, so that moving the ground loses none of its detail.

    A flow that tears the ground has no inverse. The reference is then made from the later ground, and not the reverse.
    """
    first = load(imagery, "zion/landsat_b5.tif", 1)
    other = load(imagery, "berlin/ref_S2A_20160608T153121_T33UUU_sub.jp2", 1)[1600:, 1200:][
        : len(first), : first.shape[1]
    ]
    other = np.nan_to_num(other - np.nanmean(other)) * np.nanstd(np.diff(first)) / np.nanstd(np.diff(other))
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    rng = np.random.default_rng(seed)
    truths = (lambda points: points), came_from(flow, similarity(BOX, shift=(0.4, -0.3)))
    if moves_reference:
        truths = (lambda points: points + flow(points)), similarity(BOX, shift=(0.4, -0.3))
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


def programs(bench: Bench) -> dict[str, str]:
    return {"fbmreg": OURS} | bench.named_peers


def known_motion(bench: Bench) -> Iterator[tuple[str, Case]]:
    for name, (flow, correlation) in list(CASES.items())[:: 3 if bench.is_quick else 1]:
        folder = bench.work / name
        write_moved(folder, bench.imagery, flow, correlation, bench.seed)
        for label, program in programs(bench).items():
            track(program, folder, "--step", STEP, *(["--stable", folder / "stable.tif"] if "fault" in name else []))
            positions, measured, stds = cells(folder)
            misses = measured - flow(positions)
            squares = np.sum(misses**2, 0)
            normalised = np.sum((misses / stds) ** 2, 0)
            for zone, pixels in zip(ZONES, zones(flow), strict=True):
                inside = pixels[*positions[::-1].astype(int)]
                found = inside & np.isfinite(squares)
                case = {"empty": 1 - found.sum() / inside.sum()}
                if found.any():
                    case["error_px"] = np.sqrt(squares[found].mean())
                if np.isfinite(normalised[found]).any():
                    case["in_ellipses"] = np.mean(normalised[found] < 5.99)
                yield bench.seeded(f"{name}: {zone}" + f", by {label}" * (program != OURS)), case


def no_motion(bench: Bench) -> Iterator[tuple[str, Case]]:
    folders = []
    for correlation in (0.9, 0.5):
        folders.append(bench.work / bench.seeded(f"changed to a correlation of {correlation}"))
        write_moved(folders[-1], bench.imagery, glacier(BOX, 0, 1, 0), correlation, bench.seed)
    dates = [load(bench.imagery, f"nanjing/LT5120038{day}BJC00_Nanjing", 5) for day in (2000124, 2002193)]
    for folder in [*folders, write_dates(bench.work / "Nanjing, two years apart", dates)]:
        track(OURS, folder)
        _, measured, stds = cells(folder)
        lengths = np.hypot(*(measured / stds))
        found = np.isfinite(lengths)
        yield folder.name, {"measured": found.mean(), "far": np.mean(lengths[found] > 3.5)}


def write_dates(folder: Path, dates: list[np.ndarray]) -> Path:
    folder.mkdir()
    write_images([folder / "reference.tif", folder / "moving.tif"], dates)
    return folder


def real_ice(is_beside_others: bool, bench: Bench) -> Iterable[tuple[str, Case]]:
    """Yahtse Glacier, whose rock should not move. The programs take turns."""
    compile_kernels(bench.work, "--glacier")
    compared = programs(bench) if is_beside_others else {"fbmreg": OURS}
    dates = [load(bench.imagery, f"yahtse/LC80630182016{day}LGN00_B8.tif", 1) for day in (200, 216)]
    folder = write_dates(bench.work / "yahtse", dates)
    with rasterio.open(bench.imagery / "yahtse/labels.tif") as labelled:
        labels = labelled.read(1)
    costs: dict[str, list[Cost]] = {label: [] for label in compared}
    cases = {}
    for _ in bench.seeds(3, 1):
        for label, program in compared.items():
            costs[label].append(track(program, folder, "--step", STEP))
            positions, measured, _ = cells(folder)
            kinds = labels[*positions[::-1].astype(int)]
            lengths = np.hypot(*measured)
            cases[label] = middle(costs[label])._asdict() | {
                "rock_px": np.nanmedian(lengths[kinds == 1]),
                "ice_px": np.nanmedian(lengths[kinds == 2]),
                "empty": np.isnan(lengths[kinds > 0]).mean(),
            }
    for label in list(cases)[1:]:
        cases[label]["ratio"] = cases["fbmreg"]["seconds"] / cases[label]["seconds"]
    return cases.items()


def size(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Simulated still ground, at `--step 16`."""
    compile_kernels(bench.work, "--glacier")
    for width, height in ((1984, 2016), (3968, 4032), (7936, 8064)):
        cost = track(OURS, large.write_pair(bench.work / str(width), width, height), "--step", 16)
        yield f"{width}×{height}", cost._asdict()


_real = partial(Part, needs_imagery=True)
_EMPTY = Column("empty", "cells left empty", ".0%", "low", floor=0.005)
_ON_ICE = [
    Column("rock_px", "median motion of rock, px", ".3f", "low"),
    Column("ice_px", "median motion of ice, px", ".2f"),
    _EMPTY,
    SECONDS,
    MEGABYTES,
    Column("ratio", "our time over its time", ".2f", "low", noise=0.3),
]
PARTS = [
    _real(
        "tracking-known",
        known_motion,
        "motion, and ground",
        [
            Column("error_px", "RMS error, px", ".3f", "low"),
            _EMPTY,
            Column("in_ellipses", "in their 95% ellipses", ".0%", 0.95, noise=0.01),
        ],
    ),
    _real(
        "tracking-still",
        no_motion,
        "pair",
        [
            Column("measured", "cells measured", ".0%", "high", noise=0.01),
            Column("far", "of those, over 3.5 standard errors from zero", ".1%", "low", floor=0.001),
        ],
        when="full",
    ),
    _real("tracking-ice", partial(real_ice, False), "by", _ON_ICE, when="full"),
    _real("tracking-peers", partial(real_ice, True), "by", _ON_ICE, when="named"),
    Part("tracking-size", size, "pixels", [SECONDS, MEGABYTES], when="named"),
]

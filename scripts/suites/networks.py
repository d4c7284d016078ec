"""`batch --joint` and `--each-band`: whether they agree with themselves on real images, and what they cost."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
from studies import large
from studies.costs import FBMREG, compile_kernels, measure

import fbmreg
from fbmreg.geometry.pixels import Box
from fbmreg.simulation.scenes import similarity, simulate_scene
from fbmreg.workflows.simulate import write_images
from suites.parts import Bench, Case, Column, Part, count, rms
from suites.speed import beside, compiled_releases, in_turns, side_by_side_columns

SMALL = Box(0, 0, 300, 300)
SERIES = {
    "The Alps, Sentinel-2 NDVI in four seasons": "alps",
    "Pucallpa, Landsat every five years from 1985 to 2020": "pucallpa",
}
CUBE_LAYOUTS = {  # how it is interleaved, and from which band on it lies a pixel aside
    "stored by band": ("band", None),
    "stored by pixel": ("pixel", None),
    "stored by band, in two spectrometers": ("band", 70),
}
CUBES = {
    "ASTER, first scene": "aster/aster_1.tif",
    "ASTER, second scene": "aster/aster_2.tif",
    "Hyperion, Paris": "paris/hyperion.tif",
}


def solved(files: Sequence[Path], reference: Path, folder: Path) -> dict[Path, fbmreg.Solution | None]:
    """Each registered file's solution, and None for the reference itself."""
    result = fbmreg.batch(reference, [each for each in files if each != reference], folder, joint=True)
    done = (scene for scene in result.scenes if scene.status == "registered")
    return {reference: None} | {Path(each.path): fbmreg.read_solution(each.folder / "solution.json") for each in done}


def between(run: dict[Path, fbmreg.Solution | None], first: Path, second: Path, points: np.ndarray) -> np.ndarray:
    """From one date's pixels to another's, through the run's reference."""
    points = np.array(run[first].to_reference(*points)) if run[first] else points
    return np.array(run[second].to_moving(*points)) if run[second] else points


def real_series(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Two runs, onto the first date and the last: how far they differ for each pair of dates, over their claims."""
    for title, name in list(SERIES.items())[: 1 if bench.is_quick else None]:
        files = sorted(each.resolve() for each in (bench.imagery / name).glob("*.tif"))
        runs = [
            solved(files, reference, bench.work / f"{name}-{reference.stem}") for reference in (files[0], files[-1])
        ]
        claims = [{file: each.accuracy.model_rms_px if each else 0 for file, each in run.items()} for run in runs]
        joined = sorted(runs[0].keys() & runs[1].keys())
        case = {"dates": len(files), "registered": len(joined)}
        ratios = []
        for pair in combinations(joined, 2):
            points = next(filter(None, runs[0].values())).moving.grid.box.grown(-20).lattice(15)
            apart = rms(between(runs[0], *pair, points) - between(runs[1], *pair, points))
            ratios.append(apart / np.linalg.norm([each[file] for each in claims for file in pair]))
        if ratios:
            case["claimed_px"] = np.median([claim for each in claims for claim in each.values() if claim])
            case["worst_ratio"] = max(ratios)
        yield title, case


def real_bands(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Each cube onto itself, and then its output onto itself."""
    for title, name in list(CUBES.items())[: 2 if bench.is_quick else None]:
        folder = bench.work / Path(name).stem
        first = fbmreg.register(bench.imagery / name, bench.imagery / name, folder, each_band=True)
        output = folder / "registered.tif"
        band = first.moving.band
        second = fbmreg.register(output, output, folder / "again", each_band=True, bidx=band, ref_bidx=band)
        pairs = [
            each for each in zip(first.mapping.bands, second.mapping.bands, strict=True) if not each[0].borrowed_from
        ]
        before, after = (np.array([np.hypot(*each[run].shift_px) for each in pairs]) for run in range(2))
        ratios = after / [np.hypot(one.rms_px, other.rms_px) for one, other in pairs]
        case = {"bands": len(first.mapping.bands), "measured": len(pairs)}
        case |= {"before_px": before.max(), "after_px": after.max()}
        yield title, case | {"median_ratio": np.median(ratios), "worst_ratio": ratios.max()}


def many_scenes(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Monthly scenes of the same ground, each with fresh changes."""
    compile_kernels(bench.work)
    rng = np.random.default_rng(0)
    reference = bench.work / "reference.tif"
    scenes = [bench.work / f"scene-{2000 + month // 12}{1 + month % 12:02}01.tif" for month in range(100)]
    for path in (reference, *scenes):
        truth = similarity(SMALL, 0, 1, rng.uniform(-4, 4, 2))
        ground = simulate_scene(SMALL.shape, truth, np.random.default_rng(0), correlation=1)[1]
        write_images([path], [0.9 * ground + 0.3 * simulate_scene(SMALL.shape, truth, rng)[0]])
    for number in (10, 100):
        command = [*FBMREG, "batch", reference, *scenes[:number], "-o"]
        plain = measure([*command, bench.work / f"plain{number}"])
        joint = measure([*command, bench.work / f"joint{number}", "--joint"])
        yield str(number), beside(joint, plain)


def cube(bench: Bench) -> Iterator[tuple[str, Case]]:
    """242 bands of 256×3129 pixels, beside the last release, which gave them all one mapping."""
    releases = compiled_releases(bench)[0]
    strip = large.write_pair(bench.work / "strip", 256, 3129)
    for name, layout in CUBE_LAYOUTS.items():
        path = large.write_cube(bench.work / "cube.tif", strip / "moving.tif", 242, *layout)
        commands = [
            each.command("register", strip / "reference.tif", path, "-o", bench.work / "out") for each in releases
        ]
        yield name, beside(*in_turns(bench, *commands))


PARTS = [
    Part(
        "networks-series",
        real_series,
        "series",
        [
            count("dates"),
            count("registered", "high"),
            Column("claimed_px", "median claim, px", ".2f", "low"),
            Column("worst_ratio", "largest difference, over the combined claims", ".2f", "low", floor=0.02),
        ],
        needs_imagery=True,
    ),
    Part(
        "networks-bands",
        real_bands,
        "cube",
        [
            count("bands"),
            count("measured", "high"),
            Column("before_px", "farthest band, px", ".2f"),
            Column("after_px", "the same in the second run", ".3f", "low", floor=0.002),
            Column("median_ratio", "second run over the claims: median", ".2f", "low", floor=0.02),
            Column("worst_ratio", "worst", ".2f", "low", floor=0.02),
        ],
        needs_imagery=True,
    ),
    Part("networks-many", many_scenes, "scenes", side_by_side_columns("`--joint`", "a plain batch"), when="named"),
    Part("networks-cube", cube, "the cube", side_by_side_columns("now", "release 0.2, with one mapping"), when="named"),
]

"""Time and peak memory, all from one run: fragments, stages, runs beside a peer, cubes, batches, size, start-up.

Each PAIR is a folder with reference.tif and moving.tif. Without any, a small and a full scene are simulated.
Commands are timed as fresh processes, start-up included. Run nothing else meanwhile.
"""

import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import click
import numpy as np
from studies import large
from studies.costs import FAILED, Cost, measure, middle
from studies.tables import table
from threadpoolctl import threadpool_limits

import fbmreg
from fbmreg._runtime.startup import reuse_freed_memory
from fbmreg._runtime.workers import Workers
from fbmreg.estimators.pair import FragmentPair, Search, centred_coordinates
from fbmreg.estimators.registry import ESTIMATOR_NAMES, estimator_named
from fbmreg.simulation.fragments import FragmentCase

FBMREG = (sys.executable, "-m", "fbmreg")
FULL_SCENE = (7936, 8064)
BATCH = 12
ENOUGH_SECONDS = 60  # spent on one command, after which it is not repeated
COPY = """
import rasterio, sys
with rasterio.open(sys.argv[1]) as source:
    predictor = source.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", 1)
    with rasterio.open(sys.argv[2], "w", **source.profile, zlevel=1, predictor=predictor) as target:
        target.write(source.read())
"""


@dataclass(frozen=True)
class Bench:
    work: Path
    pairs: Sequence[Path]
    peers: Sequence[str]
    strip: Path | None
    repeats: int

    def side_by_side(self, *commands: Sequence[object], may_fail: Sequence[object] = ()) -> list[Cost]:
        """The median of runs that take turns, so that a slow spell of the machine falls on all."""
        costs: list[list[Cost]] = [[] for _ in commands]
        for _ in range(self.repeats):
            for command, own in zip(commands, costs, strict=True):
                if sum(cost.seconds for cost in own) < ENOUGH_SECONDS:
                    shutil.rmtree(self.out, ignore_errors=True)
                    own.append(measure(command, may_fail=command in may_fail))
        return [middle(own) for own in costs]

    @property
    def out(self) -> Path:
        return self.work / "out"

    def register(self, pair: Path) -> list[object]:
        return [*FBMREG, "register", *images(pair), "-o", self.out]


def images(pair: Path) -> tuple[Path, Path]:
    return pair / "reference.tif", pair / "moving.tif"


def fragment_milliseconds(name: str, blur_px: float, shift_only: bool) -> float:
    """The mean over fresh 23/15 fragments, from starts up to half a pixel off."""
    rng, estimator, jobs = np.random.default_rng(0), estimator_named(name), []
    for _ in range(8):
        rst = (*rng.uniform(-0.5, 0.5, 2), *((0, 1) if shift_only else (rng.uniform(-180, 180), 1.025)))
        case = replace(FragmentCase(), rst=rst, blur_px=(blur_px,) * 2, amplitude=(5 + 10 * blur_px,) * 2)
        for reference, moving in islice(case.draw(rng), 100):
            pair = FragmentPair(reference, moving, centred_coordinates(moving.shape), (1.0, 1.0), case.blur_px)
            jobs.append((pair, Search((0.0, 0.0, *map(float, rst[2:])), shift_only=shift_only)))
    estimator.fit(*jobs[0])
    start = time.perf_counter()
    for done, index in enumerate(rng.permutation(len(jobs)), 1):
        estimator.fit(*jobs[index])
        if (seconds := time.perf_counter() - start) > 2 and done > 2:
            break
    return 1000 * seconds / done


def fragments(bench: Bench) -> str:
    kinds = {"pure fBm, rotated": (0.0, False), "blurred, rotated": (1.6, False), "blurred, shift only": (1.6, True)}
    with threadpool_limits(1):
        rows = [
            [name, *(f"{fragment_milliseconds(name, *kind):.3g}" for kind in kinds.values())]
            for name in ESTIMATOR_NAMES
        ]
    note = "Milliseconds for one 23/15 fragment on one core. Rotated: any rotation, with four parameters free."
    return table("Fragments", note, ["estimator", *kinds], rows)


def stages(bench: Bench) -> str:
    def row(pair: Path) -> Iterator[object]:
        yield pair.name
        coarse, solution = bench.work / "coarse.json", bench.work / "solution.json"
        for *words, output in (
            ("coarse", *images(pair), coarse),
            ("fine", coarse, solution),
            ("apply", solution, images(pair)[1], bench.out / "registered.tif"),
            ("report", solution, bench.out / "report.html"),
        ):
            yield bench.side_by_side([*FBMREG, *words, "-o", output, "--overwrite"])[0]

    header = ["pair", "coarse", "fine", "apply", "report"]
    return table("Stages", "Each as a command of its own.", header, [list(row(pair)) for pair in bench.pairs])


def _beside(ours: Cost, theirs: Cost) -> str:
    return "fails" if theirs == FAILED else f"{theirs}; ours takes {ours.seconds / theirs.seconds:.2f} of it"


def whole(bench: Bench) -> str:
    def row(pair: Path) -> list[object]:
        names = dict(zip(("reference", "moving", "output"), (*images(pair), bench.out), strict=True))
        peers = [[word.format(**names) for word in shlex.split(peer)] for peer in bench.peers]
        ours, *theirs = bench.side_by_side(bench.register(pair), *peers, may_fail=peers)
        return [pair.name, ours, *(_beside(ours, cost) for cost in theirs)]

    note = "`register` with all its outputs. A peer must find tie points and write the warped image too."
    header = ["pair", "fbmreg", *(f"peer {number + 1}" for number in range(len(bench.peers)))]
    return table("Whole runs", note, header, map(row, bench.pairs))


def cube(bench: Bench) -> str:
    strip, rows = bench.strip or large.write_pair(bench.work / "strip", 256, 3129), []
    [registering] = bench.side_by_side(bench.register(strip))
    solution, warped = (bench.out / "solution.json").replace(bench.work / "strip.json"), bench.work / "warped.tif"
    for interleave in ("band", "pixel"):
        path = large.write_cube(bench.work / "cube.tif", images(strip)[1], 242, interleave)
        ours, copy = bench.side_by_side(
            [*FBMREG, "apply", solution, path, "-o", warped, "--overwrite"],
            [sys.executable, "-c", COPY, warped, bench.work / "copy.tif"],
        )
        rows.append([interleave, ours, copy, f"{ours.seconds / copy.seconds:.2f}"])
    note = f"`register` on the strip: {registering}. Then `apply` to 242 bands, and a rasterio copy of its output."
    return table("A cube", note, ["input's interleave", "apply", "copy", "ratio"], rows)


def batch(bench: Bench) -> str:
    def row(pair: Path) -> list[object]:
        (reference, moving), folder = images(pair), Path(tempfile.mkdtemp(dir=bench.work))
        scenes = [folder / f"{number}.tif" for number in range(BATCH)]
        for scene in scenes:
            scene.symlink_to(moving.resolve())
        command = [*FBMREG, "batch", reference, *scenes, "-o", folder / "out"]
        first, again = (measure(command) for _ in range(2))
        written = sum(path.stat().st_size for path in (folder / "out").rglob("*.*")) / BATCH
        shutil.rmtree(folder)
        core_seconds = first.seconds * Workers().count / BATCH
        return [pair.name, first, again, f"{core_seconds:.1f}", f"{written / 1e6:.1f}"]

    header = ["pair", "first run", "rerun", "core-seconds a scene", "MB written a scene"]
    return table("A batch", f"The moving image {BATCH} times over, on every core.", header, map(row, bench.pairs))


def size(bench: Bench) -> str:
    sides = [[round(side * factor**0.5) for side in FULL_SCENE] for factor in (1, 10)]
    pairs = [large.write_pair(bench.work / f"{width}×{height}", width, height) for width, height in sides]
    costs = bench.side_by_side(*map(bench.register, pairs))
    ratios = "{:.1f} times the time, {:.2f} times the memory".format(*np.divide(costs[1], costs[0]))
    return table("Ten times the pixels", ratios, [pair.name for pair in pairs], [costs])


def matching_seconds(coarse: Path, output: Path, count: int) -> tuple[np.ndarray, object]:
    """By the clock and of the processor, between the reports of progress in matching; and the solution."""
    ticks: list[tuple[float, float, bool]] = []

    def progress(label: str, done: int, total: int) -> None:
        ticks.append((time.perf_counter(), time.process_time(), label == "Matching" and done > 0))

    solution = fbmreg.fine(coarse, output, threads=count, progress=progress, overwrite=True)
    *times, matching = np.transpose(ticks)
    return np.diff(times) @ matching[1:], solution


def threads(bench: Bench) -> str:
    reuse_freed_memory()  # as the command does
    coarse, output, rows = bench.work / "coarse.json", bench.work / "solution.json", []
    for pair in bench.pairs:
        fbmreg.coarse(*images(pair), coarse, overwrite=True)
        runs = [matching_seconds(coarse, output, count) for _ in range(2 * bench.repeats + 1) for count in (1, 2)]
        (one, _), (two, busy) = np.median(np.reshape([seconds for seconds, _ in runs], (-1, 2, 2)), 0)
        same = all(solution == runs[0][1] for _, solution in runs)
        rows.append(
            [pair.name, *(f"{each:.2f}" for each in (one, two, one / two, busy / two)), "yes" if same else "NO"]
        )
    header = ["pair", "one", "two", "ratio", "cores kept busy", "same solution"]
    return table("Threads", "Seconds of matching. Cores that slow each other lower the ratio.", header, rows)


def start(bench: Bench) -> str:
    demo, cache = [*FBMREG, "demo", "-o", bench.out, "--overwrite"], {"NUMBA_CACHE_DIR": str(bench.work / "kernels")}
    first, later = (measure(demo, cache).seconds for _ in range(2))
    row = [bench.side_by_side([*FBMREG, "--help"])[0], f"{first - later:.1f} s"]
    return table("Start-up", "Compiling: a first `demo`, less the second.", ["--help", "compiling"], [row])


PARTS: dict[str, Callable[[Bench], str]] = {
    part.__name__: part for part in (fragments, stages, whole, cube, batch, size, threads, start)
}
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command(help=__doc__)
@click.argument("pairs", metavar="[PAIR]...", nargs=-1, type=FOLDER)
@click.option("--peer", "peers", multiple=True, help="A command, with {reference}, {moving} and {output} in it.")
@click.option("--strip", type=FOLDER, help="The pair whose moving image the cube is made from. [default: simulated]")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="`size` needs 4 GB of temporary files.")
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True)
def main(pairs: Sequence[Path], peers: Sequence[str], strip: Path | None, only: Sequence[str], repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        if not pairs and {"stages", "whole", "batch", "threads"} & set(only or PARTS):
            pairs = [large.write_pair(work / "small", 564, 714), large.write_pair(work / "full", *FULL_SCENE)]
        measure([*FBMREG, "demo", "-o", work / "demo"])  # so that nothing below compiles
        for name in only or PARTS:
            print(PARTS[name](Bench(work, pairs, peers, strip, repeats)), flush=True)


if __name__ == "__main__":
    main()

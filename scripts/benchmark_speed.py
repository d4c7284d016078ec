"""Time and peak memory, all from one run: beside the first release, beside peers, and beside rasterio alone.

Each PAIR is a folder with reference.tif and moving.tif, the smallest first and a full scene last. Without any, those
two are simulated. The first may have a truth.tif, with the reference's column and row for each moving pixel.
Commands are timed as fresh processes, start-up included. Run nothing else meanwhile.
"""

import pickle
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import islice
from pathlib import Path

import click
import numpy as np
import rasterio
from studies import large
from studies.costs import FAILED, Cost, measure, middle
from studies.releases import Release
from studies.scores import efficiency
from studies.tables import table
from threadpoolctl import threadpool_limits

import fbmreg
from fbmreg._runtime.workers import Workers
from fbmreg.estimators.pair import FragmentPair, Search, centred_coordinates
from fbmreg.estimators.registry import ESTIMATOR_NAMES, estimator_named
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.fragments import PAPER_TEST_POINTS, FragmentCase

FBMREG = (sys.executable, "-m", "fbmreg")
SMALL, FULL_SCENE, SENTINEL_2 = (564, 714), (7936, 8064), (10980, 10980)
EFFICIENCY_RUNS = 1500  # at each of the paper's first nine test points
BATCH = 12
ENOUGH_SECONDS = 60  # spent on one command, after which it is not repeated
COPY = """
import rasterio, sys
with rasterio.open(sys.argv[1]) as source:
    predictor = source.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", 1)
    with rasterio.open(sys.argv[2], "w", **source.profile, zlevel=1, predictor=predictor) as target:
        target.write(source.read())
"""
WARP = """
import rasterio, rasterio.warp, sys, os
with rasterio.open(sys.argv[1]) as source:
    shifted = source.transform * rasterio.Affine.translation(0.3, 0.4)
    threads, values = os.cpu_count(), source.read(1)
    warped = rasterio.warp.reproject(
        values, values * 0, src_transform=shifted, src_crs=source.crs, dst_transform=source.transform,
        dst_crs=source.crs, resampling=rasterio.enums.Resampling.cubic, num_threads=threads,
    )[0]
    options = {"tiled": True, "blockxsize": 256, "blockysize": 256, "compress": "deflate", "zlevel": 1, "predictor": 2}
    with rasterio.open(sys.argv[2], "w", **source.profile | options, num_threads=threads) as target:
        target.write(warped, 1)
"""
DECODE = "import rasterio, sys; [rasterio.open(path).read(1).sum() for path in sys.argv[1:]]"


@dataclass(frozen=True)
class Bench:
    work: Path
    pairs: Sequence[Path]
    peers: Sequence[str]
    strip: Path | None
    unrelated: Path | None
    repeats: int

    def side_by_side(self, *commands: Sequence[object], may_fail: Sequence[object] = (), status: int = 0) -> list[Cost]:
        """The median of runs that take turns, so that a slow spell of the machine falls on all."""
        costs: list[list[Cost]] = [[] for _ in commands]
        for _ in range(self.repeats):
            for command, own in zip(commands, costs, strict=True):
                if sum(cost.seconds for cost in own) < ENOUGH_SECONDS:
                    shutil.rmtree(self.out, ignore_errors=True)
                    own.append(measure(command, may_fail=command in may_fail, status=status))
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


def _whole_runs(bench: Bench, releases: Sequence[Release]) -> Iterator[list[object]]:
    unrelated = bench.unrelated or large.write_pair(bench.work / "unrelated", *SMALL, shared=0)
    for name, pair, options, status, target in (
        ("the small pair", bench.pairs[0], (), 0, "0.7"),
        ("refusing an unrelated pair", unrelated, (), 3, "0.35"),
        ("the full scene", bench.pairs[-1], (), 0, "0.8, in 1 GB"),
        ("the same, exhaustive", bench.pairs[-1], ("--preset", "exhaustive"), 0, "0.25, in 1.5 GB"),
    ):
        commands = [each.command("register", *images(pair), "-o", bench.out, *options) for each in releases]
        # Short runs vary the most, and cost the least to repeat.
        repeats = bench.repeats * (3 if pair is bench.pairs[0] else 1)
        now, first = replace(bench, repeats=repeats).side_by_side(*commands, status=status)
        yield [name, first, now, f"{now.seconds / first.seconds:.2f}", target]


def _efficiencies(bench: Bench, releases: Sequence[Release]) -> Iterator[str]:
    """Both on the same fragments."""
    rng, cases, path = np.random.default_rng(0), PAPER_TEST_POINTS[:9], bench.work / "fragments.pickle"
    jobs = [(*pair, case.rst, case.noise_std) for case in cases for pair in islice(case.draw(rng), EFFICIENCY_RUNS)]
    path.write_bytes(pickle.dumps(jobs))
    for probed in (each.probe("fragments", path) for each in releases):
        found = zip(np.reshape(probed["found"], (len(cases), -1, 4)), cases, strict=True)
        share = np.mean([efficiency(rst - case.rst, np.array(fbmreg.crlb(**asdict(case)))) for rst, case in found])
        yield f"{share:.1%} in {probed['milliseconds']:.2f} ms"


def release(bench: Bench) -> str:
    releases = Release.both(bench.work)
    demos = [each.command("demo", "-o", bench.out, "--overwrite") for each in releases]
    now, first = (measure(demo).seconds - measure(demo).seconds for demo in demos)
    rows = [["the first run's extra time, to compile", f"{first:.1f} s", f"{now:.1f} s", f"{now / first:.2f}", "0.6"]]
    rows += _whole_runs(bench, releases)
    gains = [
        f"{found['one'] / found['two']:.2f}, with {found['cores']:.2f} cores busy"
        + "; RESULTS DIFFER" * (not found["same"])
        for found in (each.probe("threads", bench.work, *images(bench.pairs[-1]), bench.repeats) for each in releases)
    ]
    rows.append(["matching the full scene, two threads over one", *gains[::-1], "", "1.8"])
    rows.append(["efficiency without blur", *list(_efficiencies(bench, releases))[::-1], "", "87% in 1.5 ms"])
    rows.append(["--help", *bench.side_by_side(*(each.command("--help") for each in releases))[::-1], "", ""])
    header = ["work", "first release", "now", "ratio", "target"]
    return table("Beside the first release", "`register` writes all its outputs.", header, rows)


def ecc(bench: Bench) -> str:
    pair, script = bench.pairs[0], Path(__file__).parent / "studies/ecc.py"
    ours, theirs = bench.side_by_side(bench.register(pair), [sys.executable, script, *images(pair), bench.out])
    with rasterio.open(images(pair)[1]) as moving:
        points = centres(Box.of(moving.shape))
    truth = points + np.reshape(large.SHIFT, (2, 1, 1))
    if (pair / "truth.tif").exists():
        with rasterio.open(pair / "truth.tif") as source:
            truth = source.read((1, 2), masked=True).filled(np.nan)
    matrix = np.loadtxt(bench.out / "affine.txt")
    solution = fbmreg.register(*images(pair), bench.work / "ours", overwrite=True)
    found = solution.to_reference(*points), np.tensordot(matrix[:, :2], points - 0.5, 1) + matrix[:, 2:, None] + 0.5
    errors = [f"{np.sqrt(np.nanmean(np.sum((each - truth) ** 2, 0))):.4f}" for each in found]
    rows = zip(("fbmreg", "ECC"), (ours, theirs), errors, strict=True)
    return table("Beside OpenCV's ECC", f"On {pair.name}.", ["", "cost", "true error, px"], rows)


def limit(bench: Bench) -> str:
    pair = bench.pairs[-1]
    ours, bare = bench.side_by_side(
        bench.register(pair), [sys.executable, "-c", WARP, images(pair)[1], bench.work / "bare.tif"]
    )
    note = "rasterio reads the moving image, shifts it by cubic resampling and writes it compressed, on every core."
    return table(
        "The limit", note, ["fbmreg", "rasterio", "ratio"], [[ours, bare, f"{ours.seconds / bare.seconds:.2f}"]]
    )


def jpeg_2000(bench: Bench) -> str:
    folder = large.as_jpeg_2000(large.write_pair(bench.work / "plain", *SENTINEL_2), bench.work / "tile")
    paths = folder / "reference.jp2", folder / "moving.jp2"
    ours, bare = bench.side_by_side(
        [*FBMREG, "register", *paths, "-o", bench.out], [sys.executable, "-c", DECODE, *paths]
    )
    note = "Two simulated tiles of Sentinel-2's size, in its lossless JPEG 2000."
    return table(
        "JPEG 2000", note, ["register", "decoding both", "ratio"], [[ours, bare, f"{ours.seconds / bare.seconds:.2f}"]]
    )


PARTS: dict[str, Callable[[Bench], str]] = {
    part.__name__: part for part in (release, ecc, limit, jpeg_2000, fragments, stages, whole, cube, batch, size)
}
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command(help=__doc__)
@click.argument("pairs", metavar="[PAIR]...", nargs=-1, type=FOLDER)
@click.option("--peer", "peers", multiple=True, help="A command, with {reference}, {moving} and {output} in it.")
@click.option("--strip", type=FOLDER, help="The pair whose moving image the cube is made from. [default: simulated]")
@click.option("--unrelated", type=FOLDER, help="A pair that must be refused. [default: simulated]")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="`size` needs 4 GB of temporary files.")
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True)
def main(
    pairs: Sequence[Path],
    peers: Sequence[str],
    strip: Path | None,
    unrelated: Path | None,
    only: Sequence[str],
    repeats: int,
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        if not pairs and set(only or PARTS) - {"fragments", "cube", "size", "jpeg_2000"}:
            pairs = [large.write_pair(work / "small", *SMALL), large.write_pair(work / "full", *FULL_SCENE)]
        measure([*FBMREG, "demo", "-o", work / "demo"])  # so that nothing below compiles
        for name in only or PARTS:
            print(PARTS[name](Bench(work, pairs, peers, strip, unrelated, repeats)), flush=True)


if __name__ == "__main__":
    main()

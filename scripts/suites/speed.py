"""Time and peak memory, each beside something else in the same run: the last release, a peer, or rasterio alone.

Commands are timed as fresh processes, start-up included. Only ratios and memory are judged, as a machine's speed
drifts. Each `--pair` is a folder with reference.tif and moving.tif, the smallest first and a full scene last; without
any, those two are simulated. The first may have a truth.tif, with the reference's column and row for each moving pixel.
"""

import shlex
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage
from studies import emit, large
from studies.costs import FAILED, FBMREG, Cost, compile_kernels, measure, middle
from studies.crops import load
from studies.releases import LAST_RELEASE, Release
from threadpoolctl import threadpool_limits

import fbmreg
from fbmreg._runtime.workers import Workers
from fbmreg.estimators.pair import FragmentPair, Search, centred_coordinates
from fbmreg.estimators.registry import ESTIMATOR_NAMES, estimator_named
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.fragments import FragmentCase
from fbmreg.workflows.simulate import write_images
from suites.parts import Bench, Case, Column, Part, rms

SMALL = (564, 714)
FULL_SCENE = (7936, 8064)
SENTINEL_2 = (10980, 10980)
FRAGMENT_KINDS = {
    "pure fBm, rotated": (0.0, False),
    "blurred, rotated": (1.6, False),
    "blurred, shift only": (1.6, True),
}
SECONDS = Column("seconds", "time, s", ".1f")
MEGABYTES = Column("megabytes", "memory, MB", ".0f", "low", noise=0.2)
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
COPY_EMIT = """
import h5py, rasterio, sys
cube = h5py.File(sys.argv[1])["reflectance"]
options = {"tiled": True, "compress": "deflate", "zlevel": 1, "predictor": 3, "interleave": "band", "bigtiff": "yes"}
options |= dict(zip(("height", "width", "count"), cube.shape))
with rasterio.Env(GDAL_CACHEMAX=256_000_000), rasterio.open(sys.argv[2], "w", dtype="float32", **options) as out:
    for top in range(0, out.height, 256):
        for left in range(0, out.width, 256):
            block = cube[top : top + 256, left : left + 256].transpose(2, 0, 1)
            out.write(block, window=((top, top + block.shape[1]), (left, left + block.shape[2])))
"""
DECODE = "import rasterio, sys; [rasterio.open(path).read(1).sum() for path in sys.argv[1:]]"


def side_by_side_columns(ours: str, theirs: str) -> list[Column]:
    return [
        Column("seconds", f"{ours}, s", ".1f"),
        replace(MEGABYTES, heading="MB"),
        Column("other_seconds", f"{theirs}, s", ".1f"),
        Column("other_megabytes", "MB", ".0f"),
        Column("ratio", "ratio of the times", ".2f", "low", noise=0.3),
    ]


def beside(ours: Cost, theirs: Cost) -> Case:
    other = {f"other_{name}": value for name, value in theirs._asdict().items()}
    return ours._asdict() | other | {"ratio": None if theirs == FAILED else ours.seconds / theirs.seconds}


def in_turns(
    bench: Bench, *commands: Sequence[object], repeats: int = 3, statuses: Sequence[int] = (), may_fail: bool = False
) -> list[Cost]:
    """The median of runs that take turns, so that a slow spell of the machine falls on all."""
    costs: list[list[Cost]] = [[] for _ in commands]
    for _ in bench.seeds(repeats, 3):
        for command, own, status in zip_longest(commands, costs, statuses, fillvalue=0):
            if sum(cost.seconds for cost in own) < ENOUGH_SECONDS:
                shutil.rmtree(bench.work / "out", ignore_errors=True)
                own.append(measure(command, may_fail=may_fail, status=status))
    return [middle(own) for own in costs]


def images(pair: Path) -> tuple[Path, Path]:
    return pair / "reference.tif", pair / "moving.tif"


def small_pair(bench: Bench) -> Path:
    """Its folder has no space in its name, as AROSICS takes none."""
    return bench.pairs[0] if bench.pairs else large.write_pair(bench.work / "small-pair", *SMALL)


def full_scene(bench: Bench) -> Path:
    return bench.pairs[-1] if bench.pairs else large.write_pair(bench.work / "full-scene", *FULL_SCENE)


def every_pair(bench: Bench) -> Sequence[Path]:
    compile_kernels(bench.work)
    return bench.pairs or [small_pair(bench), full_scene(bench)]


def register(bench: Bench, pair: Path) -> list[object]:
    return [*FBMREG, "register", *images(pair), "-o", bench.work / "out"]


def compiled_releases(bench: Bench) -> tuple[list[Release], list[Cost]]:
    """This fbmreg and the last release, and what the first run of each cost beyond the second."""
    releases = [Release.of(commit, bench.work) for commit in (None, LAST_RELEASE)]
    costs = []
    for release in releases:
        demo = release.command("demo", "-o", bench.work / "demo", "--overwrite")
        first = measure(demo)
        costs.append(first._replace(seconds=first.seconds - measure(demo).seconds))
    return releases, costs


def beside_release(bench: Bench) -> Iterator[tuple[str, Case]]:
    releases, compiling = compiled_releases(bench)

    def timed(pair: Path, repeats: int = 3, status: int = 0) -> Case:
        commands = [each.command("register", *images(pair), "-o", bench.work / "out") for each in releases]
        return beside(*in_turns(bench, *commands, repeats=repeats, statuses=[status] * 2))

    yield "a small pair, 564×714", timed(small_pair(bench), repeats=9)  # short runs vary the most
    if not bench.is_quick:
        unrelated = large.write_pair(bench.work / "unrelated", *SMALL, shared=0)
        yield "refusing an unrelated pair of that size", timed(unrelated, status=3)
        yield "a full scene, 7936×8064", timed(full_scene(bench))
    yield "compiling, on the first run only", beside(*compiling)


def assessing(bench: Bench) -> Iterator[tuple[str, Case]]:
    compile_kernels(bench.work)
    pair = full_scene(bench)
    assess = [*FBMREG, "assess", *images(pair), "-o", bench.work / "out"]
    yield "a full scene, 7936×8064", beside(*in_turns(bench, assess, register(bench, pair), repeats=9))


def exhaustive(bench: Bench) -> Iterator[tuple[str, Case]]:
    words = ["register", *images(full_scene(bench)), "-o", bench.work / "out", "--preset", "exhaustive"]
    commands = [each.command(*words) for each in compiled_releases(bench)[0]]
    yield "a full scene with `--preset exhaustive`", beside(*in_turns(bench, *commands))


def threads(bench: Bench) -> Iterator[tuple[str, Case]]:
    compile_kernels(bench.work)
    found = Release.of(None, bench.work).probe("threads", bench.work, *images(full_scene(bench)), bench.runs or 3)
    outcome = "the same" if found["same"] else "different"
    yield "matching a full scene", {"gain": found["one"] / found["two"], "cores": found["cores"], "outcome": outcome}


def beside_others(bench: Bench) -> Iterator[tuple[str, Case]]:
    """rasterio reads the moving image, shifts it by cubic resampling and writes it compressed, on every core."""
    small, *_, full = every_pair(bench) * 2
    ecc = [sys.executable, Path(__file__).parents[1] / "studies/ecc.py", *images(small), bench.work / "out"]
    case = beside(*in_turns(bench, register(bench, small), ecc))
    yield "the small pair, beside OpenCV's ECC", case | errors_beside_ecc(bench, small)
    warp = [sys.executable, "-c", WARP, images(full)[1], bench.work / "bare.tif"]
    yield "the full scene, beside a bare read, shift and write", beside(*in_turns(bench, register(bench, full), warp))


def errors_beside_ecc(bench: Bench, pair: Path) -> Case:
    with rasterio.open(images(pair)[1]) as moving:
        points = centres(Box.of(moving.shape))
    truth = points + np.reshape(large.SHIFT, (2, 1, 1))
    if (pair / "truth.tif").exists():
        with rasterio.open(pair / "truth.tif") as source:
            truth = source.read((1, 2), masked=True).filled(np.nan)
    matrix = np.loadtxt(bench.work / "out/affine.txt")
    theirs = np.tensordot(matrix[:, :2], points - 0.5, 1) + matrix[:, 2:, None] + 0.5
    ours = fbmreg.register(*images(pair), bench.work / "ours").to_reference(*points)
    return {"error_px": rms(ours - truth), "other_error_px": rms(theirs - truth)}


def beside_peers(bench: Bench) -> Iterator[tuple[str, Case]]:
    """A peer is a command with {reference}, {moving} and {output} in it, which must write the warped image too."""
    for pair in every_pair(bench) if bench.peers else ():
        names = dict(zip(("reference", "moving", "output"), (*images(pair), bench.work / "out"), strict=True))
        peers = [[word.format(**names) for word in shlex.split(peer)] for peer in bench.named_peers.values()]
        ours, *theirs = in_turns(bench, register(bench, pair), *peers, may_fail=True)
        for name, cost in zip(bench.named_peers, theirs, strict=True):
            yield f"{pair.name}, beside {name}", beside(ours, cost)


def refusals(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Crops of the small pair's size are tried on one of Landsat, beside another band of that, which registers."""
    compile_kernels(bench.work)
    sources = {
        "reference": "zion/landsat_b5.tif",
        "related": "zion/landsat_b4.tif",
        "another place": "berlin/ref_S2A_20160608T153121_T33UUU_sub.jp2",
        "a glacier": "yahtse/LC80630182016200LGN00_B8.tif",
    }
    crops = {name: load(bench.imagery, file, 1) for name, file in sources.items()}
    crops["heights"] = ndimage.zoom(load(bench.imagery, "zion/srtm.tif", 1)[::-1], 3, order=1)
    paths = {name: bench.work / f"{name}.tif" for name in crops}
    write_images(
        list(paths.values()), [each[-SMALL[1] - 100 : -100, -SMALL[0] - 100 : -100] for each in crops.values()]
    )
    reference = paths.pop("reference")
    commands = {name: [*FBMREG, "register", reference, path, "-o", bench.work / "out"] for name, path in paths.items()}
    related = commands.pop("related")
    for name, command in commands.items():
        yield name, beside(*in_turns(bench, command, related, statuses=(3, 0)))


def compiling(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The small pair on an empty cache of kernels, and then on a full one."""
    pair = small_pair(bench)
    for count in (2, 1):
        words = "register", *images(pair), "-o", bench.work / "out", "--threads", count
        command = Release.of(None, bench.work / str(count)).command(*words)
        first, later = (in_turns(replace(bench, runs=runs), command)[0] for runs in (1, 3))
        yield str(count), {"seconds": first.seconds - later.seconds}


def jpeg_2000(bench: Bench) -> Iterator[tuple[str, Case]]:
    compile_kernels(bench.work)
    folder = large.as_jpeg_2000(large.write_pair(bench.work / "plain", *SENTINEL_2), bench.work / "tile")
    paths = folder / "reference.jp2", folder / "moving.jp2"
    ours = [*FBMREG, "register", *paths, "-o", bench.work / "out"]
    yield "two tiles of 10980×10980", beside(*in_turns(bench, ours, [sys.executable, "-c", DECODE, *paths]))


def fragment_milliseconds(name: str, blur_px: float, shift_only: bool) -> float:
    """The mean over fresh 23/15 fragments, from starts up to half a pixel off."""
    rng = np.random.default_rng(0)
    estimator = estimator_named(name)
    jobs = []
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


def fragments(bench: Bench) -> Iterator[tuple[str, Case]]:
    """On one core. Rotated: by any angle, with four parameters free."""
    with threadpool_limits(1):
        for name in ESTIMATOR_NAMES:
            yield name, {kind: fragment_milliseconds(name, *how) for kind, how in FRAGMENT_KINDS.items()}


def stages(bench: Bench) -> Iterator[tuple[str, Case]]:
    coarse = bench.work / "coarse.json"
    solution = bench.work / "solution.json"
    for pair in every_pair(bench):
        for *words, output in (
            ("coarse", *images(pair), coarse),
            ("fine", coarse, solution),
            ("apply", solution, images(pair)[1], bench.work / "registered.tif"),
            ("report", solution, bench.work / "report.html"),
        ):
            [cost] = in_turns(bench, [*FBMREG, *words, "-o", output, "--overwrite"])
            yield f"{pair.name}: {words[0]}", cost._asdict()


def cube(bench: Bench) -> Iterator[tuple[str, Case]]:
    """`apply` to 242 bands of a strip, beside a rasterio copy of its output."""
    strip = large.write_pair(bench.work / "strip", 256, 3129)
    measure([*FBMREG, "register", *images(strip), "-o", strip / "out"])
    warped = bench.work / "warped.tif"
    for interleave in ("band", "pixel"):
        path = large.write_cube(bench.work / "cube.tif", images(strip)[1], 242, interleave)
        ours = [*FBMREG, "apply", strip / "out/solution.json", path, "-o", warped, "--overwrite"]
        copy = [sys.executable, "-c", COPY, warped, bench.work / "copy.tif"]
        yield interleave, beside(*in_turns(bench, ours, copy))


def emit_scene(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The copy has our output's tiles and compression, and stays in the sensor's geometry."""
    compile_kernels(bench.work)
    reference, scene, truth = emit.write_full_scene(bench.work / "scene", np.random.default_rng(bench.seed))
    fbmreg.coarse(reference, scene, bench.work / "coarse.json")  # which compiles the swath's kernel
    ours = [*FBMREG, "register", reference, scene, "-o", bench.work / "result", "--overwrite"]
    costs = beside(*in_turns(bench, ours, [sys.executable, "-c", COPY_EMIT, scene, bench.work / "copy.tif"]))
    solution = fbmreg.read_solution(bench.work / "result/solution.json")
    error = rms(np.array(solution.to_reference(*centres(solution.moving.grid.box))) - truth)
    yield "1280×1242, with 285 bands", costs | {"error_px": error, "claimed_px": solution.accuracy.model_rms_px}


def batch(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The moving image many times over, on every core."""
    for pair in every_pair(bench):
        reference, moving = images(pair)
        folder = bench.work / "batch"
        folder.mkdir()
        scenes = [folder / f"{number}.tif" for number in range(BATCH)]
        for scene in scenes:
            scene.symlink_to(moving.resolve())
        command = [*FBMREG, "batch", reference, *scenes, "-o", folder / "out"]
        first = measure(command)
        case = first._asdict() | {"core_seconds": first.seconds * Workers().count / BATCH}
        case["rerun_seconds"] = measure(command).seconds
        case["written"] = sum(path.stat().st_size for path in (folder / "out").rglob("*.*")) / BATCH / 1e6
        shutil.rmtree(folder)
        yield pair.name, case


def size(bench: Bench) -> Iterator[tuple[str, Case]]:
    """It needs 4 GB of temporary files."""
    compile_kernels(bench.work)
    sides = [[round(side * factor**0.5) for side in FULL_SCENE] for factor in (10, 1)]
    pairs = [large.write_pair(bench.work / f"{width}×{height}", width, height) for width, height in sides]
    yield "ten times the pixels", beside(*in_turns(bench, *(register(bench, pair) for pair in pairs)))


_named = partial(Part, when="named")
_RELEASES = side_by_side_columns("now", "the last release")
_ERRORS = [Column("error_px", "our error, px", ".3f", "low", floor=0.001), Column("other_error_px", "theirs", ".3f")]
PARTS = [
    Part("speed-release", beside_release, "work", _RELEASES),
    Part("speed-others", beside_others, "work", side_by_side_columns("fbmreg", "the other") + _ERRORS, when="full"),
    Part("speed-assess", assessing, "work", side_by_side_columns("`assess`", "`register`"), when="full"),
    Part("speed-refusals", refusals, "of", side_by_side_columns("a refusal", "a success"), dict, True, "full"),
    Part("speed-compiling", compiling, "threads", [Column("seconds", "compiling, s", ".0f")], when="full"),
    _named("speed-exhaustive", exhaustive, "work", _RELEASES),
    _named("speed-peers", beside_peers, "work", side_by_side_columns("fbmreg", "the peer")),
    _named("speed-jpeg2000", jpeg_2000, "work", side_by_side_columns("`register`", "only decoding them")),
    _named("speed-cube", cube, "stored by", side_by_side_columns("`apply`", "a copy")),
    Part(
        "speed-emit",
        emit_scene,
        "an EMIT scene of",
        [*side_by_side_columns("`register`", "a copy to GeoTIFF"), _ERRORS[0], Column("claimed_px", "claimed", ".3f")],
        when="full",
    ),
    _named("speed-size", size, "work", side_by_side_columns("that", "a full scene")),
    _named("speed-stages", stages, "command", [SECONDS, MEGABYTES]),
    _named("speed-fragments", fragments, "estimator", [Column(kind, f"{kind}, ms", ",.2f") for kind in FRAGMENT_KINDS]),
    _named(
        "speed-threads",
        threads,
        "work",
        [
            Column("gain", "two threads over one", ".1f", "high", noise=0.3),
            Column("cores", "cores busy", ".1f"),
            Column("outcome", "results"),
        ],
    ),
    _named(
        "speed-batch",
        batch,
        "scene",
        [
            Column("core_seconds", "core-seconds a scene", ".1f"),
            MEGABYTES,
            Column("written", "MB written a scene", ".1f", "low"),
            Column("rerun_seconds", "a rerun of all, s", ".1f"),
        ],
    ),
]

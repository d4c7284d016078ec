"""Simulated scenes that are not yet on a map: their true errors beside the claimed ones, and a full one's time."""

import math
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from studies import large
from studies.costs import FBMREG, compile_kernels, measure

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.pixels import Box, Transform, centres, to_index
from fbmreg.geometry.warping.resampling import resample
from fbmreg.io.outputs import geotiff
from fbmreg.io.raster.datasets import open_raster, window_of
from fbmreg.simulation.cameras import Viewpoint, hills
from fbmreg.simulation.scenes import similarity, simulate_scene
from suites.parts import Bench, Case, Cases, Column, Part, in_parallel, rms, solve
from suites.speed import beside, in_turns, side_by_side_columns

GRID = Grid(width=640, height=640, crs="EPSG:32633", transform=(5, 0, 400_000, 0, -5, 5_000_000))
IMAGE = Box(0, 0, 400, 400)
FULL_SIDE = 8000
GDALWARP = [sys.executable, Path(__file__).parents[1] / "studies/gdalwarp.py"]
LIKE_OURS = "-r cubic -multi -wo NUM_THREADS=ALL_CPUS -co TILED=YES -co COMPRESS=DEFLATE -co ZLEVEL=1 -co PREDICTOR=2"


@dataclass(frozen=True)
class Kind:
    """Pixels are 5 m, so at 25° a standard deviation of 40 m in height is one of nearly 4 px."""

    camera: str
    look_deg: tuple[float, float] = (10, 30)
    relief_m: float = 40
    jitter_px: float = 0
    dem_error_m: float = 0  # hills of a few pixels that the DEM lacks, as trees are
    has_dem: bool = True
    is_swapped: bool = False


KINDS = {
    "RPCs": Kind("rpc"),
    "RPCs, in the reference": Kind("rpc", is_swapped=True),
    "RPCs, with jitter of 0.6 px": Kind("rpc", jitter_px=0.6),
    "RPCs, and a DEM that is 2 m off here and there": Kind("rpc", dem_error_m=2),
    "RPCs at 2° to 6°, with no DEM": Kind("rpc", (2, 6), has_dem=False),
    "parallel rays": Kind("parallel"),
    "parallel rays, with jitter of 0.6 px": Kind("parallel", jitter_px=0.6),
    "a frame camera, tilted by up to 10°": Kind("frame", (0, 10)),
    "an orthoimage, with a DEM that it does not need": Kind("parallel", (0, 0)),
}


def write(path: Path, grid: Grid, values: np.ndarray) -> Path:
    with geotiff.create(path, grid, 1, "float32", np.nan, {}) as target:
        target.write(values.astype(np.float32), 1)
    return path


def draw(folder: Path, kind: Kind, rng: np.random.Generator) -> tuple[list[Path], Transform]:
    """The orthoimage, the raw image and the DEM; and where the raw pixels truly lie in the first."""
    heights = hills(GRID.box, kind.relief_m, rng)
    viewpoint = Viewpoint.of(kind.camera, GRID, rng.uniform(*kind.look_deg), rng.uniform(0, 360))
    header = similarity(IMAGE, rng.uniform(0, 360), 1, tuple(GRID.box.middle - IMAGE.middle))
    bias = similarity(IMAGE, rng.normal(0, 0.05), 1 + rng.normal(0, 1e-3), tuple(rng.uniform(-25, 25, 2)))
    periods, phases = rng.uniform(70, 200, 2), rng.uniform(0, 2 * np.pi, 2)

    def truth(pixels: np.ndarray) -> np.ndarray:
        jitter = kind.jitter_px * np.sin(2 * np.pi * pixels[1, ..., None] / periods + phases)
        return viewpoint.ground(header(bias(pixels) + np.moveaxis(jitter, -1, 0)), heights)

    ortho, raw = simulate_scene(GRID.box.shape, truth, rng, moving_shape=IMAGE.shape, pixel=1)
    own = Grid(width=IMAGE.right, height=IMAGE.bottom, rpc=viewpoint.rpc(IMAGE, header, heights))
    if kind.camera != "rpc":
        transform = tuple(header.then(GRID.to_map()).as_affine().ravel())
        own = own.model_copy(update={"rpc": None, "crs": GRID.crs, "transform": transform})
    lacking = Heights(rng.standard_normal((160, 160)), GRID.box, 4).at(centres(GRID.box))
    dem = heights.values + kind.dem_error_m * lacking / lacking.std()
    files = ("ortho.tif", GRID, ortho), ("raw.tif", own, raw), ("dem.tif", GRID, dem)
    return [write(folder / name, grid, values) for name, grid, values in files], truth


def attempt(task: tuple[str, int]) -> Case:
    name, seed = task
    kind = KINDS[name]
    with tempfile.TemporaryDirectory() as folder:
        (*images, dem), truth = draw(Path(folder), kind, np.random.default_rng([seed, list(KINDS).index(name)]))
        solution = solve(*images[:: -1 if kind.is_swapped else 1], dem=[dem] * kind.has_dem)
        if solution is None:
            return {"kind": name, "outcome": "refused"}
        pixels = centres(IMAGE)[:, 1::3, 1::3]
        ends = (pixels, truth(pixels))[:: -1 if kind.is_swapped else 1]
        error = rms(np.array(solution.to_reference(*ends[0])) - ends[1])
    relief = solution.mapping.relief
    outcome = f"{relief.kind if relief else 'no camera'}, {solution.fit.model}"
    return {"kind": name, "outcome": outcome, "error_px": error, "claimed_px": solution.accuracy.model_rms_px}


def simulated(bench: Bench) -> Iterator[tuple[str, Case]]:
    tasks = [(kind, seed) for kind in KINDS for seed in bench.seeds(8, 1)]
    return zip((f"{kind} {seed}" for kind, seed in tasks), in_parallel(attempt, tasks), strict=True)


def summarise(cases: Cases) -> Cases:
    rows = {}
    for kind in KINDS:
        own = [case for case in cases.values() if case["kind"] == kind]
        done = [case for case in own if case["outcome"] != "refused"]
        rows[kind] = {"refused": len(own) - len(done)}
        if done:
            errors, claims = (np.array([case[key] for case in done]) for key in ("error_px", "claimed_px"))
            camera, times = Counter(case["outcome"].partition(",")[0] for case in done).most_common(1)[0]
            rows[kind] |= {"error_px": rms([errors]), "claimed_px": rms([claims]), "worst_ratio": max(errors / claims)}
            rows[kind] |= {"camera": f"{camera} in {times} of {len(done)}"}
    return rows


def write_full_scene(folder: Path, relief_m: float) -> tuple[list[Path], Transform]:
    """As `draw`, at 2 m, 25° off nadir and turned by 11°, over ground whose DEM has pixels of 30 m."""
    side = math.ceil(1.25 * FULL_SIDE)
    pair = large.write_pair(folder, side, side)
    grid = GRID.model_copy(update={"width": side, "height": side, "transform": (2, 0, 400_000, 0, -2, 5_000_000)})
    image = Box(0, 0, FULL_SIDE, FULL_SIDE)
    posts = hills(grid.box, relief_m, np.random.default_rng(0), 15)
    cells = centres(Box.of(np.multiply(posts.values.shape, 5))) / 5
    between = resample(posts.values[None], np.isfinite(posts.values[None]), to_index(cells, Box.of((1, 1))), "cubic")
    heights = replace(posts, values=between[0][0], step=3)
    viewpoint = Viewpoint.of("rpc", grid, 25, 130)
    header = similarity(image, 11, 1, tuple(grid.box.middle - image.middle))

    def truth(pixels: np.ndarray) -> np.ndarray:
        return viewpoint.ground(header(similarity(image, 0.003, 1, (14.3, -9.6))(pixels)), heights)

    own = Grid(width=FULL_SIDE, height=FULL_SIDE, rpc=viewpoint.rpc(image, header, heights))
    paths = [pair / "reference.tif", folder / "raw.tif", folder / "dem.tif"]
    with rasterio.open(paths[0], "r+") as reference:
        reference.crs, reference.transform = grid.crs, rasterio.Affine(*grid.transform)
    with open_raster(str(pair / "moving.tif")) as later, geotiff.create(paths[1], own, 1, "uint16", 0, {}) as target:
        for box in image.tiles(512, 512):
            ground = truth(centres(box)) - np.reshape(large.SHIFT, (2, 1, 1))
            part = Box.around(ground, 4).within(later.grid.box)
            target.write(resample(*later.read([1], part), to_index(ground, part), "lanczos")[0], window=window_of(box))
    write(paths[2], grid.part(Box.of(posts.values.shape), 15), posts.values)
    return paths, truth


def full_scenes(bench: Bench) -> Iterator[tuple[str, Case]]:
    """GDAL's time grows with the ground's roughness, as it must work out more pixels exactly."""
    compile_kernels(bench.work)
    for name, relief_m in (("mountains, with a median slope of 22°", 250), ("hills, of 4°", 40)):
        with tempfile.TemporaryDirectory(dir=bench.work) as folder:
            yield name, beside_gdal(replace(bench, work=Path(folder)), relief_m)


def beside_gdal(bench: Bench, relief_m: float) -> Case:
    """GDAL warps onto the grid that we write, with the same kernel and compression, and on every core."""
    (reference, raw, dem), truth = write_full_scene(bench.work / "scene", relief_m)
    ours = [*FBMREG, "register", reference, raw, "--dem", dem, "-o"]
    measure([*ours, bench.work / "first"])
    with rasterio.open(bench.work / "first/registered.tif") as like:
        onto = ["-t_srs", like.crs, "-te", *like.bounds, "-ts", like.width, like.height, "-overwrite"]
    through = ["-rpc", "-to", f"RPC_DEM={dem}", "-et", 0.01, *LIKE_OURS.split(), "-co", "NUM_THREADS=ALL_CPUS"]
    theirs = [*GDALWARP, *through, *onto, raw, bench.work / "gdal.tif"]
    solution = fbmreg.read_solution(bench.work / "first/solution.json")
    pixels = centres(solution.moving.grid.box)[:, ::37, ::37]
    error = {"error_px": rms(np.array(solution.to_reference(*pixels)) - truth(pixels))}
    costs = beside(*in_turns(bench, [*ours, bench.work / "out"], theirs))
    return costs | error | {"claimed_px": solution.accuracy.model_rms_px}


ERRORS = Column("error_px", "true error, px", ".3f", "low"), Column("claimed_px", "claimed", ".3f")
OUTCOMES = Column("worst_ratio", "worst ratio", ".1f", "low"), Column("refused", "refused", "d", "low", noise=0)
PARTS = [
    Part("cameras-simulated", simulated, "scenes", (*ERRORS, *OUTCOMES, Column("camera", "camera")), summarise),
    Part(
        "cameras-speed",
        full_scenes,
        "8000×8000 over",
        (*side_by_side_columns("register and orthorectify", "GDAL's warp alone"), *ERRORS),
        when="full",
    ),
]

"""`fbmreg track` over many dates: its errors on known motion, its removal of stripes, and how its cost grows.

The ground is simulated, and every date's header is off by about 1.5 px on each axis. No mask of still ground is given.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from scipy import ndimage
from studies.costs import FBMREG, Cost, compile_kernels, measure
from studies.releases import LAST_RELEASE, Release

from fbmreg.geometry.pixels import Box, Transform, along, centres
from fbmreg.simulation.motion import came_from, glacier, landslide, striped
from fbmreg.simulation.scenes import similarity
from fbmreg.simulation.series import simulate_series
from fbmreg.workflows.simulate import write_images
from suites.parts import Bench, Case, Column, Part, rms
from suites.speed import MEGABYTES, SECONDS, beside, full_scene, images, in_turns, side_by_side_columns
from suites.tracking import MARGIN_PX, ZONES

BOX = Box(0, 0, 384, 384)
RIM_PX = 32
TONGUE = glacier(BOX, 1, 80, -25)
SLIDE = landslide((230, 160), 70, (0.5, -0.3))
STRIPES_PX = 0.25


class Scenario(NamedTuple):
    dates: int
    moved: Callable[[float, np.ndarray], np.ndarray]  # from the share of the time, and reference pixels
    correlation: float = 0.95
    forgets: bool = False
    is_cloudy: bool = False
    track_deg: float | None = None  # of the stripes


def round_a_bend(time: float, points: np.ndarray) -> np.ndarray:
    """Ground that circles the middle by up to 15 px, so that it leaves its cell and changes its direction."""
    offsets = points - along(BOX.middle, points)
    angle = 0.4 * time * np.maximum(1 - (np.hypot(*offsets) / 130) ** 2, 0) ** 2
    turned = (offsets[0] + 1j * offsets[1]) * np.exp(1j * angle)
    return np.array([turned.real, turned.imag]) - offsets


SCENARIOS = {
    "a creep of 0.3 px, 12 dates": Scenario(12, lambda time, at: 0.3 * time * TONGUE(at)),
    "a surge of 12 px on a changing surface, 10 dates": Scenario(
        10, lambda time, at: 12 * time**2 * (3 - 2 * time) * TONGUE(at), 0.8, forgets=True
    ),
    "15 px round a bend, 8 dates": Scenario(8, round_a_bend, 0.9, forgets=True),
    "5 px under cloud, 8 dates": Scenario(8, lambda time, at: 5 * time * TONGUE(at), is_cloudy=True),
    "a slide of 0.6 px under stripes, 6 dates": Scenario(6, lambda time, at: time * SLIDE(at), track_deg=-12),
}


def write_series(folder: Path, scenario: Scenario, seed: int, box: Box = BOX) -> list[Path]:
    """Every sixteen days. Under cloud, a third of every other date is hidden."""
    rng = np.random.default_rng(seed)
    truths = []
    for time in np.linspace(0, 1, scenario.dates):
        error: Transform = similarity(box, shift=rng.normal(0, 1.5, 2) * bool(time))
        if time and scenario.track_deg is not None:
            error = striped(error, box, scenario.track_deg, rng, STRIPES_PX)
        truths.append(came_from(lambda at, time=time: scenario.moved(time, at), error))
    folder.mkdir()
    paths = [folder / f"{date(2020, 1, 1) + timedelta(16 * number):%Y%m%d}.tif" for number in range(scenario.dates)]
    images = simulate_series(box.shape, truths, rng, correlation=scenario.correlation, forgets=scenario.forgets)
    for number, (path, image) in enumerate(zip(paths, images, strict=True)):
        if scenario.is_cloudy and number % 2:
            haze, tops = (ndimage.gaussian_filter(rng.standard_normal(box.shape), width) for width in (25, 2))
            image = np.where(haze > np.quantile(haze, 2 / 3), 12_000 + 3000 * tops, image)
        write_images([path], [image])
    return paths


def track(paths: Sequence[Path], *options: object) -> Cost:
    return measure([*FBMREG, "track", *paths, "-o", paths[0].parent / "out", *options])


def scored(names: Sequence[str], reference: Path, flow: Transform) -> Iterator[tuple[str, Case]]:
    """By zone. `names` are one raster whose first four bands are a displacement and its errors, or four of a cube."""
    bands = []
    for name in names:
        with rasterio.open(name) as out, rasterio.open(reference) as image:
            positions = np.array(~image.transform @ out.transform @ centres(Box.of(out.shape)))
            bands += [*out.read([1, 2, 3, 4] if len(names) == 1 else [out.count]) / image.res[0]]
    misses = np.array([bands[0], -bands[1]]) - flow(positions)
    squares = np.sum((misses / bands[2:]) ** 2, 0)
    moves = np.hypot(*flow(centres(BOX))) > 1e-6
    still, moving = (ndimage.distance_transform_edt(side) > MARGIN_PX for side in (~moves, moves))
    for zone, pixels in zip(ZONES, (still, moving, ~still & ~moving), strict=True):
        found = pixels[*positions[::-1].astype(int)] & BOX.grown(-RIM_PX).holds(positions) & np.isfinite(squares)
        yield zone, {"error_px": rms(misses[:, found]), "in_ellipses": np.mean(squares[found] < 5.99)}


def by_zone(zones: Iterator[tuple[str, Case]]) -> Case:
    return {f"{zone}_{key}": value for zone, case in zones for key, value in case.items()}


def known_motion(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The displacement at the last date."""
    for number, (name, scenario) in enumerate(SCENARIOS.items()):
        paths = write_series(bench.work / str(number), scenario, bench.seed)
        track(paths, *["--remove-stripes"] * (scenario.track_deg is not None))
        cube = [f"netcdf:{paths[0].parent}/out/series.nc:{each}" for each in ("east", "north", "std_east", "std_north")]
        yield bench.seeded(name), by_zone(scored(cube, paths[0], lambda at, moved=scenario.moved: moved(1, at)))


def stripes(bench: Bench) -> Iterator[tuple[str, Case]]:
    scenario = Scenario(2, lambda time, at: time * SLIDE(at), track_deg=11)
    paths = write_series(bench.work / "pair", scenario, bench.seed)
    for name, options in (("stripes left in", []), ("`--remove-stripes`", ["--remove-stripes"])):
        track(paths, "--overwrite", *options)
        yield bench.seeded(name), by_zone(scored([str(paths[0].parent / "out/displacement.tif")], paths[0], SLIDE))


def cost(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Both long series move 4 px in all, as a pair that moves farther takes longer. Memory is the largest process's."""
    compile_kernels(bench.work, "--glacier")
    for count in (20, 40):
        scenario = Scenario(count + 1, lambda time, at: 4 * time * TONGUE(at))
        paths = write_series(bench.work / str(count), scenario, bench.seed)
        yield f"{count} dates of 384×384", track(paths[:-1])._asdict()
    yield "a 41st date added to those", track(paths)._asdict()
    for side in (1000, 2000):
        box = Box(0, 0, side, side)
        flow = glacier(box, 3, side / 6, -25)
        paths = write_series(bench.work / str(side), Scenario(3, lambda time, at, flow=flow: time * flow(at)), 0, box)
        yield f"a pair of {side}×{side}", track(paths[:2])._asdict()
        yield f"3 dates of {side}×{side}", track(paths, "--overwrite")._asdict()


def beside_release(bench: Bench) -> Iterator[tuple[str, Case]]:
    releases = [Release.of(commit, bench.work) for commit in (None, LAST_RELEASE)]
    for release in releases:
        measure(release.command("demo", "--glacier", "-o", bench.work / "demo", "--overwrite"))
    creeping = Scenario(20, lambda time, at: 4 * time * TONGUE(at))
    inputs = {
        "a still scene of 7936×8064, at `--step 16`": [*images(full_scene(bench)), "--step", 16],
        "20 dates of 384×384": write_series(bench.work / "dates", creeping, bench.seed),
    }
    for name, words in inputs.items():
        commands = [each.command("track", *words, "-o", bench.work / "out") for each in releases]
        yield name, beside(*in_turns(bench, *commands))


_ERRORS = [
    *(Column(f"{zone}_error_px", f"{zone}: RMS error, px", ".3f", "low") for zone in ZONES),
    *(Column(f"{zone}_in_ellipses", f"{zone}: in 95% ellipses", ".0%", 0.95, noise=0.02) for zone in ZONES),
]
PARTS = [
    Part("series-known", known_motion, "motion", _ERRORS, when="full"),
    Part("series-stripes", stripes, "a pair", _ERRORS),
    Part("series-cost", cost, "series", [SECONDS, MEGABYTES], when="named"),
    Part("series-release", beside_release, "`track` on", side_by_side_columns("now", "the last release"), when="named"),
]

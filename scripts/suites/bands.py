"""Files of several bands: whether each band lies where it is said to, and what matching them together gains."""

from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from rasterio.windows import Window

import fbmreg
from fbmreg.fitting.calibration import robust_std
from fbmreg.geometry.pixels import Box, Transform, along, centres
from fbmreg.simulation.cubes import blend, simulate_cubes
from fbmreg.simulation.scenes import similarity
from suites.parts import UNSEEN_SEEDS, Bench, Case, Cases, Column, Part, count, in_parallel, rms, solve

BOX = Box(0, 0, 320, 320)
KINDS = (
    "6 unlike bands that lie on each other",
    "6 bands up to 0.3 px apart",
    "40 bands in two spectrometers, with keystone",
    "4 bands with a lens each",
    "4 bands under drifting cloud",
)
NANJING = "nanjing/LT51200382000124BJC00_Nanjing", "nanjing/LT51200382002193BJC00_Nanjing"
RED, SHORT_WAVE = 3, 5
TILE = 200


def lens(rng: np.random.Generator) -> Transform:
    """About 15 px off, turned and scaled a little, with about a pixel of distortion in the corners."""
    linear, radial = similarity(BOX, rng.normal(0, 0.3), rng.normal(1, 0.003), rng.normal(0, 10, 2)), rng.normal(0, 0.4)

    def distorted(pixels: np.ndarray) -> np.ndarray:
        unit = pixels / along(BOX.middle, pixels) - 1
        return linear(pixels) + radial * unit * np.sum(unit**2, 0)

    return distorted


def drawn(kind: int, rng: np.random.Generator) -> tuple[list[Transform], np.ndarray, np.ndarray]:
    """Each band's true mapping, the reference's bands, and the moving image's."""
    start, apart, cloud = rng.uniform(-3, 3, 2), rng.uniform(-1, 1, 2), None
    mixtures = np.array([1, 0, 0]) + rng.uniform(-1, 1, (6, 3)) * [0.3, 1, 1]
    truths: list[Transform] = [similarity(BOX, shift=start + (kind == 1) * rng.uniform(-0.1, 0.1, 2)) for _ in mixtures]
    if kind == 2:
        mixtures = blend(40, 3) + 0.3
        truths = [similarity(BOX, 0, 1 + band % 20 / 20_000, start + apart * (band >= 20)) for band in range(40)]
    elif kind == 3:
        mixtures, truths = mixtures[:4], [truths[0], *(lens(rng) for _ in range(3))]
    elif kind == 4:
        mixtures, truths = mixtures[:4], truths[:4]
        cloud = 0.6, [similarity(BOX, shift=start + band * apart) for band in range(4)]
    return truths, *simulate_cubes(BOX.shape, truths, mixtures, rng, cloud=cloud)


def one_cube(task: tuple[int, int]) -> Case:
    kind = task[0]
    truths, reference, moving = drawn(kind, np.random.default_rng(task))
    solution = solve(reference[:1].astype(np.float32), moving.astype(np.float32))
    if solution is None:
        return {"kind": KINDS[kind], "outcome": "refused"}
    pixels = centres(BOX.grown(-30))[:, ::4, ::4]
    errors = [rms(solution.to_reference(*pixels, band=at) - truth(pixels)) for at, truth in enumerate(truths, 1)]
    claims = [band.rms_px for band in solution.mapping.bands or ()] or solution.accuracy.model_rms_px
    case = {"kind": KINDS[kind], "outcome": "registered", "apart": solution.band_check.apart / len(truths)}
    ratio = np.max(np.divide(errors, claims))
    return case | {"error_px": max(errors), "claimed_px": solution.accuracy.model_rms_px, "ratio": ratio}


def simulated(bench: Bench) -> Iterator[tuple[str, Case]]:
    tasks = list(product(range(len(KINDS)), (UNSEEN_SEEDS + seed for seed in bench.seeds(12, 1))))
    yield from zip((f"{KINDS[kind]}, {seed}" for kind, seed in tasks), in_parallel(one_cube, tasks), strict=True)


def by_kind(cases: Cases) -> Cases:
    rows = {}
    for kind in KINDS:
        own = [each for each in cases.values() if each["kind"] == kind]
        if done := [each for each in own if each["outcome"] == "registered"]:
            rows[kind] = {key: rms([[each[key] for each in done]]) for key in ("error_px", "claimed_px")}
            rows[kind] |= {"refused": len(own) - len(done), "ratio": max(each["ratio"] for each in done)}
            rows[kind]["apart"] = np.mean([each["apart"] for each in done])
    return rows


def scatter_px(solution: fbmreg.Solution) -> float:
    """Of the tie points about the mapping, along one axis."""
    matched = [each for each in solution.tiepoints if each.status in ("inlier", "outlier")]
    return rms([robust_std(np.array([[each.residual_col, each.residual_row] for each in matched]), 0)])


def tiles_of(path: Path, folder: Path) -> Iterator[tuple[Path, np.ndarray]]:
    """Each square of a raster as a file, with its corner."""
    with rasterio.open(path) as source:
        for box in Box.of(source.shape).tiles(TILE, TILE):
            window, tile = Window(box.left, box.top, TILE, TILE), folder / f"{box.left}-{box.top}.tif"
            grid = {"width": TILE, "height": TILE, "crs": source.crs, "transform": source.window_transform(window)}
            with rasterio.open(tile, "w", count=source.count, dtype=source.dtypes[0], **grid) as target:
                target.write(source.read(window=window))
                for band in source.indexes:
                    target.update_tags(band, **source.tags(band))
            yield tile, box.corner


def real_dates(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The whole pair; and its tiles by themselves, each held against the whole."""
    reference, moving = (bench.imagery / name for name in NANJING)
    tiles, pixels = list(tiles_of(moving, bench.work)), centres(Box(0, 0, TILE, TILE))[:, ::10, ::10]
    for name, band in {"red": RED, "short-wave infrared, the best one": SHORT_WAVE, "all six": None}.items():
        bands = {"bidx": band, "ref_bidx": band, "each_band": False, "threads": None}
        whole = solve(reference, moving, model="affine", **bands)
        parts = [(solve(reference, tile, **bands), corner) for tile, corner in tiles]
        misses = [
            np.subtract(part.to_reference(*pixels), whole.to_reference(*(pixels + along(corner, pixels))))
            for part, corner in parts
        ]
        with TemporaryDirectory() as folder:
            tracked = fbmreg.track(reference, moving, folder, **bands)
        case = {"scatter_px": scatter_px(whole), "tile_px": rms(np.stack(misses, -1))}
        case["claimed_px"] = rms([[part.accuracy.still_rms_px for part, _ in parts]])
        yield name, case | {"still_m": tracked.motion.still.median_length}


def loops(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Each `--pair` is a folder with three or more dates of one place, as GeoTIFFs with the same bands."""
    for folder in bench.pairs:
        dates = sorted(folder.glob("*.tif"))
        with rasterio.open(dates[0]) as first:
            numbers, pixels = first.indexes, Box.of(first.shape).grown(-10).lattice(9)
        for name, bands in {"one band, each in turn": numbers, "all bands": [None]}.items():
            closures, claims = [], []
            for band, (first, second, third) in product(bands, combinations(dates, 3)):
                ends = (second, first), (third, second), (first, third)
                solutions, found = [solve(*each, bidx=band, ref_bidx=band, threads=None) for each in ends], pixels
                for each in solutions:
                    found = np.array(each.to_reference(*found))
                closures.append(rms(found - pixels))
                claims.append(np.linalg.norm([each.accuracy.still_rms_px for each in solutions]))
            case = {"closure_px": rms([closures]), "claimed_px": rms([claims])}
            yield f"{folder.name}, {name}", case | {"ratio": np.max(np.divide(closures, claims))}


PARTS = [
    Part(
        "bands-simulated",
        simulated,
        "cubes",
        [
            count("refused", "low"),
            Column("apart", "bands given their own mapping", ".0%"),
            Column("error_px", "true error of the worst band, px", ".3f", "low", floor=0.002),
            Column("claimed_px", "claimed, px", ".3f"),
            Column("ratio", "largest true error of any band, over its claim", ".1f", "low", floor=0.1),
        ],
        by_kind,
    ),
    Part(
        "bands-real",
        real_dates,
        "bands",
        [
            Column("scatter_px", "scatter of a tie point, px", ".3f", "low"),
            Column("tile_px", "a tile's mapping from the whole's, px", ".3f", "low", floor=0.003),
            Column("claimed_px", "claimed, px", ".3f"),
            Column("still_m", "`track`: median displacement of still ground, m", ".2f", "low"),
        ],
        needs_imagery=True,
        when="full",
    ),
    Part(
        "bands-loops",
        loops,
        "dates and bands",
        [
            Column("closure_px", "a loop fails to close by, px", ".3f", "low"),
            Column("claimed_px", "its claims allow, px", ".3f"),
            Column("ratio", "largest ratio", ".1f", "low"),
        ],
        when="named",
    ),
]

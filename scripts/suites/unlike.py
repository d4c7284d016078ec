"""Unlike sensors: labelled pairs, simulated sensors with a known truth, and real radar and heights."""

import itertools
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import rasterio
import scipy.io
from studies.crops import PLACES, crop, draw_box, load
from studies.sensors import SENSORS

from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.band import Reading
from fbmreg.io.raster.datasets import open_raster
from fbmreg.simulation.scenes import similarity
from suites.parts import Bench, Case, Cases, Column, Part, count, in_parallel, rms, solve

KINDS = {
    "SO": "radar",
    "IO": "infrared",
    "DO": "depth",
    "MO": "map",
    "DN": "night",
    "CS": "another season",
    "OO": "optical",
}
OUTCOMES = ("right", "rough", "refused", "wrong")
MAX_ERROR_PX = 2
RIGHT_PX = 1  # beyond what a homography through the landmarks themselves leaves
WRONG_PX = 3
SIDE = 420


def judge_labelled(is_warped: bool, seed: int, path: Path) -> Case:
    data = scipy.io.loadmat(path, simplify_cells=True)
    theirs, ours = (data["Landmarks"][key].T.astype(float) - 0.5 for key in ("LMfix", "LMmov"))
    reference, moving = (np.moveaxis(np.atleast_3d(data[key]), 2, 0) for key in ("I_fix", "I_move"))
    floor = rms(cv2.perspectiveTransform(ours.T[None], cv2.findHomography(ours.T, theirs.T)[0])[0].T - theirs)
    if is_warped:
        rng = np.random.default_rng([letter + seed for letter in path.stem.encode()])
        box = Box.of(moving.shape)
        scale = 2 ** rng.uniform(-0.6, 0.6)
        frame = Box.of(tuple(round(side / scale) for side in box.shape))
        warp = similarity(frame, rng.uniform(-180, 180), scale, box.middle - frame.middle)
        moving, ours = crop(moving[0].astype(float), frame, warp), warp.inverse(ours)
    if (solution := solve(reference, moving, max_error=MAX_ERROR_PX)) is None:
        return {"outcome": "refused"}
    miss = rms(np.array(solution.to_reference(*ours)) - theirs)
    return {
        "outcome": "right" if miss <= floor + RIGHT_PX else "wrong" if miss > floor + WRONG_PX else "rough",
        "miss_px": miss,
        "floor_px": floor,
        "claimed_px": solution.accuracy.model_rms_px,
        "estimator": solution.fit.estimator,
    }


def labelled(is_warped: bool, bench: Bench) -> Iterator[tuple[str, Case]]:
    """The pairs of Jiang, Ma, Xiao, Shao and Guo (2021): as they come, or rotated and scaled at random."""
    paths = sorted(bench.imagery.glob("multimodal/*.mat"))[:: 6 if bench.is_quick else 1]
    names = [bench.seeded(path.stem) if is_warped else path.stem for path in paths]
    return zip(names, in_parallel(partial(judge_labelled, is_warped, bench.seed), paths), strict=True)


def by_kind(cases: Cases) -> Cases:
    rows = {}
    for prefix, kind in (KINDS | {"": "all"}).items():
        if outcomes := Counter(case["outcome"] for name, case in cases.items() if name.startswith(prefix)):
            rows[kind] = {"pairs": outcomes.total()} | {word: outcomes[word] for word in OUTCOMES}
    return rows


def judge_simulated(imagery: Path, task: tuple[str, int]) -> Case:
    """The other sensor sees another band of the same scene, so that the two share only a part of their edges."""
    sensor, seed = task
    rng = np.random.default_rng(seed)
    frame = Box(0, 0, SIDE, SIDE)
    bands = (PLACES["zion"], PLACES["nanjing"][:3], PLACES["nanjing"][3:])[seed % 3]
    first, second = (load(imagery, *bands[which]) for which in rng.choice(3, 2, replace=False))
    box = draw_box(first, frame.shape, rng)
    truth = similarity(frame, rng.uniform(-180, 180), 2 ** rng.uniform(-0.3, 0.3), rng.uniform(-40, 40, 2))
    seen = crop(second, box, truth)
    moving = np.where(np.isnan(seen), np.nan, SENSORS[sensor](seen, rng))
    if (solution := solve(first[box.slices_in(Box.of(first.shape))], moving, max_error=MAX_ERROR_PX)) is None:
        return {"outcome": "refused"}
    points = frame.lattice(30).reshape(2, -1)
    points = points[:, frame.holds(truth(points))]
    return {
        "outcome": "registered",
        "error_px": rms(np.array(solution.to_reference(*points)) - truth(points)),
        "claimed_px": solution.accuracy.model_rms_px,
        "estimator": solution.fit.estimator,
    }


def simulated(bench: Bench) -> Iterator[tuple[str, Case]]:
    tasks = list(itertools.product(SENSORS, bench.seeds(18, 2)))
    names = (f"{sensor} {seed}" for sensor, seed in tasks)
    return zip(names, in_parallel(partial(judge_simulated, bench.imagery), tasks), strict=True)


def by_sensor(cases: Cases) -> Cases:
    rows = {}
    for sensor in SENSORS:
        tried = [case for name, case in cases.items() if name.startswith(sensor)]
        found = [case for case in tried if case["outcome"] == "registered"]
        rows[sensor] = {"pairs": len(tried), "registered": len(found)}
        if found:
            errors = np.array([case["error_px"] for case in found])
            ratios = errors / [case["claimed_px"] for case in found]
            rows[sensor] |= {"median_px": np.median(errors), "worst_px": errors.max()}
            rows[sensor] |= {"ratio": rms([ratios]), "worst_ratio": ratios.max()}
    return rows


def radar(bench: Bench) -> Iterator[tuple[str, Case]]:
    """The truth is not known, but every pair of a polarisation and an optical band must give the same answer."""
    paths = bench.imagery / "spain/sentinel2_b4_b8_b11.tif", bench.imagery / "spain/sentinel1_vv_vh_db.tif"
    points = Box(0, 0, 512, 512).lattice(9).reshape(2, -1)
    solutions = {
        f"{polarisation} on {band}": solve(*paths, None, ref_bidx=ref_bidx, bidx=bidx, max_error=MAX_ERROR_PX)
        for ref_bidx, band in enumerate(("B4", "B8", "B11"), 1)
        for bidx, polarisation in enumerate(("VV", "VH"), 1)
    }
    for name, solution in solutions.items():
        if solution is None:
            yield name, {"outcome": "refused"}
            continue
        claimed_px = solution.accuracy.model_rms_px
        ratios = [
            rms(np.subtract(solution.to_reference(*points), other.to_reference(*points)))
            / np.hypot(claimed_px, other.accuracy.model_rms_px)
            for other in solutions.values()
            if other and other is not solution
        ]
        shift_px = np.hypot(*solution.header_error.shift_px)
        yield name, {"outcome": "registered", "shift_px": shift_px, "claimed_px": claimed_px, "ratio": rms([ratios])}


def heights(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Landsat onto SRTM. The two have an offset of their own, so a shift in the header is held against none."""
    dem = bench.imagery / "zion/srtm.tif"
    points = Box(200, 200, 900, 1200).lattice(9).reshape(2, -1)
    for band in (2, 4, 5):
        path = bench.imagery / f"zion/landsat_b{band}.tif"
        if (plain := solve(dem, path, None)) is None:
            yield str(band), {"outcome": "refused"}
            continue
        case = {"outcome": "registered", "claimed_px": plain.accuracy.model_rms_px}
        pixel_size = plain.mapping.build().pixel_size(points.mean(1))
        for key, shift in {"near_px": (3.4, -1.7), "far_px": (-41.3, 72.6)}.items():
            moved = bench.work / "moved.tif"
            with rasterio.open(path) as source:
                profile = source.profile | {"transform": source.transform @ rasterio.Affine.translation(*shift)}
                with rasterio.open(moved, "w", **profile) as target:
                    target.write(source.read())
            if solution := solve(dem, moved, None):
                case[key] = rms(np.subtract(solution.to_reference(*points), plain.to_reference(*points))) / pixel_size
        yield str(band), case


def kinds(bench: Bench) -> Iterator[tuple[str, Case]]:
    """What the first band of each raster is taken for."""
    for path in sorted(bench.imagery.glob("*/*")):
        if path.suffix.lower() in (".tif", ".jp2", ".png", "") and path.is_file():
            with open_raster(str(path)) as raster:
                yield str(path.relative_to(bench.imagery)), {"outcome": Reading.of(raster, 1, None).kind}


def not_plain(cases: Cases) -> Cases:
    return {name: case for name, case in cases.items() if case["outcome"] != "plain"}


_real = partial(Part, needs_imagery=True)
_COUNTS = (count("pairs"), count("right", "high"), count("rough"), count("refused"), count("wrong", "low"))
PARTS = [
    _real("unlike-labelled", partial(labelled, False), "against optical", _COUNTS, by_kind),
    _real("unlike-warped", partial(labelled, True), "against optical", _COUNTS, by_kind, when="full"),
    _real(
        "unlike-simulated",
        simulated,
        "simulated",
        [
            count("pairs"),
            count("registered", "high"),
            Column("median_px", "median error, px", ".2f", "low"),
            Column("worst_px", "worst, px", ".2f", "low"),
            Column("ratio", "true over claimed error: RMS", ".2f", 1.0),
            Column("worst_ratio", "worst", ".1f", "low"),
        ],
        by_sensor,
    ),
    _real(
        "unlike-radar",
        radar,
        "pairing",
        [
            Column("claimed_px", "claim, px", ".2f", "low"),
            Column("shift_px", "from the header's place, px", ".2f"),
            Column("ratio", "from the other pairings, over the combined claims", ".2f", "low"),
        ],
        when="full",
    ),
    _real(
        "unlike-heights",
        heights,
        "Landsat band",
        [
            Column("claimed_px", "claim, SRTM px", ".2f", "low"),
            Column("near_px", "error of a shift of 4 px", ".3f", "low", floor=0.002),
            Column("far_px", "error of a shift of 84 px", ".3f", "low", floor=0.002),
        ],
        when="full",
    ),
    _real("unlike-kinds", kinds, "raster", [Column("outcome", "taken for")], not_plain, when="full"),
]

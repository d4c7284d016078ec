"""Measure registration between unlike sensors.

IMAGERY is the folder of real scenes. PARTS may be any of: labelled, simulated, radar, heights, kinds.
"""

import itertools
import logging
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import click
import cv2
import numpy as np
import rasterio
import scipy.io
from stress import PLACES, crop, draw_box, load
from studies.sensors import SENSORS

import fbmreg
from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.band import Reading
from fbmreg.io.raster.datasets import open_raster
from fbmreg.simulation.scenes import similarity

KINDS = {"SO": "radar", "IO": "infrared", "DO": "depth", "MO": "map", "DN": "night", "CS": "season", "OO": "optical"}
MAX_ERROR_PX = 2
RIGHT_PX, WRONG_PX = 1, 3  # beyond what a homography through the landmarks themselves leaves
SIDE = 420


def rms(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, 0))))


def solve(reference: object, moving: object, **settings: object) -> fbmreg.Solution | None:
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        try:
            start = fbmreg.coarse(reference, moving, Path(folder, "coarse.json"), threads=1, **settings)
            return fbmreg.fine(start, Path(folder, "solution.json"), threads=1)
        except fbmreg.RegistrationError:
            return None


def in_parallel(work: partial, tasks: list) -> list:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(work, tasks))


def judge_labelled(is_warped: bool, path: Path) -> tuple[str, str]:
    data = scipy.io.loadmat(path, simplify_cells=True)
    theirs, ours = (data["Landmarks"][key].T.astype(float) - 0.5 for key in ("LMfix", "LMmov"))
    reference, moving = (np.moveaxis(np.atleast_3d(data[key]), 2, 0) for key in ("I_fix", "I_move"))
    floor = rms(cv2.perspectiveTransform(ours.T[None], cv2.findHomography(ours.T, theirs.T)[0])[0].T - theirs)
    if is_warped:
        rng, box = np.random.default_rng(list(path.stem.encode())), Box.of(moving.shape)
        scale = 2 ** rng.uniform(-0.6, 0.6)
        frame = Box.of(tuple(round(side / scale) for side in box.shape))
        warp = similarity(frame, rng.uniform(-180, 180), scale, box.middle - frame.middle)
        moving, ours = crop(moving[0].astype(float), frame, warp), warp.inverse(ours)
    if (solution := solve(reference, moving, max_error=MAX_ERROR_PX)) is None:
        return "refused", ""
    miss = rms(np.array(solution.to_reference(*ours)) - theirs)
    word = "right" if miss <= floor + RIGHT_PX else "wrong" if miss > floor + WRONG_PX else "rough"
    claim = f"claimed {solution.accuracy.model_rms_px:.2f} by {solution.fit.estimator}"
    return word, f"{miss:.1f} px where the labels leave {floor:.1f}; {claim}"


def labelled(imagery: Path) -> None:
    """The pairs of Jiang, Ma, Xiao, Shao and Guo (2021): as they come, and then rotated and scaled at random."""
    paths = sorted(imagery.glob("multimodal/*.mat"))
    for is_warped in (False, True):
        print("rotated and scaled" if is_warped else "as they come")
        counts = defaultdict(Counter)
        for path, (word, figures) in zip(paths, in_parallel(partial(judge_labelled, is_warped), paths), strict=True):
            print(f"  {path.stem} {word:8} {figures}")
            for kind in (KINDS[path.stem[:2]], "all"):
                counts[kind][word] += 1
        for kind in (*KINDS.values(), "all"):
            print(
                f"  {kind:9}",
                ", ".join(f"{counts[kind][word]} {word}" for word in ("right", "rough", "refused", "wrong")),
            )


def judge_simulated(imagery: Path, sensor: str, seed: int) -> tuple[float, float, str] | None:
    """The other sensor sees another band of the same scene, so that the two share only a part of their edges."""
    rng, frame = np.random.default_rng(seed), Box(0, 0, SIDE, SIDE)
    bands = (PLACES["zion"], PLACES["nanjing"][:3], PLACES["nanjing"][3:])[seed % 3]
    first, second = (load(imagery, *bands[which]) for which in rng.choice(3, 2, replace=False))
    box = draw_box(first, frame.shape, rng)
    truth = similarity(frame, rng.uniform(-180, 180), 2 ** rng.uniform(-0.3, 0.3), rng.uniform(-40, 40, 2))
    seen = crop(second, box, truth)
    moving = np.where(np.isnan(seen), np.nan, SENSORS[sensor](seen, rng))
    if (solution := solve(first[box.slices_in(Box.of(first.shape))], moving, max_error=MAX_ERROR_PX)) is None:
        return None
    points = frame.lattice(30).reshape(2, -1)
    points = points[:, frame.holds(truth(points))]
    error = rms(np.array(solution.to_reference(*points)) - truth(points))
    return error, solution.accuracy.model_rms_px, solution.fit.estimator


def simulated(imagery: Path, runs: int = 18) -> None:
    """True against claimed errors, where the other sensor is simulated."""
    for sensor in SENSORS:
        found = list(filter(None, in_parallel(partial(judge_simulated, imagery, sensor), list(range(runs)))))
        errors, claims, estimators = zip(*found, strict=True)
        ratios = np.divide(errors, claims)
        print(
            f"  {sensor:8} {len(found)} of {runs} register, {estimators.count('edges')} by edges; median error "
            f"{np.median(errors):.2f} px, worst {max(errors):.2f}; true over claimed {rms(ratios[None]):.2f} RMS, "
            f"worst {ratios.max():.2f}"
        )


def radar(imagery: Path) -> None:
    """The truth is not known, but every pair of a polarisation and an optical band must give the same answer."""
    paths = imagery / "spain/sentinel2_b4_b8_b11.tif", imagery / "spain/sentinel1_vv_vh_db.tif"
    points, found = Box(0, 0, 512, 512).lattice(9).reshape(2, -1), []
    for ref_bidx, bidx in itertools.product((1, 2, 3), (1, 2)):
        if solution := solve(*paths, ref_bidx=ref_bidx, bidx=bidx, max_error=MAX_ERROR_PX):
            found.append((np.array(solution.to_reference(*points)), solution.accuracy.model_rms_px))
            shift = np.round(solution.header_error.shift_px, 2)
            print(f"  band {bidx} on {ref_bidx}: {shift}, claimed {found[-1][1]} by {solution.fit.estimator}")
    ratios = [rms(one[0] - other[0]) / np.hypot(one[1], other[1]) for one, other in itertools.combinations(found, 2)]
    print(f"  {len(found)} of 6 register; they differ by {rms(np.array([ratios])):.2f} of their combined claims")


def heights(imagery: Path) -> None:
    """Landsat onto SRTM. The two have an offset of their own, so a shift in the header is held against none."""
    dem, points = imagery / "zion/srtm.tif", Box(200, 200, 900, 1200).lattice(9).reshape(2, -1)
    for band in (2, 4, 5):
        plain = solve(dem, path := imagery / f"zion/landsat_b{band}.tif")
        print(
            f"  band {band}: {np.round(plain.header_error.shift_px, 2)}, claimed {plain.accuracy.model_rms_px} SRTM px"
        )
        for shift in ((3.4, -1.7), (-41.3, 72.6)):
            with tempfile.TemporaryDirectory() as folder, rasterio.open(path) as source:
                profile = source.profile | {"transform": source.transform * rasterio.Affine.translation(*shift)}
                with rasterio.open(moved := Path(folder, "moved.tif"), "w", **profile) as target:
                    target.write(source.read())
                solution = solve(dem, moved)
            miss = rms(np.subtract(solution.to_reference(*points), plain.to_reference(*points)))
            landsat_px = miss / plain.mapping.build().pixel_size(points.mean(1))
            print(f"    a shift of {shift} is recovered to {miss:.3f} SRTM px, which is {landsat_px:.3f} Landsat px")


def kinds(imagery: Path) -> None:
    """The rasters whose first band is not taken for a plain image."""
    paths = [path for path in sorted(imagery.glob("*/*")) if path.suffix.lower() in (".tif", ".jp2", ".png", "")]
    for path in paths:
        with open_raster(str(path)) as raster:
            if (kind := Reading.of(raster, 1, None).kind) != "plain":
                print(f"  {path.relative_to(imagery)}: {kind}")
    print(f"  of {len(paths)} rasters")


PARTS = {part.__name__: part for part in (labelled, simulated, radar, heights, kinds)}


@click.command(help=__doc__)
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path), envvar="FBMREG_IMAGERY")
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
def main(imagery: Path, parts: tuple[str, ...]) -> None:
    for name in parts or PARTS:
        print(f"{name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name](imagery)


if __name__ == "__main__":
    main()

"""Register seeded pairs of real crops: unrelated ones, which must be refused, and related ones, which must be right.

IMAGERY is a folder with the scenes that PLACES names. Exits 1 if any result is wrong, or under 95% register.
"""

import logging
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import click
import numpy as np
from scipy import ndimage
from tqdm import tqdm

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, centres, to_index
from fbmreg.geometry.transforms import Polynomial
from fbmreg.io.outputs import geotiff
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.datasets import open_raster
from fbmreg.simulation.scenes import similarity

# The (file, band) of each place. They share a grid, to a few tenths of a pixel between dates.
PLACES = {
    "zion": [(f"zion/landsat_b{band}.tif", 1) for band in (2, 4, 5)],
    "nanjing": [(f"nanjing/LT5120038{day}BJC00_Nanjing", band) for day in (2000124, 2002193) for band in (3, 4, 5)],
    "montana": [(f"montana-south/{name}.TIF", 1) for name in ("LC804014193_B1", "LC804014193_B4", "LT05_040028_B3")],
    "abu-dhabi": [("abu-dhabi/T40QBM_20180328T065919_B04.tif", 1)],
    "berlin": [("berlin/ref_S2A_20160608T153121_T33UUU_sub.jp2", 1)],
}
SIDES = (200, 360)
MOST_SCALE, MOST_SHIFT, MOST_CLOUD = 1.15, 0.25, 0.4  # the shift is a share of the side, and the cloud of the area
LEAST_REGISTERED = 0.95


@dataclass(frozen=True)
class Trial:
    reference: np.ndarray
    moving: np.ndarray
    truth: Polynomial | None
    about: str


@dataclass(frozen=True)
class Outcome:
    seed: int
    about: str
    refusal: str | None = None
    error_px: float = np.inf
    claimed_px: float = np.nan

    @property
    def wrong(self) -> bool:
        return self.refusal is None and not self.error_px <= 1


@cache
def load(imagery: Path, name: str, band: int) -> np.ndarray:
    with open_raster(str(imagery / name)) as raster:
        return Band.for_matching(raster, band, 0).read(raster.grid.box)


def crop(values: np.ndarray, box: Box, truth: Polynomial) -> np.ndarray:
    """What an image of the box's size shows, if `truth` maps it onto the box."""
    points, whole = truth(centres(Box.of(box.shape))) + box.corner[:, None, None], Box.of(values.shape)
    window = Box.around(points, 8).within(whole)
    part, indices = values[window.slices_in(whole)], to_index(points, window)
    missing = ndimage.map_coordinates(ndimage.maximum_filter(np.isnan(part), 5), indices, order=0, cval=True)
    return np.where(missing, np.nan, ndimage.map_coordinates(np.nan_to_num(part), indices, mode="mirror"))


def draw_box(values: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> Box:
    """One that is nearly all valid, if a hundred draws find it."""
    for _ in range(100):
        top, left = (int(rng.integers(whole - side)) for whole, side in zip(values.shape, shape, strict=True))
        box = Box(left, top, left + shape[1], top + shape[0])
        if np.isfinite(values[box.slices_in(Box.of(values.shape))]).mean() > 0.9:
            break
    return box


def spoil(values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """Noise, soft clouds that saturate in half of the images, and scan gaps in a third."""
    low, high = np.nanpercentile(values, [2, 98])
    cover, gaps = MOST_CLOUD * rng.random() * (rng.random() < 0.5), rng.random() < 1 / 3
    vapour = sum(
        size * ndimage.gaussian_filter(rng.standard_normal(values.shape), size) * size**0.7 for size in (2, 6, 20)
    )
    thickness = np.clip((vapour - np.quantile(vapour, 1 - cover)) / vapour.std() * 2, 0, 1)
    values = values + thickness * (3 * high - 2 * low - values) + rng.normal(0, 0.005 * (high - low), values.shape)
    if gaps:
        rows, cols = np.indices(values.shape)
        values[(rows + cols // 6) % 32 < rng.integers(2, 9)] = np.nan
    return values, f"{cover:.0%} cloud" + (" and gaps" if gaps else "")


def draw(imagery: Path, related: bool, seed: int) -> Trial:
    rng = np.random.default_rng([seed, related])
    frame = Box.of(tuple(int(side) for side in rng.integers(*SIDES, 2)))
    places = rng.choice(list(PLACES), 2)[[0, 0] if related else [0, 1]]
    names = [PLACES[place][rng.integers(len(PLACES[place]))] for place in places]
    first, second = (load(imagery, *name) for name in names)
    degrees, scale = rng.uniform(-180, 180), MOST_SCALE ** rng.uniform(-1, 1)
    truth = similarity(frame, degrees, scale, rng.uniform(-1, 1, 2) * MOST_SHIFT * min(frame.shape))
    box = draw_box(first, frame.shape, rng)
    taken = box.slices_in(Box.of(first.shape))
    if related:
        moving = crop(second, box, truth)
    else:
        if places[0] == places[1]:  # two crops of one scene count, if they share no ground
            second = second.copy()
            second[taken] = np.nan
        moving = crop(second, draw_box(second, frame.shape, rng), similarity(frame, degrees * rng.integers(2)))
    if np.isfinite(moving).mean() < 0.5:
        return draw(imagery, related, seed + 1_000_000)
    (reference, theirs), (moving, ours) = spoil(first[taken], rng), spoil(moving, rng)
    about = f"{names[0]} with {theirs}; {names[1]} with {ours}"
    if related:
        return Trial(reference, moving, truth, f"{about}; {degrees:.0f}°, ×{scale:.2f}")
    return Trial(reference, moving, None, about)


def attempt(imagery: Path, related: bool, seed: int, threads: int | None = None) -> Outcome:
    trial = draw(imagery, related, seed)
    box = Box.of(trial.reference.shape)
    grid = Grid(width=box.right, height=box.bottom, crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "reference.tif"), Path(folder, "moving.tif")
        for path, values in zip(paths, (trial.reference, trial.moving), strict=True):
            with geotiff.create(path, grid, 1, "float32", np.nan, {}) as target:
                target.write(values, 1)
        try:
            solution = fbmreg.register(*paths, folder, threads=threads)
        except fbmreg.RegistrationError as error:
            return Outcome(seed, trial.about, str(error))
    if trial.truth is None:
        return Outcome(seed, trial.about)
    places = centres(box)[:, box.holds(trial.truth(centres(box)))]
    error_px = np.sqrt(np.mean(np.sum((solution.mapping.build().forward(places) - trial.truth(places)) ** 2, 0)))
    return Outcome(seed, trial.about, None, float(error_px), solution.accuracy.model_rms_px)


def quiet_attempt(imagery: Path, related: bool, seed: int) -> Outcome:
    logging.disable()
    return attempt(imagery, related, seed, threads=1)


def summarise(related: bool, outcomes: list[Outcome]) -> bool:
    for each in outcomes:
        if each.wrong or (related and each.refusal):
            print(f"  seed {each.seed}: {each.about}: {(each.refusal or f'WRONG by {each.error_px:.2f} px')[:70]}")
    counts = Counter("wrong" if each.wrong else "refused" if each.refusal else "right" for each in outcomes)
    print(f"{len(outcomes)} {'related' if related else 'unrelated'} pairs: ", end="")
    print(", ".join(f"{counts[name]} {name}" for name in ("right", "refused", "wrong")))
    if errors := [each.error_px for each in outcomes if related and not each.refusal]:
        print(f"  error: median {np.median(errors):.3f} px, worst {max(errors):.3f} px")
    return not counts["wrong"] and (not related or counts["right"] >= LEAST_REGISTERED * len(outcomes))


@click.command(help=__doc__)
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path), envvar="FBMREG_IMAGERY")
@click.option("--runs", default=200, show_default=True, help="Pairs of each kind.")
@click.option("--seed", default=0, show_default=True, help="Of the first pair; the others count on from it.")
@click.option("--only", type=click.Choice(["related", "unrelated"]))
def main(imagery: Path, runs: int, seed: int, only: str | None) -> None:
    passed = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for related in (True, False) if only is None else (only == "related",):
            outcomes = pool.map(partial(quiet_attempt, imagery, related), range(seed, seed + runs))
            passed.append(summarise(related, list(tqdm(outcomes, total=runs, disable=None, leave=False))))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()

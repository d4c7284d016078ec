"""Seeded pairs of real crops: related, unrelated, or disturbed by something that moved or by enlargement."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy.io
from scipy import ndimage

from fbmreg.geometry.pixels import Box, Transform, centres, to_index
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.datasets import open_raster
from fbmreg.simulation.scenes import similarity
from studies import disturbances

# The (file, band) of each place. They share a grid, to a few tenths of a pixel between dates.
PLACES = {
    "zion": [(f"zion/landsat_b{band}.tif", 1) for band in (2, 4, 5)],
    "nanjing": [(f"nanjing/LT5120038{day}BJC00_Nanjing", band) for day in (2000124, 2002193) for band in (3, 4, 5)],
    "montana": [(f"montana-south/{name}.TIF", 1) for name in ("LC804014193_B1", "LC804014193_B4", "LT05_040028_B3")],
    "abu-dhabi": [("abu-dhabi/T40QBM_20180328T065919_B04.tif", 1)],
    "berlin": [("berlin/ref_S2A_20160608T153121_T33UUU_sub.jp2", 1)],
}
# Radar, thermal and heights, and the kinds of labelled pairs whose first image is not optical.
UNLIKE = [("spain/sentinel1_vv_vh_db.tif", 1), ("cumulus/l8_B10.tif", 1), ("zion/srtm.tif", 1)]
LABELLED = ("SO", "IO", "DO", "MO", "DN")
SIDES = (200, 360)
MOST_SCALE, MOST_SHIFT, MOST_CLOUD = 1.15, 0.25, 0.4  # the shift is a share of the side, and the cloud of the area


@dataclass(frozen=True)
class Trial:
    reference: np.ndarray
    moving: np.ndarray
    truth: np.ndarray | None  # (2, rows, cols): where each moving pixel's ground lies in the reference
    about: str


@cache
def load(imagery: Path, name: str, band: int) -> np.ndarray:
    with open_raster(str(imagery / name)) as raster:
        return Band.for_matching(raster, band, 0).read(raster.grid.box)


def crop(values: np.ndarray, box: Box, truth: Transform) -> np.ndarray:
    """What an image of the box's size shows, if `truth` maps it onto the box."""
    points, whole = truth(centres(Box.of(box.shape))) + box.corner[:, None, None], Box.of(values.shape)
    window = Box.around(points, 8).within(whole)
    part, indices = values[window.slices_in(whole)], to_index(points, window)
    missing = ndimage.map_coordinates(ndimage.maximum_filter(np.isnan(part), 5), indices, order=0, cval=True)
    return np.where(missing, np.nan, ndimage.map_coordinates(np.nan_to_num(part), indices, mode="mirror"))


def draw_box(values: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> Box:
    """One that is nearly all valid, if a hundred draws find it."""
    for _ in range(100):
        top, left = (int(rng.integers(max(whole - side, 1))) for whole, side in zip(values.shape, shape, strict=True))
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
        return Trial(reference, moving, truth(centres(frame)), f"{about}; {degrees:.0f}°, ×{scale:.2f}")
    return Trial(reference, moving, None, about)


def draw_across_sensors(imagery: Path, seed: int) -> Trial:
    """Another sensor's image, and an optical one of another place."""
    rng = np.random.default_rng([seed, 3])
    frame = Box.of(tuple(int(side) for side in rng.integers(SIDES[0], SIDES[1] + 90, 2)))

    def labelled(kind: str, key: str) -> tuple[str, np.ndarray]:
        path = rng.choice(sorted(imagery.glob(f"multimodal/{kind}*.mat")))
        return f"{path.stem} {key}", scipy.io.loadmat(path, variable_names=key)[key][..., 0].astype(float)

    kinds, name = rng.choice(LABELLED, 2, replace=False), UNLIKE[rng.integers(len(UNLIKE))]
    optical = PLACES[rng.choice([place for place in PLACES if place != "zion"])][0]
    sources = (
        labelled(kinds[0], "I_fix") if rng.random() < 0.7 else (name, load(imagery, *name)),
        labelled(kinds[1], "I_move") if rng.random() < 0.5 else (optical, load(imagery, *optical)),
    )
    images = [
        crop(values, draw_box(values, frame.shape, rng), similarity(frame, degrees))
        for (_, values), degrees in zip(sources, (0, rng.uniform(-180, 180) * rng.integers(2)), strict=True)
    ]
    return Trial(*images[:: rng.choice([1, -1])], None, f"{sources[0][0]}; {sources[1][0]}")


def draw_disturbed(imagery: Path, seed: int) -> Trial:
    """The later image is the same band mixed with another place, so that the truth is exact."""
    rng, kind = np.random.default_rng([seed, 2]), disturbances.KINDS[seed % len(disturbances.KINDS)]
    frame = Box.of(tuple(int(side) for side in rng.integers(*SIDES, 2) + (0 if kind == "enlargement" else 100)))
    names = [PLACES[place][rng.integers(len(PLACES[place]))] for place in rng.choice(list(PLACES), 2, replace=False)]
    source, other = (load(imagery, *name) for name in names)
    box, header = draw_box(source, frame.shape, rng), similarity(frame, rng.uniform(-2, 2), 1, rng.uniform(-8, 8, 2))
    share, size_px = (disturbances.draw_size(each, rng) for each in (disturbances.SHARES, disturbances.SIZES_PX))
    truth = header(centres(frame))
    if kind in ("seam", "tongue", "block"):
        truth = truth + disturbances.ground_motion(kind, frame, share, size_px, rng)
    reference, moving = source[box.slices_in(Box.of(source.shape))], crop(source, box, lambda _: truth)
    change, correlation = crop(other, draw_box(other, frame.shape, rng), header), rng.uniform(0.7, 0.95)
    contrast = np.nanstd(np.diff(reference)) / np.nanstd(np.diff(change))
    moving = correlation * moving + np.sqrt(1 - correlation**2) * contrast * np.nan_to_num(
        change, nan=np.nanmean(change)
    )
    low, high = np.nanpercentile(reference, [2, 98])
    about = f"{kind} on {share:.0%}, by {size_px:.1f} px"
    if kind == "cloud":
        cloud, drift = disturbances.drifting_cloud(frame, share, size_px, rng)
        layers = cloud(centres(frame)), cloud(truth + drift[:, None, None])
        reference, moving = (
            values + opacity * (high + (high - low) * (1 + 0.3 * texture) - values)
            for values, (opacity, texture) in zip((reference, moving), layers, strict=True)
        )
    reference, moving = (each + rng.normal(0, 0.005 * (high - low), each.shape) for each in (reference, moving))
    if kind == "enlargement":
        factor, order = rng.choice([2, 3, 4, rng.uniform(1.3, 4)]), rng.choice([0, 1, 3])
        reference, moving = (disturbances.enlarged(each, factor, order) for each in (reference, moving))
        truth = factor * header(centres(Box.of(moving.shape)) / factor)
        about = f"enlargement ×{factor:.2f}, of order {order}"
    return Trial(reference, moving, np.where(np.isnan(moving), np.nan, truth), f"{about}; {names[0]}")

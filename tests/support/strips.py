"""A raw, striped, off-nadir strip over hills, and the products that it comes in."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import Transformer
from rasterio import Affine
from rasterio.control import GroundControlPoint

from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.stage_files import read_stage
from fbmreg.results.conversion import mapping_of
from fbmreg.results.solution import Solution
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import CRS, GRID, counts, write

STRIP = Box(0, 0, 128, 300)
LOOK_DEG = -11.0
DEAD_COLUMN = 41
SCENE_ID = "EO1H1900292003173110PF"
CORNERS = {"UL": (0, 0), "UR": (128, 0), "LL": (0, 300), "LR": (128, 300)}
LEVEL = Affine.translation(150, 190) @ Affine.rotation(13) @ Affine.scale(1.01) @ Affine.translation(-64, -150)
HEADER = GRID @ LEVEL @ Affine.translation(7, 140)
TO_DEGREES = Transformer.from_crs(CRS, 4326, always_xy=True).transform
DEM_GRID = Affine(1 / 1200, 0, 13.68, 0, -1 / 1200, 45.18)


def hills(lon, lat):
    return 1500 + 350 * np.sin(lon * 170 + lat * 60) + 300 * np.cos(lat * 210 - lon * 40)


def ground(points):
    """Where each raw pixel's line of sight meets the hills, in the reference."""
    look = np.radians(LOOK_DEG) + (points[0] - 64) * 42.5e-6
    lean = np.tan(np.arcsin((6371 + 705) / 6371 * np.sin(look))) / (30 * 1.01)
    found = LEVEL @ tuple(points)
    for _ in range(25):
        found = LEVEL @ (points[0] - lean * hills(*TO_DEGREES(*(GRID @ found))), points[1])
    return np.array(found)


@dataclass
class Strip:
    reference: Path
    raw: Path
    dem: Path
    values: np.ndarray
    heights: np.ndarray


def make_strip(folder):
    rng = np.random.default_rng(5)
    reference, values = simulate_scene((380, 320), ground, rng, moving_shape=STRIP.shape)
    values *= rng.normal(1, 0.015, STRIP.right)
    values[:, DEAD_COLUMN] *= 0.5
    gcps = [GroundControlPoint(row, col, *HEADER @ (col, row)) for col, row in CORNERS.values()]
    heights = hills(*DEM_GRID @ tuple(centres(Box(0, 0, 260, 200)))).round().astype(np.int16)
    return Strip(
        write(folder / "landsat.tif", counts(reference)),
        write(folder / "raw.tif", counts(values), transform=None, gcps=gcps),
        write(folder / "dem.tif", heights, transform=DEM_GRID, crs="EPSG:4326"),
        counts(values).astype(np.int16),
        heights,
    )


def true_error(folder, swapped=False):
    path, points = folder / "solution.json", centres(STRIP)[:, ::3, ::3]
    mapping = mapping_of(read_stage(path, Solution), path)
    errors = (mapping.inverse if swapped else mapping.forward)(points) - ground(points)
    return float(np.sqrt(np.mean(np.sum(errors**2, 0))))


def write_cube_l1r(folder, bands):
    """From (lines, 242, samples), with no metadata. The bands that are not calibrated become zero."""
    from pyhdf.SD import SD, SDC

    folder.mkdir()
    numbers = np.arange(1, 243, dtype=np.int16)[:, None]
    calibrated = ((numbers >= 8) & (numbers <= 57)) | ((numbers >= 77) & (numbers <= 224))
    file = SD(str(folder / f"{SCENE_ID}.L1R"), SDC.WRITE | SDC.CREATE)
    cube = file.create(f"{SCENE_ID}.L1R", SDC.INT16, bands.shape)
    cube[:] = bands * calibrated
    cube.endaccess()
    file.end()
    return folder


def write_l1r(folder, values):
    """Band n holds the values plus n, if it is calibrated. As in real products, the .hdr's offset is wrong."""
    write_cube_l1r(folder, values[:, None] + np.arange(1, 243, dtype=np.int16)[:, None])
    header = {"samples": values.shape[1], "lines": len(values), "bands": 242, "header offset": 0, "data type": 2}
    lines = [f"{key} = {value}" for key, value in (header | {"interleave": "bil", "byte order": 1}).items()]
    (folder / f"{SCENE_ID}.hdr").write_text("\n".join(["ENVI", *lines, ""]))
    (folder / f"{SCENE_ID}.MET").write_text(
        "".join(
            f"PRODUCT_{name}_CORNER_{axis} = {degrees:.6f}\n"
            for name, pixel in CORNERS.items()
            for axis, degrees in zip(("LON", "LAT"), TO_DEGREES(*HEADER @ pixel), strict=True)
        )
    )
    return folder


def write_mtl(path, **fields):
    lines = [f'    {key} = "{value}"' for key, value in fields.items()]
    path.write_text("\n".join(["GROUP = L1_METADATA_FILE", *lines, "END_GROUP = L1_METADATA_FILE", "END"]))
    return path

"""DEMs as they come: in feet, with a tile missing, and full of small holes."""

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.geometry.pixels import centres
from tests.support.pairs import GRID, read, write
from tests.workflows.test_cameras import BOX, orthoimage_error

FOOT = 1200 / 3937
INNER = np.s_[30:-30, 30:-30]


def saved(oblique, folder, heights, **profile):
    """The file, and the (row, column) of its cell under each pixel of the reference."""
    with rasterio.open(oblique.dem) as dem:
        path = write(folder / "dem.tif", heights.astype(np.float32), **{"transform": dem.transform} | profile)
        cells = np.array(~dem.transform @ GRID @ centres(BOX)).astype(int)
    return path, cells[::-1]


def misses(oblique, dem, folder):
    fbmreg.register(oblique.reference, oblique.moving, folder, dem=dem, max_fragments=100)
    return np.hypot(*orthoimage_error(folder / "solution.json", oblique, folder))[INNER]


@pytest.mark.parametrize("said_by", ["unit", "crs"])
def test_feet(oblique, tmp_path, said_by):
    crs = {"crs": "EPSG:32633+6360"} if said_by == "crs" else {}
    dem, _ = saved(oblique, tmp_path, read(oblique.dem) / FOOT, **crs)
    if said_by == "unit":
        with rasterio.open(dem, "r+") as dataset:
            dataset.units = ["US survey foot"]
    assert misses(oblique, dem, tmp_path).mean() < 0.05
    solution = fbmreg.read_solution(tmp_path / "solution.json")
    assert (solution.format_version, solution.mapping.relief.units_m) == (4, [pytest.approx(FOOT)])


@pytest.mark.parametrize("void", [0, np.nan])
def test_ground_under_a_missing_tile_is_empty(oblique, tmp_path, void):
    heights = read(oblique.dem).astype(float)
    heights[len(heights) // 2 :, heights.shape[1] // 2 :] = void
    dem, cells = saved(oblique, tmp_path, heights)
    found, is_void = misses(oblique, dem, tmp_path), ~(heights[*cells] > 0)[INNER]
    assert np.nanmax(found) < 0.4 and np.isnan(found[is_void]).mean() > 0.95 > 0.1 > np.isnan(found[~is_void]).mean()


def test_pinholes_lose_no_ground(oblique, tmp_path):
    heights = read(oblique.dem)
    dem, _ = saved(oblique, tmp_path, np.where(np.random.default_rng(0).random(heights.shape) < 0.05, np.nan, heights))
    assert misses(oblique, dem, tmp_path).mean() < 0.05

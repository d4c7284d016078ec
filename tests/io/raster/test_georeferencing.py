"""Georeferencing as users have it. Each pair shows the same ground, and must give the same mapping."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from scipy import ndimage

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.transforms import Polynomial
from fbmreg.io.raster.datasets import open_raster
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import (
    BOX,
    CRS,
    GRID,
    SHAPE,
    SHIFTED,
    Pair,
    counts,
    make_pair,
    quickly,
    seen_through,
    write,
    write_pair,
)

NONE = {"transform": None, "crs": None}


def header_in(crs, own_crs=CRS, own=GRID):
    """A north-up grid in `crs` over the middle of the reference, and where its pixels truly lie in the reference."""
    there = Transformer.from_crs(own_crs, crs, always_xy=True)
    x, y = np.array(there.transform(*own @ (np.array([144, 145, 144]), np.array([128, 128, 129]))))
    sizes = np.hypot(x[1] - x[0], y[1] - y[0]), np.hypot(x[2] - x[0], y[2] - y[0])
    grid = Affine.translation(x[0], y[0]) @ Affine.scale(sizes[0], -sizes[1]) @ Affine.translation(-144, -128)

    def truth(points):
        return SHIFTED(np.array(~own @ there.transform(*grid @ tuple(points), direction="INVERSE")))

    return {"crs": crs, "transform": grid}, truth


@pytest.mark.parametrize(
    ("crs", "own_crs", "corner"),
    [
        ("EPSG:32632", CRS, (300_000, 5_000_000)),
        ("EPSG:4326", CRS, (400_000, 5_000_000)),
        ("EPSG:4326", "EPSG:32760", (816_000, 8_150_000)),
        ("EPSG:32755", "EPSG:32655", (600_000, -3_700_000)),
        ("EPSG:32655", "EPSG:32755", (600_000, 6_300_000)),
    ],
    ids=["other zone", "degrees", "antimeridian", "false northing", "negative northing"],
)
def test_another_crs(tmp_path, crs, own_crs, corner):
    own = Affine(30, 0, corner[0], 0, -30, corner[1])
    header, truth = header_in(crs, own_crs, own)
    reference, moving = simulate_scene(SHAPE, truth, np.random.default_rng(0))
    paths = write(tmp_path / "a.tif", counts(reference), crs=own_crs, transform=own), tmp_path / "b.tif"
    write(paths[1], counts(moving), **header)
    if own_crs == "EPSG:32760":
        with rasterio.open(paths[1]) as dataset:
            assert abs(dataset.bounds.left) < 180 < abs(dataset.bounds.right) or dataset.bounds.left < -180
    solution = quickly(Pair(*paths, truth))
    assert Pair(*paths, truth).error(solution) < 0.03
    assert solution.header_error.shift_px == pytest.approx((3.3, -2.25), abs=0.03)


@pytest.mark.parametrize(
    "layout",
    [Affine(1, 0, 0, 0, -1, 256), Affine(0, 1, 0, -1, 0, 256), Affine.rotation(33, (144, 128))],
    ids=["south up", "quarter turn", "turned"],
)
def test_a_grid_that_is_not_north_up(tmp_path, layout):
    pair = make_pair(tmp_path, lambda at: SHIFTED(np.array(layout @ tuple(at))), header={"transform": GRID @ layout})
    solution = quickly(pair)
    assert pair.error(solution) < 0.03
    assert solution.header_error.shift_px == pytest.approx((3.3, -2.25), abs=0.03)


def bowed(points):
    col, row = (points - along(BOX.middle, points)) / 128
    return points + np.array([9 * row**2 + 6 * col * row, 5 * col**2])


def gcps(pixels, places):
    points = [
        GroundControlPoint(row, col, *GRID @ tuple(at)) for (col, row), at in zip(pixels.T, places.T, strict=True)
    ]
    return {"transform": None, "gcps": points}


@pytest.mark.parametrize(("count", "noise_px"), [(2, 0), (5, 0), (5, 1)], ids=["corners", "lattice", "noisy"])
def test_control_points_that_no_affine_fits(tmp_path, count, noise_px):
    pixels = BOX.lattice(count).reshape(2, -1)
    places = bowed(pixels) + np.random.default_rng(1).normal(0, noise_px, pixels.shape)
    pair = make_pair(tmp_path, lambda points: SHIFTED(bowed(points)), header=gcps(pixels, places))
    assert pair.error(quickly(pair)) < 0.06


def test_errors_of_control_points_do_not_bend_the_header():
    pixels = BOX.lattice(5).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, 1, pixels.shape)
    grids = [
        Grid(width=288, height=256, gcps=np.vstack([pixels, at + noise]).T.tolist()) for at in (pixels, bowed(pixels))
    ]
    assert [grid.to_map().degree for grid in grids] == [1, 2]


def rpcs():
    """Those of GRID, with a lean that is nothing at their middle height."""
    pixels = BOX.lattice(9).reshape(2, -1)
    lon, lat = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(*GRID @ tuple(pixels))
    x, y = (lon - lon.mean()) / 0.1, (lat - lat.mean()) / 0.1
    # RPCs count from the first pixel's centre.
    fitted = np.linalg.lstsq(np.array([x**0, x, y, x * y, x**2, y**2]).T, (pixels.T - 0.5) / 100)[0].T
    samples, lines = ([*terms[:3], 0.2, terms[3], 0, 0, *terms[4:]] + [0] * 11 for terms in fitted)
    one = [1] + [0] * 19
    return RPC(500, 1000, lat.mean(), 0.1, one, lines, 0, 100, lon.mean(), 0.1, one, samples, 0, 100)


def test_rpcs_alone_place_an_image(tmp_path):
    pair = make_pair(tmp_path, SHIFTED, header=NONE | {"rpcs": rpcs()})
    solution = quickly(pair)
    assert pair.error(solution) < 0.03
    assert solution.header_error.shift_px == pytest.approx((3.3, -2.25), abs=0.03)


def test_rpcs_that_place_nothing_are_named(tmp_path):
    broken = RPC(**rpcs().to_dict() | {"samp_num_coeff": [0] * 20})
    path = write(tmp_path / "a.tif", np.ones((9, 9), np.uint8), **NONE, rpcs=broken)
    with pytest.raises(fbmreg.InputError, match="its RPCs do not place it"), open_raster(str(path)):
        pass


@pytest.mark.parametrize("headers", [({}, NONE), (NONE, {}), (NONE, NONE)], ids=["moving", "reference", "both"])
def test_no_georeferencing(tmp_path, headers):
    images = simulate_scene(SHAPE, SHIFTED, np.random.default_rng(0))
    pair = Pair(*(write(tmp_path / f"{n}.tif", counts(images[n]), **headers[n]) for n in (0, 1)), SHIFTED)
    solution = quickly(pair)
    assert pair.error(solution) < 0.03
    assert "has no georeferencing" in solution.warnings[0]


def crops(folder, shape, reference, moving):
    """Two boxes of one simulated scene, each with the header of its own place."""
    images, paths = simulate_scene(shape, SHIFTED, np.random.default_rng(0)), []
    for name, values, box in zip("ab", images, (reference, moving), strict=True):
        part, grid = values[box.slices_in(Box.of(shape))], GRID @ Affine.translation(*box.corner)
        paths.append(write(folder / f"{name}.tif", counts(part), transform=grid))
    return Pair(*paths, lambda points: SHIFTED(points + along(moving.corner, points)) - along(reference.corner, points))


SCENE, CHIP = Box(0, 0, 900, 700), Box(610, 230, 674, 294)


@pytest.mark.parametrize(
    ("reference", "moving"),
    [
        (SCENE, CHIP),
        (CHIP, SCENE),
        (Box(0, 0, 400, 700), Box(357, 0, 900, 700)),
        (Box(0, 0, 400, 700), Box(373, 0, 900, 700)),
        (Box(0, 0, 400, 400), Box(330, 330, 900, 700)),
    ],
    ids=["chip", "chip as reference", "sliver", "one fragment wide", "corner"],
)
@pytest.mark.trial
def test_a_small_overlap(tmp_path, reference, moving):
    pair = crops(tmp_path, SCENE.shape, reference, moving)
    assert pair.error(quickly(pair)) < 0.05


def test_a_side_over_32767(tmp_path):
    ground = 5000 + 2000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(33_000, 64)), 1.5)
    truth = Polynomial.affine([[1, 0, 3.3], [0, 1, -2.25]])
    pair = write_pair(tmp_path, ground, seen_through(ground, truth), truth)
    assert pair.error(quickly(pair)) < 0.03
    with rasterio.open(tmp_path / "out/registered.tif") as out:
        assert out.height == 33_001


@pytest.mark.trial
def test_a_chip_without_a_header_is_found_in_a_large_scene(tmp_path):
    scene = counts(simulate_scene(SCENE.shape, SHIFTED, np.random.default_rng(0))[0])
    truth = Polynomial.affine([[1, 0, 500.3], [0, 1, 402.6]])
    chip = write(tmp_path / "b.tif", counts(seen_through(scene, truth, (96, 96))), **NONE)
    pair = Pair(write(tmp_path / "a.tif", scene), chip, truth)
    assert pair.error(quickly(pair)) < 0.03

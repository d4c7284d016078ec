"""`track` and `--moving-ground follow`, against known motion."""

import json
from datetime import date, datetime

import jsonschema
import numpy as np
import pytest
import rasterio
from rasterio import Affine

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.motion import came_from, fault, glacier
from fbmreg.simulation.scenes import similarity
from fbmreg.tracking import blocks
from fbmreg.workflows.dates import dates_of_pair
from tests.support.pairs import BOX, CRS, GRID, ROOT, SHIFTED, make_pair, read, refusal, run, write

FLOW = glacier(BOX, 6, 45, 20)
BESIDE = np.array([[6], [0]])
CLOUD = Box(10, 150, 80, 230)  # in the moving image


def clouded(values):
    values[CLOUD.slices_in(BOX)] = np.random.default_rng(0).normal(12000, 200, CLOUD.shape)
    return values


def cells(path):
    """Away from the rim: each cell's middle, its displacement and errors along columns and rows, and its status."""
    with rasterio.open(path) as out:
        positions = np.array(~GRID @ out.transform @ centres(Box.of(out.shape)))
        inside = BOX.grown(-16).holds(positions)
        east, north, std_east, std_north, status = out.read([1, 2, 3, 4, 5])[:, inside]
    return positions[:, inside], np.array([east, -north]) / 30, np.array([std_east, std_north]) / 30, status


def rms(values):
    return np.sqrt(np.nanmean(np.sum(values**2, 0)))


@pytest.fixture(scope="module")
def flowing(tmp_path_factory):
    return make_pair(
        tmp_path_factory.mktemp("flowing"), came_from(FLOW, similarity(BOX, 1, 1, (2.3, -1.6))), edit=clouded
    )


@pytest.fixture(scope="module")
def tracked(flowing):
    dates = {"ref_date": "2020-01-01T00:00", "date": np.datetime64("2020-03-14T01:12")}  # a fifth of a year
    return fbmreg.track(flowing.reference, flowing.moving, flowing.moving.parent / "out", threads=2, **dates)


def test_a_glacier_is_measured_within_its_errors_and_cloud_is_not(tracked):
    positions, measured, stds, status = cells(tracked.displacement)
    misses, is_still = measured - FLOW(positions), FLOW(positions - BESIDE)[1] + FLOW(positions + BESIDE)[1] == 0
    assert rms(misses[:, is_still]) < 0.08 and rms(misses[:, ~is_still]) < 0.25
    q = np.sum((misses / stds) ** 2, 0)
    assert 0.88 < np.mean(q[status == 0] < 5.99) < 0.99
    assert (status[CLOUD.grown(-16).holds(positions)] == 3).all()
    assert np.mean(status[~CLOUD.grown(12).holds(positions)] == 0) > 0.98
    assert (np.isnan(measured[0]) == (status > 0)).all() and (np.isnan(stds[0]) == (status > 0)).all()


def test_the_bands_are_named_and_the_figures_are_true(tracked):
    with rasterio.open(tracked.displacement) as out:
        bands = dict(zip(out.descriptions, out.read(), strict=True))
        assert (out.crs, out.res, out.units[0], out.units[9]) == (CRS, (240, 240), "m", "m/yr")
    np.testing.assert_allclose(bands["velocity_north"], 5 * bands["north"], rtol=1e-5)
    np.testing.assert_allclose(bands["speed"], 5 * np.hypot(bands["east"], bands["north"]), rtol=1e-5)
    motion = tracked.motion
    assert motion.largest == pytest.approx(np.nanmax(np.hypot(bands["east"], bands["north"])), rel=0.005)
    assert motion.largest == pytest.approx(6 * 30, rel=0.05) and motion.moving_share == pytest.approx(0.33, abs=0.04)
    assert np.abs(motion.still.mean).max() < 0.5 < min(motion.still.nmad) < 2
    assert fbmreg.read_solution(tracked.displacement.with_name("solution.json")).warnings == []


def test_the_report_shows_the_motion(tracked, show):
    page = show(tracked.displacement.with_name("report.html"))
    assert "of the ground moved" in page.inner_text(".verdict") and "NMAD" in page.inner_text("body")
    assert page.get_attribute("path.arrows", "d").count("M") > 100


@pytest.mark.trial
def test_neither_threads_nor_tiles_leave_a_trace(flowing, tracked, tmp_path, monkeypatch):
    done = run("track", flowing.reference, flowing.moving, "-o", tmp_path, "--threads", 1, "--json")
    assert json.loads(done.stdout)["motion"]["days"] is None
    np.testing.assert_array_equal(read(tmp_path / "displacement.tif"), read(tracked.displacement))
    monkeypatch.setattr(blocks, "TILE", 32)
    _, measured, stds, _ = cells(fbmreg.track(flowing.reference, flowing.moving, tmp_path, overwrite=True).displacement)
    assert np.nanquantile(np.abs(measured - cells(tracked.displacement)[1]) / stds, 0.95) < 0.5


@pytest.mark.trial
def test_a_fault_over_most_of_the_scene_needs_stable_ground_and_stays_sharp(tmp_path):
    flow = fault(Box(0, 0, 220, 256), 1.5, 10)
    pair = make_pair(tmp_path, came_from(flow, SHIFTED))
    refused = run("track", pair.reference, pair.moving, "-o", tmp_path / "out")
    assert refused.exit_code == 3 and "--stable" in refused.stderr and not (tmp_path / "out/displacement.tif").exists()
    stable = write(tmp_path / "stable.tif", (centres(BOX)[0] < 70).astype(np.uint8))
    result = fbmreg.track(pair.reference, pair.moving, tmp_path / "out", stable=stable, step=4)
    positions, measured, _, status = cells(result.displacement)
    is_clear = flow(positions - BESIDE)[1] == flow(positions + BESIDE)[1]
    assert rms((measured - flow(positions))[:, is_clear]) < 0.06 and np.mean(status == 0) > 0.98
    fbmreg.report(tmp_path / "out/solution.json", tmp_path / "again.html")


@pytest.mark.trial
def test_a_flow_of_40_px_is_found(tmp_path):
    box = Box(0, 0, 400, 300)
    flow = glacier(box, 40, 85, 0)
    pair = make_pair(tmp_path, came_from(flow, SHIFTED), shape=box.shape)
    positions, measured, _, _ = cells(fbmreg.track(pair.reference, pair.moving, tmp_path).displacement)
    middle = Box(150, 0, 250, 230).holds(positions)
    assert np.isfinite(measured[0, middle]).mean() > 0.95 and rms((measured - flow(positions))[:, middle]) < 0.15


def test_where_nothing_moves_nothing_stands_out_though_the_pixels_differ(tmp_path):
    def truth(points):
        return SHIFTED(2 * points)

    pair = make_pair(tmp_path, truth, moving_shape=(128, 144), header={"transform": GRID @ Affine.scale(2)})
    result = fbmreg.track(pair.reference, pair.moving, tmp_path)
    _, measured, stds, status = cells(result.displacement)
    assert np.mean(np.hypot(*(measured / stds)) > 3.5) < 0.01 and np.mean(status == 0) > 0.95
    assert result.motion.moving_share == 0 and rms(measured) < 0.15


@pytest.mark.trial
def test_following_lays_the_moving_image_on_the_reference_everywhere(flowing, tmp_path):
    fbmreg.register(flowing.reference, flowing.moving, tmp_path, moving_ground="follow")
    solution, pixels = fbmreg.read_solution(tmp_path / "solution.json"), centres(BOX.grown(-16))
    errors = np.hypot(*(solution.to_reference(*pixels) - flowing.truth(pixels)))
    assert rms(errors[None]) < 0.15 and 0.3 < rms(errors[None]) / solution.accuracy.model_rms_px < 1.5
    assert np.mean(errors > 3 * solution.error_map.at(pixels)) < 0.01
    places = write(tmp_path / "places.tif", flowing.truth(centres(BOX)), nodata=np.nan)
    with rasterio.open(fbmreg.apply(solution, places, tmp_path / "a.tif", like=flowing.reference).path) as out:
        assert rms((out.read() - centres(BOX))[:, 16:-16, 16:-16]) < 0.15
    content = json.loads((tmp_path / "solution.json").read_text())
    jsonschema.validate(content, json.loads((ROOT / "docs/schemas/solution-2.schema.json").read_text()))


@pytest.mark.trial
def test_without_georeferencing_the_cells_still_overlay_the_reference(tmp_path):
    pair = make_pair(tmp_path, similarity(BOX, shift=(70.3, 41.2)))
    bare = [
        write(tmp_path / f"bare-{each.name}", read(each), crs=None, transform=None)
        for each in (pair.reference, pair.moving)
    ]
    with rasterio.open(fbmreg.track(*bare, tmp_path / "out", step=16).displacement) as out:
        assert (out.crs, out.transform) == (None, Affine(16, 0, 64, 0, 16, 32))


def test_bad_dates_are_one_line(pair, tmp_path):
    command = "track", pair.reference, pair.moving, "-o", tmp_path
    assert "is not a date" in refusal(*command, "--date", "last July")
    assert "give both" in refusal(*command, "--date", "2020-07-01")
    repeated = "--date", "2020-08-01", "--date", "2020-07-01"
    assert "dates are the same" in refusal(*command, *repeated, "--ref-date", "2020-07-01")


@pytest.mark.parametrize(
    ("crs", "transform", "metres"),
    [
        (CRS, GRID[:6], (30, 30)),
        ("EPSG:2263", (10, 0, 1e6, 0, -10, 2e5), (3.048, 3.048)),
        ("EPSG:4326", (1e-3, 0, 10, 0, -1e-3, 60), (55.8, 111.4)),
        ("EPSG:3857", (10, 0, 0, 0, -10, 8399738), (5.01, 5.01)),
        ("EPSG:6933", (10, 0, 0, 0, -10, 6351420), (5.783, 17.29)),  # equal areas, at 60° north
        (None, None, (1, 1)),
    ],
)
def test_steps_are_true_metres_in_any_crs(crs, transform, metres):
    grid = Grid(width=10, height=10, crs=crs, transform=transform)
    matrix = east_and_north(grid, grid.box, np.full((2, 1), 5.0))[0]
    np.testing.assert_allclose(matrix, np.diag(metres) * [1, -1], rtol=2e-3, atol=1e-4)


def test_true_north_is_turned_against_a_polar_grid():
    grid = Grid(width=10, height=10, crs="EPSG:3031", transform=(10, 0, 2082760, 0, -10, 50))  # 90° east, 71° south
    matrix = east_and_north(grid, grid.box, grid.box.middle, is_true_north=True)
    np.testing.assert_allclose(matrix, [[0, 10], [10, 0]], atol=0.02)


def test_a_date_with_no_time_takes_the_others_hour():
    late = datetime(2021, 7, 17, 21, 3)
    for given, found in (((date(2021, 7, 1), None), (None, late)), ((None, None), (datetime(2021, 7, 1), late))):
        assert dates_of_pair(given, found) == (datetime(2021, 7, 1, 21, 3), late)
    assert dates_of_pair((datetime(2021, 7, 1), None), (None, late))[0].hour == 0


def test_a_date_in_the_name_outranks_the_tag_of_saving(pair, tmp_path):
    moving = write(tmp_path / "ice_20210717.tif", read(pair.moving), {"TIFFTAG_DATETIME": "2023:02:03 09:00:00"})
    assert fbmreg.coarse(pair.reference, moving, tmp_path / "coarse.json").moving.acquired == datetime(2021, 7, 17)

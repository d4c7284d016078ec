"""`track` over many dates, against known motion."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.geometry.pixels import Box, along
from fbmreg.io.outputs.store import Entry
from fbmreg.records.tracked import DAYS_A_YEAR, SeriesSummary
from fbmreg.simulation.motion import came_from, landslide, striped
from fbmreg.simulation.scenes import similarity
from tests.support.pairs import ROOT, make_pair, read, refusal, run, write
from tests.support.series import make_series, read_history
from tests.support.tasks import in_this_process
from tests.test_manual import blocks
from tests.workflows.test_track import cells, rms

BOX = Box(0, 0, 208, 192)
DAYS = [-32, 0, 32, 64]


def circling(day, points):
    """The ground leaves its cell and turns, so that adding up the steps of one place would be 0.4 px off."""
    offsets = points - along(BOX.middle, points)
    angle = day / 200 * np.maximum(1 - (np.hypot(*offsets) / 65) ** 2, 0) ** 2
    turned = (offsets[0] + 1j * offsets[1]) * np.exp(1j * angle)
    return np.array([turned.real, turned.imag]) - offsets


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """The reference is the second date, and a fifth image is blank. Tests must not change its files."""
    made = make_series(tmp_path_factory.mktemp("series"), BOX, DAYS, circling, correlation=0.97)
    blank = write(made.files[0].with_name("cloud_20210317.tif"), np.zeros(BOX.shape, np.uint16))
    made.arguments = made.files[1], [*made.files[::-1], blank]
    with in_this_process():
        made.result = fbmreg.track(*made.arguments, blank.parent / "out")
    return made


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob(".store/[!.]*.tif")}


def test_a_cell_follows_its_ground_to_dates_on_both_sides_within_its_errors(series):
    positions, measured, stds = read_history(series.result.series.parent)
    assert np.isnan(measured[:, 2]).all() and not np.nanmax(np.abs(measured[:, 1]))
    inside = BOX.grown(-16).holds(positions)
    misses = (measured[:, [0, 3, 4]] - series.truth(positions)[:, [0, 2, 3]])[..., inside]
    assert np.isfinite(misses).all() and rms(misses) < 0.12
    normalised = misses / stds[:, [0, 3, 4]][..., inside]
    assert 0.85 < np.mean(np.sum(normalised**2, 0) < 5.99) < 0.999 and np.mean(normalised**2) > 0.5**2
    with rasterio.open(series.result.velocity) as out:
        assert out.descriptions == ("east", "north", "std_east", "std_north", "speed", "std_speed", "dates")
        east, north, _, _, speed, _, dates = out.read()[:, inside]
    whole = (circling(DAYS[-1], positions) - circling(DAYS[0], positions))[:, inside]
    assert rms(np.array([east, -north]) / 30 * np.ptp(DAYS) / DAYS_A_YEAR - whole) < 0.2
    assert np.allclose(speed, np.hypot(east, north)) and (dates == 4).all()


def test_the_summary_and_the_report_name_the_empty_date(series, show):
    summary = series.result.summary
    assert [notice.code for notice in summary.notices] == ["date_not_measured"]
    assert "cloud_20210317.tif" in summary.warnings[0] and summary.reference == 1
    folder = series.result.series.parent
    assert SeriesSummary.model_validate_json((folder / "series.json").read_text()) == summary
    page = show(folder / "report.html")
    assert "cloud_20210317.tif" in page.locator("tr.refused").inner_text()
    assert page.locator("svg.plot").count() == 4 and page.locator("polygon.band").count() >= 3


@pytest.mark.trial
def test_killed_and_run_again_it_ends_the_same_and_repeats_no_pair(series, tmp_path):
    arguments = ["track", series.arguments[0], *series.arguments[1], "-o", tmp_path, "--jobs", "1"]
    with subprocess.Popen([sys.executable, "-m", "fbmreg", *arguments], stderr=subprocess.PIPE) as process:
        while len(stamps(tmp_path)) < 2 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
        assert b"Traceback" not in process.stderr.read()  # which ends only when every worker has
    before = stamps(tmp_path)
    assert 2 <= len(before) < len(stamps(series.result.series.parent)) and not (tmp_path / "series.json").exists()
    with in_this_process():
        outcome = run(*arguments, "--json")
    assert before.items() <= stamps(tmp_path).items() and not list(tmp_path.rglob(".*.*"))
    assert json.loads(outcome.stdout) == series.result.summary.model_dump(mode="json") | {"output": str(tmp_path)}
    np.testing.assert_array_equal(read_history(tmp_path)[1:], read_history(series.result.series.parent)[1:])


def test_other_still_ground_tracks_no_pair_again_and_the_recipe_plots_it(series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(series.result.series.parent, "motion")
    before = stamps(Path("motion"))
    rim = np.pad(np.zeros((BOX.shape[0] - 50, BOX.shape[1] - 50), np.uint8), 25, constant_values=1)
    with in_this_process():
        summary = fbmreg.track(*series.arguments, "motion", stable=write(Path("rim.tif"), rim)).summary
    assert stamps(Path("motion")) == before and summary.still.is_given
    assert [notice.code for notice in summary.notices] == ["date_not_measured"]
    [recipe] = [code for _, language, code in blocks(ROOT / "docs/velocities.md") if language == "python"]
    exec(recipe, {})
    assert Path("history.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("undated.tif", [], "undated.tif: has no date"),
        ("again_20210301.tif", [], "has the same date as"),
        ("later_20220101.tif", ["--date", "2022-01-01"], "1 time(s) for 2 moving images"),
        ("later_20220101.tif", ["--model", "local"], "--remove-stripes"),
    ],
)
def test_a_bad_series_is_one_line_before_any_work(series, tmp_path, name, options, message):
    other = write(tmp_path / name, read(series.files[0]))
    assert message in refusal("track", *series.files[1:3], other, "-o", tmp_path / "out", *options)
    assert not (tmp_path / "out").exists()


@pytest.mark.trial
def test_stripes_get_a_warning_and_are_removed_on_request(tmp_path):
    box = Box(0, 0, 256, 256)
    slide = landslide((150, 110), 50, (0.5, -0.3))
    error = striped(similarity(box, shift=(1.3, -0.6)), box, 12, np.random.default_rng(0), 0.25)
    pair = make_pair(tmp_path, came_from(slide, error), shape=box.shape)
    left = fbmreg.track(pair.reference, pair.moving, tmp_path / "left")
    assert "stripes" in [notice.code for notice in left.solution.notices]
    removed = fbmreg.track(pair.reference, pair.moving, tmp_path / "removed", remove_stripes=True)
    positions, measured, stds, _ = cells(removed.displacement)
    misses = measured - slide(positions)
    assert rms(misses) < 0.06 < 0.12 < rms(cells(left.displacement)[1] - slide(positions))
    assert 0.85 < np.mean(np.sum((misses / stds) ** 2, 0) < 5.99) < 0.995
    assert removed.solution.accuracy.model_rms_px > 0.1  # the mapping does not follow them


def results_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.trial
def test_a_rerun_that_fails_and_another_places_series_leave_a_finished_one_alone(series, tmp_path):
    before = results_in(folder := shutil.copytree(series.result.series.parent, tmp_path / "out"))
    nowhere = write(tmp_path / "nowhere.tif", np.zeros(BOX.shape, np.uint8))
    with in_this_process(), pytest.raises(fbmreg.FbmregError):
        fbmreg.track(*series.arguments, folder, stable=nowhere)
    others = [write(tmp_path / path.name, read(path)[::-1]) for path in series.files[:3]]
    assert "--overwrite" in refusal("track", *others, "-o", folder)
    assert before.items() <= results_in(folder).items()


def test_a_damaged_pair_is_tracked_again(series, tmp_path):
    folder = shutil.copytree(series.result.series.parent, tmp_path / "out")
    damaged = max(folder.glob(".store/*.tif"), key=lambda path: path.stat().st_size)
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[:2000] + bytes(100) + whole[2100:])
    with in_this_process():
        fbmreg.track(*series.arguments, folder)
    assert damaged.read_bytes() == whole


def test_pairs_that_a_release_stored_with_five_bands_are_used_as_they_are(series, tmp_path):
    folder = shutil.copytree(series.result.series.parent, tmp_path / "out")
    for path in folder.glob(".store/[!.]*.tif"):
        with rasterio.open(path) as stored:
            profile, tags, values = stored.profile | {"count": 5}, stored.tags(), stored.read()[:5]
        Entry(path).discard()
        with rasterio.open(path, "w", **profile) as older:
            older.update_tags(FBMREG_PAIR=tags["FBMREG_PAIR"])
            older.write(values)
    before = stamps(folder)
    (folder / ".store").rename(folder / ".pairs")
    with in_this_process():
        velocity = read(fbmreg.track(*series.arguments, folder).velocity)
    assert stamps(folder) == before and not (folder / ".pairs").exists()
    assert np.nanmedian(np.abs(velocity - read(series.result.velocity))) < 0.01 * np.nanmax(np.abs(velocity))

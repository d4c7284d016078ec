"""`batch --joint`, on a series whose ground drifts until it no longer resembles the reference."""

import csv
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from rasterio import Affine

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import GRID, counts, read, write
from tests.support.strips import LOOK_DEG, true_error

DATES, SCENE = 4, Box(0, 0, 96, 96)
STEP = 34  # pixels that each date lies east of the one before, so that the last is clear of the reference


def true_shift(date):
    return np.array([0.7 * date - 1, 0.4 - 0.3 * date])


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """The reference and the dates. Each shares two of its three layers with the date before."""
    folder, rng, paths = tmp_path_factory.mktemp("joint"), np.random.default_rng(0), []
    layers = [simulate_scene((96, 96 + DATES * STEP), IDENTITY, rng)[0] for _ in range(DATES + 3)]
    for date in range(DATES + 1):
        header = GRID @ Affine.translation(date * STEP, 0) @ ~Affine.translation(*true_shift(date) * (date > 0))
        values = counts(np.mean(layers[date : date + 3], 0))[:, date * STEP :][:, :96]
        paths.append(
            write(folder / f"{'rdcba'[date]}.tif", values, {"ACQUISITION_DATE": f"200{date}-06-01"}, transform=header)
        )
    return paths


@pytest.fixture(scope="module")
def done(series, tmp_path_factory):
    return fbmreg.batch(series[0], series[1:], tmp_path_factory.mktemp("done"), joint=True, search_px=20)


def solutions(folder):
    return {path.parent.name: fbmreg.read_solution(path) for path in folder.glob("*/solution.json")}


def links(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob(".store/[!.]*")}


def test_every_date_registers_within_its_claim_though_the_last_lie_beside_the_reference(done):
    found, pixels = [fbmreg.read_solution(each.folder / "solution.json") for each in done.scenes], centres(SCENE)
    for date, solution in enumerate(found, 1):
        errors = solution.to_reference(*pixels) - pixels - np.reshape([date * STEP, 0], (2, 1, 1))
        assert np.sqrt(np.mean(np.sum(errors**2, 0))) < min(3 * solution.accuracy.footprint_rms_px, 0.3)
        np.testing.assert_allclose(solution.header_error.shift_px, true_shift(date), atol=0.2)
    assert found[-1].accuracy.model_rms_px > 1.5 * found[0].accuracy.model_rms_px
    assert found[-1].network.chain[-1] == "the reference" != found[-1].network.chain[0]
    with done.summary.open(newline="") as file:
        rows = [(row["date"][:4], int(row["links"])) for row in csv.DictReader(file)]
    assert rows == [(f"200{date}", len(each.network.links)) for date, each in enumerate(found, 1)]


def test_the_index_draws_the_network_by_date(done, show):
    page = show(done.index)
    assert (
        page.locator("path.link").count() == len(done.links) >= DATES
        and "2003" in page.locator(".plot").first.text_content()
    )


@pytest.mark.trial
def test_a_killed_run_resumes_and_a_new_date_matches_only_its_own_links(series, done, tmp_path):
    command = [sys.executable, "-m", "fbmreg", "batch", *series[:-1], "-o", tmp_path, "--joint", "--search-px", "20"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while len(links(tmp_path)) < 2 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
        assert b"Traceback" not in process.stderr.read()
    before = links(tmp_path)
    assert len(before) >= 2 and not solutions(tmp_path)
    fbmreg.batch(series[0], series[:0:-1], tmp_path, joint=True, search_px=20)
    assert before.items() <= links(tmp_path).items() and links(tmp_path).keys() == links(done.index.parent).keys()
    assert solutions(tmp_path) == solutions(done.index.parent)


@pytest.mark.trial
def test_a_cluster_gives_the_same_and_a_stranger_is_refused_alone(series, done, tmp_path):
    from distributed import LocalCluster

    other = simulate_scene((48, 48), IDENTITY, np.random.default_rng(9))[0]
    over_the_last = GRID @ Affine.translation(DATES * STEP + 70, 20)
    scenes = [*series[1:], write(tmp_path / "stranger.tif", counts(other), transform=over_the_last)]
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        result = fbmreg.batch(
            series[0], scenes, tmp_path / "out", joint=True, search_px=20, scheduler=cluster.scheduler_address
        )
    assert [(each.name, each.status) for each in result.unregistered] == [("stranger.tif", "refused")]
    assert solutions(tmp_path / "out") == solutions(done.index.parent)


@pytest.mark.trial
def test_relief_is_corrected_through_a_link_to_another_scene(strip, tmp_path):
    """The raw strip and a terrain-corrected scene, neither with a date, onto a reference that shows only the second."""
    scene = shutil.copy(strip.reference, tmp_path / "LC08_L1TP_190029_X_B4.TIF")
    values = read(strip.reference)
    values[:, 35:] = 0
    options = {"joint": True, "dem": strip.dem, "look_angle": LOOK_DEG, "search_px": 200, "jobs": 1}
    result = fbmreg.batch(write(tmp_path / "reference.tif", values), [strip.raw, scene], tmp_path / "out", **options)
    assert not result.unregistered and true_error(result.scenes[0].folder) < 0.1
    assert fbmreg.read_solution(result.scenes[0].folder / "solution.json").network.chain[0] == scene.name

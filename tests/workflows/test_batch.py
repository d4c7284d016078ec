import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.scenes import scene as inputs
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import GRID, counts, read, refusal, run, write
from tests.support.tasks import in_this_process

MARKUP = "=1+1;<img src=x onerror=alert(1)>\"'&amp;{{7*7}}#?%41\n.tif"
CORRUPT, UNRELATED = 4, 7
SEARCH = ("--search-px", "20")


def true_shift(number):
    return number / 4 - 2, 1.5 - number / 8


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """A reference and twenty scenes, whose headers are wrong by `true_shift`. Two have one name."""
    folder = tmp_path_factory.mktemp("series")
    reference, moving = map(counts, simulate_scene((112, 120), IDENTITY, np.random.default_rng(0)))
    other = counts(simulate_scene((64, 64), IDENTITY, np.random.default_rng(1))[0])
    names = [MARKUP, "a/scene.tif", "b/scene.tif", *(f"{number}.tif" for number in range(3, 20))]
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        header = GRID @ ~rasterio.Affine.translation(*true_shift(number))
        write(folder / name, other if number == UNRELATED else moving, transform=header)
    os.truncate(folder / names[CORRUPT], 9000)
    return [write(folder / "reference.tif", reference), *(folder / name for name in names)]


@pytest.fixture(scope="module")
def done(series, tmp_path_factory):
    out = tmp_path_factory.mktemp("done")
    return out, run("batch", *series, "-o", out, *SEARCH, "--json")


def rows(out):
    with (out / "summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def solutions(out):
    return {path.parent.name: fbmreg.read_solution(path) for path in out.glob("*/solution.json")}


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("*/solution.json")}


def test_twenty_scenes_give_eighteen_results_and_two_clear_rows(series, done, tmp_path):
    out, outcome = done
    assert outcome.exit_code == 1 and "2 of 20 scenes were not registered" in outcome.stderr.splitlines()[-1]
    table, found = rows(out), solutions(out)
    assert len(found) == 18 and len(table) == len(json.loads(outcome.stdout)["scenes"]) == 20
    assert table[CORRUPT]["status"] == "failed" and "4.tif: its pixels cannot be read" in table[CORRUPT]["message"]
    assert table[UNRELATED]["status"] == "refused" and "no part of the moving image" in table[UNRELATED]["message"]
    for number, row in enumerate(table):
        if number not in (CORRUPT, UNRELATED):
            shift = float(row["shift_col_px"]), float(row["shift_row_px"])
            np.testing.assert_allclose(shift, true_shift(number), atol=0.05)
            assert float(row["still_rms_px"]) == found[row["folder"]].accuracy.still_rms_px
            assert found[row["folder"]].moving.path == str(series[1 + number])
    fbmreg.register(series[0], series[-1], tmp_path, search_px=20)
    assert fbmreg.read_solution(tmp_path / "solution.json") == found["19"]


def test_names_stay_text_in_the_summary(done):
    first = rows(done[0])[0]
    assert first["scene"] == "'" + MARKUP.replace("\n", "\\n") and first["folder"].startswith("_1+1;")


def test_the_index_links_each_report_and_plots_each_scene(done, show):
    page = show(done[0] / "index.html")
    links = page.locator("table a")
    assert links.first.inner_text().strip() == MARKUP.replace("\n", "\\n")
    targets = [Path(each) for each in links.evaluate_all("all => all.map(a => decodeURIComponent(a.pathname))")]
    assert len(set(targets)) == 19 and all(path.is_file() for path in targets)
    heights = [float(dot.get_attribute("cy")) for dot in page.locator(".plot").first.locator(".series1").all()]
    assert len(heights) == 18 and heights == sorted(heights)  # each header is farther west
    assert page.locator(".plot").last.locator("circle").count() == 18 and page.locator(".gap").count() == 4


@pytest.mark.trial
def test_killed_halfway_and_run_again_it_ends_the_same_and_redoes_nothing(series, done, tmp_path):
    arguments = ["batch", *series[:11], "-o", tmp_path, *SEARCH]
    with subprocess.Popen([sys.executable, "-m", "fbmreg", *arguments], stderr=subprocess.PIPE) as process:
        while len(stamps(tmp_path)) < 4 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
        assert b"Traceback" not in process.stderr.read()  # which ends only when every worker has
    before = stamps(tmp_path)
    assert 4 <= len(before) < 8 and not (tmp_path / "summary.csv").exists()
    assert run(*arguments).exit_code == 1
    assert before.items() <= stamps(tmp_path).items() and {each.name for each in tmp_path.rglob(".*")} == {".store"}
    assert rows(tmp_path) == rows(done[0])[:10] and len(solutions(tmp_path)) == 8
    assert solutions(tmp_path).items() <= solutions(done[0]).items()


@pytest.mark.trial
def test_a_cluster_that_loses_a_worker_gives_the_local_solutions(series, done, tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids = set(client.run(os.getpid).values())

        def progress(label, finished, total):
            if finished == 3:
                os.kill(min(pids), signal.SIGKILL)

        scenes, address = series[14:], cluster.scheduler_address
        result = fbmreg.batch(series[0], scenes, tmp_path, scheduler=address, search_px=20, progress=progress)
        assert min(pids) not in client.run(os.getpid).values()
    assert not result.unregistered and len(solutions(tmp_path)) == len(scenes)
    assert solutions(tmp_path).items() <= solutions(done[0]).items()


@pytest.fixture
def here(series, tmp_path, monkeypatch):
    """Runs a batch of two scenes in this process. Returns who was skipped."""
    (tmp_path / "in").mkdir()
    for path in (series[0], *series[-2:]):
        shutil.copy(path, tmp_path / "in")
    monkeypatch.chdir(tmp_path / "in")

    def again(**options):
        result = fbmreg.batch("reference.tif", ["18.tif", "19.tif"], "out", **options)
        return [scene.skipped for scene in result.scenes]

    with in_this_process():
        yield again


def test_a_rerun_does_only_what_has_changed(here, tmp_path, monkeypatch):
    assert here() == [False, False]
    monkeypatch.chdir((tmp_path / "in").rename(tmp_path / "moved"))
    Path("18.tif").touch()
    assert here(threads=1) == [True, True]
    write(Path("18.tif"), read("18.tif"))
    assert here() == [False, True]
    Path("out/19/registered.tif").unlink()
    assert here() == [True, False]
    mask = write(Path("mask.tif"), np.zeros((112, 120), np.uint8))
    assert here(mask=mask) == [False, False]
    write(mask, np.eye(112, 120, dtype=np.uint8))
    assert here(mask=mask) == here(mask=mask, overwrite=True) == [False, False]
    Path("19.tif").unlink()
    assert here(mask=mask) == [True, False]
    assert [path.name for path in Path("out/19").glob("solution*")] == ["solution.json"]


def test_the_reference_is_prepared_once(here, monkeypatch):
    surveyed, sample = [], inputs.Band.for_matching
    monkeypatch.setattr(
        inputs.Band,
        "for_matching",
        lambda raster, *rest: surveyed.append(Path(raster.path).name) or sample(raster, *rest),
    )
    here(seed=5)
    assert surveyed == ["reference.tif", "18.tif", "19.tif"]


def test_refusals_alone_exit_3_and_are_not_tried_again(here):
    write(Path("flat.tif"), np.full((99, 99), 5, np.uint8))
    Path("list.txt").write_text("flat.tif")
    outcomes = [run("batch", "reference.tif", "--list", "list.txt", "-o", "out", "--json") for _ in range(2)]
    assert [(each.exit_code, json.loads(each.stdout)["scenes"][0]["skipped"]) for each in outcomes] == [
        (3, False),
        (3, True),
    ]


def test_nothing_of_the_users_is_replaced(here):
    Path("out/18").mkdir(parents=True)
    Path("out/18/report.html").write_text("mine")
    Path("out/index.html").write_text("mine")
    assert "index.html: already exists" in refusal("batch", "reference.tif", "18.tif", "-o", "out")
    here(overwrite=True)
    assert Path("out/18/report.html").read_text() == "mine"
    assert "is one of the inputs" in refusal("batch", "reference.tif", "19.tif", "out/19/registered.tif", "-o", "out")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("gone.tif", "18.tif"), "gone.tif: no such file"),
        (("reference.tif", "18.tif", "--mask", "gone.tif"), "gone.tif: no such file"),
        (("reference.tif", "--list", os.devnull), "names no scene"),
        (("reference.tif", "--list", "18.tif"), "is not text"),
        (("reference.tif", "18.tif", "--co", "driver=PNG"), "no output driver"),
        (("reference.tif", "18.tif", "--scheduler", "nonsense://"), "no Dask scheduler answers"),
    ],
)
def test_what_would_fail_every_scene_fails_at_once(here, arguments, cause):
    assert cause in refusal("batch", *arguments, "-o", "out")

"""The command `assess`: its files, its exit statuses, and several products."""

import csv
import json
import shutil

import numpy as np
import pytest

import fbmreg
from tests.support.deliveries import delivered
from tests.support.pairs import GRID, SHAPE, read, refusal, run, write
from tests.support.tasks import in_this_process


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    """It puts the ground 69 m too far west and 48 m too far south, which is 84 m."""
    return delivered(tmp_path_factory.mktemp("product"), lambda col, row: (2.3, -1.6))


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def stranger(path):
    return write(path, np.random.default_rng(0).integers(1, 999, SHAPE, np.uint16))


def test_it_writes_its_three_files_and_no_image(product, tmp_path):
    done = run("assess", product.reference, product.moving, "-o", tmp_path, "--json")
    assert done.exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == {"assessment.json", "points.csv", "report.html"}
    stored, printed = json.loads((tmp_path / "assessment.json").read_text()), json.loads(done.stdout)
    assert (stored["mean_east_m"], stored["mean_north_m"], stored["ce90_m"]) == pytest.approx((-69, -48, 84), abs=0.6)
    assert printed["ce90_m"] == stored["ce90_m"] and stored["requirement"] is None
    points = np.genfromtxt(tmp_path / "points.csv", delimiter=",", names=True)
    points = points[np.isfinite(points["east_m"])]
    assert len(points) == stored["points"] > 200
    scores = np.array(
        [(points["east_m"] + 69) / points["std_east_m"], (points["north_m"] + 48) / points["std_north_m"]]
    )
    assert np.mean(np.sum(scores**2, 0) < 5.99) == pytest.approx(0.95, abs=0.04)
    truth = GRID @ (points["mov_col"] + 2.3, points["mov_row"] - 1.6)
    assert np.abs(np.subtract([points["x"], points["y"]], truth)).max() < 1


@pytest.mark.parametrize(
    ("margin_m", "status", "is_certain"), [(10, 0, True), (0.1, 0, False), (-0.1, 4, False), (-10, 4, True)]
)
def test_the_exit_status_follows_the_limit_and_doubt_is_stated(product, tmp_path, margin_m, status, is_certain):
    limit = fbmreg.assess(product.reference, product.moving, tmp_path / "first").ce90_m + margin_m
    done = run("assess", product.reference, product.moving, "-o", tmp_path, "--max-ce90", limit)
    held = json.loads((tmp_path / "assessment.json").read_text())["requirement"]
    assert (done.exit_code, held["is_met"], held["is_certain"]) == (status, not status, is_certain)
    for text in (done.stdout, (tmp_path / "report.html").read_text()):
        assert ("leaves that open" not in text) == is_certain
    assert done.stderr.count("\n") == bool(status)


@pytest.mark.parametrize("cause", ["chance", "inaccurate"])
def test_a_product_that_cannot_be_measured_gets_no_figures(product, tmp_path, cause):
    moving = stranger(tmp_path / "other.tif") if cause == "chance" else product.moving
    done = run(
        "assess", product.reference, moving, "-o", tmp_path / "out", "--json", "--max-error", 1e-4, "--max-ce90", 1
    )
    printed = json.loads(done.stdout)
    assert (done.exit_code, printed["cause"], printed["best_header_error"]) == (3, cause, None)
    names = {path.name for path in (tmp_path / "out").iterdir()} - {"assessment.refused-points.csv"}
    assert names == {"assessment.refused.json", "report.html"}
    assert "CE90" not in (tmp_path / "out/report.html").read_text()
    assert run("assess", product.reference, product.moving, "-o", tmp_path / "out").exit_code == 0
    assert not list(tmp_path.glob("out/*refused*"))


def test_what_cannot_be_assessed_gets_one_line(product, tmp_path):
    plain = write(tmp_path / "plain.tif", read(product.moving), crs=None, transform=None)
    assert "has no georeferencing" in refusal("assess", product.reference, plain, "-o", tmp_path / "out")
    words = "assess", product.reference, product.moving, "-o", tmp_path / "out"
    assert "--max-ce90" in refusal(*words, "--max-ce90", "nan")
    assert "give --dem too" in refusal(*words, "--geoid", 30)
    assert not (tmp_path / "out").exists()
    assert run(*words).exit_code == 0
    assert "already exists" in refusal(*words)
    assert "is an assessment" in refusal("report", tmp_path / "out/assessment.json", "-o", tmp_path / "page.html")


@pytest.mark.parametrize("shape", [(64, 64), (900, 44)])
def test_a_product_too_small_for_profiles_still_gets_its_figures(tmp_path, shape):
    pair = delivered(tmp_path, lambda col, row: (0.5, 0), shape=shape)
    assert fbmreg.assess(pair.reference, pair.moving, tmp_path / "out").mean_east_m == pytest.approx(-15, abs=2)


def test_several_products_get_a_table_and_resume(product, tmp_path):
    products = [
        write(
            tmp_path / "=good.tif",
            read(product.reference) + read(product.reference) % 7,
            {"ACQUISITION_DATE": "2020-03-01"},
        ),
        write(tmp_path / "off.tif", read(product.moving), {"ACQUISITION_DATE": "2021-07-09"}),
    ]
    words = "assess", product.reference, *products, "-o", tmp_path / "out", "--max-ce90", 50
    with in_this_process():
        assert run(*words).exit_code == 4
        rows = rows_of(tmp_path / "out/summary.csv")
        assert [(row["scene"], row["date"][:10], row["verdict"]) for row in rows] == [
            ("'=good.tif", "2020-03-01", "within"),
            ("off.tif", "2021-07-09", "over"),
        ]
        assert float(rows[1]["ce90_m"]) == json.loads((tmp_path / "out/off/assessment.json").read_text())["ce90_m"]
        again = run(*words, stranger(tmp_path / "other.tif"), "--json")
        assert again.exit_code == 3 and "1 of 3 products are over" in again.stderr
        listed = json.loads(again.stdout)["products"]
        assert [(each["status"], each["skipped"]) for each in listed] == [("assessed", True)] * 2 + [("refused", False)]
        assert rows_of(tmp_path / "out/summary.csv")[2]["ce90_m"] == ""
        # A verdict under another limit is not taken over, and no figure outlives its product.
        assert run(*words[:-1], 100).exit_code == 0
        shutil.copy(tmp_path / "other.tif", products[1])
        assert run(*words).exit_code == 3
        assert not (tmp_path / "out/off/assessment.json").exists()


def test_a_batch_and_assessments_never_replace_each_others_pages(product, tmp_path):
    products = [shutil.copy(product.moving, tmp_path / name) for name in ("a.tif", "b.tif")]
    words = product.reference, *products, "-o", tmp_path / "out"
    with in_this_process():
        assert run("assess", *words).exit_code == 0
        page = (tmp_path / "out/a/report.html").read_bytes()
        assert "summary.csv: already exists" in refusal("batch", *words)
        for name in ("summary.csv", "index.html"):  # as after a run that was killed
            (tmp_path / "out" / name).unlink()
        assert "is of another command" in refusal("batch", *words)
    assert (tmp_path / "out/a/report.html").read_bytes() == page


@pytest.mark.trial
def test_several_products_on_processes_give_what_one_alone_does(product, tmp_path):
    products = [shutil.copy(product.moving, tmp_path / name) for name in ("a.tif", "b.tif")]
    several = fbmreg.assess(product.reference, products, tmp_path / "out", jobs=2)
    alone = fbmreg.assess(product.reference, products[0], tmp_path / "alone", threads=2)
    assert [each.assessment.ce90_m for each in several.products] == [alone.ce90_m] * 2

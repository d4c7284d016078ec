"""In a chain of stages, each that refuses tells a script why, and `report` shows it to a person."""

import json
import shutil

import numpy as np
import pytest

import fbmreg
from tests.support.pairs import SHAPE, refusal, run, write
from tests.support.tasks import in_this_process


def test_a_refused_coarse_leaves_its_record_and_stops_the_chain(pair, tmp_path):
    coarse, stranger = tmp_path / "coarse.json", write(tmp_path / "other.tif", np.full(SHAPE, 5, np.uint8))
    assert run("coarse", pair.reference, pair.moving, "-o", coarse).exit_code == 0
    done = run("coarse", pair.reference, stranger, "-o", coarse, "--overwrite", "--json")
    stored = json.loads((tmp_path / "coarse.refused.json").read_text())
    assert (done.exit_code, json.loads(done.stdout)["message"]) == (3, stored["message"])
    assert "the latest one there was refused" in refusal("fine", coarse, "-o", tmp_path / "solution.json")
    assert "holds no result" in refusal("fine", tmp_path / "coarse.refused.json", "-o", tmp_path / "solution.json")
    assert run("coarse", pair.reference, pair.moving, "-o", coarse, "--overwrite").exit_code == 0
    assert not (tmp_path / "coarse.refused.json").exists()


def test_a_refusals_page_shows_its_images_after_a_move_and_its_cause_without_them(pair, tmp_path):
    folder = tmp_path / "first"
    folder.mkdir()
    images = [shutil.copy(each, folder) for each in (pair.reference, pair.moving)]
    with pytest.raises(fbmreg.RegistrationError) as refused:
        fbmreg.fine(fbmreg.coarse(*images, folder / "coarse.json"), folder / "strict.json", max_error=1e-5)
    assert refused.value.record.cause == "inaccurate"
    folder = folder.rename(tmp_path / "second")
    page = fbmreg.report(folder / "strict.refused.json", tmp_path / "page.html").read_text()
    assert all(text in page for text in ("is over --max-error", "What was compared", "What became of the fragments"))
    with pytest.raises(fbmreg.OutputError, match="is one of the inputs"):
        fbmreg.report(folder / "strict.refused.json", folder / "moving.tif", overwrite=True)
    (folder / "moving.tif").unlink()
    page = fbmreg.report(folder / "strict.refused.json", tmp_path / "page.html", overwrite=True).read_text()
    assert "is over --max-error" in page and "The images are not shown" in page


def test_the_refusal_of_an_earlier_release_gets_a_page(tmp_path):
    record = {"stage": "refused", "fbmreg_version": "0.2.0", "cause": "chance", "message": "no <part> was found"}
    (tmp_path / "refused.json").write_text(json.dumps(record, indent=2))
    assert "No &lt;part&gt; was found" in fbmreg.report(tmp_path / "refused.json", tmp_path / "page.html").read_text()


def test_a_refused_series_leaves_its_record_too(pair, tmp_path):
    rng = np.random.default_rng(0)
    others = [write(tmp_path / f"2021030{day}.tif", rng.integers(1, 999, (99, 99), np.uint16)) for day in (1, 9)]
    with in_this_process():
        done = run("track", pair.reference, *others, "-o", tmp_path / "out", "--ref-date", "2020-01-01", "--json")
    assert done.exit_code == 3
    assert json.loads(done.stdout) == json.loads((tmp_path / "out/series.refused.json").read_text())

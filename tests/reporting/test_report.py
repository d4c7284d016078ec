import json
import shutil

import cv2
import numpy as np
import pytest

import fbmreg
from tests.support.pairs import SHIFTED, make_pair, run, write

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;{{7*7}}<script>alert(2)<!--.tif"


def swiped(page, swipe, share):
    """What the swipe shows once it is dragged to that share of its width."""
    swipe.scroll_into_view_if_needed()
    box = swipe.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * share, box["y"] + box["height"] / 2)
    page.mouse.up()
    return cv2.imdecode(np.frombuffer(swipe.screenshot(), np.uint8), cv2.IMREAD_GRAYSCALE)[40:-40, 40:-40].ravel()


def test_the_swipe_shows_the_images_apart_before_and_together_after(show, result):
    page = show(result / "report.html")
    before, after = (page.locator(".four .swipe").nth(index) for index in range(2))
    likeness = [np.corrcoef(swiped(page, each, 0.02), swiped(page, each, 0.98))[0, 1] for each in (before, after)]
    assert likeness[0] + 0.2 < likeness[1] < 0.99
    assert likeness[1] > 0.8


def test_the_page_fits_a_phone_and_prints(show, jittery):
    page = show(jittery.reference.parent / "result/report.html")
    assert "The local model rests on" in page.inner_text(".verdict")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 400
    assert 3 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 6


@pytest.mark.parametrize("status", [0, 3])
def test_a_name_full_of_markup_stays_text(show, pair, tmp_path, status):
    moving = tmp_path / MARKUP
    write(moving, np.full((99, 99), 5, np.uint8)) if status else shutil.copy(pair.moving, moving)
    assert run("register", pair.reference, moving, "-o", tmp_path).exit_code == status
    page = show(tmp_path / "report.html")
    assert page.inner_text("h1") == page.title() == f"{MARKUP} on reference.tif"
    assert page.inner_text(".verdict strong").startswith("Not registered" if status else "Registered to 0.0")
    assert page.locator("script").count() == 1


def test_a_refusal_by_the_fine_stage_shows_its_fragments(tmp_path):
    pair = make_pair(tmp_path, SHIFTED)
    with pytest.raises(fbmreg.RegistrationError, match="could be matched"):
        fbmreg.register(
            pair.reference, pair.moving, tmp_path, noise=(1e6, 0), blur_px=0, ref_blur_px=0, try_edges=False
        )
    page = (tmp_path / "report.html").read_text()
    assert "What became of the fragments" in page
    assert not (tmp_path / "solution.json").exists()


def test_a_users_own_page_is_not_taken_for_a_refusal(pair, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert run("register", pair.reference, pair.moving, "-o", tmp_path).exit_code == 1
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_solution_without_the_optional_fields_still_gets_a_page(result, tmp_path):
    content = json.loads((result / "solution.json").read_text())
    del content["error_map"], content["fit"]["held_out_px"], content["accuracy"]["ce90_px"]
    (tmp_path / "solution.json").write_text(json.dumps(content))
    assert "holds no map of its error" in fbmreg.report(tmp_path / "solution.json", tmp_path / "page.html").read_text()

"""The maps of every page in a browser: their coordinates, their scale bar and their zoom."""

import re
import shutil

import numpy as np
import pytest

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box
from fbmreg.records.outcomes import SceneResult
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.index import render_index
from tests.support.deliveries import delivered
from tests.support.pairs import CRS, GRID, SHIFTED, make_pair

MARKUP = "<img src=x onerror=alert(1)>{{7*7}}.tif"


@pytest.fixture(scope="module")
def assessment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assessment")
    pair = delivered(folder, lambda col, row: (1 + 0.3 * np.sin(row / 11), 0.4 * (col > 160)))
    fbmreg.assess(pair.reference, shutil.copy(pair.moving, folder / MARKUP), folder, max_ce90=20)
    return folder / "report.html"


def view_of(shown):
    return np.array(shown.locator("svg").first.get_attribute("viewBox").split(), float)


def number_in(text):
    return float(re.sub(r"[^\d.]", "", text))


def assert_true_to_scale(shown):
    """Each tick and the scale bar lie where the reference's transform says."""
    (left, top, width, height), pane = view_of(shown), shown.locator(".pane").bounding_box()
    for axis, ruler in enumerate((".under span", ".beside span")):
        ticks = shown.locator(ruler).all()
        assert ticks
        for tick in ticks:
            box = tick.bounding_box()
            across, down = (
                (box[at] + box[side] / 2 - pane[at]) / pane[side] for at, side in (("x", "width"), ("y", "height"))
            )
            expected = (GRID @ (left + across * width, top + down * height))[axis]
            assert number_in(tick.inner_text()) == pytest.approx(expected, abs=2 * 30 * width / pane["width"])
    bar = shown.locator(".scale")
    metres = number_in(bar.inner_text()) * (1000 if "km" in bar.inner_text() else 1)
    assert bar.bounding_box()["width"] / pane["width"] * width * 30 == pytest.approx(metres, rel=0.03)


def test_a_map_zooms_and_pans_and_stays_true_to_scale(show, assessment):
    page = show(assessment)
    shown, beside = page.locator(".map").nth(0), page.locator(".map").nth(1)
    whole = view_of(shown)
    assert_true_to_scale(shown)
    shown.get_by_label("Zoom in").click()
    assert view_of(shown) == pytest.approx([*whole[:2] + whole[2:] / 4, *whole[2:] / 2])

    shown.scroll_into_view_if_needed()
    pane, before = shown.locator(".pane").bounding_box(), view_of(shown)
    x, y = pane["x"] + pane["width"] / 4, pane["y"] + pane["height"] / 2
    page.mouse.move(x, y)
    position = shown.locator(".position").inner_text()
    assert [number_in(each) for each in position.split(",")] == pytest.approx(
        GRID @ (before[:2] + before[2:] * (1 / 4, 1 / 2)), abs=30
    )
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_timeout(100)
    zoomed = view_of(shown)
    assert zoomed[2] == pytest.approx(whole[2] / 4)
    assert zoomed[0] + zoomed[2] / 4 == pytest.approx(before[0] + before[2] / 4, abs=0.5)  # the pointer's ground stays

    page.mouse.down()
    page.mouse.move(x + pane["width"] / 4, y)
    page.mouse.up()
    assert view_of(shown)[0] == pytest.approx(zoomed[0] - zoomed[2] / 4, abs=0.5)
    assert_true_to_scale(shown)
    assert view_of(beside) == pytest.approx(view_of(shown))
    shown.get_by_label("Show all").click()
    assert view_of(shown) == pytest.approx(whole)


def test_an_assessments_page_names_what_it_found_and_fits_a_phone(show, assessment):
    page = show(assessment)
    assert page.title() == f"Geolocation of {MARKUP}, against reference.tif"
    assert "Requirement not met" in page.inner_text(".verdict")
    assert re.search(
        r"Jitter of [56]\.\d m RMS.*Step 1 of [\d.]+ ± [\d.]+ m at column 1(59|60|61) ", page.inner_text("body"), re.S
    )
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 400


def test_a_coarse_file_gets_a_page_whose_swipe_zooms_both_images(show, tmp_path):
    pair = make_pair(tmp_path, SHIFTED)
    fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")
    page = show(fbmreg.report(tmp_path / "coarse.json", tmp_path / "page.html"))
    east, north = re.search(r"([\d.]+) m too far west and ([\d.]+) m too far south", page.inner_text("body")).groups()
    assert (float(east), float(north)) == pytest.approx((99, 67.5), abs=15)
    shown = page.locator(".map").first
    shown.locator(".pane").dblclick()
    assert len({each.get_attribute("viewBox") for each in shown.locator("svg").all()}) == 1
    assert view_of(shown)[2] < 150
    assert_true_to_scale(shown)


def test_the_tie_points_of_a_long_strip_stay_legible(show, tmp_path):
    pair = make_pair(tmp_path, SHIFTED, shape=(2400, 100))
    fbmreg.register(pair.reference, pair.moving, tmp_path / "out")
    page = show(tmp_path / "out/report.html")
    panels = page.get_by_label("Tie points over the reference").all()
    assert len(panels) > 3 and min(each.bounding_box()["width"] for each in panels) > 120
    assert page.locator("ellipse").count() > 500 and page.locator("ellipse").first.bounding_box()["width"] > 4
    assert_true_to_scale(page.locator(".map").nth(len(panels) - 1))


@pytest.mark.parametrize("is_tall", [True, False])
def test_the_panels_of_a_slanted_strip_hold_all_of_it_and_little_else(is_tall):
    along, across = np.meshgrid(np.arange(30, 5970, 20), np.arange(30, 280, 20))
    ground = np.array([across + along / 5, along]).reshape(2, -1)[:: 1 if is_tall else -1]
    box = Box.around(ground, 30)
    panels = MapFrame.of(Grid(width=9000, height=9000, crs=CRS, transform=GRID[:6]), box, ground).panels
    assert (np.sum([panel.holds(ground) for panel in panels], 0) == 1).all()
    assert len({panel.shape for panel in panels}) == 1 and sum(panel.area for panel in panels) < box.area / 2


def test_a_batchs_plots_name_its_scenes_apart(show, tmp_path):
    figures = {"shift_col_px": 1, "shift_row_px": 2, "model_rms_px": 0.1, "east_m": -30, "north_m": 60}
    scenes = [
        SceneResult(
            path=f"/LC08_L1TP_190029_202103{day:02}_20210401_02_T1",
            folder=tmp_path,
            status="registered",
            date=f"{year}-03-{day:02}T00:00",
            **figures,
        )
        for year, day in ((2015, 9), (2021, 1), (2021, 2), (2021, 3))
    ]
    (tmp_path / "index.html").write_text(render_index("reference.tif", scenes), "utf-8")
    names = show(tmp_path / "index.html").locator(".plot").first.locator(".named").all()
    assert [re.search(r"202103(\d\d)", each.text_content())[1] for each in names] == ["09", "01", "02", "03"]
    boxes = [each.bounding_box() for each in names]
    assert (np.diff([box["x"] for box in boxes]) > 0.9 * boxes[0]["width"]).all()

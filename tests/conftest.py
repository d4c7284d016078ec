import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from playwright.sync_api import sync_playwright

import fbmreg
from fbmreg._runtime.startup import reuse_freed_memory
from tests.support.pairs import TURNED, jitter, make_pair
from tests.support.strips import make_strip

BROWSERS = ("chromium", "chromium-browser", "google-chrome")

reuse_freed_memory()  # as the command does
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def imagery():
    folder = os.environ.get("FBMREG_IMAGERY")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FBMREG_IMAGERY does not name a folder of real imagery")
    return Path(folder)


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """A simulated pair, turned by 17°. Tests must not change its files."""
    return make_pair(tmp_path_factory.mktemp("pair"), TURNED)


@pytest.fixture(scope="session")
def result(pair):
    """The folder that `register` wrote for `pair`."""
    fbmreg.register(pair.reference, pair.moving, pair.reference.parent / "result")
    return pair.reference.parent / "result"


@pytest.fixture(scope="session")
def jittery(tmp_path_factory):
    """A pair that needs a local field, with its `result` folder beside it. Tests must not change its files."""
    pair = make_pair(tmp_path_factory.mktemp("jittery"), jitter)
    fbmreg.register(pair.reference, pair.moving, pair.reference.parent / "result")
    return pair


@pytest.fixture(scope="session")
def strip(tmp_path_factory):
    """A raw strip, its reference and its DEM. Tests must not change its files."""
    return make_strip(tmp_path_factory.mktemp("strip"))


@pytest.fixture(scope="session")
def oblique(tmp_path_factory):
    """A scene with RPCs and its DEM, registered into `result` beside them. Tests must not change its files."""
    folder = tmp_path_factory.mktemp("oblique")
    made = fbmreg.simulate_scene(folder, size=(200, 180), camera="rpc", look=(25, 130), shift=(9.3, -6.25), relief=120)
    fbmreg.register(made.reference, made.moving, folder / "result", dem=made.dem)
    return made


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("FBMREG_CHROMIUM") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if not program:
        pytest.skip("there is no Chromium on the PATH, and FBMREG_CHROMIUM names none")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser):
    """Opens a page, and afterwards fails the test if it logged anything, raised a dialog or made a request."""
    page, events = browser.new_page(viewport={"width": 1280, "height": 800}, offline=True), []

    def show(path):
        page.on("request", lambda request: request.url in (path.as_uri(), "data:,") or events.append(request.url))
        page.goto(path.as_uri())
        return page

    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", events.append)
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    yield show
    page.close()
    assert events == []

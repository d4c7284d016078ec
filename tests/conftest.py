import os
from pathlib import Path

import pytest
from hypothesis import settings
from scenes import TURNED, jitter, make_pair
from strips import make_strip

import fbmreg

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

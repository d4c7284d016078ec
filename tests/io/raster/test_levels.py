import numpy as np
import pytest

from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box, centres
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import open_scenes
from tests.support.pairs import write


def test_an_overview_of_jpeg_2000_comes_from_its_levels_in_place_and_masked(tmp_path, monkeypatch):
    col, row = centres(Box(0, 0, 1024, 1024))
    options = {"driver": "JP2OpenJPEG", "reversible": "yes", "quality": 100, "resolutions": 4}
    path = write(tmp_path / "ramp.jp2", (1000 + 20 * col + 10 * row).astype(np.uint16), **options)
    mask = write(tmp_path / "mask.tif", (col < 256).astype(np.uint8))
    with open_scenes(path, path, Settings(mask=mask)) as scenes:
        view = View(scenes.moving.image, Box(40, 24, 1000, 984), 8)
        exact = view.read(view.box)
        monkeypatch.setattr(type(scenes.moving.unmasked), "read", lambda *_: pytest.fail("pixels were read"))
        found = view.loaded().values
    assert np.array_equal(np.isnan(found[2:-2, 2:-2]), np.isnan(exact[2:-2, 2:-2]))
    assert np.nanmax(np.abs(found - exact)[2:-2, 2:-2]) < 3  # a tenth of a pixel

"""What is too large to be meant is refused at once, in little memory."""

import json
import tracemalloc

import numpy as np
import pytest
from rasterio import Affine

from tests.support.pairs import GRID, refusal, write


@pytest.fixture(autouse=True)
def in_little_memory(result):
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def claiming(path, width, height, bands=1):
    layers = "".join(f'<VRTRasterBand dataType="Byte" band="{band + 1}"/>' for band in range(bands))
    path.write_text(f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{layers}</VRTDataset>')
    return path


@pytest.mark.parametrize(
    ("size", "limit"),
    [
        ((1_000_000, 1_000_000), "pixels a band"),
        ((2_000_000_000, 1), "pixels a side"),
        ((9, 9, 10_001), "bands"),
        ((80_000, 80_000, 40), "values"),
    ],
)
def test_a_tiny_file_that_claims_a_vast_raster(pair, result, tmp_path, size, limit):
    vast, solution, out = claiming(tmp_path / "vast.vrt", *size), result / "solution.json", tmp_path / "out"
    for arguments in (
        ["register", vast, pair.moving],
        ["apply", solution, vast],
        ["apply", solution, pair.moving, "--like", vast],
    ):
        line = refusal(*arguments, "-o", out)
        assert "vast.vrt: is" in line and "too large" in line and limit in line


@pytest.mark.parametrize(
    "terms",
    [[0, 1e3, 0, 1e6, 0, 0], [0, 1e3, 0, 1e300, 0, 0], [0, 3e6, 3e6], [0, 1e3, 0, 5e5, 0, 0]],
    ids=["bent", "overflowing", "sheared", "far larger than its source"],
)
def test_a_solution_that_asks_for_a_vast_output(pair, result, tmp_path, terms):
    content = json.loads((result / "solution.json").read_text())
    rows = [0, 0, 1e3, 0, 0, terms[3]] if len(terms) == 6 else [0, 3e6, 3.0001e6]
    content["mapping"]["correction"] = {"origin": [144, 128], "unit": 1e3, "col": terms, "row": rows}
    (tmp_path / "vast.json").write_text(json.dumps(content))
    assert "too large" in refusal("apply", tmp_path / "vast.json", pair.moving, "-o", tmp_path / "out.tif")


def test_a_solution_that_names_a_vast_image(result, tmp_path):
    content = json.loads((result / "solution.json").read_text())
    content["moving"]["grid"] |= {"width": 900_000, "height": 900_000}
    (tmp_path / "vast.json").write_text(json.dumps(content))
    assert "too large" in refusal("export", tmp_path / "vast.json", "-f", "displacement", "-o", tmp_path / "out.tif")


def test_an_output_pixel_that_would_swallow_the_scene(pair, result, tmp_path):
    like = write(tmp_path / "like.tif", np.zeros((4, 4), np.uint8), transform=GRID @ Affine.scale(1e5))
    assert "span over 256" in refusal(
        "apply", result / "solution.json", pair.moving, "--like", like, "-o", tmp_path / "o"
    )


@pytest.mark.parametrize(("option", "megabytes"), [("--config-file", 1), ("--gcps", 50), ("--mask", 50), (None, 400)])
def test_a_vast_text_file(pair, tmp_path, option, megabytes):
    with (vast := tmp_path / "vast.json").open("wb") as file:
        file.truncate(megabytes * 1_000_000 + 1)
    arguments = ["coarse", pair.reference, pair.moving, option, vast] if option else ["fine", vast]
    assert f"vast.json: is over {megabytes} MB" in refusal(*arguments, "-o", tmp_path / "out.json")

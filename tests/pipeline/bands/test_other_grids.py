"""A product whose bands lie on several grids."""

import json

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from tests.support.cubes import shifted, write_cubes
from tests.support.pairs import GRID, read, refusal, run, write

FINE = GRID @ Affine.scale(1 / 3)


@pytest.fixture(scope="module")
def sentinel(tmp_path_factory):
    """Two bands of 10 m, and two of 20 m, of which band 12 lies 12 m east of the others."""
    folder, truths = tmp_path_factory.mktemp("sentinel"), shifted(*[(2.3, -1.6)] * 3, (3.5, -1.6))
    reference, moving = write_cubes(folder, truths, [[1.0]] * 4, box=Box(0, 0, 300, 300))
    (product := folder / "product").mkdir()
    for name, values in zip(("B04", "B08", "B11", "B12"), read(moving, None), strict=True):
        factor = 1 + (name > "B08")
        means = values.reshape(300 // factor, factor, -1, factor).mean((1, 3)).astype(np.uint16)
        write(product / f"T33TUL_20200101T100000_{name}_{factor}0m.tif", means, transform=FINE @ Affine.scale(factor))
    return write(reference, read(reference), transform=FINE), product, truths


def test_they_are_measured_and_written_each_on_its_own_grid(sentinel, tmp_path):
    reference, product, truths = sentinel
    done = run("register", reference, product, "-o", tmp_path)
    assert "4 of 4 measured; 1 lay up to 1.2" in done.stdout and "2 of them in registered_20m.tif" in done.stdout
    with rasterio.open(tmp_path / "registered_20m.tif") as image:
        assert (image.res, image.descriptions) == ((20, 20), ("B11", "B12"))
        first, second = image.read()[:, 10:-10, 10:-10].astype(float)
    assert np.std(first - second) < np.std(np.diff(first)) / 4
    # A band's own file is known by its name. Here it holds the true column of each pixel.
    columns = truths[3](2 * centres(Box(0, 0, 150, 150)))[0].astype(np.float32)
    band = write(tmp_path / "T33TUL_20200101T100000_B12_20m.tif", columns, transform=FINE @ Affine.scale(2))
    moved = read(fbmreg.apply(tmp_path / "solution.json", band, tmp_path / "columns.tif", like=reference).path)
    assert np.abs(moved - centres(Box.of(moved.shape))[0])[20:-20, 20:-20].max() < 0.1


def test_a_rerun_leaves_no_stale_grid_and_replaces_no_file_of_the_users(sentinel, tmp_path):
    reference, product, _ = sentinel
    (own := tmp_path / "registered_20m.tif").write_text("mine")
    assert "already exists" in refusal("register", reference, product, "-o", tmp_path)
    fbmreg.register(reference, product, tmp_path, each_band=False)
    assert own.read_text() == "mine"
    fbmreg.register(reference, product, tmp_path, overwrite=True)
    assert read(own).shape[0] >= 150
    fbmreg.register(reference, product, tmp_path, overwrite=True, each_band=False)
    assert not own.exists()


def test_a_batch_redoes_a_scene_that_lacks_a_grid_or_whose_bands_were_not_measured(sentinel, tmp_path):
    def is_skipped():
        return fbmreg.batch(sentinel[0], [sentinel[1]], tmp_path, jobs=1).scenes[0].skipped

    assert not is_skipped() and is_skipped()
    (tmp_path / "product/registered_20m.tif").unlink()
    assert not is_skipped()
    stored = json.loads((path := tmp_path / "product/solution.json").read_text())
    path.write_text(json.dumps(stored | {"settings": stored["settings"] | {"each_band": False}}))  # as 0.2 stored it
    assert not is_skipped() and is_skipped()

"""A finished result stays until another is whole, and stands for the files as they were read."""

import shutil

import numpy as np
import rasterio

import fbmreg
from fbmreg.io.outputs.atomic import exclusive
from fbmreg.io.raster.datasets import open_raster
from fbmreg.workflows import register_scenes
from tests.support.pairs import BOX, read, refusal, run, write
from tests.support.server import serving


def test_two_runs_cannot_share_a_folder(pair, tmp_path):
    with exclusive(tmp_path):
        for command in ("register", "track", "batch"):
            assert "another run" in refusal(command, pair.reference, pair.moving, "-o", tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_sidecar_that_changes_the_values_is_a_change_and_statistics_are_none(pair, tmp_path):
    moving = shutil.copy(pair.moving, tmp_path / "moving.tif")
    fbmreg.coarse(pair.reference, moving, tmp_path / "coarse.json")
    fine = "fine", tmp_path / "coarse.json", "-o", tmp_path / "solution.json", "--overwrite"
    with rasterio.open(moving) as dataset:
        dataset.stats()
    assert (tmp_path / "moving.tif.aux.xml").exists() and run(*fine).exit_code == 0
    band = '<PAMRasterBand band="1"><NoDataValue>1500</NoDataValue></PAMRasterBand>'
    (tmp_path / "moving.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert "has changed" in refusal(*fine)


def test_an_input_that_is_replaced_during_a_run_gives_no_result(pair, tmp_path, monkeypatch):
    moving, solve = shutil.copy(pair.moving, tmp_path / "moving.tif"), register_scenes.with_check_points

    def replaced_meanwhile(*arguments, **options):
        found = solve(*arguments, **options)
        write(tmp_path / "new.tif", read(pair.reference)).replace(moving)
        return found

    monkeypatch.setattr(register_scenes, "with_check_points", replaced_meanwhile)
    assert "changed" in refusal("register", pair.reference, moving, "-o", tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def test_a_file_that_is_replaced_on_its_server_is_read_again(tmp_path):
    with serving(tmp_path) as server:
        for value in (1, 2):
            write(tmp_path / "a.tif", np.full(BOX.shape, value, np.uint8))
            with open_raster(f"{server.address}/a.tif?sig=made-up") as raster:
                assert (raster.read_values([1], BOX) == value).all()

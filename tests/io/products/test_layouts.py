"""Which files make up one product, what its values stand for, and which of its bands is matched."""

import pickle
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.sources import Source
from fbmreg.records.settings import Settings
from fbmreg.scenes.bands import choose_bands
from tests.support.pairs import BOX, GRID, read, write
from tests.support.products import landsat

SMALL = np.arange(1, 401, dtype=np.uint16).reshape(20, 20)
TILE = "T12SUG_20170615T181921"
THEIA = "SENTINEL2A_20170706-090107-511_L2A_T33KWP_C_V1-0"
ARD = "LC08_CU_003009_20200304_20210504_02"
HYP3 = "S1A_IW_20200101T010101_DVP_RTC30_G_gpuned_ABCD"


def laid_out(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write(folder / name, SMALL)
    return str(folder)


@pytest.mark.parametrize(
    "names",
    [
        ["june/0/B03.tif", "july/0/B04.tif"],
        [f"one/{TILE}_B03.tif", f"two/R10m/{TILE}_B04_10m.tif"],
        [f"{TILE}_B03.tif", f"{TILE}_B04.tif", f"{TILE}_B04_10m.tif"],
        [f"{day}/{each}.tif" for day in ("june", "july") for each in ("VV", "VH")],
        [f"{ARD}_SR_B3.TIF", f"{ARD}_TOA_B4.TIF"],
    ],
)
def test_two_products_are_never_one(tmp_path, names):
    with pytest.raises(fbmreg.InputError, match="several products"):
        Source.of(laid_out(tmp_path, *names))


def test_two_dates_whose_footprints_differ_a_little_are_no_mosaic(tmp_path):
    for left, day in enumerate(("june", "july")):
        write(tmp_path / f"{day}.tif", SMALL, transform=GRID @ rasterio.Affine.translation(left, 0))
    with pytest.raises(fbmreg.InputError, match="dates of one place"):
        Source.of(str(tmp_path))


@pytest.mark.parametrize(
    ("names", "kind", "scales", "masks"),
    [
        ([f"{THEIA}_FRE_B4.tif", f"{THEIA}_SRE_B8A.tif", f"MASKS/{THEIA}_CLM_R1.tif"], "Theia", {4: 1e-4}, 1),
        ([f"{ARD}_SR_B4.TIF", f"{ARD}_ST_B10.TIF", f"{ARD}_QA_PIXEL.TIF"], "ARD", {4: 2.75e-5, 10: 0.00341802}, 1),
        ([f"{HYP3}_{each}.tif" for each in ("VV", "dem", "ls_map")], "radar", {1: None}, 0),
    ],
)
def test_more_missions(tmp_path, names, kind, scales, masks):
    source = pickle.loads(pickle.dumps(Source.of(laid_out(tmp_path, *names))))
    assert source.product.kind.endswith(kind) and len(source.product.qualities) == masks
    assert {number: band.scale for number, band in source.bands.items()} == scales


def test_snap_and_an_archive_in_an_archive_are_refused_with_advice(tmp_path):
    laid_out(tmp_path, "a.data/VV.img", "a.data/VH.img")
    (tmp_path / "a.dim").write_text("<Dimap_Document/>")
    with tarfile.open(tmp_path / "order.tar", "w") as outer:
        outer.add(shutil.make_archive(tmp_path / "scene", "zip", tmp_path / "a.data"), "scene.ZIP")
    for name, advice in (("a.dim", r"VH\.img"), ("a.data", r"VH\.img"), ("order.tar", r"archive scene\.ZIP; unpack")):
        with pytest.raises(fbmreg.InputError, match=advice):
            Source.of(str(tmp_path / name))


def test_landsat_level_2_takes_its_own_scales_and_not_its_parents(imagery):
    bands = from_mtl(next((imagery / "metadata").glob("LC08_L2SP*_MTL.txt"))).bands
    assert (bands[4].scale, bands[4].offset, bands[10].offset, bands[10].unit) == (2.75e-5, -0.2, 149, "K")


@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip", "download", "a.tgz"])
@pytest.mark.parametrize(("mode", "inside"), [("w", "é" * 70), ("w", "plain"), ("w:gz", "x" * 120), ("w:gz", "plain")])
def test_a_tar_is_told_by_its_content_and_its_names_may_be_long(tmp_path, name, mode, inside):
    with tarfile.open(tmp_path / name, mode) as archive:
        archive.add(landsat(tmp_path / "scene", SMALL), inside)
    with Source.of(str(tmp_path / name)).open(4) as (raster, numbers):
        assert (raster.read([numbers.index(4) + 1], raster.grid.box)[0] == SMALL + 4).all()


def test_a_zip_is_told_by_its_content_and_any_band_that_fails_its_checksum_is_an_error(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.tar", "w") as archive:
        for file in landsat(tmp_path / "scene", SMALL).iterdir():
            archive.write(file, f"сцена/{file.name}")
    with Source.of(str(tmp_path / "a.tar")).open(4) as (raster, _):
        assert (raster.read([1], raster.grid.box)[0] == SMALL + 2).all()
    (tmp_path / "b.zip").write_bytes((tmp_path / "a.tar").read_bytes().replace((SMALL + 2).tobytes(), SMALL.tobytes()))
    with pytest.raises(fbmreg.InputError, match="Bad CRC"), Source.of(str(tmp_path / "b.zip")).open(4):
        pass


def stack(path, values, names=None, waves=None):
    with rasterio.open(write(path, np.array(values)), "r+") as dataset:
        for band in dataset.indexes:
            dataset.set_band_description(band, names[band - 1] if names else "")
            dataset.update_tags(band, **{"center_wavelength": waves[band - 1]} if waves else {})
    return Source.of(str(path))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"waves": [0.443, 0.562, 0.655]}, {"waves": [0.49, 0.665, 0.84]}, (3, 2)),
        ({"names": ["Coastal aerosol", "green", "red"]}, {"names": ["B2", "B4", "B8A"]}, (3, 2)),
        ({"names": ["SR_B1", "SR_B4", "SR_B6"]}, {"names": ["440 nm", "560 nm", "650.5 nm"]}, (2, 3)),
        ({"names": ["B1", "B2", "B3"]}, {"names": ["B3", "B4", "B5"]}, (3, 1)),
    ],
)
def test_tags_and_names_choose_the_bands(pair, tmp_path, first, second, expected):
    sources = (stack(tmp_path / f"{k}.tif", [read(pair.reference)] * 3, **how) for k, how in enumerate((first, second)))
    assert tuple(band.number for band in choose_bands(*sources, Settings())) == expected


def test_a_nearly_empty_band_is_not_chosen_unless_all_are(pair, tmp_path):
    whole = read(pair.reference)
    corner = whole * (np.indices(BOX.shape).max(0) < 110)
    for bands, expected in (([corner, whole], 2), ([corner, corner], 1)):
        source = stack(tmp_path / f"{expected}.tif", bands)
        assert choose_bands(source, source, Settings())[0].number == expected

"""Products as they are downloaded: in archives, in each layout, and with any of their metadata."""

import json
import os
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import fbmreg
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.sources import Source
from fbmreg.io.products.usgs import read_metadata
from fbmreg.records.settings import Settings
from fbmreg.scenes.reopening import locate_image
from fbmreg.scenes.scene import open_scenes
from tests.support.pairs import BOX, GRID, read, refusal, run, write
from tests.support.products import landsat

CLOUDED = np.indices(BOX.shape)[1] < 72  # a quarter


def pack(archive, *folders):
    files = [(file, str(file.relative_to(each.parent))) for each in folders for file in sorted(each.rglob("*.*"))]
    if archive.suffix == ".zip":
        with zipfile.ZipFile(archive, "w") as packed:
            for file, name in files:
                packed.write(file, name)
                packed.writestr(f"__MACOSX/{name}", "")
    else:
        with tarfile.open(archive, "w:gz" if archive.suffix == ".gz" else "w") as packed:
            for file, name in files:
                packed.add(file, f"./{name}")
    return archive


def opened(path):
    """The record of an image, and which of its pixels are left out."""
    with open_scenes(path, path, Settings()) as scenes:
        return scenes.moving.record, np.isnan(scenes.moving.image.read(BOX))


@pytest.fixture(scope="module")
def product(pair, tmp_path_factory):
    quality = np.where(CLOUDED, 22280, 21824).astype(np.uint16)
    return landsat(tmp_path_factory.mktemp("downloads") / "scene", read(pair.reference), quality)


@pytest.mark.parametrize(
    ("archive", "name"),
    [
        ("a.tar", "a.tar"),
        ("a.tar.gz", "a.tar.gz"),
        ("a.zip", "a.zip"),
        ("a.tar", "/vsitar/a.tar/scene/LC08_B4.TIF"),
        ("a.zip", "/vsizip/{a.zip}/scene/LC08_MTL.txt"),
        ("a.zip", "zip://./a.zip!/scene/LC08_B4.TIF"),
    ],
)
def test_a_product_is_read_in_its_archive_with_its_clouds_masked(product, tmp_path, monkeypatch, archive, name):
    monkeypatch.chdir(tmp_path)
    pack(tmp_path / archive, product)
    record, hidden = opened(name)
    assert (record.product, record.wavelength_nm, record.masked) == ("Landsat 8 L1TP", 655, {"the quality band": 0.25})
    assert Source.of(name).product.terrain_corrected and (hidden == CLOUDED).all()
    assert list(tmp_path.iterdir()) == [tmp_path / archive]


def test_the_summary_says_what_masked_how_much_and_the_archive_is_kept(pair, product, tmp_path):
    archive = pack(tmp_path / "a.tar", product)
    done = run("coarse", archive, pair.moving, "-o", tmp_path / "coarse.json")
    assert "25% of the reference by the quality band" in done.stdout
    assert "is one of the inputs" in refusal("fine", tmp_path / "coarse.json", "-o", archive, "--overwrite")


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip"])
def test_an_archive_that_is_cut_short_or_holds_two_products_is_one_line(pair, product, tmp_path, name):
    archive = pack(tmp_path / name, product, shutil.copytree(product, tmp_path / "other"))
    assert "several products" in refusal("register", pair.reference, archive, "-o", tmp_path / "out")
    cuts = [archive.stat().st_size // 2, 10]
    if name == "a.tar":  # between two files
        with tarfile.open(archive) as packed:
            cuts.insert(1, packed.getmembers()[3].offset)
    for size in cuts:
        os.truncate(archive, size)
        assert f"{name}: is not a whole archive" in refusal("register", pair.reference, archive, "-o", tmp_path / "out")


def test_the_three_formats_of_a_real_mtl_say_the_same(imagery):
    stem = imagery / "metadata/LC08_L2SP_008059_20191201_20200825_02_T1_MTL"
    text, *others = (from_mtl(stem.with_suffix(each)) for each in (".txt", ".xml", ".json"))
    for each in others:
        assert (each.kind, each.bands, each.files, each.qualities) == (
            text.kind,
            text.bands,
            text.files,
            text.qualities,
        )


def test_a_product_with_only_json_or_no_metadata(product, tmp_path):
    folder = shutil.copytree(product, tmp_path / "scene")
    groups = read_metadata(folder / "LC08_MTL.txt").groups
    (folder / "LC08_MTL.txt").rename(folder / "LC08_MTL.json").write_text(json.dumps({"LANDSAT": groups}))
    assert (opened(folder)[1] == CLOUDED).all()
    (folder / "LC08_MTL.json").write_text('{"LANDSAT": {')
    with pytest.raises(fbmreg.InputError, match="is not whole"):
        opened(folder)
    (folder / "LC08_MTL.json").unlink()
    for old, new in (("B4", "SR_B4"), ("B5", "SR_B5"), ("QA", "QA_PIXEL")):
        (folder / f"LC08_{old}.TIF").rename(folder / f"LC08_L2SP_008059_20191201_20200825_02_T1_{new}.TIF")
    assert (opened(folder)[1] == CLOUDED).all()


def test_mss_bands_are_numbered_by_their_spacecraft(imagery, pair, tmp_path):
    early = from_mtl(imagery / "metadata/LM01_L1GS_001010_19720908_20200909_02_T2_MTL.xml")
    assert {number: band.wavelength_nm for number, band in early.bands.items()} == {4: 550, 5: 650, 6: 750, 7: 950}
    for craft, wavelength in ((3, 550), (5, 950)):
        band = shutil.copy(pair.moving, tmp_path / f"LM0{craft}_L1TP_001010_19820908_20200909_02_T2_B4.TIF")
        assert Source.of(str(band)).bands[1].wavelength_nm == wavelength


SAFE, TILE, HLS = "S.SAFE/GRANULE/G/IMG_DATA", "T12SUG_20170615T181921", "HLS.L30.T12SUG.2017166T181921.v2.0"
LAYOUTS = {  # the band, its cloud band, and what else may be named
    "SAFE": (f"{SAFE}/R10m/{TILE}_B04_10m.jp2", f"{SAFE}/R20m/{TILE}_SCL_20m.jp2", "S.SAFE/MTD_MSIL2A.xml"),
    "2017": (f"{SAFE}/R10m/L2A_{TILE}_B04_10m.jp2", f"{SAFE}/R20m/L2A_{TILE}_SCL_20m.jp2", "S.SAFE/manifest.safe"),
    "tile": ("0/R10m/B04.jp2", "0/R20m/SCL.jp2", "0/tileInfo.json"),
    "COGs": ("cogs/B04.tif", "cogs/SCL.tif", None),
    "HLS": (f"hls/{HLS}.B04.tif", f"hls/{HLS}.Fmask.tif", None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_of_sentinel_2_masks_its_own_clouds(pair, tmp_path, layout):
    band, clouds, metadata = LAYOUTS[layout]
    name, kind, (cloud, clear) = ("Fmask", "HLS L30", (66, 96)) if layout == "HLS" else ("SCL", "Sentinel-2", (9, 11))
    classes = np.where(CLOUDED, cloud, clear).astype(np.uint8)[::2, ::2]
    for path, values, grid in ((band, read(pair.reference), GRID), (clouds, classes, GRID @ Affine.scale(2))):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        write(tmp_path / path, values, transform=grid)  # GDAL goes by the contents, not the ending
    folder = tmp_path / band.split("/")[0]
    if metadata:
        (tmp_path / metadata).touch()
    for path in (folder, tmp_path / band, tmp_path / (metadata or band), pack(tmp_path / "a.zip", folder)):
        record, hidden = opened(path)
        assert (record.product, record.band_name, record.masked) == (kind, "B4", {name: 0.25})
        assert (hidden == CLOUDED).all()


def test_what_release_0_1_0_stored_of_a_product_without_its_cloud_band_still_finds_it(pair, tmp_path):
    shutil.copy(pair.reference, tmp_path / f"{TILE}_B04.tif")
    before = opened(tmp_path)[0]
    write(tmp_path / f"{TILE}_SCL.tif", np.full(BOX.shape, 4, np.uint8))
    assert opened(tmp_path)[0].fingerprint != before.fingerprint
    assert locate_image(before, tmp_path / "coarse.json") == str(tmp_path)


def test_a_products_wavelengths_reach_gdals_own_domain(result, product, tmp_path):
    with rasterio.open(fbmreg.apply(result / "solution.json", product, tmp_path / "out.tif").path) as out:
        assert out.tags(3, "IMAGERY")["CENTRAL_WAVELENGTH_UM"] == "0.655"

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import fbmreg
from fbmreg.geometry.pixels import centres
from fbmreg.io.products.landsat import QUALITY_RULES
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.sources import Source
from fbmreg.io.products.spectrometers.hyperion import HYPERION
from fbmreg.io.products.usgs import read_metadata
from fbmreg.records.settings import Settings
from fbmreg.scenes.bands import choose_bands
from fbmreg.scenes.scene import open_scenes
from tests.support.pairs import BOX, GRID, ROOT, read, write
from tests.support.products import landsat
from tests.support.strips import LOOK_DEG, SCENE_ID, true_error, write_l1r, write_mtl

MTLS = {  # kind, bands listed, band 4's wavelength, look angle
    "EO1H0380352003173110PF_MTL_L1T.TXT": ("Hyperion L1T", 242, 386.1, -5.3768),
    "LC08_L1TP_090084_20160121_20170405_01_T1_MTL.txt": ("Landsat 8 L1TP", 11, 655, None),
    "LC08_L1TP_090084_20160121_20200907_02_T1_MTL.txt": ("Landsat 8 L1TP", 11, 655, None),
    "LC08_L2SP_008059_20191201_20200825_02_T1_MTL.txt": ("Landsat 8 L2SP", 8, 655, None),
    "LE07_L1TP_107068_20220310_20220405_02_T1_MTL.txt": ("Landsat 7 L1TP", 8, 835, None),
}


@pytest.fixture(scope="module")
def l1r(strip, tmp_path_factory):
    pytest.importorskip("pyhdf")
    return write_l1r(tmp_path_factory.mktemp("products") / "l1r", strip.values)


def chosen(reference, moving, **settings):
    return [band.name for band in choose_bands(Source.of(str(reference)), Source.of(str(moving)), Settings(**settings))]


def test_every_real_mtl_is_understood(imagery):
    assert {path.name for path in (imagery / "metadata").glob("*_MTL*.[tT][xX][tT]")} == set(MTLS)
    for name, wanted in MTLS.items():
        product = from_mtl(imagery / "metadata" / name)
        assert (product.kind, len(product.bands), product.bands[4].wavelength_nm, product.look_angle_deg) == wanted
        assert product.terrain_corrected


def test_a_real_level_2_product_gives_its_own_bands_with_cloud_masked(imagery):
    mtl = imagery / "metadata/LC08_L2SP_008059_20191201_20200825_02_T1_MTL.txt"
    bits = read(mtl.with_name(mtl.name.replace("MTL.txt", "QA_PIXEL.TIF")))
    with open_scenes(mtl, mtl, Settings()) as scenes:
        valid = np.isfinite(scenes.moving.image.read(scenes.moving.image.box))
    assert valid[bits == 21824].mean() > 0.999  # clear land
    assert (bits == 22280).any() and not valid[np.isin(bits, (1, 22280, 23888))].any()  # fill, cloud, shadow


@pytest.mark.parametrize(
    ("collection", "clear", "hidden"),
    [
        (0, [20480, 23552], [1, 53248, 61440]),
        (1, [672, 2720, 3744], [1, 752, 928, 2800, 2976]),
        (2, [21824, 21952, 30048], [1, 21762, 22280, 23888]),
    ],
)
def test_quality_bits_of_each_collection(collection, clear, hidden):
    flagged = QUALITY_RULES[collection](np.array(clear + hidden, np.uint16))
    assert flagged.tolist() == [False] * len(clear) + [True] * len(hidden)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_metadata_from_any_editor(tmp_path, encoding):
    text = (
        'group = A\r\n\tsensor_id="TM"\r\n note = 5°\r\nSENSOR_LOOK_ANGLE = UNAVAILABLE\r\nend_group = A\r\nEND\r\n\0\0'
    )
    (tmp_path / "x_MTL.txt").write_bytes(text.encode(encoding))
    metadata = read_metadata(tmp_path / "x_MTL.txt")
    assert (metadata.get("SENSOR_ID"), metadata.number("SENSOR_LOOK_ANGLE")) == ("TM", None)


def test_hyperions_bands():
    assert HYPERION[25].wavelength_nm == pytest.approx(599.8, abs=0.1)
    assert [n for n, band in HYPERION.items() if band.use != "empty"] == [*range(8, 58), *range(77, 225)]


@pytest.mark.parametrize("name", ["", f"{SCENE_ID}.L1R", f"{SCENE_ID}.MET", f"{SCENE_ID}.hdr"])
def test_an_l1r_is_read_rightly_despite_its_hdr(strip, l1r, name):
    with Source.of(str(l1r / name)).open(30) as (raster, _):
        values = raster.read([30, 200], raster.grid.box)[0]
    np.testing.assert_array_equal(values, [strip.values + 30, strip.values + 200])


@pytest.mark.trial
def test_the_chain_script_carries_an_l1r_onto_landsat_with_all_its_bands(strip, l1r, tmp_path):
    reference, out = landsat(tmp_path / "landsat", read(strip.reference)), tmp_path / "out"
    options = ["--preset", "hyperion-landsat", "--dem", strip.dem, "--look-angle", str(LOOK_DEG)]
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = ROOT / "scripts/chain"
    done = subprocess.run(
        [script, reference, l1r, out, *options], capture_output=True, text=True, env=os.environ | path
    )
    assert done.returncode == 0, done.stderr
    assert "B030 (650.7 nm) of l1r on B4 (655 nm) of landsat" in done.stdout
    assert true_error(out) < 0.04
    with rasterio.open(out / "registered.tif") as cube:
        assert (cube.count, cube.descriptions[29], cube.tags(30)["wavelength"]) == (242, "B030", "650.7")
        empty, red, infrared = cube.read([1, 30, 200], masked=True)
    assert empty.count() == red.count() > 0.99 * strip.values.size and not empty.any()
    assert np.abs(infrared - red - 170).max() <= 1


def test_an_l1r_takes_its_look_angle_from_the_same_scenes_mtl(strip, l1r, tmp_path):
    folder = shutil.copytree(l1r, tmp_path / "l1r")
    write_mtl(folder / f"{SCENE_ID}_MTL_L1T.TXT", SENSOR_ID="HYPERION", PRODUCT_TYPE="L1T", SENSOR_LOOK_ANGLE=LOOK_DEG)
    relief = fbmreg.coarse(strip.reference, folder, tmp_path / "coarse.json", dem=strip.dem).mapping.relief
    assert (relief.look_angle_deg, relief.look_angle_source) == (LOOK_DEG, "metadata")


def test_a_damaged_l1r_is_refused(strip, l1r, tmp_path):
    folder = shutil.copytree(l1r, tmp_path / "l1r")
    (folder / f"{SCENE_ID}.MET").write_text("PRODUCT_UL_CORNER_LAT = 45")
    with pytest.raises(fbmreg.InputError, match=r"\.MET: lacks"):
        fbmreg.coarse(strip.reference, folder, tmp_path / "coarse.json")
    os.truncate(folder / f"{SCENE_ID}.L1R", 100_000)
    with pytest.raises(fbmreg.InputError, match="fetch it again"):
        fbmreg.coarse(strip.reference, folder, tmp_path / "coarse.json")


@pytest.mark.parametrize("level", ["L1T", "L1GST"])
def test_a_terrain_corrected_product_is_not_corrected_again(pair, strip, tmp_path, level):
    names = {number: f"{SCENE_ID}_B{number:03}_{level}.TIF" for number in (1, 29, 30, 31)}
    for number, name in names.items():
        write(tmp_path / name, read(pair.moving).astype(np.int16) * (number in (29, 31)))
    files = {f"BAND{number}_FILE_NAME": name for number, name in names.items()}
    about = {"SENSOR_ID": "HYPERION", "PRODUCT_TYPE": level, "SENSOR_LOOK_ANGLE": 15}
    mtl = write_mtl(tmp_path / f"{SCENE_ID}_MTL_{level}.TXT", **about, **files)
    solution = fbmreg.register(pair.reference, mtl, tmp_path / "out", dem=strip.dem, max_fragments=100)
    assert (solution.mapping.relief, solution.moving.band) == (None, 31)  # 30 is nearer to red, but blank
    assert "already terrain-corrected" in solution.warnings[0]
    assert pair.error(solution) < 0.04
    with rasterio.open(tmp_path / "out/registered.tif") as cube:
        assert cube.descriptions == ("B001", "B029", "B030", "B031")


def test_bands_by_number_by_wavelength_or_to_suit_the_other(pair, l1r, tmp_path):
    folder = landsat(tmp_path / "landsat", read(pair.reference))
    assert chosen(folder, l1r, ref_bidx=5) == ["B5", "B051"]
    assert chosen(folder, l1r, wavelength=560) == ["B3", "B021"]
    assert chosen(folder / "LC08_B2.TIF", l1r) == ["B2", "B013"]
    assert chosen(folder, folder, ref_wavelength=600, wavelength=590) == ["B3", "B8"]
    with pytest.raises(fbmreg.InputError, match="uncalibrated"):
        chosen(folder, l1r, bidx=60)
    with pytest.raises(fbmreg.InputError, match="no band near 2200"):
        chosen(folder, l1r, ref_wavelength=2200)
    with pytest.raises(fbmreg.InputError, match="give --ref-bidx instead"):
        chosen(pair.reference, l1r, ref_wavelength=600)


def test_a_sentinel_2_folder_gives_each_band_at_its_finest(pair, tmp_path):
    for band, metres in (("04", 10), ("04", 20), ("8A", 20)):
        folder = tmp_path / f"S2.SAFE/GRANULE/L2A_T33TUL/IMG_DATA/R{metres}m"
        folder.mkdir(parents=True, exist_ok=True)
        values, grid = read(pair.moving)[:: metres // 10, :: metres // 10], GRID @ Affine.scale(metres / 10)
        write(
            folder / f"T33TUL_20200101T100000_B{band}_{metres}m.jp2",
            values,
            transform=grid,
            driver="JP2OpenJPEG",
            quality=100,
        )
    found = fbmreg.coarse(pair.reference, tmp_path / "S2.SAFE", tmp_path / "coarse.json")
    assert (found.moving.label, found.moving.grid.box) == ("B4 (665 nm) of S2.SAFE", BOX)
    assert pair.error(found) < 0.2
    assert chosen(pair.reference, tmp_path / "S2.SAFE", wavelength=860)[1] == "B8A"


def test_the_quality_band_and_a_mask_hide_pixels_on_another_grid(pair, tmp_path):
    quality, mask = np.zeros(BOX.shape, np.uint16), np.zeros((10, 10), np.uint8)
    quality[10:20, 30:50], mask[5, 6] = 22280, 1
    pan = landsat(tmp_path / "landsat", read(pair.reference), quality) / "LC08_B8.TIF"
    settings = Settings(mask=write(tmp_path / "mask.tif", mask, transform=GRID @ Affine.scale(20)))
    with open_scenes(pan, pan, settings) as scenes:
        clouded, both = (np.isnan(scene.image.read(scene.image.box)) for scene in (scenes.reference, scenes.moving))
    assert clouded.sum() == pytest.approx(4 * 200, rel=0.1) and clouded[21:39, 61:99].all()
    assert (both & ~clouded).sum() == pytest.approx(4 * 400, rel=0.1) and both[201:239, 241:279].all()


def test_several_products_or_none_in_a_folder(pair, tmp_path):
    with pytest.raises(fbmreg.InputError, match="holds no product"):
        Source.of(str(tmp_path))
    for name in ("first", "second"):
        landsat(tmp_path / name, read(pair.reference))
    with pytest.raises(fbmreg.InputError, match="several products"):
        Source.of(str(tmp_path))


@pytest.mark.trial
def test_landsat_7_lands_alike_on_the_30_m_and_the_15_m_band(imagery, tmp_path):
    folder, on_map = imagery / "montana-west", []
    for band in ("B4", "B8"):
        reference = folder / f"LC08_L1TP_041027_20150604_20170226_01_T1_{band}.TIF"
        solution = fbmreg.register(reference, folder / "LE70410272007125EDC00_B3.TIF", tmp_path / band)
        on_map.append(
            solution.reference.grid.to_map()(solution.mapping.build().forward(centres(solution.moving.grid.box)))
        )
    apart_px = np.sqrt(np.mean(np.sum((on_map[0] - on_map[1]) ** 2, 0))) / 30
    print(f"{apart_px:.3f} px apart")
    assert apart_px < 0.1


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (f"{SCENE_ID}_B030_L1GST.TIF", "Hyperion L1GST"),
        ("LC09_L2SP_190029_20220101_20220102_02_T1_SR_B4.TIF", "Landsat 9 L2SP"),
    ],
)
def test_a_band_without_its_mtl_is_still_known_to_be_corrected(pair, strip, tmp_path, name, kind):
    moving = shutil.copy(pair.moving, tmp_path / name)
    found = fbmreg.coarse(pair.reference, moving, tmp_path / "coarse.json", dem=strip.dem, look_angle=15)
    assert (found.moving.product, found.mapping.relief) == (kind, None)
    assert found.moving.wavelength_nm == pytest.approx(653, abs=3)


def test_an_l1r_may_be_the_reference_and_give_its_grid(strip, l1r, tmp_path):
    fbmreg.register(l1r, strip.reference, tmp_path, dem=strip.dem, look_angle=LOOK_DEG, like=l1r)
    assert true_error(tmp_path, swapped=True) < 0.04
    assert read(tmp_path / "registered.tif").shape == strip.values.shape

"""EMIT, PRISMA, EnMAP and DESIS, as their specifications lay them out."""

import os
import shutil

import h5py
import numpy as np
import pytest
import rasterio
from studies.emit import NAME, write_emit

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.outputs.copies import write_copy
from fbmreg.io.products.sources import Source
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import open_scenes
from fbmreg.simulation.scenes import similarity
from tests.support.pairs import CRS, GRID, Pair, read, refusal, seen_through, write

SWATH = Box(0, 0, 140, 150)
MAPPED = Grid(width=288, height=256, crs=CRS, transform=GRID[:6])
CLOUD = np.indices(SWATH.shape)[1] < 35
WAVES = [480.0, 655.5, 661.0, 1610.0]
COUNTS = np.random.default_rng(0).integers(100, 9000, (4, *SWATH.shape)).astype(np.uint16)


def stated(pixels):
    """Where a swath's coordinates put its pixels in the reference. Its platform rolls."""
    return similarity(SWATH, 140, 1, (74, 53))(np.array([pixels[0] + 2 * np.sin(pixels[1] / 6), pixels[1]]))


def truth(pixels):
    return similarity(SWATH, 0, 1, (4.4, -5.3))(stated(pixels))


LON_LAT = MAPPED.to_lon_lat(stated(centres(SWATH)))


@pytest.fixture(scope="module")
def emit(pair, tmp_path_factory):
    """Its second band is nearest to red, but is marked as bad."""
    cube = seen_through(read(pair.reference), truth, SWATH.shape)[..., None] * [1, 0, 2, 3] / 1e5
    cube += np.random.default_rng(0).normal(0, 3e-4, cube.shape)
    scene = write_emit(tmp_path_factory.mktemp("emit"), cube.__getitem__, LON_LAT, WAVES, [1], CLOUD)
    return Pair(pair.reference, scene, truth)


def taken(path, tmp_path, **settings):
    """An image's record, its hidden pixels, its warnings' codes, and a copy with all that an output would keep."""
    with open_scenes(path, path, Settings(**settings)) as scenes:
        scene = scenes.moving
        write_copy(tmp_path / "copy.tif", scene.raster, scene.raster.grid, {})
        codes = [notice.code for notice in scene.notices]
        return scene.record, np.isnan(scene.masking.image.read(SWATH)), codes, rasterio.open(tmp_path / "copy.tif")


def waves_of(dataset, key="CENTRAL_WAVELENGTH_UM"):
    return pytest.approx([1000 * float(dataset.tags(band, "IMAGERY")[key]) for band in dataset.indexes])


def test_emit_is_registered_through_its_roll_and_its_solution_stands_alone(emit, tmp_path):
    solution = fbmreg.register(emit.reference, emit.moving.parent, tmp_path, dem=emit.reference)
    assert emit.error(solution) < 0.04 and [each.code for each in solution.notices] == ["dem_unused"]
    assert (solution.moving.band, solution.moving.acquired.hour, solution.moving.masked) == (
        3,
        18,
        {"the MASK file": 0.25},
    )
    with rasterio.open(tmp_path / "registered.tif") as out:
        assert waves_of(out) == WAVES and [out.tags(band)["bbl"] for band in out.indexes] == list("1011")
        left, top = map(round, ~GRID @ (out.transform.c, out.transform.f))
        ground = read(emit.reference)[top : top + out.height, left : left + out.width]
        assert (out.read(3, masked=True) * 5e4 - ground).std() < 0.2 * ground.std()
    stored, pixels = fbmreg.read_solution(tmp_path / "solution.json"), centres(SWATH)[:, ::9, ::9]
    assert stored.format_version == 3 and stored.moving.grid.swath == solution.moving.grid.swath
    found = stored.to_reference(*MAPPED.to_lon_lat(stated(pixels)), on_map=True)
    assert np.abs(found - MAPPED.on_map(truth(pixels))).max() < 3
    mask = emit.moving.with_name(NAME.format("MASK"))
    assert fbmreg.apply(stored, mask, tmp_path / "mask.tif").bands == 8
    with pytest.raises(fbmreg.InputError, match="does not share"):
        fbmreg.apply(stored, emit.reference, tmp_path / "mapped.tif")
    assert "one of the inputs" in refusal("apply", tmp_path / "solution.json", emit.moving, "-o", mask, "--overwrite")


def test_a_swath_may_be_the_reference(emit, tmp_path):
    fbmreg.coarse(emit.moving, emit.reference, tmp_path / "coarse.json")
    solution, pixels = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json"), centres(SWATH)[:, ::9, 40::9]
    assert np.hypot(*(solution.to_reference(*truth(pixels)) - pixels)).mean() < 0.04
    assert "needs a reference on a map" in refusal(
        "track", emit.moving, emit.reference, "--list", os.devnull, "--date", "2024-01-01", "-o", tmp_path / "series"
    )


def test_emit_without_its_mask_warns_and_cut_short_is_one_line(emit, tmp_path):
    alone = shutil.copy(emit.moving, tmp_path)
    assert taken(alone, tmp_path)[2] == ["clouds_not_masked"]
    os.truncate(alone, 200_000)
    assert "fetch it again" in refusal("coarse", emit.reference, alone, "-o", tmp_path / "coarse.json")


def write_prisma(path, level, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes, Product_StartTime=np.bytes_("2021-05-04T10:11:12.345678"))
        fields = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        for part, listed in (("Vnir", [2, 0, None]), ("Swir", [None, 3, 1])):  # the two overlap
            file.attrs[f"List_Cw_{part}"] = np.float32([0 if each is None else WAVES[each] for each in listed])
            file.attrs[f"List_Fwhm_{part}"] = np.float32([11] * 3)
            fields[f"Data Fields/{part.upper()}_Cube"] = np.stack([COUNTS[each or 0] for each in listed], 1)
        for axis, values in zip(("Longitude", "Latitude"), LON_LAT, strict=True):
            fields[f"Geolocation Fields/{axis}{'_VNIR' * (level == 'L1')}"] = values
        if level == "L1":
            fields["Data Fields/Cloud_Mask"] = np.where(CLOUD, 1, 10 * (COUNTS[0] % 2)).astype(np.uint8)
    return path


def test_prisma_level_1_in_its_zip(tmp_path):
    (tmp_path / "scene").mkdir()
    scales = {"ScaleFactor_Vnir": 100, "Offset_Vnir": 0, "ScaleFactor_Swir": 50, "Offset_Swir": 2}
    write_prisma(tmp_path / "scene/PRS_L1_STD_OFFL_0001.he5", "L1", **scales)
    record, hidden, _, copy = taken(
        shutil.make_archive(tmp_path / "a", "zip", tmp_path / "scene"), tmp_path, destripe=False
    )
    assert (copy.read() == COUNTS).all() and waves_of(copy) == WAVES and waves_of(copy, "FWHM_UM") == [11] * 4
    assert (copy.scales, copy.offsets, copy.units[0]) == ((0.01, 0.02) * 2, (0, -2) * 2, "W/(m2 sr um)")
    assert (hidden == CLOUD).all() and str(record.acquired) == "2021-05-04 10:11:12"
    assert np.abs(record.grid.from_map(LON_LAT) - centres(SWATH)).max() < 0.01


@pytest.mark.parametrize("level", ["L2C", "L2D"])
def test_prisma_level_2(tmp_path, level):
    told = {f"L2Scale{part}{end}": value for part in ("Vnir", "Swir") for end, value in (("Min", 0.1), ("Max", 0.6))}
    for corner, middle in {"UL": (0.5, 0.5), "LR": (139.5, 149.5)}.items():
        told[f"Product_{corner}corner_easting"], told[f"Product_{corner}corner_northing"] = GRID @ middle
    path = write_prisma(tmp_path / "renamed.he5", level, Epsg_Code=32633, **told)
    copy = taken(path, tmp_path)[3]
    assert (
        copy.scales[0] * 65535 + copy.offsets[0] == pytest.approx(0.6)
        and Source.of(str(path)).product.terrain_corrected
    )
    assert (copy.transform, copy.crs) == (GRID, CRS) if level == "L2D" else copy.gcps[0]


def write_xml(path, band, order, more=""):
    bands = "".join(band.format(number, WAVES[each], each + 1) for number, each in enumerate(order, 1))
    taken_at = "<temporalCoverage><startTime>2022-07-24T10:45:26.1Z</startTime></temporalCoverage>"
    path.write_text(
        f"<a><base>{taken_at}</base><specific><bandCharacterisation>{bands}</bandCharacterisation></specific>{more}</a>"
    )


ENMAP_BAND = (
    '<bandID number="{}"><wavelengthCenterOfBand>{}</wavelengthCenterOfBand><FWHMOfBand>7</FWHMOfBand>'
    "<GainOfBand>{}e-4</GainOfBand><OffsetOfBand>0.5</OffsetOfBand></bandID>"
)


@pytest.mark.parametrize("named", ["", "METADATA.XML", "SPECTRAL_IMAGE.BSQ", "SPECTRAL_IMAGE.hdr"])
def test_enmap_comes_out_in_order_of_wavelength_and_keeps_its_numbers(tmp_path, named):
    (folder := tmp_path / "scene").mkdir()
    stem, order = "ENMAP01-____L2A-DT0000001867_20220724T104526Z_008-", [0, 2, 1, 3]
    write(folder / f"{stem}SPECTRAL_IMAGE.BSQ", COUNTS[order].astype(np.int16), driver="ENVI")
    write(folder / f"{stem}QL_QUALITY_CLOUD.TIF", (CLOUD & (COUNTS[0] % 2 > 0)).astype(np.uint8))
    write(folder / f"{stem}QL_QUALITY_CLOUDSHADOW.TIF", (CLOUD & (COUNTS[0] % 2 == 0)).astype(np.uint8))
    write_xml(folder / f"{stem}METADATA.XML", ENMAP_BAND, order)
    record, hidden, _, copy = taken(folder / (named and stem + named), tmp_path, bidx=2)
    assert (copy.read() == COUNTS).all() and waves_of(copy) == WAVES and copy.scales == (1e-4, 2e-4, 3e-4, 4e-4)
    assert (record.wavelength_nm, record.acquired.minute, copy.nodata) == (661, 45, -32768) and (hidden == CLOUD).all()


def test_enmap_level_1b_is_placed_by_the_rpcs_of_each_spectrometer(oblique, tmp_path):
    rpc = Source.of(str(oblique.moving)).read_grid().rpc
    terms = ""
    for key, value in rpc.model_dump().items():
        name = key.upper().replace("LINE", "ROW").replace("SAMP", "COL")
        each = {name.replace("COEFF", f"{k:02}"): term for k, term in enumerate(np.ravel(value).tolist(), 1)}
        terms += "".join(f"<{tag}>{term!r}</{tag}>" for tag, term in each.items())
    listed = "".join(f'<bandID number="{number}">{terms}</bandID>' for number in range(1, 5))
    stem = tmp_path / "ENMAP01-____L1B-DT01_20220724T104526Z_008"
    write_xml(
        stem.with_name(f"{stem.name}-METADATA.XML"),
        ENMAP_BAND,
        range(4),
        f"<navigation><RPC>{listed}</RPC></navigation>",
    )
    for part, count in (("VNIR", 3), ("SWIR", 1)):
        write(f"{stem}-SPECTRAL_IMAGE_{part}.TIF", np.array([read(oblique.moving)] * count), crs=None, transform=None)
    solution = fbmreg.register(
        oblique.reference, f"{stem}-METADATA.XML", tmp_path / "out", dem=oblique.dem, preset="fast"
    )
    assert solution.moving.grid.rpc == rpc and solution.mapping.relief.kind == "rpc"
    assert "bands_left_out" in [each.code for each in solution.notices]
    with pytest.raises(fbmreg.InputError, match="geometry of its own"):
        fbmreg.apply(solution, f"{stem}-SPECTRAL_IMAGE_SWIR.TIF", tmp_path / "swir.tif")


@pytest.mark.parametrize("described_by", ["xml", "hdr"])
def test_desis(tmp_path, described_by):
    stem = "DESIS-HSI-L2A-DT0707652640_011-20220404T193259-V0220-"
    cube = write(tmp_path / f"{stem}SPECTRAL_IMAGE.tif", COUNTS.astype(np.int16))
    flags = np.zeros((10, *SWATH.shape), np.uint8)
    flags[1], flags[5, :70], flags[6, 70:], flags[8:] = ~CLOUD, CLOUD[:70], CLOUD[70:], 40
    write(tmp_path / f"{stem}QL_QUALITY-2.tif", flags)
    if described_by == "xml":
        band = ENMAP_BAND.replace("bandID", "band").replace("FWHM", "wavelengthWidth").replace("Gain", "gain")
        write_xml(tmp_path / f"{stem}METADATA.xml", band, range(4))
    else:
        lists = "wavelength = {480, 655.5,\n 661, 1610}\nfwhm = {7,7,7,7}\ndata gain values = {1e-4, 2e-4, 3e-4, 4e-4}"
        cube.with_suffix(".hdr").write_text(f"ENVI\nbands = 4\n{lists}\n")
    record, hidden, _, copy = taken(cube, tmp_path)
    assert waves_of(copy) == WAVES and waves_of(copy, "FWHM_UM") == [7] * 4 and copy.scales[2] == 3e-4
    assert (record.product, record.band, record.acquired.year) == ("DESIS L2A", 2, 2022) and (hidden == CLOUD).all()


def test_a_file_that_a_stage_took_for_a_plain_raster_stays_one(pair, tmp_path):
    stem = "ENMAP01-____L2A-DT01_20220724T104526Z_008-"
    cube = write(tmp_path / f"{stem}SPECTRAL_IMAGE.TIF", np.array([read(pair.moving), read(pair.moving) // 2]))
    fbmreg.coarse(pair.reference, cube, tmp_path / "coarse.json")
    write_xml(tmp_path / f"{stem}METADATA.XML", ENMAP_BAND, [2, 1])
    solution = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json", max_fragments=60)
    fbmreg.apply(solution, cube, tmp_path / "out.tif")
    assert read(tmp_path / "out.tif", 1).max() > 1.9 * read(tmp_path / "out.tif", 2).max()


def test_emit_may_be_open_in_the_callers_process(emit, tmp_path):
    with h5py.File(emit.moving):
        assert taken(emit.moving, tmp_path)[0].band == 3


def test_a_cube_that_only_claims_to_be_vast_is_refused_at_once(pair, tmp_path):
    with h5py.File(write_prisma(tmp_path / "PRS_L1_STD_OFFL_0001.he5", "L1"), "r+") as file:
        fields = file["HDFEOS/SWATHS/PRS_L1_HCO/Data Fields"]
        for name in ("VNIR_Cube", "SWIR_Cube"):
            del fields[name]
            fields.create_dataset(name, (900_000, 3, 900_000), "u2", chunks=(64, 1, 64))
        file.attrs.update(ScaleFactor_Vnir=1, Offset_Vnir=0, ScaleFactor_Swir=1, Offset_Swir=0)
    assert "900000" in refusal("coarse", pair.reference, tmp_path, "-o", tmp_path / "a.json").replace(",", "")

"""Scenes with RPCs, from their files to an orthoimage and corrected RPCs."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from pyproj import Transformer
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.raster.datasets import open_raster
from tests.support.pairs import CRS, GRID, read, refusal, run, write

BOX = Box(0, 0, 200, 180)
INNER = centres(BOX)[:, 30:-30:7, 30:-30:7].reshape(2, -1)
BARE = {"transform": None, "crs": None}
TO_DEGREES = Transformer.from_crs(CRS, 4326, always_xy=True).transform


def rms(vectors):
    return float(np.sqrt(np.nanmean(np.sum(vectors**2, 0))))


def solution_of(scene):
    return scene.moving.parent / "result/solution.json"


def rpcs_of(path):
    with rasterio.open(path) as dataset:
        return dataset.rpcs


def orthoimage_error(solution, scene, folder):
    """Each pixel of a bare raster holds its true position, and so should come to lie there."""
    places = write(folder / "places.tif", scene.truth(centres(BOX)), **BARE)
    with rasterio.open(fbmreg.apply(solution, places, folder / "ortho.tif", like=scene.reference).path) as out:
        return out.read() - centres(BOX)


def test_a_scene_with_rpcs_becomes_an_orthoimage(oblique, tmp_path):
    solution = fbmreg.read_solution(solution_of(oblique))
    relief = solution.mapping.relief
    assert (relief.kind, solution.format_version, solution.warnings) == ("rpc", 3, [])
    assert (relief.look_angle_deg, relief.look_azimuth_deg) == pytest.approx((25, 129), abs=0.3)  # from true north
    assert rms(solution.to_reference(*INNER) - oblique.truth(INNER)) < min(0.03, 2 * solution.accuracy.model_rms_px)
    assert rms(orthoimage_error(solution, oblique, tmp_path)[:, 30:-30, 30:-30]) < 0.03
    assert "its RPCs, which look 25.0 deg" in solution_of(oblique).with_name("report.html").read_text()


def test_the_reference_may_have_the_rpcs_and_then_the_output_has_them(oblique, tmp_path):
    solution = fbmreg.register(oblique.moving, oblique.reference, tmp_path, dem=oblique.dem, like=oblique.moving)
    assert rms(solution.to_reference(*oblique.truth(INNER)) - INNER) < 0.03
    ours, theirs = (read(path)[30:-30, 30:-30].astype(float) for path in (tmp_path / "registered.tif", oblique.moving))
    assert np.corrcoef(np.diff(ours).ravel(), np.diff(theirs).ravel())[0, 1] > 0.8
    assert rpcs_of(tmp_path / "registered.tif") == rpcs_of(oblique.moving)
    assert "gives the camera to the reference" in refusal("export", tmp_path / "solution.json", "-frpc", "-oa.tif")


@pytest.mark.parametrize("name", ["fixed.tif", "fixed.vrt"])
def test_gdal_finds_the_ground_through_the_corrected_rpcs(oblique, tmp_path, name):
    outcome = run("export", solution_of(oblique), "-f", "rpc", "-o", tmp_path / name, "--json")
    assert json.loads(outcome.stdout)["miss_max_px"] < 0.005
    np.testing.assert_array_equal(read(tmp_path / name), read(oblique.moving))
    ground = oblique.truth(INNER)
    heights = fbmreg.read_solution(solution_of(oblique))._full_mapping.relief.heights.at(ground)
    with RPCTransformer(rpcs_of(tmp_path / name)) as gdal:
        assert rms(gdal.rowcol(*TO_DEGREES(*GRID @ tuple(ground)), heights, op=float)[::-1] - INNER) < 0.03
    again = fbmreg.apply(solution_of(oblique), tmp_path / name, tmp_path / "again.tif").path  # not corrected twice
    np.testing.assert_array_equal(read(again), read(solution_of(oblique).with_name("registered.tif")))


def test_an_export_says_what_rpcs_cannot_hold_and_spares_a_sidecar(oblique, tmp_path):
    content = json.loads(solution_of(oblique).read_text())
    wave = np.tile(0.5 * np.sin(np.arange(40) * 0.5)[:, None], 4).tolist()
    content["mapping"]["field"] = {"origin": [0, -8], "step": [70, 5], "col": wave, "row": np.zeros((40, 4)).tolist()}
    (tmp_path / "jitter.json").write_text(json.dumps(content))
    outcome = run("export", tmp_path / "jitter.json", "-f", "rpc", "-o", tmp_path / "a.tif")
    assert float(outcome.stdout.split("could not hold ")[1].split()[0]) == pytest.approx(0.33, abs=0.04)
    assert "more than its own error" in outcome.stderr
    write(tmp_path / "b.tif", np.ones((9, 9), np.uint8), rpcs=rpcs_of(oblique.moving), rpb="yes").unlink()
    assert "by b.RPB beside it" in refusal("export", solution_of(oblique), "-f", "rpc", "-o", tmp_path / "b.tif")
    assert [path.name for path in tmp_path.glob("b.*")] == ["b.RPB"]


@pytest.mark.parametrize(
    ("name", "options", "tolerance_px"),
    [
        ("a.tif", {"profile": "BASELINE", "rpb": "YES"}, 1e-6),
        ("a.tif", {"profile": "BASELINE", "rpctxt": "YES"}, 1e-6),
        ("a.ntf", {"driver": "NITF"}, 1),  # which rounds them
    ],
)
def test_rpcs_are_read_from_a_sidecar_or_nitf(oblique, tmp_path, name, options, tolerance_px):
    with rasterio.Env(GDAL_PAM_ENABLED=False):
        rasterio.shutil.copy(oblique.moving, tmp_path / name, **{"driver": "GTiff"} | options)
    with open_raster(str(tmp_path / name)) as copy, open_raster(str(oblique.moving)) as first:
        ground = first.grid.rpc.locate(INNER, 1600)
        assert np.abs(copy.grid.rpc.project(ground, 1600) - INNER).max() < tolerance_px


def test_the_rpcs_of_dimap_count_from_one(oblique, tmp_path):
    fields = {key.upper(): value for key, value in rpcs_of(oblique.moving).to_dict().items()}
    fields |= {key: fields[key] + 1 for key in ("LINE_OFF", "SAMP_OFF")}
    terms = {f"{key}_{n}": term for key, each in fields.items() if "COEFF" in key for n, term in enumerate(each, 1)}
    ranges = {key: value for key, value in fields.items() if key.endswith(("_OFF", "_SCALE"))}
    terms, ranges = ("".join(f"<{key}>{value}</{key}>" for key, value in each.items()) for each in (terms, ranges))
    model = f"<Global_RFM><Inverse_Model>{terms}</Inverse_Model><RFM_Validity>{ranges}</RFM_Validity></Global_RFM>"
    document = f"<Dimap_Document><Rational_Function_Model>{model}</Rational_Function_Model></Dimap_Document>"
    (tmp_path / "RPC_PHR1A_P_001.XML").write_text(document)
    path = write(tmp_path / "IMG_PHR1A_P_001_R1C1.TIF", read(oblique.moving), **BARE)
    with open_raster(str(path)) as copy, open_raster(str(oblique.moving)) as first:
        np.testing.assert_allclose(copy.grid.rpc.project(first.grid.rpc.locate(INNER, 900), 900), INNER, atol=1e-5)


@pytest.mark.parametrize(("width", "has_rpcs"), [(200, True), (100, False)])
def test_a_mapped_raster_keeps_its_rpcs_only_if_they_are_still_its_own(oblique, tmp_path, width, has_rpcs):
    grid = GRID @ rasterio.Affine.scale(200 / width)
    path = write(tmp_path / "a.tif", np.ones((180, width), np.uint8), transform=grid, rpcs=rpcs_of(oblique.moving))
    with open_raster(str(path)) as raster:
        assert (raster.grid.transform is not None, raster.grid.rpc is not None) == (True, has_rpcs)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lat_scale": 0}, "cannot be read (LAT_SCALE: it is zero)"),
        ({"line_num_coeff": [np.nan] * 20}, "cannot be read (LINE_NUM_COEFF"),
        ({"samp_den_coeff": [0] * 20}, "do not place it"),
        ({"lat_off": 140}, "do not place it"),
    ],
)
def test_bad_rpcs_get_one_line(oblique, tmp_path, change, cause):
    broken = RPC(**rpcs_of(oblique.moving).to_dict() | change)
    path = write(tmp_path / "a.tif", read(oblique.moving), **BARE, rpcs=broken)
    assert f"a.tif: its RPCs {cause}" in refusal("register", oblique.reference, path, "-o", tmp_path)


def test_a_dem_that_misses_the_scene_gets_one_line(oblique, tmp_path):
    far = write(tmp_path / "far.tif", read(oblique.dem), transform=GRID @ rasterio.Affine.translation(9000, 0))
    assert "far.tif: the DEM has no" in refusal(
        "register", oblique.reference, oblique.moving, "-o", tmp_path, "--dem", far
    )


def test_a_void_in_the_dem_is_left_empty_and_named(oblique, tmp_path):
    heights = read(oblique.dem)
    heights[32:, 32:][70:100, 80:120] = -9999
    dem = write(tmp_path / "dem.tif", heights, transform=GRID @ rasterio.Affine.translation(-32, -32))
    solution = fbmreg.register(oblique.reference, oblique.moving, tmp_path, dem=dem)
    assert [notice.code for notice in solution.notices] == ["ground_not_seen"]
    misses = orthoimage_error(solution, oblique, tmp_path)
    assert np.isnan(misses[:, 70:100, 80:120]).all()
    assert np.isnan(misses[0, 30:-30, 30:-30]).sum() == 30 * 40
    assert rms(misses[:, 30:-30, 30:-30]) < 0.04


def test_without_a_dem_the_claim_counts_the_relief_and_a_dem_can_be_added(oblique, tmp_path):
    start = fbmreg.coarse(oblique.reference, oblique.moving, tmp_path / "coarse.json")
    with pytest.raises(fbmreg.RegistrationError, match=r"give --dem for the RPCs of moving\.tif"):
        fbmreg.fine(start, tmp_path / "a.json", model="affine")
    flat = fbmreg.fine(start, tmp_path / "b.json", max_error=9)
    assert rms(flat.to_reference(*INNER) - oblique.truth(INNER)) < 1.5 * flat.accuracy.model_rms_px
    assert "relief_not_corrected" in [notice.code for notice in flat.notices]
    assert "was made without heights" in refusal("export", tmp_path / "b.json", "-f", "rpc", "-o", tmp_path / "a.tif")
    assert (
        rms(fbmreg.fine(start, tmp_path / "c.json", dem=oblique.dem).to_reference(*INNER) - oblique.truth(INNER)) < 0.03
    )


def test_a_dem_that_has_moved_is_given_again(oblique, tmp_path):
    content = json.loads(solution_of(oblique).read_text())
    content["mapping"]["relief"]["dem"][0]["path"] = str(tmp_path / "gone.tif")
    (tmp_path / "moved").mkdir()
    (tmp_path / "moved/solution.json").write_text(json.dumps(content))
    command = "apply", tmp_path / "moved/solution.json", oblique.moving, "-o", tmp_path / "out.tif"
    assert "say where it is now with --dem" in refusal(*command)
    assert "is not the DEM" in refusal(*command, "--dem", oblique.reference)
    (tmp_path / "tiles").mkdir()
    shutil.copy(oblique.dem, tmp_path / "tiles/renamed.tif")
    assert run(*command, "--dem", tmp_path / "tiles").exit_code == 0
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), read(solution_of(oblique).with_name("registered.tif")))


def test_check_points_are_scored_beside_the_claim(oblique, tmp_path):
    """The survey lies 24 m east of the truth, so the mapping seems to put every point that far west."""
    pixels = INNER[:, :310:31]
    lon_lat = TO_DEGREES(*GRID @ tuple(oblique.truth(pixels) + np.array([[0.8], [0]])))
    path = tmp_path / "<b>.csv"
    np.savetxt(path, np.transpose([*pixels, *lon_lat]), delimiter=",", header="col,row,lon,lat", comments="")
    outcome = run(
        "register", oblique.reference, oblique.moving, "-o", tmp_path, "--dem", oblique.dem, "--check-points", path
    )
    solution = fbmreg.read_solution(tmp_path / "solution.json")
    checked = solution.check_points
    assert (*checked.mean_m, checked.rms_m, checked.ce90_m) == pytest.approx((-24, 0, 24, 24), abs=1)
    assert solution.mapping == fbmreg.read_solution(solution_of(oblique)).mapping  # they took no part
    assert f"RMS {checked.rms_px:.2g} px ({checked.rms_m:.3g} m), claimed" in outcome.stdout
    assert "10 check point(s) are off by" in outcome.stderr
    assert "10 point(s) of &lt;b&gt;.csv" in (tmp_path / "report.html").read_text()


def test_the_lean_of_a_frame_is_fitted_and_can_be_exported(tmp_path):
    made = fbmreg.simulate_scene(tmp_path, size=(200, 180), camera="frame", look=(8, 250), relief=100)
    solution = fbmreg.register(made.reference, made.moving, tmp_path / "out", dem=made.dem)
    assert solution.mapping.relief.kind == "frame"
    assert rms(solution.to_reference(*INNER) - made.truth(INNER)) < min(0.04, 2 * solution.accuracy.model_rms_px)
    assert fbmreg.export(solution, tmp_path / "fixed.tif", format="rpc").miss_max_px < 0.005


@pytest.mark.parametrize("row_step", [1, -1])
def test_a_cut_keeps_the_whole_scenes_rpcs_and_gives_its_corner_in_pixels(oblique, tmp_path, row_step):
    corner = rasterio.Affine(1, 0, 40, 0, row_step, 25 * row_step)
    cut = write(
        tmp_path / "cut.tif", read(oblique.moving)[25:, 40:], crs=None, transform=corner, rpcs=rpcs_of(oblique.moving)
    )
    with open_raster(str(cut)) as part, open_raster(str(oblique.moving)) as whole:
        ground = whole.grid.rpc.locate(INNER, 900)
        np.testing.assert_allclose(part.grid.rpc.project(ground, 900), INNER - [[40], [25]], atol=1e-4)


def test_a_folder_of_raw_tiles_is_one_scene_by_its_til_file(oblique, tmp_path):
    values, listed = read(oblique.moving), ["numTiles = 2;"]
    write(tmp_path / "scene.tif", values, rpcs=rpcs_of(oblique.moving), rpb="yes", **BARE).unlink()
    for number, left in enumerate((0, 100), 1):
        write(tmp_path / f"scene_R1C{number}.TIF", values[:, left : left + 100], **BARE)
        corners = f"ULColOffset = {left};", "ULRowOffset = 0;", f"LRColOffset = {left + 99};", "LRRowOffset = 179;"
        name = f'filename = "scene_R1C{number}.TIF";'
        listed += [f"BEGIN_GROUP = TILE_{number}", name, *corners, f"END_GROUP = TILE_{number}"]
    (tmp_path / "scene.TIL").write_text("\n".join([*listed, "END;"]))
    (tmp_path / "scene.IMD").write_text("numRows = 180;\nnumColumns = 200;\nbitsPerPixel = 16;\nEND;\n")
    found = fbmreg.coarse(oblique.reference, tmp_path, tmp_path.parent / "til.json", dem=oblique.dem)
    assert (found.moving.grid.box, found.mapping.relief.kind) == (BOX, "rpc")

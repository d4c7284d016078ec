import shutil

import numpy as np
import pytest
import rasterio
from pyproj import CRS as Crs
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.stage_files import read_stage
from fbmreg.results.solution import Solution
from tests.support.pairs import BOX, CRS, GRID, read, run, write


def in_reference(x, y):
    return np.array(~GRID @ (np.asarray(x), np.asarray(y)))


@pytest.mark.parametrize("name", ["gcps.tif", "gcps.vrt"])
@pytest.mark.parametrize("pixel_is", ["Area", "Point"])
def test_gdal_warps_by_the_control_points_to_the_truth(pair, result, tmp_path, name, pixel_is):
    truth = write(tmp_path / "truth.tif", pair.truth(centres(BOX)), tags={"AREA_OR_POINT": pixel_is}, nodata=np.nan)
    done = fbmreg.export(result / "solution.json", tmp_path / name, format="gcps", file=truth)
    with rasterio.open(tmp_path / name) as dataset:
        assert (len(dataset.gcps[0]), dataset.gcps[1], dataset.transform.is_identity) == (done.points, CRS, True)
        with WarpedVRT(dataset, src_crs=CRS, resampling=Resampling.cubic) as warped:
            held, places = warped.read(), in_reference(*(warped.transform @ centres(Box.of(warped.shape))))
    np.testing.assert_allclose(held[:, 120:200, 120:200], places[:, 120:200, 120:200], atol=0.02)


def test_qgis_points_pair_the_two_headers_coordinates(pair, result, tmp_path):
    misses = []
    for flags in ([], ["--measured", "--overwrite"]):
        assert run("export", result / "solution.json", "-f", "qgis", "-o", tmp_path / "a.points", *flags).exit_code == 0
        crs, header, *rows = (tmp_path / "a.points").read_text().splitlines()
        assert Crs(crs.removeprefix("#CRS: ")) == Crs(CRS)
        assert header == "mapX,mapY,sourceX,sourceY,enable,dX,dY,residual"
        table = np.array([row.split(",") for row in rows], float).T
        misses.append(np.std(in_reference(*table[:2]) - pair.truth(in_reference(*table[2:4]))))
    assert misses[0] < 0.01 < misses[1] < 0.1


def test_qgis_counts_rows_downwards_in_a_raster_without_a_transform(pair, result, tmp_path):
    bare = write(tmp_path / "bare.tif", read(pair.moving), crs=None, transform=None)
    fbmreg.export(result / "solution.json", tmp_path / "a.points", format="qgis", file=bare)
    table = np.loadtxt(tmp_path / "a.points", delimiter=",", skiprows=2).T
    np.testing.assert_allclose(in_reference(*table[:2]), pair.truth(table[2:4] * [[1], [-1]]), atol=0.03)


def test_qgis_turns_the_points_of_a_rotated_raster_into_its_pixels(pair, result, tmp_path):
    grid = GRID @ rasterio.Affine.rotation(20)
    rotated = write(tmp_path / "rotated.tif", read(pair.moving), transform=grid)
    fbmreg.export(result / "solution.json", tmp_path / "a.points", format="qgis", file=rotated)
    x, y, source_x, source_y = np.loadtxt(tmp_path / "a.points", delimiter=",", skiprows=2).T[:4]
    pixels = np.array([(source_x - grid.c) / grid.a, (source_y - grid.f) / grid.e])  # as the georeferencer does
    np.testing.assert_allclose(in_reference(x, y), pair.truth(in_reference(*(grid @ pixels))), atol=0.03)


@pytest.mark.parametrize("name", ["fixed.tif", "fixed.vrt"])
def test_gdal_reads_a_header_fix_of_a_pixel_is_point_raster_as_the_truth(pair, result, tmp_path, name):
    source = write(tmp_path / "points.tif", read(pair.moving), tags={"AREA_OR_POINT": "Point"})
    with rasterio.open(
        fbmreg.export(result / "solution.json", tmp_path / name, format="header", file=source).path
    ) as fixed:
        np.testing.assert_allclose(in_reference(*(fixed.transform @ BOX.middle)), pair.truth(BOX.middle), atol=0.02)


def test_the_displacement_is_the_truth_less_the_header_within_its_own_error(jittery, tmp_path):
    fbmreg.export(jittery.reference.parent / "result/solution.json", tmp_path / "d.tif", format="displacement")
    with rasterio.open(tmp_path / "d.tif") as dataset:
        assert (dataset.transform, dataset.descriptions) == (GRID, ("col_shift", "row_shift", "expected_error"))
        *shifts, expected = dataset.read()
    misses = np.hypot(*(shifts - (jittery.truth(centres(BOX)) - centres(BOX))))
    assert 0.5 < np.sqrt(np.mean((misses / expected) ** 2)) < 1.7
    assert expected.mean() < 0.03


@pytest.mark.parametrize("name", ["fixed.tif", "fixed.vrt"])
def test_a_header_fix_keeps_every_pixel_of_a_finer_band(pair, result, tmp_path, monkeypatch, name):
    values = np.random.default_rng(0).normal(size=(2, 2 * BOX.bottom, 2 * BOX.right)).astype(np.float32)
    values[0, :3, :3] = [np.nan, np.inf, -9999]
    write(tmp_path / "a & b.tif", values, transform=GRID @ rasterio.Affine.scale(0.5), nodata=-9999)
    monkeypatch.chdir(tmp_path)
    fbmreg.export(result / "solution.json", f"out/{name}", format="header", file="a & b.tif")
    monkeypatch.chdir(result)
    with rasterio.open(tmp_path / "out" / name) as dataset:
        np.testing.assert_array_equal(dataset.read(), values)
        assert (dataset.crs, dataset.nodata) == (CRS, -9999)
        corners = BOX.lattice(2)
        np.testing.assert_allclose(in_reference(*(dataset.transform @ (2 * corners))), pair.truth(corners), atol=0.03)


def test_a_header_fix_stays_in_the_files_own_crs(pair, tmp_path):
    south = GRID @ rasterio.Affine.translation(0, -10_000_000 / 30)
    moving = write(tmp_path / "south.tif", read(pair.moving), crs="EPSG:32733", transform=south)
    fbmreg.register(pair.reference, moving, tmp_path)
    fbmreg.export(tmp_path / "solution.json", tmp_path / "fixed.tif", format="header")
    with rasterio.open(tmp_path / "fixed.tif") as dataset:
        assert dataset.crs == "EPSG:32733"
        np.testing.assert_allclose((~south @ dataset.transform) @ (100, 100), pair.truth(np.full(2, 100)), atol=0.02)


def test_a_header_fix_is_refused_for_a_mapping_that_bends(jittery, tmp_path):
    outcome = run("export", jittery.reference.parent / "result/solution.json", "-f", "header", "-o", tmp_path / "a.tif")
    assert (outcome.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "is not affine" in outcome.stderr


@pytest.mark.parametrize("format", ["gcps", "qgis", "displacement", "header"])
def test_an_export_never_replaces_an_input(pair, result, tmp_path, format):
    folder = shutil.copytree(pair.reference.parent, tmp_path / "all")
    with pytest.raises(fbmreg.OutputError, match="one of the inputs"):
        fbmreg.export(folder / "result/solution.json", folder / "moving.tif", format=format, overwrite=True)


def test_apply_inverts_a_field_exactly(jittery, tmp_path):
    path = jittery.reference.parent / "result/solution.json"
    mapping = read_stage(path, Solution).mapping.build()
    points = BOX.grown(200).lattice(99)
    np.testing.assert_allclose(mapping.inverse(mapping.forward(points)), points, atol=1e-6)
    own = write(tmp_path / "own.tif", centres(BOX), nodata=np.nan)
    fbmreg.apply(path, own, tmp_path / "out.tif", like=jittery.reference)
    held = np.array([read(tmp_path / "out.tif", band) for band in (1, 2)])[:, 9:-9, 9:-9]
    np.testing.assert_allclose(mapping.forward(held), centres(BOX)[:, 9:-9, 9:-9], atol=5e-4)

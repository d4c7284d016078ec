import numpy as np
import pytest
import rasterio
from rasterio import Affine

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.stage_files import read_stage
from fbmreg.results.solution import Solution
from tests.support.pairs import BOX, GRID, SHAPE, read, write


@pytest.fixture
def apply(result, tmp_path):
    def applied(source, **options):
        return rasterio.open(fbmreg.apply(result / "solution.json", source, tmp_path / "out.tif", **options).path)

    return applied


def displacement(dataset):
    """Of a raster that held each pixel's place in the reference: how far each now is from that place."""
    places = np.array(~GRID @ dataset.transform @ tuple(centres(Box.of(dataset.shape))))
    return np.hypot(*(dataset.read() - places))


def fitted(result, points):
    return read_stage(result / "solution.json", Solution).mapping.build().forward(points)


@pytest.mark.parametrize(("pixel", "corner", "output_pixel"), [(1, 0, 30), (0.5, 0.25, 15), (2.9, 0, 90)])
def test_any_resolution_lands_where_the_solution_says(result, apply, tmp_path, pixel, corner, output_pixel):
    points = centres(Box(0, 0, int(BOX.right / pixel), int(BOX.bottom / pixel))) * pixel + corner
    grid = GRID @ Affine.translation(corner, corner) @ Affine.scale(pixel)
    with apply(write(tmp_path / "in.tif", fitted(result, points), transform=grid)) as out:
        assert out.res == (output_pixel, output_pixel)
        assert (out.transform.c - GRID.c) % output_pixel == (out.transform.f - GRID.f) % output_pixel == 0
        assert np.nanmax(displacement(out)) < 1e-3
        covered = np.isfinite(out.read(1)).sum() * (output_pixel / 30) ** 2
        assert covered == pytest.approx(points[0].size * (1.025 * pixel) ** 2, rel=0.003)


def test_like_takes_another_grid_exactly(result, apply, tmp_path):
    grid = GRID @ Affine.translation(40.3, 50.1) @ Affine.rotation(10) @ Affine.scale(2)
    like = write(tmp_path / "like.tif", np.zeros((60, 70), np.uint8), transform=grid)
    with apply(write(tmp_path / "in.tif", fitted(result, centres(BOX)), transform=None, crs=None), like=like) as out:
        assert (out.shape, out.transform) == ((60, 70), grid)
        assert np.nanmax(displacement(out)) < 1e-3


def test_the_registered_image_lies_on_the_reference(pair, apply):
    with apply(pair.moving, like=pair.reference) as out:
        ours = out.read(1, masked=True)
        assert out.nodata == 0
    slopes = [np.ma.diff(image.astype(float)) for image in (ours, read(pair.reference))]
    assert np.ma.corrcoef(*(each.ravel() for each in slopes))[0, 1] > 0.8


def test_the_description_is_kept(pair, apply, tmp_path):
    source = write(tmp_path / "in.tif", np.array([read(pair.reference)] * 2, np.int16), nodata=-1)
    with rasterio.open(source, "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.descriptions = (0.1, 0.2), (5, 6), ("red", "nir")
        dataset.update_tags(SENSOR="test")
        dataset.update_tags(2, WAVELENGTH="865", STATISTICS_MEAN="3")
    with apply(source, co={"COMPRESS": "lzw"}) as out:
        assert (out.dtypes, out.nodata, out.scales, out.offsets) == (("int16",) * 2, -1, (0.1, 0.2), (5, 6))
        assert (out.descriptions, out.tags()["SENSOR"], out.tags(2)) == (("red", "nir"), "test", {"WAVELENGTH": "865"})
        assert out.compression.name == "lzw"


def test_classes_stay_classes_and_zero_stays_valid(apply, tmp_path):
    classes = (np.indices(SHAPE).sum(0) // 40 % 3 * 100).astype(np.uint8)
    source = write(tmp_path / "in.tif", classes)
    with rasterio.open(source, "r+") as dataset:
        dataset.write_colormap(1, {100: (1, 2, 3, 255)})
    with apply(source) as out:
        values = out.read(1, masked=True)
        assert out.colormap(1)[100] == (1, 2, 3, 255)
    assert set(values.compressed()) == {0, 100, 200}
    assert values.count() == pytest.approx(classes.size * 1.025**2, rel=0.003)


@pytest.mark.parametrize(
    "header",
    [{"crs": "EPSG:32634"}, {"transform": GRID @ Affine.translation(9000, 0)}, {"transform": None, "crs": None}],
)
def test_a_file_of_another_scene_is_refused(apply, tmp_path, header):
    with pytest.raises(fbmreg.InputError, match="does not share"):
        apply(write(tmp_path / "in.tif", np.ones((50, 50), np.uint8), **header))
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]

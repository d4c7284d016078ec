"""Masks as users have them, and what is said when one hides everything."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
from pyproj import Transformer
from rasterio import Affine

import fbmreg
from fbmreg.io.configs import resolve_settings
from fbmreg.io.raster.vectors import is_vector, read_polygons
from fbmreg.scenes.scene import open_scenes
from tests.support.pairs import BOX, CRS, GRID, refusal, run, write

LEFT = np.indices(BOX.shape)[1] < 72  # a quarter


def halves(folder, left, right, name="mask.tif", **profile):
    return write(folder / name, np.where(LEFT, left, right).astype(np.uint8), **profile)


def shapes(path, crs="EPSG:3857", layer=None):
    """A multipolygon of one part, over the left quarter."""
    corners = GRID @ np.array([[-9, 72, 72, -9, -9], [-9, -9, 270, 270, -9]])
    ring = np.transpose(Transformer.from_crs(CRS, crs, always_xy=True).transform(*corners))
    wkb = struct.pack("<BII", 1, 6, 1) + struct.pack("<BIII10d", 1, 3, 1, 5, *ring.ravel())
    pyogrio.raw.write(path, np.array([wkb], object), [], [], geometry_type="MultiPolygon", crs=crs, layer=layer)
    return path


def udm2(folder):
    return write(folder / "a_udm2.tif", np.array([~LEFT, *[LEFT] * 7], np.uint8))


MASKS = {
    "classes": lambda folder: {"mask": halves(folder, 9, 4), "mask_values": "3,8, 9"},
    "one class": lambda folder: {"mask": halves(folder, 0, 4), "mask_values": 0},
    "classes to use": lambda folder: {"mask": halves(folder, 9, 4), "mask_values": [4, 5], "invert_mask": True},
    "inverted": lambda folder: {"mask": halves(folder, 0, 1), "invert_mask": True},
    "inverted and smaller": lambda folder: {
        "mask": write(folder / "m.tif", np.ones((256, 216), np.uint8), transform=GRID @ Affine.translation(72, 0)),
        "invert_mask": True,
    },
    "on nodata": lambda folder: {"mask": halves(folder, 1, 255, nodata=255)},
    "of nodata": lambda folder: {"mask": halves(folder, 255, 0, nodata=255)},
    "UDM2": lambda folder: {"mask": udm2(folder)},
    "UDM2, inverted": lambda folder: {"mask": udm2(folder), "invert_mask": True},
    "Shapefile": lambda folder: {"mask": shapes(folder / "m.shp")},
    "GeoPackage": lambda folder: {"mask": shapes(folder / "m.gpkg", "EPSG:4326")},
    "raster in a GeoPackage": lambda folder: {"mask": halves(folder, 1, 0, "m.gpkg", driver="GPKG")},
}


@pytest.mark.parametrize("kind", MASKS)
def test_each_kind_of_mask_hides_the_same_quarter(pair, tmp_path, kind):
    chosen = MASKS[kind](tmp_path)
    for_reference = {key.replace("mask", "ref_mask"): value for key, value in chosen.items()}
    with open_scenes(pair.reference, pair.reference, resolve_settings(chosen | for_reference)) as scenes:
        for scene in (scenes.reference, scenes.moving):
            assert (np.isnan(scene.image.read(BOX)) == LEFT).all()
            assert scene.record.masked == {chosen["mask"].name: pytest.approx(0.25, abs=0.005)}


@pytest.mark.parametrize(
    ("values", "options", "advice"),
    [
        ((9, 4), [], "classes 4, 9, so name those to leave out with --mask-values"),
        ((1, 1), [], "add --invert-mask"),
        ((0, 0), ["--invert-mask"], "leave out --invert-mask"),
        ((9, 4), ["--mask-values", "4,9"], "only the classes to leave out"),
    ],
)
def test_a_mask_that_hides_everything_says_what_was_probably_meant(pair, tmp_path, values, options, advice):
    mask = halves(tmp_path, *values)
    refused = run("coarse", pair.reference, pair.moving, "-o", tmp_path / "c.json", "--mask", mask, *options)
    assert refused.exit_code == 3 and "mask.tif masks 100% of moving.tif" in refused.stderr and advice in refused.stderr


def test_unusable_masks_and_options_are_one_line(pair, tmp_path):
    command = "coarse", pair.reference, pair.moving, "-o", tmp_path / "c.json"
    assert "give --ref-mask" in refusal(*command, "--invert-ref-mask")
    assert "mask_values" in refusal(*command, "--mask", halves(tmp_path, 1, 0), "--mask-values", "cloud")
    assert "have no values" in refusal(*command, "--mask", shapes(tmp_path / "m.shp"), "--mask-values", "1")
    (tmp_path / "m.shx").unlink()
    assert "cannot be read" in refusal(*command, "--mask", tmp_path / "m.shp")
    assert "2 layers" in refusal(*command, "--mask", shapes(shapes(tmp_path / "m.gpkg"), layer="other"))


def test_no_part_of_a_shapefile_is_replaced(pair, tmp_path):
    mask = shapes(tmp_path / "m.shp")
    with pytest.raises(fbmreg.OutputError, match="one of the inputs"):
        fbmreg.coarse(pair.reference, pair.moving, tmp_path / "m.prj", mask=mask, overwrite=True)


@pytest.mark.parametrize("name", ["a.gml", "a.kmz", "a.zip"])
def test_polygons_as_gml_kmz_or_a_zipped_shapefile(tmp_path, name):
    ring = np.array([[15, 15.1, 15.1, 15, 15], [45, 45, 45.2, 45.2, 45]])
    wkb = np.array([struct.pack("<BIII10d", 1, 3, 1, 5, *ring.T.ravel())], object)
    (folder := tmp_path / "packed/inner").mkdir(parents=True)
    file = {"a.gml": tmp_path / name, "a.kmz": folder.parent / "doc.kml", "a.zip": folder / "a.shp"}[name]
    driver = "KML" if name == "a.kmz" else None
    pyogrio.raw.write(file, wkb, [], [], geometry_type="Polygon", crs="EPSG:4326", driver=driver)
    (tmp_path / "a.xsd").unlink(missing_ok=True)
    if name != "a.gml":
        Path(shutil.make_archive(tmp_path / "a", "zip", folder.parent)).rename(tmp_path / name)
    before = set(tmp_path.iterdir())
    [[found]], crs = read_polygons(str(tmp_path / name))
    assert is_vector(str(tmp_path / name)) and crs == "EPSG:4326" and set(tmp_path.iterdir()) == before
    assert {*map(tuple, found.T)} == {*map(tuple, ring.T)}

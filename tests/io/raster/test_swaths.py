"""Images that are placed by arrays of coordinates, by a world file, or by a DataArray's labels."""

import numpy as np
import pytest
import rasterio
import rioxarray
from pyproj import Transformer

import fbmreg
from fbmreg.geometry.pixels import centres
from fbmreg.io.raster.datasets import open_raster
from fbmreg.scenes.in_memory import as_file
from tests.support.pairs import BOX, CRS, GRID, read, write

POINTS = BOX.lattice(3)


def lon_lat(pixels):
    return np.array(Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(*(GRID @ pixels)))


def grid_of(image):
    with as_file(image, "moving") as name, open_raster(name) as raster:
        return raster.grid


@pytest.mark.parametrize(("convention", "inset"), [("PIXEL_CENTER", 0.5), ("TOP_LEFT_CORNER", 0)])
def test_geolocation_arrays_place_a_swath(pair, tmp_path, convention, inset):
    arrays = lon_lat((centres(BOX)[:, :64, :72] - 0.5 + inset) * 4 + 1)
    arrays[:, 0] = -999
    write(tmp_path / "lonlat.tif", arrays, crs=None, transform=None)
    with rasterio.open(write(tmp_path / "swath.tif", read(pair.moving), crs=None, transform=None), "r+") as swath:
        steps = {"PIXEL_OFFSET": 1, "LINE_OFFSET": 1, "PIXEL_STEP": 4, "LINE_STEP": 4}
        names = {"X_DATASET": "lonlat.tif", "Y_DATASET": "lonlat.tif", "X_BAND": 1, "Y_BAND": 2}
        swath.update_tags(ns="GEOLOCATION", GEOREFERENCING_CONVENTION=convention, **steps, **names)
    np.testing.assert_allclose(grid_of(tmp_path / "swath.tif").to_lon_lat(POINTS), lon_lat(POINTS), rtol=0, atol=1e-6)
    (tmp_path / "lonlat.tif").unlink()
    with pytest.raises(fbmreg.InputError, match="geolocation arrays cannot be read"):
        grid_of(tmp_path / "swath.tif")


def test_a_reference_with_a_world_file_takes_the_moving_images_crs(pair, tmp_path):
    bare = write(tmp_path / "bare.tif", read(pair.reference), crs=None, transform=None)
    (tmp_path / "bare.tfw").write_text("\n".join(map(str, (30, 0, 0, -30, *(GRID @ (0.5, 0.5))))))
    solution = fbmreg.register(bare, pair.moving, tmp_path, like=bare, max_fragments=60)
    assert solution.accuracy.model_rms_m and "has no CRS" in solution.warnings[0]
    with rasterio.open(tmp_path / "registered.tif") as out:
        assert (out.crs, out.transform) == (CRS, GRID)


def test_a_data_array_is_placed_by_its_coordinates_however_it_was_cut(pair):
    whole = rioxarray.open_rasterio(pair.moving)
    grid = grid_of(whole.isel(x=slice(50, None, 2), y=slice(None, None, -1)).transpose("x", "band", "y"))
    expected = GRID @ rasterio.Affine(2, 0, 49.5, 0, -1, BOX.bottom)
    assert grid.crs == CRS and grid.transform == pytest.approx(expected[:6])
    lon, lat = lon_lat(centres(BOX))
    swath = whole[0].drop_vars(["x", "y", "spatial_ref"]).assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    np.testing.assert_allclose(grid_of(swath).to_lon_lat(POINTS), lon_lat(POINTS), rtol=0, atol=1e-6)
    rolled = lon_lat(centres(BOX) + np.sin(centres(BOX)[1] / 5))
    swath = swath.assign_coords(lon=(("y", "x"), rolled[0]), lat=(("y", "x"), rolled[1]))
    np.testing.assert_allclose(grid_of(swath).to_lon_lat(centres(BOX)), rolled, rtol=0, atol=1e-6)
    with pytest.raises(fbmreg.InputError, match="select one image"):
        grid_of(whole[0].expand_dims(time=2, layer=2))


def test_an_array_with_its_bands_last(pair):
    picture = np.stack([read(pair.moving)] * 3, -1)
    assert grid_of(picture).box == BOX
    with pytest.raises(fbmreg.InputError, match="moveaxis"):
        grid_of(np.zeros((600, 30, 40), np.uint8))


def test_a_refused_run_on_arrays_can_be_tried_again(pair, tmp_path):
    with pytest.raises(fbmreg.RegistrationError):
        fbmreg.register(read(pair.reference), np.ones(BOX.shape), tmp_path)
    assert pair.error(fbmreg.register(read(pair.reference), read(pair.moving), tmp_path, max_fragments=60)) < 0.05

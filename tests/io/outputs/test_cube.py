"""`series.nc`, as GDAL and xarray read it."""

from datetime import datetime

import numpy as np
import pytest
import rasterio
import xarray

from fbmreg.geometry.grid import Grid
from fbmreg.io.outputs.cube import create_cube

DATES = [datetime(2020, 1, 1, 10, 30), datetime(2021, 6, 5)]
VALUES = np.arange(96, dtype=np.float32).reshape(4, 2, 3, 4)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", (240, 0, 4e5, 0, -240, 5e6)),
        ("EPSG:4326", (0.004, 0, 10, 0, -0.003, 47)),
        ("EPSG:3031", (200, -90, 4e5, -90, -200, 5e5)),
        (None, None),
    ],
    ids=["projected", "geographic", "rotated", "bare"],
)
def test_both_readers_find_the_values_in_their_places(tmp_path, crs, transform):
    grid = Grid(width=4, height=3, crs=crs, transform=transform)
    with create_cube(tmp_path / "series.nc", grid, DATES, DATES[0], "m") as write:
        write(grid.box, VALUES)
    with rasterio.open(f"netcdf:{tmp_path}/series.nc:north") as cube:
        assert (cube.read() == VALUES[1]).all() and np.isnan(cube.nodata)
        assert crs is None or (cube.crs == crs and cube.transform[:6] == pytest.approx(transform))
    with xarray.open_dataset(tmp_path / "series.nc", engine="h5netcdf") as cube:
        assert (cube.std_north.values == VALUES[3]).all() and cube.east.dims == ("time", "y", "x")
        assert cube.time.values.astype("datetime64[s]").tolist() == DATES


@pytest.mark.parametrize(("crs", "pole"), [("EPSG:3413", 90), ("EPSG:3031", -90), ("EPSG:32661", 90)])
def test_a_polar_grid_names_its_pole_as_cf_requires(tmp_path, crs, pole):
    grid = Grid(width=4, height=3, crs=crs, transform=(240, 0, 4e5, 0, -240, 5e5))
    with create_cube(tmp_path / "series.nc", grid, DATES, DATES[0], "m") as write:
        write(grid.box, VALUES)
    with xarray.open_dataset(tmp_path / "series.nc", engine="h5netcdf") as cube:
        assert cube.crs.attrs["latitude_of_projection_origin"] == pole and cube.title and cube.history

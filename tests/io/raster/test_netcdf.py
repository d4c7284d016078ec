import h5netcdf
import numpy as np
import pytest
from pyproj import CRS

from fbmreg.errors import InputError
from fbmreg.geometry.pixels import centres
from fbmreg.io.raster.datasets import open_raster


@pytest.mark.parametrize("unit", ["m", "km"])
@pytest.mark.parametrize("stated_step", [-30, 30])
@pytest.mark.parametrize("rows", [slice(None), slice(7, 40), slice(None, None, 2), slice(40, 7, -1)])
def test_a_cut_lies_where_its_coordinates_say(tmp_path, rows, stated_step, unit):
    x, y = (500_015 + 30.0 * np.arange(60))[11:], (4_000_015 + stated_step * np.arange(50.0))[rows]
    with h5netcdf.File(tmp_path / "cut.nc", "w") as file:
        file.attrs["Conventions"] = "CF-1.8"
        file.dimensions = {"y": len(y), "x": len(x)}
        for name, values in (("x", x), ("y", y)):
            described = {"standard_name": f"projection_{name}_coordinate", "units": unit}
            file.create_variable(name, (name,), data=values / (1000 if unit == "km" else 1)).attrs.update(described)
        whole = f"500000 30 0 {4_000_015 - stated_step / 2} 0 {stated_step}"
        file.create_variable("crs", (), "i4").attrs.update(CRS("EPSG:32612").to_cf() | {"GeoTransform": whole})
        file.create_variable("sum", ("y", "x"), data=x + 1000 * y[:, None]).attrs["grid_mapping"] = "crs"
    with open_raster(str(tmp_path / "cut.nc")) as raster:
        values = raster.read_values([1], raster.grid.box)[0]
        east, north = (
            raster.grid.on_map(centres(raster.grid.box)) * CRS(raster.grid.crs).axis_info[0].unit_conversion_factor
        )
    np.testing.assert_allclose(east + 1000 * north, values, rtol=0, atol=0.01)


def with_coordinates(path, x, y, **described):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"y": len(y), "x": len(x)}
        for name, values in (("x", x), ("y", y)):
            file.create_variable(name, (name,), data=values).attrs.update(described)
        stated = {"GeoTransform": "500000 30 0 4000000 0 -30", "spatial_ref": CRS("EPSG:32612").to_wkt()}
        file.create_variable("crs", (), "i4").attrs.update(stated)
        file.create_variable("one", ("y", "x"), data=np.ones((len(y), len(x)))).attrs["grid_mapping"] = "crs"
    return str(path)


def test_coordinates_that_only_count_pixels_leave_the_stated_transform(tmp_path):
    with open_raster(with_coordinates(tmp_path / "a.nc", np.arange(9), np.arange(8)[::-1])) as raster:
        assert raster.grid.transform == (30, 0, 500_000, 0, -30, 4_000_000)


def test_a_file_whose_middle_was_cut_out_is_refused(tmp_path):
    path = with_coordinates(
        tmp_path / "a.nc", 500_015 + 30.0 * np.r_[:9, 20:29], 3_999_985 - 30.0 * np.r_[:8], units="m"
    )
    with pytest.raises(InputError, match="unevenly spaced"), open_raster(path):
        pass

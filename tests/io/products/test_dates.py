"""Only a date of acquisition counts."""

from datetime import datetime

import h5netcdf
import numpy as np
import pytest

import fbmreg
from fbmreg.io.products.dates import acquisition_date
from fbmreg.io.products.sources import Source
from fbmreg.io.products.times import date_in_name, moment_on_axis
from tests.support.pairs import read, write

NOON = datetime(2021, 7, 17, 12, 30, 5)
VALUES = np.ones((8, 8), np.uint8)


def date_of(path, band=1):
    source = Source.of(str(path))
    with source.open_band(band) as (raster, index):
        return acquisition_date(source, raster, index)


@pytest.mark.parametrize(
    ("name", "taken"),
    [
        ("LC08_L2SP_008059_20191201_20200825_02_T1_SR_B4.TIF", datetime(2019, 12, 1)),
        ("LC80630182016200LGN00_B8.tif", datetime(2016, 7, 18)),
        ("T12SUG_20210717T123005_B04.jp2", NOON),
        ("HLS.L30.T12SUG.2021198T123005.v2.0.B04.tif", NOON),
        ("AST_L1T_00307172021123005_20210901093000_1234_V.tif", NOON),
        ("MOD09GA.A2021198.h09v05.061.2021200031122.tif", datetime(2021, 7, 17)),
        ("21JUL17123005-P1BS-012345678010_01_P001.TIF", NOON),
        ("S2A_OPER_MSI_L1C_TL_EPA__20160412T093011_A002621_T12SUG_B04.jp2", None),
        ("ortho_processed_20230203.tif", None),
        ("20230203_mosaic_of_20210717.tif", None),
        ("tile_20169999_512.tif", None),
    ],
)
def test_names(name, taken):
    assert date_in_name(name) == taken


@pytest.mark.parametrize(
    ("tags", "taken"),
    [
        ({}, None),
        ({"PROCESSING_DATE": "2023-02-03"}, None),
        ({"SENSING_TIME": "2021-07-17T12:30:05.123Z"}, NOON),
        ({"time_coverage_start": "2021-07-17T14:30:05+02:00"}, NOON),
        ({"DATE_ACQUIRED": "2021-07-17", "SCENE_CENTER_TIME": "12:30:05.1Z"}, NOON),
        ({"CALENDARDATE": "20210717", "TIMEOFDAY": "123005.123000"}, NOON),
        ({"system-time_start": "1626525005000"}, NOON),
    ],
)
def test_tags_beside_the_date_of_saving(tmp_path, tags, taken):
    assert date_of(write(tmp_path / "a.tif", VALUES, tags | {"TIFFTAG_DATETIME": "2023:02:03 09:00:00"})) == taken


@pytest.mark.parametrize(
    ("value", "units"),
    [
        (45005, "seconds since 2021-07-17"),
        (0.5, "days since 2021-7-17 2:30:05 +02:00"),
        (2, "hours since 2021-07-17T10:30:05Z"),
    ],
)
def test_units_of_time(value, units):
    assert moment_on_axis(value, units) == NOON


@pytest.mark.parametrize(("calendar", "taken"), [("standard", datetime(2021, 3, 2, 12)), ("360_day", None)])
def test_each_band_of_a_netcdf_cube_has_its_own_time(tmp_path, calendar, taken):
    with h5netcdf.File(tmp_path / "cube.nc", "w") as file:
        file.dimensions = {"time": 2, "y": 8, "x": 8}
        time = file.create_variable("time", ("time",), data=[10.0, 60.5])
        time.attrs.update(units="days since 2021-01-01", calendar=calendar, standard_name="time")
        file.create_variable("red", ("time", "y", "x"), data=np.array([VALUES] * 2))
    assert date_of(tmp_path / "cube.nc", 2) == taken


def test_an_output_carries_its_sources_date_and_not_that_of_its_own_making(pair, result, tmp_path):
    source = write(tmp_path / "a.tif", read(pair.moving), {"SENSING_TIME": NOON.isoformat()})
    assert date_of(fbmreg.apply(result / "solution.json", source, tmp_path / "out.tif").path) == NOON

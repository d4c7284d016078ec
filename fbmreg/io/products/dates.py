"""When an image was taken: by its product's metadata, else by its tags, else by its name. Times are UTC.

Only what says that it is the acquisition counts. TIFF's own date, for one, is when the file was saved.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np

from fbmreg.errors import InputError
from fbmreg.io.paths import on_disk
from fbmreg.io.products.product import Product
from fbmreg.io.products.sources import Source
from fbmreg.io.products.spectrometers import hdf5
from fbmreg.io.products.times import date_in, date_in_name, moment_on_axis
from fbmreg.io.raster.band_info import number_in
from fbmreg.io.raster.datasets import Raster
from fbmreg.redaction import base_name

DATE_TAG = "ACQUISITION_DATE"

# In capitals and without separators, the likeliest first. A bare date may have its time in a tag of its own.
_DATES = (
    "ACQUISITIONDATE", "ACQUISITIONDATETIME", "ACQUISITIONTIME", "ACQUISITIONSTARTTIME", "DATEACQUIRED", "ACQUIRED",
    "ACQDATE", "ACQUISITIONSTART", "SENSINGTIME", "SENSINGDATE", "SENSINGSTART", "PRODUCTSTARTTIME",
    "DATATAKE1DATATAKESENSINGSTART", "IMAGINGDATE", "OBSERVATIONDATE", "CAPTUREDATE", "CALENDARDATE",
    "RANGEBEGINNINGDATE", "TIMECOVERAGESTART", "STARTDATETIME", "FIRSTLINETIME", "NITFIDATIM", "EXIFDATETIMEORIGINAL",
)  # fmt: skip
_TIMES = (
    "ACQUISITIONTIME", "SCENECENTERTIME", "SCENECENTERSCANTIME", "IMAGINGTIME", "TIMEOFDAY", "RANGEBEGINNINGTIME",
    "STARTTIME",
)  # fmt: skip
_CLOCK = re.compile(r"(?:\d{4} \d{3} )?(\d\d:?\d\d:?\d\d(?!\d\d(?!\d)).*)")  # Hyperion's follows a year and a day
_UNKNOWN = datetime(1970, 1, 1)  # what GDAL gives for a vendor's date that it cannot parse
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def acquisition_date(source: Source, raster: Raster, index: int) -> datetime | None:
    """Of the band with this index in the source's open raster. None if nothing says."""
    if source.product and (date := date_of_product(source.product)):
        return date
    dataset = raster.dataset
    tagged = (dataset.tags(index), dataset.tags(), dataset.tags(ns="IMAGERY"), dataset.tags(ns="ENVI"))
    dates = [*_on_time_axis(raster, index), *map(date_in_tags, tagged)]
    return next(filter(None, dates), None) or date_in_name(base_name(source.path))


def date_of_product(product: Product) -> datetime | None:
    """The names of a product's files are part of its metadata."""
    groups = product.metadata.groups.values() if product.metadata else ()
    dates = [
        product.acquired,
        *map(date_in_tags, groups),
        *(date_in_name(each.name) for each in [*product.files.values()][:1]),
    ]
    return next(filter(None, dates), None)


def date_in_tags(tags: Mapping[str, object]) -> datetime | None:
    said = {re.sub(r"^NC_GLOBAL#|[\W_]", "", key.upper()): str(value).strip() for key, value in tags.items()}
    time = next((found[1] for key in _TIMES if (found := _CLOCK.match(said.get(key, "")))), "")
    for key in filter(said.__contains__, _DATES):
        if (date := date_in(said[key])) and date != _UNKNOWN:
            is_bare = date.time() == datetime.min.time()
            return (date_in(f"{date.date()}T{time}") if is_bare else None) or date
    milliseconds = number_in(said.get("SYSTEMTIMESTART"))  # Earth Engine's
    return moment_on_axis(milliseconds, "milliseconds since 1970-01-01") if milliseconds else None


def _on_time_axis(raster: Raster, index: int) -> Iterator[datetime | None]:
    """GDAL gives the band's place on each axis of a netCDF variable, but not a time that has no axis."""
    dataset = raster.dataset
    described = dataset.tags()
    for key, text in dataset.tags(index).items():
        axis = key.removeprefix("NETCDF_DIM_")
        if axis != key and (value := number_in(text)) is not None:
            yield _moment(value, described.get(f"{axis}#units"), described.get(f"{axis}#calendar"))
    file = on_disk(raster.path)
    if dataset.driver == "netCDF" and file and hdf5.is_hdf5(Path(file)):
        with suppress(InputError), hdf5.opened(Path(file)) as container, hdf5.understanding(Path(file)):
            if getattr(time := container.get("time"), "size", 0) == 1:
                value = float(np.ravel(time[()])[0])
                yield _moment(value, hdf5.attribute(time, "units"), hdf5.attribute(time, "calendar"))


def _moment(value: float, units: str | None, calendar: str | None) -> datetime | None:
    is_real = (calendar or "standard").lower() in _REAL_CALENDARS
    return moment_on_axis(value, units) if units and is_real else None

"""A swath's offsets: from its coordinates, both ways, in a stage file, and in an output's windows."""

import numpy as np
import pytest
from pydantic import ValidationError

from fbmreg.geometry.field import Field
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.swath import Swath, of_swath
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.geometry.warping.windows import shown_in
from fbmreg.io.raster.swaths import grid_of_coordinates
from fbmreg.records.mapping import MappingRecord
from fbmreg.simulation.scenes import similarity

BOX = Box(0, 0, 90, 120)
PIXELS = centres(BOX)
ROLLED = PIXELS + np.array([3 * np.sin(PIXELS[1] / 5), 0.8 * np.cos(PIXELS[0] / 4 + PIXELS[1] / 9)])
SWATH = Swath.of(np.full(2, 0.5), np.ones(2), ROLLED - PIXELS)


@pytest.mark.parametrize("crs", ["EPSG:32612", "EPSG:32660"])  # the second crosses 180°
@pytest.mark.parametrize(("dtype", "limit"), [("f8", 0.003), ("f4", 0.05)])
def test_every_pixel_lies_at_its_own_coordinates(crs, dtype, limit):
    mapped = Grid(width=1, height=1, crs=crs, transform=(40, 30, 752_000, 30, -40, 4_430_000))
    lon_lat = mapped.to_lon_lat(ROLLED)
    assert (np.ptp(lon_lat[0]) > 359) == (crs == "EPSG:32660")
    stored = lon_lat.astype(dtype)
    stored[:, 50] = np.nan
    misses = grid_of_coordinates(BOX, stored, "EPSG:4326").from_map(lon_lat) - PIXELS
    assert np.abs(np.delete(misses, [49, 50, 51], 1)).max() < limit


def test_coordinates_that_a_polynomial_follows_make_no_swath():
    mapped = Grid(width=1, height=1, crs="EPSG:32612", transform=(1, 0, 400_000, 0, -1, 4_430_000))
    assert grid_of_coordinates(BOX, mapped.to_lon_lat(PIXELS).astype("f4"), "EPSG:4326").swath is None


@pytest.mark.parametrize("sides", ["moving", "reference", "moving and reference"])
def test_a_mapping_goes_both_ways_through_its_record_and_its_windows(sides):
    knots = np.indices((9, 9))
    mapping = Mapping(
        of_swath(similarity(BOX, 30, 1.1), SWATH if "moving" in sides else None),
        similarity(BOX, shift=(4, -3)),
        Field.through(np.full(2, -20), np.full(2, 20), 0.4 * np.sin(knots)),
        SWATH if "reference" in sides else None,
    )
    record = MappingRecord.model_validate_json(MappingRecord.of(mapping).model_dump_json())
    assert record.least_format_version == 3 and (record.build().forward(PIXELS) == mapping.forward(PIXELS)).all()
    assert np.abs(mapping.inverse(mapping.forward(PIXELS)) - PIXELS).max() < 1e-3
    assert np.abs(shown_in(BOX, IDENTITY, mapping, IDENTITY, 1) - mapping.inverse(PIXELS)).max() < 0.01


def test_damaged_offsets_are_refused():
    with pytest.raises(ValidationError, match="not whole"):
        Swath.model_validate(SWATH.model_dump() | {"offsets": SWATH.offsets[:-40]})

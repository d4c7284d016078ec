"""A mapping as a chain: every mixture of steps goes back, and is the same once it has been stored."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from fbmreg.cameras.push_broom import PushBroom
from fbmreg.geometry.band_offset import BandOffset
from fbmreg.geometry.field import Field
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.relief import Relief
from fbmreg.geometry.transforms import Homography
from fbmreg.records.inputs import FileRecord
from fbmreg.records.mapping import MappingRecord
from fbmreg.simulation.scenes import similarity

BOX = Box(0, 0, 200, 200)
POINTS = BOX.lattice(12)
WAVES = np.sin(centres(Box(0, 0, 14, 14))[::-1] / 3)
HEIGHTS = Heights(500 + 300 * np.sin(centres(BOX).sum(0) / 20), BOX, 1.0, (FileRecord(path="dem", fingerprint=""),))
HEADER = Mapping(similarity(BOX, 13, 1.01, (4, -2)))
STEPS = {
    "correction": Homography((100.0, 100.0), 100.0, np.array([[101, 104, -3], [98, 2, 97.0]]), (0.05, -0.03)),
    "field": Field.through(np.full(2, -40), np.full(2, 20), WAVES),
    "relief": Relief("moving", PushBroom(12, 705, BOX, 30), HEIGHTS),
    "flow": Flow((-40.0, -40.0), (20.0, 20.0), 2 * WAVES),
    "offset": BandOffset(similarity(BOX, 1, 1, (0.7, 0.2))),
}
MIXTURES = [names for count in (1, 2, 5) for names in combinations(STEPS, count)]


@pytest.mark.parametrize("names", MIXTURES, ids="+".join)
def test_any_chain_goes_back(names):
    mapping = replace(HEADER, **{name: STEPS[name] for name in names})
    assert np.abs(mapping.forward(POINTS) - HEADER.forward(POINTS)).max() > 0.5
    np.testing.assert_allclose(mapping.inverse(mapping.forward(POINTS)), POINTS, atol=1e-3)


def test_the_steps_run_in_the_order_that_the_manual_gives():
    mapping = replace(HEADER, **STEPS)
    found = mapping.forward(POINTS)
    moved = found + STEPS["flow"](found)
    level = STEPS["relief"].removed(STEPS["offset"].onto_matched(POINTS), moved)[0]
    np.testing.assert_allclose(STEPS["correction"](HEADER.placement(level)) + STEPS["field"](level), moved, atol=1e-3)


def test_every_step_writes_all_that_it_needs():
    mapping = replace(HEADER, **STEPS | {"offset": None})
    record = MappingRecord.model_validate_json(MappingRecord.of(mapping).model_dump_json())
    relief = Relief(record.relief.raw, record.relief.camera(BOX), HEIGHTS)
    np.testing.assert_array_equal(record.build(relief).forward(POINTS), mapping.forward(POINTS))
    assert (record.least_format_version, MappingRecord.of(HEADER).least_format_version) == (2, 1)
    with pytest.raises(ValueError, match="no place"):
        MappingRecord.of(replace(HEADER, offset=STEPS["offset"]))


def test_a_homography_stays_one_when_its_relief_changes():
    mapping = replace(HEADER, correction=STEPS["correction"])
    flat = replace(STEPS["relief"], heights=replace(HEIGHTS, values=np.full(BOX.shape, 800.0)))
    changed = mapping.with_relief(flat, BOX)
    assert isinstance(changed.correction, Homography)
    np.testing.assert_allclose(changed.forward(POINTS), mapping.forward(POINTS), atol=0.01)

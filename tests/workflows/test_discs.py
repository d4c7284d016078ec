"""A geostationary disc, whose corners lie in space, and a grid of degrees."""

import json

import jsonschema
import numpy as np
import pytest
from rasterio import Affine

import fbmreg
from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.io.stage_files import read_stage
from fbmreg.simulation.scenes import simulate_scene
from tests.records.test_stored_files import holds
from tests.support.pairs import ROOT, Pair, counts, read, seen_through, write

DISC = Grid(
    width=200,
    height=200,
    crs="+proj=geos +h=35786023 +ellps=GRS80 +lon_0=-75 +sweep=x",
    transform=(55000, 0, -5.5e6, 0, -55000, 5.5e6),
)
DEGREES = Grid(width=280, height=260, crs="EPSG:4326", transform=(0.45, 0, -138, 0, -0.45, 58.5))
POINTING = np.array([0.8, -0.45])


def truth(pixels):
    return carry((pixels.T + POINTING).T, DISC, DEGREES)


def back(pixels):
    return (carry(pixels, DEGREES, DISC).T - POINTING).T


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("disc"), np.random.default_rng(0)
    mapped, other = simulate_scene(DEGREES.box.shape, IDENTITY, rng)
    disc = seen_through(counts(other), lambda at: np.nan_to_num(truth(at), nan=-9), DISC.box.shape)
    files = (
        write(folder / f"{name}.tif", counts(values), crs=grid.crs, transform=Affine(*grid.transform))
        for name, values, grid in (("mapped", mapped, DEGREES), ("disc", disc, DISC))
    )
    return Pair(*files, truth)


def test_its_pointing_is_corrected_out_to_its_rim(pair, tmp_path):
    fbmreg.register(pair.reference, pair.moving, tmp_path)
    solution = fbmreg.read_solution(tmp_path / "solution.json")
    assert pair.error(solution) < min(0.06, 2 * solution.accuracy.model_rms_px)
    middle = DISC.box.middle
    np.testing.assert_allclose(solution.header_error.shift_px, truth(middle) - carry(middle, DISC, DEGREES), atol=0.05)
    assert np.isnan(solution.to_reference(1, 1)).all()
    schema = json.loads((ROOT / "docs/schemas/solution-4.schema.json").read_text())
    jsonschema.validate(json.loads((tmp_path / "solution.json").read_text()), schema)


@pytest.mark.trial
def test_it_may_be_the_reference(pair, tmp_path):
    start = fbmreg.coarse(pair.moving, pair.reference, tmp_path / "coarse.json")
    solution = fbmreg.fine(start, tmp_path / "solution.json", max_fragments=150)
    assert Pair(pair.moving, pair.reference, back).error(solution) < 0.06


def test_it_is_not_tracked(pair, tmp_path):
    with pytest.raises(fbmreg.RegistrationError, match="registered by itself"):
        fbmreg.track(pair.reference, pair.moving, tmp_path, max_fragments=60)


def test_a_stored_disc_opens_whole_and_maps_as_before():
    solution = read_stage(path := ROOT / "tests/stored/format-4/disc.json", fbmreg.Solution)
    assert holds(json.loads(solution.model_dump_json()), json.loads(path.read_text()))
    points = Box(50, 50, 150, 150).lattice(5)
    np.testing.assert_allclose(solution.to_reference(*points), truth(points), atol=0.15)


def test_a_mask_may_be_on_the_map(pair, tmp_path):
    north = centres(DEGREES.box)[1] < 100
    mask = write(tmp_path / "mask.tif", north.astype(np.uint8), crs=DEGREES.crs, transform=Affine(*DEGREES.transform))
    found = fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json", mask=mask)
    rows = carry(centres(DISC.box), DISC, DEGREES)[1][read(pair.moving) > 0]
    assert list(found.moving.masked.values()) == [pytest.approx(np.mean(rows < 100), abs=0.02)]


def test_a_grid_round_the_whole_earth_lies_on_a_finer_one():
    coarse, fine = (
        Grid(width=360 * k, height=180 * k, crs="EPSG:4326", transform=(1 / k, 0, -180, 0, -1 / k, 90)) for k in (1, 3)
    )
    np.testing.assert_allclose(carry(coarse.box.lattice(3), coarse, fine), fine.box.lattice(3), atol=1e-6)

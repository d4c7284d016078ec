"""`--each-band`, on cubes whose bands lie apart by known amounts."""

import json

import jsonschema
import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.estimators.registry import estimator_named
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import ROOT, counts, run, seen_through, write

BOX = Box(0, 0, 120, 112)
PIXELS = centres(BOX.grown(-10))


def make_cube(folder, shifts):
    """Each band is a mix of two grounds, from all of the first to all of the second."""
    truths, bands = [similarity(BOX, shift=shift) for shift in shifts], []
    seen = {
        shift: [
            simulate_scene(BOX.shape, similarity(BOX, shift=shift), np.random.default_rng(seed), correlation=1)
            for seed in (1, 2)
        ]
        for shift in set(shifts)
    }
    for shift, mix in zip(shifts, np.linspace(0, 1, len(shifts)), strict=True):
        (reference, first), (_, second) = seen[shift]
        bands.append((1 - mix) * first + mix * second + np.random.default_rng(len(bands)).normal(0, 20, BOX.shape))
    return write(folder / "reference.tif", counts(reference)), np.array(bands), truths


def miss(solution, band, truth):
    return np.sqrt(np.mean(np.sum((solution.to_reference(*PIXELS, band=band) - truth(PIXELS)) ** 2, 0)))


@pytest.fixture(scope="module")
def spectrometers(tmp_path_factory):
    """Thirty bands in two spectrometers a pixel apart. Band 15 is dead, and bands 22 and 23 are only noise."""
    folder = tmp_path_factory.mktemp("cube")
    reference, bands, truths = make_cube(folder, [(2.3, -1.6)] * 15 + [(3.2, -2.0)] * 15)
    bands[14], bands[21:23] = 0, np.random.default_rng(0).normal(900, 50, (2, *BOX.shape))
    done = run("register", reference, write(folder / "cube.tif", counts(bands)), "-o", folder, "--each-band")
    return folder, done, truths


def test_each_band_is_placed_within_its_claim_and_the_step_stays_sharp(spectrometers):
    folder, done, truths = spectrometers
    solution = fbmreg.read_solution(folder / "solution.json")
    for number, (band, truth) in enumerate(zip(solution.mapping.bands, truths, strict=True), 1):
        assert miss(solution, number, truth) < min(3 * band.rms_px, 0.12)
    borrowed = {number: band for number, band in enumerate(solution.mapping.bands, 1) if band.borrowed_from}
    assert {number: band.borrowed_from for number, band in borrowed.items()} == {15: 14, 22: 21, 23: 24}
    assert borrowed[15].rms_px > 0.9 > 0.2 > borrowed[22].rms_px
    assert "27 of 30 measured" in done.stdout and "bands 15, 22, 23 could not be matched" in done.stderr
    schema = json.loads((ROOT / "docs/schemas/solution-2.schema.json").read_text())
    jsonschema.validate(json.loads((folder / "solution.json").read_text()), schema)
    with pytest.raises(fbmreg.InputError, match="no band 31"):
        solution.to_moving(0, 0, band=31)


def test_apply_takes_each_bands_own_mapping_or_says_that_it_cannot(spectrometers, tmp_path):
    folder, _, truths = spectrometers
    columns = np.array([truth(centres(BOX))[0] for truth in truths], np.float32)
    done = fbmreg.apply(
        folder / "solution.json", write(tmp_path / "a.tif", columns), tmp_path / "b.tif", like=folder / "reference.tif"
    )
    with rasterio.open(done.path) as out:
        assert np.abs(out.read()[:, 10:-10, 10:-10] - PIXELS[0]).max() < 0.1
    one = run("apply", folder / "solution.json", write(tmp_path / "one.tif", columns[0]), "-o", tmp_path / "c.tif")
    assert one.exit_code == 0 and "takes the mapping of band 1" in one.stderr


def test_the_report_plots_every_band(spectrometers, show):
    assert show(spectrometers[0] / "report.html").locator('[aria-label="The offset of each band"] circle').count() == 60


def test_a_camera_with_a_lens_for_each_band_is_aligned_to_its_own_first_band(tmp_path):
    _, bands, truths = make_cube(tmp_path, [(0, 0), (12.4, -6.3), (-8.2, 9.5), (-8.2, 9.5), (0, 0)])
    cube = write(tmp_path / "cube.tif", counts(bands[:3]), crs=None, transform=None)
    solution = fbmreg.register(cube, cube, tmp_path / "out", each_band=True)
    assert max(miss(solution, band, truths[band - 1]) for band in (1, 2, 3)) < 0.08


@pytest.mark.trial
def test_the_bands_are_matched_by_the_estimator_that_was_asked_for(tmp_path, monkeypatch):
    _, bands, truths = make_cube(tmp_path, [(0, 0), (0.7, -0.4), (0, 0), (0, 0)])
    cube = write(tmp_path / "cube.tif", counts(bands[:2]))
    monkeypatch.setattr(estimator_named("mlfbm"), "fit_stack", lambda *_: pytest.fail("MLfBm matched fragments"))
    solution = fbmreg.register(cube, cube, tmp_path / "out", each_band=True, estimator="phase")
    assert miss(solution, 2, truths[1]) < 0.2


def test_cloud_that_drifts_between_bands_does_not_leave_them_apart(tmp_path):
    box, rng = Box(0, 0, 240, 240), np.random.default_rng(0)
    truths = [similarity(box, shift=shift) for shift in ((0, 0), (0.6, -0.3))]
    cloud = 3000 + simulate_scene((260, 240), truths[0], rng)[0]
    cloud[:, 90:] = np.nan
    grounds = [simulate_scene(box.shape, truth, np.random.default_rng(1), correlation=1)[1] for truth in truths]
    bands = [np.fmax(cloud[drift : drift + 240], ground) for drift, ground in zip((0, 3), grounds, strict=True)]
    cube = write(tmp_path / "cube.tif", counts(np.array(bands)))
    assert miss(fbmreg.register(cube, cube, tmp_path / "out", each_band=True), 2, truths[1]) < 0.08


@pytest.mark.trial
@pytest.mark.parametrize(
    ("count", "offset"),
    [(2, lambda at: at + np.array([0.6 * np.sin(at[1] / 40), 0 * at[1]])), (26, lambda at: at + 12.0)],
    ids=["through its own lens", "a cube's second detector"],
)
def test_a_band_that_bends_or_lies_far_off_is_followed(tmp_path, count, offset):
    box, rng = Box(0, 0, 200, 200), np.random.default_rng(0)
    ground = simulate_scene(box.shape, similarity(box), rng)[0]
    cube = np.repeat([ground, seen_through(ground, offset)], count // 2, 0) + rng.normal(0, 10, (count, *box.shape))
    moving = write(tmp_path / "cube.tif", counts(cube))
    solution = fbmreg.register(moving, moving, tmp_path / "out", each_band=True, bidx=1, ref_bidx=1)
    assert miss(solution, count, offset) < min(2 * solution.mapping.bands[-1].rms_px, 0.08)

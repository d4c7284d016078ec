"""With no options, every band is measured, on cubes whose bands lie apart by known amounts."""

import json

import jsonschema
import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.estimators.registry import estimator_named
from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.cubes import blend
from fbmreg.simulation.scenes import similarity
from tests.support.cubes import BOX, misses, shifted, write_cubes
from tests.support.pairs import ROOT, counts, read, run, write
from tests.support.strips import write_cube_l1r

ALIKE = [[1.0]] * 4


def follows_schema(path, version):
    schema = json.loads((ROOT / f"docs/schemas/solution-{version}.schema.json").read_text())
    return jsonschema.Draft202012Validator(schema).is_valid(json.loads(path.read_text()))


@pytest.fixture(scope="module")
def spectrometers(tmp_path_factory):
    """Thirty bands in two spectrometers a pixel apart. Band 15 is dead, and bands 22 and 23 are only noise."""

    def spoilt(bands):
        bands[14], bands[21:23] = 0, np.random.default_rng(0).normal(900, 50, (2, *BOX.shape))
        return bands

    folder, truths = tmp_path_factory.mktemp("cube"), shifted(*[(2.3, -1.6)] * 15, *[(3.2, -2.0)] * 15)
    reference, moving = write_cubes(folder, truths, blend(30), edit=spoilt)
    return folder, run("register", write(reference, read(reference)), moving, "-o", folder), truths


def test_each_band_is_placed_within_its_claim_and_the_step_stays_sharp(spectrometers):
    folder, done, truths = spectrometers
    solution = fbmreg.read_solution(folder / "solution.json")
    claims = np.array([band.rms_px for band in solution.mapping.bands])
    assert (misses(solution, truths) < np.minimum(3 * claims, 0.08)).all()
    borrowed = {number: band for number, band in enumerate(solution.mapping.bands, 1) if band.borrowed_from}
    assert {number: band.borrowed_from for number, band in borrowed.items()} == {15: 14, 22: 21, 23: 24}
    assert borrowed[15].rms_px > 0.9 > 0.2 > borrowed[22].rms_px
    assert "27 of 30 measured" in done.stdout and "bands 15, 22, 23 could not be matched" in done.stderr
    assert follows_schema(folder / "solution.json", 2)
    with pytest.raises(fbmreg.InputError, match="no band 31"):
        solution.to_moving(0, 0, band=31)


def test_the_claim_is_the_worst_bands_and_those_not_measured_say_so(spectrometers):
    folder, done, _ = spectrometers
    solution = fbmreg.read_solution(folder / "solution.json")
    worst = max((band for band in solution.mapping.bands if not band.borrowed_from), key=lambda band: band.rms_px)
    assert solution.accuracy.model_rms_px == pytest.approx(worst.rms_px, rel=0.02)
    assert worst.rms_px > solution.accuracy.still_rms_px and f"worst band ({solution.band_check.worst})" in done.stdout
    with rasterio.open(folder / "registered.tif") as image:
        assert [band for band in image.indexes if image.tags(band).get("REGISTRATION")] == [15, 22, 23]


def test_apply_takes_each_bands_own_mapping_or_says_that_it_cannot(spectrometers, tmp_path):
    folder, _, truths = spectrometers
    columns = np.array([truth(centres(BOX))[0] for truth in truths], np.float32)
    done = fbmreg.apply(
        folder / "solution.json", write(tmp_path / "a.tif", columns), tmp_path / "b.tif", like=folder / "reference.tif"
    )
    with rasterio.open(done.path) as out:
        assert np.abs(out.read()[:, 10:-10, 10:-10] - centres(BOX.grown(-10))[0]).max() < 0.1
    one = run("apply", folder / "solution.json", write(tmp_path / "one.tif", columns[0]), "-o", tmp_path / "c.tif")
    assert one.exit_code == 0 and "takes the mapping of band 1" in one.stderr


def test_the_report_plots_every_band(spectrometers, show):
    page = show(spectrometers[0] / "report.html")
    assert page.locator('[aria-label="The offset of each band"] circle').count() == 60
    assert "the worst of the 27 that were measured" in page.locator(".verdict").inner_text()


def test_unlike_bands_that_lie_on_each_other_share_one_mapping_unless_each_is_asked_for(tmp_path):
    truths = shifted(*[(1.2, 0.4)] * 3)
    files = write_cubes(tmp_path, truths, [[1, 0, 0], [0.7, 0.7, 0], [-0.7, 0, 0.7]])
    solution = fbmreg.register(*files, tmp_path / "out")
    assert solution.mapping.bands is None and (solution.format_version, solution.band_check.measured) == (1, 3)
    assert "each_band" not in json.loads((tmp_path / "out/solution.json").read_text())["settings"]
    each = fbmreg.register(*files, tmp_path / "each", each_band=True)
    assert len(each.mapping.bands) == 3 and misses(each, truths).max() < 0.05


def test_a_band_a_little_apart_is_followed_but_not_with_no_each_band(tmp_path):
    truths = shifted((1.2, 0.4), (1.3, 0.5), (1.2, 0.4), (2.0, 0.4))
    files = write_cubes(tmp_path, truths, ALIKE)
    assert misses(fbmreg.register(*files, tmp_path / "out"), truths).max() < 0.04
    done = run("register", *files, "-o", tmp_path / "one", "--no-each-band")
    solution = fbmreg.read_solution(tmp_path / "one/solution.json")
    assert (
        solution.mapping.bands is solution.band_check is None and "band 4 of moving.tif lay up to 0.8 px" in done.stderr
    )


def test_a_hazy_first_band_is_passed_over(tmp_path):
    def hazy(bands):
        return np.array([np.random.default_rng(1).normal(9000, 30, BOX.shape), *bands[1:]])

    solution = fbmreg.register(*write_cubes(tmp_path, shifted(*[(1.2, 0.4)] * 4), ALIKE, edit=hazy), tmp_path / "out")
    assert (solution.moving.band, solution.band_check.unmeasured, solution.band_check.unmatched) == (2, [1], [])


def test_max_error_holds_for_the_worst_band_and_for_one_that_matches_nothing(tmp_path):
    files = write_cubes(tmp_path, shifted((1.2, 0.4), (2.45, 0.65)), ALIKE[:2])
    accuracy = fbmreg.register(*files, tmp_path / "out").accuracy
    with pytest.raises(fbmreg.RegistrationError, match=r"band 2 has an expected error.*--no-each-band"):
        fbmreg.register(*files, tmp_path / "strict", max_error=(accuracy.still_rms_px + accuracy.model_rms_px) / 2)
    files = write_cubes(tmp_path, shifted(*[(1.2, 0.4)] * 2), np.eye(2))
    with pytest.raises(fbmreg.RegistrationError, match="band 2 could not be matched"):
        fbmreg.register(*files, tmp_path / "unrelated", max_error=1, bidx=1, ref_bidx=1)


def test_a_camera_with_a_lens_for_each_band_is_aligned_to_its_own_first_band(tmp_path):
    truths = shifted((0, 0), (12.4, -6.3), (-8.2, 9.5))
    cube = write_cubes(tmp_path, truths, blend(5)[:3])[1]
    cube = write(tmp_path / "cube.tif", read(cube, None), crs=None, transform=None)
    assert misses(fbmreg.register(cube, cube, tmp_path / "out"), truths).max() < 0.08


@pytest.mark.parametrize("is_its_own_reference", [False, True])
def test_cloud_that_drifts_between_bands_does_not_lead_them(tmp_path, is_its_own_reference):
    box = Box(0, 0, 300, 300)
    truths, drifts = shifted(*[(0, 0)] * 3), shifted(*((0.2 * band, 0.6 * band) for band in range(3)))
    reference, moving = write_cubes(tmp_path, truths, ALIKE[:3], box=box, cloud=(0.7, drifts))
    solution = fbmreg.register(moving if is_its_own_reference else reference, moving, tmp_path / "out")
    assert misses(solution, truths).max() < 0.05 and solution.accuracy.model_rms_px < 0.1


def test_hyperions_second_spectrometer_its_keystone_and_the_step_in_its_detector_are_measured(tmp_path):
    box, rng = Box(0, 0, 256, 160), np.random.default_rng(0)

    def late(keystone):
        return lambda at: at + np.array([0.9 + keystone * (at[0] - 128) / 128, -1.0 * (at[0] > 128)])

    truths = [similarity(box), late(0), late(0.25)]
    reference, moving = write_cubes(tmp_path, truths, ALIKE[:3], box=box)
    kinds = np.digitize(np.arange(1, 243), [71, 150])
    bands = (read(moving, None)[kinds] + rng.normal(0, 10, (242, *box.shape))) * rng.normal(1, 0.01, 256)
    product = write_cube_l1r(tmp_path / "l1r", counts(bands).astype(np.int16).swapaxes(0, 1))
    solution = fbmreg.register(write(reference, read(reference), crs=None, transform=None), product, tmp_path / "out")
    assert misses(solution, [truths[kind] for kind in kinds])[[7, 56, 76, 148, 149, 223]].max() < 0.06
    assert solution.band_check.measured == 198 and follows_schema(tmp_path / "out/solution.json", 4)
    with rasterio.open(tmp_path / "out/registered.tif") as image:
        near, far = np.diff(image.read([30, 100], window=((20, 140), (140, 240))).astype(float), axis=1)
    assert np.std(near - far) < np.std(near) / 3


@pytest.mark.trial
def test_the_bands_are_matched_by_the_estimator_that_was_asked_for(tmp_path, monkeypatch):
    truths = shifted((0, 0), (0.7, -0.4))
    files = write_cubes(tmp_path, truths, ALIKE[:2])
    monkeypatch.setattr(estimator_named("mlfbm"), "fit_stack", lambda *_: pytest.fail("MLfBm matched fragments"))
    assert misses(fbmreg.register(*files, tmp_path / "out", estimator="phase"), truths).max() < 0.2


@pytest.mark.trial
@pytest.mark.parametrize(
    ("count", "offset"),
    [(2, lambda at: at + np.array([8 + 0.6 * np.sin(at[1] / 20), 0 * at[1]])), (26, lambda at: at + 12.0)],
    ids=["through its own lens", "a cube's second detector"],
)
def test_a_band_that_bends_or_lies_far_off_is_followed_in_the_output_too(tmp_path, count, offset):
    truths = [similarity(BOX)] * (count // 2) + [offset] * (count // 2)
    moving = write_cubes(tmp_path, truths, [[1.0]] * count)[1]
    solution = fbmreg.register(moving, moving, tmp_path / "out", bidx=1, ref_bidx=1, like=moving)
    assert misses(solution, truths)[-1] < min(2 * solution.mapping.bands[-1].rms_px, 0.08)
    first, last = read(tmp_path / "out/registered.tif", [1, count])[:, 30:-30, 30:-30].astype(float)
    assert np.std(first - last) < np.std(np.diff(first)) / 3

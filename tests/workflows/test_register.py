import csv
import json
import shutil

import numpy as np
import pytest
from rasterio import Affine

import fbmreg
from fbmreg.geometry.pixels import Box
from fbmreg.io.stage_files import read_stage
from fbmreg.results.solution import Solution
from fbmreg.simulation.scenes import similarity
from tests.support.pairs import BOX, GRID, SHIFTED, TURNED, make_pair, read, run, seen_through, write, write_pair


def register(pair, folder, **settings):
    return fbmreg.register(pair.reference, pair.moving, folder / "out", **settings)


def test_a_rotated_scene_is_registered_within_its_claim(pair, result):
    solution = read_stage(result / "solution.json", Solution)
    assert pair.error(solution) < 2 * solution.accuracy.model_rms_px < 0.04
    assert solution.accuracy.model_rms_m == pytest.approx(30 * solution.accuracy.model_rms_px, rel=0.01)
    assert solution.accuracy.ce90_m == pytest.approx(1.52 * solution.accuracy.model_rms_m, rel=0.05)
    assert solution.accuracy.ce95_px == pytest.approx(1.73 * solution.accuracy.model_rms_px, rel=0.08)
    assert solution.fit.model == "similarity"
    names = {"solution.json", "tiepoints.csv", "tiepoints.geojson", "registered.tif", "report.html"}
    assert {path.name for path in result.iterdir()} == names


def test_the_table_holds_true_matches_with_true_errors(pair, result):
    with (result / "tiepoints.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:8] == ["mov_col", "mov_row", "ref_col", "ref_row", "std_col", "std_row", "group", "status"]
    assert {row[6] for row in rows} <= {"I", "II", "III", "IV"}
    numbers = np.array([row[:6] for row in rows if row[7] == "inlier"], float).T
    assert numbers.shape[1] > 0.85 * len(rows) > 150
    assert np.std((numbers[2:4] - pair.truth(numbers[:2])) / numbers[4:], axis=1) == pytest.approx(1, abs=0.2)


def test_geojson_points_lie_in_longitude_and_latitude(result):
    features = json.loads((result / "tiepoints.geojson").read_text())["features"]
    places = np.array([feature["geometry"]["coordinates"] for feature in features])
    assert places.mean(0) == pytest.approx((13.78, 45.11), abs=0.02)


@pytest.mark.parametrize("fraction", [0.0, 0.25, 0.5])
def test_a_plain_shift_is_not_locked_to_whole_pixels(tmp_path, fraction):
    pair = make_pair(tmp_path, similarity(BOX, shift=(2 + fraction, -1 - fraction)))
    assert pair.error(register(pair, tmp_path, model="shift")) < 0.015


def test_gaps_cloud_and_flat_water_are_left_out(tmp_path):
    def spoil(values):
        values[np.arange(len(values)) % 20 < 3] = np.nan
        values[:90, :90] = 900
        values[170:, 190:] = np.random.default_rng(0).normal(9000, 300, values[170:, 190:].shape)
        return values

    pair = make_pair(tmp_path, TURNED, edit=spoil)
    solution = register(pair, tmp_path, nodata=0)  # or else the water would be taken for fill, and not tried
    assert pair.error(solution) < 0.025
    flat = [point for point in solution.tiepoints if point.mov_col < 80 and point.mov_row < 80]
    assert {(point.status, point.ref_col) for point in flat} == {("no_texture", None)}
    assert not any(p.status == "inlier" for p in solution.tiepoints if p.mov_col > 200 and p.mov_row > 180)


def test_jitter_is_followed_by_a_field(jittery):
    solution = read_stage(jittery.reference.parent / "result/solution.json", Solution)
    assert (solution.fit.model, solution.warnings) == ("local", [])
    assert jittery.error(solution) < 2 * solution.accuracy.model_rms_px < 0.06
    assert solution.fit.held_out_px["local"] < 0.2 * solution.fit.held_out_px["affine"]


def test_jitter_that_the_model_misses_raises_the_claim_and_a_warning(jittery, tmp_path):
    with pytest.raises(fbmreg.RegistrationError, match="affine model does not follow"):
        register(jittery, tmp_path, model="affine")
    solution = register(jittery, tmp_path, model="affine", max_error=1)
    assert solution.accuracy.model_rms_px == pytest.approx(jittery.error(solution), rel=0.1)
    assert "does not follow" in solution.warnings[0]


def test_masked_ground_counts_in_the_claim(pair, result, tmp_path):
    mask = np.ones(BOX.shape, np.uint8)
    mask[60:150, 40:130] = 0
    solution = register(pair, tmp_path, mask=write(tmp_path / "mask.tif", mask), model="affine")
    near, far = solution.error_map.at(np.array([[85.0, 280], [105, 250]]))
    assert 2 * near < solution.accuracy.model_rms_px < far
    assert pair.error(solution) < 2.5 * solution.accuracy.model_rms_px


def test_the_gate_refuses_a_poorer_result_and_passes_a_better_one(pair, result, tmp_path):
    claimed = read_stage(result / "solution.json", Solution).accuracy.model_rms_px
    refused = run("register", pair.reference, pair.moving, "-o", tmp_path, "--max-error", 0.9 * claimed)
    assert (refused.exit_code, sorted(path.name for path in tmp_path.iterdir())) == (
        3,
        ["refused-points.csv", "refused.json", "report.html"],
    )
    assert f"{claimed} px is over --max-error" in refused.stderr.splitlines()[-1]
    page = (tmp_path / "report.html").read_text()
    assert "Not registered" in page and "Tie points" in page and "Registered to" not in page
    # The page of a refusal is no result, so it does not call for --overwrite.
    assert run("register", pair.reference, pair.moving, "-o", tmp_path, "--max-error", claimed).exit_code == 0


def test_fine_has_the_gate_too(pair, tmp_path):
    fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")
    with pytest.raises(fbmreg.RegistrationError, match="over --max-error"):
        fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json", max_error=1e-4)
    assert {path.name for path in tmp_path.iterdir()} == {"coarse.json", "refused.json", "refused-points.csv"}


def test_all_four_parameters_may_be_free_and_the_noise_given(pair, tmp_path):
    solution = register(pair, tmp_path, fragment_fit="rst", noise=(8, 0.25))
    assert pair.error(solution) < 0.025
    assert solution.fit.moving_noise.dependent_std == 0.25


@pytest.mark.trial
def test_the_dense_estimator_registers_a_scene(tmp_path):
    pair, mask = make_pair(tmp_path, SHIFTED), np.ones(BOX.shape, np.uint8)
    mask[100:127, 100:136] = 0  # leaves a dozen fragments, as each takes seconds
    fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")
    settings = {
        "estimator": "mlfbm-exact",
        "fragment_px": 9,
        "model": "shift",
        "mask": write(tmp_path / "mask.tif", mask),
    }
    solution = fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json", **settings)
    assert solution.fit.fragments <= 12
    assert pair.error(solution) < 0.1


def test_a_budget_of_fragments_is_spread_over_the_scene(pair, tmp_path):
    solution = register(pair, tmp_path, max_fragments=90)
    assert 55 < solution.fit.fragments < 110
    assert np.ptp([(point.mov_col, point.mov_row) for point in solution.tiepoints], axis=0).min() > 170


def test_the_stages_give_what_register_gives_on_any_threads_after_a_move(pair, result, tmp_path):
    before, after = tmp_path / "before", tmp_path / "after"
    before.mkdir()
    fbmreg.coarse(*(shutil.copy(each, before) for each in (pair.reference, pair.moving)), before / "work/coarse.json")
    before.rename(after)
    solution = fbmreg.fine(after / "work/coarse.json", after / "work/solution.json", threads=1)
    assert solution.mapping == read_stage(result / "solution.json", Solution).mapping
    assert (after / "work/tiepoints.csv").read_text() == (result / "tiepoints.csv").read_text()
    assert "Registered to" in fbmreg.report(after / "work/solution.json", after / "report.html").read_text()


def with_shifted_start(pair, folder, pixels):
    fbmreg.coarse(pair.reference, pair.moving, folder / "coarse.json")
    content = json.loads((folder / "coarse.json").read_text())
    content["mapping"]["correction"]["col"][0] += pixels
    (folder / "coarse.json").write_text(json.dumps(content))
    return folder / "coarse.json"


@pytest.mark.trial
def test_fine_repeats_from_a_poor_start(pair, tmp_path):
    solution = fbmreg.fine(with_shifted_start(pair, tmp_path, 2.4), tmp_path / "solution.json")
    assert solution.fit.passes == 2
    assert pair.error(solution) < 0.02


def test_fine_refuses_a_wrong_start(pair, tmp_path):
    with pytest.raises(fbmreg.RegistrationError):
        fbmreg.fine(with_shifted_start(pair, tmp_path, 30), tmp_path / "solution.json")
    assert not (tmp_path / "solution.json").exists()


def test_a_changed_input_is_noticed(tmp_path):
    pair = make_pair(tmp_path, SHIFTED)
    fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")
    values = read(pair.moving)
    values[100, 100] += 1
    write(pair.moving, values)
    with pytest.raises(fbmreg.InputError, match=r"moving\.tif: has changed"):
        fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json")


@pytest.mark.trial
@pytest.mark.parametrize(
    ("first", "second", "limit_px"),
    [
        (("zion/landsat_b4.tif", 1), ("zion/landsat_b2.tif", 1), 0.04),
        (("nanjing/LT51200382000124BJC00_Nanjing", 3), ("nanjing/LT51200382002193BJC00_Nanjing", 4), 0.3),
        (("montana-south/LC804014193_B4.TIF", 1), ("montana-south/LT05_040028_B3.TIF", 1), 0.25),
    ],
    ids=["two bands", "two years and bands", "eight years and cloud"],
)
def test_real_pairs(imagery, tmp_path, first, second, limit_px):
    reference, moving = (read(imagery / name, band)[:600, :600] for name, band in (first, second))
    truth = similarity(Box.of(reference.shape), -8, 0.985, (21.7, 33.4))
    pair = write_pair(tmp_path, reference, seen_through(moving, truth), truth)
    assert pair.error(register(pair, tmp_path)) < limit_px


@pytest.mark.parametrize("pixel", [1 / 3, 1 / 2, 2 / 3, 3 / 2, 3])
@pytest.mark.trial
def test_unlike_resolutions_are_as_good_as_the_coarser_pixel_allows(tmp_path, pixel):
    shape = tuple(round(side * max(pixel, 1) / 1.3) for side in BOX.shape)
    error = similarity(Box.of(shape), 0.4, 1, (2.3, -1.75))
    pair = make_pair(
        tmp_path,
        lambda points: error(points * pixel),
        shape=shape,
        moving_shape=tuple(round(side / pixel) for side in shape),
        header={"transform": GRID @ Affine.scale(pixel)},
    )
    solution = register(pair, tmp_path)
    assert pair.error(solution) < min(0.02 * max(pixel, 1), 2 * solution.accuracy.model_rms_px)


@pytest.mark.trial
def test_two_real_dates_of_sentinel_2_are_registered_stage_by_stage(imagery, tmp_path):
    reference, moving = (next(imagery.glob(f"berlin/{role}_*.jp2")) for role in ("ref", "tgt"))
    assert run("coarse", reference, moving, "-o", tmp_path / "coarse.json").exit_code == 0
    assert run("fine", tmp_path / "coarse.json", "-o", tmp_path / "solution.json").exit_code == 0
    assert run("report", tmp_path / "solution.json", "-o", tmp_path / "report.html").exit_code == 0
    there = fbmreg.read_solution(tmp_path / "solution.json")
    back = fbmreg.register(moving, reference, tmp_path / "back")
    pixels = there.moving.grid.box.grown(-50).lattice(9)
    misses = np.hypot(*(back.to_reference(*there.to_reference(*pixels)) - pixels))
    assert np.sqrt(np.mean(misses**2)) < 2 * there.accuracy.model_rms_px < 0.5

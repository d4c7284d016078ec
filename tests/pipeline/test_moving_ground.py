"""Ground that lies apart from the mapping is found, reported and claimed, or the run is refused."""

import numpy as np
import pytest
from scipy import ndimage

import fbmreg
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import BOX, SHAPE, SHIFTED, make_pair, run, write, write_pair

PIXELS = centres(BOX)[:, 20:-20:3, 20:-20:3]


def displaced(motion):
    return lambda points: SHIFTED(points) + np.array(motion(*points))


def corner(size):
    return displaced(lambda col, row: (0 * col, size * ((col < 105) & (row < 105))))


def tongue(speed, half_width=45, power=4):
    return displaced(
        lambda col, row: (0 * col, speed * np.clip(1 - np.abs((col - 140) / half_width) ** power, 0, None))
    )


def seam(size):
    return displaced(lambda col, row: (size * (col > 160), 0 * col))


def register(pair, **settings):
    start = fbmreg.coarse(pair.reference, pair.moving, pair.moving.parent / "coarse.json", overwrite=True, **settings)
    return fbmreg.fine(start, pair.moving.parent / "solution.json", overwrite=True)


def errors(solution, truth):
    return np.hypot(*(np.array(solution.to_reference(*PIXELS)) - truth(PIXELS)))


@pytest.mark.parametrize(
    "truth", [corner(1.5), corner(-9), corner(45), tongue(10)], ids=["near", "far", "farther", "flow"]
)
def test_a_region_that_lies_apart_is_in_the_claim_the_map_and_a_warning(tmp_path, truth):
    pair = make_pair(tmp_path, truth)
    solution = register(pair)
    found, expected, accuracy = errors(solution, truth), solution.error_map.at(PIXELS), solution.accuracy
    assert accuracy.model_rms_px == pytest.approx(pair.error(solution), rel=0.5)
    assert accuracy.moving_share == pytest.approx(np.mean(errors_everywhere(truth) > 0.5), rel=0.4)
    assert np.mean(found > np.maximum(3 * expected, 0.1)) < 0.01
    is_calm = ndimage.maximum_filter(found, 15) < 0.1
    assert max(np.median(found), np.median(expected[is_calm]), accuracy.still_rms_px) < 0.03
    assert "from the mapping" in solution.warnings[0]


def errors_everywhere(truth):
    return np.hypot(*(truth(centres(BOX)) - SHIFTED(centres(BOX))))


def test_max_error_speaks_of_all_ground_unless_moving_ground_is_ignored(tmp_path):
    pair = make_pair(tmp_path, tongue(3))
    with pytest.raises(fbmreg.RegistrationError, match=r"lies apart.*--moving-ground ignore"):
        register(pair, max_error=0.1)
    solution = register(pair, max_error=0.1, moving_ground="ignore")
    assert errors(solution, SHIFTED).max() < 0.03
    assert solution.accuracy.moved_px == 0 and solution.accuracy.moving_share > 0.2
    assert solution.error_map.at(PIXELS).max() < 0.1


def test_a_local_model_still_follows_slow_ground_and_ignore_never_does(tmp_path):
    pair = make_pair(tmp_path, tongue(1.5, 70, 2))
    assert pair.error(register(pair, model="local")) < 0.1
    assert errors(register(pair, moving_ground="ignore"), SHIFTED).max() < 0.1


def test_flow_over_most_of_the_scene_is_no_second_answer(tmp_path):
    solution = register(make_pair(tmp_path, tongue(9, 95)), moving_ground="ignore")
    assert errors(solution, SHIFTED).max() < 0.05
    assert solution.accuracy.moving_share > 0.5


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.trial
def test_two_answers_are_named_and_drawn_and_a_mask_chooses(tmp_path, size):
    pair = make_pair(tmp_path, seam(size))
    refused = run("register", pair.reference, pair.moving, "-o", tmp_path / "out")
    line = refused.stderr.splitlines()[-1]
    assert refused.exit_code == 3 and "(+3.3, -2." in line and f"(+{3.3 + size:.1f}, -2." in line and "--mask" in line
    assert 'class="dots second" d="M' in (tmp_path / "out/report.html").read_text()
    mask = write(tmp_path / "mask.tif", (centres(BOX)[0] > 155).astype(np.uint8))
    assert errors(register(pair, mask=mask), SHIFTED).max() < 0.05


def test_small_clouds_that_drift_alike_are_evidence_together(tmp_path):
    rng = np.random.default_rng(3)
    images = simulate_scene(SHAPE, SHIFTED, rng)
    cloud = 9000 + 3000 * ndimage.gaussian_filter(rng.standard_normal((SHAPE[0] + 20, SHAPE[1])), 1.2)
    cloud[(np.indices(cloud.shape) % 95 >= 24).any(0)] = np.nan
    reference, moving = (
        np.where(np.isnan(sky), ground, sky) for ground, sky in zip(images, (cloud[:-20], cloud[12:-8]), strict=True)
    )
    pair = write_pair(tmp_path, reference, moving, SHIFTED)
    solution = register(pair)
    assert pair.error(solution) < 0.03
    assert 0.07 < solution.accuracy.moving_share < 0.3


def test_good_texture_that_fails_together_widens_the_claim(tmp_path):
    pair = make_pair(tmp_path, tongue(25, 15, 2))
    solution = register(pair)
    assert pair.error(solution) < 3 * solution.accuracy.model_rms_px
    assert any("good texture" in each for each in solution.warnings)


def test_cloud_in_one_image_is_unchecked_and_not_moved(tmp_path):
    def clouded(values):
        values[:130, :144] = np.random.default_rng(0).normal(12000, 200, (130, 144))
        return values

    solution = register(make_pair(tmp_path, SHIFTED, edit=clouded))
    assert (solution.accuracy.moving_share, solution.warnings) == (0, [])
    assert 0.1 < solution.accuracy.unchecked_share < 0.26 and solution.accuracy.model_rms_px < 0.03


@pytest.mark.trial
def test_a_small_island_registers(tmp_path):
    rng, box = np.random.default_rng(0), Box(0, 0, 480, 480)
    images = simulate_scene(box.shape, SHIFTED, rng)
    lands = (np.hypot(*(each - 300)) < 40 for each in (centres(box), SHIFTED(centres(box))))
    reference, moving = (
        np.where(land, each, rng.normal(2000, 15, box.shape)) for land, each in zip(lands, images, strict=True)
    )
    solution = register(write_pair(tmp_path, reference, moving, SHIFTED))
    assert solution.to_reference(300, 300) == pytest.approx(tuple(SHIFTED(np.array([300.0, 300]))), abs=0.1)
    assert solution.accuracy.unchecked_share > 0.9


@pytest.mark.trial
def test_a_refusal_advises_only_what_was_not_tried(jittery, tmp_path):
    def advice(**settings):
        with pytest.raises(fbmreg.RegistrationError) as refusal:
            fbmreg.fine(start, tmp_path / "solution.json", max_error=1e-4, **settings)
        return str(refusal.value)

    start = fbmreg.coarse(jittery.reference, jittery.moving, tmp_path / "coarse.json")
    assert "--model auto" in advice(model="affine")
    assert not any(option in advice() for option in ("--model", "--bidx", "--moving-ground"))


@pytest.mark.trial
def test_a_slide_between_the_fragments_is_found_and_drawn(tmp_path):
    shape = (1100, 1100)
    plain = register(make_pair(tmp_path, SHIFTED, shape=shape), max_fragments=100)
    lattice = Box.of(shape).grown(-200).lattice(30).reshape(2, -1)
    fragments = np.array([(each.mov_col, each.mov_row) for each in plain.tiepoints]).T
    middle = lattice[:, np.abs(lattice[..., None] - fragments[:, None]).max(0).min(1).argmax()]
    truth = displaced(lambda col, row: 3 * np.array([np.maximum(abs(col - middle[0]), abs(row - middle[1])) < 30] * 2))
    solution = register(make_pair(tmp_path, truth, shape=shape), max_fragments=100)
    assert not any(each.status == "moved" for each in solution.tiepoints)
    assert solution.error_map.at(middle) == pytest.approx(3 * np.sqrt(2), rel=0.1)
    assert solution.error_map.ground_at(np.column_stack([middle, middle - 150])).tolist() == [1, 0]
    assert solution.accuracy.model_rms_px == pytest.approx(3 * np.sqrt(2) * 60 / 1100, rel=0.3)
    assert plain.accuracy.moving_share == 0


def test_a_block_that_is_too_faint_for_any_fragment_is_found(tmp_path):
    rng, (col, row) = np.random.default_rng(0), centres(BOX)
    ground, _ = simulate_scene(SHAPE, IDENTITY, rng)
    ground, is_block = ground - ground.mean(), (np.abs(col - 140) < 45) & (np.abs(row - 120) < 45)
    noise = np.diff(ground).std() * rng.standard_normal(SHAPE)
    seen = np.where(is_block, 0.6 * ndimage.shift(ground, (-12.5, 20.5)), 4 * ground) + noise
    solution = register(write_pair(tmp_path, 20000 + ground, 20000 + seen, IDENTITY))
    assert solution.error_map.at(np.array([140.0, 120])) == pytest.approx(np.hypot(12.5, 20.5), rel=0.1)


def test_farmland_that_has_only_changed_has_not_moved(imagery, tmp_path):
    dates = (imagery / f"dakota/naip_{day}.tif" for day in (20100629, 20140720))
    accuracy = fbmreg.fine(fbmreg.coarse(*dates, tmp_path / "coarse.json"), tmp_path / "solution.json").accuracy
    assert accuracy.moved_px < accuracy.still_rms_px

"""The simulator's commands, the paper's preset, and the script that repeats its experiments."""

import json

import numpy as np
import pytest
from scipy import ndimage

import fbmreg
from fbmreg.simulation.fragments import PAPER_TEST_POINTS
from tests.support.pairs import ROOT, read, refusal, run


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")


def test_the_paper_preset_registers(pair, tmp_path):
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path, preset="paper", max_fragments=120)
    assert (solution.fit.model, solution.settings.starts, solution.settings.blur_px) == ("affine", "nine", 0)
    assert pair.error(solution) < min(0.05, 3 * solution.accuracy.model_rms_px)


def test_the_truth_of_a_simulated_scene_lays_one_image_on_the_other(tmp_path):
    options = "--size", 150, 120, "--rotation", 30, "--scale", 1.1, "--correlation", 1, "--noise", 0, 0
    assert run("simulate", "scene", "-o", tmp_path, *options).exit_code == 0
    matrix = np.array(json.loads((tmp_path / "truth.json").read_text())["moving_to_reference"])
    rows, cols = np.mgrid[45:75, 60:90]
    reference, moving = read(tmp_path / "reference.tif").astype(float), read(tmp_path / "moving.tif")[rows, cols]

    def misfit(offset):
        col, row = np.tensordot(matrix, [cols + 0.5, rows + 0.5, np.ones_like(rows)], 1) - 0.5 + offset
        return np.std(ndimage.map_coordinates(reference, [row, col]) - moving)

    assert reference.shape == (120, 150)
    assert misfit(0) < 0.5 * min(misfit(0.2), misfit(-0.2))
    assert "--overwrite" in refusal("simulate", "scene", "-o", tmp_path)


def test_simulated_fragments_hold_their_geometry_and_follow_the_seed(tmp_path):
    run("simulate", "fragments", "-o", tmp_path / "f.npz", "--count", 9, "--rst", 0.4, -0.3, 8, 0.95, "--seed", 4)
    with np.load(tmp_path / "f.npz") as saved:
        pairs, bound = zip(saved["reference"], saved["moving"], strict=True), saved["bound"]
        found = np.mean([fbmreg.match_fragment(*pair, (0, 0, 8, 1)).rst for pair in pairs], 0)
        assert (np.abs(found - (0.4, -0.3, 8, 0.95)) < 1.3 * bound).all()
        again = fbmreg.simulate_fragments(count=9, rst=(0.4, -0.3, 8, 0.95), seed=4)
        np.testing.assert_array_equal(again.moving, saved["moving"])


@pytest.mark.parametrize(
    "wrong",
    [("scene", "--size", 8, 99), ("scene", "--hurst", "nan"), ("scene", "--scale", 0), ("fragments", "--count", 0)],
)
def test_an_impossible_simulation_is_refused_and_writes_nothing(wrong, tmp_path):
    assert "must be from" in refusal("simulate", *wrong, "-o", tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_the_measures_of_the_reproduction_on_known_errors(scripts):
    from studies.samples import Sample
    from studies.scores import Fits, efficiency, outlier_share, pixel_locking

    rng = np.random.default_rng(1)
    errors, shifts = 0.2 * rng.normal(size=(20_000, 4)), rng.uniform(-0.5, 0.5, (20_000, 4))
    assert efficiency(errors, np.full(4, 0.1)) == pytest.approx(0.25, rel=0.04)
    assert efficiency(errors + 0.2, np.full(4, 0.2)) == pytest.approx(0.5, rel=0.04)
    strength, doubt = pixel_locking(Sample([], shifts), Fits(errors - 0.03 * np.sin(2 * np.pi * shifts), None, None))
    assert (strength, doubt) == pytest.approx((0.03, 0.2 / np.sqrt(20_000)), rel=0.15)
    errors[:200], errors[200:400] = np.nan, 5
    assert outlier_share(errors) == pytest.approx(0.02, abs=0.001)


def test_mlfbm_beats_correlation_on_the_papers_first_test_point(scripts):
    from studies.samples import simulated
    from studies.scores import error_ratio, match

    sample = simulated(PAPER_TEST_POINTS[0], 60, np.random.default_rng(0))
    assert error_ratio(match(sample, "mlfbm").errors, match(sample, "ncc").errors).mean() < 0.6


def test_mlfbm_beats_the_correlation_of_laplacians_on_real_bands(scripts, imagery):
    from studies.imagery import DEVELOPED_ON
    from studies.scores import match, spread

    sample = DEVELOPED_ON[1].sample(imagery, 200, np.random.default_rng(0))
    ours, theirs = (spread(match(sample, name, shift_only=True).errors[:, :2]) for name in ("mlfbm", "ncc-laplacian"))
    assert ours.mean() < theirs.mean()

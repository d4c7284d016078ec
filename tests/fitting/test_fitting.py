from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fbmreg.fitting.calibration import mahalanobis
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.neighbours import borne_out
from fbmreg.fitting.ransac import ransac
from fbmreg.fitting.robust import fit_robustly
from fbmreg.fitting.selection import choose
from fbmreg.fitting.uncertainty import circular_error, expected_errors, point_covariance, rms, unlikeness
from fbmreg.geometry.pixels import Box
from fbmreg.simulation.scenes import similarity
from fbmreg.tiepoints import TiePoints

BOX = Box(0, 0, 600, 600)
SOURCE = BOX.lattice(30).reshape(2, -1)
COUNT = SOURCE.shape[1]
AFFINE = Model("affine", BOX)
TRUTH = similarity(BOX, 3, 1.01, (4, -2))
TRUTHS = {
    "shift": similarity(BOX, shift=(4, -2)),
    "similarity": TRUTH,
    "affine": lambda p: TRUTH(p) + np.array([0.01 * p[1], 0 * p[1]]),
    "polynomial": lambda p: TRUTH(p) + 1e-5 * p**2,
}


def isotropic(std):
    return np.broadcast_to(std, COUNT)[:, None, None] ** 2 * np.eye(2)


def as_points(target, std, groups=None, kept=slice(None)):
    rows, cols = np.indices((30, 30)).reshape(2, -1) // 3
    groups = np.zeros(COUNT, int) if groups is None else groups
    columns = {"covariance": isotropic(std), "groups": groups, "clusters": 10 * rows + cols}
    return TiePoints.at(SOURCE, placed=SOURCE, reference=target, **columns)[kept]


def fit(target, std, rng, groups=None):
    return fit_robustly(AFFINE, as_points(target, std, groups), rng)


def solve(target, std, rng, model="auto", kept=slice(None), sines=None):
    """The choice, and its mapping and expected errors at every place, whether it had a point there or not."""
    points = as_points(target, std, kept=kept)
    sines = np.zeros(points.placed.shape) if sines is None else sines
    choice = choose(model, fit_robustly(AFFINE, points, rng), points, sines, BOX, 1.0)
    fitted = choice.fit.correction(SOURCE) + (choice.field(SOURCE) if choice.name == "local" else 0)
    return choice, fitted, expected_errors(choice, SOURCE, SOURCE, 1.0)


def noisy(truth, std, rng):
    return truth + std * rng.standard_normal((2, COUNT))


@pytest.mark.parametrize("name", TRUTHS)
def test_ransac_finds_each_model_among_as_many_outliers(name):
    rng, model = np.random.default_rng(0), Model(name, BOX)
    wrong = rng.random(COUNT) < 0.5
    target = TRUTHS[name](SOURCE) + wrong * rng.uniform(5, 50, (2, COUNT)) * rng.choice([-1, 1], (2, COUNT))
    parameters, inliers = ransac(System.of(model, SOURCE, target, isotropic(0.1)), 9.2, rng)
    np.testing.assert_array_equal(inliers, ~wrong)
    np.testing.assert_allclose(model.correction(parameters)(SOURCE), TRUTHS[name](SOURCE), atol=1e-8)


def test_precise_points_count_for_more():
    rng = np.random.default_rng(1)
    std = np.where(np.arange(COUNT) % 7 == 0, 0.01, 0.5)
    found = fit(TRUTH(SOURCE) + std * rng.standard_normal((2, COUNT)), std, rng)
    assert np.abs(AFFINE.correction(found.parameters)(SOURCE) - TRUTH(SOURCE)).max() < 0.008  # equal weights: 0.05


def test_each_group_gets_its_own_error_factor():
    rng, groups, factors = np.random.default_rng(2), np.arange(COUNT) % 4, np.array([1.2, 1.6, 2.0, 3.0])
    found = fit(TRUTH(SOURCE) + 0.05 * factors[groups] * rng.standard_normal((2, COUNT)), 0.05, rng, groups)
    assert found.group_factors == pytest.approx(factors, rel=0.15)


@pytest.mark.parametrize("name", TRUTHS)
def test_the_true_model_is_chosen_and_its_claim_is_that_of_repeated_fits(name):
    rng, truth = np.random.default_rng(3), TRUTHS[name](SOURCE)
    runs = [solve(noisy(truth, 0.1, rng), 0.05, rng) for _ in range(20)]
    assert sum(choice.name == name for choice, _, _ in runs) >= 19
    true = np.sqrt(np.mean([rms((fitted - truth) ** 2) ** 2 for _, fitted, _ in runs]))
    claimed = np.sqrt(np.mean([rms(errors.total) ** 2 for _, _, errors in runs]))
    assert 0.7 < true / claimed < 1.2


def test_the_ellipses_hold_their_share_of_heavy_tailed_errors():
    rng = np.random.default_rng(6)
    errors = 0.1 * rng.standard_normal((2, COUNT)) * np.sqrt(5 / rng.chisquare(5, COUNT))
    choice = solve(TRUTH(SOURCE) + errors, 0.05, rng)[0]
    distances = mahalanobis(errors, point_covariance(choice, choice.points.covariance, choice.points.groups))
    assert np.mean(distances[choice.inliers] < stats.chi2.ppf(0.95, 2)) == pytest.approx(0.95, abs=0.015)


def test_the_claim_grows_away_from_the_points_even_under_a_shift():
    rng, corner = np.random.default_rng(7), (SOURCE < 150).all(0)
    choice, _, errors = solve(noisy(TRUTHS["shift"](SOURCE), 0.1, rng), 0.1, rng, kept=corner)
    assert choice.name == "shift"
    assert rms(errors.total[:, (SOURCE > 450).all(0)]) > 4 * rms(errors.total[:, corner])


def test_pixel_locking_is_removed_where_it_shows_and_claimed_where_it_cannot():
    rng, truth = np.random.default_rng(8), TRUTHS["shift"](SOURCE)
    varied = np.sin(SOURCE / 150)
    solved = [solve(noisy(truth - 0.015 * varied, 0.1, rng), 0.1, rng, sines=varied) for _ in range(4)]
    assert np.mean([choice.locking.strength for choice, *_ in solved]) == pytest.approx(-0.15, abs=0.07)
    assert np.mean([rms((fitted - truth) ** 2) for _, fitted, _ in solved]) < 0.01
    _, fitted, errors = solve(noisy(truth - 0.015, 0.1, rng), 0.1, rng, sines=np.ones((2, COUNT)))
    assert rms(errors.bias) == pytest.approx(rms((fitted - truth) ** 2), rel=0.3)


WAVES = {"jitter": np.sin(SOURCE[1] / 30), "bump": 3 * np.exp(-np.sum((SOURCE - 200) ** 2, 0) / 90**2)}


@pytest.mark.parametrize("wave", WAVES)
def test_local_displacement_is_followed_or_else_claimed(wave):
    rng, truth = np.random.default_rng(4), TRUTH(SOURCE) + np.array([[0.5], [0]]) * WAVES[wave]
    wrong = np.arange(COUNT) % 17 == 0
    target = noisy(truth, 0.05, rng) + wrong * rng.choice([-1, 1], (2, COUNT))
    _, fitted, errors = solve(target, 0.05, rng, "affine")
    assert rms(errors.structure) == pytest.approx(rms((fitted - truth) ** 2), rel=0.1)
    choice, fitted, errors = solve(target, 0.05, rng)
    assert choice.name == "local"
    assert rms((fitted - truth) ** 2) < min(0.03, 1.5 * rms(errors.total))
    np.testing.assert_array_equal(choice.inliers, ~wrong)
    assert choice.factors[:, 0] == pytest.approx(1, abs=0.2)


def test_the_field_falls_back_to_the_global_fit_where_there_are_no_points():
    rng, left = np.random.default_rng(9), SOURCE[0] < 300
    truth = TRUTH(SOURCE) + 0.5 * np.sin(SOURCE[0] / 22 + 1) * np.sin(SOURCE[1] / 26) * np.exp(
        -((SOURCE[0] / 400) ** 2)
    )
    truth += 0.3 * np.sin(SOURCE[0] / 31 - SOURCE[1] / 19) + 0.3 * np.cos(SOURCE[0] / 17 + SOURCE[1] / 37)
    choice, fitted, errors = solve(noisy(truth, 0.05, rng), 0.05, rng, kept=left)
    far = SOURCE[0] > 500
    assert np.abs(choice.field(SOURCE[:, far])).max() < 0.01
    for part in (left, far):
        assert rms((fitted - truth)[:, part] ** 2) == pytest.approx(rms(errors.total[:, part]), rel=0.45)


def test_circular_errors_match_their_closed_forms():
    # Nine tenths of the positions have no error to speak of, so the limit is the median of the others.
    mixed = np.repeat([[1e-10] * 9 + [4.0]], 2, 0)
    assert circular_error(mixed, 0.95) == pytest.approx(2 * np.sqrt(2 * np.log(2)), rel=1e-6)
    assert circular_error(np.full((2, 5), 4.0), 0.9) == pytest.approx(2 * np.sqrt(2 * np.log(10)), rel=1e-4)
    assert circular_error(np.array([[4.0], [1e-12]]), 0.95) == pytest.approx(2 * 1.95996, rel=1e-3)


def test_a_shear_must_be_earned_by_points_that_span_the_overlap():
    rng, line = np.random.default_rng(5), np.abs(SOURCE[0] - SOURCE[1]) < 25
    runs = [solve(noisy(TRUTH(SOURCE), 0.2, rng), 0.2, rng, kept=line) for _ in range(20)]
    assert sum(choice.name == "similarity" for choice, _, _ in runs) >= 18
    assert max(rms((fitted - TRUTH(SOURCE)) ** 2) / rms(errors.total) for _, fitted, errors in runs) < 2.5


def test_neighbours_bear_out_a_steep_slope_to_its_edge_but_not_a_stray_point():
    places = Box(0, 0, 150, 150).lattice(11).reshape(2, -1)
    residuals = 0.04 * places + np.random.default_rng(0).normal(0, 0.03, places.shape)
    residuals[0, 60] += 2
    agreeing, offsets = borne_out(places, residuals, 0.5)
    rim = ((places == 0) | (places == 150)).any(0)
    assert agreeing[rim].all() and np.abs(offsets[:, rim]).max() < 0.2
    assert not agreeing[60]


def test_wrong_matches_that_outnumber_the_sound_ones_are_no_inliers():
    rng = np.random.default_rng(9)
    wrong = rng.random(COUNT) < 0.7
    errors = np.where(wrong, rng.uniform(-3.5, 3.5, (2, COUNT)), 0.2 * rng.standard_normal((2, COUNT)))
    found = fit(TRUTH(SOURCE) + errors, 0.08, rng)
    assert np.hypot(*errors[:, found.inliers]).max() < 1.5 and found.inliers[~wrong].mean() > 0.9
    assert found.factor == pytest.approx(2.5, rel=0.2)


@pytest.mark.parametrize(("gain_spread", "expected"), [(0, 0), (0.2, 1 - (2 * np.hypot(0.03, 0.02) / 0.2) ** 2)])
def test_images_are_unlike_if_their_gains_differ_and_not_if_one_has_more_texture(gain_spread, expected):
    rng = np.random.default_rng(0)
    gains, others = np.exp(gain_spread * rng.standard_normal(COUNT)), rng.uniform(0, 1, COUNT)
    amplitudes = np.array([np.ones(COUNT), np.hypot(gains, others)])
    covariance = np.tile(0.03**2 * np.eye(2), (COUNT, 1, 1))
    points = TiePoints.at(SOURCE, amplitudes=amplitudes, correlation=gains / amplitudes[1], covariance=covariance)
    assert unlikeness(points, 1) == pytest.approx(expected, abs=0.06)
    assert unlikeness(replace(points, amplitudes=amplitudes[::-1]), 1) == unlikeness(points, 1)

from dataclasses import asdict, replace
from itertools import islice

import numba
import numpy as np
import pytest

import fbmreg
from fbmreg.estimators.mlfbm import conditionals, exact, kriging, simd, texture, workspace
from fbmreg.estimators.mlfbm.dense import DenseModel
from fbmreg.estimators.pair import RADIANS, centred_coordinates
from fbmreg.simulation.fragments import FragmentCase

CASE = FragmentCase()
START = (0, 0, 17, 1.025)


def draw(count, case=CASE):
    return list(islice(case.draw(np.random.default_rng(7)), count))


@numba.njit
def lane_powers(values, exponent):
    for row in range(len(values)):
        simd.store(values, row, 0, simd.exp2(exponent * simd.log2(simd.load(values, row, 0))))


@numba.njit
def conditional_terms(reference, moving, coordinates, blur_px, anchor, parameters):
    ground, laid = (
        kriging.describe(0.65, (1.2, 0.4, 0.9), (blur_px, blur_px), 0.04),
        workspace.lay_out(moving, coordinates),
    )
    kriging.predict(laid, kriging.gather(reference, moving, laid, ground, anchor)[0], ground, parameters)
    own = conditionals.own_covariance(coordinates, anchor, ground, blur_px)
    conditionals.condition(laid, own, parameters, 12, ground.blur_squared == 0)
    return laid.images, conditionals.add_up(laid)[0]


@numba.njit
def texture_likelihood(fragment, parameters):
    return texture.evaluate(texture.scatter(fragment)[0], parameters)


def slopes(function, at, step):
    return [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]


@pytest.mark.parametrize("exponent", [-0.95, 0.35])
def test_vector_power_is_good_to_single_precision(exponent):
    values = np.geomspace(1e-3, 1e3, 64 * simd.WIDTH, dtype=np.float32).reshape(64, -1)
    wanted = values.astype(float) ** exponent
    lane_powers(values, exponent)
    np.testing.assert_allclose(values, wanted, rtol=2e-6)


@pytest.mark.parametrize("blur_px", [0.0, 0.8])
def test_fast_score_agrees_with_finite_differences(blur_px):
    reference, moving = (each / 5 for each in draw(1)[0])
    moving[3, 4] = reference[10, 2] = np.nan
    at, coordinates = np.array([*(CASE.rst * RADIANS), 0.9, 0.15, 0.05]), centred_coordinates((15, 15))

    def likelihood(parameters):
        images = conditional_terms(reference, moving, coordinates, blur_px, at, parameters)[0].astype(float)
        precisions, errors = images[[workspace.PRECISION, workspace.ERROR]][:, images[workspace.USED] > 0.5]
        return np.sum(np.log(precisions) - errors**2 / 2)

    score = conditional_terms(reference, moving, coordinates, blur_px, at, at)[1]
    assert score == pytest.approx(slopes(likelihood, at, 5e-4), rel=0.005, abs=0.3)


def test_anisotropy_is_steep_across_stripes_and_keeps_areas():
    rows, cols = np.indices((23, 23))
    down, mixed, right = numba.njit(lambda x: texture.anisotropy(x))(draw(1)[0][0] + 30 * np.sin(0.7 * (rows - cols)))
    assert down * right - mixed**2 / 4 == pytest.approx(1)
    assert down == pytest.approx(right, rel=0.1)
    assert mixed < -0.8


def test_a_gain_that_changes_sign_across_the_fragment_still_informs():
    case, errors = replace(CASE, blur_px=(1, 1), amplitude=(20, 20), correlation=0.98), []
    for reference, moving in draw(60, case):
        moving = (moving - moving.mean(0)) * np.clip(np.arange(15) - 4, -2, 2) / 2
        errors.append(np.subtract(fbmreg.match_fragment(reference, moving, START, blur_px=1).rst, case.rst)[0])
    assert np.median(np.abs(errors)) < 0.04


def test_texture_score_agrees_with_finite_differences():
    fragment, at = draw(1)[0][0], np.array([3.0, 0.5, 1.2, 0.6])
    numeric = slopes(lambda p: texture_likelihood(fragment, p)[0], at, 1e-5)
    assert texture_likelihood(fragment, at)[1] == pytest.approx(numeric, rel=1e-4)


def test_dense_score_agrees_with_finite_differences():
    points = (centred_coordinates((n, n)).reshape(2, -1) for n in (9, 5))
    values = np.concatenate([each.ravel() + 40 for each in draw(1, replace(CASE, sizes=(9, 5)))[0]])
    likelihood = exact.Likelihood(DenseModel(*points, (1, 1), (0.5, 0.8)), values)
    at = np.array([4, 6, 0.6, 0.9, 0.2, 0.3, 0.3, 1.0])
    assert likelihood.slope(at)[0] == pytest.approx(slopes(likelihood.value, at, 1e-5), rel=1e-4)


def test_fast_estimator_agrees_with_the_dense_one():
    for pair in draw(2, replace(CASE, sizes=(17, 11))):
        fast, dense = (fbmreg.match_fragment(*pair, START, method=method) for method in ("mlfbm", "mlfbm-exact"))
        assert np.abs(np.subtract(dense.rst, CASE.rst) / dense.std).max() < 3.5
        assert np.abs(np.subtract(fast.rst, dense.rst) / dense.std).max() < 1.2
        # The dense one states the bound, which no estimate from so few pixels attains.
        assert np.divide(fast.std, dense.std) == pytest.approx(1.2, abs=0.3)
        assert fast.correlation == pytest.approx(dense.correlation, abs=0.04)
        assert fast.amplitude == pytest.approx(dense.amplitude, rel=0.2)


@pytest.mark.parametrize("changes", [{}, {"correlation": -0.95}, {"blur_px": (1, 1), "amplitude": (20, 10)}])
def test_fast_estimator_is_unbiased_and_near_the_bound(changes):
    case = replace(CASE, **changes)
    fits = [fbmreg.match_fragment(*pair, START, blur_px=case.blur_px) for pair in draw(500, case)]
    errors, bound = np.array([fit.rst for fit in fits]) - case.rst, np.array(fbmreg.crlb(**asdict(case)))
    assert np.abs(errors.mean(0) / bound).max() < 0.2
    assert np.mean(bound**2 / errors.var(0)) > 0.7
    assert np.mean([fit.std for fit in fits], 0) == pytest.approx(errors.std(0), rel=0.2)
    assert np.mean([fit.correlation for fit in fits]) == pytest.approx(case.correlation, abs=0.03)
    assert np.mean([fit.hurst for fit in fits]) == pytest.approx(case.hurst, abs=0.05)


def test_the_start_may_be_more_than_a_pixel_off():
    for pair in draw(20):
        assert fbmreg.match_fragment(*pair, (1.5, -1.0, 15, 1.0)).rst[:2] == pytest.approx(CASE.rst[:2], abs=0.2)


def test_units_and_offsets_do_not_matter():
    reference, moving = draw(1)[0]
    rescaled = fbmreg.match_fragment(reference * 1e-5 + 3, moving * 1e4 - 1e8, START, noise_std=(1e-5, 1e4))
    assert rescaled.rst == pytest.approx(fbmreg.match_fragment(reference, moving, START).rst, abs=1e-3)


def test_missing_pixels_are_left_out():
    reference, moving = draw(1)[0]
    whole = fbmreg.match_fragment(reference, moving, START)
    moving[4:7], reference[0, :5] = 1e6, np.inf
    holed = fbmreg.match_fragment(reference, np.ma.masked_equal(moving, 1e6), START)
    assert holed.rst[:2] == pytest.approx(whole.rst[:2], abs=0.08)
    assert holed.std[0] > whole.std[0]


def test_identical_fragments_without_noise_match_at_zero():
    reference = draw(1)[0][0]
    for blur_px in (0, 1.4):
        fit = fbmreg.match_fragment(reference, reference[4:-4, 4:-4], noise_std=0, blur_px=blur_px)
        assert fit.rst == pytest.approx((0, 0, 0, 1), abs=0.02)


@pytest.mark.parametrize("method", ["mlfbm", "mlfbm-exact"])
@pytest.mark.parametrize("value", [3.0, np.nan])
def test_flat_or_empty_fragments_are_refused(method, value):
    with pytest.raises(fbmreg.RegistrationError):
        fbmreg.match_fragment(draw(1)[0][0], np.full((15, 15), value), method=method)


def test_a_start_outside_the_reference_is_refused():
    with pytest.raises(fbmreg.RegistrationError):
        fbmreg.match_fragment(*draw(1)[0], (1e12, -400, 0, 1))


@pytest.mark.parametrize(
    "wrong", [{"moving": np.ones(15)}, {"moving": "text"}, {"start": (0, 0)}, {"noise_std": -1}, {"method": "best"}]
)
def test_bad_arguments_are_refused(wrong):
    with pytest.raises(fbmreg.InputError):
        fbmreg.match_fragment(**{"reference": np.ones((23, 23)), "moving": np.ones((15, 15))} | wrong)

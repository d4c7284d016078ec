from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import fbmreg
from fbmreg.estimators.baselines import measures
from fbmreg.estimators.registry import BASELINES
from fbmreg.simulation.fragments import FragmentCase
from tests.support.pairs import SHIFTED, make_pair

CASE = FragmentCase(amplitude=(20, 20), correlation=0.98, blur_px=(1, 1))
START = (0, 0, 17, 1.025)


def draw(count, case=CASE):
    return list(islice(case.draw(np.random.default_rng(3)), count))


@pytest.mark.parametrize("name", ["ssd", "ncc", "ncc_laplacian", "ngf", "mi", "phase"])
def test_each_measure_has_the_slope_that_it_gives(name):
    rng = np.random.default_rng(0)
    moving, valid = rng.normal(size=(15, 15)), rng.random((15, 15)) > 0.05
    warped, direction = moving + rng.normal(size=(15, 15)), rng.normal(size=(15, 15))
    cost = getattr(measures, name)(moving, warped, valid)
    numeric = (cost(warped + 1e-6 * direction)[0] - cost(warped - 1e-6 * direction)[0]) / 2e-6
    assert np.sum(cost(warped)[1] * direction) == pytest.approx(numeric, rel=1e-4)


@pytest.mark.parametrize("method", BASELINES)
def test_each_baseline_finds_the_geometry_and_judges_its_own_error(method):
    fits = [fbmreg.match_fragment(*pair, START, method=method) for pair in draw(25)]
    errors = np.abs(np.array([fit.rst for fit in fits]) - CASE.rst)
    assert (np.median(errors, 0) < (0.12, 0.12, 1.6, 0.035)).all()
    assert np.median([fit.rst[3] for fit in fits]) == pytest.approx(
        CASE.rst[3], abs=0.008 + np.median(errors[:, 3]) / 2
    )
    assert 0.3 < np.median(errors / [fit.std for fit in fits]) < 1.8  # 0.67 if the error were known
    assert not any(fit.is_bound for fit in fits)


@pytest.mark.parametrize("method", sorted(set(BASELINES) - {"ssd"}))
def test_all_but_ssd_take_inverted_contrast(method):
    fit = fbmreg.match_fragment(*draw(1, replace(CASE, correlation=-0.99))[0], START, method=method)
    assert fit.rst[:2] == pytest.approx(CASE.rst[:2], abs=0.2)
    assert fit.correlation < -0.8


@pytest.mark.trial
def test_a_baseline_registers_a_scene_and_says_that_it_has_no_bound(tmp_path):
    pair = make_pair(tmp_path, SHIFTED)
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path, estimator="ncc-laplacian", max_fragments=120)
    assert pair.error(solution) < min(0.06, 3 * solution.accuracy.model_rms_px)
    assert any("no bound" in each for each in solution.warnings)

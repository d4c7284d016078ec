import numpy as np

from fbmreg.fitting.local_field.kriging import Kriging
from fbmreg.fitting.local_field.process import Process, _Likelihood, fit_process
from fbmreg.geometry.pixels import Box

SOURCE = Box(0, 0, 600, 600).lattice(30).reshape(2, -1)
COUNT = SOURCE.shape[1]


def drawn(process, rng):
    places = process.metric @ SOURCE
    return np.linalg.cholesky(process.covariance(places, places) + 1e-9 * np.eye(COUNT)) @ rng.standard_normal(COUNT)


def test_a_process_is_recovered_and_its_slopes_are_those_of_finite_differences():
    rng, true = np.random.default_rng(10), Process(-1, np.log(150), np.log(50), 0.5, 1.6, np.log(2))
    values, noise = drawn(true, rng) + 0.05 * np.sqrt(2) * rng.standard_normal(COUNT), np.full(COUNT, 0.05**2)
    found = fit_process(SOURCE, values, noise, 20)
    lags = np.array([[20, 0, 20, 20], [0, 20, 20, -20]])
    changes = [each.variance - each.covariance(each.metric @ lags, np.zeros((2, 1))) for each in (found, true)]
    np.testing.assert_allclose(*changes, rtol=0.3)
    likelihood = _Likelihood(SOURCE[:, None, :90], values[None, :90], noise[None, :90])
    costs = [[likelihood.cost(Process(*(true + sign * step))) for sign in (-1, 1)] for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(likelihood.slopes(true)[0], -np.diff(costs)[:, 0] / 2e-5, rtol=1e-4)


def test_kriging_by_patches_agrees_with_the_dense_formulas():
    rng, process = np.random.default_rng(11), Process(0, np.log(60), np.log(40), 0.3, 1.5, 0)
    values, noise, asked = drawn(process, rng), rng.uniform(0.01, 0.05, COUNT), rng.uniform(0, 600, (2, 50))
    kriging, places = Kriging(process, SOURCE, values, noise), process.metric @ SOURCE
    dense, across = (
        process.covariance(places, places) + np.diag(noise),
        process.covariance(places, process.metric @ asked),
    )
    weights = np.linalg.solve(dense, across)
    np.testing.assert_allclose(kriging.mean(asked), values @ weights, atol=0.01)
    np.testing.assert_allclose(kriging.variances(asked).sum(0), 1 - np.sum(weights * across, 0), rtol=0.01)
    labels = (np.indices((30, 30)) // 3 * [[[10]], [[1]]]).sum(0).ravel()
    out = labels == 44
    predicted = values[~out] @ np.linalg.solve(dense[~out][:, ~out], dense[~out][:, out])
    np.testing.assert_allclose(kriging.held_out(labels)[0][out], values[out] - predicted, atol=0.03)

"""A network of pairs, inverted for a displacement a date and a mean velocity, against known truth."""

import numpy as np
import pytest

from fbmreg.series.inversion import DateNetwork, invert
from fbmreg.series.velocity import Velocity, mean_velocity

YEARS = np.array([0, 0.1, 0.15, 0.3, 0.5, 0.55, 0.8, 1.0])
DATES = range(len(YEARS))
NETWORK = DateNetwork(YEARS, np.array([(a, b) for a in DATES for b in DATES if a < b and (not a or b - a <= 2)]))
FIRST, SECOND = NETWORK.ends.T
COUNT = 2000
STEADY = np.multiply.outer([3.0, -1.0], YEARS)[..., None] * np.ones(COUNT)


def pair(first, second):
    return NETWORK.ends.tolist().index([first, second])


def measured(truth, of_image=0.04, of_pair=0.015):
    """Each image has noise that all its pairs share, and each pair a little of its own."""
    rng = np.random.default_rng(0)
    seen = truth + rng.normal(0, of_image, truth.shape)
    steps = seen[:, SECOND] - seen[:, FIRST] + rng.normal(0, of_pair, (2, len(FIRST), COUNT))
    return steps, np.full(steps.shape, 2 * of_image**2 + of_pair**2)


def inverted(steps, variances, biases=0.0, network=NETWORK, suspected=0.0):
    suspected = np.zeros(steps.shape[1:]) + suspected
    return invert(network, steps, variances, suspected, np.zeros((1, *steps.shape)) + biases, np.zeros(STEADY.shape))


def velocity(found):
    return mean_velocity(found, found.displacements, np.ones(len(YEARS)), np.zeros(found.variances.shape))


def test_pairs_that_share_an_image_do_not_count_as_independent():
    found = inverted(*measured(STEADY))
    ratios = np.mean((found.displacements - STEADY)[:, 1:] ** 2 / found.variances[1:], (0, 2))
    assert ((ratios > 0.6) & (ratios < 1.1)).all() and found.is_blunder.mean() < 0.001


def test_a_steady_velocity_beats_the_longest_pair_and_lies_within_its_error():
    steps, variances = measured(STEADY)
    mean, squares = velocity(inverted(steps, variances))
    misses = mean - STEADY[:, -1]
    assert misses.std() < 0.85 * np.std(steps[:, pair(0, 7)] - STEADY[:, -1])
    assert 0.6 < np.mean(misses**2 / squares) < 1.2


def test_the_mean_velocity_of_a_surge_is_its_whole_displacement_over_the_whole_time():
    truth = np.where(YEARS[:, None] > 0.4, STEADY[:, -1:], 0)
    assert velocity(inverted(*measured(truth))).mean.mean(1) == pytest.approx([3, -1], abs=0.01)


def test_loops_find_a_blunder_and_it_moves_no_date():
    steps, variances = measured(STEADY)
    steps[0, pair(3, 4)] += 5
    found = inverted(steps, variances)
    assert found.is_blunder[pair(3, 4)].all() and found.is_blunder.sum(0).mean() < 1.05
    assert np.abs((found.displacements - STEADY).mean(-1)).max() < 0.01


def test_a_blunder_that_one_loop_cannot_place_widens_the_error():
    steps, variances = measured(STEADY)
    for other in (pair(2, 3), pair(3, 5), pair(1, 3)):
        steps[:, other] = variances[:, other] = np.nan
    steps[0, pair(0, 3)] += 4
    found = inverted(steps, variances)
    assert (np.abs(found.displacements - STEADY)[0, 3] < 2 * np.sqrt(found.variances[3])).all()


def test_a_date_that_no_pair_measured_is_not_known_and_spoils_no_other():
    steps, variances = measured(STEADY)
    is_hidden = (NETWORK.ends == 4).any(1)
    steps[:, is_hidden] = variances[:, is_hidden] = np.nan
    found = inverted(steps, variances)
    assert np.isinf(found.variances).all(1).tolist() == [date == 4 for date in DATES]
    assert velocity(found).mean.mean(1) == pytest.approx([3, -1], abs=0.01)


def test_along_a_chain_variances_add_and_so_do_biases():
    chain = DateNetwork(YEARS, np.array([(date, date + 1) for date in DATES[:-1]]))
    steps = np.diff(STEADY, axis=1)
    found = inverted(steps, np.full(steps.shape, 0.01), 0.05, chain)
    np.testing.assert_allclose(found.variances[1:, 0], 0.01 * np.array(DATES[1:]), rtol=1e-3)
    np.testing.assert_allclose(found.biases[0, 0, :, 0], 0.05 * np.array(DATES), rtol=1e-3)


def test_a_velocity_is_left_out_only_if_its_error_is_large_beside_the_speed_too():
    found = Velocity(np.array([[1.0, 1, 100], [0, 0, 0]]), np.array([[0.25, 25, 25], [0, 0, 0]])).unless_vague(2)
    assert np.isnan(found.mean[0]).tolist() == [False, True, False]


def test_a_date_is_suspected_only_if_every_chain_to_it_is():
    steps, variances = measured(STEADY)
    plain = inverted(steps, variances)
    found = inverted(
        steps, variances, suspected=4.0 * ((FIRST == 3) | (SECOND == 3) | (np.arange(len(FIRST)) == 0))[:, None]
    )
    np.testing.assert_array_equal(found.suspected[:, 0], 4.0 * (np.arange(len(YEARS)) == 3))
    assert np.abs(found.displacements - plain.displacements).max() < 0.05

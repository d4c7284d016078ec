import numpy as np
import pytest
from scipy import stats

from fbmreg.evidence.chance import chance_of_landing, is_beyond_chance, log10_false_alarms


@pytest.mark.parametrize(("hits", "chance"), [(3, 0.001), (12, 0.02), (60, 0.2)])
def test_the_count_is_the_binomial_tail_times_the_tests(hits, chance):
    chances = np.r_[np.full(hits, chance), np.ones(100 - hits)]
    exact = np.log10(100 * 7 * stats.binom.sf(hits - 1, 100, chance))
    assert exact <= log10_false_alarms(chances, tests=7) < exact + 0.05


def test_random_trials_raise_no_more_false_alarms_than_it_says():
    alarms = log10_false_alarms(np.random.default_rng(0).random((20_000, 40)))
    for level in (0, -1, -2):
        assert np.mean(alarms < level) < 10.0**level
    assert np.mean(alarms < 0) > 0.05  # and it is not so cautious as to be useless


def test_trials_that_were_fitted_prove_nothing():
    chances = np.r_[np.zeros(3), np.random.default_rng(1).random(50)]
    assert is_beyond_chance(log10_false_alarms(chances))
    assert log10_false_alarms(chances, free=3) > 0
    assert log10_false_alarms(chances[:3], free=3) == np.inf


def test_a_few_matches_that_agree_stand_out_from_many_that_do_not():
    scattered = np.hypot(*np.random.default_rng(5).uniform(-3.5, 3.5, (2, 170)))
    assert log10_false_alarms(chance_of_landing(scattered, 49), 3) > 0
    assert log10_false_alarms(chance_of_landing(np.r_[np.full(30, 0.1), scattered, np.nan], 49), 3) < -10

"""Matches in several components, added up, and held against each other."""

import numpy as np
import pytest

from fbmreg.fine_stage.combination import combined, disagreement
from fbmreg.tiepoints import Status, TiePoints

COUNT = 2000


def matches(rng, std, bias=(0.0, 0.0)):
    """Of ground that lies in place, with a true bound."""
    found, covariance = rng.normal(np.array(bias)[:, None], std, (2, COUNT)), np.tile(std**2 * np.eye(2), (COUNT, 1, 1))
    points = TiePoints.at(np.zeros((2, COUNT)), reference=found, covariance=covariance)
    return points.with_status(np.ones(COUNT, bool), Status.INLIER)


def test_the_information_adds_and_a_mismatch_loses_its_weight():
    rng = np.random.default_rng(0)
    own, *parts = (matches(rng, std) for std in (0.3, 0.1, 0.2))
    parts[1].reference[:, 0] = 2.5
    parts = [part.with_status(np.arange(COUNT) == 1, Status.UNCORRELATED) for part in parts]
    points = combined(own, parts)[0]
    expected = (0.1**-2 + 0.2**-2) ** -0.5
    assert np.std(points.reference[:, 2:]) == pytest.approx(expected, rel=0.05)
    assert np.sqrt(np.median(points.variances)) == pytest.approx(expected, rel=0.02)
    assert np.abs(points.reference[:, 0]).max() < 0.2
    np.testing.assert_array_equal(points.reference[:, 1], own.reference[:, 1])


@pytest.mark.parametrize("spread", [0, 0.04])
def test_the_components_disagreement_gives_the_error_of_their_mean(spread):
    rng, variances = np.random.default_rng(0), []
    for _ in range(40):
        parts = [matches(rng, 0.1, rng.normal(0, spread, 2)) for _ in range(3)]
        points, shares = combined(parts[0], parts)
        variance, comparisons = disagreement(points, parts, shares)
        variances.append(variance)
    assert comparisons == 2 and np.sqrt(np.mean(variances)) == pytest.approx(spread / np.sqrt(3), abs=0.003)
